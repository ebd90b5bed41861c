"""Checks on options and signals. Every message names the argument, its value and the remedy."""

import math
import numbers
from collections.abc import Collection, Sequence
from itertools import zip_longest
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from ._modes import in_func_transform, is_tracing
from ._pandas import is_pandas

_Name = TypeVar("_Name", bound=str)


def _unwrap(value: Any) -> Any:
    """Return a zero-dimensional array or tensor as a Python number, and anything else as it is."""
    if isinstance(value, (np.ndarray, np.generic, Tensor)) and value.ndim == 0:
        return value.item()
    return value


def number(name: str, value: Any, low: float = -math.inf, high: float = math.inf) -> float:
    """Return `value` as a float, if it is a finite real number from `low` to `high`."""
    value = _unwrap(value)
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name}={value!r} is not a number; pass a float")
    if not math.isfinite(value):
        raise ValueError(f"{name}={value!r} is not finite; pass a finite number")
    if not low <= float(value) <= high:
        raise ValueError(f"{name}={value!r} is out of range; pass a value in [{low:g}, {high:g}]")
    return float(value)


def positive(name: str, value: Any) -> float:
    result = number(name, value)
    if result <= 0:
        raise ValueError(f"{name}={_unwrap(value)!r} is not positive; pass a number above 0")
    return result


def count(name: str, value: Any, maximum: int = 2**40) -> int:
    """Return `value` as an int, if it is a whole number from 1 to `maximum`."""
    if (
        isinstance(value, (int, torch.SymInt))
        and not isinstance(value, bool)
        and 1 <= value <= maximum
    ):
        return value  # type: ignore[return-value]  # A symbolic length stays symbolic.
    result = number(name, value)
    if not result.is_integer() or not 1 <= result <= maximum:
        limit = "1 or more" if maximum == 2**40 else f"1 to {maximum}"
        raise ValueError(f"{name}={_unwrap(value)!r} is not valid; pass a whole number, {limit}")
    return int(result)


def flag(name: str, value: Any) -> bool:
    value = _unwrap(value)
    if value not in (True, False):
        raise TypeError(f"{name}={value!r} is not a flag; pass True or False")
    return bool(value)


def choice(name: str, value: _Name, allowed: Collection[_Name]) -> _Name:
    """Return the member of `allowed` that equals `value`."""
    for option in allowed:
        if isinstance(value, str) and value == option:
            return option
    raise ValueError(f"{name}={value!r} is unknown; pass one of {', '.join(map(repr, allowed))}")


def pair(name: str, values: Any, each: str) -> tuple[Any, Any]:
    """Return the two elements of `values`. The message says that there is one for `each` thing."""
    if getattr(values, "ndim", 1) == 0 or not hasattr(values, "__len__") or len(values) != 2:
        raise ValueError(f"{name}={values!r} is not a pair; pass one value for each {each}")
    return values[0], values[1]


def axis(name: str, dim: Any, n_axes: int) -> None:
    if not isinstance(dim, int | np.integer) or not -n_axes <= dim < n_axes:
        raise ValueError(
            f"{name}={dim!r} is not an axis of the signal; pass {-n_axes} to {n_axes - 1}"
        )


def numeric_array(name: str, values: Any) -> np.ndarray:
    """Return an array or nested lists as an array of numbers, without a copy if it is one."""
    if _has_masked(values):
        raise ValueError(f"{name} has masked values; fill them in with .filled(...)")
    array = np.asarray(values)
    if array.dtype.kind not in "biufc":
        raise TypeError(f"{name} has dtype {array.dtype}; pass numbers")
    if array.dtype.char in "gG":  # Torch lacks long doubles, even where they are only doubles.
        double = np.float64 if array.dtype.kind == "f" else np.complex128
        return array.astype(double).view(double)
    return array


def _has_masked(values: Any) -> bool:
    if isinstance(values, list | tuple):
        return any(_has_masked(item) for item in values if type(item) not in (int, float))
    return bool(np.ma.is_masked(values))


def floating(name: str, x: Tensor) -> Tensor:
    """Return `x` in the precision it is computed in: double stays, and all else becomes single."""
    if not isinstance(x, Tensor):
        conversion = "torch.as_tensor"
        if is_pandas(x):  # The copy is for a reversed view, which torch refuses.
            transposed = ".T" if x.ndim == 2 else ""
            conversion = f"torch.tensor({name}.to_numpy(float, copy=True){transposed})"
        raise TypeError(
            f"{name} is a {type(x).__name__}, not a tensor; convert it with {conversion}, "
            "or call torchcwt.functional"
        )
    if x.dtype in (torch.float32, torch.float64, torch.complex128):
        return x
    return x.to(torch.complex64 if x.is_complex() else torch.float32)


