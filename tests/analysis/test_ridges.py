"""Ridges and modes where widths and costs must follow the wavelet and the signal."""

import numpy as np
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


def assert_followed(frequency, amplitude, rate, f_min=None):
    cycles = frequency.cumsum(0) / rate
    layer = Synchrosqueezing(sample_rate=rate, f_min=f_min)
    (ridge,) = layer.ridges(layer((amplitude * torch.cos(2 * torch.pi * cycles)).float()))
    # Within two cycles from an end, the mirror image of the sweep shows too.
    inside = (cycles > 2) & (cycles < cycles[-1] - 2)
    assert (ridge / frequency)[inside].log2().abs().max() < 0.2


def test_a_fast_sweep_that_fades_is_followed():
    frequency = 10 * 20 ** torch.linspace(0, 1, 1000, dtype=torch.float64)
    assert_followed(frequency, 10 / frequency, 1000)


@pytest.mark.parametrize("seed", range(30))
def test_random_sweeps_are_followed(seed):
    rng = np.random.default_rng(seed)
    length, high = int(600 * 8 ** rng.random()), 0.06 * 4 ** rng.random()
    low, along = max(high / rng.uniform(3, 30), 8 / length), torch.linspace(0, 1, length).double()
    frequency = low * (high / low) ** along if rng.random() < 0.7 else low + (high - low) * along
    frequency = frequency.flip(0) if rng.random() < 0.5 else frequency
    assert_followed(frequency, (low / frequency) ** rng.uniform(-1, 2), 1, low / 2)


def test_a_ridge_stays_with_its_tone_in_noise_and_across_a_gap():
    layer = Synchrosqueezing(sample_rate=1000, f_min=10)
    ridges = layer.ridges(layer(tone(50) + 2 * torch.randn(20, 2000)))
    assert ((ridges / 50).log2().abs() > 0.2).float().mean() < 0.03
    with_gap = tone(40) * ((T - 1).abs() > 0.08).float()
    (ridge,) = layer.ridges(layer(with_gap + 0.3 * tone(160)))
    assert ridge[MIDDLE].max() < 60


@pytest.mark.parametrize("wavelet", ["morlet", "morse", "bump"])
def test_a_mode_has_its_tones_amplitude_up_to_the_ends_of_the_band(wavelet):
    layer = Synchrosqueezing(wavelet, sample_rate=1000, f_min=20)
    for frequency in 21, 25, 100, 250, 280, 0.97 * layer.f_max:
        s = layer(tone(frequency))
        (mode,) = layer.modes(s, layer.ridges(s))
        assert (mode - tone(frequency))[800:-800].abs().max() < 0.01
