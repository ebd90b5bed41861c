"""Minimum-phase spectral factorisation by the cepstrum.

The cepstrum is the inverse FFT of the log power. Keeping only its causal half and transforming back
gives the logarithm of the causal filter that has this power and the least delay.
"""

import math

import torch
from torch import Tensor


def fft_frequencies(size: int) -> Tensor:
    """Return the frequencies (size,) of an FFT, from 0 to 2 pi.

    The first is moved slightly above 0, so that a zero at DC can be divided out.
    """
    return torch.arange(size, dtype=torch.float64).clamp(min=1e-6) * (2 * math.pi / size)


def first_difference_gain(omega: Tensor) -> Tensor:
    """Return |1 - exp(-i omega)|, the gain of the filter x[t] - x[t - 1].

    The cepstrum of a zero at DC decays very slowly. So callers divide a magnitude by this before
    they factorise it, and apply the first difference afterwards.
    """
    return 2 * torch.sin(omega / 2)


def cepstral_window(size: int) -> Tensor:
    """Return the weights (size,) that turn a power's cepstrum into its minimum-phase factor's."""
    lag = torch.arange(size, dtype=torch.float64)
    return ((size - 2 * lag).sign() + lag.sign()) / 2


def minimum_phase_spectrum(power: Tensor) -> Tensor:
    """Return the minimum-phase spectrum (size,) whose squared magnitude is `power` (size,)."""
    return torch.fft.fft(torch.fft.ifft(power.log()) * cepstral_window(len(power))).exp()
