"""Where a bank meets the engine: its filters on the bins that a plan chose."""

import math
from collections.abc import Iterator, Sequence
from itertools import groupby

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from .._bank.bank import CPU, Bank, with_float64
from .._bank.design import Bins, Rows
from .._bank.extents import Extents
from .._cyclic import take, wrap
from .._engine import pooling
from .._engine.plan import Plan
from .._engine.planner import bins_of
from .._engine.task import Band, Group, Shifts

_CHUNK = 2**18  # Filter values evaluated at once.


class Filters:
    """A plan with its filters: precomputed for a fixed bank, and for a learned one their bins."""

    def __init__(self, bank: Bank, plan: Plan) -> None:
        self.plan, self._bank = plan, bank
        self.windows = pooling.windows(plan) if plan.task.hop else []
        dtype, device = plan.task.target.dtype.to_complex(), plan.task.target.device
        if bank.learn:
            home = with_float64(device)
            self._bins = [bins_for(bank, g.band, g.segments.size, home) for g in plan.groups]
            self._values = [plan.twiddle(group).to(dtype).to(device) for group in plan.groups]
        else:
            self._bins = []
            self._values = [self._precompute(group, dtype).to(device) for group in plan.groups]

    @property
    def nbytes(self) -> int:
        return sum(t.nbytes for t in self._values) + sum(2 * b.omega.nbytes for b in self._bins)

    def values(self, rows: Rows) -> Sequence[Tensor]:
        """One tensor for each group of the plan."""
        if not self._bank.learn:
            return self._values
        filters = []
        for bins, twiddle in zip(self._bins, self._values, strict=True):
            values = self._bank.response(rows, bins)
            # Cast as real numbers, which is all that ONNX can do.
            parts = torch.view_as_real(values) if values.is_complex() else values[..., None]
            factor = torch.view_as_real(twiddle)
            parts = parts.to(factor.dtype).to(factor.device)
            if values.is_complex():
                filters.append(torch.view_as_complex(parts) * twiddle)
            else:
                filters.append(torch.view_as_complex(parts * factor))
        return filters

    def weighted(self, values: Sequence[Tensor], weight: Tensor) -> list[Tensor]:
        """The filters of the synthesis, given those of the analysis and each row's weight."""
        bands = (group.band for group in self.plan.groups)
        return [
            value * (weight[band.start : band.stop, None] * float(band.shifts.spacing))
            for value, band in zip(values, bands, strict=True)
        ]

    def _precompute(self, group: Group, dtype: torch.dtype) -> Tensor:
        bank, band, task, twiddle = self._bank, group.band, self.plan.task, self.plan.twiddle(group)
        size = task.period if group.cropped else group.segments.size
        filters = torch.empty(band.rows, group.width, dtype=dtype)
        for bins in in_chunks(bins_for(bank, band, size, CPU)):
            values = bank.response(bank.initial, bins)
            if group.cropped:
                values = _crop(values, bins, group, task.occupied)
            block = filters[bins.start - band.start : bins.stop - band.start]
            torch.mul(values, twiddle, out=block)
        # Products with the far tails would be denormal, and so very slow on some processors.
        parts = torch.view_as_real(filters)
        torch.hardshrink(parts, 1e-20 * float(bank.initial.height.min()) / size, out=parts)
        return filters


def bands_of(
    bank: Bank, extents: Extents, outputs: Sequence[tuple[range, Shifts]]
) -> tuple[Band, ...]:
    """Runs of rows that are alike to within half an octave."""
    low, high, behind, ahead, compact = extents
    behind, ahead = np.where(compact, behind, math.inf), np.where(compact, ahead, math.inf)
    levels = np.floor([2 * np.log2(high), np.log2(behind + ahead + 1)]).T.tolist()
    bands = []
    for output, (rows, shifts) in enumerate(outputs):
        for (kind, _), run in groupby(rows, lambda r: ((r > 0) + (r > bank.count), levels[r])):
            members = list(run)
            span = slice(members[0], members[-1] + 1)
            edges = float(low[span].min()), float(high[span].max())
            reach = float(behind[span].max()), float(ahead[span].max())
            real = bank.design.is_real(span.start)
            bands.append(Band(span.start, span.stop, *edges, *reach, real, kind, output, shifts))
    return tuple(bands)


def bins_for(bank: Bank, band: Band, size: int, device: torch.device) -> Bins:
    rows = range(band.start, band.stop)
    return bank.bins(rows, size, bins_of(band, size), whole=band.shifts.whole, device=device)


def in_chunks(bins: Bins) -> Iterator[Bins]:
    step = max(1, _CHUNK // bins.width)
    for start in range(bins.start, bins.stop, step):
        yield bins._replace(start=start, stop=min(start + step, bins.stop))


def _crop(values: Tensor, bins: Bins, group: Group, occupied: int) -> Tensor:
    """Keep only the lags between a sample and a column, and move them to the segment's bins."""
    size, first = group.segments.size, int(group.band.shifts.first) - occupied + 1
    taps = torch.fft.ifft(wrap(values, bins.low, bins.size))
    taps = wrap(take(taps.real if group.band.real else taps, first, size), first, size)
    if not group.band.real:
        return torch.fft.fft(taps)
    doubling = F.pad(taps.new_ones((size - 1) // 2), (1, 1 - size % 2)) + 1
    return torch.fft.rfft(taps) * doubling
