"""Padded batches, in which each signal has a length of its own."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from .._cyclic import resized


class Lengths:
    """The checked `lengths` of a call.

    Args:
        shape: The signals' leading axes. `lengths` may leave out the later ones, such as channels.
        most: The length of the padded signals.

    Attributes:
        each: One for each signal, in the order of the flattened axes.
    """

    def __init__(self, lengths: Any, shape: Sequence[int], most: int) -> None:
        given = torch.as_tensor(lengths, device="cpu")
        if given.shape != tuple(shape[: given.ndim]):
            raise ValueError(
                f"lengths has shape {tuple(given.shape)}, but the signals have {tuple(shape)}; "
                "pass one length for each"
            )
        if given.numel() and (given.is_floating_point() or given.dtype == torch.bool):
            raise TypeError(f"lengths has dtype {given.dtype}; pass whole numbers of samples")
        spread = given.reshape([*given.shape, *[1] * (len(shape) - given.ndim)]).expand(shape)
        self.each: list[int] = spread.flatten().tolist()
        self._shape = tuple(shape)
        for length in self.each:
            if not 1 <= length <= most:
                raise ValueError(f"lengths has {length}; pass lengths from 1 to {most} samples")

    def count(self, columns: Callable[[int], int], like: Tensor) -> Tensor:
        """The `columns` of each signal, with the signals' axes."""
        return torch.tensor([*map(columns, self.each)], device=like.device).view(self._shape)

    def masked(
        self, x: Tensor, columns: Callable[[int], int] = int, fill: Tensor | int = 0
    ) -> Tensor:
        """`x` with `fill` after the `columns` of each signal."""
        counts = self.count(columns, x).view(*self._shape, *[1] * (x.ndim - len(self._shape)))
        return torch.where(torch.arange(x.shape[-1], device=x.device) < counts, x, fill)

    def apply(self, function: Callable[[Tensor, int], Tensor], x: Tensor, size: int) -> Tensor:
        """Call `function(signals, length)` for each length, and pad its results to `size`."""
        flat = x.reshape(len(self.each), *x.shape[len(self._shape) :]).unbind()
        members: dict[int, list[int]] = {}
        for i, length in enumerate(self.each):
            members.setdefault(length, []).append(i)
        results: dict[int, Tensor] = {}
        for length, own in members.items():
            result = resized(function(torch.stack([flat[i] for i in own]), length), size)
            results.update(zip(own, result.unbind(), strict=True))
        joined = torch.stack([results[i] for i in range(len(flat))])
        return joined.view(*self._shape, *joined.shape[1:])
