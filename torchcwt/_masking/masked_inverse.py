"""The inverse of a masked transform, and its gradients.

With W_j the rows of the extended signal, M_j the mask spread to every sample, and S the frame
function, the result is

    y = (1 / S) * sum over j of weight_j * adjoint_j(M_j W_j).

W_j has a narrow band and M_j varies slowly, so the engine forms their product at a low rate. That
is accurate to about 1e-5. A constant mask only scales the signal, so the mask's mean bypasses the
filters. Then a mask of ones is exact, and since y is linear in the mask, so is the sum of the
results for masks that add up to one.

In all functions `x` holds real signals (batch, T), and `mask` is real or complex, with the shape
(batch, rows, frames) of the transform's output.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from .._engine.abstract_plan import Wanted, filter_spectrum
from .._engine.extension import Extension
from .._engine.pooling import unfused_masking
from .._modes import assert_traced_length, in_func_transform, in_onnx_export, needs_autograd
from .mask_plans import MaskBlock, MaskCall, MaskPlans


class MaskGradients(NamedTuple):
    """The gradients for the signals, the mask and `learned_tensors`, as far as they are wanted."""

    x: Tensor | None
    mask: Tensor | None
    learned: list[Tensor]


def apply(plans: MaskPlans, x: Tensor, mask: Tensor, state: Sequence[Tensor]) -> Tensor:
    """Return the masked signals (batch, T). `state` holds the parameters of a learned bank."""
    if in_onnx_export():
        raise NotImplementedError(
            "ApplyMask reaches ONNX only as convolutions, which Dynamo cannot make; export "
            "torchcwt.export.as_convolutions(model)"
        )
    call, x = plans.prepare(x, state), assert_traced_length(x, int(x.shape[-1]))
    if call.plan.spec.target.traced or in_func_transform():
        return _apply_unfused(call, x, mask)
    if needs_autograd([x, mask, *learned_tensors(call)]):
        return _FusedMasking.apply(call, x, mask, *learned_tensors(call))
    return _apply_fused(call, x, mask)


def apply_to_period(call: MaskCall, block: MaskBlock, x: Tensor, mask: Tensor) -> Tensor:
    """Return a block's samples (batch, n), given the signals and the mask on just its period."""
    first, n_frames = block.first_sample, mask.shape[-1]
    own = call._replace(
        signal_extension=_periodic(call),
        mask_extension=Extension.zero_padded(n_frames, n_frames),
        blocks=[MaskBlock(block.start - first, block.stop - first, 0, 0)],
    )
    return _apply_fused(own, x, mask)


def learned_tensors(call: MaskCall) -> list[Tensor]:
    """Return the tensors of a call that depend on the bank's parameters."""
    return [call.weight, call.reciprocal_frame, *call.filters] if call.plan.spec.learned else []


def gradients(
    call: MaskCall, grad: Tensor, x: Tensor, mask: Tensor, wanted: Wanted
) -> MaskGradients:
    """Return the gradients of `apply`, given that of its result (batch, T).

    The masking is its own adjoint but for the mask's conjugate, and for the order of its steps.
    """
    dtype, device = x.dtype, x.device
    grad, x, mask = (_cast(call, tensor) for tensor in (grad, x, mask))
    mean = _mean(mask)
    grad_x = grad * mean[:, 0] if wanted.x else None
    grad_mask = mask.new_zeros(len(mask), len(call.weight), mask.shape[2]) if wanted.mask else None
    grad_learned: list[Tensor] = []
    for block in call.blocks:
        found = _block_gradients(call, block, grad, x, _deviation(call, block, mask, mean), wanted)
        if grad_x is not None and found.x is not None:
            call.signal_extension.add_adjoint(grad_x, found.x, block.first_sample)
        if grad_mask is not None and found.mask is not None:
            call.mask_extension.add_adjoint(grad_mask, found.mask, block.first_frame)
        grad_learned = [*map(torch.add, grad_learned, found.learned)] or found.learned
    if grad_mask is not None:
        grad_mean = (grad * x).sum(1) - grad_mask.mul_(call.weight).real.sum((1, 2))
        if call.mask_rows is not None:
            grad_mask = _add_up_rows(grad_mask, call.mask_rows, mask.shape[1])
        grad_mask.add_(grad_mean[:, None, None], alpha=1 / (mask.shape[1] * mask.shape[2]))
        grad_mask = grad_mask.to(dtype.to_complex() if mask.is_complex() else dtype).to(device)
    grad_x = None if grad_x is None else grad_x.to(dtype).to(device)
    return MaskGradients(grad_x, grad_mask, grad_learned)


