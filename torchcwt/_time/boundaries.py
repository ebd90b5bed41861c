"""What lies beyond the ends of a signal. No code outside this file knows a boundary by name.

Every boundary turns the signal into one period of a periodic signal, so that filtering is always a
circular convolution.
"""

from abc import ABC, abstractmethod
from fractions import Fraction
from typing import ClassVar

import torch
from torch import Tensor

from .._engine.extension import Extension, Run
from .._engine.sizes import fast_length


class Boundary(ABC):
    """A rule for extending a signal, and what the inverse transform needs to know about it.

    Attributes:
        padded: Whether only the nearest end decides what lies beyond it. Then the filters must be
            finite, layers may be causal, and an inverse may stream.
        copies: How often the signal fits into a period, if the period is made of copies of it.
        wraps_around: Whether the signal's start follows its end.
        ill_conditioned: Whether some samples weigh so much more than others in the normal equations
            that solving them needs float64.
    """

    padded: ClassVar[bool] = False
    copies: ClassVar[int] = 1
    wraps_around: ClassVar[bool] = False
    ill_conditioned: ClassVar[bool] = False

    @abstractmethod
    def extension(self, length: int, before: int, after: int) -> Extension:
        """Return the period, for filters that read so many samples before and after the signal."""

    @abstractmethod
    def inverts_in_one_pass(self, symmetric_rows: bool) -> bool:
        """Return whether the columns determine the rows on the whole period, so no solve is needed.

        `symmetric_rows` says that the rows of a mirrored signal are mirrored too.
        """

    def gather(self, x: Tensor, times: Tensor, lengths: Tensor) -> Tensor:
        """Return the extended signals (batch, n) at the integer `times` (n,), for an exporter.

        `x` has the shape (batch, T), and `lengths` (batch, 1). This default pads with zeros.
        """
        inside = (times >= 0) & (times < lengths)
        return torch.where(inside, x.gather(1, _clamped(times, lengths)), 0)

    def extra_samples(self, lookback: int, lookahead: int) -> tuple[int, int]:
        """Return how far the columns go before the first sample and after the last."""
        return 0, 0

    def first_time(self, spacing: Fraction) -> Fraction:
        """Return when a multirate band must start, for its columns to mirror as the signal does."""
        return Fraction(0)

    def weigh_columns(self, rows: Tensor) -> Tensor:
        """Weight the columns of `rows` (..., columns) by how often each occurs in the period."""
        return rows

    def synthesis_extension(self, extension: Extension) -> Extension:
        """Return the extension whose adjoint the inverse applies, given that of the signal."""
        return extension

    def extend_synthesis(self, y: Tensor, extension: Extension) -> Tensor:
        """Extend the synthesis `y` (batch, length) to (batch, period), ready to be filtered."""
        return extension.apply(y)


class Periodic(Boundary):
    """The signal repeats."""

    wraps_around = True

    def extension(self, length: int, before: int, after: int) -> Extension:
        return Extension.zero_padded(length, length)

    def gather(self, x: Tensor, times: Tensor, lengths: Tensor) -> Tensor:
        index = _remainder(torch.where(times < 0, -1 - times, times), lengths)
        return x.gather(1, torch.where(times < 0, lengths - 1 - index, index))

    def inverts_in_one_pass(self, symmetric_rows: bool) -> bool:
        return True


class Symmetric(Boundary):
    """The signal is mirrored, with the end sample repeated."""

    copies = 2

    def extension(self, length: int, before: int, after: int) -> Extension:
        return Extension(length, 2 * length, (Run(length, 0, 1), Run(length, length - 1, -1)))

    def inverts_in_one_pass(self, symmetric_rows: bool) -> bool:
        return symmetric_rows

    def gather(self, x: Tensor, times: Tensor, lengths: Tensor) -> Tensor:
        index = _remainder(torch.where(times < 0, -1 - times, times), 2 * lengths)
        return x.gather(1, torch.minimum(index, 2 * lengths - 1 - index))

    def first_time(self, spacing: Fraction) -> Fraction:
        return (spacing - 1) / 2


