"""What red noise, the first-order autoregressive process, gives in a layer's rows."""

import math
from collections.abc import Iterator

import numpy as np
import torch
from scipy import signal
from torch import Tensor

from .._bank import measures
from .._bank.design import CONE, squared
from .._layers.stored import check_next_call
from .._layers.transform import Transform, operator_of
from .blocks import signals_at_once
from .coherence import Coherence

_MOST_MEMORY = 2**14  # Samples. A longer memory only sharpens a peak at DC, where rows are zero.
_BINS = 4096  # Of the histogram of coherence.


def autocovariances(layer: Transform, lag1: Tensor) -> Iterator[Tensor]:
    """Of each wavelet row, for noise of unit variance: (..., lags), from lag 0 until it is gone."""
    operator, state = operator_of(layer)
    bank, lag1 = operator.bank, lag1[..., None]
    rows, spans = bank.snapshot(state), measures.sides(bank, state, 1e-2).sum(0)
    memory = min(1 / (1 - float(lag1.abs().max())), _MOST_MEMORY) if lag1.numel() else 0
    for row in range(1, bank.count + 1):
        size = 1 << math.ceil(math.log2(8 * (spans[row] + 2 * memory) + 2048))
        omega = torch.arange(size, dtype=torch.float64) * (2 * math.pi / size)
        spectrum = (1 - lag1**2) / (1 + lag1**2 - 2 * lag1 * omega.cos())
        response = measures.responses(bank, rows, range(row, row + 1), size)[0]
        yield torch.fft.ihfft(response.abs().square() * spectrum)


def surrogates(shape: tuple[int, int], lag1: float, generator: torch.Generator | None) -> Tensor:
    """Red noise that is stationary from its first sample."""
    device = "cpu" if generator is None else generator.device
    white = torch.randn(shape, generator=generator, dtype=torch.float32, device=device).cpu()
    white[:, 1:] *= math.sqrt(1 - lag1**2)
    return torch.from_numpy(signal.lfilter([1], [1, -lag1], white.numpy())).float()


def coherence_levels(
    layer: Coherence,
    length: int,
    lag1s: tuple[float, float],
    p: float,
    count: int,
    generator: torch.Generator | None,
) -> Tensor:
    """The quantile of each row within the cone, or of all its columns if the cone has none."""
    inside, state = layer.cone_of_influence(length, CONE), operator_of(layer)[1]
    inside |= ~inside.any(1, keepdim=True)
    device = state[0].device if state else "cpu" if generator is None else generator.device
    rows, columns = inside.to(device).nonzero().T
    histogram = torch.zeros(len(inside) * _BINS, dtype=torch.int64)
    step = signals_at_once(4 * inside.numel())
    for start in range(0, count, step):
        shape = min(step, count - start), length
        x, y = (surrogates(shape, lag1, generator).to(device) for lag1 in lag1s)
        check_next_call(layer, False)
        c = layer(x, y)[:, rows, columns]
        bins = (squared(c) * _BINS).long().clamp(max=_BINS - 1)
        histogram += (bins + _BINS * rows).flatten().bincount(minlength=len(histogram)).cpu()
    shares = np.pad(histogram.view(-1, _BINS).cumsum(1).numpy(), ((0, 0), (1, 0)))
    edges = np.linspace(0, 1, _BINS + 1)
    return torch.tensor([np.interp(p * row[-1], row, edges) for row in shares], dtype=torch.float64)
