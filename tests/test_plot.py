import numpy as np
import pytest
import torch
from matplotlib.figure import Figure

from torchcwt import CWT, Coherence, MultirateCWT, Scalogram, Synchrosqueezing, plot, significance

from .helpers import BOTH

ROWS = {"sample_rate": 100, "f_min": 2, "f_max": 32, "n_scales": 17}


@pytest.mark.parametrize(
    "layer",
    [
        CWT(**ROWS),
        CWT(boundary="full", compensate=False, oversample=2, **ROWS),
        CWT(hop_length=7, learn=BOTH, **ROWS),
        CWT(sample_rate=100, frequencies=[8, 2, 30]),
        CWT(sample_rate=100, frequencies=[8]),
        Scalogram(hop_length=10, log=True, power=1, **ROWS),
        Scalogram(hop_length=10, **ROWS),
        Scalogram(hop_length=10, compensate=True, **ROWS),
        MultirateCWT(signal_length=3000, **ROWS),
    ],
    ids=repr,
)
def test_a_burst_is_drawn_at_its_time_frequency_and_level(layer):
    t = torch.arange(3000) / 100
    x = 10 * torch.cos(2 * torch.pi * 8 * t) * torch.exp(-((t - 12) ** 2) / 2)
    ax = plot.scalogram(layer, layer(x[None]), ax=Figure().subplots())
    mesh, *veils = ax.collections
    row, column = np.unravel_index(mesh.get_array().argmax(), mesh.get_array().shape)
    (t0, f0), (t1, f1) = mesh.get_coordinates()[[row, row + 1], [column, column + 1]]
    assert f0 < 8 < f1
    assert (t0 + t1) / 2 == pytest.approx(12, abs=0.1)
    assert mesh.get_array().max() == pytest.approx(20, abs=0.2)
    assert (ax.get_yscale(), ax.get_xlabel(), ax.get_ylabel()) == (
        "log",
        "time (s)",
        "frequency (Hz)",
    )
    assert len(veils) == 2
    assert mesh.colorbar is not None


def test_silence_and_a_batch():
    cwt = CWT()
    assert plot.scalogram(cwt, cwt(torch.zeros(1)).numpy()).get_xlabel() == "time (samples)"
    with pytest.raises(ValueError, match=r"output has shape \(2, 59, 9\); pick one signal"):
        plot.scalogram(cwt, cwt(torch.zeros(2, 9)))


@pytest.mark.parametrize("wavelet", ["morlet", "ricker"])
def test_the_filter_bank_adds_up_to_one(wavelet):
    ax = plot.filter_bank(
        CWT(wavelet, norm="energy", **{**ROWS, "n_scales": 40}), ax=Figure().subplots()
    )
    *rows, total = (line.get_ydata() for line in ax.lines)
    assert len(rows) == 42
    np.testing.assert_allclose(sum(rows), total)
    np.testing.assert_allclose(total, 1, atol=0.02)


def test_units_and_a_short_frequency_axis():
    layer = CWT(sample_rate=4, f_min=0.2, f_max=0.8)
    ax = plot.scalogram(layer, layer(torch.randn(400)), time_unit="years", ax=Figure().subplots())
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("time (years)", "frequency (cycles per year)")
    labels = {label.get_text() for label in ax.get_yticklabels(which="both")}
    assert {"0.2", "0.3", "0.8"} <= labels
    assert not any("10^" in label for label in labels)
    ax = plot.filter_bank(layer, frequency_unit="1/km", ax=Figure().subplots())
    assert ax.get_xlabel() == "frequency (1/km)"


def burst(phase=0.0):
    t = torch.arange(3000) / 100
    return 10 * torch.cos(2 * torch.pi * 8 * t + phase) * torch.exp(-((t - 12) ** 2) / 2)


@pytest.mark.parametrize("layer", [CWT(**ROWS), Scalogram(hop_length=10, log=True, **ROWS)])
def test_the_contour_surrounds_what_is_significant(layer):
    options = {"cone": False, "start": 1000, "ax": Figure().subplots()}
    ax = plot.scalogram(layer, layer(burst()), significance=significance.power(layer, 0), **options)
    (outline,) = ax.collections[1].get_paths()
    assert outline.contains_point((1012, 8))
    assert outline.get_extents().width < 6
    with pytest.raises(ValueError, match="a level for each of the 17 wavelet rows"):
        plot.scalogram(layer, layer(burst()), significance=torch.ones(19), **options)


def test_the_squeezed_transform_has_its_ridges():
    layer = Synchrosqueezing(**ROWS)
    s = layer(burst().requires_grad_())
    (line,) = plot.synchrosqueezing(layer, s, layer.ridges(s), ax=Figure().subplots()).lines
    assert np.interp(12, *line.get_data()) == pytest.approx(8, abs=0.01)


def test_the_arrows_point_up_where_x_leads_by_a_quarter():
    layer, noise = Coherence(**ROWS), 0.1 * torch.randn(2, 3000)
    c = layer(burst(torch.pi / 2) + noise[0], burst() + noise[1])
    ax = plot.coherence(layer, c, significance=torch.full((17,), 0.99), ax=Figure().subplots())
    mesh, _, arrows, *veils = ax.collections
    assert (mesh.get_clim(), len(veils)) == ((0, 1), 2)
    assert arrows.V.min() > 0.98
    assert abs(arrows.X - 12).max() < 4
