"""A cheaper way to apply the normal equations of the zero boundary.

If the transform kept its columns for the whole period, the normal equations would be a single
filter, the frame function S. The zero boundary drops the columns beyond the signal's ends, and of
those only the ones within a filter's length of an end matter. So a step of the solve can filter by
S and subtract what the dropped columns contribute, instead of transforming the whole signal.
"""

import math
from collections.abc import Callable, Sequence
from fractions import Fraction
from operator import neg

import numpy as np
import torch
from torch import Tensor

from .._bank.design import FLOAT32_TOLERANCE, RowParameters
from .._engine.extension import Extension
from .._engine.plan_spec import Band, TimeGrid
from .._forward.filters import PlannedFilters
from .._forward.plan_cache import PlanCache, PlanKey


class EdgeCorrection:
    """Holds a plan for the dropped columns at each end, or none if that would not be cheaper."""

    def __init__(self, plans: PlanCache, key: PlanKey) -> None:
        length, bands = key.length, plans.bands(key, plans.rows)
        self._extension = plans.axis.extension(length)
        self._ends: list[tuple[Extension, PlannedFilters]] = []
        if _is_worthwhile(bands, self._extension):
            # A column enters the equations squared, so far fewer matter than the filters are long.
            support = plans.bank.support(key.quantized, math.sqrt(FLOAT32_TOLERANCE))
            ends = [(length, _dropped_bands(bands, support.lookback, lambda _: length))]
            if lookahead := max(band.lookahead for band in bands):
                # The columns before the signal depend only on its first samples.
                n_samples = min(math.ceil(lookahead), length)
                ends.append((n_samples, _dropped_bands(bands, support.lookahead, neg)))
            for n_samples, dropped in ends:
                extension = Extension.zero_padded(n_samples, self._extension.period)
                self._ends.append((extension, plans.build(key.target, extension, dropped)))
        self.nbytes = sum(planned.nbytes for _, planned in self._ends)

    def normal_operator(
        self, rows: RowParameters, weight: Tensor, reciprocal_frame: Tensor
    ) -> Callable[[Tensor], Tensor] | None:
        """Return a function that applies the normal matrix to signals (batch, T), or None.

        The function is not differentiable. The tensors are the results of `DualFrame.values`.
        """
        if not self._ends:
            return None
        length, period, _ = self._extension
        ends = []
        with torch.no_grad():
            frame = reciprocal_frame.reciprocal()
            for extension, planned in self._ends:
                filters = planned.values(rows, ())
                ends.append((extension, planned.plan, filters, planned.weighted(filters, weight)))

        def apply(x: Tensor) -> Tensor:
            total = torch.fft.irfft(torch.fft.rfft(x, n=period) * frame, n=period)[:, :length]
            for extension, plan, filters, weighted in ends:
                dropped = plan.analyse(x[:, : extension.length], extension, filters)
                total[:, : extension.length] -= plan.adjoint(dropped, extension, weighted)
            return total

        return apply


def _is_worthwhile(bands: Sequence[Band], extension: Extension) -> bool:
    """Return whether the dropped columns lie apart among zeros, and are fewer than those kept."""
    if extension.nonzero_length != extension.length:
        return False
    lookback, lookahead = max(b.lookback for b in bands), max(b.lookahead for b in bands)
    needed_zeros = lookback + lookahead + (2 if lookahead else 0)
    n_dropped = sum(band.filter_length * band.n_rows for band in bands)
    n_kept = extension.length * bands[-1].stop
    return needed_zeros <= extension.period - extension.length and n_dropped < n_kept


def _dropped_bands(
    bands: Sequence[Band], lags: np.ndarray, first_time: Callable[[int], int]
) -> tuple[Band, ...]:
    """Move each band to the times beyond one end, and make it an output of its own.

    Args:
        lags: (J + 2,), how many samples beyond the end each row's columns still matter.
        first_time: Returns the time of a band's first column, given its lag.
    """
    result = []
    for output, band in enumerate(bands):
        lag = max(math.ceil(lags[band.start : band.stop].max()), 1)
        spacing = band.times.spacing
        times = TimeGrid(Fraction(first_time(lag)), spacing, int(lag / spacing))
        result.append(band._replace(output=output, times=times))
    return tuple(result)
