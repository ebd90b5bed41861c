"""The magnitudes of wavelet coefficients that can tell the level of the noise.

Digital silence and an offset say nothing about the noise, so they are taken out. The argument
`bands` holds the coefficients as tensors (signals, sides, rows, columns). There are two sides with
`negative_scales`, and otherwise one.
"""

import json
import math
from collections.abc import Iterator, Sequence
from itertools import groupby
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from scipy import special
from torch import Tensor

from .. import _checks
from .._modes import can_read

# Digital silence is where any of the rows with the widest bands is this far below its own peak.
_SILENCE_ROWS, _SILENCE_LEVEL = 8, 1e-5
# Such a stretch is not silence if it holds noise, which is above this multiple of the precision
# times the largest magnitude. Rounding errors reach about 1.
_ABOVE_ROUNDING = 10
# Unlike the tail of a filter, noise is steady and rough. The ratio of its upper to its lower decile
# is at most 13, and two independent values differ by at least 0.5 of its median, typically.
_MAX_DECILE_RATIO, _MIN_ROUGHNESS = 20, 0.3
_PROBE_COLUMNS = 256  # So many columns tell which rows are empty even where there is sound.
# A row keeps at least so many columns for each of its independent values, and so many in all. On
# real recordings, the overall level is then within 2% of that from all columns. The level of one
# row is not a median over many, and needs more columns by the last factor.
_COLUMNS_PER_VALUE, _MIN_COLUMNS, _PER_ROW_FACTOR = 4, 1000, 8


class NoiseRows(NamedTuple):
    """What the estimates need to know about a transform. Each array has the shape (rows,).

    Attributes:
        gains: The root mean square that white noise of unit variance has in each row.
        shares: The fraction of that noise's power which the row carries.
        bandwidths: The row's equivalent noise bandwidth, in cycles per sample. It is also the
            number of independent values that the row has for each sample.
        frequencies: In cycles per sample. The scaling row has 0, and the residual row the middle
            of its band.
        real: Which rows hold real values, although their tensor may be complex.
        spacing: About how many samples lie between the columns of the first row.
    """

    gains: np.ndarray
    shares: np.ndarray
    bandwidths: np.ndarray
    frequencies: np.ndarray
    real: np.ndarray
    spacing: float

    def describe(self) -> str:
        """Return the fields as text, which a compiled graph can hold and arrays it cannot."""
        return json.dumps([np.asarray(field).tolist() for field in self])

    @classmethod
    def parse(cls, description: str, complex_tensors: bool) -> "NoiseRows":
        """Undo `describe`. In real tensors, all rows are real."""
        *arrays, spacing = json.loads(description)
        gains, shares, bandwidths, frequencies, real = map(np.array, arrays)
        return cls(gains, shares, bandwidths, frequencies, real | (not complex_tensors), spacing)

    def unit_quantile(self, probability: float) -> np.ndarray:
        """Return a quantile (rows,) of the magnitudes that white noise of unit variance gives.

        They have a half-normal distribution in a real row, and otherwise a Rayleigh distribution.
        """
        half_normal = math.sqrt(2) * special.erfinv(probability)
        return self.gains * np.where(self.real, half_normal, math.sqrt(-math.log1p(-probability)))


class Magnitudes(NamedTuple):
    """The magnitudes of some signals' rows, with NaN in silence.

    Attributes:
        bands: Tensors (signals, rows, n), which together have all rows in their order.
        duration: The number of samples that the n values of a row stand for.
    """

    bands: Sequence[Tensor]
    duration: float

    @classmethod
    def of(cls, bands: Sequence[Tensor], rows: NoiseRows, per_row: bool) -> "Magnitudes":
        """Measure `bands`, at enough columns for the overall level, or for a level `per_row`."""
        for c in bands:
            if c.numel() == 0 or _checks.describe_not_finite("coefficients", c):
                raise ValueError(
                    f"coefficients of shape {tuple(c.shape[2:])} for each signal are empty or not "
                    "all finite; measure the noise on a stretch of valid signal"
                )
        duration = bands[0].shape[-1] * rows.spacing
        bands = [*_thinned(bands, rows, duration, _PER_ROW_FACTOR if per_row else 1)]
        magnitudes = [*map(_magnitude, bands)]
        silence = _find_silence([m.flatten(0, 1) for m in magnitudes], rows, duration)
        silence = silence.unflatten(0, bands[0].shape[:2])
        for m in magnitudes:
            silent = _resample(silence, m.shape[-1])
            # A signal that is too short to have any sound between its ends counts as it is.
            m.masked_fill_(silent & ~silent.all(), math.nan)
        if rows.frequencies[-1] == 0:
            _remove_offset(bands[-1][:, :, -1], magnitudes[-1][:, :, -1])
        return cls([m.transpose(1, 2).flatten(2) for m in magnitudes], bands[0].shape[1] * duration)

    def joined(self) -> "Magnitudes":
        """Return the magnitudes of one signal, which consists of all these in turn."""
        bands = [m.transpose(0, 1).flatten(1)[None] for m in self.bands]
        return Magnitudes(bands, len(self.bands[0]) * self.duration)

    def medians(self) -> np.ndarray:
        """Return each row's median (signals, rows), which is 0 if it is all silence."""
        return torch.cat([*map(_nanmedian, self.bands)], 1).cpu().double().nan_to_num().numpy()

    def rows_of(self, signal: int, wanted: np.ndarray) -> list[np.ndarray]:
        """Return the values (n,) of one signal's rows, where `wanted` (rows,) is true."""
        rows = [row for band in self.bands for row in band[signal]]
        return [rows[i].cpu().numpy() for i in np.flatnonzero(wanted)]


