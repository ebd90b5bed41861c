"""Every layer and the manual's programs on the simulated device. `test_simulator.py` runs these."""

import copy

import pytest
import torch
from torch import nn

from torchcwt import (
    CWT,
    ICWT,
    ApplyMask,
    Coherence,
    MultirateCWT,
    Scalogram,
    ScalogramLoss,
    Shrinkage,
    Synchrosqueezing,
)

from ..helpers import BAND, BOTH, SMALL, error, shake, short_signals
from ..test_docs import BLOCK, PAGES
from .simulator import DEVICE, transfers

pytestmark = short_signals
LENGTHS = [400, 400, 123]


class Calling(nn.Module):
    def __init__(self, layer, call):
        super().__init__()
        self.layer, self.call = layer, call

    def forward(self, x):
        return self.call(self.layer, x)


def pair(layer):
    return nn.Sequential(layer, Shrinkage(layer), ICWT(layer))


def masking(lengths=None, **options):
    def call(layer, x):
        return layer(x, x[:, None, ::16].cos() * x[:, :5, None], lengths)

    return Calling(ApplyMask(Scalogram(hop_length=16, **SMALL, **options)), call)


def with_lengths(layer):
    return Calling(layer, lambda layer, x: layer(x, LENGTHS))


# Each model, and how often it may wait for the device in a step.
MODELS = {
    "round trip": (lambda: pair(CWT(**BAND)), 0),
    "buffers": (lambda: pair(CWT(signal_length=400, boundary="reflect", **BAND)), 0),
    "real, full": (lambda: pair(CWT("ricker", boundary="full", **SMALL)), 0),
    "multirate": (lambda: pair(MultirateCWT(**BAND)), 0),
    "hop": (lambda: CWT(hop_length=32, **BAND), 0),
    "causal": (lambda: Scalogram(hop_length=32, causal=True, **SMALL), 0),
    "scalogram": (lambda: Scalogram(hop_length=50, log=True, **BAND), 0),
    "relative floor": (lambda: Scalogram(hop_length=50, dynamic_range=10, **BAND), 0),
    "n_frames": (lambda: Scalogram(n_frames=23, **BAND), 0),
    "mask": (masking, 0),
    "loss": (lambda: Calling(ScalogramLoss(**BAND), lambda f, x: f(x, x.detach().flip(0))), 0),
    "synchrosqueezing": (lambda: Synchrosqueezing(order=2, **SMALL), 0),
    "uneven rows": (lambda: Synchrosqueezing(frequencies=[0.1, 0.3, 0.12]), 0),
    "coherence": (lambda: Calling(Coherence(**SMALL), lambda f, x: f(x, x.flip(0))), 0),
    "padded scalogram": (lambda: with_lengths(Scalogram(hop_length=16, **BAND)), 0),
    "padded mask": (lambda: masking(LENGTHS), 0),
    "padded round trip": (
        lambda: Calling(
            ICWT(CWT(**BAND)), lambda f, x: f(f.transform(x, LENGTHS), lengths=LENGTHS)
        ),
        0,
    ),
    "padded loss": (
        lambda: Calling(ScalogramLoss(**BAND), lambda f, x: f(x, x.detach().flip(1), LENGTHS)),
        0,
    ),
    "learned scalogram": (lambda: Scalogram(hop_length=50, learn=BOTH, **BAND), 1),
    "learned, causal": (lambda: CWT(learn=BOTH, causal=True, **SMALL), 1),
    "learned mask": (lambda: masking(learn=BOTH), 1),
    "learned coherence": (
        lambda: Calling(Coherence(learn=BOTH, **SMALL), lambda f, x: f(x, x.flip(0))),
        1,
    ),
    "learned round trip": (lambda: pair(CWT(learn=BOTH, **BAND)), 2),
    "solved": (lambda: pair(CWT(boundary="zero", **SMALL)), None),
}


def step(model, x):
    y = model(x := x.detach().requires_grad_())
    return y, *torch.autograd.grad(y.real.sin().sum(), [x, *model.parameters()])


@pytest.mark.parametrize("name", MODELS)
def test_a_step_gives_the_cpus_numbers_and_seldom_waits(name):
    build, max_waits = MODELS[name]
    model, x = shake(build(), 0.02), torch.randn(3, 400)
    moved, moved_x = copy.deepcopy(model).to(DEVICE), x.to(DEVICE)
    step(moved, moved_x)
    with transfers() as waits:
        results = step(moved, moved_x)
    assert max_waits is None or len(waits) <= max_waits, waits
    assert all(t.device == DEVICE for t in results)
    errors = [error(a.cpu(), b) for a, b in zip(results, step(model, x), strict=True)]
    if "Synchrosqueezing" in repr(model):  # It divides by small coefficients, amplifying rounding.
        assert errors[0] < 1e-3
    else:
        # A GPU pools and masks at other rates. The simulator's matrix products would leave 3e-4.
        assert errors[0] < (5e-5 if "Scalogram" in repr(model) else 2e-5)
        assert max(errors) < 1e-3


def test_a_learned_inverse_switches_to_float64():
    cwt, x = CWT(learn="scales", f_min=0.01, f_max=0.3, n_scales=12), torch.randn(2, 1000)
    cwt._bank.log_frequency_ratio.data[:8] = -(cwt.frequencies[:8] / 0.1).log().detach()
    low, high = cwt.frame_bounds(1000)
    assert high > 30 * low
    on_cpu = error(ICWT(cwt)(cwt(x)), x)
    assert error(ICWT(cwt.to(DEVICE))(cwt(x.to(DEVICE))).cpu(), x) < 2 * on_cpu


def test_calibrate():
    cwt, x = CWT(**BAND), torch.randn(2, 500)
    moved = Shrinkage(cwt).to(DEVICE).calibrate(cwt(x.to(DEVICE)))
    assert error(moved.thresholds.cpu(), Shrinkage(cwt).calibrate(cwt(x)).thresholds) < 1e-5


def test_a_fixed_layers_frequencies_stay_on_the_cpu():
    assert CWT(signal_length=9).to(DEVICE).row_frequencies.is_cpu
    assert CWT(learn="scales").to(DEVICE).row_frequencies.device == DEVICE


# Two pages work on NumPy arrays, which are on the CPU.
@pytest.mark.parametrize(
    "page", [p for p in PAGES if p.stem not in ("migration", "classify")], ids=lambda p: p.name
)
def test_the_manuals_programs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    with DEVICE:
        for block in BLOCK.finditer(page.read_text(encoding="utf-8")):
            exec(compile(block[1], page.name, "exec"), names)
