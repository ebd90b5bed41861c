"""Where each row is sampled: evenly, band by band at its own rate, or fast enough to be pooled."""

import math
from collections.abc import Sequence
from fractions import Fraction
from functools import cache
from itertools import groupby

import numpy as np

from .._bank.bank import Bank
from .._bank.extents import Cell, Extents, extents
from .._cache import Cache
from .._engine.planner import fast_length, ladder
from .._engine.task import Shifts
from .boundaries import Boundary

# Multirate filters end where they fall below this part of their peak. The inverse uses the same
# cut filters, so it loses nothing by it.
_CUT = 1e-7


class Sampling:
    """All rows at the same columns, `spacing` samples apart.

    Attributes:
        overhang: How many samples before and after its own time a column pools over.
        hop: Samples per frame if power is pooled, and otherwise 0.
        own_extents: Where the sampling cuts the filters off, if it does.
    """

    overhang = 0, 0
    hop = 0
    own_extents: Extents | None = None

    def __init__(self, spacing: Fraction) -> None:
        self.spacing = spacing

    def groups(self, rows: range) -> Sequence[range]:
        """The rows of each tensor that the layer returns."""
        return [rows]

    def outputs(
        self, rows: range, columns: Shifts, period: int, cell: Cell | None
    ) -> list[tuple[range, Shifts]]:
        """The rows of each of the engine's outputs and their shifts, given the layer's columns."""
        return [(rows, columns)]


class Multirate(Sampling):
    """The shift grid of eq. 40: rows in groups of up to half an octave, each at its own rate."""

    def __init__(self, bank: Bank, boundary: Boundary) -> None:
        super().__init__(Fraction(1))
        self._bank, self._boundary = bank, boundary
        bands = bank.extents((), _CUT, timed=False)
        octaves = np.log2(bands.high[1:-1].max() / bands.high[1:-1])
        levels = np.concatenate([[-1], np.floor(2 * octaves + 1e-9), [-2]])
        starts = np.flatnonzero(np.diff(levels, prepend=-3))
        sizes = np.diff(starts, append=len(levels))
        self._groups = [range(a, a + n) for a, n in zip(starts, sizes, strict=True)]
        low = np.repeat(np.minimum.reduceat(bands.low, starts), sizes)
        high = np.repeat(np.maximum.reduceat(bands.high, starts), sizes)
        endless = np.full(len(low), math.inf)
        self.own_extents: Extents = Extents(low, high, endless, endless, np.zeros(len(low), bool))

    def groups(self, rows: range) -> Sequence[range]:
        return [group for group in self._groups if group.start in rows]

    def outputs(
        self, rows: range, columns: Shifts, period: int, cell: Cell | None
    ) -> list[tuple[range, Shifts]]:
        result, copies = [], self._boundary.copies
        for group in self.groups(rows):
            last = math.floor(self.own_extents.high[group.start] * period)
            first = min(math.ceil(self.own_extents.low[group.start] * period), last)
            bins = 2 * last + 1 if self._bank.design.is_real(group.start) else last - first + 1
            spacing = Fraction(period, min(copies * fast_length(-(-bins // copies)), period))
            start = columns.first + self._boundary.first_shift(spacing)
            result.append((group, Shifts(start, spacing, math.ceil(columns.columns / spacing))))
        return result


class Pooled(Sampling):
    """Frames of power `hop` samples apart, each row sampled only as fast as its power varies."""

    def __init__(self, bank: Bank, hop: int) -> None:
        super().__init__(Fraction(hop))
        self._bank, self.hop = bank, hop
        self._known: Cache[Cell | None, list[int]] = Cache()
        self.overhang = (2 * (hop - 1), 0) if bank.causal else (hop - 1, hop - 1)

    def outputs(
        self, rows: range, columns: Shifts, period: int, cell: Cell | None
    ) -> list[tuple[range, Shifts]]:
        first, result, start = columns.first - self.overhang[0] - 1, [], rows.start
        for rate, run in groupby(self._known.get(cell, self._rates)[rows.start : rows.stop]):
            members = range(start, start := start + len(list(run)))
            points = (columns.columns + 1) * rate
            result.append((members, Shifts(first, Fraction(self.hop, rate), points)))
        return result

    def _rates(self, cell: Cell | None) -> list[int]:
        """Points per hop, for every row."""
        # |W|^2 is made of beats between two frequencies of the band, and for a real W also of their
        # sums. It is sampled so fast that no beat above 1e-4 aliases into the window's main lobe.
        band = cache(lambda level: extents(self._bank.design, cell, level, timed=False))
        spread = np.maximum(2 * band(1e-3).high, band(1e-4).high + band(0.5).high)
        if self._bank.analytic:
            beats = band(1e-2).high - band(1e-2).low, band(1e-4).high - band(0.5).low
            spread[1:-1] = np.maximum(*beats)[1:-1]
        wanted = (spread * self.hop + 4).tolist()
        return [_points_per_hop(math.ceil(n), self.hop, self._bank.causal) for n in wanted]


@cache
def _points_per_hop(least: int, hop: int, on_samples: bool) -> int:
    """The next rate of 8, 12, 16, 24, ..., or the next divisor of `hop`, and at most `hop`."""
    least = max(least, 8)
    if on_samples:  # Points between samples would be interpolated from later ones.
        return hop // next(step for step in range(max(hop // least, 1), 0, -1) if hop % step == 0)
    return hop if ladder(least) > 0.75 * hop else ladder(least)