def _block_gradients(
    call: MaskCall, block: MaskBlock, grad: Tensor, x: Tensor, deviation: Tensor, wanted: Wanted
) -> MaskGradients:
    """Return the gradients of the part of one block's result that goes through the filters.

    The first two are for the extended signals (batch, period), and for the mask's `deviation`
    (batch, *pooled_shape) once that is weighted.
    """
    plan, filters, periodic = call.plan, call.filters, _periodic(call)
    needed = wanted._replace(mask=wanted.mask or wanted.filters)  # The weights need it too.
    period = _extend_signals(call, block, x) if needed.mask else None
    padding = block.start - block.first_sample, periodic.period + block.first_sample - block.stop
    grad = F.pad(grad[:, block.start : block.stop], padding)
    grad_sum = plan.filter_period(grad, call.reciprocal_frame)
    frames = deviation.conj() * call.weight
    found = plan.masked_backward(frames, grad_sum, periodic, filters, period, needed)
    if found.mask is None or not wanted.filters:
        return MaskGradients(found.x, None if found.mask is None else found.mask.conj(), [])

    # The filters occur twice. The pass above differentiated those of the analysis, and this one
    # differentiates those of the synthesis. It also repeats the sum, for the frame function.
    assert period is not None
    wanted = Wanted(x=True, filters=True)
    again = plan.masked_backward(frames.conj(), period, periodic, filters, grad_sum, wanted)
    grad_weight = (found.mask * deviation).real.sum((0, 2))[:, None]
    assert again.x is not None
    # By Parseval's theorem. Each bin also stands for its negative, except DC and Nyquist.
    grad_reciprocal = (torch.fft.rfft(grad) * torch.fft.rfft(again.x).conj()).real.sum(0)
    grad_reciprocal[1 : (periodic.period + 1) // 2] *= 2
    grad_reciprocal /= periodic.period
    learned = [grad_weight, grad_reciprocal, *map(torch.add, found.filters, again.filters)]
    return MaskGradients(found.x, found.mask.conj(), learned)


def _add_up_rows(values: Tensor, index: Tensor, n_rows: int) -> Tensor:
    """Return (batch, n_rows, frames), with row i of `values` added to row `index[i]`."""
    total = values.new_zeros(len(values), n_rows, values.shape[2])
    # Before torch 2.9, `index_add_` on Apple's MPS loses the imaginary part.
    parts = [torch.view_as_real(t) if t.is_complex() else t for t in (total, values)]
    parts[0].index_add_(1, index, parts[1])
    return total


class _FusedMasking(torch.autograd.Function):
    """Masks block by block. It saves only `x` and the mask, and computes the rows again later."""

    @staticmethod
    def forward(ctx: Any, call: MaskCall, x: Tensor, mask: Tensor, *learned: Tensor) -> Tensor:
        ctx.call = call
        ctx.save_for_backward(x, mask)
        return _apply_fused(call, x, mask)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
        call, (x, mask), needs = ctx.call, ctx.saved_tensors, ctx.needs_input_grad
        if torch.is_grad_enabled() or in_func_transform():  # This pass is itself differentiated.
            unfused = partial(_apply_unfused, call)
            return None, *torch.func.vjp(unfused, x, mask, *learned_tensors(call))[1](grads[0])
        wanted = Wanted(x=needs[1], mask=needs[2], filters=any(needs[3:]))
        grad_x, grad_mask, grad_learned = gradients(call, grads[0], x, mask, wanted)
        return None, grad_x, grad_mask, *(grad_learned or (None,) * len(needs[3:]))


def _apply_fused(call: MaskCall, x: Tensor, mask: Tensor) -> Tensor:
    def invert(period: Tensor, frames: Tensor) -> Tensor:
        total = call.plan.mask_and_sum(frames, period, _periodic(call), call.filters)
        return call.plan.filter_period(total, call.reciprocal_frame)

    results = _block_results(call, x, mask, invert)
    if len(call.blocks) == 1:
        return next(results)
    y = x.new_empty(x.shape)
    for block, result in zip(call.blocks, results, strict=True):
        y[:, block.start : block.stop] = result
    return y


def _apply_unfused(call: MaskCall, x: Tensor, mask: Tensor, *learned: Tensor) -> Tensor:
    """Compute `apply` in ordinary operations. Any `learned` tensors replace those of the call."""
    if learned:
        call = call._replace(weight=learned[0], reciprocal_frame=learned[1], filters=learned[2:])

    def invert(period: Tensor, frames: Tensor) -> Tensor:
        total = unfused_masking(call.plan, _periodic(call), call.filters, period, frames)
        return filter_spectrum(total, call.reciprocal_frame)

    return torch.cat([*_block_results(call, x, mask, invert)], -1)


def _block_results(
    call: MaskCall, x: Tensor, mask: Tensor, invert: Callable[[Tensor, Tensor], Tensor]
) -> Iterator[Tensor]:
    """Yield the result (batch, n) of each block.

    `invert` masks and inverts extended signals (batch, period), given the weighted deviation of
    the mask (batch, *pooled_shape).
    """
    mean = _cast(call, _mean(mask))
    for block in call.blocks:
        period, size = _extend_signals(call, block, x), block.stop - block.start
        y = invert(period, _deviation(call, block, mask, mean) * call.weight)
        y, own = (t.narrow(-1, block.start - block.first_sample, size) for t in (y, period))
        yield torch.addcmul(y, own, mean[:, 0]).to(x.dtype).to(x.device)


def _cast(call: MaskCall, tensor: Tensor) -> Tensor:
    """Move a tensor to the plan's device, and raise it to the plan's precision."""
    target = call.plan.spec.target
    return tensor.to(target.device).to(torch.promote_types(tensor.dtype, target.dtype))


def _periodic(call: MaskCall) -> Extension:
    """Return the extension for signals that already fill the plan's period."""
    return Extension.zero_padded(call.plan.spec.period, call.plan.spec.period)


def _extend_signals(call: MaskCall, block: MaskBlock, x: Tensor) -> Tensor:
    """Return the signals on a block's period: (batch, period)."""
    return _cast(call, call.signal_extension.read(x, block.first_sample, call.plan.spec.period))


def _mean(mask: Tensor) -> Tensor:
    """Return the mean (batch, 1, 1) of the mask's real part."""
    return mask.real.mean((1, 2), keepdim=True)


def _deviation(call: MaskCall, block: MaskBlock, mask: Tensor, mean: Tensor) -> Tensor:
    """Return the mask less its `mean`, for all rows on a block's frames: (batch, *pooled_shape)."""
    frames = _cast(
        call, call.mask_extension.read(mask, block.first_frame, call.plan.pooled_shape[1])
    )
    return (frames if call.mask_rows is None else frames.index_select(1, call.mask_rows)) - mean
