"""Where a bank meets the engine: its filters on the bins that a plan chose."""

import math
import operator
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from itertools import groupby

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from .._bank.bank import CPU, Bank, with_float64
from .._bank.design import Bins, Rows
from .._bank.extents import Extents
from .._bank.tiles import Tiles
from .._cyclic import take, wrap
from .._engine.plan import Plan
from .._engine.planner import bins_of
from .._engine.task import TILE, Band, Group, Shifts
from .._modes import transforming

_CHUNK = 2**18  # Filter values evaluated at once.


class Filters(ABC):
    """A plan, and the bank's filters on its bins."""

    nbytes: int

    def __init__(self, plan: Plan) -> None:
        self.plan = plan

    @abstractmethod
    def values(self, rows: Rows, state: Sequence[Tensor]) -> Sequence[Tensor]:
        """One tensor for each group of the plan."""

    def weighted(self, values: Sequence[Tensor], weight: Tensor) -> list[Tensor]:
        """The filters of the synthesis, given those of the analysis and each row's weight."""
        bands = [group.band for group in self.plan.groups]
        own = weight[bands[0].start : bands[-1].stop, None].split([band.rows for band in bands])
        return [
            value * (rows if band.shifts.spacing == 1 else rows * float(band.shifts.spacing))
            for value, rows, band in zip(values, own, bands, strict=True)
        ]


class FixedFilters(Filters):
    """Precomputed, in one real tensor for each kind of row. A layer may keep those as buffers."""

    def __init__(self, bank: Bank, plan: Plan) -> None:
        super().__init__(plan)
        dtype, device, _ = plan.task.target
        self._kinds = [list(run) for _, run in groupby(plan.groups, lambda g: g.band.kind)]
        sizes = [sum(g.band.rows * g.stride for g in groups) for groups in self._kinds]
        flat = [torch.zeros(size, 2, dtype=dtype) for size in sizes]
        for group, values in zip(plan.groups, self._views(flat), strict=True):
            _precompute(bank, plan, group, values)
        flat = [tensor.to(device) for tensor in flat]
        self._values, self.nbytes = self._views(flat), sum(tensor.nbytes for tensor in flat)
        # DDP writes to buffers at each forward. Autograd does not notice that through `data`.
        self.buffers = [tensor.data for tensor in flat]

    def values(self, rows: Rows, state: Sequence[Tensor]) -> Sequence[Tensor]:
        """`state` may be copies of `buffers`, as in a replica, and then those are used."""
        if all(map(operator.is_, state, self.buffers)):
            return self._values
        kinds = ([(t.shape, t.dtype, t.device) for t in ts] for ts in (state, self.buffers))
        if operator.ne(*kinds):  # The layer is not where the signal is.
            return self._values
        return self._views(state if transforming() else [tensor.data for tensor in state])

    def _views(self, flat: Sequence[Tensor]) -> list[Tensor]:
        views = []
        for tensor, groups in zip(flat, self._kinds, strict=True):
            pieces = torch.view_as_complex(tensor).split([g.band.rows * g.stride for g in groups])
            views += [p.view(g.band.rows, g.stride) for p, g in zip(pieces, groups, strict=True)]
        return views


class LearnedFilters(Filters):
    """Evaluated from the rows at each call."""

    def __init__(self, bank: Bank, plan: Plan) -> None:
        super().__init__(plan)
        (dtype, device, _), self._bank = plan.task.target, bank
        home = with_float64(device)
        parts = [bins_for(bank, g.band, g.segments.size, home) for g in plan.groups]
        twiddles = [plan.twiddle(group).to(dtype.to_complex()).to(device) for group in plan.groups]
        tiled = [i for i, bins in enumerate(parts) if bank.is_tiled(bins)]
        self._first_tiled, self._tiles = (tiled or [0])[0], None
        self._single = [
            pair for i, pair in enumerate(zip(parts, twiddles, strict=True)) if i not in tiled
        ]
        self.nbytes = sum(5 * twiddle.nbytes for _, twiddle in self._single)
        if tiled:
            self._tiles = Tiles(bank.design, [parts[i] for i in tiled], TILE)
            self._twiddle = self._tiles.spread([twiddles[i] for i in tiled])
            self.nbytes += self._tiles.nbytes + self._twiddle.nbytes

    def values(self, rows: Rows, state: Sequence[Tensor]) -> Sequence[Tensor]:
        filters = []
        for bins, twiddle in self._single:
            product = _times(self._bank.response(rows, bins), twiddle)
            filters.append(F.pad(product, (0, 0, 0, -bins.width % TILE)))
        if self._tiles is not None:
            tiled = self._tiles.split(_times(self._tiles.response(rows), self._twiddle))
            filters[self._first_tiled : self._first_tiled] = tiled
        return [torch.view_as_complex(parts) for parts in filters]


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


def _times(values: Tensor, twiddle: Tensor) -> Tensor:
    """Their product in real and imaginary parts, which is all that ONNX can cast or split."""
    parts = torch.view_as_real(values) if values.is_complex() else values[..., None]
    factor = torch.view_as_real(twiddle)
    parts = parts.to(factor.dtype).to(factor.device)
    if values.is_complex():
        return torch.view_as_real(torch.view_as_complex(parts) * twiddle)
    return parts * factor


def _precompute(bank: Bank, plan: Plan, group: Group, out: Tensor) -> None:
    band, twiddle = group.band, plan.twiddle(group)
    size = plan.task.period if group.cropped else group.segments.size
    for bins in in_chunks(bins_for(bank, band, size, CPU)):
        values = bank.response(bank.initial, bins)
        if group.cropped:
            values = _crop(values, bins, group, plan.task.occupied)
        block = out[bins.start - band.start : bins.stop - band.start, : group.width]
        torch.mul(values, twiddle, out=block)
    # Products with the far tails would be denormal, and so very slow on some processors.
    parts = torch.view_as_real(out)
    torch.hardshrink(parts, 1e-20 * float(bank.initial.height.min()) / size, out=parts)


def _crop(values: Tensor, bins: Bins, group: Group, occupied: int) -> Tensor:
    """Keep only the lags between a sample and a column, and move them to the segment's bins."""
    size, first = group.segments.size, int(group.band.shifts.first) - occupied + 1
    taps = torch.fft.ifft(wrap(values, bins.low, bins.size))
    taps = wrap(take(taps.real if group.band.real else taps, first, size), first, size)
    if not group.band.real:
        return torch.fft.fft(taps)
    doubling = F.pad(taps.new_ones((size - 1) // 2), (1, 1 - size % 2)) + 1
    return torch.fft.rfft(taps) * doubling
