"""Ridges and modes where widths and costs must follow the wavelet and the signal."""

import pytest
import torch

from torchcwt import CWTWarning, Morlet, Morse, Synchrosqueezing

T = torch.arange(2000).double() / 1000
MIDDLE = slice(600, -600)


def tone(frequency):
    return torch.cos(2 * torch.pi * frequency * T).float()


@pytest.mark.parametrize("rate", [1000, 2000, 8000])
@pytest.mark.parametrize("fall", [0, 1, 2])
@pytest.mark.parametrize("upwards", [True, False])
def test_a_sweep_is_followed_as_it_fades(rate, fall, upwards):
    frequency = 10 * 30 ** torch.linspace(0, 1, 2 * rate, dtype=torch.float64)
    frequency = frequency if upwards else frequency.flip(0)
    x = (10 / frequency) ** fall * torch.cos(2 * torch.pi * frequency.cumsum(0) / rate)
    layer = Synchrosqueezing(sample_rate=rate, f_min=5)
    (ridge,) = layer.ridges(layer(x.float()))
    # Within two cycles of 10 Hz from an end, the mirror image of the sweep shows too.
    assert (ridge / frequency - 1)[rate // 5 : -rate // 5].abs().max() < 0.05


@pytest.mark.parametrize(
    ("wavelet", "second"), [(Morlet(60), 115), (Morlet(30), 125), (Morse(beta=200, gamma=20), 112)]
)
def test_a_narrow_wavelet_separates_close_tones(wavelet, second):
    layer = Synchrosqueezing(wavelet, sample_rate=1000, f_min=20)
    tones = torch.stack([tone(100), tone(second)])
    s = layer(tones.sum(0))
    ridges = layer.ridges(s, 2)
    assert ridges[:, 1000].tolist() == pytest.approx([100, second], abs=0.1)
    assert (layer.modes(s, ridges) - tones)[:, MIDDLE].abs().max() < 0.01
    assert (layer.modes(s, ridges[:1]) - tones[0])[:, MIDDLE].abs().max() < 0.01


def test_modes_count_nothing_twice():
    layer = Synchrosqueezing(sample_rate=1000)
    s = layer(x := tone(50 + 25 * T) + tone(150 - 25 * T))
    ridges = layer.ridges(s, 2)
    assert (layer.modes(s, ridges).sum(0) - x)[MIDDLE].abs().max() < 0.2
    twice = layer.modes(s, ridges[[0, 0]])
    torch.testing.assert_close(twice.sum(0), layer.modes(s, ridges[:1])[0])


@pytest.mark.parametrize(("frequency", "option"), [(7, "f_min"), (8, "f_min"), (260, "f_max")])
def test_a_tone_beyond_the_rows_reads_as_itself(frequency, option):
    layer = Synchrosqueezing(sample_rate=1000, f_min=10, f_max=200)
    with pytest.warns(CWTWarning, match=option):
        (ridge,) = layer.ridges(layer(tone(frequency)))
    assert (ridge[MIDDLE] / frequency - 1).abs().max() < 0.01


@pytest.mark.parametrize(("frequency", "option"), [(1, "f_min"), (400, "f_max")])
@pytest.mark.parametrize("noise", [0, 0.05])
def test_a_tone_far_beyond_the_rows_warns(frequency, option, noise):
    layer = Synchrosqueezing(sample_rate=1000, f_min=10, f_max=200)
    with pytest.warns(CWTWarning, match=option):
        layer.ridges(layer(tone(frequency) + noise * torch.randn(2000)))


def test_an_offset_a_trend_or_noise_does_not_warn():
    layer = Synchrosqueezing(sample_rate=1000, f_min=10, f_max=200)
    for x in tone(50) + 1000, tone(50) + 3 * T, tone(50) + torch.randn(2000):
        assert layer.ridges(layer(x)).median().item() == pytest.approx(50, rel=0.02)
    layer.ridges(layer(torch.stack([torch.zeros(2000), torch.ones(2000), torch.randn(2000)])))


def test_an_analytic_mode_has_the_amplitude_and_the_phase():
    layer, amplitude = Synchrosqueezing(sample_rate=1000), 1 + 0.5 * torch.sin(4 * T)
    phase = 2 * torch.pi * 60 * T + 1
    s = layer(amplitude * phase.cos())
    mode = layer.modes(s, ridges := layer.ridges(s), analytic=True)
    torch.testing.assert_close(mode.real, layer.modes(s, ridges))
    assert (mode - torch.polar(amplitude, phase))[:, MIDDLE].abs().max() < 1e-3
