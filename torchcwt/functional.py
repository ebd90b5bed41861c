"""The transform, its inverses and a denoiser as functions.

A tensor gives a tensor, and an array an array.
The layers of the last few sets of options are kept, so a loop designs its filters only once.
Options that hold a function or a wavelet of your own are not kept.
"""

from collections.abc import Hashable
from typing import Any, Literal, overload

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from . import _checks, _pandas
from ._analysis import retrieval
from ._cache import Cache
from ._denoising import arguments, cleaning, given_noise, leftover
from ._layers.cwt import CWT
from ._layers.icwt import ICWT
from ._layers.layer import set_input_checks
from ._layers.multirate import MultirateCWT
from ._modes import outside_torch_modes
from ._progress import Progress
from ._warnings import warn
from ._wavelets import Wavelet
from ._wavelets.names import BUILT_IN

__all__ = ["cwt", "denoise", "from_magnitude", "icwt"]

_Method = Literal["exact", "quadrature"]
_LAYERS: Cache[Hashable, CWT] = Cache(max_entries=4)


@overload
def cwt(
    x: Tensor,
    wavelet: Wavelet | str = ...,
    *,
    dim: int = ...,
    return_frequencies: Literal[False] = ...,
    **options: Any,
) -> Tensor: ...
@overload
def cwt(
    x: ArrayLike,
    wavelet: Wavelet | str = ...,
    *,
    dim: int = ...,
    return_frequencies: bool = ...,
    **options: Any,
) -> Any: ...
def cwt(
    x: Any,
    wavelet: Wavelet | str = "morlet",
    *,
    dim: int = -1,
    return_frequencies: bool = False,
    **options: Any,
) -> Any:
    """Transform a tensor, an array, a list or a pandas object, as `CWT(wavelet, **options)` does.

    Args:
        x: The signals (..., T), or with time on the axis `dim`.
        wavelet: A `Wavelet`, or the name of a built-in one.
        dim: The axis of time in `x`. The output has the shape (..., rows, T) whichever it is.
        return_frequencies: Whether to return the layer's `row_frequencies` (rows,) too.
        options: Any options of `CWT` but `learn`.

    Examples:
        >>> c, rows = cwt(np.ones((100, 3)), frequencies=[0.2, 0.1], dim=0, return_frequencies=True)
        >>> c.shape, rows.tolist()
        ((3, 4, 100), [0.5, 0.2, 0.1, 0.0])
    """
    layer, signal = _layer(wavelet, options), _tensor("x", x)
    if signal.ndim:
        _checks.axis("dim", dim, signal.ndim)
    _pandas.warn_if_uneven("x", x, dim)
    # This is for a pandas table that is taller than wide. The layer itself warns of a very tall
    # one.
    if hasattr(x, "columns") and dim == -1 and 16 * signal.shape[1] > len(signal) > signal.shape[1]:
        warn(
            f"x is a table of shape {tuple(signal.shape)}, and its columns are taken for time; "
            "if time runs down the rows, pass dim=0"
        )
    set_input_checks(layer, pending=True)
    results = [layer(signal if dim == -1 else signal.movedim(dim, -1))]
    if return_frequencies:
        results.append(layer.row_frequencies)
    found = results if isinstance(x, Tensor) else [result.numpy() for result in results]
    return tuple(found) if return_frequencies else found[0]


@overload
def icwt(
    coefficients: Tensor,
    wavelet: Wavelet | str = ...,
    *,
    method: _Method = ...,
    dim: int = ...,
    **options: Any,
) -> Tensor: ...
@overload
def icwt(
    coefficients: ArrayLike,
    wavelet: Wavelet | str = ...,
    *,
    method: _Method = ...,
    dim: int = ...,
    **options: Any,
) -> Any: ...
def icwt(
    coefficients: Any,
    wavelet: Wavelet | str = "morlet",
    *,
    method: _Method = "exact",
    dim: int = -1,
    **options: Any,
) -> Any:
    """Invert `cwt`, from `coefficients` (..., rows, T) to signals with time on the axis `dim`.

    Give it the same wavelet and options as `cwt`. `method` is that of `ICWT`.

    Examples:
        >>> icwt(cwt([1.0, 2.0, 3.0], "paul"), "paul").round(9)
        array([1., 2., 3.])
    """
    x = ICWT(_layer(wavelet, options), method)(_tensor("coefficients", coefficients))
    _checks.axis("dim", dim, x.ndim)
    x = x.movedim(-1, dim)
    return x if isinstance(coefficients, Tensor) else x.numpy()


