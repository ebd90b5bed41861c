import pickle

import numpy as np
import pytest
import torch
from scipy import signal
from torch import nn
from torch.autograd import gradcheck

from torchcwt import CWT, ICWT, CWTWarning, Morlet, MultirateCWT, Scalogram, Shrinkage

from ..helpers import BAND, FAMILIES, SMALL, error, randn


@pytest.mark.parametrize(("mode", "power"), [("soft", 1), ("garrote", 2)])
@pytest.mark.parametrize("wavelet", ["morlet", "ricker"])
def test_the_rule_keeps_the_phase(mode, power, wavelet):
    cwt = CWT(wavelet, **SMALL)
    layer, c = Shrinkage(cwt, mode=mode, noise=0.5).double(), cwt(randn(2, 200))
    size = c.abs() * (1 - (layer.thresholds[:, None] / c.abs()) ** power).clamp(min=0)
    assert error(layer(c), c.sgn() * size) < 1e-14
    assert 0.2 < (size == 0).float().mean() < 0.9
    assert gradcheck(
        lambda t, c: torch.func.functional_call(layer, {"log_threshold": t}, c),
        (layer.log_threshold, c.requires_grad_()),
        fast_mode=True,
    )


@pytest.mark.parametrize("wavelet", ["morlet", "ricker", "vr"])
@pytest.mark.parametrize("norm", ["amplitude", "energy"])
def test_thresholds_start_at_the_noise_of_each_row(wavelet, norm):
    cwt = CWT(wavelet, norm=norm, **BAND)
    c = cwt(3 * torch.randn(100_000))
    expected = 1.5 * c.abs().square().mean(-1).sqrt()
    given = Shrinkage(cwt, noise=3, factor=1.5)
    found = (Shrinkage(cwt, factor=1.5).calibrate(c, per_row=flag) for flag in (False, True))
    for layer in given, *found:
        torch.testing.assert_close(layer.thresholds, expected, rtol=0.06, atol=0)


@pytest.mark.parametrize("kind", [CWT, MultirateCWT])
@pytest.mark.parametrize("mode", ["soft", "garrote"])
def test_it_denoises_before_training_and_better_after(kind, mode):
    t = torch.arange(4000.0)
    clean = torch.sin(0.1 * t + 2e-5 * t**2)
    noisy, transform = clean + 0.5 * torch.randn(4, 4000), kind(signal_length=4000)
    shrinkage = Shrinkage(transform, mode=mode).calibrate(transform(noisy))
    model = nn.Sequential(transform, shrinkage, ICWT(transform))
    before = error(model(noisy), clean.expand(4, -1))
    assert before < 0.5 * error(noisy, clean.expand(4, -1))
    optimiser = torch.optim.Adam(model.parameters(), 0.1)
    for _ in range(10):
        optimiser.zero_grad()
        (model(noisy) - clean).square().mean().backward()
        optimiser.step()
    assert error(model(noisy), clean.expand(4, -1)) < 0.9 * before


def test_calibrating_on_silence_lets_everything_through():
    cwt = CWT(**SMALL)
    layer, c = Shrinkage(cwt).calibrate(cwt(torch.zeros(50))), cwt(torch.randn(50))
    layer(c).abs().sum().backward()
    assert torch.equal(layer(c), c)
    assert layer.log_threshold.grad.isfinite().all()


def test_bad_input():
    layer = Shrinkage(CWT(**SMALL))
    with pytest.raises(ValueError, match=r"shape \(5, 9\).*7 rows"):
        layer(torch.zeros(5, 9))
    with pytest.raises(ValueError, match="not all finite"):
        layer.calibrate(torch.full((7, 9), torch.nan))
    with pytest.raises(ValueError, match="mode='hard' is unknown"):
        Shrinkage(CWT(), mode="hard")
    with pytest.raises(TypeError, match="transform=Scalogram"):
        Shrinkage(Scalogram())


@pytest.mark.parametrize("kind", [CWT, MultirateCWT])
@pytest.mark.parametrize(
    "options", [{}, {"boundary": "full"}, {"compensate": False}, {"wavelet": "dog"}]
)
@pytest.mark.parametrize("silent", [0, 0.6])
def test_calibration_leaves_out_silence(kind, options, silent):
    layer, x = kind(**options), 0.3 * torch.randn(3, 6000)
    x[:2, : int(silent * 6000)] = x[2] = 0
    found = Shrinkage(layer).calibrate(layer(x))
    assert error(found.thresholds, Shrinkage(layer, noise=0.3).thresholds) < 0.06


@pytest.mark.parametrize("kind", [CWT, MultirateCWT])
@pytest.mark.parametrize("name", FAMILIES)
def test_faint_noise_is_told_from_silence_in_float64(kind, name):
    layer, t = kind(FAMILIES[name]), torch.arange(20_000.0).double()
    burst = 3e6 * torch.sin(0.9 * t) * torch.exp(-(t - 5000).abs() / 40) * (t > 5000)
    x = torch.randn(2, 20_000).double()
    x[0] += burst
    x[1, 4000:] = 0
    assert Shrinkage(layer).estimate_noise(layer(x)).tolist() == pytest.approx([1, 1], rel=0.15)


