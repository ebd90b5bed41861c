"""Filter banks of short-time Fourier transforms, to compare the wavelets with."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from torchcwt._classifying.pooled_features import KINDS, WHOLE_SERIES_STATISTICS
from torchcwt.sklearn import PooledFeatures, wavelet_banks

# Programs and stored pipelines look the imported names up in this module too.
__all__ = [
    "KINDS",
    "STFT",
    "WHOLE_SERIES_STATISTICS",
    "PooledFeatures",
    "stft_banks",
    "wavelet_banks",
]


def stft_banks(length: int) -> list[nn.Module]:
    """Return four STFTs, whose windows have 8 samples to half the series, or 256."""
    longest = min(max(length // 2, 16), 256)
    return [STFT(8, "replicate"), STFT(8), STFT(round(math.sqrt(8 * longest))), STFT(longest)]


class STFT(nn.Module):
    """An STFT with a Hann window and a hop of 1, from (batch, T) to complex (batch, bins, T)."""

    def __init__(self, size: int, padding: str = "constant") -> None:
        super().__init__()
        self.size, self.padding = size, padding
        self.frequencies = torch.fft.rfftfreq(size)[1:]

    def forward(self, x: Tensor) -> Tensor:
        padded = F.pad(x, (self.size // 2, (self.size - 1) // 2), self.padding)
        frames = padded.unfold(-1, self.size, 1) * torch.hann_window(self.size, device=x.device)
        return torch.fft.rfft(frames.roll(-(self.size // 2), -1)).mT[:, 1:] / self.size
