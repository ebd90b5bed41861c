"""The steps of one call of the inverse."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from .._engine.autograd import analyse, synthesise
from .._engine.plan import Plan
from .axis import Axis
from .solve import NormalEquations, solve


class Synthesis:
    """The weighted adjoint for one length, and what finishes it into the inverse.

    Attributes:
        dual: 1 / S, unless the synthesis is all.
    """

    def __init__(self, axis: Axis, length: int, plan: Plan, weighted: Sequence[Tensor]) -> None:
        self.plan, self.weighted, self._boundary = plan, weighted, axis.boundary
        self._whole = axis.extension(length)
        self.extension = self._one_pass = axis.boundary.synthesis(self._whole)
        self.dual: Tensor | None = None
        self._equations: NormalEquations | None = None

    def solve_with(
        self, plan: Plan, filters: Sequence[Tensor], shortcut: Callable[[Tensor], Tensor] | None
    ) -> None:
        self.extension, self._filters = self._whole, filters
        self._equations = NormalEquations(plan, self._whole, self._divide, shortcut)

    def cast(self, x: Tensor) -> Tensor:
        target = self.plan.task.target
        return x.to(target.device).to(torch.promote_types(x.dtype, target.dtype))

    def columns(self, output: Tensor) -> Tensor:
        output = self.cast(output)
        return output if self._equations else self._boundary.weigh_columns(output)

    def finish(self, y: Tensor) -> Tensor:
        if self.dual is None:
            return self._boundary.unfold(y, self._one_pass)[:, : self._one_pass.length]
        if self._equations is None:
            return self._divide(y, self.dual)
        return solve(self._equations, self._filters, self.dual, y)

    def correction(self, x: Tensor, outputs: Sequence[Tensor]) -> Tensor:
        """One step of refinement for a solved `x`.

        The normal equations square the condition, and so the rounding of the synthesis. What `x`
        leaves of the outputs is tiny, and so is the rounding of that.
        """
        assert self._equations is not None
        assert self.dual is not None
        filters, half = [t.detach() for t in self._filters], len(self._filters) // 2
        fitted = analyse(self.plan, self.extension, filters[:half], x.detach())
        left = [c.detach() - own for c, own in zip(outputs, fitted, strict=True)]
        y = synthesise(self.plan, self.extension, filters[half:], left)
        return solve(replace(self._equations, tolerance=1e-6), filters, self.dual, y)

    def normal_product(self, a: Tensor, b: Tensor) -> Tensor:
        """<a, N b>, for the N whose inverse `finish` applies."""
        if self.dual is None:
            return a.new_zeros(())
        if self._equations is not None:
            return (a * self._equations(self._filters, b)).sum()
        extend, period = self._one_pass.apply, self._one_pass.period
        image = torch.fft.irfft(torch.fft.rfft(extend(b).contiguous()) / self.dual, n=period)
        return (extend(a) * image).sum() / self._boundary.copies

    def _divide(self, y: Tensor, dual: Tensor) -> Tensor:
        # Some versions of MKL refuse an expanded tensor. `narrow` copies the gradient likewise.
        spectrum = torch.fft.rfft(self._boundary.unfold(y, self._one_pass).contiguous())
        length, period, _ = self._one_pass
        return torch.fft.irfft(spectrum * dual, n=period).narrow(-1, 0, length)
