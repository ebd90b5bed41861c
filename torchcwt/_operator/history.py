"""The part of a stream's input that later output still depends on."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._time.boundaries import Boundary


class History(NamedTuple):
    """The latest values (..., n) of a sequence, of which `total` have come along the last axis.

    For a periodic signal, whose end is followed by its start, the first values come before those.
    """

    values: Tensor | None = None
    total: int = 0

    def extended(self, name: str, chunk: Tensor) -> "History":
        """Return the history with `chunk` (..., k) appended. `name` is for an error's message."""
        if self.values is None or not self.total:
            return History(chunk.clone(), chunk.shape[-1])
        if not chunk.shape[-1] and chunk.ndim == 1:
            return self
        new, old = ((t.shape[:-1], t.dtype, t.device) for t in (chunk, self.values))
        if new != old:
            raise ValueError(
                f"{name} is {chunk.dtype} {tuple(chunk.shape)} on {chunk.device}, but this stream "
                f"carries {old[1]} {(*old[0], 'any')} on {old[2]}; convert the {name}, or start "
                "another stream"
            )
        return History(torch.cat([self.values, chunk], -1), self.total + chunk.shape[-1])

    def trimmed(self, first_needed: int, head: int) -> "History":
        """Drop the values before the index `first_needed`, except the first `head` of them all."""
        keep = max(self.total - first_needed, 0)
        if self.values is None or head + keep >= (size := self.values.shape[-1]):
            return self
        parts = self.values[..., :head], self.values[..., size - keep :]
        return History(torch.cat(parts, -1), self.total)

    def read(self, boundary: Boundary, length: int, start: int, count: int) -> Tensor:
        """Return (..., count) values from the index `start`, had the sequence ended at `length`."""
        assert self.values is not None
        dropped = self.total - self.values.shape[-1]
        size, start = length - dropped, start - dropped
        if size <= 0:
            return self.values.new_zeros(*self.values.shape[:-1], count)
        extension = boundary.extension(size, max(-start, 0), max(start + count - size, 0))
        return extension.read(self.values[..., :size], start, count)
