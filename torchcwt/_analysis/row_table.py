"""The constants of a layer's wavelet rows that the analysis tools use."""

import math
from collections.abc import Hashable
from typing import NamedTuple
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from .._bank.bank import CPU, FilterBank
from .._bank.design import RowParameters
from .._bank.moments import moments
from .._cache import Cache
from .._layers.forward_layer import ForwardLayer, operator_of
from .._modes import default_device

_POINTS_PER_BANDWIDTH = 16  # Linear interpolation of a Gaussian is then right to 0.1%.


class RowTable(NamedTuple):
    """A value for each wavelet row. All fields have the shape (J,).

    Attributes:
        omega: The row's frequency, in radians per sample.
        peak_gain: The magnitude of its filter there.
        deviation: The standard deviation of its envelope, in samples.
        weight: The real parts of the rows times these weights add up to the signal in their band.
            They are complex if the filters are.
        order: The indices of the rows, from the lowest frequency to the highest.
        rank: Each row's position in that order.
    """

    omega: Tensor
    peak_gain: Tensor
    deviation: Tensor
    weight: Tensor
    order: Tensor
    rank: Tensor

    def to(self, dtype: torch.dtype, device: torch.device) -> "RowTable":
        """Return the table in the precision of `dtype`, on a device."""
        real = dtype.to_real()
        weight = real.to_complex() if self.weight.is_complex() else real
        dtypes = real, real, real, weight, torch.int64, torch.int64
        return RowTable(*(t.to(own).to(device) for t, own in zip(self, dtypes, strict=True)))


# For each fixed bank, these are its tables by their dtype and device.
_FIXED_TABLES: WeakKeyDictionary[FilterBank, Cache[Hashable, RowTable]] = WeakKeyDictionary()


def row_table(layer: ForwardLayer, like: Tensor) -> RowTable:
    """Return the table of a layer's current rows, in the precision of `like` and on its device."""
    operator, state = operator_of(layer)
    bank = operator.bank
    if bank.learn:
        return _compute(bank, bank.rows(state, fill_holes=False)).to(like.dtype, like.device)
    dtype, device = like.dtype, like.device
    return _FIXED_TABLES.setdefault(bank, Cache()).pin(
        (dtype, device), lambda _: _compute(bank, bank.initial_rows).to(dtype, device)
    )


def summed_gain(layer: ForwardLayer, like: Tensor) -> tuple[Tensor, Tensor]:
    """Return how much of a tone the weighted wavelet rows add up to, without a gradient.

    It is 1 in the middle of their band, and falls to a half at the end rows.

    Returns:
        Evenly spaced octaves (n,) of frequencies in the unit of `sample_rate`, from the lowest row
        to the highest, and the gain (n,) at each, in the dtype and on the device of `like`.
    """
    operator, state = operator_of(layer)
    bank, rows = operator.bank, operator.bank.detached_rows(state)
    with default_device(CPU):
        low, high = map(float, rows.centre.log2().aminmax())
        count = math.ceil(_POINTS_PER_BANDWIDTH * (high - low) / bank.design.min_log_bandwidth)
        octaves = torch.linspace(low, high, count + 2, dtype=torch.float64)
        filters = bank.design.wavelet_filters(rows, slice(None), octaves.exp2())
        gain = (_compute(bank, rows).weight[:, None] * filters).sum(0).real / 2
    octaves += math.log2(layer.sample_rate / (2 * math.pi))
    return octaves.to(like.dtype).to(like.device), gain.to(like.dtype).to(like.device)


def cpu_table(bank: FilterBank, rows: RowParameters) -> RowTable:
    """Return the table of `rows` that are on the CPU, in float64."""
    with default_device(CPU):
        return _compute(bank, rows)


def _compute(bank: FilterBank, rows: RowParameters) -> RowTable:
    area, deviation = moments(bank.design, rows)
    logs, order = rows.centre.log().sort(stable=True)
    rank, padded = order.argsort(), torch.cat([logs[:1], logs, logs[-1:]])
    log_steps = (padded[2:] - padded[:-2])[rank] / 2  # These are the trapezoid rule's weights.
    weight = 2 * log_steps / area if bank.n_scales > 1 else 2 / rows.peak_gain
    return RowTable(rows.centre, rows.peak_gain, deviation, weight, order, rank)
