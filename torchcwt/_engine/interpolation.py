"""The filter that interpolates narrow rows, which is cheaper than a long inverse FFT.

As in a non-uniform FFT, the interpolation filter is a short Kaiser window, and its spectrum is
divided out of the row's filter beforehand. If the band is oversampled twice, 8 taps are exact in
float32, and 18 in float64.

The window and its spectrum are ratios of numbers near exp(beta). Computing those numbers separately
would lose two digits, so both functions work with scaled Bessel functions.
"""

import math
from functools import cache

import numpy as np
import torch
from scipy import special

from .band_plan import BandPlan

TAPS = {torch.float32: 8, torch.float64: 18}


@cache
def kaiser_window(upsampling: int, taps: int) -> np.ndarray:
    """Return the window (taps * upsampling,) at the rate of the columns.

    It starts `taps` / 2 points before its centre.
    """
    size = taps * upsampling
    beta, square = _beta(taps), (2 * np.arange(size) / size - 1) ** 2
    root = np.sqrt(1 - square)
    values = special.i0e(beta * root) / special.i0e(beta) * np.exp(-beta * square / (1 + root))
    return np.where(root > 0, values, 0)


def kaiser_spectrum(band_plan: BandPlan, taps: int, centre: float = 0) -> np.ndarray:
    """Return the window's spectrum (n_bins,) on a band's bins, modulated to the bin `centre`."""
    bins = np.arange(band_plan.first_bin, band_plan.first_bin + band_plan.n_bins)
    frequency = (bins - centre) * float(band_plan.cycles_per_point)
    beta, square = _beta(taps), (math.pi * taps * frequency) ** 2
    root = np.sqrt(beta**2 - square)
    sinh = np.exp(-square / (beta + root)) * -np.expm1(-2 * root) / 2
    return taps * sinh / root / special.i0e(beta)


def _beta(taps: int) -> float:
    """Return the Kaiser window's usual shape parameter for twofold oversampling."""
    return math.pi * math.sqrt((0.75 * taps) ** 2 - 0.8)
