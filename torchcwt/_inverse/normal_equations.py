"""Solving for the signal where the boundary drops columns that a one-pass inverse would need.

With A the forward transform and D the rows' weights, the least-squares signal x for coefficients c
solves the normal equations A* D A x = A* D c. Away from the ends, the matrix A* D A multiplies the
spectrum by the frame function S. So conjugate gradients with 1 / S as the preconditioner usually
converge in some tens of steps.
"""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._engine.abstract_plan import Plan
from .._engine.autograd import (
    analyse,
    merge_into_batch,
    synthesise,
    tangents_or_zeros,
    unbind_vmap,
)
from .._engine.extension import Extension
from .._modes import outside_torch_modes

_TOLERANCE = {torch.float32: 2e-7, torch.float64: 1e-16}
_MAX_STEPS = 2000


@dataclass(frozen=True)
class NormalMatrix:
    """The matrix A* D A, apart from the filters, which autograd must see as arguments.

    Attributes:
        precondition: Takes signals (batch, T) and 1 / S, and returns them filtered by it.
        fast_apply: If given, a cheaper way to apply the matrix, which cannot be differentiated.
        tolerance: The relative residual at which to stop. By default it depends on the dtype.
    """

    plan: Plan
    extension: Extension
    precondition: Callable[[Tensor, Tensor], Tensor]
    fast_apply: Callable[[Tensor], Tensor] | None
    tolerance: float | None = None

    def apply(self, filters: Sequence[Tensor], x: Tensor) -> Tensor:
        """Multiply `x` (batch, T). `filters` holds the plain filters, then the weighted ones."""
        half = len(filters) // 2
        outputs = analyse(self.plan, self.extension, filters[:half], x)
        return synthesise(self.plan, self.extension, filters[half:], outputs)


def solve(
    matrix: NormalMatrix, filters: Sequence[Tensor], reciprocal_frame: Tensor, rhs: Tensor
) -> Tensor:
    """Return the x (batch, T) for which `matrix.apply(filters, x)` is `rhs` (batch, T).

    The result is differentiable with respect to `rhs` and `filters`.
    """
    return _Solve.apply(matrix, reciprocal_frame.detach(), rhs, *filters)


class _Solve(torch.autograd.Function):
    """Uses implicit differentiation: each derivative is another solve, with the same matrix."""

    @staticmethod
    def forward(
        matrix: NormalMatrix, reciprocal_frame: Tensor, rhs: Tensor, *filters: Tensor
    ) -> Tensor:
        if rhs.is_meta:
            return torch.empty_like(rhs)

        def run() -> Tensor:
            with torch.no_grad():
                return _conjugate_gradients(
                    matrix.fast_apply or (lambda x: matrix.apply(filters, x)),
                    lambda residual: matrix.precondition(residual, reciprocal_frame),
                    rhs,
                    matrix.tolerance or _TOLERANCE[rhs.dtype],
                )

        # `torch.jit.trace` must not record the loop, whose length depends on the values.
        return outside_torch_modes(run) if torch.jit.is_tracing() else run()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.matrix, reciprocal_frame, _, *filters = inputs
        ctx.set_materialize_grads(False)
        ctx.learned = any(ctx.needs_input_grad[3:])
        ctx.save_for_backward(reciprocal_frame, output if ctx.learned else None, *filters)
        ctx.save_for_forward(reciprocal_frame, output, *filters)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
        reciprocal_frame, x, *filters = ctx.saved_tensors
        no_grads = [None] * len(filters)
        if grads[0] is None:
            return None, None, None, *no_grads
        grad_rhs = solve(
            ctx.matrix, filters, reciprocal_frame, grads[0]
        )  # The matrix is symmetric.
        if not ctx.learned:
            return None, None, grad_rhs, *no_grads
        vjp = torch.func.vjp(lambda *f: ctx.matrix.apply(f, x), *filters)[1]
        return None, None, grad_rhs, *vjp(-grad_rhs)

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> Tensor:
        reciprocal_frame, x, *filters = ctx.saved_tensors
        rhs = torch.zeros_like(x) if tangents[2] is None else tangents[2]
        if any(tangent is not None for tangent in tangents[3:]):
            moved = tangents_or_zeros(tangents[3:], filters)
            half = len(filters) // 2  # The matrix is linear in each half of the filters.
            for varied in (moved[:half] + filters[half:], filters[:half] + moved[half:]):
                rhs = rhs - ctx.matrix.apply(varied, x)
        return solve(ctx.matrix, filters, reciprocal_frame, rhs)

    @staticmethod
    def vmap(info: Any, dims: tuple[int | None, ...], *inputs: Any) -> tuple[Tensor, int]:
        matrix, reciprocal_frame, rhs, *filters = inputs
        size = info.batch_size
        if all(dim is None for dim in (dims[1], *dims[3:])):  # Only `rhs` is mapped over.
            merged = solve(matrix, filters, reciprocal_frame, merge_into_batch(rhs, dims[2], size))
            return merged.unflatten(0, (size, -1)), 0
        return torch.stack([_Solve.apply(*each) for each in unbind_vmap(inputs, dims, size)]), 0


def _conjugate_gradients(
    apply: Callable[[Tensor], Tensor],
    precondition: Callable[[Tensor], Tensor],
    rhs: Tensor,
    tolerance: float,
) -> Tensor:
    """Solve `apply(x) = rhs` for x (batch, T), by preconditioned conjugate gradients.

    Each signal of the batch has its own step sizes, so that a NaN stays in its signal.
    """

    def dot(a: Tensor, b: Tensor) -> Tensor:
        return (a * b).sum(-1, keepdim=True)

    # Each signal is scaled to a peak of 1, so that its squares neither overflow nor vanish.
    scale = rhs.abs().amax(-1, keepdim=True).clamp(min=torch.finfo(rhs.dtype).tiny)
    residual = torch.where(scale.isfinite(), rhs / scale, 0)
    x = torch.zeros_like(residual)
    direction = precondition(residual)
    energy = initial_energy = dot(residual, direction)
    goal = initial_energy * tolerance**2
    for _ in range(_MAX_STEPS):
        active = energy > goal
        if not active.any():
            break
        image = apply(direction)
        step = torch.where(active, energy / dot(direction, image), 0)
        x += step * direction
        residual -= step * image
        correction = precondition(residual)
        energy, previous = dot(residual, correction), energy
        direction = correction + torch.where(active, energy / previous, 0) * direction
    if not (energy <= goal).all():
        worst = (energy / initial_energy)[~(energy <= goal)].max().sqrt().item()
        warnings.warn(
            f"the solve for the signal's ends did not converge in {_MAX_STEPS} steps (relative "
            f"residual {worst:.1e}); use boundary='full', which needs no solve, or more rows per "
            "octave",
            RuntimeWarning,
            stacklevel=2,
        )
    return x * scale
