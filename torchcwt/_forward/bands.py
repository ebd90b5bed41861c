"""Sorting the rows of a bank into bands, which are what the planner works with."""

import math
from collections.abc import Sequence
from itertools import groupby

import numpy as np
import torch

from .._bank.bank import FilterBank
from .._bank.design import FrequencyBins
from .._bank.support import Support
from .._engine.band_plan import bins_of
from .._engine.plan_spec import Band, TimeGrid

_MAX_FILTER_VALUES = 2**31


def make_bands(
    bank: FilterBank, support: Support, time_grids: Sequence[tuple[range, TimeGrid]]
) -> tuple[Band, ...]:
    """Split the rows of each output into runs whose support is alike to within half an octave."""
    low, high, lookback, lookahead, finite = support
    lookback, lookahead = (np.where(finite, lags, math.inf) for lags in (lookback, lookahead))
    # Consecutive rows of one kind form a band if they have the same label.
    if bank.learn and not bank.causal:
        # Learned rows stay in the band that they started in, until they have moved by an octave.

        octaves_moved = np.round(np.log2(high / np.minimum(bank.initial_high, 0.5)))
        labels = np.stack([bank.half_octaves, octaves_moved, finite]).T.tolist()
        # With its support rounded outwards, a band seldom changes when one of its rows does.
        low = _round_log(low, 1, np.floor)
        high = np.maximum(high, _round_log(high, 6, np.ceil).clip(max=0.5))
        lookback, lookahead = _round_log(lookback, 3, np.ceil), _round_log(lookahead, 3, np.ceil)
    else:
        # Rows that all go up to Nyquist differ only in their length, so that is resolved finer.
        log_length = np.where(high >= 0.5, 3, 1) * np.log2(lookback + lookahead + 1)
        labels = np.floor([2 * np.log2(high), log_length]).T.tolist()

    design, bands = bank.design, []
    for output, (rows, times) in enumerate(time_grids):
        for (kind, _), run in groupby(rows, lambda row: (design.kind(row), labels[row])):
            members = list(run)
            span = slice(members[0], members[-1] + 1)
            edges = float(low[span].min()), float(high[span].max())
            lags = float(lookback[span].max()), float(lookahead[span].max())
            if kind == "residual" and not (times.on_samples or design.padded):
                # Between samples, this filter's cut at Nyquist is a step, and so rings for ever.
                lags = math.inf, math.inf
            real = design.is_real(span.start)
            bands.append(Band(span.start, span.stop, *edges, *lags, real, kind, output, times))
    return tuple(bands)


def check_whole_period(bands: Sequence[Band], period: int) -> None:
    """Refuse to evaluate these bands' filters on an FFT of the whole period, if it is too long."""
    n_values = period * sum(band.n_rows * (band.high - band.low) for band in bands)
    if n_values > _MAX_FILTER_VALUES:
        raise ValueError(
            f"the signal is too long: extended to {period} samples, it needs {n_values:.3g} filter "
            f"values, and the limit is {_MAX_FILTER_VALUES}; cut it into pieces, or push them into "
            "stream()"
        )


def band_bins(bank: FilterBank, band: Band, fft_size: int, device: torch.device) -> FrequencyBins:
    """Return the bins that a band covers in an FFT of this size."""
    rows, on_samples = range(band.start, band.stop), band.times.on_samples
    return bank.bins(rows, fft_size, *bins_of(band, fft_size), on_samples=on_samples, device=device)


def _round_log(values: np.ndarray, steps_per_octave: int, rounding: np.ufunc) -> np.ndarray:
    with np.errstate(divide="ignore"):
        return np.exp2(rounding(np.log2(values) * steps_per_octave) / steps_per_octave)
