"""The normal equations, for boundaries that crop shifts which the inverse would need."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._engine.autograd import analyse, members, merge_batch, or_zeros, synthesise
from .._engine.extension import Extension
from .._engine.plan import Plan
from .._modes import isolated

_TOLERANCE = {torch.float32: 2e-7, torch.float64: 1e-16}
_MOST_STEPS = 2000


@dataclass(frozen=True)
class NormalEquations:
    """Their left side: analyse, then synthesise with weighted filters."""

    plan: Plan
    extension: Extension
    precondition: Callable[[Tensor, Tensor], Tensor]  # Takes a signal and 1 / S.
    shortcut: Callable[[Tensor], Tensor] | None  # A cheaper way to the same, for these filters.
    tolerance: float | None = None  # Of the residual. By default that of the dtype.

    def __call__(self, filters: Sequence[Tensor], x: Tensor) -> Tensor:
        """`filters` holds those of the analysis and then those of the synthesis."""
        half = len(filters) // 2
        outputs = analyse(self.plan, self.extension, filters[:half], x)
        return synthesise(self.plan, self.extension, filters[half:], outputs)


def solve(
    system: NormalEquations, filters: Sequence[Tensor], dual: Tensor, right: Tensor
) -> Tensor:
    """Return x (batch, T) with system(x) = right, differentiable in `right` and `filters`."""
    return _Solve.apply(system, dual.detach(), right, *filters)


class _Solve(torch.autograd.Function):
    """Derivatives are implicit: each is another solve, and none runs through the loop."""

    @staticmethod
    def forward(system: NormalEquations, dual: Tensor, right: Tensor, *filters: Tensor) -> Tensor:
        if right.is_meta:
            return torch.empty_like(right)

        def run() -> Tensor:
            with torch.no_grad():
                return _conjugate_gradients(
                    system.shortcut or (lambda x: system(filters, x)),
                    lambda r: system.precondition(r, dual),
                    right,
                    system.tolerance or _TOLERANCE[right.dtype],
                )

        return isolated(run) if torch.jit.is_tracing() else run()  # A trace cannot hold the loop.

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.system, dual, _, *filters = inputs
        ctx.set_materialize_grads(False)
        ctx.learned = any(ctx.needs_input_grad[3:])
        ctx.save_for_backward(dual, output if ctx.learned else None, *filters)
        ctx.save_for_forward(dual, output, *filters)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
        dual, x, *filters = ctx.saved_tensors
        nothing = [None] * len(filters)
        if grads[0] is None:
            return None, None, None, *nothing
        adjoint = solve(ctx.system, filters, dual, grads[0])
        if not ctx.learned:
            return None, None, adjoint, *nothing
        pull = torch.func.vjp(lambda *f: ctx.system(f, x), *filters)[1]
        return None, None, adjoint, *pull(-adjoint)

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> Tensor:
        dual, x, *filters = ctx.saved_tensors
        right = torch.zeros_like(x) if tangents[2] is None else tangents[2]
        if any(t is not None for t in tangents[3:]):
            moved = or_zeros(tangents[3:], filters)
            half = len(filters) // 2  # The system is linear in each half.
            for varied in (moved[:half] + filters[half:], filters[:half] + moved[half:]):
                right = right - ctx.system(varied, x)
        return solve(ctx.system, filters, dual, right)

    @staticmethod
    def vmap(info: Any, dims: tuple[int | None, ...], *inputs: Any) -> tuple[Tensor, int]:
        system, dual, right, *filters = inputs
        size = info.batch_size
        if all(d is None for d in (dims[1], *dims[3:])):
            merged = solve(system, filters, dual, merge_batch(right, dims[2], size))
            return merged.unflatten(0, (size, -1)), 0
        return torch.stack([_Solve.apply(*member) for member in members(inputs, dims, size)]), 0


def _conjugate_gradients(
    apply: Callable[[Tensor], Tensor],
    precondition: Callable[[Tensor], Tensor],
    right: Tensor,
    tolerance: float,
) -> Tensor:
    """Solve for each signal of the batch on its own, so that a NaN stays in its signal."""

    def dot(a: Tensor, b: Tensor) -> Tensor:
        return (a * b).sum(-1, keepdim=True)

    # Scaled to 1, the squares below neither overflow nor vanish.
    size = right.abs().amax(-1, keepdim=True).clamp(min=torch.finfo(right.dtype).tiny)
    residual = torch.where(size.isfinite(), right / size, 0)
    x = torch.zeros_like(residual)
    direction = precondition(residual)
    energy = first = dot(residual, direction)
    goal = first * tolerance**2
    for _ in range(_MOST_STEPS):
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
        worst = (energy / first)[~(energy <= goal)].max().sqrt().item()
        warnings.warn(
            f"the edges did not converge in {_MOST_STEPS} steps (relative residual {worst:.1e}); "
            "use boundary='full', which needs no solve, or more rows per octave",
            RuntimeWarning,
            stacklevel=2,
        )
    return x * size
