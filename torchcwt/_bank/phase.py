"""Minimum-phase factorisation by the cepstrum."""

import math

import torch
from torch import Tensor


def circle(size: int) -> Tensor:
    """The FFT's frequencies, with DC moved just aside so that a zero there can be divided out."""
    return torch.arange(size, dtype=torch.float64).clamp(min=1e-6) * (2 * math.pi / size)


def difference_gain(omega: Tensor) -> Tensor:
    """The size of 1 - exp(-i omega). Its logarithm would ring for ever in the cepstrum."""
    return 2 * torch.sin(omega / 2)


def causal_part(size: int) -> Tensor:
    """The weights that turn the cepstrum of a power into that of its minimum-phase factor."""
    lag = torch.arange(size, dtype=torch.float64)
    return ((size - 2 * lag).sign() + lag.sign()) / 2


def minimum_phase(power: Tensor) -> Tensor:
    """The causal spectrum of least delay whose squared size on the FFT's bins is `power`."""
    return torch.fft.fft(torch.fft.ifft(power.log()) * causal_part(len(power))).exp()
