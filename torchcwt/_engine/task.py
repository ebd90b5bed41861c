"""What the engine is asked for, and how it decides to compute it.

The input is one period of a periodic real signal. A row is that signal's spectrum times a filter,
evaluated at evenly spaced times. The filter is given on one run of bins; a real row is the real
part of the result, so its filter is twice the positive half of its spectrum.
"""

from fractions import Fraction
from typing import NamedTuple

import torch

TILE = 16  # Stored filters start and end at multiples of this many bins.


class Shifts(NamedTuple):
    """The times of a row's columns, in samples: `first + m * spacing` for m below `columns`."""

    first: Fraction
    spacing: Fraction
    columns: int

    def __hash__(self) -> int:
        """Planning hashes these by the hundred, and a fraction's own hash is slow."""
        return hash(
            (*self.first.as_integer_ratio(), *self.spacing.as_integer_ratio(), self.columns)
        )

    @property
    def whole(self) -> bool:
        """Whether all fall on samples, where frequencies a sample rate apart are the same."""
        return self.first.denominator == self.spacing.denominator == 1


class Band(NamedTuple):
    """Consecutive rows that are alike, and may be computed together."""

    start: int
    stop: int
    low: float  # The filters vanish outside low to high, in cycles per sample.
    high: float
    behind: float  # The column at t reads the samples from t - behind to t + ahead, maybe inf.
    ahead: float
    real: bool
    kind: int  # Rows of different kinds are never joined.
    output: int  # Which of the output tensors they belong to.
    shifts: Shifts

    @property
    def rows(self) -> int:
        return self.stop - self.start

    def points_per_hop(self, hop: int) -> int:
        """Of a band that is pooled."""
        return hop * self.shifts.spacing.denominator // self.shifts.spacing.numerator


class Target(NamedTuple):
    """Where a plan will run."""

    dtype: torch.dtype
    device: torch.device
    batch: int  # The batch size to tune for, roughly, or 0 for a tracer.
    native: bool = False  # Whether the C++ kernel may be used.

    @property
    def traced(self) -> bool:
        return not self.batch


class Task(NamedTuple):
    """All that a plan depends on."""

    period: int
    occupied: int  # The signal is zero from here to the end of the period.
    bands: tuple[Band, ...]
    target: Target
    complex_output: bool
    hop: int  # If not 0, power is pooled into frames this many samples apart.
    learned: bool  # Whether the filters are evaluated and differentiated at every call.
    mirrored: bool  # The period is a signal and its mirror image, and the filters are real.


class Segments(NamedTuple):
    """The pieces of the signal that are transformed: `size` samples from `start + i * step`."""

    start: int
    size: int
    step: int
    number: int


class Group(NamedTuple):
    """A band, and how its rows are computed."""

    band: Band
    segments: Segments
    low: int  # The filters are given on `width` bins of a segment, from bin `low`.
    width: int
    points: int  # Size of the inverse FFT of a segment. 0 asks for the chirp z-transform.
    keep: int  # How many of its first points are needed...
    columns: int  # ...to give this many columns of the output, or frames.
    factor: int  # Columns interpolated per point.
    offset: Fraction  # Time of the first point, from the start of its segment.
    cropped: bool  # The filters lose the lags that cannot meet the signal, to fit the segment.
    mirrored: bool = False  # The FFT gives the even points, and the odd ones mirror them.

    @property
    def rate(self) -> Fraction:
        """The turns that bin 1 makes from one point of the FFT to the next."""
        if self.points:
            return Fraction(1, self.points)
        return self.band.shifts.spacing * self.factor / self.segments.size

    @property
    def stride(self) -> int:
        """The length of a stored filter: the whole tiles that its bins lie in."""
        return -(-(self.low % TILE + self.width) // TILE) * TILE

    @property
    def bins(self) -> slice:
        """Where the `width` bins lie in a stored filter. Around them are zeros."""
        return slice(self.low % TILE, self.low % TILE + self.width)
