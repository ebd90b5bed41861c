"""Raising the rate of narrow rows by a short kernel, which is cheaper than a long FFT.

As in a non-uniform FFT, the kernel is a Kaiser window, and its spectrum is divided out of the
filter beforehand. With the band oversampled twice, 8 taps are exact in float32 and 18 in float64.
"""

import math
from functools import cache

import numpy as np
import torch
from scipy import special

from .task import Group

TAPS = {torch.float32: 8, torch.float64: 18}


# Both functions are ratios of numbers near exp(beta), which taken apart would lose two digits.


@cache
def kaiser(factor: int, taps: int) -> np.ndarray:
    """The kernel at the rate of the columns, from `taps` / 2 points before its centre."""
    beta, square = _beta(taps), (2 * np.arange(taps * factor) / (taps * factor) - 1) ** 2
    root = np.sqrt(1 - square)
    values = special.i0e(beta * root) / special.i0e(beta) * np.exp(-beta * square / (1 + root))
    return np.where(root > 0, values, 0)


def kaiser_spectrum(group: Group, taps: int, centre: float = 0) -> np.ndarray:
    """On a group's bins, for the kernel moved up to the bin `centre`."""
    turns, period = group.rate.as_integer_ratio()
    frequency = (np.arange(group.low, group.low + group.width) - centre) * (turns / period)
    beta, square = _beta(taps), (math.pi * taps * frequency) ** 2
    root = np.sqrt(beta**2 - square)
    sinh = np.exp(-square / (beta + root)) * -np.expm1(-2 * root) / 2
    return taps * sinh / root / special.i0e(beta)


def _beta(taps: int) -> float:
    return math.pi * math.sqrt((0.75 * taps) ** 2 - 0.8)  # The usual choice for twofold.
