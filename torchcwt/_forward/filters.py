"""A bank's filters, evaluated on the bins that a plan has chosen."""

import math
import operator
from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from itertools import groupby
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from .._bank.bank import CPU, FilterBank, device_with_float64
from .._bank.design import FrequencyBins, RowParameters
from .._bank.packed_bins import BinRange, PackedBins
from .._cache import Cache
from .._cyclic import take, wrap
from .._engine.abstract_plan import Plan
from .._engine.backends import make_plan
from .._engine.band_plan import TILE_SIZE, BandPlan
from .._engine.plan_spec import PlanSpec
from .._modes import in_func_transform, is_tracing, outside_torch_modes
from .bands import band_bins, check_whole_period

# Weighting the filters takes a fifth of a small inverse's time, so up to this size it is done once.
_MAX_WEIGHTED_BYTES = 2**24


class PlannedFilters(ABC):
    """A plan, together with the means to get the filters that it takes."""

    nbytes: int

    def __init__(self, plan: Plan) -> None:
        self.plan = plan

    @abstractmethod
    def values(self, rows: RowParameters, state: Sequence[Tensor]) -> Sequence[Tensor]:
        """Return the filters as the plan takes them.

        `state` holds the layer's buffers, if it has any.
        """

    def weighted(self, values: Sequence[Tensor], weight: Tensor) -> list[Tensor]:
        """Turn the filters of the forward transform into those of the synthesis.

        Each row is multiplied by its `weight` (J + 2,), and by the time between its columns.
        """
        band_plans = self.plan.band_plans
        return self.plan.weigh_rows(
            values, weight[band_plans[0].band.start : band_plans[-1].band.stop]
        )


class FixedFilters(PlannedFilters):
    """Filters that are computed once.

    Args:
        band_cache: The filters of earlier plans' bands, which similar lengths often share. Pass
            None to keep the filters in `buffers` instead.

    Attributes:
        buffers: One real tensor (values, 2) for each kind of row, for the layer to register.
    """

    def __init__(
        self, bank: FilterBank, plan: Plan, band_cache: Cache[Hashable, Tensor] | None
    ) -> None:
        super().__init__(plan)
        device = plan.spec.target.device

        def band_filters(band_plan: BandPlan) -> Tensor:
            def build(_: object = None) -> Tensor:
                return _precompute(bank, plan, band_plan).to(device)

            only_this_length = band_plan.cropped or band_plan.blocks.size == plan.spec.period
            if band_cache is None or only_this_length:
                return build()
            return band_cache.get(_cache_key(plan, band_plan), build, device)

        self._values = [band_filters(band_plan) for band_plan in plan.band_plans]
        self.nbytes = sum(tensor.nbytes for tensor in self._values)
        self.buffers: list[Tensor] = []
        if band_cache is None:
            self._by_kind = [
                list(run) for _, run in groupby(plan.band_plans, lambda p: p.band.kind)
            ]
            parts = (torch.view_as_real(tensor).flatten(0, 1) for tensor in self._values)
            buffers = [torch.cat([next(parts) for _ in plans]) for plans in self._by_kind]
            self._values = self._views(buffers)
            # DDP overwrites buffers at each forward pass, which autograd would take for an edit of
            # saved tensors. It does not see writes that go through `data`.
            self.buffers = [tensor.data for tensor in buffers]
            self._checksums = [*map(_checksum, buffers)]
        # Buffers may be edited, so they are packed at each call.
        self._packed = None if self.buffers or not plan.packs_filters else plan.pack(self._values)
        self._weighted: list[Tensor] | None = None
        self._constant = self._packed  # These are the filters whose weighted form is kept.
        if self._packed is not None:  # The weighted filters and both conjugates are as large.
            plan.will_reuse(self._packed)
            self._values, self.nbytes = [], 4 * self._packed[0].nbytes
        elif plan.spec.target.native and not self.buffers and self.nbytes <= _MAX_WEIGHTED_BYTES:
            self._constant, self.nbytes = self._values, 2 * self.nbytes

    def values(self, rows: RowParameters, state: Sequence[Tensor]) -> Sequence[Tensor]:
        return self._packed or self.plan.pack(self._by_band(state))

    def weighted(self, values: Sequence[Tensor], weight: Tensor) -> list[Tensor]:
        def build() -> list[Tensor]:
            weighted = PlannedFilters.weighted(self, values, weight)
            self.plan.will_reuse(weighted)
            return weighted

        if values is not self._constant:
            return super().weighted(values, weight)
        self._weighted = self._weighted or outside_torch_modes(build)
        return self._weighted

    def are_edited(self, state: Sequence[Tensor]) -> bool:
        """Return whether a layer's buffers `state` hold other values than they were built with."""
        pairs = zip(state, self._checksums, strict=True)
        return not all(torch.equal(_checksum(tensor), own) for tensor, own in pairs)

    def _by_band(self, state: Sequence[Tensor]) -> Sequence[Tensor]:
        """Return each band's filters. If `state` replaces `buffers`, they are views of that."""
        if all(map(operator.is_, state, self.buffers)):  # This is also true if either is empty.
            return self._values
        given, own = ([(t.shape, t.dtype, t.device) for t in ts] for ts in (state, self.buffers))
        if given != own:  # The layer's buffers are for another dtype or device.
            return self._values
        return self._views(state if in_func_transform() else [tensor.data for tensor in state])

    def _views(self, buffers: Sequence[Tensor]) -> list[Tensor]:
        """Return the complex filters (rows, stored_bins) of each band, as views of `buffers`."""
        views = []
        for buffer, plans in zip(buffers, self._by_kind, strict=True):
            shapes = [(plan.band.n_rows, plan.stored_bins) for plan in plans]
            pieces = torch.view_as_complex(buffer).split([rows * bins for rows, bins in shapes])
            views += [piece.view(shape) for piece, shape in zip(pieces, shapes, strict=True)]
        return views


