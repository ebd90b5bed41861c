import copy

import numpy as np
import pytest
import torch
from scipy import ndimage

from benchmarks import device
from torchcwt import Coherence, CWTWarning, Morlet, Synchrosqueezing, significance
from torchcwt._analysis import chunks, coherence
from torchcwt._analysis.row_table import row_table

from ..helpers import (
    BAND,
    BOTH,
    BOUNDARIES,
    SMALL,
    error,
    randn,
    shake,
    short_signals,
    slow_everywhere,
)


@pytest.mark.parametrize(("boundary", "mode"), [("periodic", "wrap"), ("zero", "constant")])
@pytest.mark.parametrize("box", [[1], [0.1, *[1] * 7, 0.1], [0.6, *[1] * 7, 0.6]])
def test_against_its_definition(reference, boundary, mode, box):
    scales, (x, y) = 5 * 2 ** (np.arange(25) / 12), randn(2, 400)
    a, b = (reference.cwt("morlet", s.numpy(), scales, 1, 1, boundary, 8) for s in (x, y))

    def smooth(rows):
        pairs = zip(rows, scales, strict=True)
        rows = [ndimage.gaussian_filter1d(row, s, mode=mode, truncate=9) for row, s in pairs]
        return ndimage.convolve1d(np.array(rows), box, 0, mode="constant")

    expected = smooth(a * b.conj()) / np.sqrt(smooth(abs(a) ** 2) * smooth(abs(b) ** 2))
    layer = Coherence(scales=scales, octaves=sum(box) / 12, boundary=boundary)
    assert error(layer(x, y), expected) < 1e-6


def test_the_envelope_is_the_wavelets_own():
    layer = Coherence(Morlet(10), frequencies=[0.1, 0.01], shapes=[10, 20])
    assert error(row_table(layer, layer.scales).deviation, layer.scales) < 1e-6
    layer = Coherence("paul", frequencies=[0.1])  # |psi|^2 = (1 + t^2)^-5 has the variance 1 / 7.
    assert error(row_table(layer, layer.scales).deviation, layer.scales * (2 / 7) ** 0.5) < 1e-6


@pytest.mark.parametrize("wavelet", ["morlet", "morse", "paul", "bump"])
def test_the_angle_is_how_far_x_leads(wavelet):
    layer, t = Coherence(wavelet, frequencies=[0.055, 0.05, 0.045]), torch.arange(2000.0)
    c = layer(torch.cos(0.1 * torch.pi * t + 0.7), torch.cos(0.1 * torch.pi * t))[1, 800:1200]
    assert (c - np.exp(0.7j)).abs().max() < 1e-3


@pytest.mark.parametrize("boundary", BOUNDARIES)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@slow_everywhere
def test_it_is_at_most_one_and_silence_is_zero(hard_signals, boundary, dtype):
    layer = Coherence(boundary=boundary, **BAND)
    x = torch.cat([hard_signals(600), torch.zeros(1, 600)]).to(dtype).requires_grad_()
    c = layer(x[:, None], x)
    assert c.shape == (8, 8, len(layer.frequencies), len(layer.times(600)))
    assert c.abs().square().max() <= 1
    assert not c[-1].any()
    assert error(c.transpose(0, 1).conj(), c) < 1e-5
    assert torch.autograd.grad(c.abs().square().sum(), x)[0].isfinite().all()


def test_a_loud_moment_does_not_bury_the_quiet_ones():
    layer, x = Coherence(f_min=0.05, f_max=0.15), torch.randn(4000)
    x[:100] *= 1e4
    assert layer(x, -x)[:, 1000:].real.max() < -0.999