def denoise(
    x: Any,
    *,
    noise: Any = None,
    hum: float | None = None,
    sample_rate: float | None = None,
    dim: int = -1,
    progress: bool = False,
) -> Any:
    """Return the signals `x` without their noise, which by default is taken to be white.

    Five wavelet transforms are thresholded, and are mixed by an estimate of their error. Each
    signal is cleaned by itself, in blocks and on the CPU, and the same input always gives the same
    output. NaN marks a gap, and comes back as NaN.

    The result has no gradient. It is of the kind and the shape of `x`, in double precision if `x`
    has that or holds wide integers, and otherwise in single precision.

    Args:
        x: A tensor, an array, a list, or a `Series` or a `DataFrame` of pandas. The two parts of a
            complex signal are cleaned separately.
        noise: A recording of noise alone, of any length and colour, for all signals or laid out as
            `x` is. Or else the standard deviation of white noise: one number, an array that
            broadcasts to one for each signal, or one for each sample. pandas' objects are matched
            by their labels. By default the level is estimated, and in a long signal it may change.
            "background" removes any noise from a signal that has pauses, by `NoiseSuppressor`.
        hum: The frequency of the mains in hertz, such as 50 or 60, to remove its hum with all
            harmonics first. The true frequency may be 1% off, and may drift.
        sample_rate: In hertz. `hum` needs it, and "background" uses it.
        dim: The axis of time in `x`. For a `DataFrame` the default is its index, and 1 its columns.
        progress: Whether to show on standard error how far the work has got.

    Examples:
        >>> clean = np.sign(np.sin(np.arange(4000) / 200))
        >>> noisy = clean + 0.3 * np.random.default_rng(0).standard_normal(4000)
        >>> bool((denoise(noisy) - clean).std() < 0.08)
        True
    """
    signals, dim = arguments.as_signals(x, dim)
    _pandas.warn_if_uneven("x", x, dim)
    mains = arguments.hum_frequency(hum, sample_rate, signals.shape[-1])
    noise_of = given_noise.read(noise, x, signals, dim, mains, sample_rate)
    cleaned = arguments.empty_result(signals)
    parts, results = arguments.real_parts(signals), arguments.real_parts(cleaned)
    shown = Progress("denoise", parts.size, _checks.flag("progress", progress))
    indices = [*np.ndindex(parts.shape[:-1])] if parts.size else []

    @torch.no_grad()
    @torch.autocast("cpu", enabled=False)
    def clean_all() -> None:
        for index in indices:
            cleaning.clean(parts[index], results[index], noise_of(index), mains, shown)

    outside_torch_modes(clean_all)
    for index in indices if noise is None and hum is None else []:
        if remedy := leftover.remedy(parts[index], results[index]):
            name = arguments.name_of_signal(x, index[: signals.ndim - 1], dim)
            warn(f"denoise has removed little from {name}, although {remedy}")
            break
    return arguments.like(x, cleaned, dim)


def from_magnitude(
    layer: retrieval.MagnitudeLayer,
    magnitude: Any,
    length: int | None = None,
    iterations: int = 32,
    *,
    init: Tensor | ArrayLike | None = None,
) -> Any:
    """Return signals (..., T) whose transform has nearly these magnitudes, with no gradient.

    The magnitudes do not determine the phase, so the result sounds like the original but has
    another waveform. Nor do they tell a signal from its negative, so an offset comes back positive.

    Args:
        layer: A `CWT`, a `MultirateCWT` or a `Scalogram`, with an analytic wavelet.
        magnitude: The `abs()` of a `CWT`'s output (..., rows, columns), or of each band of a
            `MultirateCWT`. For a `Scalogram` it is the layer's output as it is.
        length: The signal's number of samples. By default it is the most that give these columns.
        iterations: The number of L-BFGS steps, each of which is a forward and a backward pass.
        init: Signals (..., T) to start from, such as a noisy mixture, whose phase the result then
            largely keeps. It sets the default `length`. A signal of zeros counts as not given.

    Examples:
        >>> layer, x = CWT(), torch.sin(torch.arange(2000.0) ** 2 / 4000) * torch.hann_window(2000)
        >>> magnitude = layer(x).abs()
        >>> found = layer(from_magnitude(layer, magnitude)).abs()
        >>> bool((found - magnitude).norm() < 0.05 * magnitude.norm())
        True
    """
    is_multirate = isinstance(layer, MultirateCWT) and isinstance(magnitude, tuple | list)
    given = magnitude if is_multirate else [magnitude]
    tensors = [_tensor("magnitude", band) for band in given]
    start = None if init is None else _tensor("init", init)
    bands = tensors if is_multirate else tensors[0]
    x = retrieval.from_magnitude(layer, bands, length, iterations, start)
    return x if isinstance(given[0], Tensor) else x.numpy()


def _layer(wavelet: Wavelet | str, options: dict[str, Any]) -> CWT:
    """Return a layer with these options, from the cache if they can be part of its key."""
    if options.get("learn"):
        raise ValueError(
            f"learn={options['learn']!r} has no effect in a single call; keep a CWT layer instead"
        )
    key = tuple(map(_hashable, [wavelet, *options, *options.values()]))
    if None in key:
        return CWT(wavelet, **options)
    return _LAYERS.get(key, lambda _: CWT(wavelet, **options))


def _hashable(value: Any) -> Hashable | None:
    """Return a cache key for an option, or None if it could change unseen, as a function could."""
    if value is None or type(value) in (*BUILT_IN, bool, int, float, str, range):
        return type(value).__name__, value
    if isinstance(value, Tensor):
        return Tensor, repr(value.tolist())
    if type(value) in (list, tuple):
        items = tuple(map(_hashable, value))
        return None if None in items else (list, items)
    if (type(value) is np.ndarray or isinstance(value, np.generic)) and not value.dtype.hasobject:
        return value.dtype.str, value.shape, value.tobytes()
    return None


def _tensor(name: str, values: Any) -> Tensor:
    """Convert an array or a list to a tensor of the same shape, in a dtype that a layer takes."""
    if isinstance(values, Tensor):
        return values
    array = _checks.numeric_array(name, values)
    if array.dtype.kind == "c":
        dtype: type = np.complex128 if array.itemsize > 8 else np.complex64
    elif array.dtype.kind == "f":
        dtype = np.float64 if array.itemsize > 4 else np.float32
    else:  # Wide integers stay whole, so that the layer can keep their digits.
        dtype = np.int64 if array.itemsize > 2 and array.max(initial=0) < 2**63 else np.float32
    # The copy has native byte order and positive strides, and may be written to.
    return torch.from_numpy(np.array(array, dtype, order="C"))
