"""Pooling signals of many lengths by one plan.

A pooled column depends only on the samples near it. So a signal may be extended as far as the
filters reach, and then be laid into a period that suits a whole range of lengths.
"""

import math

import numpy as np
import torch

from .._bank.bank import Bank
from .._bank.design import TAIL
from .._bank.extents import Cell, unbounded
from .._cache import Cache
from .._engine.extension import Extension
from .._engine.planner import fast_length, rounded_up
from .axis import Axis

# A row that is cut at Nyquist rings for ever, at that frequency alone. Where the cut is this small,
# and a frame this long, pooling hides what a margin of this many samples leaves out.
_MOST_STEP, _LEAST_HOP, RINGING = 2e-3, 8, 1024


class Sharing:
    """Which lengths of a pooled analysis share a plan, and on what period."""

    def __init__(self, bank: Bank, axis: Axis, rows: range) -> None:
        self._bank, self._axis, self._rows = bank, axis, rows
        self._margins = Axis(bank, axis.boundary, axis.sampling, RINGING).margins
        self._verdicts: Cache[Cell | None, bool] = Cache()

    def is_exact(self, dtype: torch.dtype, cell: Cell | None) -> bool:
        """Whether the margins give what the signal's own period would, to float32's precision."""
        if dtype.to_real() != torch.float32:
            return False
        return self._bank.causal or self._verdicts.get(cell, self._rows_suit)

    def length_for(self, length: int, dtype: torch.dtype, cell: Cell | None) -> int | None:
        """The length whose plan to use, unless the signal's own period is cheaper or is needed."""
        hop = self._axis.sampling.hop
        if length % hop == 0 and fast_length(length) == length:
            return None
        if sum(self._margins) > 2 * length or not self.is_exact(dtype, cell):
            return None
        return hop * rounded_up(-(-length // hop))

    def extension(self, length: int, shared: int) -> Extension:
        """A signal in the period of the length `shared`. What precedes it ends the period."""
        axis, hop = self._axis, self._axis.sampling.hop
        before = self._margins[0] - axis.origin
        period = hop * 8 * fast_length(-(-(shared + axis.extra + sum(self._margins)) // (8 * hop)))
        return axis.boundary.extension(length, before, period).refitted(period, before)

    def _rows_suit(self, cell: Cell | None) -> bool:
        bank, whole = self._bank, unbounded(self._bank.design, cell, TAIL)
        reach = np.where(whole.compact, np.maximum(whole.behind, whole.ahead), math.inf)
        if reach[self._rows].max() > max(bank.reach):
            return False
        if bank.extents(cell, TAIL).compact[self._rows].all():
            return True
        cut = bank.extents(cell, _MOST_STEP, timed=False).high[1:-1] >= 0.5
        return not cut.any() and self._axis.sampling.hop >= _LEAST_HOP
