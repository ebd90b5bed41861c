"""Typical training steps on the audio workload, and the peers in plain torch that they replace."""

from collections.abc import Callable
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from torchcwt import CWT, ICWT, MultirateCWT, Scalogram, ScalogramLoss, Shrinkage

from . import masking, peers
from .comparing import DENSE, pair
from .workloads import AUDIO

LOG_MEL, STFT_PAIR = "log-mel", "an STFT pair"
_Model = Callable[..., Tensor]


class Step(NamedTuple):
    """A model that runs forward and backward.

    Attributes:
        build: Makes the model for a device. Any parameters are left on the CPU.
        shapes: Those of its inputs, which all get a gradient.
        peer: The name of the step that this one is compared with. The peers have none.
        launches: The limit on the operations that a GPU is given.
        megabytes: The limit on what those operations read and write.
    """

    build: Callable[[torch.device], _Model]
    shapes: list[tuple[int, ...]]
    peer: str | None = None
    launches: int | None = None
    megabytes: int | None = None


def _dense(device: torch.device) -> _Model:
    filters = CWT(**AUDIO.options).filters(AUDIO.samples).real.float().to(device)
    return lambda x: torch.fft.ifft(torch.fft.fft(x)[:, None] * filters)


def _loss(device: torch.device) -> _Model:
    loss = ScalogramLoss(sample_rate=AUDIO.rate, f_min=80)
    target = AUDIO.signal(device).flip(0)
    return lambda x: loss(x, target)


def _denoiser(device: torch.device) -> _Model:
    cwt = CWT(**AUDIO.options)
    return torch.nn.Sequential(cwt, Shrinkage(cwt, noise=1e-3), ICWT(cwt)).to(device)


def _scalogram(learned: bool) -> Scalogram:
    learn: tuple[Literal["scales", "shape"], ...] = ("scales", "shape") if learned else ()
    return Scalogram(hop_length=masking.HOP, log=True, learn=learn, **AUDIO.options)


_SMALL, _LARGE = (8, AUDIO.samples), (32, AUDIO.samples)
_FRAMES = AUDIO.samples // masking.HOP
STEPS = {
    DENSE: Step(_dense, [_SMALL]),
    LOG_MEL: Step(lambda device: peers.log_mel(AUDIO, masking.HOP, device), [_LARGE]),
    STFT_PAIR: Step(peers.stft_pair, [_SMALL, (8, 257, _FRAMES + 1)]),
    "periodic `CWT`": Step(
        lambda _: CWT(boundary="periodic", **AUDIO.options), [_SMALL], DENSE, 20, 850
    ),
    "`CWT`": Step(lambda _: CWT(**AUDIO.options), [_SMALL], DENSE, 40, 1300),
    "round trip": Step(lambda _: pair(CWT(**AUDIO.options)), [_SMALL], STFT_PAIR, 90, 2600),
    "multirate round trip": Step(
        lambda _: pair(MultirateCWT(**AUDIO.options)), [_SMALL], STFT_PAIR, 200, 900
    ),
    "`Scalogram`": Step(lambda _: _scalogram(False), [_LARGE], LOG_MEL, 100, 1500),
    "learned `Scalogram`": Step(lambda _: _scalogram(True), [_LARGE], LOG_MEL, 170, 2200),
    "`ScalogramLoss`": Step(_loss, [_SMALL], STFT_PAIR, 350),
    "`ApplyMask`": Step(
        lambda _: masking.layer(), [_SMALL, (8, AUDIO.rows + 2, _FRAMES)], STFT_PAIR
    ),
}
# These are counted for a GPU, but are not timed on one.
COUNTED_STEPS = {
    "`CWT` at an awkward length": Step(lambda _: CWT(**AUDIO.options), [(8, 16_001)]),
    "`CWT`, `Shrinkage` and `ICWT`": Step(_denoiser, [_SMALL]),
}
