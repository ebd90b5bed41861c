"""Layers whose rows share one time axis."""

import torch
from torch import Tensor

from . import _checks
from ._stream import ForwardStream, Stream
from ._transform import Transform

MOST_HOP = 2**24


class UniformTransform(Transform):
    def times(self, length: int) -> Tensor:
        """The time of each column for a signal of `length` samples, the first sample being at 0."""
        return self._column_times(length) / self.sample_rate

    def cone_of_influence(self, length: int, tolerance: float = 1e-3) -> Tensor:
        """A mask (rows, columns) that is true where the ends of the signal do not reach.

        Args:
            length: Of the signal, in samples.
            tolerance: The part of a filter's L2 norm that may lie beyond an end. 0.15 gives the
                e-folding time of Torrence and Compo for the Morlet wavelet.
        """
        times = self._column_times(length)
        sides = self._bank.sides(_checks.number("tolerance", tolerance, 1e-8, 0.5))
        behind, ahead = torch.from_numpy(sides[:, self._row_range, None])
        before, after = self._overhang
        return (times >= behind + before) & (times <= length - 1 - ahead - after)

    def stream(self) -> Stream:
        """Start a signal that arrives in chunks. The boundary must be "zero" or "full"."""
        return ForwardStream(self)

    def _column_times(self, length: int) -> Tensor:
        origin, columns = self._origin_and_columns(_checks.count("length", length))
        index = torch.arange(columns, dtype=torch.float64, device="cpu")
        return origin + index * self._spacing.numerator / self._spacing.denominator

    def _window(self, x: Tensor, columns: int, planned: int) -> Tensor:
        """The first columns of `x`, which starts `_margins[0]` samples before the first of them.

        They are cut from a plan for `planned` columns, so that a few plans serve all windows.
        """
        return self._compute(x, "window", planned)[..., :columns]
