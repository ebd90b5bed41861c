"""Checks on options and signals. Every message names the argument, its value and the remedy."""

import math
import numbers
from collections.abc import Collection, Sequence
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from ._modes import tracing, transforming

_Name = TypeVar("_Name", bound=str)


def _unwrap(value: Any) -> Any:
    if isinstance(value, (np.ndarray, np.generic, Tensor)) and value.ndim == 0:
        return value.item()
    return value


def number(name: str, value: Any, low: float = -math.inf, high: float = math.inf) -> float:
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


def count(name: str, value: Any, most: int = 2**40) -> int:
    if (
        isinstance(value, (int, torch.SymInt))
        and not isinstance(value, bool)
        and 1 <= value <= most
    ):
        return value  # type: ignore[return-value]  # A symbolic length stays symbolic.
    result = number(name, value)
    if not result.is_integer() or not 1 <= result <= most:
        limit = "1 or more" if most == 2**40 else f"1 to {most}"
        raise ValueError(f"{name}={_unwrap(value)!r} is not valid; pass a whole number, {limit}")
    return int(result)


def flag(name: str, value: Any) -> bool:
    value = _unwrap(value)
    if value not in (True, False):
        raise TypeError(f"{name}={value!r} is not a flag; pass True or False")
    return bool(value)


def choice(name: str, value: _Name, allowed: Collection[_Name]) -> _Name:
    for option in allowed:
        if isinstance(value, str) and value == option:
            return option
    raise ValueError(f"{name}={value!r} is unknown; pass one of {', '.join(map(repr, allowed))}")


def floating(name: str, x: Tensor) -> Tensor:
    """Return `x` in the precision it is computed in: double stays, all else becomes single."""
    if not isinstance(x, Tensor):
        raise TypeError(
            f"{name} is a {type(x).__name__}, not a tensor; convert it with torch.as_tensor, "
            "or call torchcwt.functional"
        )
    if x.dtype in (torch.float32, torch.float64, torch.complex128):
        return x
    return x.to(torch.complex64 if x.is_complex() else torch.float32)


def with_rows(name: str, c: Any, rows: tuple[int, ...]) -> Tensor:
    """Return `c` as `floating` does, if its axes before the last are `rows`."""
    c = floating(name, c)
    if tuple(c.shape[-len(rows) - 1 : -1]) != rows:
        raise ValueError(
            f"{name} has shape {tuple(c.shape)}, but the layer has {rows[-1]} rows there; pass "
            f"(..., {', '.join(map(str, rows))}, columns), with zeros for rows to leave out"
        )
    return c


def bands(given: Any, rows: Sequence[int], name: str = "coefficients") -> list[Tensor]:
    """Check the output of a multirate layer."""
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


def real_dtype(x: Tensor) -> torch.dtype:
    return torch.float64 if x.dtype in (torch.float64, torch.complex128) else torch.float32


def finite(name: str, x: Tensor) -> None:
    if found := first_not_finite(name, x):
        raise ValueError(f"{found}; fill them in (torch.nan_to_num) or pass check_finite=False")


def first_not_finite(name: str, x: Tensor) -> str | None:
    """In words, if there is one."""
    if x.is_meta or x.detach().sum().isfinite():  # This needs no memory, however long the signal.
        return None
    if (good := torch.isfinite(x.detach())).all():
        return None
    first, count = int(good.flatten().byte().argmin()), int((~good).sum())
    place = tuple(int(i) for i in np.unravel_index(first, x.shape))
    return (
        f"{name}{list(place)} is {x[place].item()}, the first of {count} values that are not finite"
    )


def widened(x: Any) -> Any:
    """Integers in double, if they lie on so large an offset that float32 would round them."""
    wide = isinstance(x, Tensor) and x.dtype in (torch.int32, torch.int64)
    if not wide or not x.is_cpu or not x.ndim or not x.numel() or tracing() or transforming():
        return x
    low, high = x.aminmax(dim=-1)
    return x.double() if ((low > 2**23) | (high < -(2**23))).any() else x
