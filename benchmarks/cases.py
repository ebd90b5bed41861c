"""Timing typical uses of the audio workload, and long recordings.

Each case takes the signals `x` (batch, samples), and yields lines of the table.
"""

import itertools
import sys
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from torchcwt import CWT, ICWT, MultirateCWT, Scalogram, functional

from . import memory, peers
from .comparing import DENSE, FCWT, OURS, Line, best_fcwt, faster, fcwt_runs, longer, pair, step
from .timing import Run, Timer
from .workloads import AUDIO, SHORT, error

_AUVUX_CQT, _AUVUX_MEL = "auvux-dsp CQT", "auvux-dsp mel spectrogram"


def audio(timer: Timer) -> Iterator[Line]:
    x = AUDIO.signal(timer.device)
    for case in (
        _hop,
        _scalogram,
        _new_lengths,
        _padded,
        _round_trips,
        _learned,
        _solves,
        _stream,
        _loop,
    ):
        yield from case(x, timer)


def long_recordings(timer: Timer) -> Iterator[Line]:
    layer = Scalogram(hop_length=160, **AUDIO.options)
    hour = torch.randn(3600 * int(AUDIO.rate), device=timer.device)
    # Ten short calls are timed as one, so that both runs are equally exposed to the machine's
    # noise.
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
        yield memory.line("hour", "the same")
        yield memory.line("million", "1,000,000 samples, 150 scales")


def _hop(x: Tensor, timer: Timer) -> Iterator[Line]:
    layer = CWT(hop_length=32, **AUDIO.options)
    expected = AUDIO.expected(x, "symmetric")[:, : AUDIO.samples : 32]
    worst = error(layer.split(layer(x)).wavelet[0], expected, 1e-5, "hop_length=32")
    t = best_fcwt(timer.medians({OURS: partial(layer, x), **fcwt_runs(AUDIO, x, timer)}))
    yield faster(f"`hop_length=32` (error {worst:.0e})", t, FCWT)


