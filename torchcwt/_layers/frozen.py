"""A `Scalogram` and an `ApplyMask` whose filters are frozen into convolutions, for export."""

from collections.abc import Sequence
from typing import Any, Literal

import torch
from torch import Tensor, nn

from .. import _checks
from .._convolutions.freezing import freeze_mask, freeze_power
from .._modes import no_autocast
from .._operator.batch import BatchLayout
from .._operator.elementwise import compress
from .._operator.operator import WaveletOperator
from .._time import fixed_frame_count
from .relative_floor import RelativeFloor, in_own_unit


class FrozenScalogram(nn.Module):
    """Computes what a `Scalogram` does, in real operations and with no parameters.

    Args:
        parameters: The values of the bank's parameters, on the CPU.
        compression: The exponent of the power, and the `eps` of any logarithm.
        floor: What replaces `compression` if there is a `dynamic_range`.
        n_frames: The option of that name, and the signal length that `operator` is for.
    """

    def __init__(
        self,
        operator: WaveletOperator,
        parameters: Sequence[Tensor],
        compression: tuple[float, float | None],
        floor: RelativeFloor | None,
        pad_value: float | Literal["silence"],
        n_frames: tuple[int, int] | None,
    ) -> None:
        super().__init__()
        self.convolutions = freeze_power(operator.forward, parameters)
        self._compression, self._pad_value, self._n_frames = compression, pad_value, n_frames
        self._two_sided, self._analytic = operator.negative_scales, operator.bank.analytic
        self._floor = floor

    def forward(self, x: Tensor, lengths: Tensor | Sequence[int] | None = None) -> Tensor:
        """Return the frames (..., rows, frames) of the signals `x` (..., T)."""
        x, dtype = _check_signals(x, self._analytic and not self._two_sided), self._dtype()
        if self._n_frames and (lengths is not None or x.shape[-1] != self._n_frames[1]):
            raise ValueError(
                f"n_frames={self._n_frames[0]} was frozen for whole signals of {self._n_frames[1]} "
                f"samples, and x has shape {tuple(x.shape)}; use hop_length for other lengths"
            )
        layout, own = (
            BatchLayout(x.shape[:-1], x.is_complex(), self._two_sided),
            _lengths(x, lengths),
        )
        if self._floor:
            is_sample = torch.arange(x.shape[-1], device=x.device) < own
            x, unit = in_own_unit(torch.where(is_sample, x, 0))

        def compressed(power: Tensor) -> Tensor:
            if self._floor:
                return self._floor.apply(power, unit)
            return compress(power, *self._compression)

        stacked = layout.stack_signals(x).to(dtype), _stack_lengths(layout, own)
        with no_autocast(x):
            power = layout.unstack_power(self.convolutions(*stacked, layout.complex_pairs))
        power, extra = power.to(_checks.real_dtype(x)), self.convolutions.extra
        if self._n_frames:
            power = fixed_frame_count.resample(power, x.shape[-1] + extra, self._n_frames[0])
        if lengths is None:
            return compressed(power)
        starts = self.convolutions.hop * torch.arange(power.shape[-1], device=x.device)
        is_own = starts < own.reshape(*layout.shape, *[1] * (power.ndim - x.ndim + 1)) + extra
        result = compressed(torch.where(is_own, power, 0))
        return result if self._pad_value == "silence" else result.where(is_own, self._pad_value)

    def _dtype(self) -> torch.dtype:
        return self.convolutions.halving.dtype


