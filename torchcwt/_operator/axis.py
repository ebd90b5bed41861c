"""The time axis of a transform: which samples it reads, and where its columns lie."""

import math
from fractions import Fraction

import torch
from torch import Tensor

from .._bank.bank import Bank
from .._engine.extension import Extension
from .._engine.planner import fast_length
from .._engine.task import Shifts
from .boundaries import Boundary
from .sampling import Sampling

_RINGING = 2**14  # Where a window is cut from a long signal, the margin for rows cut at Nyquist.


class Axis:
    """A boundary and a sampling, for the filters of one bank. Times are in samples.

    Attributes:
        origin: The time of the first column.
        extra: How many more shifts there are than samples.
        margins: How many samples before and after its own time a column depends on.
    """

    def __init__(
        self, bank: Bank, boundary: Boundary, sampling: Sampling, ringing: int = _RINGING
    ) -> None:
        self.boundary, self.sampling, self.spacing = boundary, sampling, sampling.spacing
        self._step, self._rate = self.spacing.as_integer_ratio()  # Dynamo follows no fraction.
        early, late = boundary.extra_shifts(*bank.support)
        self.origin, self.extra = -early, early + late
        (before, after), ringing = sampling.overhang, 0 if bank.design.padded else ringing
        self.margins = bank.reach[0] + before + ringing, bank.reach[1] + after + ringing
        self._padding = bank.support[0] + before, bank.support[1] + after

    def extension(self, length: int) -> Extension:
        return self.boundary.extension(length, *self._padding)

    def columns(self, length: int) -> int:
        return ((length + self.extra) * self._rate + self._step - 1) // self._step

    def length_of(self, columns: int) -> int:
        """The length of the signal that has so many columns, if there is no hop."""
        rate = self._rate
        if columns % rate or columns // rate <= self.extra:
            raise ValueError(
                f"coefficients has {columns} columns, but T samples give (T + {self.extra}) * "
                f"{rate} with T of 1 or more; pass all the columns of the transform"
            )
        return columns // rate - self.extra

    def longest_with(self, columns: int) -> int:
        """The most samples that give so many columns, or 1."""
        return max(math.floor(columns * self.spacing) - self.extra, 1)

    def shifts(self, length: int) -> Shifts:
        return Shifts(Fraction(self.origin), self.spacing, self.columns(length))

    def times(self, length: int) -> Tensor:
        return times_of(self.shifts(length))

    def window_length(self, columns: int) -> int:
        """The samples that so many columns depend on."""
        return math.ceil((columns - 1) * self.spacing) + 1 + sum(self.margins)


class WindowAxis(Axis):
    """For a piece of a longer signal that brings its own margins, as in a "valid" convolution."""

    def __init__(
        self, bank: Bank, boundary: Boundary, sampling: Sampling, ringing: int = _RINGING
    ) -> None:
        super().__init__(bank, boundary, sampling, ringing)
        self.origin = self.margins[0]

    def extension(self, length: int) -> Extension:
        return Extension.padded(length, self._step * fast_length(-(-length // self._step)))

    def columns(self, length: int) -> int:
        return math.floor((length - 1 - sum(self.margins)) / self.spacing) + 1


def times_of(shifts: Shifts) -> Tensor:
    index = torch.arange(shifts.columns, dtype=torch.float64, device="cpu")
    return float(shifts.first) + index * shifts.spacing.numerator / shifts.spacing.denominator
