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

from .._layers.cwt import CWT
from .._warnings import CWTWarning
from .._wavelets import Morlet

KINDS = "envelope", "waveform, short filters", "waveform, longer filters", "phase coupling"
_LEVELS = 7  # Each channel has so many thresholds, at evenly spaced quantiles.
_SEGMENTS = 1, 2, 4  # The series is pooled as a whole, in halves and in quarters.
# The sizes of the groups of statistics: for each way of cutting the series, the shares of time, the
# crossings and the maxima, and then the mean times. The first three groups cover the whole series.
_GROUP_SIZES = [n * size for n in _SEGMENTS for size in (_LEVELS, _LEVELS // 2, 1)] + [_LEVELS]
_GROUP_WEIGHTS = [2, 1, 1] * len(_SEGMENTS) + [2]
WHOLE_SERIES_STATISTICS = sum(_GROUP_SIZES[:3])
ALL_STATISTICS = sum(_GROUP_SIZES)
MIN_LENGTH = _SEGMENTS[-1]  # Each segment needs a sample.
# The thresholds come from so many times of so many series. More would hardly move a quantile.
_CALIBRATION_TIMES, _CALIBRATION_SERIES = 256, 64
_CACHED_VALUES = 2**19  # A CPU pools so many values at a time, which then stay in its cache.


def wavelet_banks(length: int) -> list[nn.Module]:
    """Return Morlet transforms with short, medium and long wavelets, for series of this length.

    Their rows run from 0.4 cycles per sample down to about 1.5 cycles in `length` samples. The
    short wavelet comes twice: zeros beyond the ends show a series' level, and held ends hide it.
    """
    octaves = max(math.log2(0.4 * length / 1.5), 1)

    def bank(omega0: float, voices: int, boundary: Literal["zero", "edge"] = "zero") -> CWT:
        rows = [0.4 * 2 ** (-i / voices) for i in range(math.ceil(voices * octaves) + 1)]
        return CWT(Morlet(omega0), frequencies=rows, boundary=boundary, compensate=False)

    return [bank(1.5, 2, "edge"), bank(1.5, 2), bank(3, 3), bank(7, 4)]


class PooledFeatures(nn.Module):
    """Turns series (batch, T) into statistics (batch, channels, 84) of the filtered series.

    Each complex row gives several real channels: its envelope, its waveform at four phases, and its
    phase against twice that of the row an octave lower, which tells the shape of a repeating wave
    wherever it lies. The statistics say how much of the time a channel is above each of seven
    thresholds, how often it crosses three of them, and how high it gets. The first 11 cover the
    whole series, and the others its halves and quarters, and the mean times above the thresholds.
    Only the maxima pass a gradient, since the others are counts. T must be at least 4.

    Args:
        banks: Layers from (batch, T) to complex (batch, rows, T), with an attribute `frequencies`.
            The first two have the short filters. `wavelet_banks` makes the usual ones.

    Attributes:
        kinds: For each channel (channels,), 0 for an envelope, 1 and 2 for a waveform from short
            and from longer filters, and 3 for phase coupling.
        frequencies: Each channel's frequency (channels,), in cycles per sample.
        weights: Factors (channels, statistics) that make a group's weight independent of its size.
        thresholds: A buffer (levels, channels, 1), which `calibrate` sets.

    Examples:
        >>> x = torch.randn(10, 100)
        >>> module = PooledFeatures(wavelet_banks(100))
        >>> module.calibrate(x)
        >>> module(x).shape
        torch.Size([10, 352, 84])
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

    def channels(self, x: Tensor, *, separately: bool = False) -> Tensor:
        """Return the real channels (batch, channels, T) of the series `x` (batch, T)."""
        parts = []
        for bank, (high, low) in zip(self.banks, self._octave_pairs, strict=True):
            with warnings.catch_warnings():  # The lowest rows are meant to span the whole series.
                warnings.filterwarnings("ignore", ".*(row that spans|taken for time)", CWTWarning)
                c = torch.cat([bank(one) for one in x.split(1)]) if separately else bank(x)
            # The coupling is c[high] * conj(sgn(c[low])) ** 2. It is written in real numbers,
            # because the rounding of torch's complex products depends on the place in the batch.
            envelope, real, imag = c.abs(), c.real.contiguous(), c.imag.contiguous()
            size = envelope[:, low].clamp(min=torch.finfo(real.dtype).tiny)
            cos, sin, a, b = real[:, low] / size, imag[:, low] / size, real[:, high], imag[:, high]
            cos2, sin2 = cos * cos - sin * sin, 2 * cos * sin
            parts += [envelope, real, real - imag, -imag, -real - imag]
            parts += [a * cos2 + b * sin2, b * cos2 - a * sin2]
        return torch.cat(parts, 1)

    @torch.no_grad()
    def calibrate(self, x: Tensor | Sequence[Tensor]) -> None:
        """Set each channel's thresholds to its quantiles in `x`: (n, T), or n series (T,)."""
        generator, samples = torch.Generator().manual_seed(0), []
        for i in torch.randperm(len(x), generator=generator)[:_CALIBRATION_SERIES].tolist():
            times = torch.randperm(len(x[i]), generator=generator)[:_CALIBRATION_TIMES]
            samples.append(self.channels(x[i][None])[0][:, times])
        sample = torch.cat(samples, 1).cpu().numpy()
        sample.sort()  # NumPy sorts many times as fast as torch.
        ranks = [i * sample.shape[1] // (_LEVELS + 1) for i in range(1, _LEVELS + 1)]
        self.thresholds.copy_(torch.from_numpy(sample[:, ranks].T[..., None]))

    def forward(self, x: Tensor, *, separately: bool = False) -> Tensor:
        """Return the statistics of `x`.

        A filter's rounding depends on the batch, and can move a sample across a threshold. With
        `separately`, each series is filtered alone, and has the same statistics in any batch.
        """
        if x.ndim != 2 or x.shape[1] < MIN_LENGTH:
            raise ValueError(
                f"x has the shape {tuple(x.shape)}; pass series of the shape (batch, T), with "
                f"T of {MIN_LENGTH} or more"
            )
        values, sums = self.channels(x, separately=separately), _summing_matrix(x.shape[1])
        step = max(_CACHED_VALUES // max(x.numel(), 1), 1) if x.is_cpu else values.shape[1]
        parts = zip(values.split(step, 1), self.thresholds.split(step, 1), strict=True)
        sums = sums.to(values)
        return torch.cat([_statistics(part, thresholds, sums) for part, thresholds in parts], 1)


def _summing_matrix(length: int) -> Tensor:
    """Return a matrix (5, length) whose rows sum each quarter of a series, and weight it by time.

    It holds whole numbers, so that the sums are exact in whichever order a batch adds them.
    """
    samples = torch.arange(length)
    quarters = F.one_hot(samples * _SEGMENTS[-1] // length).T
    return torch.cat([quarters, (2 * samples - (length - 1))[None]])


def _statistics(values: Tensor, thresholds: Tensor, sums: Tensor) -> Tensor:
    """Pool `values` (batch, channels, T) to (batch, channels, statistics).

    `thresholds` has the shape (levels, channels, 1), and `sums` is the `_summing_matrix`.
    """
    above, changes = values.new_empty(values.shape), values.new_zeros(values.shape)
    counts, crossings = [], []
    for i, threshold in enumerate(thresholds):
        counts.append(F.linear(torch.gt(values, threshold, out=above), sums))
        if i % 2:
            torch.ne(above[..., 1:], above[..., :-1], out=changes[..., 1:])
            crossings.append(F.linear(changes, sums[:-1]))
    counted, sizes = torch.stack(counts, -2), sums[:-1].sum(1)
    shares, rates = counted[..., :-1] / sizes, torch.stack(crossings, -2) / sizes
    length = values.shape[-1]
    mean_times = counted[..., -1] / ((length - 1) * (length * shares.mean(-1) + 1))
    # These are the windows of `adaptive_max_pool1d`, which is wrong on MPS for most lengths.
    n = _SEGMENTS[-1]
    quarters = [values[..., i * length // n : math.ceil((i + 1) * length / n)] for i in range(n)]
    maxima, groups = torch.stack([quarter.amax(-1) for quarter in quarters], -1), []
    for n in _SEGMENTS:
        groups += [means.unflatten(-1, (n, -1)).mean(-1).flatten(-2) for means in (shares, rates)]
        groups.append(maxima.unflatten(-1, (n, -1)).amax(-1))
    return torch.cat([*groups, mean_times], -1)
