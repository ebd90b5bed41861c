"""How the planner has decided to compute one band of rows.

Every strategy runs the same steps, and a `BandPlan` holds their sizes:

1. Cut blocks out of the periodic signal, and take the FFT of each.
2. For each row, multiply a range of the bins by the filter.
3. Evaluate the result at evenly spaced times, which are called points, by an inverse FFT or by a
   chirp z-transform.
4. Turn the points into the output's columns: keep them as they are, interpolate between them, or
   average their power into frames.
"""

import math
from fractions import Fraction
from typing import NamedTuple

from .plan_spec import Band

TILE_SIZE = 16  # A stored filter starts and ends at a multiple of this many bins.


class OverlapSaveBlocks(NamedTuple):
    """The parts of the signal that are transformed. Block i starts at sample `start + i * step`."""

    start: int
    size: int
    step: int
    n_blocks: int

    @classmethod
    def single(cls, start: int, size: int) -> "OverlapSaveBlocks":
        return cls(start, size, size, 1)


class BandPlan(NamedTuple):
    """A band, and how its rows are computed. All counts are for one block.

    Attributes:
        first_bin: The first bin of a block's FFT that the filters are given on.
        n_bins: The number of those bins.
        ifft_size: The size of the inverse FFT, or None if a chirp z-transform takes its place.
        n_points: How many points are needed, from the first on.
        n_columns: How many columns or frames of the output they give.
        upsampling: The number of columns that are interpolated for each point. It is 1 if there
            is no interpolation.
        offset: The time of the first point, from the start of its block.
        cropped: Whether the filters lose the lags that cannot meet the signal, to fit the block.
        mirrored: Whether the inverse FFT gives only the even points, and symmetry the odd ones.
    """

    band: Band
    blocks: OverlapSaveBlocks
    first_bin: int
    n_bins: int
    ifft_size: int | None
    n_points: int
    n_columns: int
    upsampling: int
    offset: Fraction
    cropped: bool
    mirrored: bool = False

    @property
    def is_chirp_z(self) -> bool:
        return self.ifft_size is None

    @property
    def is_interpolated(self) -> bool:
        return self.upsampling > 1

    @property
    def cycles_per_point(self) -> Fraction:
        """The phase by which bin 1 advances from one point to the next, in cycles."""
        if self.ifft_size is None:
            return self.band.times.spacing * self.upsampling / self.blocks.size
        return Fraction(1, self.ifft_size)

    @property
    def stored_bins(self) -> int:
        """The length of a stored filter, which is padded with zeros to whole tiles."""
        return -(-(self.first_bin % TILE_SIZE + self.n_bins) // TILE_SIZE) * TILE_SIZE

    @property
    def bin_slice(self) -> slice:
        """Where the `n_bins` bins lie in a stored filter."""
        return slice(self.first_bin % TILE_SIZE, self.first_bin % TILE_SIZE + self.n_bins)


def bins_of(band: Band, fft_size: int) -> tuple[int, int]:
    """Return the first bin and the number of bins that a band covers in an FFT of this size."""
    last = math.floor(band.high * fft_size)
    if band.times.on_samples:
        last = min(last, fft_size // 2 if band.real else fft_size - 1)
    first = min(math.ceil(band.low * fft_size), last)
    return first, last - first + 1
