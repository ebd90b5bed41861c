"""Timing `ApplyMask` on the audio workload, with gradients for the signals and for the mask."""

import sys
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from torchcwt import CWT, ICWT, ApplyMask, Scalogram

from . import memory, peers
from .comparing import KERNELS, OURS, Line, backend, longer, step
from .timing import Run, Timer
from .workloads import AUDIO, error

HOP = 128
_STFT, _FULL_RATE = "an STFT pair", "at the full rate"
_Masking = Callable[[Tensor, Tensor], Tensor]


def layer() -> ApplyMask:
    return ApplyMask(Scalogram(hop_length=HOP, compensate=True, **AUDIO.options))


def random_mask(x: Tensor) -> Tensor:
    """Return a mask (batch, rows, frames) for the signals `x` (batch, samples)."""
    return torch.rand(len(x), AUDIO.rows + 2, x.shape[-1] // HOP).to(x.device)


def lines(timer: Timer) -> Iterator[Line]:
    x = AUDIO.signal(timer.device)
    mask, full_rate = random_mask(x), _full_rate(x.device)
    # The two ways continue the mask differently beyond the signal, so the ends are left out.
    inside = slice(AUDIO.samples // 4, 3 * AUDIO.samples // 4)
    expected = full_rate(x, mask)[:, inside].cpu()
    worst = error(layer()(x, mask)[:, inside], expected, 1e-4, "ApplyMask")
    stft_mask = torch.rand(len(x), 257, AUDIO.samples // HOP + 1).to(x.device)
    longer_x = x.tile(10)
    runs = {
        OURS: mask_step(layer(), x, mask),
        _STFT: mask_step(peers.stft_pair(x.device), x, stft_mask),
        _FULL_RATE: mask_step(full_rate, x, mask),
        "ten times the length": mask_step(layer(), longer_x, random_mask(longer_x)),
    }
    on_cpu = timer.device.type == "cpu"
    if on_cpu:
        runs["torch"] = on_backend("torch", mask_step(layer(), x, mask))
        runs[f"{_FULL_RATE}, torch backend"] = on_backend("torch", runs[_FULL_RATE])
    if on_cpu and "avx512" in KERNELS:
        runs["avx2"] = on_backend("avx2", mask_step(layer(), x, mask))
    t = timer.medians(runs)
    yield longer(f"`ApplyMask`, hop {HOP}, with backward (error {worst:.0e})", t, _STFT)
    if "avx2" in t:
        yield longer("the same, AVX2", t, _STFT, "avx2")
    yield longer("the same", t, _FULL_RATE)
    if on_cpu:
        yield longer("the same, torch backend", t, f"{_FULL_RATE}, torch backend", "torch")
    t["16,000 samples"] = t[OURS]
    yield longer("the same, 160,000 samples", t, "16,000 samples", "ten times the length")
    if on_cpu and sys.platform == "linux":
        yield memory.line("mask", "the same")
        yield memory.line("long mask", "16,000,000 samples, without gradients")


def mask_step(masking: _Masking, x: Tensor, mask: Tensor) -> Run:
    mask = mask.clone().requires_grad_()

    def model(x: Tensor) -> Tensor:
        mask.grad = None
        return masking(x, mask)

    return step(model, x)


def on_backend(name: str, run: Run) -> Run:
    def switched() -> object:
        with backend(name):
            return run()

    return switched


def _full_rate(device: torch.device) -> _Masking:
    """Return the masking that forms every coefficient, and crossfades the mask's frames."""
    cwt = CWT(**AUDIO.options)
    icwt, rising = ICWT(cwt), torch.hann_window(2 * HOP, device=device)[:HOP]
    window = torch.stack([1 - rising, rising])

    def masking(x: Tensor, mask: Tensor) -> Tensor:
        neighbours = torch.cat([mask, mask[..., -1:]], -1).unfold(-1, 2, 1)
        return icwt(cwt(x) * (neighbours @ window).flatten(-2))

    return masking