class LearnedFilters(PlannedFilters):
    """Filters that are evaluated from the current rows at each call.

    Args:
        band_cache: The bins of earlier plans' bands. Most steps of training change the plan, but
            only in a few bands.
    """

    def __init__(self, bank: FilterBank, plan: Plan, band_cache: Cache[Hashable, BinRange]) -> None:
        super().__init__(plan)
        self._bank, dtype, device = bank, plan.spec.target.dtype, plan.spec.target.device

        def bins_and_twiddle(band_plan: BandPlan) -> tuple[FrequencyBins, Tensor]:
            size = band_plan.blocks.size
            bins = band_bins(bank, band_plan.band, size, device_with_float64(device))
            return bins, torch.view_as_real(plan.twiddle(band_plan)).to(dtype).to(device)

        def bin_range(band_plan: BandPlan) -> BinRange:
            def build(_: object) -> BinRange:
                return BinRange.from_bins(*bins_and_twiddle(band_plan), TILE_SIZE)

            return band_cache.get(_cache_key(plan, band_plan), build, device)

        packed = [p for p in plan.band_plans if bank.is_packed(p.band.start)]
        unpacked = [p for p in plan.band_plans if not bank.is_packed(p.band.start)]
        self._unpacked = [bins_and_twiddle(band_plan) for band_plan in unpacked]
        self._first_packed = plan.band_plans.index(packed[0]) if packed else 0
        self._packed = PackedBins(bank.design, [*map(bin_range, packed)]) if packed else None
        # The constants on a band's bins take about four times the memory of its twiddle factors.
        self.nbytes = sum(5 * twiddle.nbytes for _, twiddle in self._unpacked)
        self.nbytes += self._packed.nbytes if self._packed else 0

    def values(self, rows: RowParameters, state: Sequence[Tensor]) -> Sequence[Tensor]:
        filters = []
        for bins, twiddle in self._unpacked:
            product = _apply_twiddle(self._bank.response(rows, bins), twiddle)
            padding = bins.first_bin % TILE_SIZE, -(bins.first_bin + bins.n_bins) % TILE_SIZE
            filters.append(torch.view_as_complex(F.pad(product, (0, 0, *padding))))
        if self._packed is not None:
            product = _apply_twiddle(self._packed.response(rows), self._packed.factors)
            filters[self._first_packed : self._first_packed] = self._packed.unpack(product)
        return self.plan.pack(filters)


