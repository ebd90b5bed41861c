"""Choose the cheapest way to compute each band, by a backend's model of the cost.

Every choice gives the same numbers to rounding, so the model only has to be roughly right.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from functools import lru_cache
from operator import itemgetter
from typing import NamedTuple

from scipy.fft import next_fast_len

from .task import Band, Group, Segments, Task

_SEGMENT_POINTS = (256, 512, 1024, 2048, 4096)
_LONG = 2**19  # A longer period is always cut into segments where it can be, to bound the memory.


class Costs(ABC):
    """What a backend can do, and at what price. Equal models must compare equal."""

    segmented = True

    @abstractmethod
    def nanoseconds(self, group: Group, batch: int, paid: bool) -> float:
        """`paid` says that another group transforms the same segments of the signal."""


class _Problem(NamedTuple):
    """The part of a `Task` that all its bands share."""

    period: int
    occupied: int
    batch: int
    hop: int
    costs: Costs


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


def groups_for(task: Task, costs: Costs) -> Sequence[Group]:
    """Lay out all rows, joining neighbours wherever one group is cheaper than two."""
    problem = _Problem(task.period, task.occupied, task.target.batch or 8, task.hop, costs)
    period = Segments(0, task.period, task.period, 1)
    # Segments that are transformed anyway cost nothing. Those of the low rows suit the others too.
    paid = frozenset([period] if any(math.isinf(band.behind) for band in task.bands) else [])
    groups: list[Group] = []
    last_cost = 0.0
    for band in reversed(task.bands):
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
    options = list(_options(band, problem, paid))
    if problem.period > _LONG:
        options = [group for group in options if group.segments.number > 1] or options
    price = problem.costs.nanoseconds
    priced = ((price(group, problem.batch, group.segments in paid), group) for group in options)
    return min(priced, key=itemgetter(0))


def _options(band: Band, problem: _Problem, paid: frozenset[Segments]) -> Iterator[Group]:
    first, spacing, wanted = band.shifts
    # Every `samples` of the signal hold exactly `points` of the result.
    samples, points = spacing.numerator, spacing.denominator
    span = math.ceil((wanted - 1) * spacing) + 1

    def group(
        segments: Segments, keep: int, *, chirp: bool = False, cropped: bool = False
    ) -> Group:
        size = segments.size
        bins = bins_of(band._replace(low=0, high=1) if cropped else band, size)
        n = 0 if chirp else size // samples * points
        return Group(band, segments, *bins, n, keep, 1, first - segments.start, cropped)

    period = Segments(0, problem.period, problem.period, 1)
    if problem.period % samples == 0:
        yield group(period, wanted)
    yield group(period, wanted, chirp=True)

    size = samples * fast_length(-(-(problem.occupied + span) // samples), points)
    if band.shifts.whole and size < problem.period:
        yield group(Segments(0, size, size, 1), wanted, cropped=True)

    if math.isinf(band.behind + band.ahead):
        return
    start = math.floor(first) - math.ceil(band.behind)
    overlap = math.ceil(first - start) + math.ceil(band.ahead)
    size = samples * fast_length(-(-(span + overlap) // samples), points)
    yield group(Segments(start, size, size, 1), wanted)
    for segments in sorted(paid):
        fits = segments.start <= start and start + span + overlap <= segments.start + segments.size
        if fits and segments.number == 1 and segments.size % samples == 0:
            yield group(segments, wanted)
    if not problem.costs.segmented:
        return
    if problem.hop:  # A segment is pooled on its own, so it holds whole hops.
        samples, points = problem.hop, int(problem.hop / spacing)
    lost = -(-overlap // samples)
    least = 2 ** math.ceil(math.log2(max(4 * lost, 1)))
    choices = {max(least, 2 ** int(math.log2(max(n // points, 1)))) for n in _SEGMENT_POINTS}
    for units in sorted(choices):
        keep = (units - lost) * points
        if keep < wanted:
            step, number = (units - lost) * samples, -(-wanted // keep)
            yield group(Segments(start, units * samples, step, number), keep)
