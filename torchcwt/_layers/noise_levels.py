"""Estimating the level of the noise in wavelet coefficients.

The median magnitude of a row measures its noise, as long as the signal fills less than half of it
(Donoho and Johnstone 1994). Divided by the row's gain for white noise, each row gives an estimate
of the noise's standard deviation, and the median of those is the result. Three things must be kept
out of it: digital silence, an offset, and the empty band above a low-pass filter.

The argument `bands` holds the coefficients as tensors (signals, sides, rows, columns). There are
two sides with `negative_scales`, and otherwise one.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

# The median magnitude of real and of complex Gaussian noise, over its root mean square.
_MEDIAN_REAL, _MEDIAN_COMPLEX = 0.6744897501960817, math.sqrt(math.log(2))
# Digital silence is where any of the rows with the widest bands is this far below its own peak.
_SILENCE_ROWS, _SILENCE_LEVEL = 8, 1e-5
_PROBE_COLUMNS = 256  # So many columns tell which rows are empty even where there is sound.
_MAX_RIPPLE = 3  # Within the noise's band, the rows' levels differ by less than this factor.
_MIN_DROP = 10  # An octave above the end of the noise's band, the level is lower by this factor.
_EMPTY_DROP = 100  # A flat spectrum that is lower by this factor is empty, and is not weaker noise.


class NoiseRows(NamedTuple):
    """What the estimates need to know about a transform. Each field has the shape (rows,).

    Attributes:
        gains: The root mean square that white noise of unit variance has in each row.
        bandwidths: The fraction of that noise's power which the row carries.
        frequencies: In cycles per sample. The scaling row has 0, and the residual row the middle
            of its band.
        real: Which rows hold real values, although their tensor is complex.
    """

    gains: np.ndarray
    bandwidths: np.ndarray
    frequencies: np.ndarray
    real: np.ndarray


def noise_magnitudes(bands: Sequence[Tensor], rows: NoiseRows) -> list[Tensor]:
    """Return each band's magnitudes (signals, rows, n), without offsets and with NaN in silence."""
    magnitudes = [c.abs() for c in bands]
    silence = _find_silence([m.flatten(0, 1) for m in magnitudes], rows)
    silence = silence.unflatten(0, bands[0].shape[:2])
    for m in magnitudes:
        silent = _resample(silence, m.shape[-1])
        # A signal that is too short to have any sound between its ends counts as it is.
        m.masked_fill_(silent & ~silent.all(), math.nan)
    if rows.frequencies[-1] == 0:
        _remove_offset(bands[-1][:, :, -1], magnitudes[-1][:, :, -1])
    return [m.transpose(1, 2).flatten(2) for m in magnitudes]


def row_levels(magnitudes: Sequence[Tensor], rows: NoiseRows, is_complex: bool) -> np.ndarray:
    """Return the level (signals, rows) of white noise that gives each row's median magnitude.

    `magnitudes` comes from `noise_magnitudes`. A signal that is all silence has the level 0.
    """
    medians = torch.cat([_nanmedian(m) for m in magnitudes], 1).cpu().double().nan_to_num().numpy()
    return medians / np.where(~rows.real & is_complex, _MEDIAN_COMPLEX, _MEDIAN_REAL) / rows.gains


def white_level(levels: np.ndarray, rows: NoiseRows) -> np.ndarray:
    """Combine `row_levels` (signals, rows) into one level (signals,) for the noise's band.

    The median is weighted by bandwidth, so that a few tones cannot sway it.
    """
    end = _band_end(levels, rows.frequencies)
    in_band = rows.frequencies <= end[:, None]
    level = weighted_median(levels, in_band * rows.bandwidths)
    # In a narrow band, one tone can cover the rows with most of the weight, but not most rows.
    unweighted = weighted_median(levels, 1.0 * in_band)
    return np.where(end < 1, np.minimum(level, unweighted), level)


