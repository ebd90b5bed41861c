"""What a backend must provide."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

from torch import Tensor

from .extension import Extension
from .task import Group, Task


class Plan(ABC):
    """A task made ready to run. Each backend is one subclass.

    Signals are real (batch, length), and outputs are (batch, rows, columns). There is one complex
    filter tensor (rows, width) for each group. Autograd does not see these methods; the functions
    of `autograd` call them, and supply the derivatives.
    """

    def __init__(self, task: Task, groups: Sequence[Group]) -> None:
        self.task, self.groups = task, tuple(groups)
        self.shapes = [[0, 0] for _ in range(groups[-1].band.output + 1)]  # Rows and columns.
        for band in (group.band for group in groups):
            self.shapes[band.output][0] += band.rows
            self.shapes[band.output][1] = band.shifts.columns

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

    def rows_of(self, outputs: Sequence[Tensor]) -> list[Tensor]:
        """Views of the outputs, one for each group."""
        views, used = [], [0] * len(outputs)
        for band in (group.band for group in self.groups):
            views.append(outputs[band.output].narrow(1, used[band.output], band.rows))
            used[band.output] += band.rows
        return views
