"""A plan that runs on `torch.fft`."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..extension import Extension
from ..interpolation import TAPS
from ..plan import Plan
from ..planner import groups_for
from ..task import Group, Task
from . import blocked, onnx, plain
from .sampler import Sampler, twiddle
from .spectra import gather, scatter


class TorchPlan(Plan):
    """Works in blocks on a CPU, and otherwise on each group in one go."""

    def __init__(self, task: Task) -> None:
        self._blocked = bool(task.target.batch)
        super().__init__(task, groups_for(task, TAPS[task.target.dtype] if self._blocked else 0))
        self._samplers = [Sampler(group, task.target) for group in self.groups]

    def twiddle(self, group: Group) -> Tensor:
        return twiddle(group, self.task.target.dtype)

    def analyse(self, x: Tensor, extension: Extension, filters: Sequence[Tensor]) -> list[Tensor]:
        x, complex_output = extension.apply(x), self.task.complex_output
        if onnx.exporting():
            return onnx.analyse(self._samplers, filters, x, complex_output)
        parts = zip(self._samplers, filters, gather(self.groups, x), strict=True)
        if self._blocked:
            dtype = x.dtype.to_complex() if complex_output else x.dtype
            outputs = [blocked.empty((len(x), *shape), dtype) for shape in self.shapes]
            for part, rows in zip(parts, self.rows_of(outputs), strict=True):
                blocked.render(*part, rows)
            return outputs
        pieces: list[list[Tensor]] = [[] for _ in self.shapes]
        for group, part in zip(self.groups, parts, strict=True):
            pieces[group.band.output].append(plain.render(*part, complex_output))
        return [torch.cat(rows, 1) for rows in pieces]

    def adjoints(
        self,
        outputs: Sequence[Tensor],
        extension: Extension,
        filters: Sequence[Tensor] | None,
        x: Tensor | None,
    ) -> tuple[list[Tensor], list[Tensor]]:
        nothing = [None] * len(self.groups)
        bins = nothing if x is None else gather(self.groups, extension.apply(x))
        parts = zip(self._samplers, self.rows_of(outputs), filters or nothing, bins, strict=True)
        collect = blocked.collect if self._blocked else plain.collect
        for_bins, for_filters = zip(*(collect(*part) for part in parts), strict=True)
        period = self.task.period
        return (
            [] if filters is None else [extension.adjoint(scatter(self.groups, for_bins, period))],
            [] if x is None else list(for_filters),
        )
