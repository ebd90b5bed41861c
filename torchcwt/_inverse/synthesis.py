"""The two steps of one call of the inverse, for each of its three methods.

With A the forward transform and D the rows' weights, the first step is the synthesis y = A* D c. It
filters each row of the coefficients c again, and adds the rows up. The second step, `finish`, turns
y into the signal by applying the inverse of the normal matrix N = A* D A, or an approximation to
it.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from .._engine.abstract_plan import Plan, filter_spectrum
from .._engine.autograd import analyse, synthesise
from .._engine.torch_backend import onnx
from .._modes import in_onnx_export
from .._time.axis import TimeAxis
from .normal_equations import NormalMatrix, solve


class Synthesis:
    """The quadrature over scales, which takes N for the identity.

    Attributes:
        weighted: The filters of A* D, for each band plan.
        extension: The extension whose adjoint the synthesis applies.
    """

    def __init__(self, axis: TimeAxis, length: int, plan: Plan, weighted: Sequence[Tensor]) -> None:
        self.plan, self.weighted, self._boundary = plan, weighted, axis.boundary
        self.extension = self._one_pass = axis.boundary.synthesis_extension(axis.extension(length))

    def __call__(self, outputs: Sequence[Tensor]) -> Tensor:
        """Invert `outputs`, each (batch, rows, columns), and return (batch, extension.length)."""
        columns = [self.weigh_columns(output) for output in outputs]
        return self.finish(synthesise(self.plan, self.extension, self.weighted, columns))

    def cast(self, x: Tensor) -> Tensor:
        """Move `x` to the plan's device, and raise it to the plan's precision."""
        target = self.plan.spec.target
        return x.to(target.device).to(torch.promote_types(x.dtype, target.dtype))

    def weigh_columns(self, output: Tensor) -> Tensor:
        """Cast `output` (batch, rows, columns), and weight its columns for the synthesis."""
        if output.is_complex() and in_onnx_export():  # It can cast and scale only real tensors.
            return onnx.as_complex(self.weigh_columns(onnx.as_pair(output)))
        return self._boundary.weigh_columns(self.cast(output))

    def finish(self, y: Tensor) -> Tensor:
        """Turn the synthesis `y` (batch, extension.length) into the signals, of the same shape."""
        return self._boundary.extend_synthesis(y, self._one_pass)[:, : self._one_pass.length]

    def normal_product(self, a: Tensor, b: Tensor) -> Tensor:
        """Return the part of the scalar <a, N b> that depends on the filters, for signals a, b."""
        return a.new_zeros(())


class DualFrameSynthesis(Synthesis):
    """The exact inverse in one pass, for columns that determine the rows on the whole period.

    Then N multiplies the spectrum by the frame function S, so `finish` divides by it.

    Args:
        reciprocal_frame: 1 / S, of the shape (period // 2 + 1,).
    """

    def __init__(
        self,
        axis: TimeAxis,
        length: int,
        plan: Plan,
        weighted: Sequence[Tensor],
        reciprocal_frame: Tensor,
    ) -> None:
        super().__init__(axis, length, plan, weighted)
        self._reciprocal_frame = reciprocal_frame

    def finish(self, y: Tensor) -> Tensor:
        return self._divide(y, self._reciprocal_frame)

    def normal_product(self, a: Tensor, b: Tensor) -> Tensor:
        extend, period = self._one_pass.apply, self._one_pass.period
        spectrum = torch.fft.rfft(extend(b).contiguous()) / self._reciprocal_frame
        return (extend(a) * torch.fft.irfft(spectrum, n=period)).sum() / self._boundary.copies

    def _divide(self, y: Tensor, reciprocal_frame: Tensor) -> Tensor:
        """Divide the spectrum of the extended `y` (batch, length) by S, and return that shape."""
        # Some versions of MKL refuse an expanded tensor. `contiguous` prevents one in the forward
        # pass, and `narrow`, whose gradient is a copy, prevents one in the backward pass.
        extended = self._boundary.extend_synthesis(y, self._one_pass).contiguous()
        divide = onnx.filter_spectrum if in_onnx_export() else filter_spectrum
        return divide(extended, reciprocal_frame).narrow(-1, 0, self._one_pass.length)


class IterativeSynthesis(DualFrameSynthesis):
    """The exact inverse for all other cases. `finish` solves N x = y by conjugate gradients.

    Args:
        all_rows_plan: The plan for N, which has the compensation rows even if `plan` has not.
        all_rows_filters: The plain filters of that plan, followed by its weighted ones.
        fast_apply: As for `NormalMatrix`.
    """

    def __init__(
        self,
        axis: TimeAxis,
        length: int,
        plan: Plan,
        weighted: Sequence[Tensor],
        reciprocal_frame: Tensor,
        all_rows_plan: Plan,
        all_rows_filters: Sequence[Tensor],
        fast_apply: Callable[[Tensor], Tensor] | None,
    ) -> None:
        super().__init__(axis, length, plan, weighted, reciprocal_frame)
        self.extension, self._filters = axis.extension(length), all_rows_filters
        self._matrix = NormalMatrix(all_rows_plan, self.extension, self._divide, fast_apply)

    def weigh_columns(self, output: Tensor) -> Tensor:
        return self.cast(output)

    def finish(self, y: Tensor) -> Tensor:
        return solve(self._matrix, self._filters, self._reciprocal_frame, y)

    def normal_product(self, a: Tensor, b: Tensor) -> Tensor:
        return (a * self._matrix.apply(self._filters, b)).sum()

    def refine(self, x: Tensor, outputs: Sequence[Tensor]) -> Tensor:
        """Improve the solution `x` (batch, T) for all rows' `outputs`, by iterative refinement.

        The normal equations square the condition number, which amplifies the synthesis's rounding
        error. The part of the outputs that `x` leaves unexplained is tiny, and so is the rounding
        error of its synthesis. So solving for that part corrects `x`.
        """
        filters, half = [t.detach() for t in self._filters], len(self._filters) // 2
        fitted = analyse(self.plan, self.extension, filters[:half], x.detach())
        unexplained = [c.detach() - own for c, own in zip(outputs, fitted, strict=True)]
        y = synthesise(self.plan, self.extension, filters[half:], unexplained)
        return x + solve(replace(self._matrix, tolerance=1e-6), filters, self._reciprocal_frame, y)
