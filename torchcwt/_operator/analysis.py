"""The forward transform of a batch of real signals."""

from collections.abc import Hashable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .. import _checks
from .._bank.bank import Bank
from .._bank.design import TAIL, Rows
from .._bank.extents import Cell
from .._cache import Cache
from .._cyclic import resized
from .._engine import autograd, pooling
from .._engine.backends import has_native, native_suits, plan_for
from .._engine.extension import Extension
from .._engine.plan import Plan
from .._engine.task import Band, Shifts, Target, Task
from .._modes import same_size_only, tracing
from .axis import Axis, WindowAxis
from .filters import Filters, FixedFilters, LearnedFilters, bands_of
from .sharing import Sharing

_USUAL_BATCH = 8
_LONG = 2**19  # Longer recordings are pooled in segments, even rows that never die out.


class Request(NamedTuple):
    """All that the filters of one call depend on."""

    length: int
    target: Target
    cell: Cell | None
    shared: bool = False  # Whether it stands for shorter lengths too: see `Sharing`.


class _Record(NamedTuple):
    """Filter values, with their graph back to copies of the parameters."""

    key: object
    parameters: Sequence[Tensor]
    extension: Extension
    plan: Plan
    values: Sequence[Tensor]


class Analysis:
    """Some rows of a bank on an axis. It plans them for each length, and keeps the plans.

    Its methods take the layer's `state`: the parameters of a learned bank, or else any buffers
    that hold the filters for `usual_length`. Those filters are never evicted.
    """

    def __init__(
        self, bank: Bank, axis: Axis, rows: range, usual_length: int | None = None
    ) -> None:
        self.bank, self.axis, self.rows, self.usual_length = bank, axis, rows, usual_length
        self._filters: Cache[Request, Filters] = Cache()
        self._learned: Cache[Task, Filters] = Cache()
        self._recorded: _Record | None = None
        self._groups: Cache[Hashable, Any] = Cache(most_entries=512)

    @cached_property
    def of_windows(self) -> "Analysis":
        """The same for pieces of a signal that bring their own margins."""
        axis = WindowAxis(self.bank, self.axis.boundary, self.axis.sampling)
        return Analysis(self.bank, axis, self.rows)

    @cached_property
    def sharing(self) -> Sharing:
        return Sharing(self.bank, self.axis, self.rows)

    def __call__(self, x: Tensor, state: Sequence[Tensor], paired: bool) -> Sequence[Tensor]:
        """(batch, T) to the outputs, each (batch, rows, columns).

        `paired` is for pooling complex signals: the halves of the batch are their real and
        imaginary parts, and become the power at positive and at negative frequencies.
        """
        x = same_size_only(x, length := int(x.shape[-1]))
        return self._run(x, *self._evaluate(x, length, state), paired)

    def before_gradients(
        self, x: Tensor, state: Sequence[Tensor], paired: bool
    ) -> Sequence[Tensor]:
        """A call that keeps its learned filters, so that `gradients` can use them again."""
        self._recorded = record = self._record(x, state, None)
        return self._run(x, record.extension, record.plan, record.values, paired)

    def gradients(
        self, grads: Sequence[Tensor], x: Tensor, state: Sequence[Tensor], paired: bool
    ) -> list[Tensor]:
        """Those of a call in `x` and in any parameters, without making the call again.

        Only pooled power and learned filters need the values of `x`.
        """
        earlier, self._recorded = self._recorded, None
        _, parameters, extension, plan, values = self._record(x, state, earlier)
        learned = bool(parameters)
        if paired and plan.task.hop:
            with torch.enable_grad():
                x = x.detach().requires_grad_()
                outputs = self._run(x, extension, plan, values, paired)
            found = [*pull_back(outputs, grads, [x, *parameters])]
        else:
            if plan.task.hop:
                grad = resized(grads[0], plan.frames)
                both = plan.power_adjoints(grad, extension, values, x, (True, learned))
            else:
                both = plan.adjoints(grads, extension, values, x if learned else None)
            found = [*both[0], *(pull_back(values, both[1], parameters) if learned else ())]
        return [found[0], *(grad.to(t.device) for grad, t in zip(found[1:], state, strict=False))]

    def request(self, like: Tensor, length: int, state: Sequence[Tensor]) -> Request:
        """For a batch of signals or of coefficients."""
        dtype, device = _checks.real_dtype(like), like.device
        if tracing():
            return Request(length, Target(dtype, device, 0), None if self.bank.learn else ())
        batch = 1 if len(like) < 3 else _USUAL_BATCH if len(like) < 24 else 64
        if length == self.usual_length or device.type != "cpu":
            batch = _USUAL_BATCH
        target, cell = Target(dtype, device, batch, native_suits(like)), self.bank.cell(state)
        if self._may_share(length) and (shared := self.sharing.length_for(length, dtype, cell)):
            return Request(shared, target, cell, shared=True)
        return Request(length, target, cell)

    def usual_request(self, dtype: torch.dtype, device: torch.device) -> Request:
        """The one whose filters a layer keeps as buffers."""
        target = Target(dtype, device, _USUAL_BATCH, has_native(device))
        return Request(self.usual_length or 0, target, ())

    def is_usual(self, request: Request) -> bool:
        return request.length == self.usual_length and request.cell == () and not request.shared

    def filters(self, request: Request) -> Filters:
        if self.is_usual(request):
            return self._filters.pin(request, self._plan)
        return self._filters.get(request, self._plan, request.target.device)

    def evaluate(
        self, request: Request, rows: Rows, state: Sequence[Tensor]
    ) -> tuple[Filters, Sequence[Tensor]]:
        """The filters, and their values now."""
        filters = self.filters(request)
        return filters, filters.values(rows, state)

    def outputs(self, length: int, rows: range, cell: Cell | None) -> list[tuple[range, Shifts]]:
        """The rows and the shifts of each of the engine's outputs."""
        period = self.axis.extension(length).period
        return self.axis.sampling.outputs(rows, self.axis.shifts(length), period, cell)

    def bands(self, request: Request, rows: range) -> tuple[Band, ...]:
        bank, sampling = self.bank, self.axis.sampling
        if sampling.own_extents is not None:
            extents = sampling.own_extents
        elif request.target.dtype == torch.float32:
            extents = bank.extents(request.cell, TAIL)
        else:  # Hardly a wavelet dies out to 1e-16 in time, so float64 transforms whole periods.
            extents = bank.extents(request.cell, 1e-16, timed=False)
        if sampling.hop and request.length > max(_LONG, 8 * sum(self.axis.margins)):
            extents = extents.cut_off(*self.axis.margins)
        return bands_of(bank, extents, self.outputs(request.length, rows, request.cell))

    def build(
        self,
        target: Target,
        extension: Extension,
        bands: tuple[Band, ...],
        *,
        buffered: bool = False,
    ) -> Filters:
        bank = self.bank
        task = Task(
            extension.period,
            extension.period if isinstance(self.axis, WindowAxis) else extension.occupied,
            bands,
            target,
            complex_output=bank.analytic,
            hop=self.axis.sampling.hop,
            learned=bool(bank.learn),
            mirrored=extension.mirrored and bank.design.profile.zero_phase and not bank.causal,
        )
        if bank.learn:
            return self._learned.get(task, self._plan_learned, target.device)
        return FixedFilters(bank, plan_for(task), None if buffered else self._groups)

    def _may_share(self, length: int) -> bool:
        """Beside a long recording, planning costs nothing."""
        pooled = self.axis.sampling.hop and not isinstance(self.axis, WindowAxis)
        return bool(pooled) and length != self.usual_length and length < _LONG // 2

    def _extension(self, request: Request, length: int) -> Extension:
        if request.shared:
            return self.sharing.extension(length, request.length)
        return self.axis.extension(length)

    def _run(
        self, x: Tensor, extension: Extension, plan: Plan, values: Sequence[Tensor], paired: bool
    ) -> Sequence[Tensor]:
        if not plan.task.hop:
            return autograd.analyse(plan, extension, values, x)
        if paired:
            halves = (c.chunk(2) for c in autograd.analyse(plan.unpooled, extension, values, x))
            power = pooling.pool(plan, [torch.cat([a + 1j * b, a - 1j * b]) for a, b in halves])
        else:
            power = pooling.power(plan, extension, values, x)
        frames = self.axis.columns(extension.length)
        return [power if frames == plan.frames else power[..., :frames].contiguous()]

    def _evaluate(
        self, x: Tensor, length: int, state: Sequence[Tensor]
    ) -> tuple[Extension, Plan, Sequence[Tensor]]:
        state = self.bank.on_host(state)
        request = self.request(x, length, state)
        rows = self.bank.rows(state, x.device, filled=self.rows.start == 0)
        filters, values = self.evaluate(request, rows, state)
        return self._extension(request, length), filters.plan, values

    def _plan_learned(self, task: Task) -> Filters:
        """Most steps of training change the cell, but fewer change the task."""
        return LearnedFilters(self.bank, plan_for(task), self._groups)

    def _record(self, x: Tensor, state: Sequence[Tensor], earlier: _Record | None) -> _Record:
        """Evaluate the filters with a graph of their own, unless `earlier` has the same ones."""
        learned, length = bool(self.bank.learn), x.shape[-1]
        on_host = [t.detach() for t in self.bank.on_host(state)] if learned else ()
        values = [t.is_meta or t.tolist() for t in on_host]
        key = length, self.request(x, length, on_host), values
        if earlier is not None and earlier.key == key:
            return earlier
        leaves = [t.clone().requires_grad_() for t in on_host]
        with torch.enable_grad():
            return _Record(key, leaves, *self._evaluate(x, length, leaves or state))

    def _plan(self, request: Request) -> Filters:
        extension, bands = self._extension(request, request.length), self.bands(request, self.rows)
        buffered = request == self.usual_request(request.target.dtype, request.target.device)
        return self.build(request.target, extension, bands, buffered=buffered)


def pull_back(
    results: Sequence[Tensor], grads: Sequence[Tensor], parameters: Sequence[Tensor]
) -> Sequence[Tensor]:
    """`torch.autograd.grad`, where some results may be constants."""
    varying = [pair for pair in zip(results, grads, strict=True) if pair[0].requires_grad]
    results, grads = zip(*varying, strict=True)
    found = torch.autograd.grad(results, parameters, grads, materialize_grads=True)
    return [grad.clone() for grad in found]  # An operator's results must not share their memory.
