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

from .task import Band, Group, Segments, Shifts, Task

_SEGMENT_POINTS = (256, 512, 1024, 2048, 4096)
_LEARNED_GROUP = 100e3  # The cost of a learned group, whatever its size.
_LONG = 2**19  # A longer period is always cut into segments where it can be, to bound the memory.


class Costs(ABC):
    """What a backend can do, and at what price. Equal models must compare equal."""

    segmented = True
    learned_bin = 60.0  # The cost of evaluating and differentiating one value of a filter.
    taps = 0  # Of the kernel that interpolates narrow rows, if the backend has one.
    mirrors = False  # Whether it can run a `Group` that is mirrored.

    @abstractmethod
    def fast_count(self, least: int, samples: int, points: int) -> int:
        """The next number that makes a fast FFT size, times `samples` and times `points`."""

    @abstractmethod
    def is_fast(self, size: int) -> bool: ...

    @abstractmethod
    def factors(self, band: Band) -> Sequence[int]:
        """The columns for each point that are worth trying, if it can interpolate the band."""

    @abstractmethod
    def nanoseconds(self, group: Group, batch: int, paid: bool) -> float:
        """`paid` says that another group transforms the same segments of the signal."""


class _Problem(NamedTuple):
    """The part of a `Task` that all its bands share. A period of 0 is one that no band needs."""

    period: int
    occupied: int
    long: bool
    batch: int
    hop: int
    learned: bool
    mirrored: bool
    costs: Costs


