"""Raising pooled power to an exponent, and taking the logarithm.

With a short hop the power is large, and each new tensor of its size costs a large part of the
transform's time. So for the usual exponents the kernel makes one pass, in place where it can.
"""

from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from .._modes import in_func_transform, is_tracing, needs_autograd
from . import memory
from .backends import kernel_can_read
from .native import kernel
from .native.plan import readable

# A root has no finite slope at 0, so power up to these floors counts as 0, and gets no gradient.
_FLOORS = {torch.float32: 1e-30, torch.float64: 1e-200}
_MIN_FUSED_BYTES = 2**18  # For less, calling an autograd function takes longer than the work.


class _Compression(NamedTuple):
    """Maps p to p^exponent, or with an `eps` to the logarithm of that plus `eps`."""

    exponent: float
    eps: float | None

    def unfused(self, power: Tensor) -> Tensor:
        if self.exponent != 1:
            floor = _FLOORS[power.dtype]
            root = power.clamp(min=floor) ** self.exponent
            power = F.threshold(root, 1.0001 * floor**self.exponent, 0)
        if self.eps is None:
            return power
        if is_tracing():  # The optimiser of ONNX would drop a small constant that is simply added.
            is_small = power < self.eps
            return (power.where(is_small, self.eps) + power.where(~is_small, self.eps)).log()
        return (power + self.eps).log()

    def fused(self, power: Tensor, grad: Tensor | None = None, *, in_place: bool = False) -> Tensor:
        """Return the result for a contiguous `power`, or its gradient given that of the result."""
        assert kernel.SELECTED is not None
        out = power if in_place else memory.empty(power.shape, power.dtype, power.device)
        numbers = self.exponent != 1, _FLOORS[power.dtype], self.eps or 0.0
        is_double, threads = power.dtype == torch.float64, torch.get_num_threads()
        kernel.SELECTED.module.compress(threads, is_double, power, grad, out, *numbers)
        return out.log_() if grad is None and self.eps is not None else out


def compress(power: Tensor, exponent: float, eps: float | None) -> Tensor:
    """Return `power` (...) to the `exponent`. With an `eps`, return the logarithm of that plus it.

    `power` is overwritten if no gradient needs it.
    """
    compression = _Compression(exponent, eps)
    if exponent == 1 and eps is None:
        return power
    if is_tracing() or in_func_transform() or not kernel_can_read(power):
        return compression.unfused(power)
    if exponent not in (0.5, 1) or power.nbytes < _MIN_FUSED_BYTES:
        return compression.unfused(power)
    if needs_autograd([power]):
        return _FusedCompression.apply(power.contiguous(), compression)
    return compression.fused(power.contiguous(), in_place=True)


class _FusedCompression(torch.autograd.Function):
    """Saves the power and not the result, which the caller may then edit in place."""

    @staticmethod
    def forward(ctx: Any, power: Tensor, compression: _Compression) -> Tensor:
        ctx.compression = compression
        ctx.save_for_backward(power)
        return compression.fused(power)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor, None]:
        (power,), (grad,) = ctx.saved_tensors, grads
        if torch.is_grad_enabled() or in_func_transform() or not kernel_can_read(grad):
            return torch.func.vjp(ctx.compression.unfused, power)[1](grad)[0], None
        return ctx.compression.fused(readable(power), readable(grad)), None
