"""Twiddle factors that keep their precision, however many cycles their phase makes."""

import math
from fractions import Fraction

import numpy as np
import torch

from .band_plan import BandPlan
from .interpolation import TAPS, kaiser_spectrum


def phasor(index: np.ndarray, cycles: Fraction) -> np.ndarray:
    """Return exp(2 pi i * index * cycles). Whole cycles are dropped in integer arithmetic."""
    period = cycles.denominator
    angle = (index % period * (cycles.numerator % period) % period) * (2 * math.pi / period)
    return np.exp(1j * angle)


def filter_twiddle(band_plan: BandPlan, dtype: torch.dtype, centre: float = 0) -> np.ndarray:
    """Return the factors (n_bins,) that both backends fold into a band's filters.

    They normalise the FFT, and shift the first point to the time `band_plan.offset`. If the band is
    interpolated, they also divide out the interpolation filter, which is centred on bin `centre`.
    """
    first_bin, n_bins, size = band_plan.first_bin, band_plan.n_bins, band_plan.blocks.size
    # The outer product of two short ranges takes far fewer exponentials than one long range.
    step = math.isqrt(n_bins) + 1
    coarse = phasor(np.arange(first_bin, first_bin + n_bins, step), band_plan.offset / size)
    fine = phasor(np.arange(step), band_plan.offset / size) / size
    factors = np.outer(coarse, fine).ravel()[:n_bins]
    if band_plan.is_interpolated:
        return factors / kaiser_spectrum(band_plan, TAPS[dtype], centre)
    return factors
