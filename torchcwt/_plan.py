"""Where a filter bank meets the engine: the filters on the grids that the engine chose."""

import math
from collections.abc import Iterator, Sequence
from itertools import groupby
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from ._cyclic import reverse, take, wrap
from ._engine import planner
from ._engine.group import prepare
from ._engine.layout import Layout, Need, Shifts
from ._engine.program import Program
from ._filters.bank import FilterBank
from ._filters.design import TAIL, Bins, Rows, squared
from ._filters.extents import Cell, Extents

CPU = torch.device("cpu")
_TAPS = {torch.float32: 8, torch.float64: 16}
_CHUNK = 2**18  # Filter values evaluated at once.


class Setting(NamedTuple):
    """All that a plan depends on besides the length."""

    dtype: torch.dtype
    device: torch.device
    batch: int  # The batch size to tune for, roughly. 0 asks for the plain path.
    cell: Cell | None

    @property
    def home(self) -> torch.device:
        """Where learned filters are evaluated, which takes float64."""
        return CPU if self.device.type == "mps" else self.device


class Request(NamedTuple):
    period: int
    occupied: int  # The signal is zero from here on.
    rows: range
    extents: Extents
    outputs: Sequence[int]  # For each row of the bank, which output tensor it belongs to.
    shifts: Sequence[Shifts]  # For each output.


class Plan(NamedTuple):
    program: Program
    spans: tuple[tuple[int, int, float], ...]  # Per group: its rows, and the samples per column.
    filters: tuple[Tensor, ...]  # Of a learned bank, only the factor per bin that the engine needs.
    bins: tuple[Bins, ...]  # Empty for a fixed bank.
    tables: tuple[Tensor, ...] = ()  # For the layer's own use.


def extents_for(bank: FilterBank, setting: Setting) -> Extents:
    if setting.dtype == torch.float32:
        return bank.extents(setting.cell, TAIL)
    # Hardly a wavelet dies out to 1e-16 in time, so float64 transforms whole periods.
    return bank.extents(setting.cell, 1e-16, timed=False)


def needs_of(bank: FilterBank, request: Request) -> list[Need]:
    """Runs of rows that are alike to within half an octave."""
    low, high, behind, ahead, compact = request.extents
    behind, ahead = np.where(compact, behind, math.inf), np.where(compact, ahead, math.inf)
    levels = np.floor([2 * np.log2(high), np.log2(behind + ahead + 1)]).T.tolist()
    kinds = [(row > 0) + (row > bank.design.count) for row in range(len(low))]
    needs = []
    for (kind, output, _), run in groupby(
        request.rows, lambda row: (kinds[row], request.outputs[row], levels[row])
    ):
        members = list(run)
        rows = slice(members[0], members[-1] + 1)
        band = float(low[rows].min()), float(high[rows].max())
        reach = float(behind[rows].max()), float(ahead[rows].max())
        real, shifts = bank.design.is_real(rows.start), request.shifts[output]
        needs.append(Need(rows.start, rows.stop, *band, *reach, real, kind, output, shifts))
    return needs


def build(bank: FilterBank, request: Request, setting: Setting) -> Plan:
    dtype, device = setting.dtype, setting.device
    taps = _TAPS[dtype] if setting.batch else 0
    occupied = request.period if bank.learn else request.occupied
    problem = planner.Problem(request.period, occupied, setting.batch or 8, taps)
    groups, spans, filters, all_bins = [], [], [], []
    for layout in planner.plan(needs_of(bank, request), problem):
        need = layout.need
        group, twiddle = prepare(layout, taps, dtype, device)
        groups.append(group)
        spans.append((need.start, need.stop, float(need.shifts.spacing)))
        if bank.learn:
            all_bins.append(_bins(bank, need, layout.frames.size, setting.home))
            filters.append(twiddle.to(dtype.to_complex()).to(device))
        else:
            filters.append(_fixed_filters(bank, layout, problem, twiddle, dtype).to(device))
    program = Program(request.period, tuple(groups), bank.design.profile.analytic, bool(taps))
    return Plan(program, tuple(spans), tuple(filters), tuple(all_bins))


