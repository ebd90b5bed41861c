"""Integrals and derivatives of the wavelet rows' filters, which the analysis tools need."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .design import FilterDesign, RowParameters

_QUADRATURE_NODES = 1025
# The step of a central difference, in bandwidths. It leaves a relative error of about 1e-10.
_DIFFERENCE_STEP = 1e-5


class Moments(NamedTuple):
    """Two integrals of each wavelet row's filter.

    Attributes:
        area: (J,), the integral of the filter over log frequency.
        deviation: (J,), the standard deviation in samples of a Gaussian envelope that lasts as
            long as the row's own envelope.
    """

    area: Tensor
    deviation: Tensor


def moments(design: FilterDesign, rows: RowParameters) -> Moments:
    # The nodes are dense at the peak, however narrow it is, and sparse in the tails.
    half_width, device = design.min_log_bandwidth / 4, rows.centre.device
    span = math.asinh(40 / half_width)
    nodes = torch.linspace(-span, span, _QUADRATURE_NODES, dtype=torch.float64, device=device)
    steps = half_width * nodes.cosh() * (2 * span / (_QUADRATURE_NODES - 1))
    omega = rows.centre[:, None] * (half_width * nodes.sinh()).exp()
    values = design.wavelet_filters(rows, slice(None), omega)
    # By Parseval's theorem, the spread in time is the energy of the derivative in frequency.
    below, above, distance = _either_side(design, rows, slice(None), omega)
    derivative = (above.abs() - below.abs()) / distance
    spread, energy = ((v.square() * omega * steps).sum(1) for v in (derivative, values.abs()))
    return Moments((values * steps).sum(1), (2 * spread / energy).sqrt())


class FilterDerivatives(FilterDesign):
    """A design whose wavelet filters are those of another, differentiated in frequency."""

    def __init__(self, design: FilterDesign) -> None:
        options = design.properties, design.centres, design.sample_rate, design.norm
        super().__init__(*options, padded=design.padded, shapes=design.shapes)
        self._original = design

    def wavelet_filters(self, rows: RowParameters, index: slice | Tensor, omega: Tensor) -> Tensor:
        below, above, distance = _either_side(self._original, rows, index, omega)
        return (above - below) / distance


def _either_side(
    design: FilterDesign, rows: RowParameters, index: slice | Tensor, omega: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Return the filters (rows, n) just below and just above `omega`, and the distance between.

    They give a central difference. Unlike autograd, that works for any wavelet of a user's.
    """
    step = omega * (_DIFFERENCE_STEP * design.min_log_bandwidth)
    below, above = (design.wavelet_filters(rows, index, omega + side) for side in (-step, step))
    return below, above, 2 * step
