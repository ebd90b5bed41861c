"""L-BFGS for a batch of independent problems.

`torch.optim.LBFGS` would treat the batch as one problem, and would wait for the device at every
step. This version has no line search. It shortens the next step after one that fails.
"""

from collections import deque
from collections.abc import Callable

import torch
from torch import Tensor

_HISTORY_SIZE = 10
# Each entry holds a step, the change of the gradient over it, and 1 over their dot product.
_History = deque[tuple[Tensor, Tensor, Tensor]]


def minimise(loss: Callable[[Tensor], Tensor], x: Tensor, iterations: int) -> Tensor:
    """Start from `x` (batch, size), and return a point of the same shape with a lower `loss`.

    `loss` returns a value (batch,) for each problem, and should have a curvature of about 1. Each
    iteration evaluates it once. A step that does not lower it is not taken, but still informs the
    estimate of the curvature.
    """

    def evaluate(x: Tensor) -> tuple[Tensor, Tensor]:
        with torch.enable_grad():
            value = loss(x := x.detach().requires_grad_())
            return value.detach()[:, None], torch.autograd.grad(value.sum(), x)[0]

    if not iterations:
        return x
    value, gradient = evaluate(x)
    history: _History = deque(maxlen=_HISTORY_SIZE)
    scale, step_size = torch.ones_like(value), torch.ones_like(value)
    for _ in range(iterations):
        step = -step_size * _two_loop_recursion(gradient, history, scale)
        new_value, new_gradient = evaluate(x + step)
        change = new_gradient - gradient
        curvature, squared_change = _dot(step, change), _dot(change, change)
        convex = curvature > 1e-4 * (squared_change * _dot(step, step)).sqrt()
        convex &= squared_change > 1e-30
        history.append((step, change, torch.where(convex, 1 / curvature, 0)))
        scale = torch.where(convex, curvature / squared_change, scale)
        better = new_value < value
        x, value = torch.where(better, x + step, x), torch.where(better, new_value, value)
        gradient = torch.where(better, new_gradient, gradient)
        step_size = torch.where(better, (2 * step_size).clamp(max=1), step_size / 2)
    return x


def _two_loop_recursion(gradient: Tensor, history: _History, scale: Tensor) -> Tensor:
    """Multiply `gradient` (batch, size) by the inverse Hessian, whose first guess is `scale`."""
    alphas = []
    for step, change, rho in reversed(history):
        alphas.append(rho * _dot(step, gradient))
        gradient = gradient - alphas[-1] * change
    gradient = scale * gradient
    for (step, change, rho), alpha in zip(history, reversed(alphas), strict=True):
        gradient = gradient + (alpha - rho * _dot(change, gradient)) * step
    return gradient


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum(-1, keepdim=True)
