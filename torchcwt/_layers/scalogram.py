"""Pooled wavelet power: a front end with the shape of a spectrogram."""

from typing import Any, Unpack

import torch
from torch import Tensor

from .. import _checks
from .._bank.bank import Bank
from .._operator.boundaries import Boundary
from .._operator.sampling import Pooled, Sampling
from .._operator.streams import ForwardStream, Stream
from .._wavelets import Wavelet
from .options import MOST_HOP, Options
from .transform import UniformTransform


class Scalogram(UniformTransform):
    """Wavelet power, averaged over frames: (..., T) to real (..., J, ceil(T / hop_length)).

    Frame m is the mean of |W|^2 under a Hann window of 2 * hop_length samples centred on sample
    m * hop_length, raised to power / 2. In a causal layer the window ends on that sample instead.
    Where a window passes an end of the signal, W is that of the extended signal.

    Args:
        wavelet: A `Wavelet`, or the name of a built-in one.
        hop_length: Samples per frame.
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

    def __init__(
        self,
        wavelet: Wavelet | str = "morlet",
        *,
        hop_length: int = 1,
        power: float = 2.0,
        log: bool = False,
        eps: float = 1e-10,
        **options: Unpack[Options],
    ) -> None:
        columns = {"hop_length": _checks.count("hop_length", hop_length, MOST_HOP)}
        super().__init__(wavelet, False, columns, **options)
        self.power = _checks.positive("power", power)
        self.log = _checks.flag("log", log)
        self.eps = _checks.positive("eps", eps)

    def forward(self, x: Tensor) -> Tensor:
        (frames,) = self._operator.transform(self._signal(x), self._state())
        return self._compress(frames)

    def stream(self) -> Stream:
        """Start a signal that arrives in chunks. The boundary must be "zero", "edge" or "full"."""
        return ForwardStream(self._operator, self._bank.values, self._checked, self._compress)

    def _compress(self, frames: Tensor) -> Tensor:
        if self.power != 2:  # A root has no finite slope at 0.
            floor = 1e-30 if frames.dtype == torch.float32 else 1e-200
            frames = torch.where(frames <= floor, 0, frames.clamp(min=floor) ** (self.power / 2))
        return (frames + self.eps).log() if self.log else frames

    def _sampling(self, bank: Bank, boundary: Boundary) -> Sampling:
        return Pooled(bank, self._design["hop_length"])

    def _defaults(self) -> dict[str, Any]:
        return {**super()._defaults(), "hop_length": 1, "power": 2, "log": False, "eps": 1e-10}
