"""Taking the lowest frequencies of a signal to a lower rate, and putting them back.

The denoiser's wavelets end at about a 300th of the sample rate. What lies below is cleaned as a
signal of its own, at a rate that is `FACTOR` times lower. Sample m of that lies in the middle of
the samples from m * FACTOR on. Both signals are mirrored at their ends.
"""

import numpy as np
import scipy
from numpy.lib.stride_tricks import sliding_window_view

from . import blocks
from .noise_model import NoiseModel

FACTOR = 32
# In cycles per sample of the lower rate, the band that is put back fades out around 0.15, and ends
# at 0.25. The filter that changes the rate passes that, and stops from 0.7 on, both to within 1e-4.
_CROSSOVER, _CROSSOVER_REACH, _RATE_REACH, _KAISER_BETA = 0.15, 13, 6, 8.0
_CHUNK = 2**13  # This many samples of the lower rate are made or used at a time, to save memory.
_DRIFT_BLOCK, _DRIFT_SMOOTHING = 1024, 4  # The second is a standard deviation in bins of the DCT.
# A band is all noise up to this multiple of the recording's power. A slow noise changes its level
# by that much from one minute to the next, as the MIT-BIH records of noise do.
_DRIFT_MARGIN = 2
_KURTOSIS_DEVIATIONS = 4  # Gaussian noise hardly ever strays by this many standard deviations.


def decimated(x: np.ndarray) -> np.ndarray:
    """Return the signal `x` (T,) at the lower rate: (ceil(T / FACTOR),), in float64."""
    low, taps = np.empty(-(-len(x) // FACTOR)), _rate_taps()
    for start in range(0, len(low), _CHUNK):
        count = len(low[start : start + _CHUNK])
        times = np.arange((start - _RATE_REACH) * FACTOR, (start + count + _RATE_REACH) * FACTOR)
        products = _mirrored(x, times).reshape(-1, FACTOR) @ taps.T
        low[start : start + count] = sum(products[i : i + count, i] for i in range(len(taps)))
    return low


def replace(x: np.ndarray, low: np.ndarray, silent: np.ndarray) -> None:
    """Give `x` (T,) the lowest frequencies of `low`, in place and where it is not `silent` (T,)."""
    crossover = _low_pass(_CROSSOVER, 2 * _CROSSOVER_REACH + 1)
    change = scipy.ndimage.convolve1d(low - decimated(x), crossover, mode="reflect")
    taps = FACTOR * _rate_taps()[::-1]
    for start in range(0, len(low), _CHUNK):
        near = _mirrored(change, np.arange(start - _RATE_REACH, start + _CHUNK + _RATE_REACH))
        part = slice(start * FACTOR, (start + _CHUNK) * FACTOR)
        windows = sliding_window_view(near, len(taps))[: len(low) - start]
        x[part] += (windows @ taps).ravel()[: len(x[part])] * ~silent[part]


def has_heavy_tails(noise: np.ndarray) -> bool:
    """Return whether a recording (n,), once it is whitened, has a kurtosis beyond a Gaussian's."""
    if not (unit := np.ptp(noise)):
        return False
    spectrum, power = _spectrum(noise, unit)
    squares = scipy.fft.idct(spectrum / np.sqrt(power)) ** 2
    excess = np.mean(squares**2) / np.mean(squares) ** 2 - 3
    return bool(excess > _KURTOSIS_DEVIATIONS * np.sqrt(24 / len(noise)))


def subtract_drift(low: np.ndarray, silent: np.ndarray, noise: NoiseModel) -> None:
    """Remove from `low`, in place, the frequencies at which it is hardly stronger than `noise`.

    This spectral subtraction is for a noise with heavy tails, whose large values thresholds would
    keep as events. On Gaussian noise it is several decibels worse than they are.
    """

    def find(block: np.ndarray, part: slice) -> np.ndarray:
        if not (unit := np.ptp(block)):
            return np.zeros_like(block)
        spectrum, own = _spectrum(block, unit)
        positions = np.arange(len(block)) * ((len(noise.spectrum) - 1) / len(block))
        power = np.interp(positions, np.arange(len(noise.spectrum)), noise.spectrum)
        ratio = _DRIFT_MARGIN * power * min(noise.levels[0] / unit, 1e6) ** 2 / own
        removed = scipy.fft.idct(spectrum * ratio.clip(max=1) ** 2, norm="ortho")
        return unit * removed * ~silent[part]

    blocks.subtract(low, find, _DRIFT_BLOCK, _DRIFT_BLOCK // 4)


def _spectrum(x: np.ndarray, unit: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the DCT (n,) of `x` (n,) without its mean, and the smoothed power (n,) of that."""
    spectrum = scipy.fft.dct((x - x.mean()) / unit, norm="ortho")
    return spectrum, scipy.ndimage.gaussian_filter1d(spectrum**2, _DRIFT_SMOOTHING) + 1e-30


def _rate_taps() -> np.ndarray:
    """Return the filter that changes the rate, cut into rows (2 * _RATE_REACH + 1, FACTOR)."""
    return _low_pass(0.5 / FACTOR, (2 * _RATE_REACH + 1) * FACTOR).reshape(-1, FACTOR)


def _low_pass(cutoff: float, size: int) -> np.ndarray:
    taps = np.sinc(2 * cutoff * (np.arange(size) - (size - 1) / 2)) * np.kaiser(size, _KAISER_BETA)
    return taps / taps.sum()


def _mirrored(x: np.ndarray, times: np.ndarray) -> np.ndarray:
    index = times % (2 * len(x))
    return x[np.minimum(index, 2 * len(x) - 1 - index)]
