"""Computing part of a layer's output from a window of its input, which is how a `Stream` works.

Inputs and outputs are counted along their last axis, from the start of the whole signal.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Protocol

import torch
from torch import Tensor

from .. import _checks
from .._engine.extension import Extension
from .._engine.sizes import fast_length, round_up
from .._time.boundaries import Boundary, name_of, padded_boundaries
from .history import History
from .operator import WaveletOperator

_GetState = Callable[[], Sequence[Tensor]]


class InputChecks(Protocol):
    """What a layer does to check the input of one of its streams."""

    def chunk(self, chunk: Tensor) -> Tensor:
        """Check the next chunk, and return it as the layer would compute with it."""

    def end(self, length: int) -> None:
        """Check the length of the whole input."""


class Windowing(ABC):
    """Knows which input each output depends on, and computes a range of the outputs.

    Args:
        get_state: Returns the layer's current parameters or buffers.

    Attributes:
        latency: See `Stream.latency`.
        head: How many of the very first inputs all later outputs depend on.
    """

    latency: int
    head = 0

    def __init__(
        self, operator: WaveletOperator, get_state: _GetState, checks: InputChecks
    ) -> None:
        self._operator, self._axis = operator, operator.axis
        self._get_state, self.checks = get_state, checks

    @abstractmethod
    def empty_input(self) -> Tensor:
        """Return an input of length 0."""

    @abstractmethod
    def n_final(self, received: int) -> int:
        """Return how many outputs no later input can change. The result may be negative."""

    @abstractmethod
    def n_total(self, received: int) -> int:
        """Return how many outputs there are if the input ends here."""

    @abstractmethod
    def first_input_needed(self, first_output: int) -> int:
        """Return the earliest input that the outputs from `first_output` on depend on."""

    @abstractmethod
    def output(self, history: History, wanted: range, *, ended: bool) -> Tensor:
        """Return the `wanted` outputs."""


class ForwardWindowing(Windowing):
    """Turns samples (..., n) into columns (..., rows, m), to which it applies any `postprocess`.

    Args:
        lookahead: If it is given, a column sees only so many samples after its own time.
    """

    def __init__(
        self,
        operator: WaveletOperator,
        get_state: _GetState,
        checks: InputChecks,
        postprocess: Callable[[Tensor], Tensor] | None = None,
        lookahead: int | None = None,
    ) -> None:
        super().__init__(operator, get_state, checks)
        self._postprocess = postprocess
        self._lookback, self._reach = operator.window_axis.margins
        lookahead = check_lookahead(lookahead, self._axis.boundary)
        self.latency = self._reach if lookahead is None else lookahead
        if self._axis.boundary.wraps_around:
            self.head = operator.window_axis.window_length(1)

    def empty_input(self) -> Tensor:
        return torch.empty(0, dtype=torch.float32)

    def n_final(self, received: int) -> int:
        return math.ceil((received - self.latency - self._axis.origin) / self._axis.spacing)

    def n_total(self, received: int) -> int:
        return self._axis.n_columns(received)

    def first_input_needed(self, first_output: int) -> int:
        # A mirror image of the signal's end may go further back than the filters themselves.
        mirrored = self._reach - self._lookback if self._axis.boundary.copies > 1 else 0
        return self._window_start(first_output) - max(mirrored, 0)

    def output(self, history: History, wanted: range, *, ended: bool) -> Tensor:
        assert history.values is not None
        if not wanted:
            return self._operator.empty_output(history.values)
        # With a look-ahead, each column has a signal of its own, which ends that far beyond it.
        has_own_end = self.latency < self._reach or self._axis.boundary.wraps_around
        if has_own_end and not ended:
            ends = ((range(i, i + 1), self._time(i) + self.latency + 1) for i in wanted)
            output = torch.cat([self._columns(history, *pair) for pair in ends], -1)
        else:
            output = self._columns(history, wanted, history.total)
        return self._postprocess(output) if self._postprocess else output

    def _columns(self, history: History, wanted: range, length: int) -> Tensor:
        """Return some columns (..., rows, m) of the signal that ends after `length` samples."""
        axis = self._operator.window_axis
        skipped = wanted.start % axis.spacing.denominator
        n_columns = skipped + len(wanted)
        # The window's size is rounded up, so that chunks of all sizes share a few plans.
        size = axis.window_length(round_up(max(n_columns, math.ceil(64 / axis.spacing)), 2))
        window = history.read(axis.boundary, length, self._window_start(wanted.start), size)
        return self._operator.transform_window(window, self._get_state())[..., skipped:n_columns]

    def _time(self, column: int) -> int:
        """Return the time of the last column up to this one that falls on a sample."""
        hop, oversample = self._axis.spacing.as_integer_ratio()
        return self._axis.origin + column // oversample * hop

    def _window_start(self, column: int) -> int:
        return self._time(column) - self._lookback


class InverseWindowing(Windowing):
    """Turns columns (..., rows, n) into samples (..., m).

    Away from the signal's ends the inverse is a convolution, so a window is inverted as one period
    of a periodic signal, and its margins are thrown away.
    """

    def __init__(
        self, operator: WaveletOperator, get_state: _GetState, checks: InputChecks, exact: bool
    ) -> None:
        super().__init__(operator, get_state, checks)
        check_padded(operator.axis.boundary)
        self._exact, self._oversample = exact, operator.axis.spacing.denominator
        self._needs_solve = exact and operator.inverse.needs_solve
        self._periodic = operator.periodic()
        lookback, lookahead = operator.bank.max_lags
        dual_lag = self._dual_filter_lag() if exact else 0
        if self._needs_solve:  # The effect of an end spreads by all three filters of the solve.
            self._lookback = self.latency = lookback + lookahead + dual_lag
        else:  # The synthesis is the adjoint, so its filters look the other way.
            columns_after_end = self._axis.extra_samples + self._axis.origin
            self._lookback = lookahead + dual_lag
            self.latency = max(lookback + dual_lag, columns_after_end)

    def empty_input(self) -> Tensor:
        return self._operator.empty_output(torch.empty(0, dtype=torch.float32))

    def n_final(self, received: int) -> int:
        return received // self._oversample + self._axis.origin - self.latency

    def n_total(self, received: int) -> int:
        return self._axis.length_of(received)

    def first_input_needed(self, first_output: int) -> int:
        return (first_output - self._axis.origin - self._lookback) * self._oversample

    def output(self, history: History, wanted: range, *, ended: bool) -> Tensor:
        recent, received = history
        assert recent is not None
        oversample, n_recent = self._oversample, recent.shape[-1]
        if not wanted:
            return self._operator.empty_signal(recent)
        start = self.first_input_needed(wanted.start)
        if self._needs_solve and (ended or start < 0):  # Only near a true end is a solve needed.
            start = max(start, 0)
            operator, size = self._operator, (received - start) // oversample
        else:
            needed = self._lookback + round_up(max(len(wanted), 256), 2) + self.latency
            operator, size = self._periodic, fast_length(needed)
        offset = start - (received - n_recent)
        among_zeros = Extension.zero_padded(n_recent, n_recent + abs(offset) + size * oversample)
        window = among_zeros.read(recent, offset, size * oversample)
        x = operator.invert([window], size, self._get_state(), self._exact)
        first = wanted.start - self._axis.origin - start // oversample
        return x[..., first : first + len(wanted)]

    def _dual_filter_lag(self) -> int:
        """Return over how many samples dividing by the frame function spreads a signal, to 1e-7."""
        bank = self._operator.bank
        size, all_rows = 2 * fast_length(sum(bank.padding)), range(bank.n_scales + 2)
        for _ in range(4):
            size *= 2
            frame = self._periodic.inverse.frame_function(size, all_rows, self._get_state())
            power = torch.fft.irfft(1 / frame)[: size // 2].square()
            lag = int((power.flip(0).cumsum(0) > 1e-14 * power.sum()).sum())
            if lag < size // 4:
                break
        return lag


def check_padded(boundary: Boundary) -> None:
    if not boundary.padded:
        raise ValueError(
            f"boundary={name_of(boundary)!r} needs the whole signal, so it cannot stream; build "
            f"the layer with boundary={padded_boundaries()}"
        )


def check_lookahead(lookahead: int | None, boundary: Boundary) -> int | None:
    """Return the argument `lookahead` as a whole number of samples, or None."""
    if lookahead is None:
        if boundary.wraps_around:
            raise ValueError(
                f"boundary={name_of(boundary)!r} makes the first output depend on the last sample, "
                "so it cannot stream with lookahead=None; pass a lookahead, or use another boundary"
            )
        return None
    samples = _checks.number("lookahead", lookahead, 0, 2**32)
    if not samples.is_integer():
        raise ValueError(f"lookahead={lookahead!r} is not valid; pass a whole number of samples")
    return int(samples)
