"""The times at which each row is evaluated.

A `CWT` samples all rows on one grid, a `MultirateCWT` samples each band at the rate that it needs,
and a `Scalogram` samples each row just fast enough to average its power.
"""

import math
from collections.abc import Sequence
from fractions import Fraction
from itertools import groupby, pairwise

import numpy as np

from .._bank.bank import FilterBank
from .._bank.learning import FIXED_ROWS, QuantizedParameters
from .._bank.support import Support
from .._cache import Cache
from .._engine.plan_spec import ExecutionTarget, TimeGrid
from .._engine.sizes import ceil_div, fast_length
from .boundaries import Boundary
from .rates import few_rates, pooling_rates, rounded_rates

# A multirate filter is set to zero where it falls below this fraction of its peak. The inverse uses
# the same filters, so it loses nothing by that.
_MULTIRATE_TOLERANCE = 1e-7


class Sampling:
    """All rows are sampled at the same times, which are `spacing` samples apart.

    Attributes:
        pooled: Whether the columns are frames of averaged power.
        window_lags: How many samples before and after its own time a frame averages over.
        band_limits: If the sampling sets the filters to zero outside a band, their support.
    """

    pooled = False
    window_lags = 0, 0
    band_limits: Support | None = None

    def __init__(self, spacing: Fraction) -> None:
        self.spacing = spacing
        self.hop = spacing.numerator

    def rough_spacing(self, row: int) -> float:
        """Return about how many samples lie between a row's columns, at any length."""
        return float(self.spacing)

    def rows_by_tensor(self, rows: range) -> Sequence[range]:
        """Return which of `rows` each tensor holds that the layer returns."""
        return [rows]

    def time_grids(
        self,
        rows: range,
        columns: TimeGrid,
        period: int,
        quantized: QuantizedParameters,
        target: ExecutionTarget | None,
    ) -> list[tuple[range, TimeGrid]]:
        """Return the rows and the times of each of the engine's outputs.

        Args:
            columns: The times that the layer's columns have at the `spacing`.
            period: That of the extended signal.
            target: Where the plan will run, if that is known.
        """
        return [(rows, columns)]


class MultirateSampling(Sampling):
    """The rows form groups of up to half an octave, and each group is sampled at its bandwidth.

    This is the grid of eq. 40 in Masuda (2002).
    """

    def __init__(self, bank: FilterBank, boundary: Boundary) -> None:
        super().__init__(Fraction(1))
        self._bank, self._boundary = bank, boundary
        support = bank.support(FIXED_ROWS, _MULTIRATE_TOLERANCE, in_time=False)
        octaves_below_top = np.log2(support.high[1:-1].max() / support.high[1:-1])
        # Consecutive rows with the same label form a group. Each compensation row is on its own.
        labels = np.concatenate([[-1], np.floor(2 * octaves_below_top + 1e-9), [-2]])
        starts = np.flatnonzero(np.diff(labels, prepend=-3))
        self._groups = [range(*ends) for ends in pairwise([*starts, len(labels)])]
        low = _reduce_runs(np.minimum, support.low, labels)
        high = _reduce_runs(np.maximum, support.high, labels)
        lags, finite = np.full(len(low), math.inf), np.zeros(len(low), bool)
        self.band_limits: Support = Support(low, high, lags, lags, finite)

    def rough_spacing(self, row: int) -> float:
        low, high = self.band_limits.low[row], self.band_limits.high[row]
        return max(float(1 / (2 * high if self._bank.design.is_real(row) else high - low)), 1)

    def rows_by_tensor(self, rows: range) -> Sequence[range]:
        return [group for group in self._groups if group.start in rows]

    def time_grids(
        self,
        rows: range,
        columns: TimeGrid,
        period: int,
        quantized: QuantizedParameters,
        target: ExecutionTarget | None,
    ) -> list[tuple[range, TimeGrid]]:
        grids, copies = [], self._boundary.copies
        for group in self.rows_by_tensor(rows):
            last_bin = math.floor(self.band_limits.high[group.start] * period)
            first_bin = min(math.ceil(self.band_limits.low[group.start] * period), last_bin)
            real = self._bank.design.is_real(group.start)
            n_bins = 2 * last_bin + 1 if real else last_bin - first_bin + 1
            points_per_period = min(copies * fast_length(ceil_div(n_bins, copies)), period)
            spacing = Fraction(period, points_per_period)
            first = columns.first + self._boundary.first_time(spacing)
            grids.append((group, TimeGrid(first, spacing, math.ceil(columns.size / spacing))))
        return grids


class PooledSampling(Sampling):
    """Frames of power are `hop` samples apart. Each row is sampled as fast as its power varies."""

    pooled = True

    def __init__(self, bank: FilterBank, hop: int) -> None:
        super().__init__(Fraction(hop))
        self._bank = bank
        self._least_rates: Cache[tuple[QuantizedParameters, bool], np.ndarray] = Cache()
        self.window_lags = (2 * (hop - 1), 0) if bank.causal else (hop - 1, hop - 1)

    def time_grids(
        self,
        rows: range,
        columns: TimeGrid,
        period: int,
        quantized: QuantizedParameters,
        target: ExecutionTarget | None,
    ) -> list[tuple[range, TimeGrid]]:
        first = columns.first - self.window_lags[0] - 1  # The first window is zero there.
        on_gpu = target is not None and target.pays_for_launches
        least = self._least_rates.get(
            (quantized, on_gpu), lambda key: pooling_rates(self._bank, self.hop, *key)
        )
        if target is not None and on_gpu:
            rates = few_rates(least[rows], self.hop, target.batch_size * columns.size)
        elif self._bank.learn:  # The highest rate of a group changes less often than each row's.
            grouped = _reduce_runs(np.maximum, least, self._bank.half_octaves)
            rates = rounded_rates(grouped[rows], self.hop, 4)
        else:
            rates = rounded_rates(least[rows], self.hop, 2)
        grids, start = [], rows.start
        for rate, run in groupby(rates):
            members = range(start, start := start + len(list(run)))
            grid = TimeGrid(first, Fraction(self.hop, rate), (columns.size + 1) * rate)
            grids.append((members, grid))
        return grids


def _reduce_runs(reduce: np.ufunc, values: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Replace each of `values` (n,) by the reduction over its run of equal `labels` (n,)."""
    starts = np.flatnonzero(np.diff(labels, prepend=math.inf))
    return np.repeat(reduce.reduceat(values, starts), np.diff(starts, append=len(labels)))