T = torch.arange(4000.0)
TONE = torch.sin(2 * torch.pi * 0.016 * T)
BURST = TONE * torch.exp(-(((T - 2000) / 300) ** 2))


def gain(cleaned, noisy, clean):
    """In decibels, for each signal."""
    return 20 * ((noisy - clean).norm(dim=-1) / (cleaned - clean).norm(dim=-1)).log10()


@pytest.mark.parametrize("kind", [CWT, MultirateCWT])
@pytest.mark.parametrize("levels", [[1, 1, 0.01], [1, 0.01], [[1e4, 1], [1e-4, 30]]])
def test_each_signal_is_cleaned_at_its_own_level(kind, levels):
    cwt, levels = kind(signal_length=4000), torch.tensor(levels)
    clean = levels[..., None] * TONE
    noisy = clean + 0.3 * levels[..., None] * torch.randn(clean.shape)
    layer, c = Shrinkage(cwt), cwt(noisy)
    noise = layer.estimate_noise(c)
    torch.testing.assert_close(noise, 0.3 * levels, rtol=0.1, atol=0)
    assert gain(ICWT(cwt)(layer(c, noise=noise)), noisy, clean).min() > 12
    with pytest.warns(CWTWarning, match=r"levels range from.*noise=shrinkage.estimate_noise"):
        layer.calibrate(c)


def test_a_given_level_equals_a_layer_that_is_built_for_it():
    cwt = CWT(**SMALL)
    c, levels = cwt(randn(2, 3, 300)), torch.tensor([0.2, 0.7], dtype=torch.float64)
    for layer in Shrinkage(cwt).double(), Shrinkage(cwt).double().calibrate(c):
        for got, own, level in zip(layer(c, levels), c, levels.tolist(), strict=True):
            assert error(got, Shrinkage(cwt, noise=level).double()(own)) < 1e-6
            assert error(got, layer(own, level)) < 1e-14
    assert torch.equal(layer(c, 0), c)
    assert gradcheck(lambda noise: layer(c, noise), levels.requires_grad_(), fast_mode=True)
    with pytest.raises(ValueError, match=r"noise has shape \(3,\), but the signals have \(2, 3\)"):
        layer(c, torch.ones(3))
    with pytest.raises(ValueError, match="noise has -1"):
        layer(c, torch.tensor([1.0, -1]))


def test_the_level_is_saved_and_is_inferred_for_older_checkpoints():
    cwt = CWT(**SMALL)
    saved = Shrinkage(cwt).calibrate(cwt(3 * torch.randn(4000))).state_dict()
    for state in saved, {"log_threshold": saved["log_threshold"]}:
        layer = Shrinkage(cwt)
        layer.load_state_dict(state)
        assert layer.log_noise.item() == pytest.approx(saved["log_noise"].item(), abs=1e-5)


@pytest.mark.parametrize("offset", [5, -300])
@pytest.mark.parametrize("options", [{}, {"boundary": "periodic"}, {"wavelet": "ricker"}])
def test_calibrating_each_row_keeps_an_offset(offset, options):
    cwt, clean = CWT(**options), BURST + offset
    c = cwt(noisy := clean + 0.3 * torch.randn(4000))
    assert gain(ICWT(cwt)(Shrinkage(cwt).calibrate(c, per_row=True)(c)), noisy, clean) > 10


@pytest.mark.parametrize("kind", [CWT, MultirateCWT])
@pytest.mark.parametrize("band", [0.33, 0.25, 0.15])
def test_low_passed_noise_is_found(kind, band):
    cwt, low_pass = kind(signal_length=4000), signal.butter(8, band, output="sos")
    noise = torch.from_numpy(signal.sosfiltfilt(low_pass, 0.3 * randn(4000)).copy()).float()
    c = cwt(noisy := TONE + noise)
    found, given = (
        gain(ICWT(cwt)(layer(c)), noisy, TONE)
        for layer in (Shrinkage(cwt).calibrate(c), Shrinkage(cwt, noise=0.3))
    )
    assert found > given - 1.5 > 4


@pytest.mark.parametrize("boundary", ["symmetric", "zero"])
def test_an_offset_does_not_hide_that_all_else_is_removed(boundary):
    cwt = CWT(boundary=boundary)
    with pytest.warns(CWTWarning, match="every wavelet coefficient.*flat.*calibrate"):
        Shrinkage(cwt)(cwt(1 + 0.001 * TONE))
    Shrinkage(cwt)(cwt(1 + TONE))
    Shrinkage(cwt)(cwt(torch.ones(4000)))


def heartbeats(seed):
    """Pulses (8192,) at an uneven pace, with the slow wave of an ECG after each."""
    rng, t = np.random.default_rng(seed), np.arange(8192) / 360
    since = t - np.cumsum(rng.normal(rng.uniform(0.7, 1), 0.03, (35, 1)), 0)
    x = np.exp(-((since / 0.02) ** 2)) + 0.1 * np.exp(-(((since - 0.25) / 0.06) ** 2))
    return torch.from_numpy(x.sum(0) + 0.002 * rng.standard_normal(len(t))).float()


