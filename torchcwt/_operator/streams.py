"""Signals and coefficients that arrive in chunks.

A stream keeps only the recent input. For each chunk it runs the ordinary transform on a window of
that input, and returns the part of the result that no later input can change.
"""

from functools import cached_property
from typing import Any, Protocol

import torch
from torch import Tensor

from .._modes import records_for_export
from .history import History
from .windowing import Windowing


class _Streamable(Protocol):
    def _windowing(self, lookahead: int | None) -> Windowing: ...


class Stream:
    """One signal that passes through a layer in chunks. Get one from `layer.stream()`.

    Joined along the last axis, the results of `push` and `flush` are the layer's output for the
    whole input, unless the stream has a `lookahead`. They carry no gradient.

    Examples:
        >>> stream = CWT(n_scales=8, causal=True).stream()
        >>> stream.latency, stream.push(torch.randn(2, 5)).shape, stream.flush().shape
        (0, torch.Size([2, 10, 5]), torch.Size([2, 10, 0]))
    """

    _lookahead: int | None = None  # Pickles of earlier releases lack this.

    def __init__(self, layer: _Streamable, lookahead: int | None = None) -> None:
        self._layer, self._lookahead = layer, lookahead
        self._windowing = layer._windowing(lookahead)  # noqa: SLF001
        self._buffer: Tensor | None = None  # The end of the input so far.
        self._received = 0  # Both of these count along the last axis.
        self._returned = 0
        self._open = True

    @property
    def latency(self) -> int:
        """The output for time t is returned once the input for t + latency is in. In samples."""
        return self._windowing.latency

    @torch.no_grad()
    def push(self, chunk: Tensor) -> Tensor:
        """Take the next input, and return the output that is now final.

        Both have the shapes that the layer takes and returns, with any length in time.
        """
        check_usable(self._open)
        windowing = self._windowing
        history = History(self._buffer, self._received)
        history = history.extended("chunk", windowing.checks.chunk(chunk))
        stop = max(windowing.n_final(history.total), self._returned) if history.total else 0
        output = windowing.output(history, range(self._returned, stop), ended=False)
        # Nothing has changed until here, so a chunk that fails leaves the stream as it was.
        first_needed = windowing.first_input_needed(stop)
        self._buffer, self._received = history.trimmed(first_needed, windowing.head)
        self._returned = stop
        return output

    @torch.no_grad()
    def flush(self) -> Tensor:
        """End the input, and return the rest of the output."""
        check_usable(self._open)
        windowing, received = self._windowing, self._received
        recent = windowing.empty_input() if self._buffer is None else self._buffer
        if received:
            windowing.checks.end(received)
        stop = windowing.n_total(received) if received else 0
        output = windowing.output(
            History(recent, received), range(self._returned, stop), ended=True
        )
        self._buffer, self._open = None, False
        return output

    def __getstate__(self) -> dict[str, Any]:
        """A pickle holds the layer and the progress, and nothing that is derived from them."""
        return {name: value for name, value in vars(self).items() if name != "_windowing"}

    @cached_property
    def _windowing(self) -> Windowing:
        """After unpickling, this is rebuilt at its first use, when the layer is whole again."""
        return self._layer._windowing(self._lookahead)  # noqa: SLF001


def check_usable(is_open: bool) -> None:
    """Raise if a stream has ended, or if an exporter would turn its state into constants."""
    if not is_open:
        raise ValueError("this stream has been flushed; start another with layer.stream()")
    if records_for_export():
        raise ValueError(
            "a stream keeps its state in Python, so an exported or traced model would repeat its "
            "first step for every chunk; export the layers themselves, which take whole signals"
        )
