"""What the layers with one time axis for all rows share: its times, its cone, and padding."""

from typing import Any

import torch
from torch import Tensor

from .. import _checks
from .._bank import measures
from .._bank.bank import CPU
from .._modes import default_device
from .._operator.operator import Operator
from .lengths import Lengths
from .transform import Transform


class UniformTransform(Transform):
    """A forward layer whose rows share one time axis."""

    def times(self, length: int) -> Tensor:
        """The time of each column for a signal of `length` samples, the first sample being at 0."""
        return self._operator.axis.times(_checks.count("length", length)) / self.sample_rate

    def cone_of_influence(self, length: int, tolerance: float = 1e-3) -> Tensor:
        """A mask (rows, columns) that is true where the ends of the signal do not reach.

        Args:
            length: Of the signal, in samples.
            tolerance: The part of a filter's L2 norm that may lie beyond an end. 0.15 gives the
                e-folding time of Torrence and Compo for the Morlet wavelet.
        """
        operator = self._operator_for(length := _checks.count("length", length))
        tolerance = _checks.number("tolerance", tolerance, 1e-8, 0.5)
        times = (self.times(length) * self.sample_rate).round(decimals=6)
        with default_device(CPU):
            sides = measures.sides(operator.bank, self._bank.values(), tolerance)
        behind, ahead = torch.from_numpy(sides[:, operator.rows, None])
        before, after = operator.axis.sampling.overhang
        return (times >= behind + before) & (times <= length - 1 - ahead - after)

    def _operator_for(self, length: int) -> Operator:
        return self._operator

    def _padded(self, x: Tensor, lengths: Any) -> tuple[Tensor, Lengths]:
        """A padded batch, whose padding may hold anything, and so is hidden from the checks."""
        _checks.floating("x", x)
        padded = lengths  # A loss has checked them already.
        if not isinstance(padded, Lengths):
            padded = Lengths(lengths, x.shape[:-1], x.shape[-1] if x.ndim else 0)
        if self.check_finite or self._once.due or not x.is_floating_point():
            x = padded.masked(x, fill=x[..., :1])
        return self._signal(x), padded
