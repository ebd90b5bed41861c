"""Planning for a GPU: a few large groups of rows, on at most two FFTs of the whole signal.

A GPU pays for each operation that it launches, and not for FFTs that are too long for a cache. So
consecutive rows that are sampled alike form one group, whatever their kind, and their filters are
stored densely, in the layout of the group's inverse FFT.
"""

import math
from collections.abc import Sequence
from itertools import groupby
from typing import NamedTuple

import numpy as np
from scipy.fft import next_fast_len

from ..band_plan import BandPlan, OverlapSaveBlocks, bins_of
from ..plan_spec import Band, PlanSpec
from ..planner import merge_bands
from ..sizes import ceil_div, fast_length

# With more filter values than this, the launches no longer matter, and the zeros among them do.
_MAX_FILTER_VALUES = 2**22
# A second FFT of the signal pays only if it is at most this fraction of the period.
_MAX_BLOCK_FRACTION = 0.8
# The adjoint skips a corner of zeros in a group's filters if that has at least this many values.
_MIN_SKIPPED_VALUES = 2**18
_MAX_SMALL_VALUES = 2**16  # A group with fewer filter values takes less time than a launch.


class RowGroup(NamedTuple):
    """Consecutive bands that share one inverse FFT call.

    Bin k lands in slot k % `ifft_size` of the inverse FFT. The bins that land in one slot lie in
    different layers, so the group's filters have the shape (rows, n_layers, ifft_size).

    Attributes:
        first_bin: The bin that the first layer starts with.
        rows: The group's rows, counted from the plan's first.
    """

    band_plans: tuple[BandPlan, ...]
    first_bin: int
    n_layers: int
    ifft_size: int
    rows: slice

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.rows.stop - self.rows.start, self.n_layers, self.ifft_size

    def band_rows(self) -> list[tuple[BandPlan, slice]]:
        """Return each band's plan, and its rows counted from the group's first."""
        start = self.band_plans[0].band.start
        return [(p, slice(p.band.start - start, p.band.stop - start)) for p in self.band_plans]

    def real_rows(self) -> list[slice]:
        """Return the group's real rows, in as few slices as is simple."""
        real = [rows for plan, rows in self.band_rows() if plan.band.real]
        if len(real) == len(self.band_plans):
            return [slice(None)]
        if len(real) == 2 and all(rows.stop - rows.start == 1 for rows in real):
            return [slice(real[0].start, real[1].stop, real[1].start - real[0].start)]
        return real

    def bins(self) -> np.ndarray:
        """Return the bin (n_layers * ifft_size,) of the block's FFT that each slot takes."""
        size, first = self.ifft_size, self.first_bin
        layers = size * np.arange(self.n_layers)[:, None]
        bins = first + layers + (np.arange(size) - first) % size
        return bins.ravel() % self.band_plans[0].blocks.size

    def positions(self) -> np.ndarray:
        """Return where each value of the bands' filters lies in the group's, both flattened.

        The zeros that pad a band's filters to whole tiles get the position of their nearest value.
        """
        size, parts = self.ifft_size, []
        for plan, rows in self.band_rows():
            offsets = (np.arange(plan.stored_bins) - plan.bin_slice.start).clip(0, plan.n_bins - 1)
            bins = plan.first_bin + offsets
            in_row = (bins - self.first_bin) // size * size + bins % size
            starts = np.arange(rows.start, rows.stop)[:, None] * self.n_layers * size
            parts.append((starts + in_row).ravel())
        return np.concatenate(parts)

    def nonzero_parts(self) -> list[tuple[slice, int]]:
        """Return one or two ranges of rows, each with the number of leading slots that it uses."""
        n_rows = self.shape[0]
        if self.n_layers > 1 or self.first_bin or math.prod(self.shape) < _MIN_SKIPPED_VALUES:
            return [(slice(0, n_rows), self.ifft_size)]
        counts = [plan.band.n_rows for plan in self.band_plans]
        ends = np.repeat([plan.first_bin + plan.n_bins for plan in self.band_plans], counts)
        from_row = np.maximum.accumulate(ends[::-1])[::-1].tolist()
        skipped = [(from_row[0] - end) * (n_rows - row) for row, end in enumerate(from_row)]
        if max(skipped) < _MIN_SKIPPED_VALUES:
            return [(slice(0, n_rows), from_row[0])]
        row = skipped.index(max(skipped))
        return [(slice(0, row), from_row[0]), (slice(row, n_rows), from_row[row])]


