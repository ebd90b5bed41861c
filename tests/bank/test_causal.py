import pytest
import torch

from torchcwt import CWT, ICWT, Morlet, Paul, Scalogram

from ..helpers import BOTH, FAMILIES, error, randn, shake, short_signals, tolerance, worst

ROWS = {"f_min": 0.02, "f_max": 0.12, "n_scales": 16}


def leak(layer):
    """How much the columns up to sample 320 change with the samples after it."""
    x = randn(1).expand(2, 700).clone() + randn(700)
    x[1, 321:] = randn(379)
    past, other = layer(x)[..., layer.times(700) <= 320]
    return float((past - other).abs().max())


@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.parametrize("boundary", ["zero", "full", "edge"])
def test_the_future_does_not_change_the_past(name, boundary):
    options = {"wavelet": FAMILIES[name], "causal": True, "boundary": boundary, **ROWS}
    for layer in CWT(**options), CWT(hop_length=5, **options), Scalogram(hop_length=32, **options):
        assert leak(layer) < 1e-12
    assert leak(CWT(FAMILIES[name], boundary=boundary, **ROWS)) > 1e-6


@pytest.mark.parametrize("name", ["morlet", "vr"])
def test_learned_rows_stay_causal_and_invertible(name):
    layer, x = shake(CWT(name, causal=True, learn=BOTH, boundary="full", **ROWS), 0.5), randn(200)
    with torch.no_grad():
        assert leak(layer) < 1e-12
        assert error(ICWT(layer)(layer(x)), x) < 1e-12


@pytest.mark.parametrize("wavelet", [*FAMILIES.values(), Morlet(20), Morlet(4), Paul(2)], ids=repr)
@pytest.mark.parametrize("norm", ["amplitude", "energy"])
def test_magnitudes_are_those_of_the_ordinary_filters(wavelet, norm):
    layer, size = CWT(wavelet, norm=norm, causal=True, **ROWS), 2**15
    impulse = torch.eye(1, size, dtype=torch.float64)[0]
    applied, ordinary = torch.fft.fft(layer(impulse)), CWT(wavelet, norm=norm, **ROWS).filters(size)
    assert worst(layer.filters(size), applied) < 1e-12
    difference = (applied.abs() - ordinary.abs()).abs() / ordinary.abs().amax(1, keepdim=True)
    away_from_nyquist = torch.fft.fftfreq(size).abs() < 0.49
    assert difference[:, away_from_nyquist].max() < 1e-3
    assert applied[:-1, 0].abs().max() < 1e-13


def test_the_filters_have_minimum_phase_and_keep_that_of_a_tone():
    causal, ordinary = (CWT(frequencies=[0.05], causal=c, boundary="zero") for c in (True, False))
    # Of all filters of one magnitude, only the minimum-phase one has a first tap this large.
    first = causal(torch.eye(1, 2000, dtype=torch.float64)[0])[1, 0].abs()
    assert error(first, causal.filters(2**18)[1, 1:].abs().log().mean().exp()) < 1e-3
    tone = torch.cos(2 * torch.pi * 0.05 * torch.arange(2000.0, dtype=torch.float64))
    assert error(causal(tone)[1, 800:1200], ordinary(tone)[1, 800:1200]) < 1e-3


@pytest.mark.parametrize("name", ["morlet", "morse", "paul", "bump", "vr"])
def test_delays_say_how_late_a_burst_appears(name):
    layer = CWT(name, sample_rate=100, frequencies=[10.0, 4.0], causal=True, compensate=False)
    t = torch.arange(12_000, dtype=torch.float64) / 100 - 60
    for row, (frequency, delay) in enumerate(zip(layer.frequencies, layer.delays, strict=True)):
        power = (
            layer(torch.cos(2 * torch.pi * frequency * t) * torch.exp(-(t**2) / 200))[row].abs()
            ** 2
        )
        assert float((power * t).sum() / power.sum()) == pytest.approx(float(delay), rel=0.02)


@short_signals
@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.parametrize("boundary", ["zero", "full", pytest.param("edge", marks=pytest.mark.slow)])
def test_the_inverse_stays_exact(hard_signals, name, boundary):
    layer = CWT(FAMILIES[name], causal=True, boundary=boundary, **ROWS)
    for length in 1, 500:
        for dtype in torch.float64, torch.float32:
            x = hard_signals(length).to(dtype)
            assert worst(ICWT(layer)(layer(x)), x) < tolerance(dtype, boundary != "full")


@short_signals
def test_the_first_round_trip_of_a_learned_layer_has_a_gradient():
    layer = CWT(causal=True, learn=BOTH, boundary="full", **ROWS)
    ICWT(layer)(layer(randn(50)) ** 2).sum().backward()
    assert all(parameter.grad.abs().max() > 0 for parameter in layer.parameters())
