"""Masking a signal in the wavelet domain, with a mask at a frame rate."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from .. import _checks
from .._modes import can_read, freezes_for_onnx, is_compiling, without_compile
from .._operator.mask_streams import MaskSource, MaskStream
from .._warnings import warn
from . import input_warnings
from .cwt import CWT
from .forward_layer import (
    check_condition,
    check_signals,
    operator_of,
    output_precision,
    stored_parameters,
    stream_checks,
)
from .frozen import FrozenMask
from .layer import Layer
from .lengths import Lengths
from .scalogram import Scalogram, fixed_frames


class ApplyMask(Layer):
    """Multiplies the transform of signals (..., T) by a mask, and returns the inverse (..., T).

    The mask has the rows and the frames of `transform`'s output. Each frame's value is spread under
    a Hann window that is two hops long, and lies where that frame does. Before the first frame and
    after the last, their values are held. The result is the inverse of the masked transform of the
    signal as its boundary extends it, to within 1e-4. A mask of ones returns the signal exactly.

    The coefficients are never held all at once. With a long hop, this takes far less time and
    memory than `icwt(cwt(x) * upsampled_mask)`. With a hop of a few samples it can be slower.

    Args:
        transform: A `Scalogram`, or a `CWT` with any hop. The layer shares its filter bank, whether
            that is learned or not. If it has `compensate=False`, the residual and the scaling row
            take the mask of the wavelet row that is nearest to them in frequency.

    Examples:
        >>> features = Scalogram(sample_rate=16000, f_min=50, hop_length=128, compensate=True)
        >>> x = torch.randn(4, 16000)
        >>> ApplyMask(features)(x, features(x) > 0.1).shape
        torch.Size([4, 16000])
    """

    def __init__(self, transform: Scalogram | CWT) -> None:
        super().__init__()
        if not isinstance(transform, Scalogram | CWT):
            raise TypeError(
                f"transform={transform!r} has no frames to mask; pass a Scalogram or a CWT"
            )
        if isinstance(transform, CWT) and transform.oversample > 1:
            raise ValueError(
                f"oversample={transform.oversample} puts columns between the samples, where "
                "ApplyMask has no frames; use oversample=1, or multiply the coefficients and call "
                "ICWT"
            )
        if isinstance(transform, Scalogram) and (n_frames := fixed_frames(transform)) is not None:
            raise ValueError(
                f"n_frames={n_frames} puts frames between the samples, where ApplyMask has none; "
                "use hop_length"
            )
        check_condition(transform)
        self.transform = transform

    def forward(
        self, x: Tensor, mask: Tensor, lengths: Tensor | Sequence[int] | None = None
    ) -> Tensor:
        """Return the masked signals (..., T), in the precision of `x`.

        Args:
            x: The signals (..., T).
            mask: (..., rows, frames), real or boolean, or complex for an analytic wavelet. Its axes
                broadcast against those of the transform's output. So signals (B, 1, T) and a mask
                (B, sources, rows, frames) give (B, sources, T), and a mask with one frame is an
                equaliser. The axes pair up from the right, so one mask for all channels of signals
                (B, channels, T) needs the shape (B, 1, rows, frames).
            lengths: For a padded batch, each signal's number of samples. A signal gets what it
                would get alone with its own frames of the mask, and then zeros.
        """
        if (frozen := self._frozen_form()) is not None:
            return frozen(x, mask, lengths)
        if freezes_for_onnx():
            return self._freeze_on(x.device)(x, mask, lengths)
        if lengths is not None:
            return without_compile(self._forward_padded)(x, mask, lengths)
        signals = check_signals(self.transform, x)
        signals, mask = self._broadcast(signals, self._check_mask(mask, signals))
        self._check_values(signals, mask)
        operator, state = operator_of(self.transform)
        return output_precision(operator.apply_mask(signals, mask, state), x)

    def stream(self, lookahead: int | None = None) -> MaskStream:
        """Start a signal whose samples and whose mask arrive in chunks.

        Args:
            lookahead: Return the hop before a frame as soon as that frame, and so many samples
                beyond its time, are in. It is then what the layer gives for the signal and the mask
                up to there. By default the stream waits as long as the filters need, and gives the
                result for the whole signal.
        """
        return MaskStream(self, lookahead)

    def _stream_source(self) -> MaskSource:
        return MaskSource(operator_of(self.transform)[0], stream_checks(self.transform))

    def _stream_state(self) -> Sequence[Tensor]:
        operator, state = operator_of(self.transform)
        return state if operator.bank.learn else ()

    def _check_mask_chunk(self, mask: Any, x: Tensor, is_first: bool) -> Tensor:
        """Check frames (..., rows, k) of a stream that carries the samples `x` (..., n)."""
        mask = self._check_mask(mask, x)
        if mask.ndim < 2:
            raise ValueError(f"mask has shape {tuple(mask.shape)}; pass (..., rows, frames)")
        if self.transform.check_finite:
            _checks.finite("mask", mask)
        if is_first and mask.numel() and can_read(mask):
            own_axes = 2 + self.transform.negative_scales
            _warn_if_batches_misalign(x.shape[:-1], mask.shape[:-own_axes])
            input_warnings.warn_if_not_finite("mask", mask)
        return mask

    def _freeze(self, length: int | None = None) -> FrozenMask:
        operator, parameters = operator_of(self.transform)[0], stored_parameters(self.transform)
        return FrozenMask(operator, parameters)

    def _forward_padded(self, x: Tensor, mask: Tensor, given_lengths: Any) -> Tensor:
        """Implement `forward` for a padded batch, with one call for each length."""
        operator, state = operator_of(self.transform)
        _checks.floating("x", x)
        size, n_columns = x.shape[-1] if x.ndim else 0, operator.axis.n_columns
        lengths = Lengths(given_lengths, x.shape[:-1], size)
        signals = check_signals(self.transform, lengths.fill_padding(x, fill=x[..., :1]))
        signals, mask = self._broadcast(signals, self._check_mask(mask, signals))
        lengths = lengths.broadcast_to(signals.shape[:-1])
        if self.transform.check_finite or self._first_call.pending:
            self._check_values(signals, lengths.fill_padding(mask, n_columns))
        if not lengths.per_signal:
            return operator.apply_mask(signals, mask, state)

        def apply(length: int, signals: Tensor, mask: Tensor) -> Tensor:
            y = operator.apply_mask(signals[:, :length], mask[..., : n_columns(length)], state)
            return output_precision(y, x)

        return lengths.map_by_length(apply, [signals, mask], size)

    def _check_mask(self, mask: Any, x: Tensor) -> Tensor:
        """Check the type of a mask for the signals `x`, and return it in their precision."""
        mask, dtype = _checks.floating("mask", mask), _checks.real_dtype(x)
        if mask.is_complex() and not operator_of(self.transform)[0].bank.analytic:
            raise ValueError(
                f"mask is complex ({mask.dtype}), but the real wavelet {self.transform.wavelet!r} "
                "has no phase to turn; pass a real mask, or use an analytic wavelet"
            )
        if mask.device != x.device:
            raise ValueError(
                f"mask is on {mask.device}, and x on {x.device}; pass mask.to(x.device)"
            )
        return mask.to(_checks.complex_dtype(x) if mask.is_complex() else dtype)

    def _broadcast(self, x: Tensor, mask: Tensor) -> tuple[Tensor, Tensor]:
        """Expand `x` to (..., T) and the mask to (..., rows, frames), with equal leading axes."""
        operator = operator_of(self.transform)[0]
        sides = (2,) if operator.negative_scales else ()
        own = (*sides, len(operator.rows), operator.axis.n_columns(x.shape[-1]))
        leading = _checks.mask_broadcast(x.shape, mask.shape, own)
        if not is_compiling():
            _warn_if_batches_misalign(x.shape[:-1], mask.shape[: -len(own)])
        return x.expand(*leading, -1), mask.expand(*leading, *own)

    def _check_values(self, x: Tensor, mask: Tensor) -> None:
        if self.transform.check_finite:
            _checks.finite("mask", mask)
        first_call, (operator, state) = self._first_call.consume(x), operator_of(self.transform)
        # A CPU need not wait for the values, so there a later edit is found too.
        can_check = first_call or (x.is_cpu and can_read(x))
        if can_check and operator.has_edited_buffers(x, state):
            warn(
                "the transform's filter buffers have been edited, but ApplyMask computes its own "
                "filters from the wavelet and ignores that; put a gain for each row into the mask, "
                "or multiply the coefficients of a CWT and call ICWT"
            )
        if first_call:
            input_warnings.warn_if_not_finite("x", x)
            input_warnings.warn_if_not_finite("mask", mask)
            input_warnings.warn_if_transposed("x", x)


def _warn_if_batches_misalign(of_x: Sequence[int], of_mask: Sequence[int]) -> None:
    """Warn if both leading shapes start with a batch, which broadcasting will not pair up."""
    if of_x and of_mask and len(of_x) != len(of_mask) and of_x[0] == of_mask[0] > 1:
        shorter, missing = "mask" if len(of_mask) < len(of_x) else "x", len(of_x) - len(of_mask)
        warn(
            f"the leading axes of x are {tuple(of_x)} and those of mask are {tuple(of_mask)}, and "
            "broadcasting pairs them from the right, so a signal does not get the mask with its "
            f"own first index; for that pass {shorter}[:{', None' * abs(missing)}], or else "
            f"{shorter}[{', '.join(['None'] * abs(missing))}] to say that you mean this"
        )
