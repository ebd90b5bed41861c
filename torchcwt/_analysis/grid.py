"""A layer's wavelet rows, as the analysis tools see them."""

from typing import NamedTuple
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from .._bank.bank import Bank
from .._bank.design import Rows
from .._bank.moments import moments
from .._layers.transform import Transform, operator_of
from .._modes import isolated


class Grid(NamedTuple):
    """One float64 value for each row, in the layer's order. Times are in samples.

    Attributes:
        omega: Its frequency, in radians per sample.
        height: Its filter's size there.
        deviation: That of its envelope.
        weight: Complex if the filters are. With these, the rows' real parts add up to the signal
            in their band.
        order: The rows from low to high.
        rank: Each row's place in that order.
    """

    omega: Tensor
    height: Tensor
    deviation: Tensor
    weight: Tensor
    order: Tensor
    rank: Tensor

    def like(self, x: Tensor) -> "Grid":
        """In the precision of `x`, and on its device."""
        real = x.dtype.to_real()
        weight = real.to_complex() if self.weight.is_complex() else real
        dtypes = real, real, real, weight, torch.int64, torch.int64
        return Grid(*(t.to(dtype).to(x.device) for t, dtype in zip(self, dtypes, strict=True)))


_FIXED: WeakKeyDictionary[Bank, Grid] = WeakKeyDictionary()


def grid_of(layer: Transform) -> Grid:
    operator, state = operator_of(layer)
    bank = operator.bank
    if bank.learn:
        return _grid(bank, bank.rows(bank.on_host(state), filled=False))
    if bank not in _FIXED:
        _FIXED[bank] = isolated(lambda: _grid(bank, bank.initial))
    return _FIXED[bank]


def require_phase(layer: Transform, user: str) -> None:
    if not operator_of(layer)[0].bank.analytic:
        raise ValueError(
            f"wavelet={layer.wavelet!r} is real, and {user} needs the phase of complex rows; use "
            "an analytic wavelet, such as 'morlet' or 'morse'"
        )


def _grid(bank: Bank, rows: Rows) -> Grid:
    area, deviation = moments(bank.design, rows)
    logs, order = rows.centre.log().sort(stable=True)
    rank, padded = order.argsort(), torch.cat([logs[:1], logs, logs[-1:]])
    steps = (padded[2:] - padded[:-2])[rank] / 2
    weight = 2 * steps / area if bank.count > 1 else 2 / rows.height
    return Grid(rows.centre, rows.height, deviation, weight, order, rank)
