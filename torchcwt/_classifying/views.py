"""The views of a data set. A view derives one real series from each case, and pools its features.

A view takes one channel, or the sum or the difference of two, and may change its length. All the
features of a case are those of its views, side by side.
"""

import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cache

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from .._progress import Progress
from .pooled_features import MIN_LENGTH, PooledFeatures

Banks = Callable[[int], Sequence[nn.Module]]

_MAX_DEVIATIONS = 3  # Standardised features are clipped here, so that no rare value dominates.
_MIN_DEVIATION = 1e-4  # This keeps a constant feature's rounding errors from being scaled up.
_BATCH_SAMPLES = 4096  # A batch has some hundred filtered copies, which should fit the cache.
_MAX_PAIRED_CHANNELS = 4  # Their sums and differences take 3 times as long as the channels.
# Slow filters are costly at the full rate. So a series above `_MAX_SPAN` samples only gets the rows
# for `_FINE_SPAN` samples, and a copy that is `_DECIMATION` times shorter gets the slower ones. The
# lowest row of the one, 1.5 / 256, then lies an octave below the highest of the other, 0.4 / 32.
_MAX_SPAN, _FINE_SPAN, _DECIMATION = 3000, 256, 32


@dataclass(eq=False)
class View:
    """One view, and once it is fitted, the statistics of its features in the training set.

    Attributes:
        name: What the view shows, for the names of the features.
        mixture: The weight of each of the case's channels (channels,).
        stretch_to: The length that all series are resampled to, or None to keep their own.
        decimation: How many times shorter than that the series are made.
        mean: The features' means (module's channels, statistics).
        deviation: Their standard deviations, of the same shape.
    """

    name: str
    mixture: Tensor
    stretch_to: int | None
    decimation: int
    module: PooledFeatures
    mean: Tensor = field(default_factory=Tensor)
    deviation: Tensor = field(default_factory=Tensor)

    @property
    def mixes_channels(self) -> bool:
        return int(self.mixture.count_nonzero()) > 1

    def fit(self, cases: list[Tensor], progress: Progress) -> Tensor:
        """Fit the view to `cases`, and return their `features`."""
        series = self._series(cases)
        self.module.calibrate(series)
        pooled = self._pooled(series, progress)
        deviation, self.mean = torch.std_mean(pooled, 0)
        self.deviation = deviation + _MIN_DEVIATION
        return self._standardised(pooled)

    def features(self, cases: list[Tensor], progress: Progress) -> Tensor:
        """Return the features (n, module's channels, statistics) of n `cases` (channels, T).

        A case's features have a norm of about 1.
        """
        return self._standardised(self._pooled(self._series(cases), progress))

    def _series(self, cases: list[Tensor]) -> list[Tensor]:
        used = self.mixture.nonzero()[:, 0]
        weights, result = self.mixture[used, None], []
        for case in cases:
            x = (weights * case[used]).sum(0)
            length = max(math.ceil((self.stretch_to or len(x)) / self.decimation), MIN_LENGTH)
            result.append(x if length == len(x) else _resampled(x, length))
        return result

    def _pooled(self, series: list[Tensor], progress: Progress) -> Tensor:
        result = torch.empty(len(series), *self.module.weights.shape, dtype=torch.float32)
        by_length = defaultdict(list)
        for i, x in enumerate(series):
            by_length[len(x)].append(i)
        for length, indices in sorted(by_length.items()):
            step = max(_BATCH_SAMPLES // length, 1)
            for start in range(0, len(indices), step):
                batch = indices[start : start + step]
                stacked = torch.stack([series[i] for i in batch])
                result[batch] = self.module(stacked, separately=True)
                progress.add(len(batch))
        return result

    def _standardised(self, pooled: Tensor) -> Tensor:
        pooled.sub_(self.mean).div_(self.deviation).clamp_(-_MAX_DEVIATIONS, _MAX_DEVIATIONS)
        return pooled.mul_(self.module.weights)


def make_views(banks: Banks, channels: int, length: int, stretch: bool, pairs: bool) -> list[View]:
    """Return unfitted views of series with so many `channels`, and this median `length`.

    Args:
        stretch: Whether they resample all series to that length.
        pairs: Whether to add the sum and the difference of each two channels, if there are few.
            Only these show how the channels' phases relate.
    """
    unit, shared_banks = torch.eye(channels, dtype=torch.float32), cache(banks)
    mixtures = {f"x{c}": unit[c] for c in range(channels)}
    if pairs and channels <= _MAX_PAIRED_CHANNELS:
        for a, b in itertools.combinations(range(channels), 2):
            mixtures[f"x{a}+x{b}"] = (unit[a] + unit[b]) / math.sqrt(2)
            mixtures[f"x{a}-x{b}"] = (unit[a] - unit[b]) / math.sqrt(2)
    spans, decimation = {}, 1
    while length / decimation > _MAX_SPAN:
        spans[decimation] = _FINE_SPAN
        decimation *= _DECIMATION
    spans[decimation] = max(math.ceil(length / decimation), MIN_LENGTH)
    return [
        View(
            name if decimation == 1 else f"{name}/{decimation}",
            mixture,
            length if stretch else None,
            decimation,
            PooledFeatures(shared_banks(span)).float(),
        )
        for name, mixture in mixtures.items()
        for decimation, span in spans.items()
    ]


def _resampled(x: Tensor, length: int) -> Tensor:
    """Resample `x` (T,) linearly, and smooth it first if it gets shorter."""
    image = x[None, None, None]  # Only the interpolation of images can smooth.
    return F.interpolate(image, (1, length), mode="bilinear", antialias=True)[0, 0, 0]
