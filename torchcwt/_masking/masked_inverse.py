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

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from .._engine.abstract_plan import Wanted, filter_spectrum
from .._engine.extension import Extension
from .._engine.pooling import unfused_masking
from .._modes import assert_traced_length, in_func_transform, in_onnx_export, needs_autograd
from .mask_plans import MaskCall, MaskPlans


class MaskGradients(NamedTuple):
    """The gradients for the signals, the mask and `learned_tensors`, as far as they are wanted."""

    x: Tensor | None
    mask: Tensor | None
    learned: list[Tensor]


def apply(plans: MaskPlans, x: Tensor, mask: Tensor, state: Sequence[Tensor]) -> Tensor:
    """Return the masked signals (batch, T). `state` holds the parameters of a learned bank."""
    if in_onnx_export():
        raise NotImplementedError(
            "ApplyMask cannot be exported to ONNX, which has no complex numbers; export the "
            "features and the network, or use torch.export"
        )
    call, x = plans.prepare(x, state), assert_traced_length(x, int(x.shape[-1]))
    if call.plan.spec.target.traced or in_func_transform():
        return _apply_unfused(call, x, mask)
    if needs_autograd([x, mask, *learned_tensors(call)]):
        return _FusedMasking.apply(call, x, mask, *learned_tensors(call))
    return _apply_fused(call, x, mask)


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
    grad_period, grad_weighted, grad_learned = _sum_gradients(call, grad, x, mask, wanted)
    grad_x = grad_mask = None
    if grad_period is not None:
        grad_x = grad * _mean(mask)[:, 0]
        call.signal_extension.add_adjoint(grad_x, grad_period, call.first_sample)
        grad_x = grad_x.to(dtype).to(device)
    if wanted.mask and grad_weighted is not None:
        grad_mask = grad_weighted.mul_(call.weight)
        grad_mean = (grad * x).sum(1) - grad_mask.real.sum((1, 2))
        if call.mask_rows is not None:
            grad_mask = mask.new_zeros(mask.shape).index_add_(1, call.mask_rows, grad_mask)
        grad_mask.add_(grad_mean[:, None, None], alpha=1 / (mask.shape[1] * mask.shape[2]))
        grad_mask = grad_mask.to(dtype.to_complex() if mask.is_complex() else dtype).to(device)
    return MaskGradients(grad_x, grad_mask, grad_learned)


def _sum_gradients(
    call: MaskCall, grad: Tensor, x: Tensor, mask: Tensor, wanted: Wanted
) -> MaskGradients:
    """Return the gradients of the part of the result that goes through the filters.

    The first two are for the extended signals (batch, period), and for the weighted deviation of
    the mask (batch, J + 2, frames).
    """
    plan, filters, periodic = call.plan, call.filters, _periodic(call)
    needed = wanted._replace(mask=wanted.mask or wanted.filters)  # The weights need it too.
    period = _extend_signals(call, x) if needed.mask else None
    padding = -call.first_sample, periodic.period - x.shape[-1] + call.first_sample
    grad_sum = plan.filter_period(F.pad(grad, padding), call.reciprocal_frame)
    frames = _extend_mask(call, mask.conj())
    found = plan.masked_backward(frames, grad_sum, periodic, filters, period, needed)
    if found.mask is None:
        return MaskGradients(found.x, None, [])
    grad_weighted = mask.new_zeros(len(mask), frames.shape[1], mask.shape[2])
    call.mask_extension.add_adjoint(grad_weighted, found.mask.conj(), call.first_frame)
    if not wanted.filters:
        return MaskGradients(found.x, grad_weighted, [])

    # The filters occur twice. The pass above differentiated those of the analysis, and this one
    # differentiates those of the synthesis. It also repeats the sum, for the frame function.
    assert period is not None
    wanted = Wanted(x=True, filters=True)
    again = plan.masked_backward(frames.conj(), period, periodic, filters, grad_sum, wanted)
    grad_weight = (grad_weighted.conj() * _deviation(call, mask)).real.sum((0, 2))[:, None]
    assert again.x is not None
    with torch.enable_grad():
        reciprocal = call.reciprocal_frame.detach().requires_grad_()
        y = filter_spectrum(again.x, reciprocal)
    (grad_reciprocal,) = torch.autograd.grad(y, reciprocal, F.pad(grad, padding))
    learned = [grad_weight, grad_reciprocal, *map(torch.add, found.filters, again.filters)]
    return MaskGradients(found.x, grad_weighted, learned)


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
        arguments = frames, period, _periodic(call), call.filters, None, Wanted(x=True)
        total = call.plan.masked_backward(*arguments).x
        assert total is not None
        return call.plan.filter_period(total, call.reciprocal_frame)

    return _apply(call, x, mask, invert)


def _apply_unfused(call: MaskCall, x: Tensor, mask: Tensor, *learned: Tensor) -> Tensor:
    """Compute `apply` in ordinary operations. Any `learned` tensors replace those of the call."""
    if learned:
        call = call._replace(weight=learned[0], reciprocal_frame=learned[1], filters=learned[2:])

    def invert(period: Tensor, frames: Tensor) -> Tensor:
        total = unfused_masking(call.plan, _periodic(call), call.filters, period, frames)
        return filter_spectrum(total, call.reciprocal_frame)

    return _apply(call, x, mask, invert)


def _apply(
    call: MaskCall, x: Tensor, mask: Tensor, invert: Callable[[Tensor, Tensor], Tensor]
) -> Tensor:
    """Do the steps around `invert`, which masks and inverts extended signals (batch, period)."""
    signals, mask = _cast(call, x), _cast(call, mask)
    y = invert(_extend_signals(call, signals), _extend_mask(call, mask))
    y = y.narrow(-1, -call.first_sample, x.shape[-1])
    return torch.addcmul(y, signals, _mean(mask)[:, 0]).to(x.dtype).to(x.device)


def _cast(call: MaskCall, tensor: Tensor) -> Tensor:
    """Move a tensor to the plan's device, and raise it to the plan's precision."""
    target = call.plan.spec.target
    return tensor.to(target.device).to(torch.promote_types(tensor.dtype, target.dtype))


def _periodic(call: MaskCall) -> Extension:
    """Return the extension for signals that already fill the plan's period."""
    return Extension.zero_padded(call.plan.spec.period, call.plan.spec.period)


def _extend_signals(call: MaskCall, x: Tensor) -> Tensor:
    """Return the signals on the plan's period: (batch, period)."""
    return call.signal_extension.read(x, call.first_sample, call.plan.spec.period)


def _extend_mask(call: MaskCall, mask: Tensor) -> Tensor:
    """Return the weighted deviation of the mask on the plan's frames: (batch, *pooled_shape)."""
    weighted = _deviation(call, mask) * call.weight
    return call.mask_extension.read(weighted, call.first_frame, call.plan.pooled_shape[1])


def _mean(mask: Tensor) -> Tensor:
    """Return the mean (batch, 1, 1) of the mask's real part."""
    return mask.real.mean((1, 2), keepdim=True)


def _deviation(call: MaskCall, mask: Tensor) -> Tensor:
    """Return the mask less its `_mean`, for all rows: (batch, J + 2, frames)."""
    return (mask if call.mask_rows is None else mask.index_select(1, call.mask_rows)) - _mean(mask)
