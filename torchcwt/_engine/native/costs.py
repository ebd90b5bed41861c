"""The cost model of the C++ kernel, on one core."""

import math
from dataclasses import dataclass
from functools import lru_cache

from ..band_plan import TILE_SIZE, BandPlan, OverlapSaveBlocks
from ..cost_model import CostModel
from ..plan_spec import Band
from ..sizes import ceil_div

# The kernel adds up aliased bins one after another, so its rounding error grows with their number.
_MAX_ALIASES = 256
# The nanoseconds for each vector in one pass of the FFT, by radix.
_PASS_TIMES = {8: 1.47, 4: 0.9, 2: 0.72, 3: 0.97, 5: 1.38, 7: 2.0}
# A fast size is a power of two times one of these.
_ODD_FACTORS = 1, 3, 5, 7, 9, 15, 21, 25, 27, 45, 75, 81, 125, 135


@dataclass(frozen=True)
class NativeCosts(CostModel):
    """Times that were measured with AVX2. A vector of any width takes about as long.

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
        return unit * _quickest_size(max(ceil_div(minimum, unit), 1))

    def is_fast(self, size: int) -> bool:
        return size % self.lanes == 0 and _has_small_factors(size)

    def upsampling_factors(self, band: Band) -> list[int]:
        """Return the two largest factors at which the band is still oversampled twice.

        The kernel's interpolation filter is real, so it must pass all from -high to high.
        """
        points_per_column = 4 * band.high * float(band.times.spacing)
        return [n for n in (4, 8, 16, 32, 64) if n * points_per_column <= 1][-2:]

    def spectra_time(self, blocks: OverlapSaveBlocks, batch_size: int) -> float:
        size = blocks.size  # The next line chooses as src/real_fft.hpp does.
        packed = size % 2 == 0 and self.is_fast(size // 2)
        fft = self._sampler_time(size // 2 if packed else size, size // 2, size // (1 + packed))
        return batch_size * blocks.n_blocks * (fft + 2.5 * size / self.lanes + 200)

    def rows_time(self, band_plan: BandPlan, batch_size: int) -> float:
        blocks, n_bins, n_rows = band_plan.blocks, band_plan.stored_bins, band_plan.band.n_rows
        if band_plan.ifft_size is not None and n_bins > _MAX_ALIASES * band_plan.ifft_size:
            return math.inf
        # Filters that outgrow the L2 cache are read from further away for every signal.
        cached = blocks.n_blocks > 1 or n_bins * self.itemsize < 2**15
        per_lane = (1.6 if cached else 3) * n_bins + 0.7 * (band_plan.ifft_size or 0)
        if band_plan.mirrored:
            per_lane += 1.3 * band_plan.n_points
        if band_plan.is_interpolated:
            points_read = self.interpolation_taps + max(self.lanes / band_plan.upsampling - 1, 0)
            per_lane += 0.4 * band_plan.n_columns * points_read
        sampling = self._sampler_time(band_plan.ifft_size, n_bins, band_plan.n_points)
        per_row = sampling + per_lane / self.lanes + 60
        # The last terms are for building the filters, and for passing them to the kernel.
        return batch_size * blocks.n_blocks * n_rows * per_row + 0.1 * n_rows * n_bins + 1e3

    def _sampler_time(self, ifft_size: int | None, n_bins: int, n_points: int) -> float:
        """Return the time of a `Sampler`, which chooses its method as in src/sampler.hpp."""
        if ifft_size is not None:
            size = math.lcm(ifft_size, self.lanes)
            if self.is_fast(size) and (size == ifft_size or size <= 2 * (n_bins + n_points)):
                decimating = 0.8 * n_points if size > ifft_size else 0
                return _fft_time(size, self.lanes, self.itemsize) + decimating
        size = self.fast_multiple(n_bins + n_points, 1, 1)
        return 2 * _fft_time(size, self.lanes, self.itemsize) + 6 * size / self.lanes


@lru_cache(maxsize=4096)
def _has_small_factors(size: int) -> bool:
    """Return whether the kernel's FFT has a radix for every prime factor of `size`."""
    for prime in 2, 3, 5, 7:
        while size % prime == 0:
            size //= prime
    return size == 1


@lru_cache(maxsize=4096)
def _fft_time(size: int, lanes: int, itemsize: int) -> float:
    """Return the nanoseconds of one complex FFT, as the sum of the two stages in src/fft.hpp.

    A point costs more as the data leaves each cache, and the first stage pays for whole squares of
    `lanes` vectors even where the last is partly empty.
    """
    kilobytes, vectors = size * itemsize / 512, size // lanes
    slowdown = min(max(kilobytes / 20, 1) ** 0.17, 3)
    across_lanes = 0.6 * (1 + math.log2(lanes)) * lanes * ceil_div(vectors, lanes)
    return slowdown * (across_lanes + vectors * _passes_time(vectors))


@lru_cache(maxsize=4096)
def _passes_time(vectors: int) -> float:
    """Return the nanoseconds for each vector in all passes, whose radices src/fft.hpp chooses."""
    total = 0.0
    while vectors > 1:
        radix = next(r for r in _PASS_TIMES if vectors % r == 0 and (r < 8 or vectors % 32 != 16))
        total, vectors = total + _PASS_TIMES[radix], vectors // radix
    return total


@lru_cache(maxsize=4096)
def _quickest_size(minimum: int) -> int:
    """Return the number of tiles from `minimum` on that takes the least time in a typical FFT."""
    sizes = (odd << (ceil_div(minimum, odd) - 1).bit_length() for odd in _ODD_FACTORS)
    return min(sizes, key=lambda size: size * (6 + _passes_time(8 * size)))
