"""What the analysis tools need of the wavelet rows, beyond their filters."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .design import Design, Rows

_NODES = 1025
_DIFFERENCE = 1e-5  # In widths of the band. It leaves an error of about 1e-10.


class Moments(NamedTuple):
    """One value for each wavelet row.

    Attributes:
        area: The integral of its filter over log frequency.
        deviation: In samples, that of the Gaussian envelope that lasts as long as the row's own.
    """

    area: Tensor
    deviation: Tensor


def moments(design: Design, rows: Rows) -> Moments:
    # The nodes are dense at the peak, however narrow it is, and sparse in the tails.
    core = design.narrowest / 4
    span = math.asinh(40 / core)
    nodes = torch.linspace(-span, span, _NODES, dtype=torch.float64, device=rows.centre.device)
    steps = core * nodes.cosh() * (2 * span / (_NODES - 1))
    omega = rows.centre[:, None] * (core * nodes.sinh()).exp()
    values = design.wavelets(rows, slice(None), omega)
    below, above, distance = _around(design, rows, slice(None), omega)
    slopes = (above.abs() - below.abs()) / distance
    spread, energy = ((v.square() * omega * steps).sum(1) for v in (slopes, values.abs()))
    return Moments((values * steps).sum(1), (2 * spread / energy).sqrt())


class Slopes(Design):
    """A design's wavelet rows, differentiated in frequency."""

    def __init__(self, design: Design) -> None:
        options = design.profile, design.centres, design.sample_rate, design.norm
        super().__init__(*options, padded=design.padded, shapes=design.shapes)
        self._original = design

    def wavelets(self, rows: Rows, index: slice | Tensor, omega: Tensor) -> Tensor:
        below, above, distance = _around(self._original, rows, index, omega)
        return (above - below) / distance


def _around(
    design: Design, rows: Rows, index: slice | Tensor, omega: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """For a central difference, which unlike autograd serves any wavelet of a user's."""
    step = omega * (_DIFFERENCE * design.narrowest)
    below, above = (design.wavelets(rows, index, omega + side) for side in (-step, step))
    return below, above, 2 * step
