"""What lies beyond the ends of a signal. Nothing outside this file knows a boundary by name."""

from abc import ABC, abstractmethod
from fractions import Fraction
from typing import ClassVar

import torch
from torch import Tensor

from .._engine.extension import Extension, Run
from .._engine.planner import fast_length


class Boundary(ABC):
    """Turns a signal into one period of a periodic one, and says how to invert that.

    Attributes:
        padded: Whether only the nearest end decides what lies beyond it. Then the filters must be
            finite, and layers may be causal and may stream.
        copies: How often the signal fits into a period, if the period is made of it.
        delicate: Whether some samples count so much more than others that the solve needs float64.
    """

    padded: ClassVar[bool] = False
    copies: ClassVar[int] = 1
    delicate: ClassVar[bool] = False

    @abstractmethod
    def extension(self, length: int, before: int, after: int) -> Extension:
        """The period and its contents, for filters that look so far past the two ends."""

    @abstractmethod
    def inverts_in_one_pass(self, mirrored_rows: bool) -> bool:
        """Whether the columns hold all shifts of the period, given that rows mirror, or not."""

    def extra_shifts(self, behind: int, ahead: int) -> tuple[int, int]:
        """How many shifts are kept before the first sample and after the last."""
        return 0, 0

    def first_shift(self, spacing: Fraction) -> Fraction:
        """Where a multirate band starts, so that its columns mirror as the signal does."""
        return Fraction(0)

    def weigh_columns(self, rows: Tensor) -> Tensor:
        """Columns for the synthesis, each counted for its share of the period."""
        return rows

    def synthesis(self, extension: Extension) -> Extension:
        """The extension that one pass of the inverse uses in place of the signal's."""
        return extension

    def unfold(self, y: Tensor, extension: Extension) -> Tensor:
        """From the synthesis to the period that is divided by the frame function."""
        return extension.apply(y)


class Periodic(Boundary):
    """The signal again."""

    def extension(self, length: int, before: int, after: int) -> Extension:
        return Extension.padded(length, length)

    def inverts_in_one_pass(self, mirrored_rows: bool) -> bool:
        return True


class Symmetric(Boundary):
    """The mirror image, with the end sample repeated."""

    copies = 2

    def extension(self, length: int, before: int, after: int) -> Extension:
        return Extension(length, 2 * length, (Run(length, 0, 1), Run(length, length - 1, -1)))

    def inverts_in_one_pass(self, mirrored_rows: bool) -> bool:
        return mirrored_rows

    def first_shift(self, spacing: Fraction) -> Fraction:
        return (spacing - 1) / 2


class Reflect(Boundary):
    """The mirror image about the end sample. A period has the ends once, and all else twice."""

    copies = 2

    def extension(self, length: int, before: int, after: int) -> Extension:
        if length <= 2:
            return Extension.padded(length, length)
        runs = Run(length, 0, 1), Run(length - 2, length - 2, -1)
        return Extension(length, 2 * length - 2, runs)

    def inverts_in_one_pass(self, mirrored_rows: bool) -> bool:
        return mirrored_rows

    def weigh_columns(self, rows: Tensor) -> Tensor:
        return _scale_ends(rows, 0.5)

    def unfold(self, y: Tensor, extension: Extension) -> Tensor:
        return extension.apply(_scale_ends(y, 2))


class Zero(Boundary):
    """Zeros."""

    padded = True

    def extension(self, length: int, before: int, after: int) -> Extension:
        return Extension.padded(length, fast_length(length + before + after))

    def inverts_in_one_pass(self, mirrored_rows: bool) -> bool:
        return False


class Edge(Boundary):
    """The end values, held."""

    padded = delicate = True

    def extension(self, length: int, before: int, after: int) -> Extension:
        # A filter's tail adds up over a held value, so the step between the two is kept far away.
        period, before = fast_length(length + 2 * (before + after)), 2 * before
        runs = Run(length, 0, 1), Run(period - length - before, length - 1, 0), Run(before, 0, 0)
        return Extension(length, period, tuple(run for run in runs if run.size))

    def inverts_in_one_pass(self, mirrored_rows: bool) -> bool:
        return False

    def synthesis(self, extension: Extension) -> Extension:
        return Extension.padded(extension.length, extension.period)


class Full(Boundary):
    """Zeros, and every shift at which a filter still meets the signal."""

    padded = True

    def extension(self, length: int, before: int, after: int) -> Extension:
        return Extension.padded(length, length + before + after)

    def inverts_in_one_pass(self, mirrored_rows: bool) -> bool:
        return True

    def extra_shifts(self, behind: int, ahead: int) -> tuple[int, int]:
        return ahead, behind

    def synthesis(self, extension: Extension) -> Extension:
        return Extension.padded(extension.period, extension.period)


BOUNDARIES: dict[str, Boundary] = {
    "symmetric": Symmetric(),
    "reflect": Reflect(),
    "periodic": Periodic(),
    "zero": Zero(),
    "edge": Edge(),
    "full": Full(),
}


def default_boundary(one_sided: bool) -> str:
    """A mirror image would put the future into the past of a filter that only looks back."""
    return "zero" if one_sided else "symmetric"


def padded_boundaries() -> str:
    """For messages: the boundaries that causal layers and streams allow."""
    *others, last = (repr(name) for name, boundary in BOUNDARIES.items() if boundary.padded)
    return f"{', '.join(others)} or {last}"


def name_of(boundary: Boundary) -> str:
    return next(name for name, known in BOUNDARIES.items() if type(known) is type(boundary))


def _scale_ends(x: Tensor, factor: float) -> Tensor:
    index = torch.arange(x.shape[-1], device=x.device)
    ends = (index == 0) | (index == x.shape[-1] - 1)
    return x * (1 + (factor - 1) * ends.float())
