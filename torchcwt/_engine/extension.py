"""Boundary extension: how a finite signal fills one period of a periodic one.

The period is described as a few runs of the signal's samples, and is seldom built in memory. The
same description gives the adjoint, and the C++ kernel reads it too.
"""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from .._cyclic import take, wrap


class Run(NamedTuple):
    """`size` samples of the signal from index `first`, read forwards, backwards or repeated."""

    size: int
    first: int
    step: int  # 1, -1 or 0.


class _Zeros(NamedTuple):
    size: int


class Extension(NamedTuple):
    """One period, which consists of runs of a signal of `length` samples, and then of zeros."""

    length: int
    period: int
    runs: tuple[Run, ...]

    @classmethod
    def zero_padded(cls, length: int, period: int) -> "Extension":
        return cls(length, period, (Run(length, 0, 1),))

    @property
    def nonzero_length(self) -> int:
        """The number of samples before the zeros."""
        return sum(run.size for run in self.runs)

    @property
    def mirrored(self) -> bool:
        """Whether the period is the signal and its mirror image, so that x[-1 - t] is x[t]."""
        size = self.length
        return self.period == 2 * size and self.runs == ((size, 0, 1), (size, size - 1, -1))

    def with_period(self, period: int, before: int) -> "Extension":
        """Return the extension that repeats the samples from `-before` to `period - before`.

        If those samples include zeros, the zeros must be all that surrounds the signal.
        """
        pieces = *self._pieces(0, period - before), *self._pieces(-before, before)
        return Extension(self.length, period, tuple(p for p in pieces if isinstance(p, Run)))

    def apply(self, x: Tensor) -> Tensor:
        """Extend `x` (..., length) to (..., period)."""
        return self.read(x, 0, self.period)

    def read(self, x: Tensor, start: int, count: int) -> Tensor:
        """Return (..., count) samples of the extended `x` (..., length), from any index `start`.

        The result is a view if the samples lie within one forward run.
        """
        if count > 2 * self.period:  # Tiling a short period takes fewer operations.
            return take(self.apply(x), start, count)
        parts = []
        for piece in self._pieces(start, count):
            if isinstance(piece, _Zeros):
                parts.append(x.new_zeros(*x.shape[:-1], piece.size))
            elif piece.step == 0:
                parts.append(x.narrow(-1, piece.first, 1).expand(*x.shape[:-1], piece.size))
            elif piece.step == 1:
                parts.append(_narrow(x, piece.first, piece.size))
            else:
                parts.append(_narrow(x, piece.first - piece.size + 1, piece.size).flip(-1))
        return parts[0] if len(parts) == 1 else torch.cat(parts, -1)

    def add_adjoint(self, total: Tensor, y: Tensor, start: int) -> None:
        """Add the adjoint of `read` to `total` (..., length), in place.

        Each sample of `y` (..., count) is added to the sample that `read` would copy it from.
        """
        if y.shape[-1] > 2 * self.period:
            y, start = wrap(y, start, self.period), 0
        position = 0
        for piece in self._pieces(start, int(y.shape[-1])):
            position += piece.size
            if isinstance(piece, _Zeros):
                continue
            part = y.narrow(-1, position - piece.size, piece.size)
            if piece.step == 0:
                total.narrow(-1, piece.first, 1).add_(part.sum(-1, keepdim=True))
            elif piece.step == 1:
                total.narrow(-1, piece.first, piece.size).add_(part)
            else:
                total.narrow(-1, piece.first - piece.size + 1, piece.size).add_(part.flip(-1))

    def _pieces(self, start: int, count: int) -> Iterator[Run | _Zeros]:
        """Describe `count` samples of the extended signal, from index `start`."""
        start %= self.period
        while count:
            offset = start
            piece: Run | _Zeros
            for size, first, step in self.runs:
                if offset < size:
                    piece = Run(min(size - offset, count), first + step * offset, step)
                    break
                offset -= size
            else:
                piece = _Zeros(min(self.period - start, count))
            yield piece
            start, count = (start + piece.size) % self.period, count - piece.size


def _narrow(x: Tensor, start: int, size: int) -> Tensor:
    """Like `narrow` on the last axis, but all of it is `x` itself, whose gradient is no copy."""
    return x if size == x.shape[-1] else x.narrow(-1, start, size)