def with_rows(name: str, c: Any, rows: tuple[int, ...]) -> Tensor:
    """Return `floating(c)`, if `c` has the shape (..., *rows, columns)."""
    c = floating(name, c)
    if tuple(c.shape[-len(rows) - 1 : -1]) != rows:
        raise ValueError(
            f"{name} has shape {tuple(c.shape)}, but the layer has {rows[-1]} rows there; pass "
            f"(..., {', '.join(map(str, rows))}, columns), with zeros for rows to leave out"
        )
    return c


def multirate_bands(given: Any, rows: Sequence[int], name: str = "coefficients") -> list[Tensor]:
    """Check the output of a multirate layer: for each band i, a tensor (..., rows[i], columns)."""
    if not isinstance(given, (tuple, list)) or len(given) != len(rows):
        got = f"{len(given)} bands" if isinstance(given, (tuple, list)) else "not a tuple"
        raise ValueError(f"{name} is {got}; pass the {len(rows)} that the layer returned")
    checked = [with_rows(f"{name}[{i}]", given[i], (n,)) for i, n in enumerate(rows)]
    for i, band in enumerate(checked):
        if band.shape[:-2] != checked[0].shape[:-2] or band.dtype != checked[0].dtype:
            raise ValueError(
                f"{name}[{i}] is {band.dtype} {tuple(band.shape)}, unlike the first band "
                f"({checked[0].dtype} {tuple(checked[0].shape)}); give all one dtype and batch"
            )
    return checked


def mask_broadcast(x: Sequence[int], mask: Sequence[int], own: Sequence[int]) -> list[int]:
    """Check the shapes of signals and of their mask, and return their common leading axes.

    `own` is the shape of one signal's transform.
    """
    expected = (*x[:-1], *own)
    pairs = list(zip(reversed(mask), reversed(expected), strict=False))
    # The signals' own axes may be expanded, but their rows and frames may not.
    fits = [
        _is_one(m) or (_is_one(e) and i >= len(own)) or m == e for i, (m, e) in enumerate(pairs)
    ]
    if len(mask) < 2 or not all(fits):
        raise ValueError(
            f"mask has shape {tuple(mask)}, but the transform of x {tuple(x)} has {expected}; pass "
            "that shape, or one with at least two axes that broadcasts to it"
        )
    # `torch.broadcast_shapes` would import SymPy, which takes longer than most calls.
    sizes = zip_longest(reversed(x[:-1]), reversed(mask[: -len(own)]), fillvalue=1)
    return [b if _is_one(a) else a for a, b in sizes][::-1]


def _is_one(size: int) -> bool:
    """A dynamic size never counts as 1. Comparing it would fix it at the size of the example."""
    return not isinstance(size, torch.SymInt) and bool(size == 1)


def real_dtype(x: Tensor) -> torch.dtype:
    """Return the real dtype that `x` is computed in."""
    return torch.float64 if x.dtype in (torch.float64, torch.complex128) else torch.float32


def complex_dtype(x: Tensor) -> torch.dtype:
    """Return the complex dtype of that precision. Dynamo cannot trace `dtype.to_complex()`."""
    return torch.complex128 if real_dtype(x) == torch.float64 else torch.complex64


def finite(name: str, x: Tensor) -> None:
    """Raise a `ValueError` that names the first NaN or infinity in `x`, if there is one."""
    if found := describe_not_finite(name, x):
        raise ValueError(f"{found}; fill them in (torch.nan_to_num) or pass check_finite=False")


def describe_not_finite(name: str, x: Tensor) -> str | None:
    """Describe the first NaN or infinity in `x` for a message, or return None if there is none."""
    # A sum needs no memory, however long the signal, and a real one is the fastest.
    parts = torch.view_as_real(x.detach()) if x.is_complex() and not x.is_conj() else x.detach()
    if x.is_meta or parts.sum().isfinite():
        return None
    if (good := torch.isfinite(x.detach())).all():
        return None
    first, count = int(good.flatten().byte().argmin()), int((~good).sum())
    place = tuple(int(i) for i in np.unravel_index(first, x.shape))
    return (
        f"{name}{list(place)} is {x[place].item()}, the first of {count} values that are not finite"
    )


def widen_large_integers(x: Any) -> Any:
    """Convert integer signals (..., T) to float64 if float32 would round them.

    That is the case when a signal lies on an offset above 2^23. Finding out means reading the
    values, so it is done only for eager CPU tensors. Anything else is returned as it is.
    """
    if not isinstance(x, Tensor) or x.dtype not in (torch.int32, torch.int64):
        return x
    if not x.is_cpu or not x.ndim or not x.numel() or is_tracing() or in_func_transform():
        return x
    low, high = x.aminmax(dim=-1)
    return x.double() if ((low > 2**23) | (high < -(2**23))).any() else x
