"""Checks that warn when an input will probably give a misleading result.

They read the values of tensors, which costs time and makes the CPU wait for a GPU. So a layer runs
them only at its first call.
"""

import torch
from torch import Tensor

from .. import _checks
from .._modes import in_dispatch_mode, in_func_transform, is_tracing
from .._warnings import warn

# A last axis probably holds channels, and not time, if it has at most _MAX_CHANNELS values while
# the axis before it is _MAX_CHANNELS times as long and has at least _MIN_SAMPLES.
_MAX_CHANNELS = 16
_MIN_SAMPLES = 64


class FirstCallFlag:
    """Says whether a layer has yet to check an input. Replicas share it, but copies do not."""

    def __init__(self) -> None:
        self.pending = True

    def consume(self, x: Tensor) -> bool:
        """Return True at the first call in which the values of `x` can be read."""
        if torch.compiler.is_compiling() or not self.pending or x.is_meta or not x.numel():
            return False
        capturing_graph = x.is_cuda and torch.cuda.is_current_stream_capturing()
        if is_tracing() or in_func_transform() or in_dispatch_mode() or capturing_graph:
            return False
        self.pending = False
        return True


def warn_if_not_finite(name: str, x: Tensor) -> None:
    if found := _checks.describe_not_finite(name, x):
        warn(
            f"{found}, and each spoils the whole output of its signal; drop them, as with dropna() "
            "after pct_change(), or fill them in"
        )


def warn_if_transposed(name: str, x: Tensor) -> None:
    """Warn if the signals `x` (..., T) look as if they were (..., T, channels)."""
    few_samples = x.ndim > 1 and x.shape[-1] <= _MAX_CHANNELS
    if few_samples and x.shape[-2] >= max(_MAX_CHANNELS * x.shape[-1], _MIN_SAMPLES):
        warn(
            f"{name} has shape {tuple(x.shape)}, and its last axis is taken for time, which gives "
            f"signals of {x.shape[-1]} samples; if time runs down the rows, pass {name}.mT, or "
            "dim=-2 to functional.cwt"
        )


def warn_if_row_too_long(option: str, duration: float, length: int, sample_rate: float) -> None:
    """Warn if the longest row, which the user chose by `option`, outlasts the signal.

    The row's `duration` and the signal's `length` are in samples.
    """
    if duration <= length:
        return
    remedies = {"scales": "use smaller scales", "f_min": "raise f_min"}
    remedy = remedies.get(option, "leave that row out")
    if option == "scales" and sample_rate != 1:
        remedy = f"scales are in seconds here, so divide those in samples by {sample_rate:g}"
    warn(
        f"{option} gives a row that spans {duration:.0f} samples, and the signal has {length}, so "
        f"the row shows little but the boundary; {remedy}, or pass a longer signal"
    )


def warn_if_below_eps(name: str, x: Tensor, power: Tensor, exponent: float, eps: float) -> None:
    """Warn if the signals `x` (..., T) are in so large a unit that `eps` hides their scalogram.

    `eps` is added to their pooled `power` (..., rows, frames), raised to `exponent` / 2.
    """
    signals = x.detach() if x.is_floating_point() else (x.detach().real * 1.0)
    low, high = signals.aminmax(dim=-1)
    swing = float((high - low).max()) ** exponent
    some_frames = power.detach()[..., :: 1 + power.shape[-1] // 2**14]
    level = float(some_frames.cpu().double().pow(exponent / 2).mean())
    # A signal with a large swing has a small scalogram only because it lies outside the rows.
    if level < 10 * eps and 0 < swing < 1e5 * eps:
        warn(
            f"{name} is so small that its scalogram is about {level:.1g}, and eps={eps:g} flattens "
            "that; give it in a smaller unit, such as microvolts for volts, or lower eps"
        )
