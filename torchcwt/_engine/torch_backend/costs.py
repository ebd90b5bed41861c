"""The cost model of the backend on `torch.fft`."""

from dataclasses import dataclass
from functools import lru_cache

from scipy.fft import next_fast_len

from ..band_plan import BandPlan, OverlapSaveBlocks
from ..cost_model import CostModel
from ..interpolation import TAPS
from ..plan_spec import Band, ExecutionTarget
from ..sizes import fast_length
from .upsampler import points_per_tile


@dataclass(frozen=True)
class TorchCosts(CostModel):
    """Times that were measured on a CPU.

    Attributes:
        overhead: The nanoseconds that each band plan costs, whatever its size. For other devices
            and for tracers it is set high, so that the planner makes a few large plans.
    """

    overhead: float
    supports_overlap_save: bool = True
    learned_bin_cost: float = CostModel.learned_bin_cost
    interpolation_taps: int = 0

    @classmethod
    def for_target(cls, target: ExecutionTarget) -> "TorchCosts":
        if target.device.type == "cpu" and not target.traced:
            return cls(100e3, interpolation_taps=TAPS[target.dtype])
        return cls(5e6, supports_overlap_save=not target.traced, learned_bin_cost=0)

    def fast_multiple(self, minimum: int, samples: int, points: int) -> int:
        return fast_length(minimum, points)

    def is_fast(self, size: int) -> bool:
        return next_fast_len(size) == size

    def upsampling_factors(self, band: Band) -> list[int]:
        """Return the three largest factors at which the band is still oversampled twice.

        The interpolation filter is centred on the band, so only the band's width matters.
        """
        if not self.interpolation_taps:
            return []
        points_per_column = 2 * (band.high - band.low) * float(band.times.spacing)
        return [n for n in (2, 4, 8, 16, 32, 64, 128) if n * points_per_column <= 1][-3:]

    def spectra_time(self, blocks: OverlapSaveBlocks, batch_size: int) -> float:
        return batch_size * blocks.n_blocks * (0.6 * _fft_cost(blocks.size) + 0.7 * blocks.size)

    def rows_time(self, band_plan: BandPlan, batch_size: int) -> float:
        band, blocks, n_bins = band_plan.band, band_plan.blocks, band_plan.n_bins
        if band_plan.ifft_size is None:
            size = fast_length(n_bins + band_plan.n_points)
            inverse = 2 * _fft_cost(size) + size
        else:
            size, uses_irfft = band_plan.ifft_size, band.real and not band_plan.is_interpolated
            inverse = _fft_cost(size) * (0.6 if uses_irfft else 1) + 0.3 * size
        per_row = blocks.n_blocks * (inverse + (0.25 if n_bins <= size else 0.5) * n_bins)
        per_row += 0.5 * band.times.size
        if band_plan.is_interpolated:
            points_read = points_per_tile(band_plan.upsampling) + self.interpolation_taps - 1
            per_row += band.times.size * (0.1 + 0.035 * points_read)
        per_signal = band.n_rows * per_row
        # The last terms are the FFT library's set-up, and reading filters that outgrow the cache.
        return self.overhead + batch_size * per_signal + 4 * size + 0.3 * band.n_rows * n_bins


@lru_cache(maxsize=4096)
def _fft_cost(size: int) -> float:
    """Return the nanoseconds of one complex FFT. A point costs more once data leaves the cache."""
    per_point = min(max(0.6, 0.65 * (size / 1024) ** 0.3) * (1.7 if size > 50_000 else 1), 8)
    if size & (size - 1):  # The size is not a power of two.
        per_point *= 5 if next_fast_len(size) != size else 1.9 if size % 8 else 1.2
    return size * per_point
