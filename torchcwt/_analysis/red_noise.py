"""The statistics of red noise in a layer's rows. Red noise is the AR(1) process."""

import math
from collections.abc import Iterator

import numpy as np
import scipy  # It imports `scipy.signal` at its first use, which takes half a second.
import torch
from torch import Tensor

from .._bank import measurements
from .._bank.design import CONE_TOLERANCE, abs_squared
from .._layers.forward_layer import ForwardLayer, operator_of
from .._layers.layer import without_input_checks
from .chunks import signals_at_once
from .coherence import Coherence

# A correlation time beyond this many samples only sharpens a peak at DC, where the rows are zero.
_MAX_CORRELATION_TIME = 2**14
_MAX_FILTER_LENGTH = 2**22  # The rows down to this length take about a minute.
_HISTOGRAM_BINS = 4096


def autocovariances(layer: ForwardLayer, lag1: Tensor) -> Iterator[Tensor]:
    """Yield each wavelet row's autocovariance (..., lags), from lag 0 until it has died out.

    The noise has unit variance, and the correlation `lag1` (...) at lag 1.
    """
    operator, state = operator_of(layer)
    bank, lag1 = operator.bank, lag1[..., None]
    rows = bank.detached_rows(state)
    filter_lengths = measurements.effective_lags(bank, state, 1e-2).sum(0)
    longest = filter_lengths[1:-1].max()
    bank.check_size(longest, _MAX_FILTER_LENGTH, "samples for the significance of its power")
    correlation_time = 0.0
    if lag1.numel():
        correlation_time = min(1 / (1 - float(lag1.abs().max())), _MAX_CORRELATION_TIME)
    for row in range(1, bank.n_scales + 1):
        # The autocovariance is the inverse FFT of the row's power spectrum. The FFT is so long that
        # it does not wrap around.
        size = 1 << math.ceil(math.log2(8 * (filter_lengths[row] + 2 * correlation_time) + 2048))
        omega = torch.arange(size, dtype=torch.float64) * (2 * math.pi / size)
        spectrum = (1 - lag1**2) / (1 + lag1**2 - 2 * lag1 * omega.cos())
        response = measurements.frequency_responses(bank, rows, range(row, row + 1), size)[0]
        yield torch.fft.ihfft(response.abs().square() * spectrum)


def surrogates(shape: tuple[int, int], lag1: float, generator: torch.Generator | None) -> Tensor:
    """Return red noise (batch, T) on the CPU, which is stationary from its first sample."""
    device = "cpu" if generator is None else generator.device
    white = torch.randn(shape, generator=generator, dtype=torch.float32, device=device).cpu()
    white[:, 1:] *= math.sqrt(1 - lag1**2)
    return torch.from_numpy(scipy.signal.lfilter([1], [1, -lag1], white.numpy())).float()


def coherence_levels(
    layer: Coherence,
    length: int,
    lag1s: tuple[float, float],
    p: float,
    n_pairs: int,
    generator: torch.Generator | None,
) -> Tensor:
    """Return each row's `p`-quantile (J,) of the coherence between `n_pairs` of surrogates.

    Only columns that the signal's ends do not influence count, unless a row has none.
    """
    valid, state = layer.cone_of_influence(length, CONE_TOLERANCE), operator_of(layer)[1]
    valid |= ~valid.any(1, keepdim=True)
    device = state[0].device if state else "cpu" if generator is None else generator.device
    rows, columns = valid.to(device).nonzero().T
    histogram = torch.zeros(len(valid) * _HISTOGRAM_BINS, dtype=torch.int64)
    step = signals_at_once(4 * valid.numel())
    for start in range(0, n_pairs, step):
        shape = min(step, n_pairs - start), length
        x, y = (surrogates(shape, lag1, generator).to(device) for lag1 in lag1s)
        with without_input_checks(layer):
            coherence = abs_squared(layer(x, y)[:, rows, columns])
        bins = (coherence * _HISTOGRAM_BINS).long().clamp(max=_HISTOGRAM_BINS - 1)
        index = (bins + _HISTOGRAM_BINS * rows).flatten()
        histogram += index.bincount(minlength=len(histogram)).cpu()
    cumulative = np.pad(histogram.view(-1, _HISTOGRAM_BINS).cumsum(1).numpy(), ((0, 0), (1, 0)))
    edges = np.linspace(0, 1, _HISTOGRAM_BINS + 1)
    levels = [np.interp(p * counts[-1], counts, edges) for counts in cumulative]
    return torch.tensor(levels, dtype=torch.float64)
