"""Where a bank meets the engine: its filters on the bins that a plan chose."""

import math
import operator
from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterator, Sequence
from itertools import groupby

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from .._bank.bank import CPU, Bank, with_float64
from .._bank.design import Bins, Rows
from .._bank.extents import Extents
from .._bank.tiles import Strip, Tiles
from .._cache import Cache
from .._cyclic import take, wrap
from .._engine.plan import Plan
from .._engine.planner import bins_of
from .._engine.task import TILE, Band, Group, Shifts
from .._modes import tracing, transforming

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
    """Precomputed.

    Args:
        known: The filters of groups that earlier plans had, which other lengths often share.
            Without it they are kept in `buffers` instead: one real tensor for each kind of row.
    """

    def __init__(self, bank: Bank, plan: Plan, known: Cache[Hashable, Tensor] | None) -> None:
        super().__init__(plan)
        device = plan.task.target.device

        def values(group: Group) -> Tensor:
            if known is None or group.cropped or group.segments.size == plan.task.period:
                return _precompute(bank, plan, group).to(device)
            return known.get(
                _recipe(plan, group), lambda _: _precompute(bank, plan, group).to(device), device
            )

        self._values = [values(group) for group in plan.groups]
        self.nbytes = sum(tensor.nbytes for tensor in self._values)
        self.buffers: list[Tensor] = []
        if known is None:
            self._kinds = [list(run) for _, run in groupby(plan.groups, lambda g: g.band.kind)]
            parts = (torch.view_as_real(tensor).flatten(0, 1) for tensor in self._values)
            flat = [torch.cat([next(parts) for _ in groups]) for groups in self._kinds]
            self._values = self._views(flat)
            # DDP writes to buffers at each forward. Autograd does not notice that through `data`.
            self.buffers = [tensor.data for tensor in flat]

    def values(self, rows: Rows, state: Sequence[Tensor]) -> Sequence[Tensor]:
        """`state` may be copies of `buffers`, as in a replica, and then those are used."""
        if all(map(operator.is_, state, self.buffers)):  # Also if there are none.
            return self._values
        kinds = ([(t.shape, t.dtype, t.device) for t in ts] for ts in (state, self.buffers))
        if operator.ne(*kinds):  # They are for another dtype or device.
            return self._values
        return self._views(state if transforming() else [tensor.data for tensor in state])

    def _views(self, flat: Sequence[Tensor]) -> list[Tensor]:
        views = []
        for tensor, groups in zip(flat, self._kinds, strict=True):
            pieces = torch.view_as_complex(tensor).split([g.band.rows * g.stride for g in groups])
            views += [p.view(g.band.rows, g.stride) for p, g in zip(pieces, groups, strict=True)]
        return views


class LearnedFilters(Filters):
    """Evaluated from the rows at each call.

    Args:
        known: The strips of groups that earlier plans had. Most steps of training change the plan,
            but only in a few groups.
    """

    def __init__(self, bank: Bank, plan: Plan, known: Cache[Hashable, Strip]) -> None:
        super().__init__(plan)
        self._bank, dtype, device = bank, plan.task.target.dtype, plan.task.target.device

        def parts(group: Group) -> tuple[Bins, Tensor]:
            bins = bins_for(bank, group.band, group.segments.size, with_float64(device))
            return bins, torch.view_as_real(plan.twiddle(group)).to(dtype).to(device)

        def strip(group: Group) -> Strip:
            return known.get(_recipe(plan, group), lambda _: Strip.of(*parts(group), TILE), device)

        tiled = [group for group in plan.groups if bank.is_tiled(group.band.start)]
        self._single = [parts(g) for g in plan.groups if not bank.is_tiled(g.band.start)]
        self._first_tiled = plan.groups.index(tiled[0]) if tiled else 0
        self._tiles = Tiles(bank.design, [*map(strip, tiled)]) if tiled else None
        self.nbytes = sum(5 * twiddle.nbytes for _, twiddle in self._single)
        self.nbytes += self._tiles.nbytes if self._tiles else 0

    def values(self, rows: Rows, state: Sequence[Tensor]) -> Sequence[Tensor]:
        filters = []
        for bins, twiddle in self._single:
            product = _times(self._bank.response(rows, bins), twiddle)
            around = bins.low % TILE, -(bins.low + bins.width) % TILE
            filters.append(torch.view_as_complex(F.pad(product, (0, 0, *around))))
        if self._tiles is not None:
            tiled = self._tiles.split(_times(self._tiles.response(rows), self._tiles.factors))
            filters[self._first_tiled : self._first_tiled] = tiled
        return filters


