"""The inverse: synthesise, then divide by the frame function or solve for the edges."""

from collections.abc import Hashable, Sequence

import torch
from torch import Tensor

from .. import _checks
from .._bank.bank import CPU, with_float64
from .._bank.design import Rows
from .._bank.tiles import Strip
from .._cache import Cache
from .._engine.autograd import synthesise
from .._engine.task import Target
from .._modes import default_device, same_size_only, transforming
from .analysis import Analysis, Request, pull_back
from .dropped import Dropped
from .frame import Dual, FrameFunction
from .synthesis import Synthesis

_DELICATE = 8  # Above this condition, dividing by S would amplify float32's rounding visibly.
_FEW = 64  # Fewer samples have a spectrum so smooth that an FFT's rounding errors all add up.


class Inverse:
    """Finds the signal whose analysis is nearest to the given coefficients.

    Attributes:
        solved: Whether the columns leave out shifts that one pass would need.
    """

    def __init__(self, analysis: Analysis) -> None:
        self.analysis, self._bank, self._axis = analysis, analysis.bank, analysis.axis
        mirrored = self._bank.design.profile.mirrors and self._axis.spacing == 1
        self.solved = not self._axis.boundary.inverts_in_one_pass(mirrored)
        # Causal filters hardly see the last samples, and held samples outweigh all others.
        self._stiff = self.solved and (self._bank.causal or self._axis.boundary.delicate)
        self._duals: Cache[Request, Dual] = Cache()
        self._dropped: Cache[Request, Dropped] = Cache()
        self._strips: Cache[Hashable, Strip] = Cache(most_entries=512)
        # Missing rows count as zeros, which keeps the normal equations whole.
        everything = range(self._bank.count + 2)
        whole = analysis.rows == everything
        complete = Analysis(self._bank, self._axis, everything, analysis.usual_length)
        self._complete = analysis if whole else complete

    def __call__(
        self, outputs: Sequence[Tensor], length: int, state: Sequence[Tensor], exact: bool
    ) -> Tensor:
        """The outputs of the analysis to (batch, length + `Axis.extra`).

        Without `exact` it is only the synthesis.
        """
        outputs = [same_size_only(c, int(c.shape[-1])) for c in outputs]
        synthesis = self._synthesis(outputs[0], int(length), state, exact)
        _check_columns(outputs, synthesis.plan.shapes, int(length))
        y = synthesise(
            synthesis.plan,
            synthesis.extension,
            synthesis.weighted,
            [*map(synthesis.columns, outputs)],
        )
        x, dtype = synthesis.finish(y), _checks.real_dtype(outputs[0])
        if exact and self._stiff and dtype == torch.float64 and self._complete is self.analysis:
            x = x + synthesis.correction(x, outputs)
        return x.to(dtype).to(outputs[0].device)

    def gradients(
        self,
        grad: Tensor,
        outputs: Sequence[Tensor],
        x: Tensor | None,
        state: Sequence[Tensor],
        exact: bool,
    ) -> list[Tensor]:
        """Those of the call that gave `x`, in its outputs and in any parameters.

        Only learned filters need `outputs` and `x`. With N the left side of the normal equations,
        x solves N x = y, so the gradient in y is `finish(grad)`, since N is symmetric.
        """
        learned = bool(self._bank.learn)
        state = [t.detach().requires_grad_() for t in state] if learned else state
        with torch.enable_grad():
            synthesis = self._synthesis(grad, grad.shape[-1] - self._axis.extra, state, exact)
        for_y = synthesis.finish(synthesis.cast(grad))
        for_outputs = synthesis.plan.analyse(for_y, synthesis.extension, synthesis.weighted)
        result = [synthesis.columns(c).to(_like(c, grad)).to(grad.device) for c in for_outputs]
        if x is None or not learned:
            return result
        columns = [*map(synthesis.columns, outputs)]
        for_weighted = synthesis.plan.adjoints(columns, synthesis.extension, None, for_y)[1]
        with torch.enable_grad():
            product = synthesis.normal_product(for_y, synthesis.cast(x))
        grads = [*for_weighted, -torch.ones_like(product)]
        return [*result, *pull_back([*synthesis.weighted, product], grads, state)]

    def frame_function(self, length: int, rows: range, state: Sequence[Tensor]) -> Tensor:
        """S of some rows, in float64 on the CPU."""
        request = Request(length, Target(torch.float64, CPU, 1), self._bank.cell(state))
        with default_device(CPU):
            return self._frame(request, rows, CPU)(self._bank.snapshot(state))

    def prepare(self, like: Tensor, length: int) -> None:
        """Precompute the dual of a fixed bank."""
        self._dual(self._request(like, length, (), self._bank.initial, exact=True))

    def _synthesis(
        self, like: Tensor, length: int, state: Sequence[Tensor], exact: bool
    ) -> Synthesis:
        bank, state = self._bank, self._bank.on_host(state)
        rows = bank.rows(state, like.device)
        request = self._request(like, length, state, rows, exact)
        filters, values = self.analysis.evaluate(request, rows, state)
        weight, dual = self._dual(request).values(rows)
        synthesis = Synthesis(self._axis, length, filters.plan, filters.weighted(values, weight))
        if exact:
            synthesis.dual = dual
        if exact and self.solved:
            weighted = synthesis.weighted
            if self._complete is not self.analysis:
                filters, values = self._complete.evaluate(request, rows, ())
                weighted = filters.weighted(values, weight)
            shortcut = None
            if not (request.target.traced or (bank.learn and transforming())):
                dropped = self._dropped.get(request, self._drop, request.target.device)
                shortcut = dropped.normal(rows, weight, dual)
            synthesis.solve_with(filters.plan, [*values, *weighted], shortcut)
        return synthesis

    def _request(
        self, like: Tensor, length: int, state: Sequence[Tensor], rows: Rows, exact: bool
    ) -> Request:
        """That of the analysis, but in float64 where float32 would lose digits."""
        request, bank = self.analysis.request(like, length, state), self._bank
        if not exact:
            return request
        if not bank.learn:
            condition = bank.initial_condition[0]
        else:  # On a device, finding out would be a second wait.
            condition = bank.condition(rows)[0] if request.cell and rows.centre.is_cpu else 1
        if condition > _DELICATE or self._stiff or (length < _FEW and request.target.native):
            target = request.target._replace(dtype=torch.float64, device=with_float64(like.device))
            return request._replace(target=target)
        return request

    def _drop(self, request: Request) -> Dropped:
        return Dropped(self._complete, request)

    def _frame(self, request: Request, rows: range, device: torch.device) -> FrameFunction:
        bands, extension = self.analysis.bands(request, rows), self._axis.extension(request.length)
        return FrameFunction(self._bank, bands, extension.period, device, self._strips)

    def _dual(self, request: Request) -> Dual:
        def build(request: Request) -> Dual:
            home = with_float64(request.target.device) if self._bank.learn else CPU
            frame = self._frame(request, self._complete.rows, home)
            return Dual(self._bank, frame, request.target)

        request = request._replace(target=request.target._replace(batch=1, native=False))
        if self.analysis.is_usual(request):
            return self._duals.pin(request, build)
        return self._duals.get(request, build, request.target.device)


def _like(output: Tensor, signal: Tensor) -> torch.dtype:
    return signal.dtype.to_complex() if output.is_complex() else signal.dtype


def _check_columns(outputs: Sequence[Tensor], shapes: Sequence[Sequence[int]], length: int) -> None:
    for i, (output, (_, columns)) in enumerate(zip(outputs, shapes, strict=True)):
        if output.shape[-1] != columns:
            name = "coefficients" if len(outputs) == 1 else f"coefficients[{i}]"
            raise ValueError(
                f"{name} has {output.shape[-1]} columns, but length={length} gives {columns}; "
                "pass the length of the signal that was transformed"
            )
