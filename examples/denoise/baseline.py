"""The classical baseline: thresholding a discrete wavelet transform (DWT), by PyWavelets."""

import itertools
import warnings
from typing import NamedTuple

import numpy as np
import pywt


class Thresholding(NamedTuple):
    """One setting of the method. Call it on noisy windows (batch, T) to clean them."""

    wavelet: str
    level: int
    factor: float  # The ratio of the threshold to the noise's estimated standard deviation.
    per_level: bool  # Whether to estimate the noise in each level, rather than in the finest.
    mode: str
    keep_approximation: bool

    def __call__(self, noisy: np.ndarray) -> np.ndarray:
        with warnings.catch_warnings(action="ignore"):  # Deep levels warn of boundary effects.
            approximation, *details = pywt.wavedec(noisy, self.wavelet, level=self.level)
        bands = [approximation * self.keep_approximation]
        for detail in details:
            size = np.median(abs(detail if self.per_level else details[-1]), -1, keepdims=True)
            with np.errstate(all="ignore"):
                shrunk = pywt.threshold(detail, self.factor * size / 0.6745, self.mode)
            bands.append(np.nan_to_num(shrunk))
        return pywt.waverec(bands, self.wavelet)[..., : noisy.shape[-1]]


def tune(noisy: np.ndarray, clean: np.ndarray) -> Thresholding:
    """Return the setting with the best mean SNR on the windows `noisy` and `clean` (batch, T)."""
    both = True, False
    grid = itertools.product(
        ("sym4", "sym8"),
        range(4, 10),
        (0.25, 0.5, 1, 2, 3, 5, 8, 12),
        both,
        ("soft", "garrote"),
        both,
    )
    return min(
        (Thresholding(*settings) for settings in grid),
        key=lambda method: np.log(((method(noisy) - clean) ** 2).sum(-1)).mean(),
    )
