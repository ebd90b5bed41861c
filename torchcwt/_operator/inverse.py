"""The inverse: synthesise, then divide by the frame function or solve for the edges."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .. import _checks
from .._bank.bank import CPU
from .._bank.design import Rows
from .._cache import Cache
from .._engine.autograd import synthesise
from .._engine.task import Target
from .analysis import Analysis, Request
from .frame import Dual, FrameFunction
from .solve import NormalEquations, solve

_DELICATE = 8  # Above this condition, dividing by S would amplify float32's rounding visibly.


class Inverse:
    """Finds the signal whose analysis is nearest to the given coefficients.

    Attributes:
        solved: Whether the columns leave out shifts that one pass would need.
    """

    def __init__(self, analysis: Analysis) -> None:
        self.analysis, self._bank, self._axis = analysis, analysis.bank, analysis.axis
        mirrored = self._bank.design.profile.mirrors and self._axis.spacing == 1
        self.solved = not self._axis.boundary.inverts_in_one_pass(mirrored)
        self._duals: Cache[Request, Dual] = Cache()
        # Missing rows count as zeros, which keeps the normal equations whole.
        everything = range(self._bank.count + 2)
        whole = analysis.rows == everything
        self._complete = analysis if whole else Analysis(self._bank, self._axis, everything)

    def frame_function(self, length: int, rows: range, parameters: Sequence[Tensor]) -> Tensor:
        """S of some rows, in float64 on the CPU."""
        bank = self._bank
        request = Request(length, Target(torch.float64, CPU, 0), bank.cell(parameters))
        bands, period = self.analysis.bands(request, rows), self._axis.extension(length).period
        return FrameFunction(bank, bands, period, CPU)(bank.snapshot(parameters))

    def prepare(self, like: Tensor, length: int, parameters: Sequence[Tensor]) -> None:
        rows = self._bank.snapshot(parameters)
        self._dual(self._request(like, length, parameters, rows, exact=True))

    def __call__(
        self, outputs: Sequence[Tensor], length: int, parameters: Sequence[Tensor], exact: bool
    ) -> Tensor:
        """The outputs of the analysis to (batch, length). Without `exact`, only the synthesis."""
        x = self._invert(outputs, int(length), parameters, exact)
        return x[:, :length].to(_checks.real_dtype(outputs[0]))

    def _invert(
        self, outputs: Sequence[Tensor], length: int, parameters: Sequence[Tensor], exact: bool
    ) -> Tensor:
        rows, boundary = self._bank.rows(parameters, outputs[0].device), self._axis.boundary
        request = self._request(outputs[0], length, parameters, rows, exact)
        filters = self.analysis.filters(request)
        _check_columns(outputs, filters.plan.shapes, length)
        weight, dual = self._dual(request).values(rows)
        dtype = torch.promote_types(outputs[0].dtype, request.target.dtype)
        outputs = [c.to(dtype) for c in outputs]
        extension = self._axis.extension(length)
        one_pass = boundary.synthesis(extension)
        if not (exact and self.solved):
            extension, outputs = one_pass, [boundary.weigh_columns(c) for c in outputs]
        values = filters.values(rows)
        weighted = filters.weighted(values, weight)
        y = synthesise(filters.plan, extension, weighted, outputs)

        def divide(y: Tensor, dual: Tensor) -> Tensor:
            spectrum = torch.fft.rfft(boundary.unfold(y, one_pass))
            return torch.fft.irfft(spectrum * dual, n=extension.period)[:, :length]

        if not exact:
            return boundary.unfold(y, one_pass)
        if not self.solved:
            return divide(y, dual)
        if self._complete is not self.analysis:
            filters = self._complete.filters(request)
            weighted = filters.weighted(values := filters.values(rows), weight)
        equations = NormalEquations(filters.plan, extension, divide)
        return solve(equations, [*values, *weighted], dual, y)

    def _request(
        self, like: Tensor, length: int, parameters: Sequence[Tensor], rows: Rows, exact: bool
    ) -> Request:
        """That of the analysis, but in float64 where float32 would lose digits."""
        request, bank = self.analysis.request(like, length, parameters), self._bank
        if not exact or like.device.type == "mps":
            return request
        if bank.learn:
            condition = bank.condition(rows)[0] if request.cell else 1
        else:
            condition = bank.initial_condition[0]
        if condition > _DELICATE or (self.solved and (bank.causal or self._axis.boundary.delicate)):
            return request._replace(target=request.target._replace(dtype=torch.float64))
        return request

    def _dual(self, request: Request) -> Dual:
        def build(request: Request) -> Dual:
            bands = self.analysis.bands(request, self._complete.rows)
            period = self._axis.extension(request.length).period
            return Dual(self._bank, bands, period, request.target)

        return self._duals.get(request._replace(target=request.target._replace(batch=0)), build)


def _check_columns(outputs: Sequence[Tensor], shapes: Sequence[Sequence[int]], length: int) -> None:
    for i, (output, (_, columns)) in enumerate(zip(outputs, shapes, strict=True)):
        if output.shape[-1] != columns:
            name = "coefficients" if len(outputs) == 1 else f"coefficients[{i}]"
            raise ValueError(
                f"{name} has {output.shape[-1]} columns, but length={length} gives {columns}; "
                "pass the length of the signal that was transformed"
            )