def _scalogram(x: Tensor, timer: Timer) -> Iterator[Line]:
    hop = 128
    build = partial(Scalogram, hop_length=hop, log=True, **AUDIO.options)
    power = AUDIO.expected(x, "symmetric").abs().square().roll(hop, -1)[:, None]
    window = torch.hann_window(2 * hop, dtype=torch.float64).view(1, 1, -1) / hop
    expected = F.conv1d(power, window, stride=hop)[:, 0, : AUDIO.samples // hop]
    worst = error(build(log=False)(x)[0], expected, 1e-2, "Scalogram")
    others: dict[str, Callable[[Tensor], Tensor]] = {
        "log-mel": peers.log_mel(AUDIO, hop, x.device),
        "nnAudio CQT1992v2": peers.nnaudio(AUDIO, hop).to(x.device),
        "kymatio": peers.kymatio(AUDIO, hop).to(x.device),
        _AUVUX_CQT: peers.auvux_cqt(AUDIO, hop),
        _AUVUX_MEL: peers.auvux_mel(AUDIO, hop),
    }
    runs = {OURS: step(build(), x), **{name: step(model, x) for name, model in others.items()}}
    t = timer.medians({**runs, "learned": _learning(build, x)})
    case = f"`Scalogram(hop_length=128, log=True)` with backward (error {worst:.0e})"
    yield longer(case, t, "log-mel")
    yield from (longer("the same", t, name) for name in list(others)[1:])
    yield longer("the same, learned", t, "log-mel", "learned")
    long = AUDIO._replace(batch=4, samples=160_000).signal(x.device)
    runs = {name: step(others[name], long) for name in (_AUVUX_CQT, _AUVUX_MEL)}
    t = timer.medians({OURS: step(build(), long), **runs})
    yield from (longer("the fixed one at 4 x 160,000", t, name) for name in runs)


def _new_lengths(x: Tensor, timer: Timer) -> Iterator[Line]:
    def run(layer: Scalogram, signals: Tensor, lengths: Iterator[int]) -> None:
        y = layer(signals[:, : next(lengths)])
        if y.requires_grad:
            torch.autograd.grad(y.sum(), signals)

    twice = torch.cat([x, x], -1)
    for case, signals, work in [
        ("with backward", twice.clone().requires_grad_(), AUDIO),
        ("forward", twice, AUDIO),
        ("forward, one signal", twice[:1], AUDIO),
        ("forward, rows far into Nyquist (`f_max=7000`)", twice, AUDIO._replace(f_max=7000)),
    ]:
        layer = Scalogram(hop_length=128, **work.options)
        fresh = itertools.cycle((12_001 + torch.randperm(8000)).tolist())
        lengths = {OURS: fresh, "a repeated one": itertools.repeat(16_001)}
        t = timer.medians({name: partial(run, layer, signals, n) for name, n in lengths.items()})
        yield longer(f"`Scalogram` at a new length, {case}", t, "a repeated one")


def _padded(x: Tensor, timer: Timer) -> Iterator[Line]:
    layer = Scalogram(hop_length=128, log=True, **AUDIO.options)

    def padded(x: Tensor) -> Tensor:
        return layer(x, torch.randint(AUDIO.samples // 2, AUDIO.samples, (len(x),)))

    case = "`Scalogram` with `lengths`, new at each call"
    t = timer.medians({OURS: partial(padded, x), "the plain batch": partial(layer, x)})
    yield longer(f"{case}, forward", t, "the plain batch")
    t = timer.medians({OURS: step(padded, x), "the plain batch": step(layer, x)})
    yield longer(f"{case}, with backward", t, "the plain batch")


def _loop(x: Tensor, timer: Timer) -> Iterator[Line]:
    signals, scales = SHORT._replace(batch=100).signal(torch.device("cpu")), SHORT.scales
    theirs = [peers.pywavelets(SHORT, signal) for signal in signals]
    runs: dict[str, Run] = {
        OURS: lambda: [functional.cwt(signal, scales=scales) for signal in signals.numpy()],
        "PyWavelets": lambda: [run() for run in theirs],
    }
    yield faster("`functional.cwt` on 100 short signals in turn", timer.medians(runs), "PyWavelets")


def _round_trips(x: Tensor, timer: Timer) -> Iterator[Line]:
    full, multirate = CWT(**AUDIO.options), MultirateCWT(**AUDIO.options)
    filters = full.filters(AUDIO.samples).real.float().to(x.device)
    models: dict[str, Callable[[Tensor], Tensor]] = {
        OURS: pair(full),
        "multirate": pair(multirate),
        DENSE: peers.dense_round_trip(filters),
        "an STFT pair": peers.stft_pair(x.device),
    }
    for name, model in models.items():
        error(model(x), x.cpu(), 2e-6, f"the round trip of {name}")
    t = timer.medians({name: step(model, x) for name, model in models.items()})
    yield faster("round trip with backward", t, DENSE)
    share = sum(band.nbytes for band in multirate(x)) / full(x).nbytes
    yield longer(f"the same, multirate ({share:.0%} of the bytes)", t, "an STFT pair", "multirate")


def _learned(x: Tensor, timer: Timer) -> Iterator[Line]:
    builders: dict[str, Callable[..., nn.Module]] = {
        "`CWT`": partial(CWT, **AUDIO.options),
        "`CWT` and `ICWT`": lambda **options: pair(CWT(**AUDIO.options, **options)),
    }
    for name, build in builders.items():
        t = timer.medians({OURS: _learning(build, x), "fixed": step(build(), x)})
        yield longer(f"training step, learned {name}", t, "fixed")


def _learning(build: Callable[..., nn.Module], x: Tensor) -> Run:
    """Return a training step of a learned model, with Adam."""
    model = build(learn=("scales", "shape")).to(x.device)
    for parameter in model.parameters():  # This imitates mid-training, where plans keep changing.
        torch.nn.init.normal_(parameter, std=0.03)
    return step(model, x, torch.optim.Adam(model.parameters(), 1e-3))


def _solves(x: Tensor, timer: Timer) -> Iterator[Line]:
    cases: dict[str, dict[str, Any]] = {
        "`VR`": {"wavelet": "vr"},
        "zero boundary": {"boundary": "zero"},
        "causal": {"causal": True},
    }
    for name, options in cases.items():
        runs: dict[str, Run] = {}
        for label, extra in (OURS, {}), ('one pass, `"full"`', {"boundary": "full"}):
            layer = CWT(**{**AUDIO._replace(rows=120).options, **options, **extra})
            runs[label] = partial(inverse := ICWT(layer), c := layer(x[:2]))
            error(inverse(c), x[:2].cpu(), 2e-6, f"the inverse of {name}")
        yield longer(f"solved inverse, 2 x 16,000, 120 rows, {name}", timer.medians(runs), label)


def _stream(x: Tensor, timer: Timer) -> Iterator[Line]:
    stream = CWT(causal=True, **AUDIO.options).stream()
    chunks = x[0].split(int(0.02 * AUDIO.rate))
    seconds = timer.medians({OURS: lambda: [stream.push(chunk) for chunk in chunks]})[OURS]
    case = "causal stream, one channel, one second in 20 ms chunks"
    yield Line(case, f"{seconds * 1e3:.1f} ms", "real time", f"{1 / seconds:.1f} times as fast")
