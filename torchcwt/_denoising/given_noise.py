"""Reading the argument `noise` of `functional.denoise`, mostly levels or recordings.

Signals have time on the last axis. A complex signal is cleaned as two real ones, so each of its
parts gets a noise of its own.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .. import _checks
from .._pandas import is_pandas
from .._warnings import warn
from . import arguments, gaps
from .cleaning import Noise, Recording, suppressor_for
from .noise_model import NoiseModel, white_level

_Index = tuple[int, ...]
_MIN_RECORDING = 2
_FEW_VALUES = 16  # Fewer values than this, none of them negative, are probably meant as levels.
_SIMILAR = 3  # An estimated level is within this factor of the median of true levels that change.
# A noise is in another unit if it is this many times the whole signal, or the second number of
# times weaker than the white noise that is found in the signal.
_TOO_STRONG, _TOO_WEAK = 10, 300


def read(
    noise: Any, x: Any, signals: np.ndarray, dim: int, hum: float | None, sample_rate: Any
) -> Callable[[_Index], Noise]:
    """Return the function that gives the noise of one of `signals` (..., T), given its index.

    `signals` are those of `x`, whose time was on the axis `dim`, and may be complex. The index of a
    complex signal ends in 0 for its real part, and in 1 for its imaginary part.
    """
    if noise is None:
        return lambda _: None
    if isinstance(noise, str):
        _checks.choice("noise", noise, ["background"])
        return lambda _: suppressor_for(None if sample_rate is None else float(sample_rate))
    given = _laid_out(_by_label(noise, x, dim), x, signals, dim)
    # The power of a complex signal's noise is shared by its two parts.
    parts, shape = arguments.real_parts(signals), signals.shape[:-1]
    are_levels = given.shape[-1] == 1 or _has_a_level_for_each_sample(given, parts)
    if are_levels and (given.dtype.kind == "c" or not (given >= 0).all()):
        bad = given.flat[np.argmin(given >= 0)]
        raise ValueError(f"noise holds the level {bad}; pass standard deviations, of 0 or more")
    if given.dtype.kind == "c" and signals.dtype.kind != "c":
        raise TypeError(f"noise is complex ({given.dtype}), and x is real; pass noise.real")
    if signals.dtype.kind == "c" and given.dtype.kind != "c":
        given = given[..., None, :] / math.sqrt(2)
    given = arguments.real_parts(given)
    given = given.reshape((1,) * (parts.ndim - given.ndim) + given.shape)
    if not are_levels and given.shape[-1] < _FEW_VALUES and (given >= 0).all():
        warn(
            f"noise has shape {tuple(np.shape(noise))}, and is taken for a very short recording; "
            f"if it holds standard deviations, give it the shape {shape} or one that broadcasts"
        )
    warned: list[str] = []
    last: dict[_Index, Noise] = {}

    def noise_of(index: _Index) -> Noise:
        own = tuple(i % size for i, size in zip(index, given.shape, strict=False))
        values = given[own].astype(np.float64)
        if own not in last:
            last.clear()
            last[own] = NoiseModel.white(values) if are_levels else _recording(values, hum)
        if not warned and (problem := _implausible(values, are_levels, parts[index])):
            warned.append(problem)
            warn(f"noise {problem.format(arguments.name_of_signal(x, index[: len(shape)], dim))}")
        return last[own]

    return noise_of


def _by_label(noise: Any, x: Any, dim: int) -> Any:
    """Put a `Series` of levels or a `DataFrame` of recordings in the order of `x`."""
    if not (is_pandas(noise) and is_pandas(x) and x.ndim == 2):
        return noise
    axis = 1 - dim % 2 if noise.ndim == 2 else 0
    wanted, labels = x.axes[1 - dim % 2], noise.axes[axis]
    # A recording's index of numbers or of dates may meet the labels by chance.
    is_recording = noise.ndim == 1 and len(noise) != len(wanted) and labels.dtype.kind in "iufmM"
    if labels.equals(wanted) or is_recording or not (found := wanted.isin(labels)).any():
        return noise
    if labels.has_duplicates or not found.all():
        problem = "repeats a label" if found.all() else f"lacks the label {wanted[~found][0]!r}"
        raise ValueError(
            f"noise {problem}, so it cannot be matched with x; give it each label of x once, or "
            "pass noise.to_numpy() to match by position"
        )
    return noise.reindex(wanted, axis=axis)


def _laid_out(noise: Any, x: Any, signals: np.ndarray, dim: int) -> np.ndarray:
    """Return levels (..., 1), or values over time (..., n), which broadcast against `signals`."""
    given, shape = arguments.as_array("noise", noise), signals.shape[:-1]
    if not given.ndim:
        return np.array([_checks.number("noise", noise, 0)])
    # A long recording for as many signals is told from their levels by its negative samples.
    is_signed = given.dtype.kind == "c" or (given < 0).any()
    if _broadcasts(given.shape, shape) and not (is_signed and given.shape[-1] >= _MIN_RECORDING):
        return given[..., None]
    if is_pandas(noise) and not is_pandas(x):
        given = given.T
    elif given.ndim == signals.ndim:
        given = np.moveaxis(given, dim, -1)
    fits = given.ndim in (1, signals.ndim) and _broadcasts(given.shape[:-1], shape)
    if not fits or not given.shape[-1] or (given.shape[-1] == 1 and not shape):
        raise ValueError(
            f"noise has shape {tuple(np.shape(noise))}, and the signals have {shape}; pass a "
            "standard deviation or a recording of two samples or more, for all signals or for each"
        )
    return given


def _broadcasts(given: _Index, shape: _Index) -> bool:
    sizes = zip(given[::-1], shape[::-1], strict=False)
    return len(given) <= len(shape) and all(n in (1, m) for n, m in sizes)


def _has_a_level_for_each_sample(given: np.ndarray, signals: np.ndarray) -> bool:
    """Tell standard deviations (..., T) from a recording on an offset, by the first signal's noise.

    That is about as large as the values in the one case, and as their own noise in the other.
    """
    if given.shape[-1] != signals.shape[-1] or given.dtype.kind == "c" or not signals.size:
        return False
    first = given[(0,) * (given.ndim - 1)]
    if not (given >= 0).all() or not (typical := np.median(first)):
        return False
    if not np.ptp(first):
        return True
    found = white_level(signals[(0,) * (signals.ndim - 1)])
    is_similar = typical / _SIMILAR < found < typical * _SIMILAR
    return bool(is_similar and found > math.sqrt(typical) * math.sqrt(white_level(first)))


def _recording(samples: np.ndarray, hum: float | None) -> Recording:
    if (missing := np.isnan(samples)).sum() > len(samples) - _MIN_RECORDING:
        raise ValueError("noise has a recording that is nearly all NaN; pass two samples or more")
    gaps.bridge(samples, missing)
    return Recording(samples, hum)


def _implausible(values: np.ndarray, are_levels: bool, x: np.ndarray) -> str | None:
    """Describe what is wrong with the noise (n,) of `x` (T,), with {} for the signal's name."""
    size, whole = float(values.max()) if are_levels else _deviation(values), _deviation(x)
    if not size and whole and not are_levels:
        return "is a constant recording, so nothing is removed from {}; pass a stretch of noise"
    remedy = "; give both in one unit, such as that of 16-bit samples or of floats up to 1"
    if size > _TOO_STRONG * whole > 0 and len(x) >= _FEW_VALUES:
        return f"is {size / whole:.0f} times as strong as all of {{}}, which is removed{remedy}"
    if 0 < _TOO_WEAK * size < whole and (found := white_level(x)) > _TOO_WEAK * size:
        return f"is {found / size:.0f} times weaker than the white noise in {{}}{remedy}"
    return None


def _deviation(x: np.ndarray) -> float:
    """Return the standard deviation of some known samples of `x` (T,), in any unit."""
    some = x[np.random.default_rng(0).integers(len(x), size=2**16)] if len(x) > 2**16 else x
    some = some[~np.isnan(some)].astype(np.float64)
    return float(unit * (some / unit).std()) if len(some) and (unit := np.ptp(some)) else 0.0
