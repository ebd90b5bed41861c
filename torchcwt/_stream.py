"""Signals and coefficients that arrive in chunks.

A stream keeps only the recent input, and runs the offline transform on a window of it.
"""

import math
from abc import ABC, abstractmethod
from typing import TYPE_CHECKING

import torch
import torch.nn.functional as F
from torch import Tensor

from ._engine.planner import fast_length

if TYPE_CHECKING:
    from ._icwt import ICWT
    from ._transform import Transform
    from ._uniform import UniformTransform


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

    def __init__(self, transform: "Transform") -> None:
        if transform.boundary not in ("zero", "full"):
            raise ValueError(
                f"boundary={transform.boundary!r} needs the whole signal, so it cannot stream; "
                "build the layer with boundary='zero' or 'full'"
            )
        self._buffer: Tensor | None = None  # The end of the input so far.
        self._received = 0
        self._returned = 0
        self._open = True

    @torch.no_grad()
    def push(self, chunk: Tensor) -> Tensor:
        """Take the next input, of any length, and return the output that is now final."""
        self._check_open()
        chunk = self._checked(chunk)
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

    @staticmethod
    def _cut(buffer: Tensor, received: int, start: int, stop: int) -> Tensor:
        """Input `start` to `stop`, with zeros where the buffer does not reach."""
        oldest = received - buffer.shape[-1]
        inside = buffer[..., max(start - oldest, 0) : max(stop - oldest, 0)]
        before = min(max(oldest - start, 0), stop - start)
        return F.pad(inside, (before, stop - start - before - inside.shape[-1]))

    @abstractmethod
    def _checked(self, chunk: Tensor) -> Tensor: ...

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
    def __init__(self, layer: "UniformTransform") -> None:
        super().__init__(layer)
        self._layer = layer
        self._origin = layer._origin_and_columns(1)[0]
        self._behind, self.latency = layer._margins

    def _checked(self, chunk: Tensor) -> Tensor:
        return self._layer._checked(chunk, "chunk")

    def _nothing(self) -> Tensor:
        return torch.empty(0, dtype=torch.float32)

    def _final(self, received: int) -> int:
        return math.ceil((received - self.latency - self._origin) / self._layer._spacing)

    def _total(self, received: int) -> int:
        return self._layer._origin_and_columns(received)[1]

    def _oldest_needed(self, returned: int) -> int:
        spacing = self._layer._spacing  # A window starts at a column that falls on a sample.
        return self._origin + returned // spacing.denominator * spacing.numerator - self._behind

    def _output(self, buffer: Tensor, received: int, stop: int, *, ended: bool) -> Tensor:
        layer = self._layer
        if stop == self._returned:
            return layer._no_columns(buffer)
        skipped = self._returned % layer._spacing.denominator
        columns, start = stop - self._returned + skipped, self._oldest_needed(self._returned)
        window = self._cut(buffer, received, start, start + layer._window_length(columns))
        planned = _round_up(max(columns, math.ceil(64 / layer._spacing)))
        return layer._window(window, columns, planned)[..., skipped:]


class InverseStream(Stream):
    def __init__(self, inverse: "ICWT") -> None:
        layer = inverse.transform
        super().__init__(layer)
        self._inverse, self._rate = inverse, inverse._oversample
        self._origin = layer._origin_and_columns(1)[0]
        behind, ahead = layer._bank.reach
        dual = _dual_reach(layer) if inverse.method == "exact" else 0
        if inverse._solved:  # What an end changes spreads by analysis, synthesis and the dual.
            self._before = self.latency = behind + ahead + dual
        else:
            trailing = layer._bank.support[0] if layer.boundary == "full" else 0
            self._before, self.latency = ahead + dual, max(behind + dual, trailing)

    def _checked(self, chunk: Tensor) -> Tensor:
        return self._inverse._checked("chunk", chunk, len(self._inverse.transform._row_range))

    def _nothing(self) -> Tensor:
        return self._inverse.transform._no_columns(torch.empty(0, dtype=torch.float32))

    def _final(self, received: int) -> int:
        return received // self._rate + self._origin - self.latency

    def _total(self, received: int) -> int:
        return self._inverse._length(received)

    def _oldest_needed(self, returned: int) -> int:
        return (returned - self._origin - self._before) * self._rate

    def _output(self, buffer: Tensor, received: int, stop: int, *, ended: bool) -> Tensor:
        inverse, rate, count = self._inverse, self._rate, stop - self._returned
        if not count:
            return inverse._no_samples(buffer)
        start = self._oldest_needed(self._returned)
        if inverse._solved and (ended or start < 0):  # Only near a true end is a solve needed.
            start = max(start, 0)
            kind, size = "signal", (received - start) // rate
        else:
            kind, size = (
                "period",
                fast_length(self._before + _round_up(max(count, 256)) + self.latency),
            )
        window = self._cut(buffer, received, start, start + size * rate)
        first = self._returned - self._origin - start // rate
        return inverse._invert([window], kind, size)[..., first : first + count]


def _round_up(count: int) -> int:
    """To 2^k or 3 * 2^k, so that chunks of all sizes share a few plans."""
    power = 1 << (count - 1).bit_length()
    return 3 * power // 4 if 3 * power >= 4 * count else power


def _dual_reach(layer: "Transform") -> int:
    """How many samples dividing by the frame function spreads a signal, to 1e-7."""
    size, everything = (
        2 * fast_length(sum(layer._bank.support)),
        range(layer._bank.design.count + 2),
    )
    for _ in range(4):
        size *= 2
        frame = layer._frame_function(layer._stretch("period", size), everything)
        power = torch.fft.irfft(1 / frame)[: size // 2].square()
        reach = int((power.flip(0).cumsum(0) > 1e-14 * power.sum()).sum())
        if reach < size // 4:
            break
    return reach
