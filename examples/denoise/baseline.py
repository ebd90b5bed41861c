"""The classical method to beat: thresholding a discrete wavelet transform, by PyWavelets."""

import itertools
import warnings
from typing import NamedTuple

import numpy as np
import pywt


class Thresholding(NamedTuple):
    """One setting of the method, which is called on noisy windows."""

    wavelet: str
    level: int
    factor: float  # The threshold over the noise's estimated size.
    per_level: bool  # Estimate the noise in each level rather than in the finest.
    mode: str
    keep_approximation: bool

    def __call__(self, noisy: np.ndarray) -> np.ndarray:
        with warnings.catch_warnings(action="ignore"):  # That deep levels feel the ends.
            approximation, *details = pywt.wavedec(noisy, self.wavelet, level=self.level)
        bands = [approximation * self.keep_approximation]
        for detail in details:
            size = np.median(abs(detail if self.per_level else details[-1]), -1, keepdims=True)
            with np.errstate(all="ignore"):
                shrunk = pywt.threshold(detail, self.factor * size / 0.6745, self.mode)
            bands.append(np.nan_to_num(shrunk))
        return pywt.waverec(bands, self.wavelet)[..., : noisy.shape[-1]]


def tune(noisy: np.ndarray, clean: np.ndarray) -> Thresholding:
    """The settings with the best mean SNR on these windows."""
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