class FilterBuilder:
    """Makes plans and their filters for one bank, and lets them share the bands that are alike."""

    def __init__(self, bank: FilterBank) -> None:
        self._bank = bank
        self._band_cache: Cache[Hashable, Any] = Cache(max_entries=512)
        # Most steps of training move the rows, but fewer change the spec that they lead to.
        self._learned: Cache[PlanSpec, PlannedFilters] = Cache()

    def build(self, spec: PlanSpec, *, as_buffers: bool = False) -> PlannedFilters:
        bank, cache = self._bank, self._band_cache
        check_whole_period([b for b in spec.bands if math.isinf(b.filter_length)], spec.period)
        if not bank.learn:
            return FixedFilters(bank, make_plan(spec), None if as_buffers else cache)
        return self._learned.get(
            spec, lambda spec: LearnedFilters(bank, make_plan(spec), cache), spec.target.device
        )


def _apply_twiddle(values: Tensor, twiddle: Tensor) -> Tensor:
    """Multiply `values` (..., bins) by `twiddle` (..., bins, 2), and return (..., bins, 2).

    The last axis holds real and imaginary parts, because ONNX can cast only real tensors.
    """
    parts = torch.view_as_real(values) if values.is_complex() else values
    parts = parts.to(twiddle.dtype).to(twiddle.device)
    if is_tracing() and not values.is_complex():  # In eager mode, this broadcast is slow.
        return parts[..., None] * twiddle
    parts = torch.view_as_complex(parts) if values.is_complex() else parts
    return torch.view_as_real(parts * torch.view_as_complex(twiddle))


def _checksum(buffer: Tensor) -> Tensor:
    """Return the scalar sum of a tensor's bit patterns, which no rounding affects."""
    return buffer.detach().contiguous().view(torch.int32).sum()


def _cache_key(plan: Plan, band_plan: BandPlan) -> Hashable:
    """Return everything that a band's filters depend on, unless they are cropped."""
    band = band_plan.band
    return (
        *(type(plan), plan.spec.target.dtype, band.start, band.stop),
        *(band_plan.blocks.size, band_plan.first_bin, band_plan.n_bins, band_plan.ifft_size),
        *(band.times.on_samples, band_plan.upsampling),
        *band.times.spacing.as_integer_ratio(),  # Integers are quicker to hash than fractions.
        *band_plan.offset.as_integer_ratio(),
    )


def _precompute(bank: FilterBank, plan: Plan, band_plan: BandPlan) -> Tensor:
    """Return the initial filters (rows, stored_bins) of one band, on the CPU."""
    band, twiddle, dtype = band_plan.band, plan.twiddle(band_plan), plan.spec.target.dtype
    filters = torch.zeros(band.n_rows, band_plan.stored_bins, dtype=dtype.to_complex())
    fft_size = plan.spec.period if band_plan.cropped else band_plan.blocks.size
    for bins in band_bins(bank, band, fft_size, CPU).row_chunks():
        values = bank.response(bank.initial_rows, bins)
        if band_plan.cropped:
            values = _crop(values, bins, band_plan, plan.spec.nonzero_length)
        rows = slice(bins.start_row - band.start, bins.stop_row - band.start)
        torch.mul(values, twiddle, out=filters[rows, band_plan.bin_slice])
    # Products with the far tails would be denormal numbers, which are very slow on some processors.
    parts = torch.view_as_real(filters)
    torch.hardshrink(parts, 1e-20 * float(bank.initial_rows.peak_gain.min()) / fft_size, out=parts)
    return filters


def _crop(values: Tensor, bins: FrequencyBins, band_plan: BandPlan, nonzero_length: int) -> Tensor:
    """Move filters (rows, bins.n_bins) from the period's FFT to the block's shorter one.

    Only the lags between a sample of the signal and a column are kept. The result has the shape
    (rows, band_plan.n_bins).
    """
    band, size = band_plan.band, band_plan.blocks.size
    first_lag = int(band.times.first) - nonzero_length + 1
    taps = torch.fft.ifft(wrap(values, bins.first_bin, bins.fft_size))
    taps = wrap(take(taps.real if band.real else taps, first_lag, size), first_lag, size)
    if not band.real:
        return torch.fft.fft(taps)
    doubling = F.pad(taps.new_ones((size - 1) // 2), (1, 1 - size % 2)) + 1
    return torch.fft.rfft(taps) * doubling
