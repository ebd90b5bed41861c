"""Signals and coefficients that arrive in chunks.

A stream keeps only the recent input, and runs the offline transform on a window of it.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from .._engine.extension import Extension
from .._engine.planner import fast_length, ladder
from .boundaries import name_of, padded_boundaries
from .operator import Operator

State = Callable[[], Sequence[Tensor]]
Check = Callable[[str, Tensor], Tensor]


class Stream(ABC):
    """One signal passing through a layer in chunks. Get one from `layer.stream()`.

    Joined along the last axis, the results of `push` and `flush` are the layer's output for the
    whole input. They carry no gradient.

    Attributes:
        latency: The output for time t is returned as soon as the input for time t + latency is in.
            In samples.

    Example:
        >>> stream = CWT(n_scales=8, causal=True).stream()
        >>> stream.latency, stream.push(torch.randn(2, 5)).shape, stream.flush().shape
        (0, torch.Size([2, 10, 5]), torch.Size([2, 10, 0]))
    """

    latency: int

    def __init__(self, operator: Operator, state: State, check: Check) -> None:
        if not operator.axis.boundary.padded:
            raise ValueError(
                f"boundary={name_of(operator.axis.boundary)!r} needs the whole signal, so it "
                f"cannot stream; build the layer with boundary={padded_boundaries()}"
            )
        self._operator, self._axis = operator, operator.axis
        self._state, self._checked = state, check
        self._buffer: Tensor | None = None  # The end of the input so far.
        self._received = 0
        self._returned = 0
        self._open = True

    @torch.no_grad()
    def push(self, chunk: Tensor) -> Tensor:
        """Take the next input, of any length, and return the output that is now final."""
        self._check_open()
        chunk = self._checked("chunk", chunk)
        if self._buffer is not None and self._received:
            before = self._buffer
            if (chunk.shape[:-1], chunk.dtype, chunk.device) != (
                before.shape[:-1],
                before.dtype,
                before.device,
            ):
                raise ValueError(
                    f"chunk is {chunk.dtype} {tuple(chunk.shape)} on {chunk.device}, but this "
                    f"stream carries {before.dtype} {(*before.shape[:-1], 'any')} on "
                    f"{before.device}; convert the chunk, or start another stream"
                )
            chunk = torch.cat([before, chunk], -1)
        received = self._received + chunk.shape[-1] - self._buffered()
        stop = max(self._final(received), self._returned) if received else 0
        output = self._output(chunk, received, stop, ended=False)
        # Nothing has changed until here, so a chunk that fails leaves the stream as it was.
        keep = max(received - self._oldest_needed(stop), 0)
        self._buffer = chunk[..., max(chunk.shape[-1] - keep, 0) :].clone()
        self._received, self._returned = received, stop
        return output

    @torch.no_grad()
    def flush(self) -> Tensor:
        """End the input, and return the rest of the output."""
        self._check_open()
        buffer = self._nothing() if self._buffer is None else self._buffer
        stop = self._total(self._received) if self._received else 0
        output = self._output(buffer, self._received, stop, ended=True)
        self._buffer, self._open = None, False
        return output

    def _check_open(self) -> None:
        if not self._open:
            raise ValueError("this stream has been flushed; start another with layer.stream()")

    def _buffered(self) -> int:
        return 0 if self._buffer is None else self._buffer.shape[-1]

    @abstractmethod
    def _nothing(self) -> Tensor:
        """An input of no length."""

    @abstractmethod
    def _final(self, received: int) -> int:
        """How much of the output no later input can change."""

    @abstractmethod
    def _total(self, received: int) -> int: ...

    @abstractmethod
    def _oldest_needed(self, returned: int) -> int: ...

    @abstractmethod
    def _output(self, buffer: Tensor, received: int, stop: int, *, ended: bool) -> Tensor:
        """The output from `_returned` to `stop`."""


class ForwardStream(Stream):
    """Takes samples and returns columns, to which it applies `finish`."""

    def __init__(
        self,
        operator: Operator,
        state: State,
        check: Check,
        finish: Callable[[Tensor], Tensor] | None = None,
    ) -> None:
        super().__init__(operator, state, check)
        self._finish = finish
        self._behind, self.latency = operator.axis.margins

    def _nothing(self) -> Tensor:
        return torch.empty(0, dtype=torch.float32)

    def _final(self, received: int) -> int:
        return math.ceil((received - self.latency - self._axis.origin) / self._axis.spacing)

    def _total(self, received: int) -> int:
        return self._axis.columns(received)

    def _oldest_needed(self, returned: int) -> int:
        step, rate = self._axis.spacing.as_integer_ratio()
        # A window starts at a column that falls on a sample.
        return self._axis.origin + returned // rate * step - self._behind

    def _output(self, buffer: Tensor, received: int, stop: int, *, ended: bool) -> Tensor:
        axis, kept = self._axis, buffer.shape[-1]
        if stop == self._returned:
            return self._operator.no_columns(buffer)
        skipped = self._returned % axis.spacing.denominator
        columns = stop - self._returned + skipped
        # Chunks of all sizes share a few plans.
        size = axis.window_length(ladder(max(columns, math.ceil(64 / axis.spacing))))
        start = self._oldest_needed(self._returned) - (received - kept)
        extension = axis.boundary.extension(kept, max(-start, 0), max(start + size - kept, 0))
        window = extension.take(buffer, start, size)
        output = self._operator.transform_window(window, self._state())[..., skipped:columns]
        return self._finish(output) if self._finish else output


class InverseStream(Stream):
    """Takes columns and returns samples."""

    def __init__(self, operator: Operator, state: State, check: Check, exact: bool) -> None:
        super().__init__(operator, state, check)
        self._exact, self._rate = exact, operator.axis.spacing.denominator
        self._solved, self._periodic = exact and operator.solved, operator.periodic()
        behind, ahead = operator.bank.reach
        dual = self._dual_reach() if exact else 0
        if self._solved:  # What an end changes spreads by analysis, synthesis and the dual.
            self._before = self.latency = behind + ahead + dual
        else:
            trailing = self._axis.extra + self._axis.origin
            self._before, self.latency = ahead + dual, max(behind + dual, trailing)

    def _nothing(self) -> Tensor:
        return self._operator.no_columns(torch.empty(0, dtype=torch.float32))

    def _final(self, received: int) -> int:
        return received // self._rate + self._axis.origin - self.latency

    def _total(self, received: int) -> int:
        return self._axis.length_of(received)

    def _oldest_needed(self, returned: int) -> int:
        return (returned - self._axis.origin - self._before) * self._rate

    def _output(self, buffer: Tensor, received: int, stop: int, *, ended: bool) -> Tensor:
        rate, count = self._rate, stop - self._returned
        if not count:
            return self._operator.no_samples(buffer)
        start = self._oldest_needed(self._returned)
        if self._solved and (ended or start < 0):  # Only near a true end is a solve needed.
            start = max(start, 0)
            operator, size = self._operator, (received - start) // rate
        else:
            least = self._before + ladder(max(count, 256)) + self.latency
            operator, size = self._periodic, fast_length(least)
        kept, oldest = buffer.shape[-1], received - buffer.shape[-1]
        zeros = Extension.padded(kept, kept + abs(start - oldest) + size * rate)
        window = zeros.take(buffer, start - oldest, size * rate)
        first = self._returned - self._axis.origin - start // rate
        x = operator.invert([window], size, self._state(), self._exact)
        return x[..., first : first + count]

    def _dual_reach(self) -> int:
        """How many samples dividing by the frame function spreads a signal, to 1e-7."""
        bank = self._operator.bank
        size = 2 * fast_length(sum(bank.support))
        for _ in range(4):
            size *= 2
            frame = self._periodic.frame_function(size, range(bank.count + 2), self._state())
            power = torch.fft.irfft(1 / frame)[: size // 2].square()
            reach = int((power.flip(0).cumsum(0) > 1e-14 * power.sum()).sum())
            if reach < size // 4:
                break
        return reach
