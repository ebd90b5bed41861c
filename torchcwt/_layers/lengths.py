"""Padded batches, in which each signal has a length of its own."""

from collections.abc import Callable, Sequence
from itertools import groupby
from typing import Any

import torch
from torch import Tensor

from .._cyclic import pad_or_crop


class Lengths:
    """The checked `lengths` argument of a call.

    Args:
        shape: The signals' leading axes. `lengths` may leave out the later ones, such as channels.
        padded_length: The number of samples that all signals are padded to.

    Attributes:
        per_signal: The length of each signal, in the order of the flattened leading axes.
    """

    def __init__(self, lengths: Any, shape: Sequence[int], padded_length: int) -> None:
        given = whole_numbers(torch.as_tensor(lengths, device="cpu"))
        if given.shape != tuple(shape[: given.ndim]):
            raise ValueError(
                f"lengths has shape {tuple(given.shape)}, but the signals have {tuple(shape)}; "
                "pass one length for each"
            )
        expanded = given.reshape([*given.shape, *[1] * (len(shape) - given.ndim)]).expand(shape)
        self.per_signal: list[int] = expanded.flatten().tolist()
        self._shape = tuple(shape)
        for length in self.per_signal:
            if not 1 <= length <= padded_length:
                raise ValueError(
                    f"lengths has {length}; pass lengths from 1 to {padded_length} samples"
                )

    def broadcast_to(self, shape: Sequence[int]) -> "Lengths":
        """Return the lengths of the signals once their leading axes are expanded to `shape`."""
        lengths = torch.tensor(self.per_signal, dtype=torch.int64, device="cpu").view(self._shape)
        return Lengths(lengths.expand(shape), shape, max(self.per_signal, default=1))

    def column_counts(self, n_columns: Callable[[int], int], device: torch.device) -> Tensor:
        """Return `n_columns(length)` for each signal, as a tensor of the signals' leading shape."""
        counts = [*map(n_columns, self.per_signal)]
        if device.type == "cpu" or not counts:
            return torch.tensor(counts, device=device).view(self._shape)
        # A copy from the CPU would make it wait for the device, but filling in numbers does not.
        runs = [torch.full([len([*run])], n, device=device) for n, run in groupby(counts)]
        return torch.cat(runs).view(self._shape)

    def fill_padding(
        self, x: Tensor, n_columns: Callable[[int], int] = int, fill: Tensor | float = 0
    ) -> Tensor:
        """Return `x` (*shape, ..., columns) with `fill` after each signal's `n_columns(length)`."""
        counts = self.column_counts(n_columns, x.device)
        counts = counts.view(*self._shape, *[1] * (x.ndim - len(self._shape)))
        return torch.where(torch.arange(x.shape[-1], device=x.device) < counts, x, fill)

    def map_by_length(
        self, function: Callable[..., Tensor], tensors: Sequence[Tensor], size: int
    ) -> Tensor:
        """Call `function(length, *batches)` once for each length, on the items that have it.

        Each of `tensors` has the shape (*shape, ...), and gives one of the batches. The results are
        padded with zeros to `size` along their last axis, and returned as (*shape, ..., size).
        """
        n_items = len(self.per_signal)
        items = [t.reshape(n_items, *t.shape[len(self._shape) :]).unbind() for t in tensors]
        indices_by_length: dict[int, list[int]] = {}
        for i, length in enumerate(self.per_signal):
            indices_by_length.setdefault(length, []).append(i)
        results: dict[int, Tensor] = {}
        for length, indices in indices_by_length.items():
            result = function(length, *(torch.stack([own[i] for i in indices]) for own in items))
            results.update(zip(indices, pad_or_crop(result, size).unbind(), strict=True))
        stacked = torch.stack([results[i] for i in range(n_items)])
        return stacked.view(*self._shape, *stacked.shape[1:])


def whole_numbers(lengths: Tensor) -> Tensor:
    """Return `lengths` in int64, if it holds integers."""
    not_whole = lengths.is_floating_point() or lengths.is_complex() or lengths.dtype == torch.bool
    if not_whole and lengths.numel():
        raise TypeError(f"lengths has dtype {lengths.dtype}; pass whole numbers of samples")
    return lengths.long()
