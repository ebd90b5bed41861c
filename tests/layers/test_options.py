"""Choosing rows, and what a layer tells about itself."""

import numpy as np
import pytest
import torch
from scipy import signal

import torchcwt
from torchcwt import CWT, VR, Morlet, Scalogram

from ..helpers import BAND, BOUNDARIES, FAMILIES, error, randn, short_signals, worst


def test_the_log_grid_runs_from_high_to_low():
    cwt = CWT(sample_rate=16000, f_min=50, f_max=5000, n_scales=96)
    np.testing.assert_allclose(cwt.frequencies, np.geomspace(5000, 50, 96), rtol=1e-14)
    np.testing.assert_allclose(cwt.scales, 6 / (2 * np.pi * cwt.frequencies.numpy()), rtol=1e-14)
    octaves = CWT(f_min=0.05, f_max=0.4, voices_per_octave=2).frequencies
    np.testing.assert_allclose(octaves, 0.4 / 2 ** (np.arange(7) / 2))


@short_signals
def test_explicit_rows_keep_their_order():
    x, order = randn(300), [2, 0, 3, 1]
    sorted_rows = CWT(frequencies=[0.4, 0.1, 0.05, 0.01])
    shuffled = CWT(frequencies=sorted_rows.frequencies[order])
    assert worst(shuffled(x)[1:-1], sorted_rows(x)[1:-1][order]) < 1e-13
    assert worst(shuffled(x)[[0, -1]], sorted_rows(x)[[0, -1]]) < 1e-13
    assert CWT(scales=range(1, 5)).frequencies[0] > 0.5


@pytest.mark.parametrize("name", ["Morlet", "MORSE", "paul", "Bump", "DOG", "ricker", "vr"])
def test_every_name_works_with_no_options(name):
    cwt = CWT(name)
    assert type(cwt.wavelet).__name__.lower() == name.lower()
    assert cwt.boundary == ("zero" if name == "vr" else "symmetric")
    assert cwt(torch.randn(2, 3, 10)).shape == (2, 3, len(cwt.frequencies) + 2, 10)


def test_split_gives_views():
    cwt = CWT(n_scales=4)
    c = cwt(torch.randn(3, 20))
    parts = cwt.split(c)
    assert [part.shape[1] for part in parts] == [1, 4, 1]
    parts.residual.zero_(), parts.scaling.zero_()
    assert c[:, [0, -1]].abs().max() == 0
    assert CWT(n_scales=4, compensate=False).split(parts.wavelet).wavelet.shape == (3, 4, 20)


@short_signals
@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.parametrize("length", [1, 2, 63, 64])
def test_filters_are_what_the_periodic_layer_applies(name, length):
    cwt, x = CWT(FAMILIES[name], f_min=0.03, f_max=0.5, boundary="periodic"), randn(length)
    assert error(cwt(x) + 0j, torch.fft.ifft(torch.fft.fft(x) * cwt.filters(length))) < 1e-14


@short_signals
@pytest.mark.parametrize("name", ["morlet", "dog1", "vr"])
def test_symmetric_is_periodic_on_the_mirrored_signal(name):
    x, options = randn(101), {"f_min": 0.01, "f_max": 0.5}
    mirrored = CWT(FAMILIES[name], boundary="periodic", **options)(torch.cat([x, x.flip(0)]))
    assert worst(CWT(FAMILIES[name], boundary="symmetric", **options)(x), mirrored[:, :101]) < 1e-13


@pytest.mark.parametrize("name", ["morlet", "dog2"])
def test_oversampling_is_band_limited_interpolation(name):
    x, options = randn(101), {"boundary": "periodic", "f_min": 0.03, "f_max": 0.5}
    coarse, fine = (CWT(FAMILIES[name], oversample=n, **options) for n in (1, 3))
    assert worst(fine(x), signal.resample(coarse(x).numpy(), 303, axis=-1)) < 1e-12
    assert error(fine.times(101), torch.arange(303.0, dtype=torch.float64) / 3) < 1e-15


@pytest.mark.parametrize("boundary", BOUNDARIES)
def test_times_locate_an_impulse(boundary):
    cwt = CWT(sample_rate=10, f_min=0.5, f_max=2, boundary=boundary, hop_length=2)
    row = cwt(torch.eye(200)[84])[3]
    assert cwt.times(200).shape == row.shape
    assert float(cwt.times(200)[row.abs().argmax()]) in (pytest.approx(8.4, abs=0.11),)


