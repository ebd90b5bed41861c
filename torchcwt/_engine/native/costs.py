"""The cost model of the C++ kernel, on one core."""

import math
from dataclasses import dataclass
from functools import lru_cache

from scipy.fft import next_fast_len

from ..band_plan import TILE_SIZE, BandPlan
from ..cost_model import CostModel
from ..plan_spec import Band
from ..sizes import ceil_div

# The kernel adds up aliased bins one after another, so its rounding error grows with their number.
_MAX_ALIASES = 256


@dataclass(frozen=True)
class NativeCosts(CostModel):
    """Times that were measured with 16 lanes of float32. A vector of any width takes about as long.

    Attributes:
        lanes: The real numbers in a SIMD vector.
        itemsize: The bytes in a real number.
    """

    lanes: int
    itemsize: int
    interpolation_taps: int
    supports_mirroring = True

    def fast_multiple(self, minimum: int, samples: int, points: int) -> int:
        unit = TILE_SIZE // math.gcd(TILE_SIZE, samples, points)
        return unit * int(next_fast_len(max(ceil_div(minimum, unit), 1), real=True))

    def is_fast(self, size: int) -> bool:
        return size % self.lanes == 0 and _has_small_factors(size)

    def upsampling_factors(self, band: Band) -> list[int]:
        """Return the two largest factors at which the band is still oversampled twice.

        The kernel's interpolation filter is real, so it must pass all from -high to high.
        """
        points_per_column = 4 * band.high * float(band.times.spacing)
        return [n for n in (4, 8, 16, 32, 64) if n * points_per_column <= 1][-2:]

    def nanoseconds(self, band_plan: BandPlan, batch_size: int, spectra_shared: bool) -> float:
        blocks, n_bins, n_rows = band_plan.blocks, band_plan.stored_bins, band_plan.band.n_rows
        if band_plan.ifft_size is not None and n_bins > _MAX_ALIASES * band_plan.ifft_size:
            return math.inf
        # Filters that outgrow the L2 cache are read from further away for every signal.
        per_bin = 0.12 if blocks.n_blocks > 1 or n_bins * self.itemsize < 2**15 else 0.25
        per_row = self._sampler_cost(band_plan.ifft_size, n_bins, band_plan.n_points)
        per_row = per_row + per_bin * n_bins + 40
        if band_plan.mirrored:
            per_row += 0.08 * band_plan.n_points
        if band_plan.is_interpolated:
            points_read = self.interpolation_taps + max(self.lanes / band_plan.upsampling - 1, 0)
            per_row += band_plan.n_columns * 0.025 * points_read
        per_block, size = n_rows * per_row, blocks.size
        if not spectra_shared:
            per_block += self._sampler_cost(size, size // 2, size) + 0.2 * size + 200
        running = 16 / self.lanes * batch_size * blocks.n_blocks * per_block
        # The last terms are for building the filters, and for passing them to the kernel.
        return running + 0.1 * n_rows * n_bins + 1e3

    def _sampler_cost(self, ifft_size: int | None, n_bins: int, n_points: int) -> float:
        """Return the time of a `Sampler`, which chooses its method as in src/sampler.hpp."""
        if ifft_size is not None:
            size = math.lcm(ifft_size, self.lanes)
            if self.is_fast(size) and (size == ifft_size or size <= 2 * (n_bins + n_points)):
                decimating = 0.4 * n_points if size > ifft_size else 0
                return _fft_cost(size, self.lanes, self.itemsize) + decimating
        size = self.fast_multiple(n_bins + n_points, 1, 1)
        return 2 * _fft_cost(size, self.lanes, self.itemsize) + 0.4 * size


def _has_small_factors(size: int) -> bool:
    """Return whether the kernel's FFT has a radix for every prime factor of `size`."""
    for prime in 2, 3, 5, 7:
        while size % prime == 0:
            size //= prime
    return size == 1


@lru_cache(maxsize=4096)
def _fft_cost(size: int, lanes: int, itemsize: int) -> float:
    """Return the nanoseconds of one complex FFT, as the sum of the two stages in src/fft.hpp.

    A point costs more as the data leaves each cache, and the first stage pays for whole squares of
    `lanes` vectors even where the last is partly empty.
    """
    kilobytes, vectors = size * itemsize / 512, size // lanes
    slowdown = (
        1 if kilobytes <= 12 else 1.3 if kilobytes <= 256 else 1.8 if kilobytes <= 4096 else 3
    )
    across_lanes = 0.15 * lanes * lanes * ceil_div(vectors, lanes)
    along_vectors = 0.028 * size * math.log2(vectors) * (1.15 if size & (size - 1) else 1)
    return slowdown * (across_lanes + along_vectors)
