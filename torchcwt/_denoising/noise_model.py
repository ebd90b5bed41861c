"""What the denoiser takes the noise to be: a spectrum, times a level that may change slowly.

A signal can only add to the noise. So the level is estimated in many bands of several spectrograms,
and the quietest of those estimates are the right ones. A short window finds the noise between
spikes, and a long one finds it between tones. All arrays are NumPy's, and signals have the shape
(T,).
"""

import math
from functools import cache
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
import scipy
import torch
from numpy.lib.stride_tricks import sliding_window_view

from .._layers.layer import set_input_checks
from .._layers.multirate import MultirateCWT
from .._layers.shrinkage import Shrinkage
from .._wavelets import Morlet
from .gaps import find_silence

_SEGMENT = 4096  # A long signal has one level for each segment of this length.
_SEGMENTS_AT_ONCE = 16
_MIN_RISE = 5  # A rise in the level that lasts for fewer segments is taken for signal.
_MAX_STEADY_RATIO = 1.25  # Levels within this factor of their median are replaced by it.
_WINDOWS = 16, 64, 256, 1024
_BANDS, _MIN_VALUES = 8, 24  # A spectrogram has so many bands, if each gets this many values.
# The logarithm of the median of n magnitudes scatters by this number over the root of n, and an
# estimate counts as possibly the quietest within so many such deviations.
_SCATTER, _DEVIATIONS = 0.8, 2.0
# For white noise of unit variance, this is the median of its spectrogram's Rayleigh magnitudes, and
# the lower quartile of the sizes of its steps.
_MEDIAN_MAGNITUDE = math.sqrt(math.log(2))
_QUARTILE_OF_STEPS = NormalDist(sigma=math.sqrt(2)).inv_cdf(0.625)
_STEPS_PER_VALUE = 5  # That quartile scatters as the median of this many times fewer values does.
_EXCERPT = 2**15  # This many samples stand for a long signal, as in the search for a low-pass.
# Above a low-pass the level is below the first share of the noise's, and up to it above the second.
_EMPTY_LEVEL, _FULL_LEVEL = 0.1, 0.7
# A burst above this multiple of the level is left out, since it would fill the long wavelets.
_MAX_CREST = 300
_MAX_RESOLUTION = 8192  # The spectrum of a recorded noise has at most half as many bins.


