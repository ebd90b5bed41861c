"""The Muon optimiser. Unlike `torch.optim.Muon`, this version takes the weights of convolutions.

Muon replaces each layer's momentum by the nearest orthogonal matrix, which it approximates by the
Newton-Schulz iteration.
"""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

# Five steps of the quintic with these coefficients bring all singular values near 1.
_QUINTIC = 3.4445, -4.775, 2.0315


class Muon(torch.optim.Optimizer):
    """Takes orthogonalised momentum steps, which are scaled to the size of a typical Adam step."""

    def __init__(self, params: Iterable[Any], lr: float = 0.01, weight_decay: float = 0.1) -> None:
        super().__init__(params, {"lr": lr, "weight_decay": weight_decay})

    def step(self, closure: Any = None) -> Any:
        loss = closure() if closure else None
        with torch.no_grad():
            for group in self.param_groups:
                for weight in (p for p in group["params"] if p.grad is not None):
                    momentum = self.state[weight].setdefault("momentum", torch.zeros_like(weight))
                    nesterov = weight.grad.lerp(momentum.lerp_(weight.grad, 0.1), 0.9)
                    step = _orthogonalise(nesterov.reshape(len(weight), -1))
                    weight.mul_(1 - group["lr"] * group["weight_decay"] * (weight.ndim > 1))
                    weight.sub_(
                        step.view_as(weight), alpha=group["lr"] * 0.2 * max(step.shape) ** 0.5
                    )
        return loss


def _orthogonalise(matrix: Tensor) -> Tensor:
    """Return `matrix` (m, n) with its singular values moved near 1."""
    if matrix.shape[0] > matrix.shape[1]:
        return _orthogonalise(matrix.T).T.contiguous()
    x, (a, b, c) = matrix / (matrix.norm() + 1e-9), _QUINTIC
    for _ in range(5 if len(x) > 1 else 0):
        gram = x @ x.T
        x = a * x + (b * gram + c * gram @ gram) @ x
    return x