@pytest.mark.parametrize("cycles", [3, 4, 6])
def test_a_clean_signal_is_not_taken_for_low_passed_noise(cycles, ecg):
    cwt = CWT(Morlet(cycles), sample_rate=360, f_min=1, f_max=100)
    noise = signal.sosfiltfilt(signal.butter(8, 0.15, output="sos"), randn(4, 8192)).copy()
    transients = torch.from_numpy(noise) * torch.exp(-torch.arange(8192) / 1500)
    for x in *map(heartbeats, range(8)), *ecg[: 4 * 8192].view(4, -1), *transients:
        c = cwt(x)
        assert error(ICWT(cwt)(Shrinkage(cwt).calibrate(c)(c)) - x.mean(), x - x.mean()) < 0.1


@pytest.mark.parametrize("seed", range(12))
def test_low_passed_noise_is_found_under_random_signals(seed):
    rng = np.random.default_rng(seed)
    band, t = rng.uniform(0.1, 0.3), np.arange(int(rng.uniform(3000, 8000)))
    noise = signal.sosfiltfilt(signal.butter(8, band, output="sos"), rng.normal(0, 0.3, len(t)))
    sweep, burst = np.sin(band * np.pi * t**2 / (2 * len(t))), BURST.numpy()[t % 4000]
    cwt = CWT(Morlet(rng.choice([6, 12])))
    level = Shrinkage(cwt).estimate_noise(cwt(torch.tensor(noise + [0, sweep, burst][seed % 3])))
    assert 0.25 < level < 0.45


@pytest.mark.parametrize("kind", [CWT, MultirateCWT])
def test_hum_in_one_channel_takes_a_level_for_each_row(kind):
    cwt, t = kind(Morlet(12), sample_rate=256, f_min=1), torch.arange(5120) / 256
    hum = torch.tensor([[0.0], [0], [5], [0]]) * torch.sin(2 * torch.pi * 50 * t)
    clean, noise = (
        torch.sin(2 * torch.pi * 10 * t).expand(4, -1),
        hum + 0.2 * torch.randn(2, 4, 5120),
    )
    layer, c = Shrinkage(cwt), cwt(clean + noise[0])
    levels = layer.estimate_noise(cwt(noise[1]), per_row=True)
    assert levels.shape == (4, layer.rows)
    cleaned = ICWT(cwt)(layer(c, noise=levels))
    assert ((cleaned - clean).norm(dim=-1) / clean.norm(dim=-1)).max() < 0.14
    alone = Shrinkage(cwt).calibrate(cwt(noise[1, 2]), per_row=True)
    assert error(cleaned[2], ICWT(cwt)(alone(cwt(clean[2] + noise[0, 2])))) < 1e-5
    with pytest.warns(CWTWarning, match=r"levels in row \d+ range.*per_row=True"):
        layer.calibrate(cwt(noise[1]), per_row=True)
    layer.calibrate(cwt(noise[1]))


@pytest.mark.parametrize("wavelet", ["morlet", "ricker", Morlet(24)])
@pytest.mark.parametrize("shape", [(2, 100), (200, 300), (30, 5000)])
def test_alike_signals_calibrate_quietly(wavelet, shape):
    cwt, white = CWT(wavelet), torch.randn(shape)
    for x in white, white.cumsum(-1) * 0.1 + white + torch.randn(len(white), 1):
        assert Shrinkage(cwt).calibrate(cwt(x), per_row=True).thresholds.isfinite().all()


def test_levels_for_each_row_replace_a_calibrated_colour():
    cwt = CWT(**SMALL)
    c = cwt(randn(3, 2000).diff())
    layer, loaded = Shrinkage(cwt).calibrate(c, per_row=True), Shrinkage(cwt)
    loaded.load_state_dict(layer.state_dict())
    levels = layer.estimate_noise(c[:1], per_row=True)
    for calibrated in layer, loaded, pickle.loads(pickle.dumps(layer)):
        assert error(calibrated(c, levels), Shrinkage(cwt)(c, levels)) < 1e-5
    loaded.load_state_dict(Shrinkage(cwt).state_dict())
    assert loaded.state_dict().keys() == layer.calibrate(c).state_dict().keys()
    with pytest.raises(ValueError, match=r"shape \(7,\).*\(3, 7\) for each row"):
        layer(c, levels[0])


@pytest.mark.parametrize("per_row", [False, True])
def test_a_given_level_holds_after_calibrating_on_silence(per_row):
    cwt = CWT(**SMALL)
    layer, c = Shrinkage(cwt).calibrate(cwt(torch.zeros(50)), per_row=per_row), cwt(randn(500))
    assert error(layer(c, noise=0.3), Shrinkage(cwt, noise=0.3)(c)) < 1e-5
