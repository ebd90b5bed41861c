"""Checks that warn of a misleading result. They read values, so a layer makes them only once."""

import torch
from torch import Tensor

from .. import _checks
from .._modes import intercepted, tracing, transforming
from .._warnings import warn

_FEW = 16  # An axis of at most this many values, beside one that is this many times as long...
_MANY = 64  # ...and has at least this many, holds channels and not time.


class Once:
    """Tells a layer's first eager call. Replicas share it, and a copy starts afresh."""

    def __init__(self) -> None:
        self.due = True

    def take(self, x: Tensor) -> bool:
        """Whether to check now, which is only if the values of `x` can be read."""
        if torch.compiler.is_compiling() or not self.due:
            return False
        capturing = x.is_cuda and torch.cuda.is_current_stream_capturing()
        if x.is_meta or not x.numel() or tracing() or transforming() or intercepted() or capturing:
            return False
        self.due = False
        return True


def not_finite(name: str, x: Tensor) -> None:
    if found := _checks.first_not_finite(name, x):
        warn(
            f"{found}, and each spoils the whole output of its signal; drop them, as with dropna() "
            "after pct_change(), or fill them in"
        )


def time_axis(name: str, x: Tensor) -> None:
    if x.ndim > 1 and x.shape[-1] <= _FEW and x.shape[-2] >= max(_FEW * x.shape[-1], _MANY):
        warn(
            f"{name} has shape {tuple(x.shape)}, and its last axis is taken for time, which gives "
            f"signals of {x.shape[-1]} samples; if time runs down the rows, pass {name}.mT, or "
            "dim=-2 to functional.cwt"
        )


def long_rows(option: str, samples: float, length: int, sample_rate: float) -> None:
    """`option` chose the rows, and the longest has a core of so many `samples`."""
    if samples <= length:
        return
    remedy = {"scales": "use smaller scales", "f_min": "raise f_min"}.get(option, "leave it out")
    if option == "scales" and sample_rate != 1:
        remedy = f"scales are in seconds here, so divide those in samples by {sample_rate:g}"
    warn(
        f"{option} gives a row that spans {samples:.0f} samples, and the signal has {length}, so "
        f"the row shows little but the boundary; {remedy}, or pass a longer signal"
    )


def flattened(name: str, x: Tensor, power: Tensor, exponent: float, eps: float) -> None:
    """`eps` is added to the pooled `power` of `x`, once that is raised to `exponent` / 2."""
    signals = x.detach() if x.is_floating_point() else (x.detach().real * 1.0)
    low, high = signals.aminmax(dim=-1)
    swing = float((high - low).max()) ** exponent
    sample = power.detach()[..., :: 1 + power.shape[-1] // 2**14]
    level = float(sample.cpu().double().pow(exponent / 2).mean())
    if level < 10 * eps and 0 < swing < 1e5 * eps:  # A large signal may just miss the rows.
        warn(
            f"{name} is so small that its scalogram is about {level:.1g}, and eps={eps:g} flattens "
            "that; give it in a smaller unit, such as microvolts for volts, or lower eps"
        )