def weighted_median(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the median (...) of `values` (..., n), for `weights` of the same shape."""
    return np.quantile(values, 0.5, axis=-1, weights=weights, method="inverted_cdf")


def _band_end(levels: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
    """Return the frequency (signals,) at which the noise ends, which is 1 if it does not.

    Low-passed noise fills all the octaves below its end about evenly, as tones, sweeps and speech
    do not. It drops steeply above its end, as red noise does not.
    """

    def between(low: float, high: float) -> np.ndarray:
        return levels[:, (frequencies > low) & (frequencies <= high)]

    descending, end = np.sort(frequencies)[::-1], np.ones(len(levels))
    highest, finished = descending[0], np.zeros(len(levels), bool)
    top = between(descending[:2].min() / 1.2, highest)
    top_is_flat = top.max(1, initial=0) < 2 * top.min(1, initial=math.inf)
    for edge in descending[descending <= highest / 2]:
        octave, below = between(edge / 2, edge), between(0, edge / 2)
        if octave.shape[1] < 2 or below.shape[1] < 2:
            break
        low, middle = np.quantile(below, [0.25, 0.5], axis=1)
        floor, above = np.minimum(octave.min(1), low), between(1.999 * edge, highest).max(1)
        is_even = floor > np.maximum(middle, octave.min(1)) / _MAX_RIPPLE
        ends_here = is_even & (floor > above * np.where(top_is_flat, _EMPTY_DROP, _MIN_DROP))
        # The first run of such rows from the top is the slope of the filter. Its last row counts.
        finished |= (end < 1) & ~ends_here
        end[ends_here & ~finished] = edge
    return end


def _find_silence(magnitudes: Sequence[Tensor], rows: NoiseRows) -> Tensor:
    """Return a mask (signals, 1, columns) of digital silence, given (signals, rows, columns).

    It looks at the rows with the widest bands, since those die out soonest after a sound. A row
    that is nearly empty even during the sound cannot tell, and is passed over.
    """
    probes = torch.cat([_resample(m, _PROBE_COLUMNS) for m in magnitudes], 1).cpu().double()
    peaks = torch.cat([m.amax(-1) for m in magnitudes], 1).cpu().double()
    weights = torch.from_numpy(rows.bandwidths * (rows.frequencies > 0) / rows.gains**2)
    power = (probes.square() * weights[:, None]).sum(1, keepdim=True)
    in_sound = probes.masked_fill(power < power.mean(-1, keepdim=True) / 4, math.nan)
    telling = (_nanmedian(in_sound) >= 10 * _SILENCE_LEVEL * peaks).numpy()
    order = np.argsort(rows.bandwidths)[::-1]
    chosen = telling[:, order] & (telling[:, order].cumsum(1) <= _SILENCE_ROWS)

    each_row = [row for m in magnitudes for row in m.split(1, 1)]
    columns = max(row.shape[-1] for row in each_row)
    silence = magnitudes[0].new_zeros(len(peaks), 1, columns, dtype=torch.bool)
    for rank in np.flatnonzero(chosen.any(0)):
        envelope = F.interpolate(F.max_pool1d(each_row[order[rank]], 9, 1, 4), columns)
        counts = torch.from_numpy(chosen[:, rank, None, None]).to(silence.device)
        silence |= counts & (envelope <= _SILENCE_LEVEL * envelope.amax(-1, keepdim=True))
    return silence


def _remove_offset(row: Tensor, magnitudes: Tensor) -> None:
    """Measure the scaling `row` (..., columns) from its median, if that stands out of its noise.

    The result overwrites the row's `magnitudes`, and keeps their NaN.
    """
    parts = torch.view_as_real(row.resolve_conj()) if row.is_complex() else row[..., None]
    parts = parts.movedim(-1, 0) + 0 * magnitudes
    offset = _nanmedian(parts)[..., None]
    deviations = (parts - offset).square().sum(0).sqrt()
    stands_out = offset.square().sum(0).sqrt() > 2 * _nanmedian(deviations)[..., None]
    magnitudes.copy_(torch.where(stands_out, deviations, magnitudes))


def _resample(values: Tensor, columns: int) -> Tensor:
    """Return (..., columns), in which each column has the value at its centre in (..., n)."""
    centres = (2 * torch.arange(columns, device=values.device) + 1) * values.shape[-1]
    return values[..., centres // (2 * columns)]


def _nanmedian(values: Tensor) -> Tensor:
    """Return the median (...) along the last axis of `values` (..., n), disregarding NaN."""
    if values.is_cpu:
        return values.nanmedian(-1).values
    # On CUDA, `nanmedian` raises in deterministic mode. Sorting puts NaN last.
    middle = ((~values.isnan()).sum(-1, keepdim=True) - 1).clamp(min=0) // 2
    return values.sort(-1).values.gather(-1, middle)[..., 0]