class Reflect(Boundary):
    """The signal is mirrored about its end sample. A period has the ends once, all else twice."""

    copies = 2

    def extension(self, length: int, before: int, after: int) -> Extension:
        if length <= 2:
            return Extension.zero_padded(length, length)
        runs = Run(length, 0, 1), Run(length - 2, length - 2, -1)
        return Extension(length, 2 * length - 2, runs)

    def inverts_in_one_pass(self, symmetric_rows: bool) -> bool:
        return symmetric_rows

    def gather(self, x: Tensor, times: Tensor, lengths: Tensor) -> Tensor:
        period = (2 * lengths - 2).clamp(min=1)
        index = _remainder(torch.where(times < 0, -times, times), period)
        return x.gather(1, torch.minimum(index, period - index))

    def weigh_columns(self, rows: Tensor) -> Tensor:
        return _scale_ends(rows, 0.5)

    def extend_synthesis(self, y: Tensor, extension: Extension) -> Tensor:
        return extension.apply(_scale_ends(y, 2))


class Zero(Boundary):
    """The signal is padded with zeros."""

    padded = True

    def extension(self, length: int, before: int, after: int) -> Extension:
        return Extension.zero_padded(length, fast_length(length + before + after))

    def inverts_in_one_pass(self, symmetric_rows: bool) -> bool:
        return False


class Edge(Boundary):
    """The signal is padded with its first and its last value."""

    padded = ill_conditioned = True

    def extension(self, length: int, before: int, after: int) -> Extension:
        # The last value meets the first somewhere in the period. A filter's tail adds up over a
        # constant, so that step is kept twice as far away as the filters read.
        period, before = fast_length(length + 2 * (before + after)), 2 * before
        runs = Run(length, 0, 1), Run(period - length - before, length - 1, 0), Run(before, 0, 0)
        return Extension(length, period, tuple(run for run in runs if run.size))

    def inverts_in_one_pass(self, symmetric_rows: bool) -> bool:
        return False

    def gather(self, x: Tensor, times: Tensor, lengths: Tensor) -> Tensor:
        return x.gather(1, _clamped(times, lengths))

    def synthesis_extension(self, extension: Extension) -> Extension:
        return Extension.zero_padded(extension.length, extension.period)


class Full(Boundary):
    """The signal is padded with zeros, and the columns go on for as long as a filter meets it."""

    padded = True

    def extension(self, length: int, before: int, after: int) -> Extension:
        return Extension.zero_padded(length, length + before + after)

    def inverts_in_one_pass(self, symmetric_rows: bool) -> bool:
        return True

    def extra_samples(self, lookback: int, lookahead: int) -> tuple[int, int]:
        return lookahead, lookback

    def synthesis_extension(self, extension: Extension) -> Extension:
        return Extension.zero_padded(extension.period, extension.period)


BOUNDARIES: dict[str, Boundary] = {
    "symmetric": Symmetric(),
    "reflect": Reflect(),
    "periodic": Periodic(),
    "zero": Zero(),
    "edge": Edge(),
    "full": Full(),
}


def default_boundary(causal: bool) -> str:
    """Return "zero" for causal filters, as a mirror image would put the future into their past."""
    return "zero" if causal else "symmetric"


def padded_boundaries() -> str:
    """List the boundaries that have finite filters, for an error message."""
    *others, last = (repr(name) for name, boundary in BOUNDARIES.items() if boundary.padded)
    return f"{', '.join(others)} or {last}"


def name_of(boundary: Boundary) -> str:
    return next(name for name, known in BOUNDARIES.items() if type(known) is type(boundary))


def _clamped(times: Tensor, lengths: Tensor) -> Tensor:
    return torch.minimum(times.clamp(min=0), lengths - 1)


def _remainder(times: Tensor, periods: Tensor) -> Tensor:
    """Return `times % periods`. `times` must not be negative, since ExecuTorch gets that wrong."""
    return times % periods


def _scale_ends(x: Tensor, factor: float) -> Tensor:
    """Multiply the first and the last element of `x` (..., n) by `factor`."""
    index = torch.arange(x.shape[-1], device=x.device)
    ends = (index == 0) | (index == x.shape[-1] - 1)
    return x * (1 + (factor - 1) * ends.float())
