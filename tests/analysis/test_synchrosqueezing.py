import copy
import math

import numpy as np
import pytest
import torch
from scipy import integrate

from torchcwt import CWT, CWTWarning, Morse, Synchrosqueezing
from torchcwt._analysis import chunks, reassign

from ..helpers import BAND, BOTH, SMALL, error, randn, shake, short_signals, slow_everywhere, worst

ANALYTIC = "morlet", "morse", "paul", "bump"
TRIAL = {"f_min": 10, "f_max": 320, "n_scales": 161}


def trials(rate):
    """Two seconds of each signal's modes."""
    t = 2 * torch.pi * torch.arange(2 * rate).double() / rate
    seconds = t / (2 * torch.pi)
    vibrato = (0.8 + 0.2 * t.cos()) * torch.cos(180 * t + 10 * torch.sin(3 * t))
    return [
        torch.stack([torch.cos(t * (20 + 10 * seconds)), vibrato]),
        torch.cos(t * (5 + 60 * seconds))[None],
        torch.cos(100 * t + 10 * torch.sin(4 * t))[None],
    ]


def tone(frequency, length=1000):
    return torch.cos(2 * torch.pi * frequency * torch.arange(length).double() + 1)


@short_signals
@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("wavelet", ANALYTIC)
@pytest.mark.parametrize("boundary", ["symmetric", "reflect", "periodic", "zero", "edge"])
def test_the_inverse_is_exact(hard_signals, order, wavelet, boundary):
    layer = Synchrosqueezing(wavelet, order=order, boundary=boundary, **BAND)
    for length in 1, 2, 3, 500:
        s = layer(x := hard_signals(length))
        assert s.shape == (7, len(layer.frequencies) + 2, length)
        assert worst(layer.inverse(s), x) < 1e-12


@pytest.mark.parametrize("name", ["morlet", "morse"])
def test_order_one_against_its_definition(reference, name):
    layer = Synchrosqueezing(name, f_min=0.02, f_max=0.2, n_scales=20, boundary="periodic")
    x, hertz = randn(300), layer.frequencies.numpy()
    shape = lambda r: reference.spectrum(name, r * reference.peak(name))  # noqa: E731
    filters = 2 * shape(np.fft.fftfreq(300).clip(1e-9) / hertz[:, None]) / shape(1)
    rows = np.fft.ifft(np.fft.fft(x.numpy()) * filters)
    phase = np.unwrap(np.angle(rows * np.exp(-2j * np.pi * hertz[:, None] * np.arange(300))))
    found = np.gradient(phase, axis=1) / (2 * np.pi) + hertz[:, None]
    area = integrate.quad(lambda r: shape(r) / r, 0.05, 3, points=[1])[0] / shape(1)
    weights = np.r_[0.5, np.ones(18), 0.5] * math.log(10) / 19 / area
    shares = [np.interp(found, hertz[::-1], hat[::-1]) for hat in np.eye(20)]
    assert error(layer(x)[1:-1], (shares * rows * weights[:, None]).sum(1)) < 1e-6


@pytest.mark.parametrize(
    ("wavelet", "limit"), [("morlet", 1e-4), ("morse", 1e-4), ("paul", 0.03), ("bump", 0.05)]
)
def test_the_wavelet_rows_hold_what_lies_in_their_band(wavelet, limit):
    layer = Synchrosqueezing(wavelet, voices_per_octave=8, boundary="periodic")
    for cycles in range(70, 110, 3):
        s = layer(x := tone(cycles / 4000, 4000))
        assert worst(s[1:-1].real.sum(0), x) < limit
        assert s[[0, -1]].abs().max() < limit


def test_the_outer_rows_hold_what_lies_above_and_below():
    layer = Synchrosqueezing(f_min=0.02, f_max=0.08, boundary="periodic")
    s = layer(tone(0.4) + tone(0.002) + 5)
    assert error(s[0].real, tone(0.4)) < 1e-6
    assert error(s[-1].real, tone(0.002) + 5) < 1e-6


