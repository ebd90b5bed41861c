"""Minimum-phase factorisation by the cepstrum."""

import math

import torch
from torch import Tensor


def circle(size: int, device: torch.device | None = None) -> Tensor:
    """The FFT's frequencies, with DC moved just aside so that a zero there can be divided out."""
    bins = torch.arange(size, dtype=torch.float64, device=device).clamp(min=1e-6)
    return bins * (2 * math.pi / size)


def difference_gain(omega: Tensor) -> Tensor:
    """The size of 1 - exp(-i omega). Its logarithm would ring for ever in the cepstrum."""
    return 2 * torch.sin(omega / 2)


def minimum_phase(power: Tensor) -> Tensor:
    """The causal spectrum of least delay whose squared size on the FFT's bins is `power`."""
    size = power.shape[-1]
    lag = torch.arange(size // 2 + 1, dtype=torch.float64, device=power.device)
    causal_part = torch.where((lag == 0) | (2 * lag == size), 0.5, 1.0)
    cepstrum = torch.fft.ihfft(power.log()) * causal_part
    return torch.fft.fft(cepstrum, n=size).exp()
