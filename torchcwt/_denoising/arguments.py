"""Checking the arguments of `functional.denoise`, and giving its result the kind of its input."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from .. import _checks
from .._layers import input_warnings
from .._pandas import is_pandas
from .._warnings import warn
from .lines import MIN_HUM_CYCLES

_MIN_HUM_SAMPLES = 2.1  # A cycle of the mains needs this many samples to stay below Nyquist.


def as_array(name: str, values: Any) -> np.ndarray:
    """Return numbers that are finite or NaN, as a view where that is possible."""
    if isinstance(values, Tensor):
        values = values.detach().cpu().resolve_conj().resolve_neg()
        array = (values.float() if values.dtype == torch.bfloat16 else values).numpy()
    elif is_pandas(values):
        array = _from_pandas(name, values)
    elif np.ma.isMaskedArray(values) and values.dtype.kind in "fc":
        array = _checks.numeric_array(name, values.filled(np.nan))
    else:
        array = _checks.numeric_array(name, values)
    if array.dtype.kind in "fc" and (bad := np.isinf(array)).any():
        place = tuple(map(int, np.unravel_index(bad.argmax(), array.shape)))
        label = f" (at {values.index[place[0]]!r})" if is_pandas(values) else ""
        raise ValueError(
            f"{name}{list(place)}{label} is {array[place]}, the first of {bad.sum()} values that "
            "are infinite; replace them by NaN, which marks a gap"
        )
    return array


def as_signals(x: Any, dim: int) -> tuple[np.ndarray, int]:
    """Return `x` with time on the last axis, and the axis of `x` that is time."""
    array = as_array("x", x)
    if not array.ndim:
        raise ValueError(f"x={x!r} has no axis of time; pass a sequence of samples")
    if is_pandas(x) and (dim == -1 or x.ndim == 1):  # By default, time runs down the index.
        dim = 0
    _checks.axis("dim", dim, array.ndim)
    if dim == -1:
        input_warnings.warn_if_transposed("x", torch.empty(array.shape, device="meta"), "dim=-2")
    return np.moveaxis(array, dim, -1), dim


def empty_result(signals: np.ndarray) -> np.ndarray:
    """Return an array like `signals`, in double precision if they have it or are wide integers."""
    kind = signals.dtype.kind
    is_wide = signals.itemsize > {"c": 8, "f": 4}.get(kind, 2)
    real = np.float64 if is_wide else np.float32
    return np.empty_like(signals, np.result_type(real, np.complex64) if kind == "c" else real)


def real_parts(signals: np.ndarray) -> np.ndarray:
    """Return a view (..., 2, T) of complex `signals` (..., T), and real ones as they are."""
    if signals.dtype.kind != "c":
        return signals
    return np.moveaxis(signals[..., None].view(signals.real.dtype), -1, -2)


def like(x: Any, cleaned: np.ndarray, dim: int) -> Any:
    """Return `cleaned` (..., T) as the kind of object that `x` is, and with its axes."""
    cleaned = np.moveaxis(cleaned, -1, dim)
    if is_pandas(x):
        labels = {"name": x.name} if x.ndim == 1 else {"columns": x.columns}
        return type(x)(cleaned, index=x.index, **labels)
    if isinstance(x, Tensor):
        return torch.from_numpy(cleaned).to(x.device)
    if np.ma.is_masked(x):
        return np.ma.array(cleaned, mask=x.mask.copy())
    return type(x)(cleaned.tolist()) if type(x) in (list, tuple) else cleaned


def name_of_signal(x: Any, index: tuple[int, ...], dim: int) -> str:
    if is_pandas(x) and index:
        return f"the signal {x.axes[1 - dim % 2][index[0]]!r} of x"
    return f"the signal {list(index)} of x" if index else "x"


def hum_frequency(hum: Any, sample_rate: Any, length: int) -> float | None:
    """Check both options, and return the frequency of the mains in cycles per sample."""
    rate = None if sample_rate is None else _checks.positive("sample_rate", sample_rate)
    if hum is None:
        return None
    hertz = _checks.positive("hum", hum)
    if rate is None:
        raise ValueError(f"hum={hum!r} is in hertz, which needs a sample rate; pass sample_rate")
    if rate < _MIN_HUM_SAMPLES * hertz:
        raise ValueError(
            f"hum={hum!r} is not below half of sample_rate={sample_rate!r}; pass the frequency at "
            f"which it appears, {abs(hertz - rate * round(hertz / rate)):g} Hz, if that is lower"
        )
    if 0 < length < MIN_HUM_CYCLES * rate / hertz:
        warn(
            f"x lasts {length * hertz / rate:.1f} cycles of hum={hum!r}, so the hum cannot be told "
            f"from the signal, and stays; pass {MIN_HUM_CYCLES} cycles or more"
        )
    return hertz / rate


def _from_pandas(name: str, table: Any) -> np.ndarray:
    dtypes = [(table.name, table.dtype)] if table.ndim == 1 else [*table.dtypes.items()]
    for column, dtype in dtypes:
        if dtype.kind not in "biufc":
            raise TypeError(
                f"{name} has the column {column!r} of dtype {dtype}; pass only numbers, and move a "
                "column of times into the index"
            )
    array = table.to_numpy()
    wide = np.complex128 if any(dtype.kind == "c" for _, dtype in dtypes) else np.float64
    return table.to_numpy(wide, na_value=np.nan) if array.dtype.hasobject else array