def filters_of(bank: FilterBank, rows: Rows, plan: Plan) -> Sequence[Tensor]:
    if not plan.bins:
        return plan.filters
    filters = []
    for bins, twiddle in zip(plan.bins, plan.filters, strict=True):
        values = bank.response(rows, bins)
        # Cast as real numbers, which is all that ONNX can do.
        parts = torch.view_as_real(values) if values.is_complex() else values[..., None]
        factor = torch.view_as_real(twiddle)
        parts = parts.to(factor.dtype).to(factor.device)
        if values.is_complex():
            filters.append(torch.view_as_complex(parts) * twiddle)
        else:
            filters.append(torch.view_as_complex(parts * factor))
    return filters


def frame_bins(
    bank: FilterBank, request: Request, device: torch.device
) -> Iterator[tuple[Bins, bool]]:
    """What `frame_function` is summed over, each with whether its columns fall on samples."""
    for need in needs_of(bank, request):
        for bins in _chunks(_bins(bank, need, request.period, device)):
            yield bins, need.shifts.whole


def frame_function(
    bank: FilterBank, rows: Rows, parts: Iterator[tuple[Bins, bool]] | Sequence[tuple[Bins, bool]]
) -> Tensor:
    """S, the weighted sum of the rows' squared filters, on the bins of a real FFT."""
    total = rows.weight.new_zeros(())
    for bins, whole in parts:
        values = bank.response(rows, bins)
        power = squared(values)
        if bank.design.is_real(bins.start):
            # The filter is twice the positive half, but DC and Nyquist are their own negatives.
            last = 2 * (bins.low + bins.width - 1) == bins.size and whole
            own = torch.arange(bins.width, device=values.device)
            own = (own == -bins.low) | (own == (bins.width - 1 if last else -1))
            power = torch.where(own, values.real.square(), power / 2)
        weighted = rows.weight[bins.start : bins.stop] @ power
        total = total + wrap(weighted, bins.low, bins.size)
    return ((total + reverse(total)) / 2)[: len(total) // 2 + 1]


def two_sided(
    bank: FilterBank, rows: Rows, which: range, size: int, device: torch.device
) -> Tensor:
    """The filters on every bin of an FFT, with the plain cut at Nyquist."""
    blocks = []
    for _, run in groupby(which, bank.design.kind):
        members = list(run)
        real = bank.design.is_real(members[0])
        band = 0, size if bank.causal and not real else size // 2 + 1
        span = range(members[0], members[-1] + 1)
        bins = bank.bins(span, size, band, whole=True, device=device, blend=False)
        values = wrap(bank.response(rows, bins).to(torch.complex128), 0, size)
        blocks.append((values + reverse(values).conj()) / 2 if real else values)
    return torch.cat(blocks)


def _bins(bank: FilterBank, need: Need, size: int, device: torch.device) -> Bins:
    rows, band = range(need.start, need.stop), planner.band_of(need, size)
    return bank.bins(rows, size, band, whole=need.shifts.whole, device=device)


def _chunks(bins: Bins) -> Iterator[Bins]:
    step = max(1, _CHUNK // bins.width)
    for start in range(bins.start, bins.stop, step):
        yield bins._replace(start=start, stop=min(start + step, bins.stop))


def _fixed_filters(
    bank: FilterBank, layout: Layout, problem: planner.Problem, twiddle: Tensor, dtype: torch.dtype
) -> Tensor:
    need = layout.need
    size = problem.period if layout.cropped else layout.frames.size
    filters = torch.empty(need.stop - need.start, layout.width, dtype=dtype.to_complex())
    for bins in _chunks(_bins(bank, need, size, CPU)):
        values = bank.response(bank.initial, bins)
        if layout.cropped:
            values = _crop(values, bins, layout, problem.occupied)
        block = filters[bins.start - need.start : bins.stop - need.start]
        torch.mul(values, twiddle, out=block)
    # Products with the far tails would be denormal, and so very slow on some processors.
    parts = torch.view_as_real(filters)
    torch.hardshrink(parts, 1e-20 * float(bank.initial.height.min()) / size, out=parts)
    return filters


def _crop(values: Tensor, bins: Bins, layout: Layout, occupied: int) -> Tensor:
    """Keep only the lags between a sample and a column, and move them to the frame's bins."""
    size, first = layout.frames.size, int(layout.need.shifts.first) - occupied + 1
    taps = torch.fft.ifft(wrap(values, bins.low, bins.size))
    taps = wrap(take(taps.real if layout.need.real else taps, first, size), first, size)
    if not layout.need.real:
        return torch.fft.fft(taps)
    doubling = F.pad(taps.new_ones((size - 1) // 2), (1, 1 - size % 2)) + 1
    return torch.fft.rfft(taps) * doubling