def _thinned(
    bands: Sequence[Tensor], rows: NoiseRows, duration: float, factor: int
) -> Iterator[Tensor]:
    """Yield views of the bands' rows without the columns that only repeat their neighbours."""
    # A real row also oscillates at its frequency, and must not be sampled in step with that.
    rates = np.where(rows.real, rows.bandwidths + 2 * rows.frequencies, rows.bandwidths)
    wanted = factor * np.maximum(_COLUMNS_PER_VALUE * rates * duration, _MIN_COLUMNS)
    for c in bands:
        own, wanted = np.split(wanted, [c.shape[2]])
        steps, start = 2 ** np.log2(c.shape[3] / own).clip(min=0).astype(int), 0
        for step, run in groupby(steps.tolist()):
            yield c[:, :, start : (start := start + len([*run])), step // 2 :: step]


def _magnitude(c: Tensor) -> Tensor:
    """Return `c.abs()`, for which NumPy takes a fraction of torch's time."""
    if not (c.is_cpu and can_read(c) and type(c) is Tensor):
        return c.abs()
    return torch.from_numpy(np.abs(c.detach().resolve_conj().resolve_neg().contiguous().numpy()))


def _find_silence(magnitudes: Sequence[Tensor], rows: NoiseRows, duration: float) -> Tensor:
    """Return a mask (signals, 1, columns) of digital silence, given (signals, rows, columns).

    It looks at the rows with the widest bands, since those die out soonest after a sound. A row
    that is nearly empty even during the sound cannot tell, and is passed over.
    """
    probes = torch.cat([_resample(m, _PROBE_COLUMNS) for m in magnitudes], 1).cpu().double()
    peaks = torch.cat([m.amax(-1) for m in magnitudes], 1).cpu().double()
    weights = torch.from_numpy(rows.shares * (rows.frequencies > 0) / rows.gains**2)
    power = (probes.square() * weights[:, None]).sum(1, keepdim=True)
    in_sound = probes.masked_fill(power < power.mean(-1, keepdim=True) / 4, math.nan)
    telling = (_nanmedian(in_sound) >= 10 * _SILENCE_LEVEL * peaks).numpy()
    order = np.argsort(rows.shares)[::-1]
    chosen = telling[:, order] & (telling[:, order].cumsum(1) <= _SILENCE_ROWS)

    each_row = [row for m in magnitudes for row in m.split(1, 1)]
    columns = max(row.shape[-1] for row in each_row)
    silence = magnitudes[0].new_zeros(len(peaks), 1, columns, dtype=torch.bool)
    for rank in np.flatnonzero(chosen.any(0)):
        envelope = F.interpolate(F.max_pool1d(each_row[order[rank]], 9, 1, 4), columns)
        counts = torch.from_numpy(chosen[:, rank, None, None]).to(silence.device)
        silence |= counts & (envelope <= _SILENCE_LEVEL * envelope.amax(-1, keepdim=True))
    rounding = _ABOVE_ROUNDING * torch.finfo(magnitudes[0].dtype).eps * peaks.amax(1)
    for i in np.flatnonzero(silence.any(-1).cpu().numpy()).tolist():
        quiet = silence[i, 0]
        if all(
            _is_noise(each_row[r][i, 0], quiet, duration * rows.bandwidths[r], float(rounding[i]))
            for r in order[chosen[i]]
        ):
            silence[i] = False
    return silence


def _is_noise(row: Tensor, quiet: Tensor, n_independent: float, rounding: float) -> bool:
    """Return whether the magnitudes `row` (n,) are those of noise where `quiet` (columns,) is true.

    The whole row has `n_independent` values, and anything below `rounding` is rounding error.
    """
    step = math.ceil(len(row) / n_independent)
    values = row[::step].cpu().numpy()[_resample(quiet, len(row))[::step].cpu().numpy()]
    if len(values) < 2:
        return False
    low, median, high = np.quantile(values, [0.1, 0.5, 0.9])
    is_rough = np.median(np.abs(np.diff(values))) > _MIN_ROUGHNESS * median
    return bool(median > rounding and high < _MAX_DECILE_RATIO * low and is_rough)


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
    if values.is_cpu and can_read(values) and not values.sum().isnan():
        middle = (values.shape[-1] - 1) // 2  # NumPy selects several times as fast as torch.
        return torch.from_numpy(np.partition(values.numpy(), middle)[..., middle].copy())
    if values.is_cpu:
        return values.nanmedian(-1).values
    # On CUDA, `nanmedian` raises in deterministic mode. Sorting puts NaN last.
    middles = ((~values.isnan()).sum(-1, keepdim=True) - 1).clamp(min=0) // 2
    return values.sort(-1).values.gather(-1, middles)[..., 0]
