"""Raising the rate of narrow rows by a short kernel, which is cheaper than a long FFT.

As in a non-uniform FFT, the kernel is a Kaiser window, and its spectrum is divided out of the
filter beforehand. With the band oversampled twice, 8 taps are exact in float32 and 18 in float64.
"""

import math
from functools import cache

import numpy as np
import torch
from scipy import special

TAPS = {torch.float32: 8, torch.float64: 18}


@cache
def kaiser(factor: int, taps: int) -> np.ndarray:
    """The kernel at the rate of the columns, from `taps` / 2 points before its centre."""
    room = 1 - (2 * np.arange(taps * factor) / (taps * factor) - 1) ** 2
    return np.where(room > 0, special.i0(_beta(taps) * np.sqrt(room)), 0) / special.i0(_beta(taps))


def kaiser_spectrum(frequency: np.ndarray, taps: int) -> np.ndarray:
    """At frequencies in cycles per point."""
    root = np.sqrt(_beta(taps) ** 2 - (math.pi * taps * frequency) ** 2)
    return taps * np.sinh(root) / root / special.i0(_beta(taps))


def _beta(taps: int) -> float:
    return math.pi * math.sqrt((0.75 * taps) ** 2 - 0.8)  # The usual choice for twofold.
