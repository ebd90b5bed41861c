"""A plan that runs in the C++ kernel, from the signal to the output in one call."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .. import memory
from ..extension import Extension
from ..interpolation import TAPS, kaiser
from ..phases import shift
from ..plan import Plan, hann
from ..planner import groups_for
from ..task import TILE, Group, Task
from .costs import NativeCosts
from .kernel import Kernel


class NativePlan(Plan):
    """Describes its groups to the kernel, which checks every size that it is given."""

    def __init__(self, task: Task, kernel: Kernel, groups: Sequence[Group] | None = None) -> None:
        dtype, self._kernel = task.target.dtype, kernel
        costs = NativeCosts(kernel.vector_bytes // dtype.itemsize, dtype.itemsize, TAPS[dtype])
        super().__init__(task, groups or groups_for(task, costs))
        self._dtype = dtype.to_complex() if task.complex_output and not task.hop else dtype
        self._shapes = [(sum(r for r, _ in self.shapes), self.frames)] if task.hop else self.shapes
        cuts = list(dict.fromkeys(group.segments for group in self.groups))
        described, used = [], [0] * len(self._shapes)
        for group in self.groups:
            output = 0 if task.hop else group.band.output
            place = cuts.index(group.segments), output, used[output], group.band.rows
            bins = group.low - group.low % TILE, group.stride
            step, weights = self._weights(group)
            rate = group.rate.as_integer_ratio()
            sampling = group.keep, group.columns, *rate, step, group.mirrored
            described.append(((*place, group.band.real, *bins, *sampling), weights))
            used[output] += group.band.rows
        kind = dtype == torch.float64, bool(task.hop), task.complex_output
        shapes = tuple(map(tuple, self._shapes))
        self._handle = kernel.module.plan(*kind, tuple(cuts), shapes, tuple(described))

    def regrouped(self, task: Task, groups: Sequence[Group]) -> Plan:
        return NativePlan(task, self._kernel, groups)

    def twiddle(self, group: Group) -> Tensor:
        return torch.from_numpy(shift(group, self.task.target.dtype))

    def analyse(self, x: Tensor, extension: Extension, filters: Sequence[Tensor]) -> list[Tensor]:
        batch = x.shape[0]
        outputs = [memory.empty((batch, *shape), self._dtype, x.device) for shape in self._shapes]
        self._run(extension, x, filters, outputs, [], [])
        return outputs

    def adjoints(
        self,
        outputs: Sequence[Tensor],
        extension: Extension,
        filters: Sequence[Tensor] | None,
        x: Tensor | None,
    ) -> tuple[list[Tensor], list[Tensor]]:
        wanted = filters is not None, x is not None
        return self._backward(outputs, extension, filters or (), x, wanted)

    def power(self, x: Tensor, extension: Extension, filters: Sequence[Tensor]) -> Tensor:
        return self.analyse(x, extension, filters)[0]

    def power_adjoints(
        self,
        grad: Tensor,
        extension: Extension,
        filters: Sequence[Tensor],
        x: Tensor,
        wanted: tuple[bool, bool],
    ) -> tuple[list[Tensor], list[Tensor]]:
        return self._backward([grad], extension, filters, x, wanted)

    def _backward(
        self,
        grads: Sequence[Tensor],
        extension: Extension,
        filters: Sequence[Tensor],
        x: Tensor | None,
        wanted: tuple[bool, bool],
    ) -> tuple[list[Tensor], list[Tensor]]:
        for_x, for_filters = self._zero_gradients(grads[0], extension.length, wanted)
        self._run(extension, x, filters, grads, for_x, for_filters)
        return for_x, for_filters

    def _run(
        self,
        extension: Extension,
        x: Tensor | None,
        filters: Sequence[Tensor],
        outputs: Sequence[Tensor],
        for_x: Sequence[Tensor],
        for_filters: Sequence[Tensor],
    ) -> None:
        self._kernel.module.run(
            self._handle,
            torch.get_num_threads(),
            outputs[0].shape[0],
            extension,
            None if x is None else x.resolve_neg().contiguous(),
            tuple(map(Tensor.contiguous, filters)),
            tuple(tensor.resolve_conj().resolve_neg().contiguous() for tensor in outputs),
            for_x[0] if for_x else None,
            tuple(for_filters),
        )

    def _weights(self, group: Group) -> tuple[int, Tensor | None]:
        """The short kernel that pools or interpolates a group's points, and its step."""
        if hop := self.task.hop:
            rate = group.band.points_per_hop(hop)
            return rate, torch.from_numpy(hann(rate))
        if group.factor > 1:
            return group.factor, torch.from_numpy(
                kaiser(group.factor, TAPS[self.task.target.dtype])
            )
        return 1, None
