"""What a group costs in the kernel, on one core."""

import math
from dataclasses import dataclass
from functools import lru_cache

from scipy.fft import next_fast_len

from ..planner import Costs
from ..task import TILE, Band, Group

_MOST_FOLDS = 256  # Bins are folded one after another, so the rounding grows with their number.


@dataclass(frozen=True)
class NativeCosts(Costs):
    """Measured with 16 lanes of float32. Other widths take about as long for each vector."""

    lanes: int
    itemsize: int
    taps: int
    mirrors = True

    def fast_count(self, least: int, samples: int, points: int) -> int:
        unit = TILE // math.gcd(TILE, samples, points)
        return unit * int(next_fast_len(max(-(-least // unit), 1), real=True))

    def is_fast(self, size: int) -> bool:
        return _odd_part(size) == 1 and size % self.lanes == 0

    def factors(self, band: Band) -> list[int]:
        """The kernel is real, and needs the frequencies from -high to high oversampled twice."""
        room = 4 * band.high * float(band.shifts.spacing)
        return [factor for factor in (4, 8, 16, 32, 64) if factor * room <= 1][-2:]

    def nanoseconds(self, group: Group, batch: int, paid: bool) -> float:
        band, (_, size, _, number), width = group.band, group.segments, group.stride
        if group.points and width > _MOST_FOLDS * group.points:
            return math.inf
        # Filters that outgrow the second cache are read from further away for every signal.
        load = 0.12 if number > 1 or width * self.itemsize < 2**15 else 0.25
        row = self._sample(group.points, width, group.keep) + load * width + 40
        row += 0.08 * group.keep * group.mirrored
        if group.factor > 1:
            row += group.columns * 0.025 * (self.taps + max(self.lanes / group.factor - 1, 0))
        signal = 0 if paid else self._sample(size, size // 2, size) + 0.2 * size + 200
        # The last terms stand for building the filters, and for handing them over.
        return (
            16 / self.lanes * batch * number * (signal + band.rows * row)
            + 0.1 * band.rows * width
            + 1e3
        )

    def _sample(self, size: int, width: int, keep: int) -> float:
        longer = math.lcm(size, self.lanes)
        if size and self.is_fast(longer) and (longer == size or longer <= 2 * (width + keep)):
            return _fft(longer, self.lanes, self.itemsize) + 0.4 * keep * (longer > size)
        size = self.fast_count(width + keep, 1, 1)
        return 2 * _fft(size, self.lanes, self.itemsize) + 0.4 * size


def _odd_part(size: int) -> int:
    """What is left after the factors that the FFT has radices for."""
    for prime in 2, 3, 5, 7:
        while size % prime == 0:
            size //= prime
    return size


@lru_cache(maxsize=4096)
def _fft(size: int, lanes: int, itemsize: int) -> float:
    """A point costs more as the data leaves each cache, and in a last block that is part empty."""
    kilobytes, vectors = size * itemsize / 512, size // lanes
    slowdown = (
        1 if kilobytes <= 12 else 1.3 if kilobytes <= 256 else 1.8 if kilobytes <= 4096 else 3
    )
    across = 0.15 * lanes * lanes * -(-vectors // lanes)
    along = 0.028 * size * math.log2(vectors) * (1.15 if size & (size - 1) else 1)
    return slowdown * (across + along)
