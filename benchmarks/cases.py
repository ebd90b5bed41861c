"""What is compared with what."""

import sys
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from torchcwt import CWT, ICWT, MultirateCWT, Scalogram

from . import memory, peers
from .timing import Run, Timer
from .workloads import AUDIO, Workload, error

OURS, SYMMETRIC, FIRST = "torchcwt", "torchcwt, symmetric", "torchcwt, first call"
FCWT, DENSE, FLOOR = "fCWT", "dense torch.fft", "allocate and fill"


class Line(NamedTuple):
    case: str
    ours: str
    peer: str
    result: str


def forward(work: Workload, timer: Timer) -> tuple[dict[str, float], float]:
    """Seconds for all the coefficients by each library, and our worst row's error."""
    x = work.signal(timer.device)
    periodic = partial(CWT, boundary="periodic", compensate=False, **work.options)
    layers = {OURS: periodic(), SYMMETRIC: CWT(compensate=False, **work.options)}
    worst = max(
        error(layer(x)[0], work.expected(x, layer.boundary)[:, : work.samples], 1e-5, name)
        for name, layer in layers.items()
    )
    runs: dict[str, Run] = {name: partial(layer, x) for name, layer in layers.items()}
    runs[FIRST] = lambda: periodic()(x)
    runs |= _fcwt_runs(work, x, timer)
    runs["ssqueezepy"], runs["PyWavelets"] = peers.ssqueezepy(work, x), peers.pywavelets(work, x)
    runs["ptwt"], runs[DENSE] = peers.ptwt(work, x), peers.dense(work, x)
    runs[FLOOR] = peers.floor(work, x)
    return _best_fcwt(timer.medians(runs)), worst


def audio(timer: Timer) -> Iterator[Line]:
    x = AUDIO.signal(timer.device)
    for case in (_hop, _scalogram, _round_trips, _learned, _stream):
        yield from case(x, timer)


def long_recordings(timer: Timer) -> Iterator[Line]:
    layer = Scalogram(hop_length=160, **AUDIO.options)
    hour = torch.randn(3600 * int(AUDIO.rate), device=timer.device)
    # Ten short calls are timed as one, so that both sides meet as many slow spells.
    runs: dict[str, Run] = {
        "hour": partial(layer, hour),
        "tenths": lambda: [layer(x).shape for x in hour.chunk(10)],
    }
    t = timer.medians(runs)
    t["tenth"] = t["tenths"] / 10
    case = "one hour at 16 kHz, `Scalogram(hop_length=160)`"
    yield Line(
        case,
        f"{t['hour']:.1f} s",
        f"six minutes: {t['tenth']:.2f} s",
        f"{t['hour'] / t['tenth']:.1f} times as long",
    )
    if sys.platform == "linux" and timer.device.type == "cpu":
        for name, label in ("hour", "the same"), ("million", "1,000,000 samples, 150 scales"):
            used = memory.measure(name)
            yield Line(
                f"{label}: peak memory beyond the input",
                f"{used['extra'] / 1e6:.0f} MB",
                f"the output: {used['output'] / 1e6:.0f} MB",
                f"{used['extra'] / used['output']:.2f} times as much",
            )


def _hop(x: Tensor, timer: Timer) -> Iterator[Line]:
    layer = CWT(hop_length=32, **AUDIO.options)
    expected = AUDIO.expected(x, "symmetric")[:, : AUDIO.samples : 32]
    worst = error(layer.split(layer(x)).wavelet[0], expected, 1e-5, "hop_length=32")
    t = _best_fcwt(timer.medians({OURS: partial(layer, x), **_fcwt_runs(AUDIO, x, timer)}))
    yield _faster(f"`hop_length=32` (error {worst:.0e})", t, FCWT)


