"""The Muon optimiser for convolutions, which `torch.optim.Muon` does not take."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

_QUINTIC = 3.4445, -4.775, 2.0315  # Five steps of it bring all singular values near 1.


class Muon(torch.optim.Optimizer):
    """Momentum, made orthogonal for each layer and as large as a typical step of Adam."""

    def __init__(self, params: Iterable[Any], lr: float = 0.01, weight_decay: float = 0.1) -> None:
        super().__init__(params, {"lr": lr, "weight_decay": weight_decay})

    def step(self, closure: Any = None) -> Any:
        loss = closure() if closure else None
        with torch.no_grad():
            for group in self.param_groups:
                for weight in (p for p in group["params"] if p.grad is not None):
                    momentum = self.state[weight].setdefault("momentum", torch.zeros_like(weight))
                    ahead = weight.grad.lerp(momentum.lerp_(weight.grad, 0.1), 0.9)
                    step = _orthogonal(ahead.reshape(len(weight), -1))
                    weight.mul_(1 - group["lr"] * group["weight_decay"] * (weight.ndim > 1))
                    weight.sub_(
                        step.view_as(weight), alpha=group["lr"] * 0.2 * max(step.shape) ** 0.5
                    )
        return loss


def _orthogonal(matrix: Tensor) -> Tensor:
    if matrix.shape[0] > matrix.shape[1]:
        return _orthogonal(matrix.T).T.contiguous()
    x, (a, b, c) = matrix / (matrix.norm() + 1e-9), _QUINTIC
    for _ in range(5 if len(x) > 1 else 0):
        gram = x @ x.T
        x = a * x + (b * gram + c * gram @ gram) @ x
    return x
