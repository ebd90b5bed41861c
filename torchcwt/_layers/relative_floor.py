"""The option `dynamic_range` of a `Scalogram`: a floor below each signal's largest value."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

# A silent signal has no largest value to refer to. It gets what the default `eps` gives silence.
_LOG_OF_SILENCE = math.log(1e-10)


def in_own_unit(x: Tensor) -> tuple[Tensor, Tensor]:
    """Return the signals `x` (..., T) divided by their units (...), and those units.

    A unit is the power of two below a signal's peak. Dividing by it is exact, and keeps the power
    of a signal of 1e-21 from underflowing. It cancels in the end, so it needs no gradient.
    """
    peak = x.detach().abs().amax(-1)
    unit = 2 ** peak.clamp(min=torch.finfo(peak.dtype).tiny).log2().floor()
    return x / unit[..., None], unit


class RelativeFloor(NamedTuple):
    """Raises power to `decibels` below its largest value, and then applies `exponent` and `log`."""

    decibels: float
    exponent: float
    log: bool

    def apply(self, power: Tensor, unit: Tensor) -> Tensor:
        """Return the output for the `power` (..., rows, frames) of signals in the `unit` (...)."""
        own_axes = tuple(range(unit.ndim, power.ndim))
        largest = power.amax(own_axes, keepdim=True)
        unit, is_silent = unit.reshape(largest.shape), largest == 0
        floor = (largest * 10 ** (-self.decibels / 10)).clamp(min=torch.finfo(power.dtype).tiny)
        raised = torch.maximum(power, torch.where(is_silent, 1, floor))
        if self.log:
            offset = torch.where(is_silent, _LOG_OF_SILENCE, 2 * self.exponent * unit.log())
            return torch.add(offset, raised.log(), alpha=self.exponent)
        return raised**self.exponent * torch.where(is_silent, 0, unit ** (2 * self.exponent))