@pytest.mark.parametrize("order", [1, 2])
def test_norms_units_and_the_order_of_rows_change_nothing(order):
    x, layer = randn(400), Synchrosqueezing(order=order, **BAND)
    expected, hertz = layer(x), layer.frequencies
    for norm in "energy", 0, 0.5:
        assert error(Synchrosqueezing(order=order, norm=norm, **BAND)(x), expected) < 1e-7
    shuffled = torch.randperm(len(hertz))
    other = Synchrosqueezing(order=order, sample_rate=8, frequencies=8 * hertz[shuffled])
    assert error(other(x)[1:-1], expected[1:-1][shuffled]) < 1e-7
    for unit in 2.0**-70, 2.0**70:
        assert torch.equal(layer(unit * x.float()), unit * layer(x.float()))


@pytest.mark.parametrize("order", [1, 2])
def test_blocks_change_nothing(monkeypatch, order):
    layer, x = Synchrosqueezing(order=order, **BAND), randn(3, 2, 161).requires_grad_()
    expected = layer(x)
    gradient = torch.autograd.grad(expected.abs().square().sum(), x)[0]
    monkeypatch.setattr(reassign, "chunk_size", lambda *_: 16)
    monkeypatch.setattr(chunks, "_MAX_COEFFICIENTS", 20_000)
    assert error(layer(x.detach()), expected) < 1e-10
    assert error(torch.autograd.grad(layer(x).abs().square().sum(), x)[0], gradient) < 1e-8


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("hertz", [0.05, 0.0731, 0.11])
def test_the_gradient_follows_the_frequency_of_a_tone(order, hertz):
    layer = Synchrosqueezing(order=order)
    frequency = torch.tensor(hertz, dtype=torch.float64, requires_grad=True)
    s = layer(tone(frequency, 3000))
    size = s[1:-1, 1200:1800].abs()
    centroid = (layer.frequencies @ size / size.sum(0)).mean()
    for found in centroid, layer.ridges(s)[0, 1200:1800].mean():
        assert float(found.detach()) == pytest.approx(hertz, rel=1e-3)
        slope = torch.autograd.grad(found, frequency, retain_graph=True)[0]
        assert float(slope) == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize("order", [1, 2])
def test_gradients_in_the_signal_and_in_learned_rows(order):
    layer = shake(Synchrosqueezing(order=order, learn=BOTH, **SMALL).double(), 0.02)
    names, values = zip(*layer.named_parameters(), strict=True)

    def call(x, *values):
        return torch.func.functional_call(layer, dict(zip(names, values, strict=True)), x)

    assert torch.autograd.gradcheck(call, (randn(24).requires_grad_(), *values), fast_mode=True)


