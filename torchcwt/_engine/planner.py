"""Choose the cheapest way to compute each run of rows, by a model of the cost in nanoseconds.

Every choice gives the same numbers to rounding, so the model only has to be roughly right.
"""

import math
from collections.abc import Iterator, Sequence
from functools import lru_cache
from operator import itemgetter
from typing import NamedTuple

from scipy.fft import next_fast_len

from .interpolation import tile_of
from .layout import Frames, Layout, Need

_FACTORS = (2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 128)
_SEGMENT_POINTS = (256, 512, 1024, 2048, 4096)
_OVERSAMPLING = 2  # Of the band, at the rate that is interpolated from.


class Problem(NamedTuple):
    period: int
    occupied: int  # The signal is zero from here to the end of the period.
    batch: int
    taps: int  # Of the interpolation kernel. 0 asks for a few large FFTs and nothing else.


def fast_length(least: int, given: int = 1) -> int:
    """The next FFT size with no prime factor above 5. Times `given`, a long one divides by 8."""
    unit = 8 // math.gcd(given, 8) if least * given > 128 else 1
    return unit * int(next_fast_len(max(-(-least // unit), 1), real=True))


def band_of(need: Need, size: int) -> tuple[int, int]:
    """The first bin and the number of bins of a `size`-point FFT that the rows need."""
    last = math.floor(need.high * size)
    if need.shifts.whole:
        last = min(last, size // 2 if need.real else size - 1)
    low = min(math.ceil(need.low * size), last)
    return low, last - low + 1


def plan(needs: Sequence[Need], problem: Problem) -> list[Layout]:
    """Lay out all rows, joining neighbours wherever one group is cheaper than two."""
    period = Frames(0, problem.period, problem.period, 1)
    # Frames that are transformed anyway cost nothing. Those of the low rows suit the others too.
    paid = frozenset([period] if any(math.isinf(need.behind) for need in needs) else [])
    layouts: list[Layout] = []
    last_cost = 0.0
    for need in reversed(needs):
        with_last = paid | {layouts[-1].frames} if layouts else paid
        cost, layout = _cheapest(need, problem, with_last)
        both = _join(need, layouts[-1].need) if layouts else None
        joint = _cheapest(both, problem, paid) if both else None
        if joint and joint[0] <= last_cost + cost:
            last_cost, layouts[-1] = joint
        else:
            layouts.append(layout)
            last_cost, paid = cost, with_last
    return layouts[::-1]


def _join(a: Need, b: Need) -> Need | None:
    if (a.kind, a.output) != (b.kind, b.output):
        return None
    return a._replace(
        stop=b.stop,
        low=min(a.low, b.low),
        high=max(a.high, b.high),
        behind=max(a.behind, b.behind),
        ahead=max(a.ahead, b.ahead),
    )


@lru_cache(maxsize=4096)
def _cheapest(need: Need, problem: Problem, paid: frozenset[Frames]) -> tuple[float, Layout]:
    options = (o for f in _factors(need, problem) for o in _options(need, problem, f, paid))
    return min(((_cost(o, problem, o.frames in paid), o) for o in options), key=itemgetter(0))


def _factors(need: Need, problem: Problem) -> list[int]:
    width = 2 * need.high if need.real else need.high - need.low
    room = _OVERSAMPLING * width * float(need.shifts.spacing)
    return [1, *[f for f in _FACTORS if problem.taps and f * room <= 1][-3:]]


def _options(
    need: Need, problem: Problem, factor: int, paid: frozenset[Frames]
) -> Iterator[Layout]:
    first, spacing, wanted = need.shifts
    spacing *= factor
    if factor > 1:
        tile = tile_of(factor)
        wanted = -(-wanted // (factor * tile)) * tile + problem.taps - 1
        first -= (problem.taps // 2 - 1) * spacing
    # Every `samples` of the signal hold exactly `points` of the result.
    samples, points = spacing.numerator, spacing.denominator
    span = math.ceil((wanted - 1) * spacing) + 1

    def layout(frames: Frames, keep: int, *, chirp: bool = False, cropped: bool = False) -> Layout:
        size = frames.size
        band = band_of(need._replace(low=0, high=1) if cropped else need, size)
        n = 0 if chirp else size // samples * points
        return Layout(need, frames, *band, n, keep, factor, first - frames.start, cropped)

    period = Frames(0, problem.period, problem.period, 1)
    if problem.period % samples == 0:
        yield layout(period, wanted)
    if factor == 1:
        yield layout(period, wanted, chirp=True)

    size = samples * fast_length(-(-(problem.occupied + span) // samples), points)
    if factor == 1 and need.shifts.whole and size < problem.period:
        yield layout(Frames(0, size, size, 1), wanted, cropped=True)

    if math.isinf(need.behind + need.ahead):
        return
    slack = 0 if factor == 1 else math.ceil(spacing)  # Undoing the kernel lengthens a filter.
    start = math.floor(first) - math.ceil(need.behind) - slack
    overlap = math.ceil(first - start) + math.ceil(need.ahead) + slack
    size = samples * fast_length(-(-(span + overlap) // samples), points)
    yield layout(Frames(start, size, size, 1), wanted)
    for frames in sorted(paid):
        fits = frames.start <= start and start + span + overlap <= frames.start + frames.size
        if fits and frames.segments == 1 and frames.size % samples == 0:
            yield layout(frames, wanted)
    if not problem.taps:
        return
    lost = -(-overlap // samples)
    least = 2 ** math.ceil(math.log2(max(4 * lost, 1)))
    choices = {max(least, 2 ** int(math.log2(max(n // points, 1)))) for n in _SEGMENT_POINTS}
    for units in sorted(choices):
        keep = (units - lost) * points
        if keep < wanted:
            frames = Frames(start, units * samples, (units - lost) * samples, -(-wanted // keep))
            yield layout(frames, keep)


@lru_cache(maxsize=4096)
def _fft(size: int) -> float:
    """One complex FFT. The cost of a point grows as the data leaves each cache."""
    per_point = min(max(0.6, 0.65 * (size / 1024) ** 0.3) * (1.7 if size > 50_000 else 1), 8)
    if size & (size - 1):
        per_point *= 5 if next_fast_len(size) != size else 1.9 if size % 8 else 1.2
    return size * per_point


def _cost(layout: Layout, problem: Problem, paid: bool) -> float:
    need, frames, width = layout.need, layout.frames, layout.width
    columns, size = need.shifts.columns, layout.points or fast_length(width + layout.keep)
    if layout.points:
        transform = _fft(size) * (0.6 if need.real else 1) + 0.3 * size
    else:
        transform = 2 * _fft(size) + size
    row = frames.segments * (transform + (0.25 if width <= size else 0.5) * width)
    overhead = 100e3 if problem.taps else 5e6
    if layout.factor > 1:
        tile = tile_of(layout.factor)
        inner = tile + problem.taps - 1
        row += columns * inner * ((0.05 if need.real else 0.11) + 0.3 / (tile * layout.factor))
        overhead += 60e3
    else:
        row += 0.5 * columns
    signal = 0 if paid else frames.segments * (0.6 * _fft(frames.size) + 0.7 * frames.size)
    rows = need.stop - need.start
    # The last terms are the FFT library's set-up, and filters that do not fit the cache.
    return overhead + problem.batch * (signal + rows * row) + 4 * size + 0.3 * rows * width