def fast_length(least: int, given: int = 1) -> int:
    """The next FFT size with no prime factor above 5. Times `given`, a long one divides by 8."""
    unit = 8 // math.gcd(given, 8) if least * given > 128 else 1
    return unit * int(next_fast_len(max(-(-least // unit), 1), real=True))


def ladder(least: int) -> int:
    """The next of 2^k and 3 * 2^k."""
    power = 1 << (least - 1).bit_length()
    return 3 * power // 4 if 3 * power >= 4 * least else power


def rounded_up(count: int) -> int:
    """To one of eight steps in an octave."""
    step = 1 << max(count.bit_length() - 4, 0)
    return -(-count // step) * step


def bins_of(band: Band, size: int) -> tuple[int, int]:
    """The first bin and the number of bins of a `size`-point FFT that the rows need."""
    last = math.floor(band.high * size)
    if band.shifts.whole:
        last = min(last, size // 2 if band.real else size - 1)
    low = min(math.ceil(band.low * size), last)
    return low, last - low + 1


def groups_for(task: Task, costs: Costs) -> Sequence[Group]:
    """Lay out all rows.

    Rows that are short beside the signal need no FFT of its period. If that has an awkward size,
    they are laid out for a length that is rounded up, so that similar lengths share their groups.
    """
    batch, long = task.target.batch or 8, task.period > _LONG
    kind = task.hop, task.learned, task.mirrored and costs.mirrors
    problem = _Problem(task.period, task.occupied, long, batch, *kind, costs)
    if costs.is_fast(task.period) or task.target.traced:
        return _lay_out(task.bands, problem)
    short = [band for band in task.bands if band.behind + band.ahead < task.occupied]
    others = tuple(band for band in task.bands if band.behind + band.ahead >= task.occupied)
    rounded = tuple(_rounded(band, task.hop) for band in short)
    shifts = {band.output: band.shifts for band in short}
    groups = [
        _shortened(group, shifts[group.band.output], task.hop)
        for group in _lay_out(rounded, problem._replace(period=0, occupied=0))
    ]
    return sorted([*groups, *_lay_out(others, problem)], key=lambda group: group.band.start)


def _rate(band: Band, hop: int) -> int:
    """Points per hop, or 1 if nothing is pooled."""
    return band.points_per_hop(hop) if hop else 1


def _rounded(band: Band, hop: int) -> Band:
    """With its columns, or its hops, rounded up."""
    rate = _rate(band, hop)
    columns = rounded_up(band.shifts.columns // rate) * rate
    return band._replace(shifts=band.shifts._replace(columns=columns))


def _shortened(group: Group, shifts: Shifts, hop: int) -> Group:
    """Undo `_rounded`."""
    band, rate = group.band._replace(shifts=shifts), _rate(group.band, hop)
    wanted = shifts.columns // rate - bool(hop)
    spare = max(group.columns - wanted, 0)
    return group._replace(
        band=band,
        segments=group.segments._replace(number=-(-wanted // group.columns)),
        keep=group.keep - spare * rate // group.factor,
        columns=group.columns - spare,
    )


@lru_cache(maxsize=256)
def _lay_out(bands: tuple[Band, ...], problem: _Problem) -> tuple[Group, ...]:
    """Join neighbours wherever one group is cheaper than two."""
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
    return tuple(groups[::-1])


def _join(a: Band, b: Band) -> Band | None:
    if (a.kind, a.output, a.stop) != (b.kind, b.output, b.start):
        return None
    return a._replace(
        stop=b.stop,
        low=min(a.low, b.low),
        high=max(a.high, b.high),
        behind=max(a.behind, b.behind),
        ahead=max(a.ahead, b.ahead),
    )


def _cheapest(band: Band, problem: _Problem, paid: frozenset[Segments]) -> tuple[float, Group]:
    """Where its rows lie is no matter, and in training that is often all that has changed."""
    cost, group = _search(band._replace(start=0, stop=band.rows, output=0), problem, paid)
    return cost, group._replace(band=band)


@lru_cache(maxsize=4096)
def _search(band: Band, problem: _Problem, paid: frozenset[Segments]) -> tuple[float, Group]:
    factors = [1] if problem.hop else [1, *problem.costs.factors(band)]
    options = [g for f in factors for g in _options(band, problem, f, paid)]
    if problem.long:
        options = [group for group in options if group.segments.number > 1] or options
    price = problem.costs.nanoseconds
    priced = [(price(group, problem.batch, group.segments in paid), group) for group in options]
    if problem.learned:  # Cropping such a filter would cost more than it saves.
        per_bin = problem.costs.learned_bin * band.rows
        priced = [
            (cost + per_bin * g.stride + _LEARNED_GROUP, g) for cost, g in priced if not g.cropped
        ]
    return min(priced, key=itemgetter(0))


def _options(
    band: Band, problem: _Problem, factor: int, paid: frozenset[Segments]
) -> Iterator[Group]:
    (first, spacing, wanted), costs, rate = band.shifts, problem.costs, _rate(band, problem.hop)
    # The last `extra` points of a segment give no columns of their own.
    extra, total = (rate, wanted // rate - 1) if problem.hop else (0, wanted)
    if factor > 1:
        spacing, extra = spacing * factor, costs.taps - 1
        first, wanted = first - (costs.taps // 2 - 1) * spacing, -(-wanted // factor) + extra
    # Every `samples` of the signal hold exactly `points` of the result.
    samples, points = spacing.numerator, spacing.denominator
    span = -(-(wanted - 1) * samples // points) + 1

    def group(segments: Segments, *, chirp: bool = False, cropped: bool = False) -> Group:
        size, keep, columns = segments.size, wanted, total
        if segments.number > 1:
            step = segments.step // samples * points
            keep, columns = step + extra, step * factor // rate
        bins = bins_of(band._replace(low=0, high=1) if cropped else band, size)
        n, offset = 0 if chirp else size // samples * points, first - segments.start
        return Group(band, segments, *bins, n, keep, columns, factor, offset, cropped)

    def enough(least: int) -> int:
        return samples * costs.fast_count(-(-least // samples), samples, points)

    if problem.period:
        period = Segments(0, problem.period, problem.period, 1)
        if problem.period % samples == 0:
            yield (whole := group(period))
            halves = 2 * first + 1 == spacing and whole.points == 2 * wanted
            if problem.mirrored and halves and factor == 1:
                yield whole._replace(points=wanted, mirrored=True)
        yield group(period, chirp=True)
        size = enough(problem.occupied + span)
        if factor == 1 and band.shifts.whole and size < problem.period:
            yield group(Segments(0, size, size, 1), cropped=True)

    if math.isinf(band.behind + band.ahead):
        return
    slack = 0 if factor == 1 else math.ceil(spacing)  # Undoing the kernel lengthens a filter.
    start = math.floor(first) - math.ceil(band.behind) - slack
    overlap = math.ceil(first - start) + math.ceil(band.ahead) + slack
    size = enough(span + overlap)
    yield group(Segments(start, size, size, 1))
    size = costs.fast_count(span + overlap, 1, 1)
    yield group(Segments(start, size, size, 1), chirp=True)

    # Segments follow one another by whole units, which for pooling are hops.
    unit, per_unit = (problem.hop, rate) if problem.hop else (samples, points)
    tail = overlap + -(-extra * samples // points)

    def cut(start: int, size: int, step: int) -> Segments:
        return Segments(start, size, step, -(-(wanted - extra) // (step // unit * per_unit)))

    for other in sorted(paid):
        room = other.start + other.size - start
        if other.start > start or other.size % samples:
            continue
        if other.number == 1:
            if span + overlap <= room:
                yield group(other)
        elif other.step % unit == 0 and other.step + tail <= room and other == cut(*other[:3]):
            yield group(other)

    lost = -(-tail // unit)
    least = costs.fast_count(1 << (max(4 * lost, 1) - 1).bit_length(), unit, per_unit)
    choices = {max(least, 1 << max(n // per_unit, 1).bit_length() - 1) for n in _SEGMENT_POINTS}
    for units in sorted(choices) if costs.segmented else ():
        segments = cut(start, units * unit, (units - lost) * unit)
        if segments.number > 1:
            yield group(segments)
