"""The time axis of a transform: which samples it reads, and where its columns lie."""

import math
from fractions import Fraction

import torch
from torch import Tensor

from .._bank.bank import FilterBank
from .._bank.learning import FIXED_ROWS
from .._engine.extension import Extension
from .._engine.plan_spec import TimeGrid
from .._engine.sizes import ceil_div, fast_length
from . import ringing
from .boundaries import Boundary
from .sampling import Sampling


class TimeAxis:
    """A boundary and a sampling, for the filters of one bank. Times are in samples.

    Attributes:
        spacing: The time between columns.
        origin: The time of the first column. It is negative under the full boundary.
        extra_samples: How much longer than the signal the time is that the columns cover.
        lags: How many samples before and after its own time a column depends on, apart from any
            ringing at Nyquist.
        margins: The same with that ringing.
        allows_buckets: Whether signals of different lengths may share a plan.
    """

    def __init__(self, bank: FilterBank, boundary: Boundary, sampling: Sampling) -> None:
        self.boundary, self.sampling, self.spacing = boundary, sampling, sampling.spacing
        # Dynamo cannot trace a Fraction, so `n_columns` uses these integers.
        self._hop, self._oversample = self.spacing.as_integer_ratio()
        extra_before, extra_after = boundary.extra_samples(*bank.padding)
        self.origin, self.extra_samples = -extra_before, extra_before + extra_after
        before, after = sampling.window_lags
        self.lags = bank.max_lags[0] + before, bank.max_lags[1] + after
        self._padding = bank.padding[0] + before, bank.padding[1] + after
        self._tapered = bank.design.padded
        self.margins = self.with_ringing(ringing.LONG_RECORDING)
        self.allows_buckets = sampling.pooled

    def with_ringing(self, samples: int) -> tuple[int, int]:
        """Return `lags` plus so many samples, unless the filters are tapered and do not ring."""
        samples = 0 if self._tapered else samples
        return self.lags[0] + samples, self.lags[1] + samples

    def extension(self, length: int) -> Extension:
        return self.boundary.extension(length, *self._padding)

    def nonzero_length(self, extension: Extension) -> int:
        """Return the sample of the period from which on the planner may count on zeros."""
        return extension.nonzero_length

    def n_columns(self, length: int) -> int:
        return ((length + self.extra_samples) * self._oversample + self._hop - 1) // self._hop

    def length_of(self, n_columns: int) -> int:
        """Return the length of the signal that gives so many columns. There must be no hop."""
        oversample, extra = self._oversample, self.extra_samples
        if n_columns % oversample or n_columns // oversample <= extra:
            raise ValueError(
                f"coefficients has {n_columns} columns, but T samples give (T + {extra}) * "
                f"{oversample} with T of 1 or more; pass all the columns of the transform"
            )
        return n_columns // oversample - extra

    def max_length_of(self, n_columns: int) -> int:
        """Return the length of the longest signal that gives so many columns, or else 1."""
        return max(math.floor(n_columns * self.spacing) - self.extra_samples, 1)

    def time_grid(self, length: int) -> TimeGrid:
        return TimeGrid(Fraction(self.origin), self.spacing, self.n_columns(length))

    def window_length(self, n_columns: int) -> int:
        """Return the number of samples that so many consecutive columns depend on."""
        return math.ceil((n_columns - 1) * self.spacing) + 1 + sum(self.margins)


class WindowAxis(TimeAxis):
    """The axis for a window of a longer signal, as in a "valid" convolution.

    The window starts and ends with the `margins`, and only the columns between them are computed.
    """

    def __init__(
        self, bank: FilterBank, boundary: Boundary, sampling: Sampling, rows: range
    ) -> None:
        super().__init__(bank, boundary, sampling)
        if not self._tapered and ringing.fits_bucket(bank, rows, sampling.hop, FIXED_ROWS):
            self.margins = self.with_ringing(ringing.BUCKET)
        self.origin = self.margins[0]
        self.allows_buckets = False  # A stream rounds the lengths of its windows itself.

    def extension(self, length: int) -> Extension:
        return Extension.zero_padded(length, self._hop * fast_length(ceil_div(length, self._hop)))

    def nonzero_length(self, extension: Extension) -> int:
        return extension.period  # The few zeros only round the period up to a fast size.

    def n_columns(self, length: int) -> int:
        return math.floor((length - 1 - sum(self.margins)) / self.spacing) + 1


def times_of(grid: TimeGrid) -> Tensor:
    """Return the times (grid.size,) in samples, as float64 on the CPU."""
    index = torch.arange(grid.size, dtype=torch.float64, device="cpu")
    return float(grid.first) + index * grid.spacing.numerator / grid.spacing.denominator