@pytest.mark.parametrize("wavelet", ["morlet", "paul", "ricker", "vr"])
def test_the_ends_do_not_reach_into_the_cone(wavelet):
    x, options = randn(4000), {"f_min": 0.02, "f_max": 0.06, "compensate": False}
    cwt = CWT(wavelet, **options)
    cone, whole = cwt.cone_of_influence(2000), cwt(x)[:, 1000:3000]
    change = (cwt(x[1000:3000]) - whole).abs() / whole.abs().square().mean(1, keepdim=True).sqrt()
    assert change[cone].max() < 1e-2 < change[~cone].max()
    assert cone[0].sum() > cone[-1].sum() > 0


def test_the_cone_can_be_that_of_torrence_and_compo():
    cone = CWT(scales=[100.0], compensate=False).cone_of_influence(1000, tolerance=0.15)
    assert int((~cone[0, :500]).sum()) == pytest.approx(100 * 2**0.5, rel=0.2)


def test_frame_bounds_show_what_compensation_adds():
    assert CWT(**BAND).frame_bounds(500) == pytest.approx((1, 1), abs=0.02)
    assert CWT(compensate=False, **BAND).frame_bounds(500)[0] == 0


def test_delays_are_group_delays():
    assert CWT(**BAND).delays.abs().max() == 0
    vr = CWT(VR(0.1), sample_rate=100, frequencies=[2.0, 5.0])
    assert error(vr.delays, 1 / (0.1 * 2 * torch.pi * vr.frequencies)) < 1e-8


def test_repr_shows_what_differs_from_the_default():
    layer = Scalogram(Morlet(8), sample_rate=100, f_min=1, f_max=30, n_scales=4, log=True)
    rows = "Scalogram(Morlet(omega0=8.0), f_min=1, f_max=30, n_scales=4"
    assert repr(layer) == f"{rows}, sample_rate=100.0, log=True)"


def test_every_public_name_is_listed():
    public = {name for name in vars(torchcwt) if not name.startswith("_")} - {"plot", "sklearn"}
    assert public == set(torchcwt.__all__)


@pytest.mark.parametrize("learn", [(), "scales"])
def test_rows_come_back_as_they_were_given(learn):
    given = np.arange(1, 51)
    assert CWT(sample_rate=256, frequencies=given, learn=learn).frequencies.tolist() == [*given]
    assert CWT(sample_rate=360, scales=given / 7, learn=learn).scales.tolist() == [*given / 7]
    assert Scalogram(sample_rate=256, f_min=13, f_max=29).row_frequencies[[0, -1]].tolist() == [
        29,
        13,
    ]


@pytest.mark.parametrize("name", [name for name in FAMILIES if name != "vr"])
def test_the_cone_of_a_symmetric_wavelet_is_symmetric(name):
    cone = CWT(FAMILIES[name], sample_rate=360).cone_of_influence(4096)
    assert torch.equal(cone, cone.flip(-1))


@pytest.mark.parametrize(
    ("name", "value"),
    {
        "boundary": "zero",
        "wavelet": "paul",
        "sample_rate": 2,
        "norm": "energy",
        "causal": True,
        "learn": "scales",
        "hop_length": 2,
        "f_min": 0.1,
        "frequencies": [0.1],
    }.items(),
)
def test_an_option_that_would_have_no_effect_cannot_be_assigned(name, value):
    for layer in CWT(), Scalogram():
        before = repr(layer)
        with pytest.raises(AttributeError, match=f"{name}=.*build a new {type(layer).__name__}"):
            setattr(layer, name, value)
        assert repr(layer) == before
    with pytest.raises(AttributeError, match="build a new ScalogramLoss"):
        torchcwt.ScalogramLoss().sample_rate = 2


@short_signals
def test_a_subclass_may_keep_its_own_record_of_the_options():
    class Mine(CWT):
        def __init__(self, wavelet, f_min):
            super().__init__(wavelet, f_min=f_min, learn="scales")
            self.wavelet, self.f_min, self.sample_rate, self.learn = wavelet, f_min, 1, "scales"
            self.norm, self.f_min = torch.nn.LayerNorm(9), 2 * f_min

    class Framed(Scalogram):
        def __init__(self):
            super().__init__(hop_length=3)
            self.n_frames = 100

    assert Framed()(torch.randn(9)).shape[-1] == 3
    assert Mine("paul", 0.01)(torch.randn(9)).shape[-1] == 9