class FrozenMask(nn.Module):
    """Computes what an `ApplyMask` does, in real operations and with no parameters."""

    def __init__(self, operator: WaveletOperator, parameters: Sequence[Tensor]) -> None:
        super().__init__()
        self.convolutions = freeze_mask(operator.forward, operator.mask_plans, parameters)
        self._two_sided, self._analytic = operator.negative_scales, operator.bank.analytic
        self._n_rows = len(operator.rows)

    def forward(
        self, x: Tensor, mask: Tensor, lengths: Tensor | Sequence[int] | None = None
    ) -> Tensor:
        """Return the signals `x` (..., T) under the `mask` (..., rows, frames)."""
        x, mask = (
            _check_signals(x, self._analytic and not self._two_sided),
            _checks.floating("mask", mask),
        )
        hop, extra = self.convolutions.hop, self.convolutions.extra
        own, rows = _lengths(x, lengths), (2, self._n_rows) if self._two_sided else (self._n_rows,)
        if mask.is_complex() and not self._analytic:
            raise ValueError(f"mask is complex ({mask.dtype}) for a real wavelet; pass a real mask")
        # The sizes of a dynamic length are symbols, which a comparison would tie to one another.
        is_static = isinstance(mask.shape[-1], int) and isinstance(x.shape[-1], int)
        frames = (x.shape[-1] + extra + hop - 1) // hop if is_static else mask.shape[-1]
        leading = _checks.mask_broadcast(x.shape, mask.shape, (*rows, frames))
        layout, own = BatchLayout(leading, x.is_complex(), self._two_sided), own.expand(*leading, 1)
        signals, parts = _stack_masked(layout, x.expand(*leading, -1), mask, rows)
        counts = torch.cat([_stack_lengths(layout, own)] * (1 + self._two_sided))
        n_frames = torch.full_like(counts, mask.shape[-1])
        if lengths is not None:
            n_frames = n_frames.minimum(
                torch.div(counts + extra + hop - 1, hop, rounding_mode="trunc")
            )
        dtype = self.convolutions.halving.dtype
        with no_autocast(x):
            y = self.convolutions(signals.to(dtype), counts, parts.to(dtype), n_frames)
        if lengths is not None:
            y = torch.where(torch.arange(y.shape[-1], device=x.device) < counts, y, 0)
        return layout.unstack_masked(y.to(signals.dtype))


def _check_signals(x: Tensor, must_be_real: bool) -> Tensor:
    x = _checks.floating("x", x)
    if x.ndim == 0 or (isinstance(x.shape[-1], int) and not x.shape[-1]):
        raise ValueError(f"x has shape {tuple(x.shape)}; pass at least one sample on the last axis")
    if must_be_real and x.is_complex():
        raise ValueError(f"x is complex ({x.dtype}); pass x.real, or use negative_scales=True")
    return x


def _lengths(x: Tensor, lengths: Any) -> Tensor:
    """Return the number of samples (..., 1) that each of the signals `x` (..., T) has."""
    if lengths is None:
        return torch.full_like(x.real[..., :1], x.shape[-1], dtype=torch.int64)
    given = torch.as_tensor(lengths, device=x.device).long()
    return given.reshape(*given.shape, *[1] * (x.ndim - given.ndim)).expand(*x.shape[:-1], 1)


def _stack_masked(
    layout: BatchLayout, x: Tensor, mask: Tensor, rows: Sequence[int]
) -> tuple[Tensor, Tensor]:
    """Return the signals (batch, T), and the parts (batch, 1 or 2, rows, frames) of their masks."""

    def parts_of(mask: Tensor) -> Sequence[Tensor]:
        return torch.view_as_real(mask.resolve_conj()).unbind(-1) if mask.is_complex() else [mask]

    def stacked(mask: Tensor) -> tuple[Tensor, Tensor]:
        return layout.stack_masked(x, mask.expand(*layout.shape, *rows, -1))

    if layout.negative_scales:
        signals, masks = stacked(mask)
        return signals, torch.stack([*parts_of(masks)], 1)
    pairs = [*map(stacked, parts_of(mask))]  # ONNX can expand and reshape only real tensors.
    return pairs[0][0], torch.stack([part for _, part in pairs], 1)


def _stack_lengths(layout: BatchLayout, lengths: Tensor) -> Tensor:
    """Turn `lengths` (..., 1) into (batch, 1), as `layout` stacks the signals."""
    stacked = layout._replace(complex=False).stack_signals(lengths).clamp(min=1)
    return torch.cat([stacked, stacked]) if layout.complex and 0 not in layout.shape else stacked
