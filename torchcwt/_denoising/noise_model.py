"""What the denoiser takes the noise to be: a spectrum, times a level that may change slowly.

A signal can only add to the noise. So the level is estimated in many bands of several spectrograms,
and the quietest of those estimates are the right ones. A short window finds the noise between
spikes, and a long one finds it between tones. All arrays are NumPy's, and signals have the shape
(T,).
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
import scipy
import torch

from .._layers.layer import set_input_checks
from .._layers.multirate import MultirateCWT
from .._layers.shrinkage import Shrinkage
from .._wavelets import Morlet

SEGMENT = 4096  # A long signal has one level for each so many samples.
_MIN_RISE = 5  # A rise in the level that lasts for fewer segments is taken for signal.
_MAX_STEADY_RATIO = 1.25  # Levels within this factor of their median are replaced by it.
_SILENT_RUN = 32  # So many equal samples in a row are digital silence, which holds no noise.
_WINDOWS = 16, 64, 256, 1024
_BANDS, _MIN_VALUES = 8, 24  # A spectrogram has so many bands, if each gets this many values.
# The logarithm of the median of n magnitudes scatters by this number over the root of n, and an
# estimate counts as possibly the quietest within so many such deviations.
_SCATTER, _DEVIATIONS = 0.8, 2.0
# This turns the lower quartile of white noise's steps into the median of its spectrogram. The
# quartile scatters as much as the median of so many times fewer values.
_QUARTILE_OF_STEPS, _STEPS_PER_VALUE = 1.8475, 5
_EXCERPT = 2**16  # So many samples tell where a low-pass filter has ended the noise.
# Above that end the level is below the first share of the noise's, and up to it above the second.
_EMPTY_LEVEL, _FULL_LEVEL = 0.1, 0.7
_MAX_RESOLUTION = 8192  # The spectrum of a recorded noise has at most half as many bins.


class NoiseModel(NamedTuple):
    """Noise whose power at each frequency and time is `spectrum` times the square of `levels`.

    Attributes:
        spectrum: (n,), at evenly spaced frequencies from 0 to Nyquist. It is 1 for white noise.
        levels: (segments,), the standard deviation in each `SEGMENT`, or (1,) if it is steady.
    """

    spectrum: np.ndarray
    levels: np.ndarray

    @classmethod
    def white(cls, level: float) -> "NoiseModel":
        return cls(np.ones(2), np.array([level]))

    @classmethod
    def recorded(cls, noise: np.ndarray) -> "NoiseModel":
        """Measure a recording of noise alone by Welch's method."""
        noise = noise[~is_silent(noise)].astype(np.float64)
        if len(noise) < 2 or not (peak := np.ptp(noise)):
            return cls.white(0)
        noise = (noise - noise.mean()) / peak
        size = min(2 * max(len(noise) // 8, 1), _MAX_RESOLUTION)
        if size < _WINDOWS[0]:  # So few samples tell nothing about a colour.
            return cls.white(peak * noise.std(ddof=1))
        window, starts = _hann(size), range(0, len(noise) - size + 1, size // 4)
        power = sum(abs(np.fft.rfft(noise[i : i + size] * window)) ** 2 for i in starts)
        return cls(np.asarray(power) / len(starts), np.array([peak]))

    @classmethod
    def estimated(cls, x: np.ndarray) -> "NoiseModel":
        """Estimate white noise under a signal, which a low-pass filter may have ended."""
        spectrum, top = _low_pass(x)
        if len(x) < 2 * _MIN_RISE * SEGMENT:
            return cls(spectrum, np.array([_level(x, top)]))
        starts = (min(start, len(x) - SEGMENT) for start in range(0, len(x), SEGMENT))
        levels = np.array([_level(x[start : start + SEGMENT], top) for start in starts])
        if not (sounding := np.flatnonzero(levels)).size:
            return cls.white(0)
        own = levels[sounding]
        # An opening removes the short rises, and keeps steps and ramps.
        floor = scipy.ndimage.grey_opening(own, _MIN_RISE, mode="nearest")
        median = np.median(own)
        floor[abs(np.log(floor / median)) < math.log(_MAX_STEADY_RATIO)] = median
        return cls(spectrum, np.interp(np.arange(len(levels)), sounding, floor))

    def levels_at(self, start: int, stop: int) -> np.ndarray:
        """Return the level of each of these samples, or one level (1,) if they share it."""
        if len(self.levels) == 1:
            return self.levels
        centres = (np.arange(len(self.levels)) + 0.5) * SEGMENT
        levels = np.interp(np.arange(start, stop), centres, self.levels)
        return levels if np.ptp(levels) else levels[:1]


def is_silent(x: np.ndarray) -> np.ndarray:
    """Return which samples (T,) belong to a long run of equal ones."""
    runs = np.diff(np.flatnonzero(x[1:] != x[:-1]), prepend=-1, append=len(x) - 1)
    return np.repeat(runs >= _SILENT_RUN, runs)


def _level(x: np.ndarray, top: float) -> float:
    """Return the level of the noise in `x` below the frequency `top`, or 0 if none can be found."""
    silent, x = is_silent(x), x.astype(np.float64)
    if not (peak := np.ptp(x)):
        return 0.0
    x, medians, counts = (x - x[0]) / peak, [], []
    for size in _WINDOWS:
        # The first two bins hold the offset and any trend.
        magnitudes = _spectrogram(x, silent, size)[:, 2 : math.ceil(top * size)]
        if magnitudes.size >= _MIN_VALUES:
            n_bands = min(_BANDS, magnitudes.shape[1], magnitudes.size // _MIN_VALUES)
            for band in np.array_split(magnitudes, n_bands, 1):
                medians.append(np.partition(band.ravel(), band.size // 2)[band.size // 2])
                counts.append(band.size)
    if not medians or not min(medians):
        return 0.0
    if top == 0.5 and len(steps := abs(np.diff(x))[~(silent[1:] | silent[:-1])]) >= _MIN_VALUES:
        # Even the shortest window can be too long for dense spikes, but single steps are not.
        # Steps of 0 come from rounding, and say only that the noise is below the smallest one.
        quartile = max(np.quantile(steps, 0.25), steps.min(where=steps > 0, initial=1) / 2)
        medians.append(quartile * _QUARTILE_OF_STEPS)
        counts.append(len(steps) // _STEPS_PER_VALUE)
    logs, scatter = np.log(medians), _SCATTER / np.sqrt(counts)
    bound = (logs + _DEVIATIONS * scatter).min()
    quietest = logs - _DEVIATIONS * scatter <= bound
    mean = np.average(logs[quietest], weights=scatter[quietest] ** -2)
    return peak * math.exp(min(mean, bound)) / math.sqrt(math.log(2))


def _spectrogram(x: np.ndarray, silent: np.ndarray, size: int) -> np.ndarray:
    """Return the magnitudes (frames, size // 2 + 1) of the frames that have no silence."""
    if len(x) < size:
        return np.empty((0, size // 2 + 1))
    frames, flags = (np.lib.stride_tricks.sliding_window_view(v, size) for v in (x, silent))
    frames = frames[:: size // 2]
    if silent.any():
        frames = frames[~flags[:: size // 2].any(1)]
    return abs(np.fft.rfft(frames * _hann(size)))


def _low_pass(x: np.ndarray) -> tuple[np.ndarray, float]:
    """Return the `NoiseModel.spectrum` of the noise in `x`, and the frequency at which it falls."""
    white, size = (np.ones(2), 0.5), _WINDOWS[2]
    starts = range(0, len(x), SEGMENT * math.ceil(len(x) / _EXCERPT))
    excerpt = np.concatenate([x[start : start + SEGMENT] for start in starts]).astype(np.float64)
    if not (peak := np.ptp(excerpt)):
        return white
    excerpt = (excerpt - excerpt.mean()) / peak
    magnitudes = _spectrogram(excerpt, is_silent(excerpt), size)
    if len(magnitudes) < _BANDS:
        return white
    levels = np.median(magnitudes, 0) / math.sqrt(math.log(2))
    if levels[-2] > _EMPTY_LEVEL * levels.max():
        return white
    transform, shrinkage = _estimator()
    level = float(shrinkage.estimate_noise(transform(torch.from_numpy(excerpt).float())))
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
