"""What a backend must provide."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import torch
from torch import Tensor

from .extension import Extension
from .task import Band, Group, Task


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
        bands = {group.band.output: group.band for group in groups}
        self.windows = [self._window(band) for band in bands.values()] if task.hop else []

    @property
    def frames(self) -> int:
        """Of the pooled power. The outputs span one hop more."""
        shifts = self.groups[0].band.shifts
        return int(shifts.columns * shifts.spacing / self.task.hop) - 1

    @abstractmethod
    def twiddle(self, group: Group) -> Tensor:
        """The complex128 factor for each bin that a group's filters must include."""

    @abstractmethod
    def analyse(self, x: Tensor, extension: Extension, filters: Sequence[Tensor]) -> list[Tensor]:
        """The outputs for the extended signals."""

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

    def rows_of(self, outputs: Sequence[Tensor]) -> list[Tensor]:
        """Views of the outputs, one for each group."""
        views, used = [], [0] * len(outputs)
        for band in (group.band for group in self.groups):
            views.append(outputs[band.output].narrow(1, used[band.output], band.rows))
            used[band.output] += band.rows
        return views

    def _window(self, band: Band) -> Tensor:
        """The rising and the falling half of the pooling window: (2, points per hop)."""
        rate, (dtype, device, _) = int(self.task.hop / band.shifts.spacing), self.task.target
        halves = torch.hann_window(2 * rate, dtype=torch.float64).view(2, rate) / rate
        return halves.to(dtype).to(device)
