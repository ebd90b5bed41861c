"""Significance tests against red noise, after Torrence and Compo (1998).

Each test returns the level that the noise stays below with probability `p`. With the default of
0.95, noise exceeds the level 5% of the time. The result is a float64 tensor (J,) on the CPU, with
one value for each wavelet row.

Red noise is the first-order autoregressive process, which is given by its correlation `lag1` at
lag 1 and by its `variance`. Except in `coherence`, those may be tensors (...) with a value for each
signal, and the result is then (..., J).

The levels come from the layer's own filters, so they hold for any wavelet and norm, and near
Nyquist. They do not hold for the columns that the signal's ends influence.

Examples:
    >>> cwt, x = CWT(), torch.randn(4000)
    >>> level = power(cwt, lag1(x), x.var())
    >>> significant = cwt.split(cwt(x)).wavelet.abs().square() > level[:, None]
    >>> bool(significant.float().mean() < 0.15)
    True
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy  # It imports `scipy.optimize` at its first use.
import torch
from numpy.typing import ArrayLike
from scipy import special
from torch import Tensor

from . import _checks
from ._analysis import red_noise
from ._analysis.chunks import peak_scale
from ._analysis.coherence import Coherence
from ._layers.cwt import CWT
from ._layers.forward_layer import operator_of
from ._layers.multirate import MultirateCWT
from ._layers.scalogram import Scalogram
from ._modes import on_cpu

__all__ = ["coherence", "cross_power", "global_power", "lag1", "power"]

_Supported = CWT | MultirateCWT | Scalogram | Coherence
_Values = Tensor | ArrayLike
# By default the surrogates together last this many times as long as the longest row's wavelet.
_SURROGATE_DURATION, _MAX_SURROGATES = 4000, 600


@on_cpu
def power(layer: _Supported, lag1: _Values, variance: _Values = 1, p: float = 0.95) -> Tensor:
    """Return the level of a coefficient's squared magnitude, |W|^2, in one column.

    For a `Scalogram` it is the level of one frame, before the options `power` and `log`.
    """
    _check_layer(layer)
    if isinstance(layer, Scalogram) and layer.n_frames and not layer.signal_length:
        raise ValueError(
            f"n_frames={layer.n_frames} does not determine the length of a frame; "
            "pass signal_length too"
        )
    sampling, window = operator_of(layer)[0].axis.sampling, torch.ones(1, dtype=torch.float64)
    if sampling.pooled:
        window = torch.hann_window(2 * sampling.hop, dtype=torch.float64) / sampling.hop
    overlap = torch.fft.irfft(torch.fft.rfft(window, 2 * len(window)).abs().square())
    return _mean_power_level(layer, lag1, variance, p, overlap[: len(window)], 1)


@on_cpu
def global_power(
    layer: _Supported, length: int, lag1: _Values, variance: _Values = 1, p: float = 0.95
) -> Tensor:
    """Return the level of the mean of |W|^2 over all columns of a signal of `length` samples."""
    _check_layer(layer)
    hop = max(layer.hop_length // layer.oversample, 1) if isinstance(layer, CWT) else 1
    columns = math.ceil(_checks.count("length", length) / hop)
    overlap = (columns - torch.arange(columns, dtype=torch.float64)) / columns**2
    return _mean_power_level(layer, lag1, variance, p, overlap, hop)


@on_cpu
def cross_power(
    layer: _Supported,
    lag1s: Sequence[_Values],
    variances: Sequence[_Values] = (1, 1),
    p: float = 0.95,
) -> Tensor:
    """Return the level of |Wx conj(Wy)| for two independent noises, given a pair of each value."""
    _check_layer(layer)
    if isinstance(layer, Scalogram):
        raise TypeError("layer is a Scalogram, which has no cross spectrum; pass a CWT")
    p, product = _probability(p), torch.ones(())
    pairs = _checks.pair("lag1s", lag1s, "signal"), _checks.pair("variances", variances, "signal")
    for lag, variance in zip(*pairs, strict=True):
        rows = red_noise.autocovariances(layer, _correlation("lag1s", lag))
        mean = torch.stack([c[..., 0].real for c in rows], -1)
        product = product * mean * _variance("variances", variance)[..., None]
    # This is the chance that the product of two unit Gaussians, complex or real, exceeds z.
    tail: Callable[[float], float] = (
        (lambda z: 2 * z * special.k1(2 * z))
        if operator_of(layer)[0].bank.analytic
        else (lambda z: 1 - 2 / math.pi * special.iti0k0(z)[1])
    )
    return scipy.optimize.brentq(lambda z: tail(z) - (1 - p), 1e-300, 100) * product.sqrt()


@on_cpu
def coherence(
    layer: Coherence,
    length: int,
    lag1s: Sequence[float],
    generator: torch.Generator | None = None,
    p: float = 0.95,
    *,
    surrogates: int | None = None,
) -> Tensor:
    """Return the level of the coherence, which is the squared magnitude of the layer's output.

    It is estimated from pairs of simulated noises, which are called surrogates.

    Args:
        layer: The layer whose smoothing the level is for.
        length: The signals' number of samples.
        lag1s: The correlation at lag 1 of each of the two signals.
        generator: Draws the surrogates, which run on its device unless the layer has tensors.
        p: The probability that the noise stays below the level.
        surrogates: The number of pairs. By default it is 600, or fewer if the rows are short.
    """
    if not isinstance(layer, Coherence):
        raise TypeError(
            f"layer={layer!r} does not define the smoothing that coherence needs; pass a Coherence"
        )
    length, p = _checks.count("length", length), _probability(p)
    if not isinstance(generator, torch.Generator | None):
        raise TypeError(
            f"generator={generator!r} is not a torch.Generator; pass one or None, and give a "
            "probability by its name, as in p=0.95"
        )
    pair = _checks.pair("lag1s", lag1s, "signal")
    x, y = (_checks.number("lag1s", _correlation("lag1s", lag)) for lag in pair)
    if surrogates is None:
        n_samples = _SURROGATE_DURATION * operator_of(layer)[0].bank.longest_duration
        surrogates = min(math.ceil(n_samples / length), _MAX_SURROGATES)
    count = _checks.count("surrogates", surrogates)
    return red_noise.coherence_levels(layer, length, (x, y), p, count, generator)


def lag1(x: _Values) -> Tensor:
    """Estimate the correlation at lag 1 of each signal in `x` (..., T), and return the shape (...).

    With a1 and a2 the correlations at lags 1 and 2, it is (a1 + sqrt(a2)) / 2, as in Torrence and
    Compo. Where a2 is too small to be told from 0, it is a1.
    """
    if not isinstance(x, Tensor):  # On Windows, a long double stays one without the view.
        x = torch.tensor(np.array(x, float).view(float))
    x = _checks.floating("x", x)
    if x.is_complex() or not x.ndim or x.shape[-1] < 3:
        raise ValueError(
            f"x is {x.dtype} of shape {tuple(x.shape)}; pass real signals of 3 samples or more"
        )
    if found := _checks.describe_not_finite("x", x):
        raise ValueError(f"{found}; fill them in")
    x = x - x[..., :1]
    x = x - x.mean(-1, keepdim=True)
    x = x / peak_scale(x)
    energy = x.square().sum(-1).clamp(min=1e-30)
    first, second = ((x[..., lag:] * x[..., :-lag]).sum(-1) / energy for lag in (1, 2))
    detectable = 3 / math.sqrt(x.shape[-1])
    both = (first + first.sign() * second.clamp(min=detectable).sqrt()) / 2
    return torch.where(torch.minimum(first.square(), second) > detectable, both, first)


def _mean_power_level(
    layer: _Supported, lag1: _Values, variance: _Values, p: float, overlap: Tensor, hop: int
) -> Tensor:
    """Return the level (..., J) of a weighted mean of |W|^2 over columns that are `hop` apart.

    Such a mean is nearly chi-squared, with the degrees of freedom that match its variance.
    `overlap` (lags,) is the autocorrelation of the weights.
    """
    p, variance, levels = _probability(p), _variance("variance", variance), []
    parts = 2 if operator_of(layer)[0].bank.analytic else 1
    for covariance in red_noise.autocovariances(layer, _correlation("lag1", lag1)):
        mean = covariance[..., 0].real.clamp(min=1e-300)
        squares = (covariance[..., ::hop][..., : len(overlap)].abs() / mean[..., None]).square()
        spread = 2 * squares @ overlap[: squares.shape[-1]] - overlap[0]
        degrees = (parts / spread).clamp(min=parts).numpy()
        levels.append(mean * torch.as_tensor(special.chdtri(degrees, 1 - p) / degrees))
    return torch.stack(levels, -1) * variance[..., None]


def _check_layer(layer: object) -> None:
    if not isinstance(layer, _Supported):
        raise TypeError(
            f"layer={layer!r} has no known significance level; pass a CWT, a MultirateCWT or a "
            "Scalogram"
        )


def _probability(p: float) -> float:
    if not 0 < (p := _checks.number("p", p)) < 1:
        raise ValueError(
            f"p={p:g} is not a probability; pass a value between 0 and 1, such as 0.95"
        )
    return p


def _numbers(name: str, values: Any) -> Tensor:
    try:
        return torch.as_tensor(values, dtype=torch.float64, device="cpu")
    except (TypeError, ValueError):
        raise TypeError(f"{name}={values!r} is not a number; pass a float or a tensor") from None


def _correlation(name: str, values: Any) -> Tensor:
    if not ((result := _numbers(name, values)).abs() < 1).all():
        raise ValueError(
            f"{name}={values!r} is not the correlation of a stationary noise; pass a value between "
            "-1 and 1, such as significance.lag1(x)"
        )
    return result


def _variance(name: str, values: Any) -> Tensor:
    if not ((result := _numbers(name, values)).isfinite() & (result >= 0)).all():
        raise ValueError(f"{name}={values!r} is not a variance; pass x.var(), which is 0 or more")
    return result
