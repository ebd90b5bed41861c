"""Checks that warn when an input will probably give a misleading result.

They read the values of tensors, which costs time and makes the CPU wait for a GPU. So a layer runs
them only at its first call.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from .. import _checks
from .._modes import can_read, is_compiling
from .._warnings import warn

# A last axis probably holds channels, and not time, if it has at most MAX_CHANNELS values while
# the axis before it is MAX_CHANNELS times as long and has at least _MIN_SAMPLES.
MAX_CHANNELS = 16
_MIN_SAMPLES = 64


class FirstCallFlag:
    """Says whether a layer has yet to check an input. Replicas share it, but copies do not."""

    def __init__(self) -> None:
        self.pending = True

    def consume(self, x: Tensor) -> bool:
        """Return True at the first call in which the values of `x` can be read."""
        if is_compiling() or not self.pending or not x.numel() or not can_read(x):
            return False
        self.pending = False
        return True


def warn_if_not_finite(name: str, x: Tensor) -> None:
    if found := _checks.describe_not_finite(name, x):
        warn(
            f"{found}, and each spoils the whole output of its signal; drop them, as with dropna() "
            "after pct_change(), or fill them in"
        )


def warn_if_transposed(name: str, x: Tensor, option: str = "dim=-2 to functional.cwt") -> None:
    """Warn if the signals `x` (..., T) look as if they were (..., T, channels)."""
    few_samples = x.ndim > 1 and x.shape[-1] <= MAX_CHANNELS
    if few_samples and x.shape[-2] >= max(MAX_CHANNELS * x.shape[-1], _MIN_SAMPLES):
        warn(
            f"{name} has shape {tuple(x.shape)}, and its last axis is taken for time, which gives "
            f"signals of {x.shape[-1]} samples; if time runs down the rows, pass {name}.mT, or "
            f"{option}"
        )


def warn_if_row_too_long(
    option: str, duration: float, length: int, sample_rate: float, default: bool = False
) -> None:
    """Warn if the longest row, which comes from `option` or its `default`, outlasts the signal.

    The row's `duration` and the signal's `length` are in samples.
    """
    if duration <= length:
        return
    remedies = {"scales": "use smaller scales", "f_min": "raise f_min"}
    remedy = remedies.get(option, "leave that row out")
    if option == "scales" and sample_rate != 1:
        remedy = f"scales are in seconds here, so divide those in samples by {sample_rate:g}"
    source = f"the default {option}" if default else option
    warn(
        f"{source} gives a row that spans {duration:.0f} samples, and the signal has {length}, so "
        f"the row shows little but the boundary; {remedy}, or pass a longer signal"
    )


def warn_if_below_eps(name: str, x: Tensor, power: Tensor, exponent: float, eps: float) -> None:
    """Warn if the signals `x` (..., T) are in so large a unit that `eps` hides their scalogram.

    `eps` is added to their pooled `power` (..., rows, frames), raised to `exponent` / 2.
    """
    signals = x.detach() if x.is_floating_point() else (x.detach().real * 1.0)
    low, high = signals.aminmax(dim=-1)
    swing = float((high - low).max()) ** exponent
    # A signal with a large swing has a small scalogram only because it lies outside the rows.
    if not 0 < swing < 1e5 * eps:
        return
    some_frames = power.detach()[..., :: 1 + power.shape[-1] // 2**14]
    level = float(some_frames.cpu().double().pow(exponent / 2).mean())
    if level < 10 * eps:
        warn(
            f"{name} is so small that its scalogram is about {level:.1g}, and eps={eps:g} flattens "
            "that; give it in a smaller unit, such as microvolts for volts, or lower eps"
        )


@torch.no_grad()
def warn_if_all_removed(
    bands: Sequence[Tensor],
    shrunk: Sequence[Tensor],
    has_scaling_row: bool,
    edge_columns: Sequence[int] | None,
) -> None:
    """Warn if thresholds have left nothing of the `bands` (..., rows, columns) but an offset.

    If the signal is padded with zeros, an offset also makes a step at each end. `edge_columns`
    then says how far that reaches into each row, in the columns of the widest band.
    """
    rows, kept = ([row for c in each for row in c.unbind(-2)] for each in (bands, shrunk))
    offset = 0.0
    if has_scaling_row and kept[-1].any():
        offset, rows, kept = float(rows[-1].abs().max()), rows[:-1], kept[:-1]
    if offset and edge_columns:
        widest = max(row.shape[-1] for row in rows)
        edges = [
            -(-n * row.shape[-1] // widest) for n, row in zip(edge_columns, rows, strict=False)
        ]
        rows, kept = (
            [row[..., n:-n] for row, n in zip(each, edges, strict=True)] for each in (rows, kept)
        )
    if any(map(torch.any, kept)):
        return
    largest = max((float(row.abs().max()) for row in rows if row.numel()), default=0)
    rounding = 4 * torch.finfo(bands[0].dtype).eps * offset
    # An offset that is not far larger than the rest is more likely a slow signal.
    if largest > rounding and (not offset or largest < offset / 10):
        what, result = ("wavelet coefficient", "flat") if offset else ("coefficient", "all zeros")
        warn(
            f"every {what} is below its threshold (the largest is {largest:.1g}), so the output is "
            f"{result}; pass noise in the unit of the signal, or call calibrate"
        )
