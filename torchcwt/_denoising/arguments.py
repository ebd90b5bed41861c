"""Checking the arguments of `functional.denoise`, and giving its result the kind of its input."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .. import _checks
from .._layers import input_warnings
from .._pandas import is_pandas
from .noise_model import NoiseModel

_MIN_RECORDING = 2


def as_signals(name: str, values: Any, dim: int) -> np.ndarray:
    """Return finite real numbers with time on the last axis, as a view where that is possible."""
    if isinstance(values, Tensor):
        values = values.detach().cpu().resolve_conj()
        array = (values.float() if values.dtype == torch.bfloat16 else values).numpy()
    elif is_pandas(values):
        array, dim = _from_pandas(name, values), 0
    else:
        array = _checks.numeric_array(name, values)
    if array.dtype.kind == "c":
        raise TypeError(f"{name} is complex ({array.dtype}); clean its two parts one at a time")
    if array.dtype.kind == "f" and array.size and not np.isfinite([array.min(), array.max()]).all():
        bad = ~np.isfinite(array)
        place = tuple(map(int, np.unravel_index(bad.argmax(), array.shape)))
        label = f" (at {values.index[place[0]]!r})" if is_pandas(values) else ""
        raise ValueError(
            f"{name}{list(place)}{label} is {array[place]}, the first of {bad.sum()} values that "
            "are not finite; fill them in by interpolation, or clean the parts between them"
        )
    if not array.ndim:
        return array
    _checks.axis("dim", dim, array.ndim)
    return np.moveaxis(array, dim, -1)


def like(x: Any, cleaned: np.ndarray, dim: int) -> Any:
    """Return `cleaned` (..., T) as the kind of object that `x` is, and with its axes."""
    if is_pandas(x):
        labels = {"name": x.name} if x.ndim == 1 else {"columns": x.columns}
        return type(x)(cleaned.T, index=x.index, **labels)
    cleaned = np.moveaxis(cleaned, -1, dim)
    if isinstance(x, Tensor):
        return torch.from_numpy(cleaned).to(x.device)
    return type(x)(cleaned.tolist()) if type(x) in (list, tuple) else cleaned


def warn_if_transposed(x: Any, signals: np.ndarray, dim: int) -> None:
    if dim == -1 and not is_pandas(x):
        shaped = torch.empty(signals.shape, device="meta")
        input_warnings.warn_if_transposed("x", shaped, "dim=-2")


def noise_models(
    noise: Any, signals: np.ndarray, dim: int
) -> Callable[[tuple[int, ...]], NoiseModel]:
    """Return the function that gives the noise of one of `signals` (..., T), given its index."""
    if noise is None:
        return lambda index: NoiseModel.estimated(signals[index])
    shape, given = signals.shape[:-1], as_signals("noise", noise, -1)
    if not given.ndim:
        level = _checks.number("noise", noise, 0)
        return lambda _: NoiseModel.white(level)
    if given.shape == shape and (given >= 0).all():
        return lambda index: NoiseModel.white(float(given[index]))
    if given.ndim > 1 and not is_pandas(noise) and given.ndim == signals.ndim:
        given = np.moveaxis(given, dim, -1)
    sizes = zip(given.shape, shape, strict=False)
    fits = given.ndim == 1 or (given.ndim == signals.ndim and all(n in (1, m) for n, m in sizes))
    if not fits or given.shape[-1] < _MIN_RECORDING:
        raise ValueError(
            f"noise has shape {tuple(np.shape(noise))}, and the signals have {shape}; pass a "
            "standard deviation or a recording of two samples or more, for all signals or for each"
        )
    if given.ndim == 1:
        model = NoiseModel.recorded(given)
        return lambda _: model
    recordings = np.broadcast_to(given, (*shape, given.shape[-1]))
    return lambda index: NoiseModel.recorded(recordings[index])


def _from_pandas(name: str, table: Any) -> np.ndarray:
    dtypes = {table.name: table.dtype} if table.ndim == 1 else dict(table.dtypes)
    for column, dtype in dtypes.items():
        if dtype.kind not in "biuf":
            raise TypeError(
                f"{name} has the column {column!r} of dtype {dtype}; pass only real numbers, and "
                "move a column of times into the index"
            )
    array = table.to_numpy()
    return table.to_numpy(np.float64, na_value=np.nan) if array.dtype.hasobject else array