def test_norms_units_order_and_blocks_change_nothing(monkeypatch):
    layer, x, y = Coherence(**BAND), randn(3, 300).requires_grad_(), randn(300)
    expected, shuffled = layer(x, y), torch.randperm(len(layer.frequencies))
    gradient = torch.autograd.grad(expected.real.sum(), x)[0]
    for norm in "energy", 0:
        assert error(Coherence(norm=norm, **BAND)(x, y), expected) < 1e-10
    other = Coherence(frequencies=layer.frequencies[shuffled])
    assert error(other(x, y), expected[:, shuffled]) < 1e-10
    assert error(layer(1e-25 * x.float(), 1e25 * y.float()), expected) < 1e-5
    monkeypatch.setattr(coherence, "chunk_size", lambda *_: 7)
    monkeypatch.setattr(chunks, "_MAX_COEFFICIENTS", 1)
    assert error(layer(x.detach(), y), expected) < 1e-12
    assert error(torch.autograd.grad(layer(x, y).real.sum(), x)[0], gradient) < 1e-10


def test_gradients():
    layer = shake(Coherence(learn=BOTH, **SMALL).double(), 0.02)
    names, values = zip(*layer.named_parameters(), strict=True)

    def call(x, y, *values):
        return torch.func.functional_call(layer, dict(zip(names, values, strict=True)), (x, y))

    x, y = (randn(30).requires_grad_() for _ in "xy")
    assert torch.autograd.gradcheck(call, (x, y, *values), fast_mode=True)


@short_signals
def test_it_is_a_layer_like_the_others():
    layer, (x, y) = Coherence(octaves=1, **BAND), torch.randn(2, 2, 100)
    assert "octaves=1" in repr(layer)
    assert torch.equal(copy.deepcopy(layer)(x, y), layer(x, y))
    assert layer(x, y.double()).dtype == torch.complex128
    assert layer(x[:0], y[0]).shape == (0, 28, 100)
    assert layer(x[:, :1], y[:, :1]).isfinite().all()
    assert layer(x.to("meta"), y.to("meta")).shape == (2, 28, 100)


@pytest.mark.parametrize("kind", [Coherence, Synchrosqueezing])
def test_the_workspace_does_not_grow_with_the_batch(kind):
    def workspace(batch):
        x, layer = torch.empty(batch, 50_000, device="meta"), kind(**BAND)
        with device.Counter() as counter:
            output = layer(*[x] * (1 + (kind is Coherence)))
        return counter.peak - output.nbytes

    assert workspace(40) < 1.1 * workspace(10) < 4e8


def test_errors():
    layer, x = Coherence(**BAND), randn(2, 100)
    for call, message in [
        (lambda: Coherence("dog"), "is real, and Coherence needs the phase"),
        (lambda: Coherence(octaves=-1), "octaves=-1"),
        (lambda: layer(x, x[:, 1:]), r"\(2, 100\) and y \(2, 99\); crop or resample"),
        (lambda: layer(x, x[:, :1]), "crop or resample"),
        (lambda: layer(x, randn(3, 100)), "do not broadcast"),
        (lambda: layer(x, x + 0j), "y is complex"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def test_default_rows_that_outlast_the_signals_warn():
    layer = Coherence()
    significance.coherence(layer, 100, (0.5, 0.5), surrogates=2)
    with pytest.warns(CWTWarning, match="default f_min.*signal has 100,.*raise f_min"):
        layer(*randn(2, 100))
    Coherence()(*randn(2, 2000))


@pytest.mark.parametrize("boundary", BOUNDARIES)
@pytest.mark.parametrize("value", [0, 3])
def test_a_gap_is_not_coherent(boundary, value):
    layer, (x, y) = Coherence(f_min=0.03, boundary=boundary), torch.randn(2, 1000)
    x[400:600] = y[400:600] = value
    times = layer.times(1000)
    for size in layer(x, y).abs(), layer(torch.randn(1000), y).abs():
        assert not size[0, (times >= 410) & (times < 590)].any()
        assert not size[:, times == 500].any()
        assert size[:, (times >= 0) & (times < 1000) & ((times - 500).abs() > 100)].all()


def test_a_probability_in_the_place_of_the_generator():
    with pytest.raises(TypeError, match=r"generator=0.95.*p=0.95"):
        significance.coherence(Coherence(), 200, (0.5, 0.5), 0.95)
