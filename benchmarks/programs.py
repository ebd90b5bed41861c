"""Timing whole programs, each against the transforms inside it or against a peer.

`python -m benchmarks.programs` prints this table alone.
"""

import statistics
import subprocess
import sys
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from torchcwt import (
    CWT,
    ICWT,
    ApplyMask,
    CWTWarning,
    MultirateCWT,
    Scalogram,
    ScalogramLoss,
    Shrinkage,
)
from torchcwt.functional import denoise

from . import masking, memory
from .comparing import OURS, Line, faster, longer, pair, step
from .timing import Run, Timer
from .workloads import AUDIO

_SPEECH: dict[str, Any] = {"sample_rate": 16_000, "f_min": 60, "n_scales": 80, "hop_length": 160}
_IMPORT = """
from time import perf_counter as now
start = now()
import torch
middle = now()
import torchcwt
print(now() - middle, middle - start)
"""


def denoiser(layer: CWT | MultirateCWT) -> nn.Module:
    """Return the guide's denoiser, with thresholds that keep about half of unit noise."""
    return nn.Sequential(layer, Shrinkage(layer, noise=0.4), ICWT(layer))


def lines(timer: Timer) -> Iterator[Line]:
    x = AUDIO.signal(timer.device)
    cases = _denoising, _one_call, _noise_levels, _magnitudes, _images, _options, _learned_mask
    for case in *cases, _loss:
        yield from case(x, timer)
    runs = [subprocess.check_output([sys.executable, "-c", _IMPORT]).split() for _ in range(5)]
    ours, theirs = (statistics.median(map(float, times)) for times in zip(*runs, strict=True))
    yield longer("`import torchcwt`", {OURS: ours, "`import torch`": theirs}, "`import torch`")


def _compare(timer: Timer, case: str, ours: Run, peer: str, theirs: Run) -> Line:
    return longer(case, timer.medians({OURS: ours, peer: theirs}), peer)


def _without_gradients(model: Callable[[Tensor], object], x: Tensor) -> Run:
    return torch.no_grad()(lambda: model(x))


def _denoising(x: Tensor, timer: Timer) -> Iterator[Line]:
    cwt, multirate, peer = CWT(**AUDIO.options), MultirateCWT(**AUDIO.options), "the round trip"
    for case, layer, run in (
        ("`CWT`, `Shrinkage` and `ICWT`, with backward", cwt, step),
        ("the same without gradients", cwt, _without_gradients),
        ("the same with `MultirateCWT`, with backward", multirate, step),
    ):
        yield _compare(timer, case, run(denoiser(layer).to(x.device), x), peer, run(pair(layer), x))
    if x.is_cpu:
        ours, theirs = (masking.on_backend("torch", step(f(cwt), x)) for f in (denoiser, pair))
        yield _compare(timer, "the first, torch backend", ours, peer, theirs)
    if x.is_cpu and sys.platform == "linux":
        yield memory.line("denoiser", "the first", "the coefficients")


def _one_call(x: Tensor, timer: Timer) -> Iterator[Line]:
    from skimage.restoration import denoise_wavelet

    noisy = (x.flatten().cpu() + torch.arange(x.numel()).div(20).sin()).numpy()
    ours, theirs = partial(denoise, noisy), partial(denoise_wavelet, noisy, wavelet="sym8")
    yield _compare(timer, f"`denoise`, {len(noisy):,} samples", ours, "scikit-image", theirs)


def _noise_levels(x: Tensor, timer: Timer) -> Iterator[Line]:
    cwt = CWT(**AUDIO.options)
    shrinkage, c = Shrinkage(cwt), cwt(x)
    for method in shrinkage.calibrate, shrinkage.estimate_noise:
        yield _compare(timer, f"`{method.__name__}`", partial(method, c), "`CWT`", partial(cwt, x))
    per_row = partial(shrinkage.estimate_noise, c, per_row=True)
    yield _compare(timer, "the same with `per_row=True`", per_row, "`CWT`", partial(cwt, x))


def _magnitudes(x: Tensor, timer: Timer) -> Iterator[Line]:
    magnitudes, power = (Scalogram(power=p, **AUDIO.options) for p in (1, 2))
    for case, run in ("`Scalogram(power=1)`, hop 1", _without_gradients), ("with backward", step):
        yield _compare(timer, case, run(magnitudes, x), "`power=2`", run(power, x))
    cwt = CWT(compensate=False, **AUDIO.options)
    t = timer.medians({OURS: partial(magnitudes, x), "`cwt(x).abs()`": lambda: cwt(x).abs()})
    yield faster("the first of these", t, "`cwt(x).abs()`")


def _images(x: Tensor, timer: Timer) -> Iterator[Line]:
    for batch, length in (96, 2560), (64, 1024):
        x, build = torch.randn(batch, length).to(x), partial(Scalogram, n_scales=224, log=True)
        ours, theirs = partial(build(n_frames=224), x), partial(build(hop_length=length // 224), x)
        yield _compare(timer, f"224 x 224 images of {batch} x {length:,}", ours, "by a hop", theirs)


def _options(x: Tensor, timer: Timer) -> Iterator[Line]:
    def front_end(length: int = 48_000, dtype: torch.dtype = x.dtype, **options: Any) -> Run:
        usual = {**_SPEECH, "log": True}
        return step(Scalogram(**usual | options), torch.randn(16, length, dtype=dtype).to(x.device))

    runs = {f"a hop of {hop}": front_end(hop_length=hop) for hop in (127, 157, 214)}
    runs["float64"] = front_end(dtype=torch.float64)
    runs["`f_max=7200` at 47,981 samples"] = front_end(47_981, f_max=7200)
    runs["`causal=True`"] = front_end(causal=True)
    t = timer.medians({**runs, "the usual options": front_end()})
    for name in runs:
        yield longer(f"a front end with backward, {name}", t, "the usual options", name)
    ours, theirs = front_end(55_125, torch.float64), front_end(55_125)
    yield _compare(timer, "the same, float64 at 55,125 samples", ours, "float32", theirs)


def _learned_mask(x: Tensor, timer: Timer) -> Iterator[Line]:
    x, mask = torch.randn(16, 48_000).to(x), torch.rand(16, 80, 300).to(x)
    build = partial(Scalogram, **_SPEECH)
    layers = build(learn="scales").to(x.device), build()
    ours, theirs = (masking.mask_step(ApplyMask(layer), x, mask) for layer in layers)
    yield _compare(timer, "a learned `ApplyMask`, with backward", ours, "a fixed one", theirs)


def _loss(x: Tensor, timer: Timer) -> Iterator[Line]:
    from auraloss.freq import MultiResolutionSTFTLoss

    target, peer = x.flip(0), "auraloss's multi-resolution STFT loss"
    ours, theirs = ScalogramLoss(sample_rate=AUDIO.rate, f_min=80), MultiResolutionSTFTLoss()
    runs = {
        OURS: step(lambda x: ours(x, target), x),
        peer: step(lambda x: theirs(x[:, None], target[:, None]), x),
    }
    yield faster("`ScalogramLoss`, with backward", timer.medians(runs), peer)


if __name__ == "__main__":
    warnings.simplefilter("ignore", CWTWarning)
    for line in lines(Timer(torch.device("cpu"), 9, torch.get_num_threads(), 0.7)):
        print(*line, sep=" | ", flush=True)
