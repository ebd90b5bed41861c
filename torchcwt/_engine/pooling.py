"""The power of rows, averaged into frames under Hann windows that are two hops long."""

from collections.abc import Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from .._modes import in_func_transform, needs_autograd, no_autocast
from .abstract_plan import Plan
from .autograd import analyse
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
    return torch.cat([pool_points(output, window) for output, window in pairs], 1)


def pool_points(points: Tensor, window: Tensor) -> Tensor:
    """Pool the power of `points` (..., hops * points_per_hop) into frames (..., hops - 1).

    `window` (2, points_per_hop) holds the rising and the falling half of the Hann window.
    """
    if points.is_complex():  # The real and imaginary parts become neighbouring points.
        points = torch.view_as_real(points).flatten(-2)
        window = window[..., None].expand(-1, -1, 2).flatten(1)
    hops = points.unflatten(-1, (points.shape[-1] // window.shape[1], window.shape[1]))
    with no_autocast(hops):
        halves = F.linear(hops * hops, window)
    return halves[..., :-1, 0] + halves[..., 1:, 1]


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
        for_x, for_filters = ctx.needs_input_grad[2], any(ctx.needs_input_grad[3:])
        grad_x, grad_filters = plan.power_backward(
            grads[0], extension, filters, x, for_x=for_x, for_filters=for_filters
        )
        return None, None, grad_x, *(grad_filters or [None] * len(filters))
