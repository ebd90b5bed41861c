"""What a backend must provide."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property, lru_cache

import numpy as np
import torch
from torch import Tensor

from .._modes import isolated
from .extension import Extension
from .task import Group, Task


class Plan(ABC):
    """A task made ready to run. Each backend is one subclass.

    Signals are real (batch, length), and outputs are (batch, rows, columns). There is one complex
    filter tensor (rows, stride) for each group. Autograd does not see these methods; the functions
    of `autograd` call them, and supply the derivatives.
    """

    def __init__(self, task: Task, groups: Sequence[Group]) -> None:
        self.task, self.groups = task, tuple(groups)
        self.shapes = [[0, 0] for _ in range(groups[-1].band.output + 1)]  # Rows and columns.
        for band in (group.band for group in groups):
            self.shapes[band.output][0] += band.rows
            self.shapes[band.output][1] = band.shifts.columns

    @cached_property
    def windows(self) -> list[Tensor]:
        """For each output, the rising and the falling half of the pooling window: (2, rate)."""
        dtype, device, hop = self.task.target.dtype, self.task.target.device, self.task.hop
        bands = {group.band.output: group.band for group in self.groups}
        halves = (hann(band.points_per_hop(hop)).reshape(2, -1) for band in bands.values())
        return isolated(lambda: [torch.tensor(h, dtype=dtype).to(device) for h in halves])

    @property
    def frames(self) -> int:
        """Of the pooled power. The outputs span one hop more."""
        shifts = self.groups[0].band.shifts
        return (
            shifts.columns
            * shifts.spacing.numerator
            // (shifts.spacing.denominator * self.task.hop)
            - 1
        )

    @cached_property
    def unpooled(self) -> "Plan":
        """For the same filters, the plan that gives the rows which this one pools."""
        groups = []
        for group in self.groups:
            shifts, segments, keep = group.band.shifts, group.segments, group.keep
            if segments.number > 1:
                keep = int(segments.step / shifts.spacing)
                segments = segments._replace(number=-(-shifts.columns // keep))
            groups.append(group._replace(segments=segments, keep=keep, columns=keep))
        return isolated(lambda: self.regrouped(self.task._replace(hop=0), groups))

    @abstractmethod
    def regrouped(self, task: Task, groups: Sequence[Group]) -> "Plan":
        """A plan of this backend, for groups that are laid out already."""

    @abstractmethod
    def twiddle(self, group: Group) -> Tensor:
        """The complex128 factor for each bin that a group's filters must include."""

    @abstractmethod
    def analyse(self, x: Tensor, extension: Extension, filters: Sequence[Tensor]) -> list[Tensor]:
        """The outputs for the extended signals, if the task pools nothing."""

    @abstractmethod
    def adjoints(
        self,
        outputs: Sequence[Tensor],
        extension: Extension,
        filters: Sequence[Tensor] | None,
        x: Tensor | None,
    ) -> tuple[list[Tensor], list[Tensor]]:
        """The adjoints of `analyse`: in the signal, given `filters`, and in the filters, given `x`.

        Each is a list, which is empty if its argument is None.
        """

    @abstractmethod
    def power(self, x: Tensor, extension: Extension, filters: Sequence[Tensor]) -> Tensor:
        """`pooling.pool` of `analyse`, without ever holding the outputs: (batch, rows, frames)."""

    @abstractmethod
    def power_adjoints(
        self,
        grad: Tensor,
        extension: Extension,
        filters: Sequence[Tensor],
        x: Tensor,
        wanted: tuple[bool, bool],
    ) -> tuple[list[Tensor], list[Tensor]]:
        """The gradients of `power` in the signal and in the filters, each only if it is wanted."""

    def _zero_gradients(
        self, like: Tensor, length: int, wanted: tuple[bool, bool]
    ) -> tuple[list[Tensor], list[Tensor]]:
        """What the adjoints add to, for a batch like this: in the signal, and in the filters."""
        dtype = self.task.target.dtype
        for_x = [like.new_zeros(like.shape[0], length, dtype=dtype)] if wanted[0] else []
        for_filters = [
            like.new_zeros(group.band.rows, group.stride, dtype=dtype.to_complex())
            for group in (self.groups if wanted[1] else ())
        ]
        return for_x, for_filters

    def rows_of(self, outputs: Sequence[Tensor]) -> list[Tensor]:
        """Views of the outputs, one for each group."""
        views, used = [], [0] * len(outputs)
        for band in (group.band for group in self.groups):
            views.append(outputs[band.output].narrow(1, used[band.output], band.rows))
            used[band.output] += band.rows
        return views


@lru_cache(maxsize=64)
def hann(rate: int) -> np.ndarray:
    """The pooling window, at `rate` points per hop. It adds up to 1."""
    return np.sin(np.arange(2 * rate) * (np.pi / (2 * rate))) ** 2 / rate
