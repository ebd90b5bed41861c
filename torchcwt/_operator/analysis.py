"""The forward transform of a batch of real signals."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from .. import _checks
from .._bank.bank import Bank
from .._bank.design import TAIL
from .._bank.extents import Cell
from .._cache import Cache
from .._engine import autograd, pooling
from .._engine.backends import plan_for
from .._engine.task import Band, Shifts, Target, Task
from .._modes import tracing
from .axis import Axis, WindowAxis
from .filters import Filters, bands_of

_USUAL_BATCH = 8
_BLOCK = 2**18  # Longer recordings are pooled this many samples at a time.


class Request(NamedTuple):
    """All that the filters of one call depend on."""

    length: int
    target: Target
    cell: Cell | None


class Analysis:
    """Some rows of a bank on an axis. It plans them for each length, and keeps the plans."""

    def __init__(
        self, bank: Bank, axis: Axis, rows: range, usual_length: int | None = None
    ) -> None:
        self.bank, self.axis, self.rows, self.usual_length = bank, axis, rows, usual_length
        self._filters: Cache[Request, Filters] = Cache()

    @cached_property
    def of_windows(self) -> "Analysis":
        """The same for pieces of a signal that bring their own margins."""
        axis = WindowAxis(self.bank, self.axis.boundary, self.axis.sampling)
        return Analysis(self.bank, axis, self.rows)

    def request(self, like: Tensor, length: int, parameters: Sequence[Tensor]) -> Request:
        """For a batch of signals or of coefficients."""
        dtype = _checks.real_dtype(like)
        if tracing() or like.device.type != "cpu":
            return Request(length, Target(dtype, like.device, 0), None if parameters else ())
        batch = 1 if len(like) < 3 else _USUAL_BATCH if len(like) < 24 else 64
        if length == self.usual_length:
            batch = _USUAL_BATCH
        return Request(length, Target(dtype, like.device, batch), self.bank.cell(parameters))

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
        return bands_of(bank, extents, self.outputs(request.length, rows, request.cell))

    def filters(self, request: Request) -> Filters:
        return self._filters.get(request, self._plan)

    def prepare(self, like: Tensor, length: int, parameters: Sequence[Tensor]) -> None:
        if self._frames_per_block(length) is None:
            self.filters(self.request(like, length, parameters))

    def __call__(self, x: Tensor, parameters: Sequence[Tensor], paired: bool) -> Sequence[Tensor]:
        """(batch, T) to the outputs, each (batch, rows, columns).

        `paired` is for pooling complex signals: the halves of the batch are their real and
        imaginary parts, and become the power at positive and at negative frequencies.
        """
        length = int(x.shape[-1])
        if step := self._frames_per_block(length):
            return [self._in_blocks(x, parameters, paired, step)]
        filters = self.filters(self.request(x, length, parameters))
        values = filters.values(self.bank.rows(parameters, x.device))
        outputs = autograd.analyse(filters.plan, self.axis.extension(length), values, x)
        if not self.axis.sampling.hop:
            return outputs
        if paired:
            halves = (output.chunk(2) for output in outputs)
            outputs = [torch.cat([a + 1j * b, a - 1j * b]) for a, b in halves]
        return [pooling.pool(filters.plan, outputs, filters.windows)]

    def _plan(self, request: Request) -> Filters:
        bank, extension = self.bank, self.axis.extension(request.length)
        # Cropping a learned filter to the signal would cost more than it saves.
        whole = bank.learn or isinstance(self.axis, WindowAxis)
        task = Task(
            extension.period,
            extension.period if whole else extension.occupied,
            self.bands(request, self.rows),
            request.target,
            complex_output=bank.analytic,
            hop=self.axis.sampling.hop,
        )
        return Filters(bank, plan_for(task))

    def _frames_per_block(self, length: int) -> int | None:
        """None unless power is pooled from a long signal."""
        hop, block = self.axis.sampling.hop, max(_BLOCK, 4 * sum(self.axis.margins))
        whole = not hop or isinstance(self.axis, WindowAxis) or length <= 2 * block
        return None if whole else -(-block // hop)

    def _in_blocks(
        self, x: Tensor, parameters: Sequence[Tensor], paired: bool, step: int
    ) -> Tensor:
        axis, length = self.axis, int(x.shape[-1])
        frames, size = axis.columns(length), axis.window_length(step)
        extension = axis.boundary.extension(length, size, size)

        def block(first: int) -> Tensor:
            start = axis.origin + first * axis.sampling.hop - axis.margins[0]
            (pooled,) = self.of_windows(extension.take(x, start, size), parameters, paired)
            return pooled[..., : frames - first]

        head, rest = block(0), range(step, frames, step)
        if head.requires_grad:  # Assigning would copy the whole gradient once for each block.
            return torch.cat([head, *map(block, rest)], -1)
        # Hundreds of small blocks, kept until the end, would splinter the heap.
        result = F.pad(head, (0, frames - step))
        for first in rest:
            result[..., first : first + step] = block(first)
        return result
