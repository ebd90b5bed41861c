"""Pooling a padded batch in one call, although each signal has ends of its own.

Each signal is extended by itself, as far as the filters reach, and all go through one window.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from .._engine.planner import rounded_up
from .analysis import Analysis
from .axis import WindowAxis
from .sharing import RINGING


class PaddedBatches:
    """The windows of an analysis that pools."""

    def __init__(self, analysis: Analysis) -> None:
        self._bank, self._axis, self._sharing = analysis.bank, analysis.axis, analysis.sharing
        axis = WindowAxis(self._bank, self._axis.boundary, self._axis.sampling, RINGING)
        self.analysis = Analysis(self._bank, axis, analysis.rows)

    def suits(self, x: Tensor, state: Sequence[Tensor]) -> bool:
        """Whether windows give what each signal would get alone, to float32's precision."""
        if sum(self.analysis.axis.margins) > 16 * x.shape[-1]:
            return False
        return self._sharing.is_exact(x.dtype, self._bank.cell(state))

    def windows(self, x: Tensor, lengths: Sequence[int]) -> Tensor:
        """(signals, T) to a window for each, which has at least the columns of T samples."""
        axis, own = self._axis, self.analysis.axis
        size = own.window_length(rounded_up(axis.columns(x.shape[-1])))
        start, pieces = axis.origin - own.margins[0], []
        for signal, length in zip(x.unbind(), lengths, strict=True):
            extension = axis.boundary.extension(length, -start, size)
            pieces.append(extension.take(signal, start, size))
        return torch.stack(pieces)