@pytest.mark.parametrize("rate", [1024, 4096])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@slow_everywhere
def test_the_modes_of_the_trial_signals(rate, dtype):
    for order, limits in (1, (0.003, 0.06, 0.25)), (2, (0.0005, 0.01, 0.07)):
        layer = Synchrosqueezing(Morse(60, 3), order=order, sample_rate=rate, **TRIAL)
        for modes, limit in zip(trials(rate), limits, strict=True):
            s, inner = layer(modes.sum(0).to(dtype)), slice(rate // 4, -rate // 4)
            found = layer.modes(s, layer.ridges(s, len(modes)))
            assert worst(found[:, inner], modes[:, inner]) < limit


def test_order_two_is_exact_on_a_linear_chirp():
    layer = Synchrosqueezing(order=2, sample_rate=1024, f_min=40, f_max=300)
    ridge = layer.ridges(layer(trials(1024)[1][0]))[0]
    assert (ridge - (5 + 120 * layer.times(2048)))[700:1500].abs().max() < 0.01


def test_the_penalty_and_the_batch():
    layer, t = Synchrosqueezing(**BAND), torch.arange(2000)
    burst = 3 * tone(0.2, 2000) * torch.exp(-(((t - 1000) / 40) ** 2))
    s = layer(torch.stack([tone(0.05, 2000) + burst, tone(0.13, 2000) + 0.5 * tone(0.04, 2000)]))
    assert float(layer.ridges(s, penalty=0)[0, 0, 1000]) == pytest.approx(0.2, rel=0.01)
    assert float(layer.ridges(s)[0, 0, 1000]) == pytest.approx(0.05, rel=0.01)
    both = layer.ridges(s, 2)
    assert both[1, :, 1000].tolist() == pytest.approx([0.04, 0.13], rel=1e-3)
    assert error(both, torch.stack([layer.ridges(one, 2) for one in s])) < 1e-12
    fixed = layer.modes(s, torch.tensor([[0.04], [0.13]]))
    assert error(fixed[1, 1, 300:-300], tone(0.13, 2000)[300:-300]) < 0.01


@pytest.mark.parametrize("order", [1, 2])
def test_silence(order):
    layer, x = Synchrosqueezing(order=order, **BAND), torch.zeros(2, 300)
    x[1, 150] = 1
    s = layer(x.requires_grad_())
    ridges = layer.ridges(s, 2)
    (s.abs().sum() + ridges.sum() + layer.modes(s, ridges).sum()).backward()
    assert not s[0].any()
    assert ridges.isfinite().all()
    assert x.grad.isfinite().all()


def test_odd_grids_and_batches():
    x = randn(2, 200)
    for rows in [0.1], [0.1, 0.2], [0.1, 0.1, 0.3]:
        layer = Synchrosqueezing(frequencies=rows, order=2)
        assert error(layer.inverse(s := layer(x)), x) < 1e-12
        assert layer.ridges(s).isfinite().all()
    empty = layer(x[:0])
    layer(x[:0].requires_grad_()).abs().sum().backward()
    assert layer.modes(empty, layer.ridges(empty)).shape == (0, 1, 200)
    assert layer(torch.arange(50)).dtype == torch.complex64
    with pytest.warns(CWTWarning, match=r"x\[0, 1\] is nan"):
        spoilt = Synchrosqueezing()(torch.tensor([[1, torch.nan, 2], [1, torch.inf, 2], [1, 2, 3]]))
    assert spoilt.isfinite().all(-1).all(-1).tolist() == [False, False, True]


def test_it_is_a_layer_like_the_others():
    layer, x = Synchrosqueezing(order=2, signal_length=200, **BAND), torch.randn(200)
    assert "order=2" in repr(layer)
    assert torch.equal(copy.deepcopy(layer)(x), layer(x))
    assert error(torch.compile(layer, backend="eager")(x), layer(x)) == 0
    assert error(torch.func.vmap(layer)(x[None]), layer(x[None])) < 1e-4
    assert torch.equal(layer.row_frequencies, CWT(**BAND).row_frequencies)
    s = layer.to("meta")(torch.empty(3, 40_000, device="meta"))
    assert layer.modes(s, layer.ridges(s, 2)).shape == (3, 2, 40_000)
    with pytest.raises(AttributeError, match="order=1 cannot be assigned"):
        layer.order = 1


@short_signals
def test_errors():
    layer = Synchrosqueezing(**BAND)
    s = layer(randn(100))
    for call, message in [
        (lambda: Synchrosqueezing("ricker"), r"Ricker\(\) is real.*use an analytic wavelet"),
        (lambda: Synchrosqueezing(order=3), "order=3 is not valid"),
        (lambda: Synchrosqueezing(causal=True), "causal=True does not work.*leave it out"),
        (lambda: Synchrosqueezing(boundary="full"), "use boundary='zero'"),
        (lambda: layer(s[0]), "x is complex.*x.real"),
        (lambda: layer.inverse(s[1:-1]), "s has shape"),
        (lambda: layer.ridges(s.abs()), "s is real"),
        (lambda: layer.ridges(s, 0), "count=0"),
        (lambda: layer.ridges(s, penalty=-1), "penalty=-1"),
        (lambda: layer.modes(s, torch.ones(1, 99)), r"ridges has shape \(1, 99\)"),
        (lambda: layer.modes(s, torch.ones(1, 100), 0), "width=0"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
