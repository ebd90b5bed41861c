import pytest
import torch
from torch import nn
from torch.autograd import gradcheck

from torchcwt import CWT, ICWT, MultirateCWT, Scalogram, Shrinkage

from ..helpers import BAND, SMALL, error, randn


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
