import copy

import numpy as np
import pytest
import scipy.signal
import torch
import torch.nn.functional as F

from torchcwt import CWT, CWTWarning, Morlet, Scalogram
from torchcwt._engine import planner

from ..helpers import BAND, BOUNDARIES, FAMILIES, band_plans, error, randn, short_signals, worst


def definition(reference, x, wavelet, hop, boundary, **options):
    """Pool the full-rate transform of the extended signal."""
    frames, first = -(-x.shape[-1] // hop), 0
    if boundary == "symmetric":
        x, boundary = torch.cat([x, x.flip(-1)], -1), "periodic"
    elif boundary == "reflect":
        x, boundary = torch.cat([x, x[..., 1:-1].flip(-1)], -1), "periodic"
    elif boundary in ("zero", "edge"):
        mode = "constant" if boundary == "zero" else "replicate"
        x, first = F.pad(x[None], (2 * hop, 2 * hop), mode)[0], 2 * hop
    power = CWT(wavelet, boundary=boundary, compensate=False, **options)(x).abs().numpy() ** 2
    first -= (hop - 1) * options.get("causal", False)
    return reference.pooled(power, hop, first, frames)


@short_signals
@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.parametrize("boundary", ["periodic", "symmetric", "zero", "reflect", "edge"])
def test_frames_are_the_definition(reference, ecg, name, boundary):
    options = {"f_min": 0.01, "f_max": 0.5, "n_scales": 12}
    for length, hop in (1, 5), (50, 1), (997, 3), (2003, 64), (3000, 441):
        t = torch.arange(length, dtype=torch.float64)
        x = torch.stack(
            [randn(length), ecg[:length] + 0.01 * randn(length), 1.0 * (t == length // 3)]
        )
        expected = definition(reference, x, FAMILIES[name], hop, boundary, **options)
        got = Scalogram(FAMILIES[name], hop_length=hop, boundary=boundary, **options)(x)
        # A row with no bin in its band is zero, so rounding sets a floor.
        floor = 1e-12 * expected.max() + 1e-20
        assert worst(got + floor, expected + floor) < 2e-3


@pytest.mark.parametrize("hop", [1, 6, 97, 160])
def test_causal_frames_end_on_their_sample(reference, hop):
    x = randn(2000)
    expected = definition(reference, x, "morlet", hop, "zero", causal=True, **BAND)
    assert worst(Scalogram(hop_length=hop, causal=True, **BAND)(x), expected) < 1e-9


def test_every_causal_frame_is_exact_even_the_first(reference):
    options, x = {"sample_rate": 1000, "f_min": 10, "f_max": 250, "n_scales": 24}, randn(1000)
    expected = definition(reference, x, "morlet", 50, "zero", causal=True, **options)
    found = Scalogram(hop_length=50, causal=True, log=True, **options)(x)
    assert abs(found.numpy() - np.log(expected + 1e-10)).max() < 1e-6


def test_full_frames_cover_the_columns_of_the_full_transform(reference):
    x, layer = randn(500), Scalogram(hop_length=16, boundary="full", **BAND)
    power = CWT(boundary="full", compensate=False, **BAND)(x).abs().numpy() ** 2
    assert worst(layer(x), reference.pooled(power, 16, 0, len(layer.times(500)))) < 1e-3


def test_complex_signals(reference):
    x = torch.randn(600, dtype=torch.complex128)
    for wavelet, extra in ("morlet", {"negative_scales": True}), ("ricker", {}):
        expected = definition(reference, x, wavelet, 32, "symmetric", **BAND, **extra)
        assert worst(Scalogram(wavelet, hop_length=32, **BAND, **extra)(x), expected) < 1e-3


def test_power_and_log():
    x = randn(300)
    power = Scalogram(hop_length=8)(x)
    assert error(Scalogram(hop_length=8, power=1)(x), power.sqrt()) < 1e-14
    with pytest.warns(CWTWarning, match="eps=0.1 flattens"):
        logs = Scalogram(hop_length=8, power=3, log=True, eps=0.1)(x)
    assert error(logs, (power**1.5 + 0.1).log()) < 1e-14


def test_a_click_counts_the_same_wherever_it_falls():
    layer = Scalogram(frequencies=[0.2], hop_length=256)
    totals = layer(torch.eye(2048)[900:1156:16]).sum((1, 2))
    assert totals.min() / totals.max() > 0.999


@pytest.mark.parametrize("boundary", BOUNDARIES)
@pytest.mark.parametrize("hop", [1, 160])
def test_long_recordings_in_blocks_equal_one_go(backend, monkeypatch, boundary, hop):
    layer = Scalogram(hop_length=hop, boundary=boundary, f_min=0.01, f_max=0.35, n_scales=4)
    x = torch.randn(300_001, requires_grad=True)
    expected = layer(x)
    monkeypatch.setattr(planner, "MAX_SINGLE_FFT_LENGTH", 2**12)
    got = (layer := copy.deepcopy(layer))(x)
    assert all(plan.blocks.n_blocks > 1 for plan in band_plans(layer, x[None]))
    assert worst(got, expected) < 1e-4
    ends = [0, 1, -2, -1]
    torch.testing.assert_close(got[:, ends], expected[:, ends], rtol=1e-3, atol=1e-9)
    assert torch.equal(layer(x.detach()), got)
    assert error(*(torch.autograd.grad(y.sum(), x)[0] for y in (got, expected))) < 1e-4


@pytest.mark.parametrize("name", ["morlet", "ricker"])
@pytest.mark.parametrize("hop", [1, 64, 441])
def test_the_compensation_rows(backend, reference, name, hop):
    x, options = randn(3000) + 2, {"boundary": "periodic", **BAND}
    expected = reference.pooled(CWT(name, **options)(x).abs().numpy() ** 2, hop, 0, -(-3000 // hop))
    layer = Scalogram(name, hop_length=hop, compensate=True, **options)
    assert worst(layer(x), expected) < 2e-3
    assert torch.autograd.gradgradcheck(layer, x[:50].requires_grad_(), fast_mode=True)


@pytest.mark.parametrize(("length", "hop"), [(4096, 160), (3001, 64), (1000, 16)])
def test_a_periodic_tone_beside_nyquist_has_its_true_power(backend, length, hop):
    layer, k = Scalogram(Morlet(12), hop_length=hop, boundary="periodic"), round(0.499 * length)
    x = torch.cos(2 * torch.pi * k / length * torch.arange(length, dtype=torch.float64))
    expected = layer.filters(length)[0, k].abs().square() / 4
    assert (layer(x.float())[0] / expected - 1).abs().max() < 0.01


@pytest.mark.parametrize("norm", ["amplitude", "energy", 0.5])
@pytest.mark.parametrize(
    "options",
    [
        *({"wavelet": wavelet} for wavelet in ("morlet", "morse", "paul", "ricker")),
        {"causal": True},
        {"learn": "scales"},
        {"negative_scales": True},
    ],
    ids=str,
)
def test_weighted_power_sums_to_the_mean_square(options, norm):
    rows = {"sample_rate": 256, "f_min": 1, "f_max": 60, "n_scales": 48, "norm": norm}
    t = torch.arange(8192, dtype=torch.float64) / 256
    tone = 3 * (torch.exp(16j * torch.pi * t) if "negative_scales" in options else (50 * t).cos())
    beyond = 2 + (2 * torch.pi * 100 * t).sin()
    for compensate, x in (False, tone), (True, tone + beyond):
        layer = Scalogram(hop_length=256, compensate=compensate, **rows, **options).double()
        assert layer.power_weights.shape == layer.row_frequencies.shape
        total = (layer.power_weights @ layer(x))[..., 8:-8].mean(-1).sum()
        assert total.item() == pytest.approx(x.abs().square().mean().item(), rel=0.01)


def test_band_power_is_that_of_welchs_method(ecg):
    layer = Scalogram(sample_rate=360, f_min=1, f_max=45, n_scales=32, hop_length=32)
    x = scipy.signal.sosfiltfilt(scipy.signal.butter(8, (3, 25), "band", fs=360, output="sos"), ecg)
    frequencies, density = scipy.signal.welch(x, 360, nperseg=1024)
    total = (layer.power_weights @ layer(torch.tensor(x.copy()).float())).mean()
    assert total.item() == pytest.approx(np.trapezoid(density, frequencies), rel=0.02)