def bands_of(
    bank: Bank, extents: Extents, outputs: Sequence[tuple[range, Shifts]]
) -> tuple[Band, ...]:
    """Runs of rows that are alike to within half an octave."""
    low, high, behind, ahead, compact = extents
    behind, ahead = np.where(compact, behind, math.inf), np.where(compact, ahead, math.inf)
    finer = np.where(high >= 0.5, 3, 1)  # Rows that all go up to Nyquist differ only in length.
    levels = np.floor([2 * np.log2(high), finer * np.log2(behind + ahead + 1)]).T.tolist()
    if bank.learn and not bank.causal:  # Rows keep their company until they have gone far.
        start = 2 * np.log2(np.pad(bank.design.centres, 1, "edge"))
        moved = np.round(np.log2(high / np.minimum(bank.initial_high, 0.5)))
        levels = np.stack([np.floor(start), moved, compact]).T.tolist()
        # Rounded outwards, a band seldom changes when one of its rows does.
        low, high = (
            _rounded(low, 1, np.floor),
            np.maximum(high, _rounded(high, 6, np.ceil).clip(max=0.5)),
        )
        behind, ahead = _rounded(behind, 3, np.ceil), _rounded(ahead, 3, np.ceil)
    bands = []
    for output, (rows, shifts) in enumerate(outputs):
        for (kind, _), run in groupby(rows, lambda r: ((r > 0) + (r > bank.count), levels[r])):
            members = list(run)
            span = slice(members[0], members[-1] + 1)
            edges = float(low[span].min()), float(high[span].max())
            reach = float(behind[span].max()), float(ahead[span].max())
            if span.start == 0 and not (shifts.whole or bank.design.padded):
                reach = math.inf, math.inf  # Between samples, the residual row does end at Nyquist.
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


def _rounded(values: np.ndarray, per_octave: int, way: np.ufunc) -> np.ndarray:
    with np.errstate(divide="ignore"):
        return np.exp2(way(np.log2(values) * per_octave) / per_octave)


def _times(values: Tensor, twiddle: Tensor) -> Tensor:
    """Their product. It and `twiddle` are in real pairs, which is all that ONNX can cast."""
    parts = torch.view_as_real(values) if values.is_complex() else values
    parts = parts.to(twiddle.dtype).to(twiddle.device)
    if tracing() and not values.is_complex():  # Eagerly, broadcasting over pairs is slow.
        return parts[..., None] * twiddle
    parts = torch.view_as_complex(parts) if values.is_complex() else parts
    return torch.view_as_real(parts * torch.view_as_complex(twiddle))


def _recipe(plan: Plan, group: Group) -> Hashable:
    """All that a group's filters depend on, unless they are cropped."""
    band, shifts, dtype = group.band, group.band.shifts, plan.task.target.dtype
    bins = group.segments.size, group.low, group.width, group.points
    times = *shifts.spacing.as_integer_ratio(), *group.offset.as_integer_ratio(), group.factor
    return type(plan), dtype, band.start, band.stop, shifts.whole, *bins, *times


def _precompute(bank: Bank, plan: Plan, group: Group) -> Tensor:
    band, twiddle = group.band, plan.twiddle(group)
    out = torch.zeros(band.rows, group.stride, dtype=plan.task.target.dtype.to_complex())
    size = plan.task.period if group.cropped else group.segments.size
    for bins in in_chunks(bins_for(bank, band, size, CPU)):
        values = bank.response(bank.initial, bins)
        if group.cropped:
            values = _crop(values, bins, group, plan.task.occupied)
        block = out[bins.start - band.start : bins.stop - band.start, group.bins]
        torch.mul(values, twiddle, out=block)
    # Products with the far tails would be denormal, and so very slow on some processors.
    parts = torch.view_as_real(out)
    torch.hardshrink(parts, 1e-20 * float(bank.initial.height.min()) / size, out=parts)
    return out


def _crop(values: Tensor, bins: Bins, group: Group, occupied: int) -> Tensor:
    """Keep only the lags between a sample and a column, and move them to the segment's bins."""
    size, first = group.segments.size, int(group.band.shifts.first) - occupied + 1
    taps = torch.fft.ifft(wrap(values, bins.low, bins.size))
    taps = wrap(take(taps.real if group.band.real else taps, first, size), first, size)
    if not group.band.real:
        return torch.fft.fft(taps)
    doubling = F.pad(taps.new_ones((size - 1) // 2), (1, 1 - size % 2)) + 1
    return torch.fft.rfft(taps) * doubling
