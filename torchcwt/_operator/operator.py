"""The one object through which a layer, its inverse and their streams compute."""

import hashlib
import uuid
from collections.abc import Hashable, Sequence
from functools import cached_property

import torch
from torch import Tensor

from .. import _checks
from .._bank.bank import FilterBank
from .._bank.moments import FilterDerivatives
from .._engine.backends import kernel_can_read
from .._forward.filters import FixedFilters
from .._forward.forward_transform import ForwardTransform, PreparedCall
from .._forward.plan_cache import PlanCache
from .._inverse.inverse_transform import InverseTransform
from .._masking import masked_inverse
from .._masking.mask_plans import MaskPlans
from .._modes import in_func_transform, is_tracing
from .._time.axis import TimeAxis, WindowAxis
from .._time.boundaries import Periodic, name_of
from .._wavelets.names import BUILT_IN
from . import custom_ops
from .batch import BatchLayout
from .explicit_gradients import ExplicitGradients


class WaveletOperator:
    """The transform of a filter bank on a time axis, and its inverse, for tensors of any shape.

    It never changes, and holds no tensors of the layer's. Each call is given the layer's `state`:
    its parameters if the bank is learned, and otherwise any buffers.

    Args:
        compensate: Whether the outputs have the residual and the scaling row.
        negative_scales: Whether they have an axis for positive and negative frequencies.
        signal_length: The length whose filters the layer keeps as buffers, if any.

    Attributes:
        rows: Which of the bank's J + 2 rows the outputs have.
        output_rows: How many of them each output tensor has.
    """

    def __init__(
        self,
        bank: FilterBank,
        axis: TimeAxis,
        *,
        compensate: bool,
        negative_scales: bool,
        signal_length: int | None = None,
    ) -> None:
        self.bank, self.axis = bank, axis
        self.compensate, self.negative_scales = compensate, negative_scales
        self.rows = range(bank.n_scales + 2) if compensate else range(1, bank.n_scales + 1)
        self.output_rows = tuple(map(len, axis.sampling.rows_by_tensor(self.rows)))
        self.plans = PlanCache(bank, axis, self.rows, signal_length)
        self.forward, self.inverse = ForwardTransform(self.plans), InverseTransform(self.plans)
        self.mask_plans = MaskPlans(self.plans)
        self._last_plain_call: tuple[Hashable, BatchLayout, PreparedCall] | None = None
        self._key = self._fingerprint()
        self._for_compiler = ExplicitGradients(self.forward, self.inverse, self.mask_plans)
        custom_ops.register(self._key, self._for_compiler)

    def transform(self, x: Tensor, state: Sequence[Tensor]) -> list[Tensor]:
        """Transform signals (..., T), and return the outputs, each (..., rows, columns)."""
        if not state and _is_plain(x):
            return self._transform_plain(x)
        layout = self._layout(x)
        signals = layout.stack_signals(x)
        if torch.compiler.is_dynamo_compiling():
            outputs = custom_ops.analyse(self._key, signals, state, layout.complex_pairs)
        else:
            outputs = self.forward(signals, state, layout.complex_pairs)
        return [self._unstack(layout, output) for output in outputs]

    def transform_window(self, x: Tensor, state: Sequence[Tensor]) -> Tensor:
        """Transform a window (..., T) of longer signals, and return (..., rows, columns).

        The window must start and end with the margins of `window_axis`, which get no columns.
        """
        layout = self._layout(x)
        (output,) = self._window_transform(layout.stack_signals(x), state, layout.complex_pairs)
        return self._unstack(layout, output)

    def pool_padded(
        self, x: Tensor, lengths: Sequence[int], state: Sequence[Tensor]
    ) -> Tensor | None:
        """Apply `ForwardTransform.pool_padded` to (..., T), and return (..., rows, frames)."""
        layout = self._layout(x)
        lengths = [*lengths] * (2 if layout.complex else 1)
        signals = layout.stack_signals(x)
        power = self.forward.pool_padded(signals, lengths, state, layout.complex_pairs)
        return None if power is None else layout.unstack_power(power)

    def invert(
        self, outputs: Sequence[Tensor], length: int, state: Sequence[Tensor], exact: bool
    ) -> Tensor:
        """Invert `outputs`, each (..., rows, columns), and return signals (..., length).

        Without `exact`, the result is the quadrature over scales.
        """
        layout = BatchLayout.of_coefficients(outputs[0], self.bank.analytic, self.negative_scales)
        stacked = [layout.stack_coefficients(output) for output in outputs]
        if torch.compiler.is_dynamo_compiling():
            x = custom_ops.invert(self._key, stacked, length, state, exact)
        else:
            x = self.inverse(stacked, length, state, exact)
        return layout.unstack_signals(x[:, :length])

    def apply_mask(self, x: Tensor, mask: Tensor, state: Sequence[Tensor]) -> Tensor:
        """Mask the transform of signals (..., T), and return its inverse (..., T).

        The mask has the shape of the transform's output, and the precision of the signals.
        """
        layout = self._layout(x)
        signals, masks = layout.stack_masked(x, mask)
        if torch.compiler.is_dynamo_compiling():
            y = custom_ops.apply_mask(self._key, signals, masks, state)
        else:
            y = masked_inverse.apply(self.mask_plans, signals, masks, state)
        return layout.unstack_masked(y)

    def buffers(self, like: Tensor) -> dict[str, Tensor]:
        """Return the fixed filters for `signal_length` by their kind of row, if there are any.

        They are for the dtype and the device of `like`.
        """
        if self.plans.signal_length is None or self.bank.learn:
            return {}
        filters = self.plans.get(self.plans.buffer_key(_checks.real_dtype(like), like.device))
        assert isinstance(filters, FixedFilters)
        kinds = ("residual", "wavelet", "scaling") if self.compensate else ("wavelet",)
        return dict(zip(kinds, filters.buffers, strict=True))

    def has_edited_buffers(self, x: Tensor, state: Sequence[Tensor]) -> bool:
        """Return whether `transform` would use other filters than the bank's for `x` (..., T)."""
        if self.bank.learn or not state or x.shape[-1] != self.plans.signal_length:
            return False
        if (state[0].dtype, state[0].device) != (_checks.real_dtype(x), x.device):
            return False
        filters = self.plans.get(self.plans.buffer_key(state[0].dtype, x.device))
        assert isinstance(filters, FixedFilters)
        return filters.are_edited(state)

    def with_axis(self, axis: TimeAxis) -> "WaveletOperator":
        """Return the operator with the same filters and rows on another time axis."""
        return WaveletOperator(
            self.bank, axis, compensate=self.compensate, negative_scales=self.negative_scales
        )

    def periodic(self) -> "WaveletOperator":
        """Return the same operator for a signal that is one period."""
        return self.with_axis(TimeAxis(self.bank, Periodic(), self.axis.sampling))

    def derivatives(self) -> "WaveletOperator":
        """Return the operator whose filters are the wavelet rows' derivatives in frequency."""
        bank = FilterBank(FilterDerivatives(self.bank.design), causal=False, learn=self.bank.learn)
        axis = TimeAxis(bank, self.axis.boundary, self.axis.sampling)
        return WaveletOperator(bank, axis, compensate=False, negative_scales=self.negative_scales)

    def empty_output(self, x: Tensor) -> Tensor:
        """Return an output (..., rows, 0) for signals like `x` (..., T)."""
        dtype = x.dtype.to_complex() if self.bank.analytic else x.dtype
        dtype = dtype.to_real() if self.axis.sampling.pooled else dtype
        rows = (2, len(self.rows)) if self.negative_scales else (len(self.rows),)
        return x.new_empty(*x.shape[:-1], *rows, 0, dtype=dtype)

    def empty_signal(self, output: Tensor) -> Tensor:
        """Return an inverse (..., 0) for coefficients like `output` (..., rows, columns)."""
        layout = BatchLayout.of_coefficients(output, self.bank.analytic, self.negative_scales)
        dtype = output.dtype if layout.complex else _checks.real_dtype(output)
        return output.new_empty(*layout.shape, 0, dtype=dtype)

    @cached_property
    def window_axis(self) -> WindowAxis:
        return WindowAxis(self.bank, self.axis.boundary, self.axis.sampling, self.rows)

    @cached_property
    def _window_transform(self) -> ForwardTransform:
        return ForwardTransform(PlanCache(self.bank, self.window_axis, self.rows))

    def _transform_plain(self, x: Tensor) -> list[Tensor]:
        """Do `transform` for `_is_plain` signals, reusing the last call's plan if it fits.

        For a short signal, looking up the plan takes about as long as running it.
        """
        if (last := self._last_plain_call) is None or last[0] != (x.shape, x.dtype):
            layout = self._layout(x)
            call = self.forward.prepare(layout.stack_signals(x), x.shape[-1], self.bank.read(()))
            last = self._last_plain_call = (x.shape, x.dtype), layout, call
        _, layout, call = last
        signals = layout.stack_signals(x)
        if call.plan.spec.pooled:
            return [layout.unstack_power(*self.forward.run(call, signals, layout.complex_pairs))]
        outputs = call.plan.analyse(signals, call.extension, call.filters)
        return [*map(layout.unstack_coefficients, outputs)]

    def _layout(self, x: Tensor) -> BatchLayout:
        return BatchLayout(x.shape[:-1], x.is_complex(), self.negative_scales)

    def _unstack(self, layout: BatchLayout, output: Tensor) -> Tensor:
        if self.axis.sampling.pooled:
            return layout.unstack_power(output)
        return layout.unstack_coefficients(output)

    def _fingerprint(self) -> str:
        """Return a key that is equal for operators which compute the same.

        Such operators then share a compiled graph. A user's wavelet cannot be compared.
        """
        bank, design, axis = self.bank, self.bank.design, self.axis
        if type(design.properties.wavelet) not in BUILT_IN:
            return uuid.uuid4().hex
        description = (
            (type(design).__name__, design.properties.wavelet, design.sample_rate, design.norm),
            (design.centres.tolist(), design.shape_offsets.tolist(), design.padded),
            (bank.causal, bank.learn, self.rows, self.plans.signal_length),
            (name_of(axis.boundary), type(axis.sampling).__name__, axis.spacing),
        )
        return hashlib.sha256(repr(description).encode()).hexdigest()[:32]


def _is_plain(x: Tensor) -> bool:
    """Return whether the kernel can transform `x` with nothing that traces or differentiates it."""
    return not (is_tracing() or x.requires_grad or in_func_transform()) and kernel_can_read(x)
