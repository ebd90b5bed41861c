"""Features of a time series: filter it, and measure how often each filter's output is large.

The pooling is the proportion of positive values of MiniRocket (Dempster et al. 2021), with wavelets
in place of its kernels.
"""

import math
import warnings
from collections.abc import Sequence
from typing import Literal

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from torchcwt import CWT, CWTWarning, Morlet

KINDS = "envelope", "waveform, short filters", "waveform, longer filters", "phase coupling"
_LEVELS = 7  # Each channel has so many thresholds, at evenly spaced quantiles.
_SEGMENTS = 1, 2, 4  # The series is pooled as a whole, in halves and in quarters.
# The sizes of the groups of statistics: for each way of cutting the series, the shares of time, the
# crossings and the maxima, and then the mean times. The first three groups cover the whole series.
_GROUP_SIZES = [n * size for n in _SEGMENTS for size in (_LEVELS, _LEVELS // 2, 1)] + [_LEVELS]
_GROUP_WEIGHTS = [2, 1, 1] * len(_SEGMENTS) + [2]
WHOLE_SERIES_STATISTICS = sum(_GROUP_SIZES[:3])


def wavelet_banks(length: int) -> list[nn.Module]:
    """Return Morlet transforms with short, medium and long wavelets, for series of this length.

    The short one comes twice: zeros beyond the ends show a series' level, and held ends hide it.
    """
    octaves = max(math.log2(0.4 * length / 1.5), 1)  # The lowest row has 1.5 cycles in the series.

    def bank(omega0: float, voices: int, boundary: Literal["zero", "edge"] = "zero") -> CWT:
        rows = [0.4 * 2 ** (-i / voices) for i in range(math.ceil(voices * octaves) + 1)]
        return CWT(Morlet(omega0), frequencies=rows, boundary=boundary, compensate=False)

    return [bank(1.5, 2, "edge"), bank(1.5, 2), bank(3, 3), bank(7, 4)]


def stft_banks(length: int) -> list[nn.Module]:
    """Return the same with STFTs, whose windows have 8 samples to half the series, or 256."""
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


class PooledFeatures(nn.Module):
    """Turns series (batch, T) into statistics (batch, channels, statistics) of filtered series.

    Each complex row gives its envelope, its waveform at four phases, and its phase against twice
    that of the row an octave lower, which tells the shape of a repeating wave wherever it lies.

    Args:
        banks: Layers from (batch, T) to complex (batch, rows, T), with an attribute `frequencies`.
            The first two have the short filters.

    Attributes:
        kinds: For each channel (channels,), its index in `KINDS`.
        frequencies: Each channel's frequency (channels,), in cycles per sample.
        weights: Factors (channels, statistics) that make a group's weight independent of its size.
        thresholds: A buffer (levels, channels, 1), which `calibrate` sets.
    """

    thresholds: Tensor

    def __init__(self, banks: Sequence[nn.Module]) -> None:
        super().__init__()
        self.banks, self._octave_pairs, described = nn.ModuleList(banks), [], []
        for i, bank in enumerate(banks):
            f = torch.as_tensor(bank.frequencies).float().cpu()
            # The last bank has the most rows, and leaving out their coupling saves memory.
            high, low = (((f[:, None] / f - 2).abs() < 1e-3) & (i < len(banks) - 1)).nonzero().T
            self._octave_pairs.append((high, low))
            described += [(0, f), (1 if i < 2 else 2, f.repeat(4)), (3, f[high].repeat(2))]
        self.kinds = torch.cat([torch.full(f.shape, kind) for kind, f in described])
        self.frequencies = torch.cat([f for _, f in described])
        sizes = torch.tensor(_GROUP_SIZES)
        by_statistic = (torch.tensor(_GROUP_WEIGHTS) / sizes).repeat_interleave(sizes)
        weights = by_statistic / self.kinds.bincount()[self.kinds, None]
        self.weights = (weights / weights.sum()).sqrt()
        self.register_buffer("thresholds", torch.zeros(_LEVELS, len(self.kinds), 1))

    def channels(self, x: Tensor) -> Tensor:
        """Return the real channels (batch, channels, T) of the series `x` (batch, T)."""
        parts = []
        for bank, (high, low) in zip(self.banks, self._octave_pairs, strict=True):
            with warnings.catch_warnings():  # The lowest rows are meant to span the whole series.
                warnings.filterwarnings("ignore", ".*(row that spans|taken for time)", CWTWarning)
                c = bank(x)
            coupling, real, imag = c[:, high] * c[:, low].sgn().conj().square(), c.real, c.imag
            parts += [c.abs(), real, real - imag, -imag, -real - imag, coupling.real, coupling.imag]
        return torch.cat(parts, 1)

    @torch.no_grad()
    def calibrate(self, x: Tensor) -> None:
        """Set each channel's thresholds to the quantiles that it has in the series `x` (n, T)."""
        generator = torch.Generator().manual_seed(0)
        series = x[torch.randperm(len(x), generator=generator)[:64]]
        times = (torch.randperm(x.shape[1], generator=generator)[:256] for _ in series)
        sample = torch.cat([self.channels(s[None])[0][:, next(times)] for s in series], 1)
        ranks = torch.arange(1, _LEVELS + 1) * sample.shape[1] // (_LEVELS + 1)
        self.thresholds.copy_(sample.sort().values[:, ranks].T[..., None])

    def forward(self, x: Tensor) -> Tensor:
        values, length = self.channels(x), x.shape[1]
        # A product with this matrix (T, 5) gives each quarter's mean, and the sum of the times.
        quarters = F.one_hot(torch.arange(length) * _SEGMENTS[-1] // length)
        times = torch.linspace(-1, 1, length)[:, None]
        pooling = torch.cat([quarters / quarters.sum(0), times], 1).to(values)
        above, shares, crossings, mean_times = torch.empty_like(values), [], [], []
        for i, threshold in enumerate(self.thresholds):
            pooled = torch.gt(values, threshold, out=above) @ pooling
            shares.append(pooled[..., :-1])
            mean_times.append(pooled[..., -1] / (length * shares[-1].mean(-1) + 1))
            if i % 2:
                crossings.append(above.diff().abs_() @ pooling[1:, :-1])
        maxima = F.adaptive_max_pool1d(values, _SEGMENTS[-1])
        groups = []
        for n in _SEGMENTS:
            for means in shares, crossings:
                groups.append(torch.cat([m.unflatten(-1, (n, -1)).mean(-1) for m in means], -1))
            groups.append(maxima.unflatten(-1, (n, -1)).amax(-1))
        return torch.cat([*groups, torch.stack(mean_times, -1)], -1)
