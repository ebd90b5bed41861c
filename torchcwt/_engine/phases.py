"""Phase factors that lose no digits, however many turns they make."""

import math
from fractions import Fraction

import numpy as np

from .task import Group


def phasor(index: np.ndarray, turns: Fraction) -> np.ndarray:
    """exp(2 pi i index turns). Whole turns are dropped in integers."""
    period = turns.denominator
    angle = (index % period * (turns.numerator % period) % period) * (2 * math.pi / period)
    return np.exp(1j * angle)


def shift(group: Group) -> np.ndarray:
    """For each of a group's bins, the factor that normalises the FFT and moves it to `offset`."""
    size, step = group.segments.size, math.isqrt(group.width) + 1
    # The product of two short runs takes far fewer exponentials.
    coarse = phasor(np.arange(group.low, group.low + group.width, step), group.offset / size)
    fine = phasor(np.arange(step), group.offset / size) / size
    return np.outer(coarse, fine).ravel()[: group.width]
