"""Averaging the points of rows into frames under Hann windows that are two hops long.

Pooling the rows' power gives a scalogram. The adjoint of pooling, which is called spreading, turns
the frames of a mask into a smooth factor for each point. A `window` (2, points_per_hop) holds the
rising and the falling half of the Hann window.
"""

from collections.abc import Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from .._modes import in_func_transform, needs_autograd, no_autocast
from .abstract_plan import Plan, Wanted
from .autograd import analyse, synthesise
from .extension import Extension


def power(plan: Plan, extension: Extension, filters: Sequence[Tensor], x: Tensor) -> Tensor:
    """Return the pooled power (batch, rows, frames) of the signals `x` (batch, length)."""
    if plan.spec.target.traced or in_func_transform():
        return _unfused_power(plan, extension, filters, x)
    if needs_autograd([x, *filters]):
        return _FusedPower.apply(plan, extension, x, *filters)
    return plan.power(x, extension, filters)


def pool(plan: Plan, outputs: Sequence[Tensor]) -> Tensor:
    """Pool the outputs (batch, rows, points) of `plan.unpooled` into (batch, all rows, frames)."""
    pairs = zip(outputs, plan.pooling_windows, strict=True)
    return torch.cat([pool_product(output, output, window) for output, window in pairs], 1)


def pool_product(a: Tensor, b: Tensor, window: Tensor, *, keep_phase: bool = False) -> Tensor:
    """Pool a * conj(b), for points (..., hops * points_per_hop), into frames (..., hops - 1).

    Without `keep_phase`, the result is only the real part.
    """
    if a.is_complex() and keep_phase:
        values, window = a * b.conj(), window.to(a.dtype)
    elif a.is_complex():  # The real and imaginary parts become neighbouring points.
        values = (torch.view_as_real(a) * torch.view_as_real(b)).flatten(-2)
        window = window[..., None].expand(-1, -1, 2).flatten(1)
    else:
        values = a * b
    hops = values.unflatten(-1, (values.shape[-1] // window.shape[1], window.shape[1]))
    halves = _exact_matmul(hops, window.T)
    return halves[..., :-1, 0] + halves[..., 1:, 1]


def apply_mask(points: Tensor, mask: Tensor, window: Tensor) -> Tensor:
    """Multiply `points` (..., hops * points_per_hop) by the spread `mask` (..., hops - 1)."""
    mask = mask if points.is_complex() else mask.real
    # Each hop lies under the rising half of one frame and the falling half of the one before.
    neighbours = torch.stack([F.pad(mask, (0, 1)), F.pad(mask, (1, 0))], -1)
    return points * _exact_matmul(neighbours, window.to(mask.dtype)).flatten(-2)


def unfused_masking(
    plan: Plan, extension: Extension, filters: Sequence[Tensor], x: Tensor, mask: Tensor
) -> Tensor:
    """Filter `x` (batch, length), apply `mask` (batch, *plan.pooled_shape), and apply the adjoint.

    This is `Plan.masked_backward`'s gradient for the signal, in operations that can be
    differentiated to any order, but that hold all points.
    """
    outputs = analyse(plan.unpooled, extension, filters, x)
    frames = {band_plan.band.output: plan.frames(band_plan) for band_plan in plan.band_plans}
    masks, masked = mask.split([rows for rows, _ in plan.output_shapes], 1), []
    for i, (points, window) in enumerate(zip(outputs, plan.pooling_windows, strict=True)):
        masked.append(apply_mask(points, masks[i][..., frames[i]], window))
    return synthesise(plan.unpooled, extension, filters, masked)


def _exact_matmul(a: Tensor, b: Tensor) -> Tensor:
    """Return a @ b for `a` (..., k) and `b` (k, n), where k or n is 2, in their full precision.

    A GPU may round the factors of a matrix product to 10 bits (TF32), and a setting that is made
    for a network must not change its features. So there it takes elementwise operations instead.
    """
    if a.is_cpu:
        with no_autocast(a):
            return a @ b
    if b.shape[0] == 2:
        return torch.addcmul(a[..., :1] * b[0], a[..., 1:], b[1])
    return torch.stack([(a * column).sum(-1) for column in b.T], -1)


def _unfused_power(
    plan: Plan, extension: Extension, filters: Sequence[Tensor], x: Tensor
) -> Tensor:
    """Compute `power` in operations that can be differentiated again, but that hold all points."""
    return pool(plan, analyse(plan.unpooled, extension, filters, x))


class _FusedPower(torch.autograd.Function):
    """Pools block by block. It saves only its inputs, and computes the rows again in backward."""

    @staticmethod
    def forward(ctx: Any, plan: Plan, extension: Extension, x: Tensor, *filters: Tensor) -> Tensor:
        ctx.plan, ctx.extension = plan, extension
        ctx.save_for_backward(x, *filters)
        return plan.power(x, extension, filters)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
        plan, extension, (x, *filters) = ctx.plan, ctx.extension, ctx.saved_tensors
        if torch.is_grad_enabled() or in_func_transform():  # This pass is itself differentiated.
            vjp = torch.func.vjp(lambda f, x: _unfused_power(plan, extension, f, x), filters, x)[1]
            grad_filters, grad_x = vjp(grads[0])
            return None, None, grad_x, *grad_filters
        wanted = Wanted(x=ctx.needs_input_grad[2], filters=any(ctx.needs_input_grad[3:]))
        grad_x, grad_filters, _ = plan.power_backward(grads[0], extension, filters, x, wanted)
        return None, None, grad_x, *(grad_filters or [None] * len(filters))