class NoiseModel(NamedTuple):
    """Noise whose power at each frequency and time is `spectrum` times the square of `levels`.

    Attributes:
        spectrum: (n,), at evenly spaced frequencies from 0 to Nyquist. It is 1 for white noise.
        levels: (n,), the standard deviation at each of `times`, or (1,) if it is steady.
        times: (n,), in samples.
    """

    spectrum: np.ndarray
    levels: np.ndarray
    times: np.ndarray = np.zeros(1)

    @classmethod
    def white(cls, levels: np.ndarray) -> "NoiseModel":
        """Return white noise, given its level at each sample (T,) or at all of them (1,)."""
        return cls(np.ones(2), levels, np.arange(len(levels)))

    @classmethod
    def recorded(cls, noise: np.ndarray) -> "NoiseModel":
        """Measure a recording of noise alone, which has no digital silence."""
        if len(noise) < 2 or not (peak := np.ptp(noise)):
            return cls.white(np.zeros(1))
        noise = (noise - noise.mean()) / peak
        size = min(2 * max(len(noise) // 8, 1), _MAX_RESOLUTION)
        if size < _WINDOWS[0]:  # So few samples tell nothing about a colour.
            return cls.white(np.array([peak * noise.std(ddof=1)]))
        return cls(welch(noise, size), np.array([peak]))

    @classmethod
    def estimated(cls, x: np.ndarray, silent: np.ndarray, missing: np.ndarray) -> "NoiseModel":
        """Estimate white noise under a signal, which a low-pass filter may have ended.

        `silent` (T,) marks the samples that have no noise, and `missing` has the indices of those
        that were filled in. Without those, white noise is still white.
        """
        if len(missing):
            model = cls.estimated(np.delete(x, missing), np.delete(silent, missing), missing[:0])
            known_before = missing - np.arange(len(missing))
            return model._replace(times=model.times + np.searchsorted(known_before, model.times))
        spectrum, top = _low_pass(x, silent)
        if len(x) < 2 * _MIN_RISE * _SEGMENT:
            return cls(spectrum, _levels(x[None], silent, top))
        starts = np.minimum(np.arange(0, len(x), _SEGMENT), len(x) - _SEGMENT)
        levels = _levels_of_segments(x, silent, starts, top)
        if not (sounding := levels > 0).any():
            return cls.white(np.zeros(1))
        # An opening removes the short rises, and keeps steps and ramps.
        floor = scipy.ndimage.grey_opening(levels[sounding], _MIN_RISE, mode="nearest")
        median = np.median(levels[sounding])
        floor[abs(np.log(floor / median)) < math.log(_MAX_STEADY_RATIO)] = median
        return cls(spectrum, floor, starts[sounding] + _SEGMENT / 2)

    def levels_at(self, part: slice) -> np.ndarray:
        """Return the level of each of these samples, or one level (1,) if they share it."""
        if len(self.levels) == 1:
            return self.levels
        first, last = np.searchsorted(self.times, [part.start, part.stop])
        near = slice(max(first - 1, 0), last + 1)
        levels = np.interp(np.arange(part.start, part.stop), self.times[near], self.levels[near])
        return levels if np.ptp(levels) else levels[:1]


def excerpt(x: np.ndarray) -> np.ndarray:
    """Return segments that are spread over `x`, joined to about `_EXCERPT` samples."""
    starts = range(0, len(x), _SEGMENT * math.ceil(len(x) / _EXCERPT))
    return np.concatenate([x[start : start + _SEGMENT] for start in starts])


def white_level(x: np.ndarray) -> float:
    """Return the usual level of the white noise under `x`, which may hold NaN."""
    known = (some := excerpt(x).astype(np.float64))[~np.isnan(some)]
    return float(_levels(known[None], find_silence(known), 0.5)[0]) if len(known) else 0.0


def welch(x: np.ndarray, size: int, padding: int = 1) -> np.ndarray:
    """Return the mean power (padding * size // 2 + 1,) of frames. It is 1 for unit white noise."""
    starts = range(0, len(x) - size + 1, max(size // 4, 1))
    spectra = (scipy.fft.rfft(x[i : i + size] * _hann(size), padding * size) for i in starts)
    return np.asarray(sum(abs(spectrum) ** 2 for spectrum in spectra)) / len(starts)


def _spectrogram(x: np.ndarray, silent: np.ndarray, size: int) -> np.ndarray:
    """Return the magnitudes (..., frames, size // 2 + 1) of `x` (..., T) outside any silence."""
    if x.shape[-1] < size:
        return np.empty((*x.shape[:-1], 0, size // 2 + 1))
    frames = sliding_window_view(x, size, -1)[..., :: size // 2, :]
    if silent.any():
        frames = frames[..., ~sliding_window_view(silent, size)[:: size // 2].any(1), :]
    return abs(scipy.fft.rfft(frames * _hann(size)))


def _levels_of_segments(
    x: np.ndarray, silent: np.ndarray, starts: np.ndarray, top: float
) -> np.ndarray:
    """Return the level (segments,) of each segment. Those without silence are taken in batches."""
    segments, flags = (sliding_window_view(v, _SEGMENT) for v in (x, silent))
    has_silence, levels = np.array([flags[start].any() for start in starts]), np.empty(len(starts))
    plain = np.flatnonzero(~has_silence)
    batches = [plain[i : i + _SEGMENTS_AT_ONCE] for i in range(0, len(plain), _SEGMENTS_AT_ONCE)]
    for batch in [*batches, *np.flatnonzero(has_silence)[:, None]]:
        levels[batch] = _levels(segments[starts[batch]], flags[starts[batch[0]]], top)
    return levels


def _levels(x: np.ndarray, silent: np.ndarray, top: float) -> np.ndarray:
    """Return the levels (batch,) of the noise in `x` (batch, T) below the frequency `top`.

    A level is 0 if none can be found.
    """
    x = x.astype(np.float64)
    peaks = np.ptp(x, axis=1)
    x, found, counts = (x - x[:, :1]) / np.where(peaks, peaks, 1)[:, None], [], []
    for size in _WINDOWS:
        # The first two bins hold the offset and any trend.
        magnitudes = _spectrogram(x, silent, size)[..., 2 : math.ceil(top * size)]
        if (count := magnitudes[0].size) >= _MIN_VALUES:
            n_bands = min(_BANDS, magnitudes.shape[2], count // _MIN_VALUES)
            for band in np.array_split(magnitudes, n_bands, 2):
                counts.append(n := band[0].size)
                medians = np.partition(band.reshape(-1, n), n // 2)[:, n // 2]
                found.append(medians / _MEDIAN_MAGNITUDE)
    if not found:
        return np.zeros(len(x))
    steps = abs(np.diff(x))[:, ~(silent[1:] | silent[:-1])]
    if top == 0.5 and (n := steps.shape[1]) >= _MIN_VALUES:
        # Even the shortest window can be too long for dense spikes, but single steps are not.
        # Steps of 0 come from rounding, and say only that the noise is below the smallest one.
        smallest = np.where(steps > 0, steps, 1).min(1)
        quartiles = np.maximum(np.partition(steps, n // 4)[:, n // 4], smallest / 2)
        found.append(quartiles / _QUARTILE_OF_STEPS)
        counts.append(n // _STEPS_PER_VALUE)
    has_noise = np.min(found, 0) > 0
    logs, scatter = np.log(np.where(has_noise, found, 1)), _SCATTER / np.sqrt(counts)[:, None]
    bounds = (logs + _DEVIATIONS * scatter).min(0)
    quietest = logs - _DEVIATIONS * scatter <= bounds
    means = np.average(logs, 0, weights=quietest / scatter**2)
    return has_noise * peaks * np.exp(np.minimum(means, bounds))


def _low_pass(x: np.ndarray, silent: np.ndarray) -> tuple[np.ndarray, float]:
    """Return the `NoiseModel.spectrum` of the noise in `x`, and the frequency at which it falls."""
    white, size, some = (np.ones(2), 0.5), _WINDOWS[2], excerpt(x).astype(np.float64)
    if not (peak := np.ptp(some)):
        return white
    some = (some - np.median(some)) / peak
    magnitudes = _spectrogram(some, excerpt(silent), size)
    if len(magnitudes) < _BANDS:
        return white
    levels = np.median(magnitudes, 0) / _MEDIAN_MAGNITUDE
    if levels[-2] > _EMPTY_LEVEL * levels.max():
        return white
    transform, shrinkage = _estimator()
    is_burst = scipy.ndimage.maximum_filter1d(np.abs(some) >= _MAX_CREST * levels.max(), size)
    if len(some := some[~is_burst]) < size:
        return white
    level = float(shrinkage.estimate_noise(transform(torch.from_numpy(some).float())))
    full = np.flatnonzero(levels > _FULL_LEVEL * level)
    if levels[-2] >= _EMPTY_LEVEL * level or not full.size:
        return white
    levels[: full[-1]] = level
    return (levels / level).clip(max=1) ** 2, full[-1] / size


@cache
def _hann(size: int) -> np.ndarray:
    """Return a Hann window under which white noise keeps its power."""
    window = np.sin(np.arange(size) * (math.pi / size)) ** 2
    return window / np.linalg.norm(window)


@cache
def _estimator() -> tuple[MultirateCWT, Shrinkage]:
    set_input_checks(transform := MultirateCWT(Morlet(9)), pending=False)
    return transform, Shrinkage(transform)
