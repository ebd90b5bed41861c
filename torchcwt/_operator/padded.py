"""Pooling a padded batch in one call, although each signal has ends of its own.

Each signal is extended by itself, as far as the filters reach, and all go through one window.
"""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from .._bank.design import TAIL
from .._bank.extents import Cell, unbounded
from .._cache import Cache
from .analysis import Analysis
from .axis import WindowAxis

# A row that is cut at Nyquist rings for ever, at that frequency alone. Where the cut is this small,
# and a frame this long, pooling hides what a window with this margin leaves out.
_MOST_STEP, _LEAST_HOP, _RINGING = 2e-3, 8, 1024


class PaddedBatches:
    """The windows of an analysis that pools."""

    def __init__(self, analysis: Analysis) -> None:
        self._bank, self._axis, self._rows = analysis.bank, analysis.axis, analysis.rows
        axis = WindowAxis(self._bank, self._axis.boundary, self._axis.sampling, _RINGING)
        self.analysis = Analysis(self._bank, axis, self._rows)
        self._verdicts: Cache[Cell | None, bool] = Cache()

    def suits(self, x: Tensor, state: Sequence[Tensor]) -> bool:
        """Whether windows give what each signal would get alone, to float32's precision."""
        margins = sum(self.analysis.axis.margins)
        if x.dtype not in (torch.float32, torch.complex64) or margins > 16 * x.shape[-1]:
            return False
        return self._bank.causal or self._verdicts.get(self._bank.cell(state), self._rows_suit)

    def windows(self, x: Tensor, lengths: Sequence[int]) -> Tensor:
        """(signals, T) to a window for each, which has all the columns of T samples."""
        axis, own = self._axis, self.analysis.axis
        size, start = own.window_length(axis.columns(x.shape[-1])), axis.origin - own.margins[0]
        pieces = []
        for signal, length in zip(x.unbind(), lengths, strict=True):
            extension = axis.boundary.extension(length, -start, size)
            pieces.append(extension.take(signal, start, size))
        return torch.stack(pieces)

    def _rows_suit(self, cell: Cell | None) -> bool:
        bank, whole = self._bank, unbounded(self._bank.design, cell, TAIL)
        reach = np.where(whole.compact, np.maximum(whole.behind, whole.ahead), math.inf)
        if reach[self._rows].max() > max(bank.reach):
            return False
        if bank.extents(cell, TAIL).compact[self._rows].all():
            return True
        cut = bank.extents(cell, _MOST_STEP, timed=False).high[1:-1] >= 0.5
        return not cut.any() and self._axis.sampling.hop >= _LEAST_HOP
