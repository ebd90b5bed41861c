"""The input warnings of the layers, for input that arrives in chunks."""

from collections.abc import Callable

import torch
from torch import Tensor

from .. import _checks
from .._modes import can_read
from .._warnings import warn
from . import input_warnings

_MAX_USUAL_CHANNELS = 64  # A chunk may well have so many channels and only a few samples.


class ChunkChecks:
    """Checks the chunks of one stream, and gives each warning at most once.

    NaN can come at any time, so every chunk on a CPU is searched for it. Elsewhere that would make
    the CPU wait, and only the first is.

    Args:
        convert: Takes a name and a chunk, and returns it as the layer would compute with it.
    """

    def __init__(self, convert: Callable[[str, Tensor], Tensor]) -> None:
        self._convert, self._is_first, self._all_finite = convert, True, True

    def chunk(self, chunk: Tensor) -> Tensor:
        """Check the next `chunk` (..., n), and return it in the precision of the work."""
        chunk = self._convert("chunk", chunk)
        if chunk.numel() and can_read(chunk):
            self._inspect(chunk)
            self._is_first = False
        return chunk

    def end(self, length: int) -> None:
        """Check the `length` of the whole input."""

    def _inspect(self, chunk: Tensor) -> None:
        wanted = self._all_finite and (self._is_first or chunk.is_cpu)
        if wanted and (found := _checks.describe_not_finite("chunk", chunk)):
            warn(
                f"{found}, and each spoils its signal's output for as long as the longest filter "
                "lasts; fill them in, as with the last good sample, or pass check_finite=True to "
                "refuse such a chunk"
            )
            self._all_finite = False


class SignalChecks(ChunkChecks):
    """The checks for chunks of samples (..., n).

    Args:
        check_length: Warns if a whole signal of so many samples is too short.
    """

    def __init__(
        self, convert: Callable[[str, Tensor], Tensor], check_length: Callable[[int], None]
    ) -> None:
        super().__init__(convert)
        self._check_length = check_length

    def end(self, length: int) -> None:
        self._check_length(length)

    def _inspect(self, chunk: Tensor) -> None:
        super()._inspect(chunk)
        if not self._is_first or chunk.ndim < 2 or chunk.shape[-2] <= _MAX_USUAL_CHANNELS:
            return
        # Channels differ from one another far more than a channel's next sample does.
        steps = [chunk.diff(dim=dim).abs().mean() for dim in (-1, -2)]
        if not steps[0] < steps[1] / 2:
            input_warnings.warn_if_transposed("chunk", chunk)


class PowerChecks(SignalChecks):
    """Adds the check of a `Scalogram`'s unit, once its filters have had time to respond.

    Args:
        check_unit: Takes signals (..., n) of the input's range, and their power.
        settling: The number of samples until then.
    """

    def __init__(
        self,
        convert: Callable[[str, Tensor], Tensor],
        check_length: Callable[[int], None],
        check_unit: Callable[[Tensor, Tensor], None],
        settling: float,
    ) -> None:
        super().__init__(convert, check_length)
        self._check_unit: Callable[[Tensor, Tensor], None] | None = check_unit
        self._to_settle, self._extremes = settling, list[Tensor]()

    def power(self, power: Tensor) -> Tensor:
        """Look at new frames (..., rows, frames), and return them."""
        if self._check_unit and self._extremes and self._to_settle <= 0:
            self._check_unit(torch.stack(self._extremes, -1), power)
            self._check_unit = None
        return power

    def _inspect(self, chunk: Tensor) -> None:
        super()._inspect(chunk)
        if self._check_unit:
            earlier = (e[..., None] for e in self._extremes if e.shape == chunk.shape[:-1])
            values = torch.cat([chunk.real, *(e.to(chunk.device) for e in earlier)], -1)
            self._extremes = [*values.aminmax(dim=-1)]
            self._to_settle -= chunk.shape[-1]
