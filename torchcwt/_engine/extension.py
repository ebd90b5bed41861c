"""How a signal fills one period, and the adjoint of that."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from .._cyclic import take, wrap


class Run(NamedTuple):
    """`size` samples of the signal, from index `first` in steps of 1, -1 or 0."""

    size: int
    first: int
    step: int


class Extension(NamedTuple):
    """One period, made of runs of a signal of `length` samples. After the runs come zeros."""

    length: int
    period: int
    runs: tuple[Run, ...]

    @classmethod
    def padded(cls, length: int, period: int) -> "Extension":
        """The signal, and then zeros."""
        return cls(length, period, (Run(length, 0, 1),))

    @property
    def occupied(self) -> int:
        return sum(run.size for run in self.runs)

    @property
    def mirrored(self) -> bool:
        """Whether the sample at -1 - t is the one at t."""
        size = self.length
        return self.period == 2 * size and self.runs == ((size, 0, 1), (size, size - 1, -1))

    def refitted(self, period: int, before: int) -> "Extension":
        """In another period, which keeps `before` samples before the signal and all others after.

        If there are zeros, they must fill all the rest.
        """
        runs = *self._cut(0, period - before), *self._cut(-before, before)
        return Extension(self.length, period, tuple(r for r in runs if isinstance(r, Run)))

    def apply(self, x: Tensor) -> Tensor:
        """(..., length) to (..., period)."""
        return self.take(x, 0, self.period)

    def take(self, x: Tensor, start: int, count: int) -> Tensor:
        """`count` samples of the extended signal, from index `start`: a view, if they are one."""
        if count > 2 * self.period:  # A short signal, many times over.
            return take(self.apply(x), start, count)
        pieces = []
        for run in self._cut(start, count):
            if isinstance(run, int):
                pieces.append(x.new_zeros(*x.shape[:-1], run))
            elif run.step == 0:
                pieces.append(x.narrow(-1, run.first, 1).expand(*x.shape[:-1], run.size))
            elif run.step == 1:
                pieces.append(x.narrow(-1, run.first, run.size))
            else:
                pieces.append(x.narrow(-1, run.first - run.size + 1, run.size).flip(-1))
        return pieces[0] if len(pieces) == 1 else torch.cat(pieces, -1)

    def add(self, total: Tensor, y: Tensor, start: int) -> None:
        """The adjoint of `take`: add each sample of `y` to the one in `total` that it copies."""
        if y.shape[-1] > 2 * self.period:
            y, start = wrap(y, start, self.period), 0
        place = 0
        for run in self._cut(start, int(y.shape[-1])):
            if isinstance(run, int):
                place += run
                continue
            piece, place = y.narrow(-1, place, run.size), place + run.size
            if run.step == 0:
                total.narrow(-1, run.first, 1).add_(piece.sum(-1, keepdim=True))
            elif run.step == 1:
                total.narrow(-1, run.first, run.size).add_(piece)
            else:
                total.narrow(-1, run.first - run.size + 1, run.size).add_(piece.flip(-1))

    def _cut(self, start: int, count: int) -> Iterator[Run | int]:
        """The runs of a stretch, with a plain number for so many zeros."""
        start %= self.period
        while count:
            place = start
            for size, first, step in self.runs:
                if place < size:
                    taken = min(size - place, count)
                    yield Run(taken, first + step * place, step)
                    break
                place -= size
            else:
                yield (taken := min(self.period - start, count))
            start, count = (start + taken) % self.period, count - taken
