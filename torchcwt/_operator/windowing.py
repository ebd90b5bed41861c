"""Computing part of a layer's output from a window of its input, which is how a `Stream` works.

Inputs and outputs are counted along their last axis, from the start of the whole signal.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Protocol

import torch
from torch import Tensor

from .._engine.extension import Extension
from .._engine.sizes import fast_length, round_up
from .._time.boundaries import name_of, padded_boundaries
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
    """

    latency: int

    def __init__(
        self, operator: WaveletOperator, get_state: _GetState, checks: InputChecks
    ) -> None:
        if not operator.axis.boundary.padded:
            raise ValueError(
                f"boundary={name_of(operator.axis.boundary)!r} needs the whole signal, so it "
                f"cannot stream; build the layer with boundary={padded_boundaries()}"
            )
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
    def output(self, recent: Tensor, received: int, wanted: range, *, ended: bool) -> Tensor:
        """Return the `wanted` outputs. `recent` holds the last of the `received` inputs."""


class ForwardWindowing(Windowing):
    """Turns samples (..., n) into columns (..., rows, m), to which it applies any `postprocess`."""

    def __init__(
        self,
        operator: WaveletOperator,
        get_state: _GetState,
        checks: InputChecks,
        postprocess: Callable[[Tensor], Tensor] | None = None,
    ) -> None:
        super().__init__(operator, get_state, checks)
        self._postprocess = postprocess
        self._lookback, self.latency = operator.axis.margins

    def empty_input(self) -> Tensor:
        return torch.empty(0, dtype=torch.float32)

    def n_final(self, received: int) -> int:
        return math.ceil((received - self.latency - self._axis.origin) / self._axis.spacing)

    def n_total(self, received: int) -> int:
        return self._axis.n_columns(received)

    def first_input_needed(self, first_output: int) -> int:
        hop, oversample = self._axis.spacing.as_integer_ratio()
        # A window must start at a column that falls on a sample.
        return self._axis.origin + first_output // oversample * hop - self._lookback

    def output(self, recent: Tensor, received: int, wanted: range, *, ended: bool) -> Tensor:
        axis, n_recent = self._axis, recent.shape[-1]
        if not wanted:
            return self._operator.empty_output(recent)
        skipped = wanted.start % axis.spacing.denominator
        n_columns = skipped + len(wanted)
        # The window's size is rounded up, so that chunks of all sizes share a few plans.
        size = axis.window_length(round_up(max(n_columns, math.ceil(64 / axis.spacing)), 2))
        start = self.first_input_needed(wanted.start) - (received - n_recent)
        before, after = max(-start, 0), max(start + size - n_recent, 0)
        window = axis.boundary.extension(n_recent, before, after).read(recent, start, size)
        output = self._operator.transform_window(window, self._get_state())[..., skipped:n_columns]
        return self._postprocess(output) if self._postprocess else output


class InverseWindowing(Windowing):
    """Turns columns (..., rows, n) into samples (..., m).

    Away from the signal's ends the inverse is a convolution, so a window is inverted as one period
    of a periodic signal, and its margins are thrown away.
    """

    def __init__(
        self, operator: WaveletOperator, get_state: _GetState, checks: InputChecks, exact: bool
    ) -> None:
        super().__init__(operator, get_state, checks)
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

    def output(self, recent: Tensor, received: int, wanted: range, *, ended: bool) -> Tensor:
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
