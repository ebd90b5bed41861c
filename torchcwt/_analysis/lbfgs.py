"""L-BFGS for a batch of independent problems.

`torch.optim.LBFGS` would take the batch for one problem, and wait for the device at every step.
"""

from collections import deque
from collections.abc import Callable

import torch
from torch import Tensor

_HISTORY = 10


def minimise(loss: Callable[[Tensor], Tensor], x: Tensor, iterations: int) -> Tensor:
    """From `x` (batch, size), for a `loss` (batch,) whose curvature is about 1.

    Each iteration evaluates it once. A step that does not lower it is not taken, but its curvature
    counts, and the next is shorter.
    """

    def evaluate(x: Tensor) -> tuple[Tensor, Tensor]:
        with torch.enable_grad():
            value = loss(x := x.detach().requires_grad_())
            return value.detach()[:, None], torch.autograd.grad(value.sum(), x)[0]

    if not iterations:
        return x
    value, gradient = evaluate(x)
    history: deque[tuple[Tensor, Tensor, Tensor]] = deque(maxlen=_HISTORY)
    scale, trust = torch.ones_like(value), torch.ones_like(value)
    for _ in range(iterations):
        step = -trust * _direction(gradient, history, scale)
        new_value, new_gradient = evaluate(x + step)
        change = new_gradient - gradient
        curvature, size = _dot(step, change), _dot(change, change)
        convex = (curvature > 1e-4 * (size * _dot(step, step)).sqrt()) & (size > 1e-30)
        history.append((step, change, torch.where(convex, 1 / curvature, 0)))
        scale = torch.where(convex, curvature / size, scale)
        better = new_value < value
        x, value = torch.where(better, x + step, x), torch.where(better, new_value, value)
        gradient = torch.where(better, new_gradient, gradient)
        trust = torch.where(better, (2 * trust).clamp(max=1), trust / 2)
    return x


def _direction(
    gradient: Tensor, history: deque[tuple[Tensor, Tensor, Tensor]], scale: Tensor
) -> Tensor:
    """The inverse Hessian times the gradient, by the two-loop recursion."""
    amounts = []
    for step, change, inverse in reversed(history):
        amounts.append(inverse * _dot(step, gradient))
        gradient = gradient - amounts[-1] * change
    gradient = scale * gradient
    for (step, change, inverse), amount in zip(history, reversed(amounts), strict=True):
        gradient = gradient + (amount - inverse * _dot(change, gradient)) * step
    return gradient


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum(-1, keepdim=True)
