"""Phase factors that lose no digits, however many turns they make."""

import math
from fractions import Fraction

import numpy as np
import torch

from .interpolation import TAPS, kaiser_spectrum
from .task import Group


def phasor(index: np.ndarray, turns: Fraction) -> np.ndarray:
    """exp(2 pi i index turns). Whole turns are dropped in integers."""
    period = turns.denominator
    angle = (index % period * (turns.numerator % period) % period) * (2 * math.pi / period)
    return np.exp(1j * angle)


def shift(group: Group, dtype: torch.dtype, centre: float = 0) -> np.ndarray:
    """For each of a group's bins, the factor that normalises the FFT and moves it to `offset`.

    It also undoes any kernel that interpolates, whose band lies around the bin `centre`.
    """
    size, step = group.segments.size, math.isqrt(group.width) + 1
    # The product of two short runs takes far fewer exponentials.
    coarse = phasor(np.arange(group.low, group.low + group.width, step), group.offset / size)
    fine = phasor(np.arange(step), group.offset / size) / size
    factor = np.outer(coarse, fine).ravel()[: group.width]
    return factor / kaiser_spectrum(group, TAPS[dtype], centre) if group.factor > 1 else factor
