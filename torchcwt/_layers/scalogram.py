"""Pooled wavelet power: a front end with the shape of a spectrogram."""

from collections.abc import Sequence
from typing import Any, Unpack

import torch
from torch import Tensor

from .. import _checks
from .._bank.bank import Bank
from .._cache import Cache
from .._modes import eagerly
from .._operator import frames
from .._operator.axis import Axis
from .._operator.boundaries import Boundary
from .._operator.operator import Operator
from .._operator.sampling import Pooled, Sampling
from .._operator.streams import ForwardStream, Stream
from .._wavelets import Wavelet
from . import cautions
from .options import MOST_HOP, Options
from .transform import narrowed
from .uniform import UniformTransform


class Scalogram(UniformTransform):
    """Wavelet power, averaged over frames: (..., T) to real (..., J, ceil(T / hop_length)).

    Frame m is the mean of |W|^2 under a Hann window of 2 * hop_length samples centred on sample
    m * hop_length, raised to power / 2. In a causal layer the window ends on that sample instead.
    Where a window passes an end of the signal, W is that of the extended signal.

    Args:
        wavelet: A `Wavelet`, or the name of a built-in one.
        hop_length: Samples per frame.
        n_frames: Instead, this many frames at any length.
        compensate: Whether to include the residual and scaling rows, which see all else.
        power: 2 for power, 1 for amplitude.
        log: Return the natural logarithm of the result plus `eps`.
        eps: Keeps the logarithm of silence finite.
        options: Those of `CWT` from `sample_rate` on.

    Example:
        >>> layer = Scalogram(sample_rate=16000, f_min=50, n_scales=64, hop_length=160, log=True)
        >>> layer(torch.randn(4, 16000)).shape
        torch.Size([4, 64, 100])
    """

    hop_length: int
    n_frames: int | None = None

    def __init__(
        self,
        wavelet: Wavelet | str = "morlet",
        *,
        hop_length: int = 1,
        n_frames: int | None = None,
        compensate: bool = False,
        power: float = 2.0,
        log: bool = False,
        eps: float = 1e-10,
        **options: Unpack[Options],
    ) -> None:
        hop_length = _checks.count("hop_length", hop_length, MOST_HOP)
        if n_frames is not None:
            n_frames = _checks.count("n_frames", n_frames, MOST_HOP)
            if hop_length > 1 or options.get("causal"):
                other = f"hop_length={hop_length}" if hop_length > 1 else "causal=True"
                raise ValueError(
                    f"n_frames={n_frames} takes the hop from the length of the whole signal, which "
                    f"does not go with {other}; leave out one of them"
                )
        columns = {"hop_length": hop_length} | ({"n_frames": n_frames} if n_frames else {})
        super().__init__(wavelet, compensate, columns, **options)
        self.power = _checks.positive("power", power)
        self.log = _checks.flag("log", log)
        self.eps = _checks.positive("eps", eps)

    def forward(self, x: Tensor, lengths: Tensor | Sequence[int] | None = None) -> Tensor:
        """Return the frames.

        Args:
            lengths: For a padded batch. Each signal gets what it would get alone, and then zeros.
        """
        if lengths is not None:
            return narrowed(eagerly(self._each_alone)(x, lengths), x)
        signal = self._signal(x)
        usual = self._frames is None or signal.shape[-1] == self.signal_length
        power = (self._power if usual else eagerly(self._power))(signal)
        self._look(signal, power)
        return narrowed(self._compress(power), x)

    def times(self, length: int) -> Tensor:
        """The time of each frame for a signal of `length` samples, the first sample being at 0."""
        if self._frames is None:
            return super().times(length)
        axis, index = self._operator.axis, torch.arange(self._frames, device="cpu").double()
        step = (_checks.count("length", length) + axis.extra) / self._frames
        return (axis.origin + step * index) / self.sample_rate

    def stream(self) -> Stream:
        """Start a signal that arrives in chunks. The boundary must be "zero", "edge" or "full"."""
        if self._frames is not None:
            raise ValueError(f"n_frames={self._frames} needs the whole signal; use hop_length")
        return ForwardStream(self._operator, self._bank.values, self._checked, self._compress)

    def __getstate__(self) -> dict[str, Any]:
        state = super().__getstate__()
        del state["_by_hop"]
        return state

    @property
    def _frames(self) -> int | None:
        """`n_frames`, which a subclass may have as an attribute of its own."""
        return self._design.get("n_frames")

    def _power(self, x: Tensor, *, frozen: bool = False) -> Tensor:
        operator = self._operator_for(x.shape[-1])
        # Buffers are laid out for the layer's own operator.
        state = self._state() if operator is self._operator else self._bank.values()
        (power,) = operator.transform(x, [t.detach() for t in state] if frozen else state)
        if self._frames is None:
            return power
        return frames.resample(power, x.shape[-1] + operator.axis.extra, self._frames)

    def _each_alone(self, x: Tensor, lengths: Any) -> Tensor:
        (x, padded), columns = self._padded(x, lengths), self._operator.axis.columns
        if not padded.each:
            return self._compress(self._power(x))
        power = None
        if self._frames is None:
            power = self._operator.transform_padded(x, padded.each, self._bank.values())
        if power is None:
            size = self._frames or columns(x.shape[-1])
            power = padded.apply(lambda own, length: self._power(own[:, :length]), x, size)
        self._look(x, power)
        result = self._compress(power)
        return result if self._frames else padded.masked(result, columns)

    def _look(self, x: Tensor, power: Tensor) -> None:
        if self._first_look(x) and self.log:
            cautions.flattened("x", x, power, self.power, self.eps)

    def _compress(self, power: Tensor) -> Tensor:
        if self.power != 2:  # A root has no finite slope at 0.
            floor = 1e-30 if power.dtype == torch.float32 else 1e-200
            power = torch.where(power <= floor, 0, power.clamp(min=floor) ** (self.power / 2))
        return (power + self.eps).log() if self.log else power

    def _operator_for(self, length: int) -> Operator:
        usual, count = self._operator, self._frames
        if count is None or length == self.signal_length:
            return usual

        def build(hop: int) -> Operator:
            axis = Axis(usual.bank, usual.axis.boundary, Pooled(usual.bank, hop))
            return Operator(usual.bank, axis, compensate=usual.compensate, signs=usual.signs)

        return self._by_hop.get(frames.hop_for(length + usual.axis.extra, count), build)

    def _connect(self, bank: Bank) -> None:
        self._by_hop: Cache[int, Operator] = Cache(most_entries=8)
        super()._connect(bank)

    def _sampling(self, bank: Bank, boundary: Boundary) -> Sampling:
        hop, count = self._design["hop_length"], self._frames
        if count is not None and self.signal_length is not None:
            hop = frames.hop_for(
                self.signal_length + sum(boundary.extra_shifts(*bank.support)), count
            )
        return Pooled(bank, hop)

    def _defaults(self) -> dict[str, Any]:
        return {
            **super()._defaults(),
            "hop_length": 1,
            "n_frames": None,
            "compensate": False,
            "power": 2,
            "log": False,
            "eps": 1e-10,
        }


def pooled_power(layer: Scalogram, x: Tensor) -> Tensor:
    """The frames before `power` and `log`, with a gradient in `x` alone."""
    return layer._power(x, frozen=True)  # noqa: SLF001
