"""What a group costs on `torch.fft`."""

from dataclasses import dataclass
from functools import lru_cache

from scipy.fft import next_fast_len

from ..interpolation import TAPS
from ..planner import Costs, fast_length
from ..task import Band, Group, Target
from .upsampler import points_per_tile


@dataclass(frozen=True)
class TorchCosts(Costs):
    """Measured on a CPU. Elsewhere a group's overhead is set high, to get a few large groups."""

    overhead: float
    segmented: bool = True
    learned_bin: float = Costs.learned_bin
    taps: int = 0

    @classmethod
    def of(cls, target: Target) -> "TorchCosts":
        on_cpu = target.device.type == "cpu" and not target.traced
        return cls(100e3, taps=TAPS[target.dtype]) if on_cpu else cls(5e6, not target.traced, 0)

    def fast_count(self, least: int, samples: int, points: int) -> int:
        return fast_length(least, points)

    def is_fast(self, size: int) -> bool:
        return next_fast_len(size) == size

    def factors(self, band: Band) -> list[int]:
        """The kernel is moved to the middle of the band, and needs that oversampled twice."""
        room = 2 * (band.high - band.low) * float(band.shifts.spacing) if self.taps else 1
        return [factor for factor in (2, 4, 8, 16, 32, 64, 128) if factor * room <= 1][-3:]

    def nanoseconds(self, group: Group, batch: int, paid: bool) -> float:
        band, segments, width = group.band, group.segments, group.width
        size = group.points or fast_length(width + group.keep)
        if group.points:
            transform = _fft(size) * (0.6 if band.real and group.factor == 1 else 1) + 0.3 * size
        else:
            transform = 2 * _fft(size) + size
        row = segments.number * (transform + (0.25 if width <= size else 0.5) * width)
        row += 0.5 * band.shifts.columns
        if group.factor > 1:
            read = points_per_tile(group.factor) + self.taps - 1
            row += band.shifts.columns * (0.1 + 0.035 * read)
        signal = 0 if paid else segments.number * (0.6 * _fft(segments.size) + 0.7 * segments.size)
        # The last terms are the FFT library's set-up, and filters that do not fit the cache.
        return (
            self.overhead + batch * (signal + band.rows * row) + 4 * size + 0.3 * band.rows * width
        )


@lru_cache(maxsize=4096)
def _fft(size: int) -> float:
    """One complex FFT. The cost of a point grows as the data leaves each cache."""
    per_point = min(max(0.6, 0.65 * (size / 1024) ** 0.3) * (1.7 if size > 50_000 else 1), 8)
    if size & (size - 1):
        per_point *= 5 if next_fast_len(size) != size else 1.9 if size % 8 else 1.2
    return size * per_point
