"""The power of rows, averaged under Hann windows that are two hops long."""

from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from .._modes import no_autocast
from .plan import Plan


def windows(plan: Plan) -> list[Tensor]:
    """For each output, the rising and the falling half of the window: (2, points per hop)."""
    spacings = {group.band.output: group.band.shifts.spacing for group in plan.groups}
    task, result = plan.task, []
    for spacing in spacings.values():
        rate = int(task.hop / spacing)
        halves = torch.hann_window(2 * rate, dtype=torch.float64).view(2, rate) / rate
        if task.complex_output:  # The real and imaginary parts lie side by side.
            halves = halves.repeat_interleave(2, 1)
        result.append(halves.to(task.target.dtype).to(task.target.device))
    return result


def pool(plan: Plan, outputs: Sequence[Tensor], windows: Sequence[Tensor]) -> Tensor:
    """Outputs that span one hop more than the frames, to (..., rows, frames)."""
    pooled = []
    for output, window in zip(outputs, windows, strict=True):
        squares = _square(torch.view_as_real(output) if output.is_complex() else output)
        if output.is_complex():
            squares = squares.flatten(-2) if plan.task.complex_output else squares.sum(-1)
        hops = squares.unflatten(-1, (squares.shape[-1] // window.shape[1], window.shape[1]))
        with no_autocast(hops):
            pooled.append(F.linear(hops, window))
    halves = torch.cat(pooled, -3)
    return halves[..., :-1, 0] + halves[..., 1:, 1]


def _square(x: Tensor) -> Tensor:
    # The backward of this is one pass over memory, and that of `square` is three.
    return F.mse_loss(x, x.new_zeros(()).expand_as(x), reduction="none")
