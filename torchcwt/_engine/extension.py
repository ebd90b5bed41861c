"""How a signal fills one period, and the adjoint of that."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor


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

    def apply(self, x: Tensor) -> Tensor:
        """(..., length) to (..., period)."""
        return self.take(x, 0, self.period)

    def take(self, x: Tensor, start: int, count: int) -> Tensor:
        """`count` samples of the extended signal, from index `start`: a view, if they are one."""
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

    def adjoint(self, y: Tensor) -> Tensor:
        """(..., period) to (..., length): each sample is the sum over its copies."""
        total, place = None, 0
        for size, first, step in self.runs:
            piece, place = y.narrow(-1, place, size), place + size
            if step == 0:
                piece = piece.sum(-1, keepdim=True)
            elif step == -1:
                piece, first = piece.flip(-1), first - size + 1
            if piece.shape[-1] != self.length:
                piece = F.pad(piece, (first, self.length - first - piece.shape[-1]))
            total = piece if total is None else total + piece
        assert total is not None
        return total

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