def plan_densely(spec: PlanSpec) -> list[BandPlan] | None:
    """Return the bands' plans, or None if they would need a chirp z-transform or be too large."""
    bands, period = _without_repeats(spec.bands), spec.period
    finite = [band for band in bands if math.isfinite(band.filter_length)]
    whole = OverlapSaveBlocks.single(0, period)
    period_is_fast = next_fast_len(period) == period
    fits = [period_is_fast and period % band.times.spacing.numerator == 0 for band in bands]
    linear = _linear_block(finite, spec.hop if spec.pooled else 1) if finite else whole
    if all(fits) and linear.size > _MAX_BLOCK_FRACTION * period:
        linear = whole
    if not all(fit or band in finite for fit, band in zip(fits, bands, strict=True)):
        return None
    # The rows above one that needs the whole period join its group, rather than form their own.
    endless = [i for i, band in enumerate(bands) if band not in finite]
    on_period = [
        band not in finite or (fits[i] and i < max(endless, default=0))
        for i, band in enumerate(bands)
    ]
    plans = [
        _plan(b, whole if own else linear, spec) for b, own in zip(bands, on_period, strict=True)
    ]
    n_values = sum(math.prod(group.shape) for group in row_groups(plans))
    return plans if n_values <= _MAX_FILTER_VALUES else None


def row_groups(band_plans: Sequence[BandPlan]) -> list[RowGroup]:
    groups, first_row = [], band_plans[0].band.start
    for _, run in groupby(band_plans, lambda plan: (plan.blocks, plan.band.output)):
        plans = tuple(run)
        size = plans[0].ifft_size
        assert size is not None
        first = min(plan.first_bin for plan in plans)
        end = max(plan.first_bin + plan.n_bins for plan in plans)
        n_layers = ceil_div(end - first, size)
        rows = slice(plans[0].band.start - first_row, plans[-1].band.stop - first_row)
        groups.append(RowGroup(plans, 0 if end <= n_layers * size else first, n_layers, size, rows))
    return groups


def n_small_groups(groups: Sequence[RowGroup]) -> int:
    """Return how many of the last groups are so small that they should be filtered together."""
    count = 0
    for group in reversed(groups):
        if group.n_layers > 1 or math.prod(group.shape) > _MAX_SMALL_VALUES:
            break
        count += 1
    return count if count > 2 else 0


def _without_repeats(bands: Sequence[Band]) -> list[Band]:
    """Merge neighbours that have the same bins, so that their filters are evaluated together."""
    result = [bands[0]]
    for band in bands[1:]:
        last, merged = result[-1], merge_bands(result[-1], band)
        alike = math.isinf(band.filter_length) == math.isinf(last.filter_length)
        if merged is not None and alike and (band.low, band.high) == (last.low, last.high):
            result[-1] = merged
        else:
            result.append(band)
    return result


def _linear_block(bands: Sequence[Band], hop: int) -> OverlapSaveBlocks:
    """Return one block of a fast size that holds all the samples which these bands depend on."""
    start = min(math.floor(band.times.first) - math.ceil(band.lookback) for band in bands)
    end = max(
        math.ceil(band.times.first + (band.times.size - 1) * band.times.spacing + band.lookahead)
        for band in bands
    )
    unit = math.lcm(hop, *(band.times.spacing.numerator for band in bands))
    return OverlapSaveBlocks.single(start, unit * fast_length(ceil_div(end + 1 - start, unit)))


def _plan(band: Band, blocks: OverlapSaveBlocks, spec: PlanSpec) -> BandPlan:
    first, spacing, n_points = band.times
    n_columns = n_points // band.times.points_per_hop(spec.hop) - 1 if spec.pooled else n_points
    sizes = int(blocks.size / spacing), n_points, n_columns
    return BandPlan(
        band, blocks, *bins_of(band, blocks.size), *sizes, 1, first - blocks.start, False
    )
