"""False alarms are counted on fresh noise, away from the ends."""

import math

import numpy as np
import pytest
import torch
from scipy import signal

from torchcwt import CWT, Coherence, MultirateCWT, Scalogram, Synchrosqueezing, significance

from ..helpers import BAND, BOTH, error, shake, slow_everywhere

ROWS = {"frequencies": [0.5, 0.3, 0.1, 0.03], "compensate": False}


def red(shape, lag1, variance=1, seed=0):
    white = np.random.default_rng(seed).standard_normal((shape[0], shape[1] + 500))
    noise = signal.lfilter([math.sqrt(variance * (1 - lag1**2))], [1, -lag1], white)
    return torch.from_numpy(noise[:, 500:]).float()


def assert_false_alarms(values, levels, p=0.95):
    """In each row of (batch, rows, columns)."""
    rates = (values > levels[:, None]).double().mean((0, 2)) / (1 - p)
    assert 0.8 < rates.min() <= rates.max() < 1.2, rates


@pytest.mark.parametrize("wavelet", ["morlet", "paul", "ricker", "vr"])
@pytest.mark.parametrize(("lag1", "norm"), [(0, "amplitude"), (0.9, "energy"), (-0.6, 0.5)])
def test_power_and_cross_power(wavelet, lag1, norm):
    layer = CWT(wavelet, norm=norm, **ROWS)
    x, y = (
        layer(noise)[..., 500:-500]
        for noise in (red((60, 6000), lag1, 3), red((60, 6000), 0.3, seed=1))
    )
    assert_false_alarms(x.abs().square(), significance.power(layer, lag1, 3))
    assert_false_alarms(x.abs().square(), significance.power(layer, lag1, 3, p=0.8), 0.8)
    assert_false_alarms((x * y).abs(), significance.cross_power(layer, (lag1, 0.3), (3, 1)))


@pytest.mark.parametrize("wavelet", ["morlet", "ricker"])
@pytest.mark.parametrize("hop", [1, 20])
def test_global_power(wavelet, hop):
    layer = CWT(wavelet, hop_length=hop, **ROWS)
    power = layer(red((100, 32_000), 0.7, 2))[..., 1000 // hop : -1000 // hop].abs().square()
    means = power.unflatten(-1, (100, -1)).mean(-1)
    assert_false_alarms(means, significance.global_power(layer, 300, 0.7, 2))


@pytest.mark.parametrize("options", [{"hop_length": 1}, {"hop_length": 50}, {"causal": True}])
def test_the_frames_of_a_scalogram(options):
    layer = Scalogram(**{"hop_length": 8, **ROWS, **options})
    assert_false_alarms(layer(red((60, 10_000), 0.5))[..., 40:-40], significance.power(layer, 0.5))


def test_learned_rows():
    layer = shake(CWT(learn=BOTH, **ROWS), 0.3)
    power = layer(red((60, 6000), 0.8))[..., 500:-500].abs().square()
    assert_false_alarms(power, significance.power(layer, 0.8))


def test_the_levels_of_torrence_and_compo():
    layer = CWT(frequencies=[0.1, 0.01], norm="energy")
    assert error(significance.power(layer, 0, 2), torch.full((2,), 5.9915)) < 1e-4
    assert error(significance.cross_power(layer, (0, 0)), torch.full((2,), 3.999 / 2)) < 2e-4
    real = CWT("ricker", frequencies=[0.1, 0.01], norm="energy")
    assert error(significance.power(real, 0), torch.full((2,), 3.8415)) < 1e-4
    assert error(significance.cross_power(real, (0, 0)), torch.full((2,), 2.182)) < 2e-4
    assert error(significance.global_power(layer, 1, 0.5), significance.power(layer, 0.5)) < 1e-12


def test_levels_for_a_batch_and_for_other_layers():
    x, layer = torch.cat([red((1, 500), 0.2), red((1, 500), 0.8, 5)]), CWT(**BAND)
    levels = significance.global_power(layer, 500, significance.lag1(x), x.var(-1))
    alone = [significance.global_power(layer, 500, significance.lag1(s), s.var()) for s in x]
    assert error(levels, torch.stack(alone)) < 1e-5
    assert torch.equal(
        significance.power(MultirateCWT(**BAND), 0.5), significance.power(layer, 0.5)
    )


@pytest.mark.parametrize("wavelet", ["morlet", "paul"])
@slow_everywhere
def test_coherence(wavelet):
    layer = Coherence(wavelet, f_min=0.04, f_max=0.4, voices_per_octave=6)
    levels = significance.coherence(layer, 400, (0.7, 0.2), torch.Generator().manual_seed(1))
    again = significance.coherence(layer, 400, (0.7, 0.2), torch.Generator().manual_seed(1))
    assert torch.equal(levels, again)
    c = layer(red((400, 400), 0.7), red((400, 400), 0.2, seed=1))
    assert_false_alarms(c[..., 60:-60].abs().square(), levels)


@pytest.mark.parametrize(("rows", "level"), [(7.2, 0.747), (8.2, 0.714), (12, 0.626), (13, 0.597)])
def test_the_box_decides_the_level(rows, level):
    layer = Coherence(scales=2 * 2 ** (np.arange(49) / 12), octaves=rows / 12, boundary="zero")
    levels = significance.coherence(layer, 300, (0, 0), surrogates=100)
    assert float(levels.median()) == pytest.approx(level, abs=0.015)


@pytest.mark.parametrize("lag1", [-0.8, 0, 0.1, 0.4, 0.72, 0.98])
def test_lag1(lag1):
    x = red((20, 5000), lag1)
    assert (significance.lag1(x + 100) - lag1).abs().max() < 0.06
    assert float(significance.lag1(1e-25 * x).mean()) == pytest.approx(lag1, abs=0.01)
    assert significance.lag1(np.full(10, 0.1)) == 0


def test_errors():
    layer = CWT(**BAND)
    for call, message in [
        (lambda: significance.power(layer, 1), "lag1=1 .*between -1 and 1"),
        (lambda: significance.global_power(layer, 10, math.nan), "lag1=nan"),
        (lambda: significance.cross_power(layer, (0, -1.5)), "lag1s=-1.5 .*between -1 and 1"),
        (lambda: significance.coherence(Coherence(), 9, (2, 0)), "lag1s=2 "),
        (lambda: significance.cross_power(layer, 0.5), "lag1s=0.5 is not a pair"),
        (lambda: significance.power(layer, 0, -1), "variance=-1"),
        (lambda: significance.power(layer, 0, p=95), "p=95 is not a probability"),
        (lambda: significance.power(Synchrosqueezing(), 0), "pass a CWT"),
        (lambda: significance.power(Scalogram(n_frames=9), 0), "pass signal_length"),
        (lambda: significance.coherence(layer, 100, (0, 0)), "pass a Coherence"),
        (lambda: significance.lag1([1, 2]), "3 samples or more"),
        (lambda: significance.lag1([1, 2, math.nan]), r"x\[2\] is nan"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            call()
