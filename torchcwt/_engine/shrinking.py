"""Thresholding coefficients, in one pass over the memory for each direction.

A value c is multiplied by 1 - u, where the share u = (t / |c|)^power that is removed is at most 1.
The power is 1 for soft thresholds, and 2 for the garrote (Gao 1998). As a chain of torch operations
that would make several tensors of the coefficients' size, each of which costs more than the
transform does. Here only the result is new, and only the coefficients are saved for backward.

In all functions `c` is real or complex, with the shape (..., rows, columns). `logs` (..., rows)
holds the logarithms of the thresholds' reciprocals, for the same leading axes.
"""

from collections.abc import Iterator
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._modes import in_func_transform, is_tracing, needs_autograd
from . import memory
from .backends import kernel_can_read
from .native import kernel
from .native.plan import readable

_CPU_CHUNK_BYTES = 2**20


def shrink(c: Tensor, logs: Tensor, power: int) -> Tensor:
    """Return the shrunk coefficients, with derivatives of every order."""
    if is_tracing() or in_func_transform() or not c.numel():
        return _unfused(c, logs, power)
    if needs_autograd([c, logs]):
        return _FusedShrinking.apply(c, logs, power)
    return _forward(c, logs, power)


def noise_part(c: Tensor, powers: Tensor, pilot: Tensor | None = None) -> Tensor:
    """Return the part of `c` that is taken for noise, with no gradient.

    `powers` (rows, 1) or (rows, columns) is above 0. A value c is multiplied by (P / |c|^2)^2 but
    at most 1, or with the `pilot` estimate e of its clean value by P / (P + |e|^2), as in a Wiener
    filter. The result overwrites the pilot.
    """
    if kernel.SELECTED and powers.shape[-1] == 1 and kernel_can_read(c) and c.is_contiguous():
        out = memory.empty(c.shape, c.dtype, c.device) if pilot is None else pilot
        common = torch.get_num_threads(), powers.dtype == torch.float64, c, pilot, out
        each_row = powers.expand(*c.shape[:-1], 1).contiguous()
        kernel.SELECTED.module.noise_part(*common, c.is_complex(), each_row)
        return out
    if pilot is None:
        return c * torch.div(powers, _dot(c, c)).clamp_(max=1).square_()
    return torch.mul(c, torch.div(powers, _dot(pilot, pilot).add_(powers)), out=pilot)


def _unfused(c: Tensor, logs: Tensor, power: int) -> Tensor:
    """Compute `shrink` in ordinary operations, and in real ones, as compilers need them."""
    parts = _parts(c)
    ratio = (parts * logs.exp()[..., None, None]).square().sum(-1, keepdim=True).clamp(min=1)
    shrunk = parts * (1 - (ratio.rsqrt() if power == 1 else ratio.reciprocal()))
    return torch.view_as_complex(shrunk) if c.is_complex() else shrunk[..., 0]


def _parts(c: Tensor) -> Tensor:
    """Return the real and imaginary parts (..., 2) of `c` (...), or (..., 1) if it is real."""
    return torch.view_as_real(c.resolve_conj()) if c.is_complex() else c[..., None]


class _FusedShrinking(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, c: Tensor, logs: Tensor, power: int) -> Tensor:
        ctx.save_for_backward(c, logs)
        ctx.power = power
        return _forward(c, logs, power)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
        (c, logs), power = ctx.saved_tensors, ctx.power
        if torch.is_grad_enabled() or in_func_transform():  # This pass is itself differentiated.
            return *torch.func.vjp(partial(_unfused, power=power), c, logs)[1](grads[0]), None
        *grad_c, grad_logs = _backward(grads[0], c, logs, power, ctx.needs_input_grad[0])
        return grad_c[0] if grad_c else None, grad_logs, None


def _forward(c: Tensor, logs: Tensor, power: int) -> Tensor:
    result = memory.empty(c.shape, c.dtype, c.device)
    if kernel_can_read(c):
        _run_kernel(power, c, logs, None, result, None)
        return result
    for values, reciprocals, out in _chunks(c, logs.exp()[..., None], result):
        inverse = _inverse_ratio(values * reciprocals)
        torch.mul(values, _kept(inverse.sqrt_() if power == 1 else inverse), out=out)
    return result


def _backward(grad: Tensor, c: Tensor, logs: Tensor, power: int, for_c: bool) -> list[Tensor]:
    """Return the gradient of `c` if it is wanted, and then that of `logs`."""
    grad_c = [memory.empty(c.shape, c.dtype, c.device)] if for_c else []
    grad_logs = logs.new_zeros(logs.shape)
    if kernel_can_read(c) and kernel_can_read(grad):
        _run_kernel(power, c, logs, readable(grad), grad_c[0] if for_c else None, grad_logs)
        return [*grad_c, grad_logs]
    tensors = c, logs.exp()[..., None], grad.resolve_conj(), grad_logs[..., None], *grad_c
    for values, reciprocals, grads, sums, *out in _chunks(*tensors):
        inverse = _inverse_ratio(values * reciprocals)
        removed = inverse.sqrt() if power == 1 else inverse
        # Where all of a value is removed, neither it nor the threshold has any effect.
        along = _dot(values, grads).mul_(removed.frac())
        sums.add_(along.sum(-1, keepdim=True), alpha=power)
        if for_c:
            change = (values * along.mul_(inverse).mul_(reciprocals)).mul_(power * reciprocals)
            torch.addcmul(change, grads, _kept(removed), out=out[0])
    return [*grad_c, grad_logs]


def _dot(a: Tensor, b: Tensor) -> Tensor:
    """Return the real part of a * conj(b), as a new tensor."""
    return (a.real * b.real).addcmul_(a.imag, b.imag) if a.is_complex() else a * b


def _inverse_ratio(scaled: Tensor) -> Tensor:
    """Return (t / |c|)^2, but at most 1, given c / t."""
    return _dot(scaled, scaled).clamp_(min=1).reciprocal_()


def _kept(removed: Tensor) -> Tensor:
    return torch.rsub(removed, 1)


def _chunks(c: Tensor, *others: Tensor) -> Iterator[tuple[Tensor, ...]]:
    """Cut `c` (..., columns), and tensors (..., columns or 1), into pieces (n, m).

    On a CPU, a chain of operations on one piece stays in the cache. The pieces of a contiguous
    tensor are views, so results can be written to them.
    """
    tensors = [t.reshape(-1, t.shape[-1]) for t in (c, *others)]
    if not c.is_cpu:
        yield tuple(tensors)
        return
    size, (n_rows, n_columns) = _CPU_CHUNK_BYTES // c.element_size(), tensors[0].shape
    for row in range(0, n_rows, rows_at_once := max(size // n_columns, 1)):
        rows = [t[row : row + rows_at_once] for t in tensors]
        for column in range(0, n_columns, size):
            yield tuple(t if t.shape[1] == 1 else t[:, column : column + size] for t in rows)


def _run_kernel(
    power: int,
    c: Tensor,
    logs: Tensor,
    grad: Tensor | None,
    out: Tensor | None,
    sums: Tensor | None,
) -> None:
    """Call `shrink` of native/src/elementwise.hpp, where `sums` is `grad_logs`."""
    assert kernel.SELECTED is not None
    common = torch.get_num_threads(), logs.dtype == torch.float64, readable(c), grad, out
    kernel.SELECTED.module.shrink(*common, power, c.is_complex(), readable(logs.exp()), sums)