def _scalogram(x: Tensor, timer: Timer) -> Iterator[Line]:
    hop = 128
    layer = Scalogram(hop_length=hop, **AUDIO.options)
    power = AUDIO.expected(x, "symmetric").abs().square().roll(hop, -1)[:, None]
    window = torch.hann_window(2 * hop, dtype=torch.float64).view(1, 1, -1) / hop
    expected = F.conv1d(power, window, stride=hop)[:, 0, : AUDIO.samples // hop]
    worst = error(layer(x)[0], expected, 1e-2, "Scalogram")
    others = {"nnAudio CQT1992v2": peers.nnaudio(AUDIO, hop), "kymatio": peers.kymatio(AUDIO, hop)}
    models = {OURS: layer, **{name: model.to(x.device) for name, model in others.items()}}
    t = timer.medians({name: step(model, x) for name, model in models.items()})
    for name in others:
        yield _faster(f"`Scalogram(hop_length=128)` with backward (error {worst:.0e})", t, name)


def _round_trips(x: Tensor, timer: Timer) -> Iterator[Line]:
    for boundary in ("periodic", "symmetric"):
        options: dict[str, Any] = {
            "boundary": boundary,
            "signal_length": AUDIO.samples,
            **AUDIO.options,
        }
        full, multirate = CWT(**options), MultirateCWT(**options)
        models: dict[str, Callable[[Tensor], Tensor]] = {"CWT": pair(full), OURS: pair(multirate)}
        if boundary == "periodic":
            models[DENSE] = peers.dense_round_trip(
                full.filters(AUDIO.samples).real.float().to(x.device)
            )
        for name, model in models.items():
            error(model(x), x.cpu(), 2e-6, f"the round trip of {name}")
        t = timer.medians({name: step(model, x) for name, model in models.items()})
        if DENSE in t:
            yield _faster("round trip with backward, periodic", {**t, OURS: t["CWT"]}, DENSE)
        share = sum(band.nbytes for band in multirate(x)) / full(x).nbytes
        double = x.cpu().double()
        worst = error(models[OURS](double), double, 1e-12, "the multirate round trip")
        notes = f"{share:.0%} of the bytes, float64 error {worst:.0e}"
        yield _faster(f"multirate round trip with backward, {boundary} ({notes})", t, "CWT")


def _learned(x: Tensor, timer: Timer) -> Iterator[Line]:
    builders: dict[str, Callable[..., nn.Module]] = {
        "`CWT`": CWT,
        "`CWT` and `ICWT`": lambda **options: pair(CWT(**options)),
        "`Scalogram(hop_length=128)`": partial(Scalogram, hop_length=128),
    }
    for name, build in builders.items():
        learned = build(learn=("scales", "shape"), **AUDIO.options).to(x.device)
        for parameter in learned.parameters():  # As in mid-training, when plans keep changing.
            torch.nn.init.normal_(parameter, std=0.03)
        learning = step(learned, x, torch.optim.Adam(learned.parameters(), 1e-3))
        t = timer.medians({OURS: learning, "fixed": step(build(**AUDIO.options), x)})
        cost = f"{t[OURS] / t['fixed']:.2f} times as long"
        yield Line(
            f"training step, learned {name}",
            milliseconds(t[OURS]),
            f"fixed: {milliseconds(t['fixed'])}",
            cost,
        )


def _stream(x: Tensor, timer: Timer) -> Iterator[Line]:
    stream = CWT(causal=True, **AUDIO.options).stream()
    chunks = x[0].split(int(0.02 * AUDIO.rate))
    seconds = timer.medians({OURS: lambda: [stream.push(chunk) for chunk in chunks]})[OURS]
    case = "causal stream, one channel, one second in 20 ms chunks"
    yield Line(case, milliseconds(seconds), "real time", f"{1 / seconds:.1f} times as fast")


def pair(layer: CWT | MultirateCWT) -> nn.Module:
    return nn.Sequential(layer, ICWT(layer))


def step(
    model: Callable[[Tensor], Tensor], x: Tensor, optimiser: torch.optim.Optimizer | None = None
) -> Run:
    """Forward and backward to the input, for a gradient that is made beforehand."""
    x = x.clone().requires_grad_()
    gradient = torch.randn_like(model(x))

    def run() -> None:
        model(x).backward(gradient)
        x.grad = None
        if optimiser is not None:
            optimiser.step()
            optimiser.zero_grad()

    return run


def _fcwt_runs(work: Workload, x: Tensor, timer: Timer) -> dict[str, Run]:
    return {f"{FCWT}:{n}": peers.fcwt(work, x, n) for n in sorted({1, timer.threads})}


def _best_fcwt(times: dict[str, float]) -> dict[str, float]:
    best: dict[str, float] = {}
    for label, seconds in times.items():
        name = label.partition(":")[0]
        best[name] = min(seconds, best.get(name, seconds))
    return best


def _faster(case: str, t: dict[str, float], peer: str) -> Line:
    return Line(
        case,
        milliseconds(t[OURS]),
        f"{peer}: {milliseconds(t[peer])}",
        f"{t[peer] / t[OURS]:.1f} times as fast",
    )


def milliseconds(seconds: float) -> str:
    return f"{seconds * 1e3:.1f} ms"
