"""Choose the cheapest way to compute each run of rows, by a model of the cost in nanoseconds.

Every choice gives the same numbers to rounding, so the model only has to be roughly right.
"""

import math
from collections.abc import Iterator
from functools import lru_cache
from operator import itemgetter
from typing import NamedTuple

from scipy.fft import next_fast_len

from .interpolation import tile_of
from .task import Band, Group, Segments, Task

_FACTORS = (2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 128)
_SEGMENT_POINTS = (256, 512, 1024, 2048, 4096)
_OVERSAMPLING = 2  # Of the band, at the rate that is interpolated from.


class _Problem(NamedTuple):
    """The part of a `Task` that all its bands share."""

    period: int
    occupied: int  # The signal is zero from here to the end of the period.
    batch: int
    taps: int  # Of the interpolation kernel. 0 asks for a few large FFTs and nothing else.


def fast_length(least: int, given: int = 1) -> int:
    """The next FFT size with no prime factor above 5. Times `given`, a long one divides by 8."""
    unit = 8 // math.gcd(given, 8) if least * given > 128 else 1
    return unit * int(next_fast_len(max(-(-least // unit), 1), real=True))


def ladder(least: int) -> int:
    """The next of 2^k and 3 * 2^k."""
    power = 1 << (least - 1).bit_length()
    return 3 * power // 4 if 3 * power >= 4 * least else power


def bins_of(band: Band, size: int) -> tuple[int, int]:
    """The first bin and the number of bins of a `size`-point FFT that the rows need."""
    last = math.floor(band.high * size)
    if band.shifts.whole:
        last = min(last, size // 2 if band.real else size - 1)
    low = min(math.ceil(band.low * size), last)
    return low, last - low + 1


def groups_for(task: Task, taps: int) -> list[Group]:
    """Lay out all rows, joining neighbours wherever one group is cheaper than two."""
    bands, problem = task.bands, _Problem(task.period, task.occupied, task.target.batch or 8, taps)
    period = Segments(0, problem.period, problem.period, 1)
    # Segments that are transformed anyway cost nothing. Those of the low rows suit the others too.
    paid = frozenset([period] if any(math.isinf(band.behind) for band in bands) else [])
    groups: list[Group] = []
    last_cost = 0.0
    for band in reversed(bands):
        with_last = paid | {groups[-1].segments} if groups else paid
        cost, group = _cheapest(band, problem, with_last)
        both = _join(band, groups[-1].band) if groups else None
        joint = _cheapest(both, problem, paid) if both else None
        if joint and joint[0] <= last_cost + cost:
            last_cost, groups[-1] = joint
        else:
            groups.append(group)
            last_cost, paid = cost, with_last
    return groups[::-1]


def _join(a: Band, b: Band) -> Band | None:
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
def _cheapest(band: Band, problem: _Problem, paid: frozenset[Segments]) -> tuple[float, Group]:
    options = (o for f in _factors(band, problem) for o in _options(band, problem, f, paid))
    return min(((_cost(o, problem, o.segments in paid), o) for o in options), key=itemgetter(0))


def _factors(band: Band, problem: _Problem) -> list[int]:
    width = 2 * band.high if band.real else band.high - band.low
    room = _OVERSAMPLING * width * float(band.shifts.spacing)
    return [1, *[f for f in _FACTORS if problem.taps and f * room <= 1][-3:]]


def _options(
    band: Band, problem: _Problem, factor: int, paid: frozenset[Segments]
) -> Iterator[Group]:
    first, spacing, wanted = band.shifts
    spacing *= factor
    if factor > 1:
        tile = tile_of(factor)
        wanted = -(-wanted // (factor * tile)) * tile + problem.taps - 1
        first -= (problem.taps // 2 - 1) * spacing
    # Every `samples` of the signal hold exactly `points` of the result.
    samples, points = spacing.numerator, spacing.denominator
    span = math.ceil((wanted - 1) * spacing) + 1

    def group(
        segments: Segments, keep: int, *, chirp: bool = False, cropped: bool = False
    ) -> Group:
        size = segments.size
        bins = bins_of(band._replace(low=0, high=1) if cropped else band, size)
        n = 0 if chirp else size // samples * points
        return Group(band, segments, *bins, n, keep, factor, first - segments.start, cropped)

    period = Segments(0, problem.period, problem.period, 1)
    if problem.period % samples == 0:
        yield group(period, wanted)
    if factor == 1:
        yield group(period, wanted, chirp=True)

    size = samples * fast_length(-(-(problem.occupied + span) // samples), points)
    if factor == 1 and band.shifts.whole and size < problem.period:
        yield group(Segments(0, size, size, 1), wanted, cropped=True)

    if math.isinf(band.behind + band.ahead):
        return
    slack = 0 if factor == 1 else math.ceil(spacing)  # Undoing the kernel lengthens a filter.
    start = math.floor(first) - math.ceil(band.behind) - slack
    overlap = math.ceil(first - start) + math.ceil(band.ahead) + slack
    size = samples * fast_length(-(-(span + overlap) // samples), points)
    yield group(Segments(start, size, size, 1), wanted)
    for segments in sorted(paid):
        fits = segments.start <= start and start + span + overlap <= segments.start + segments.size
        if fits and segments.number == 1 and segments.size % samples == 0:
            yield group(segments, wanted)
    if not problem.taps:
        return
    lost = -(-overlap // samples)
    least = 2 ** math.ceil(math.log2(max(4 * lost, 1)))
    choices = {max(least, 2 ** int(math.log2(max(n // points, 1)))) for n in _SEGMENT_POINTS}
    for units in sorted(choices):
        keep = (units - lost) * points
        if keep < wanted:
            segments = Segments(
                start, units * samples, (units - lost) * samples, -(-wanted // keep)
            )
            yield group(segments, keep)


@lru_cache(maxsize=4096)
def _fft(size: int) -> float:
    """One complex FFT. The cost of a point grows as the data leaves each cache."""
    per_point = min(max(0.6, 0.65 * (size / 1024) ** 0.3) * (1.7 if size > 50_000 else 1), 8)
    if size & (size - 1):
        per_point *= 5 if next_fast_len(size) != size else 1.9 if size % 8 else 1.2
    return size * per_point


def _cost(group: Group, problem: _Problem, paid: bool) -> float:
    band, segments, width = group.band, group.segments, group.width
    columns, size = band.shifts.columns, group.points or fast_length(width + group.keep)
    if group.points:
        transform = _fft(size) * (0.6 if band.real else 1) + 0.3 * size
    else:
        transform = 2 * _fft(size) + size
    row = segments.number * (transform + (0.25 if width <= size else 0.5) * width)
    overhead = 100e3 if problem.taps else 5e6
    if group.factor > 1:
        tile = tile_of(group.factor)
        inner = tile + problem.taps - 1
        row += columns * inner * ((0.05 if band.real else 0.11) + 0.3 / (tile * group.factor))
        overhead += 60e3
    else:
        row += 0.5 * columns
    signal = 0 if paid else segments.number * (0.6 * _fft(segments.size) + 0.7 * segments.size)
    rows = band.stop - band.start
    # The last terms are the FFT library's set-up, and filters that do not fit the cache.
    return overhead + problem.batch * (signal + rows * row) + 4 * size + 0.3 * rows * width
