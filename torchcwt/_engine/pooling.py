"""The power of rows, averaged under Hann windows that are two hops long."""

from collections.abc import Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from .._modes import differentiating, no_autocast, transforming
from .autograd import analyse
from .extension import Extension
from .plan import Plan


def power(plan: Plan, extension: Extension, filters: Sequence[Tensor], x: Tensor) -> Tensor:
    """Signals (batch, length) to (batch, rows, frames)."""
    if plan.task.target.traced or transforming():
        return pool(plan, analyse(plan.unpooled, extension, filters, x))
    if differentiating([x, *filters]):
        return _Power.apply(plan, extension, x, *filters)
    return plan.power(x, extension, filters)


def pool(plan: Plan, outputs: Sequence[Tensor]) -> Tensor:
    """The definition, in ordinary operations."""
    pairs = zip(outputs, plan.windows, strict=True)
    halves = torch.cat([window_halves(output, window) for output, window in pairs], 1)
    return halves[..., :-1, 0] + halves[..., 1:, 1]


def window_halves(points: Tensor, window: Tensor) -> Tensor:
    """(..., hops * rate) to each hop's power under the two halves of the window: (..., hops, 2)."""
    if points.is_complex():  # The real and imaginary parts lie side by side.
        points = torch.view_as_real(points).flatten(-2)
        window = window[..., None].expand(-1, -1, 2).flatten(1)
    hops = points.unflatten(-1, (points.shape[-1] // window.shape[1], window.shape[1]))
    with no_autocast(hops):
        return F.linear(hops * hops, window)


class _Power(torch.autograd.Function):
    """Saves only its input, and computes the rows again in backward."""

    @staticmethod
    def forward(ctx: Any, plan: Plan, extension: Extension, x: Tensor, *filters: Tensor) -> Tensor:
        ctx.plan, ctx.extension = plan, extension
        ctx.save_for_backward(x, *filters)
        return plan.power(x, extension, filters)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
        plan, extension, (x, *filters) = ctx.plan, ctx.extension, ctx.saved_tensors
        wanted = ctx.needs_input_grad[2], any(ctx.needs_input_grad[3:])
        if torch.is_grad_enabled() or transforming():  # This pass is itself differentiated.
            pull = torch.func.vjp(
                lambda x, filters: pool(plan, analyse(plan.unpooled, extension, filters, x)),
                x,
                filters,
            )[1]
            for_x, for_filters = pull(grads[0])
            return None, None, for_x, *for_filters
        for_x, for_filters = plan.power_adjoints(grads[0], extension, filters, x, wanted)
        return None, None, *(for_x or [None]), *(for_filters or [None] * len(filters))
