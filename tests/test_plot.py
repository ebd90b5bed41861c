from functools import partial

import numpy as np
import pandas as pd
import pytest
import torch
from matplotlib import dates
from matplotlib.figure import Figure

from torchcwt import (
    CWT,
    Coherence,
    CWTWarning,
    MultirateCWT,
    Scalogram,
    Synchrosqueezing,
    plot,
    significance,
)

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


MONTHS = pd.date_range("1800-01-01", periods=3000, freq="MS")


@pytest.mark.parametrize(
    "times",
    [MONTHS, MONTHS.to_numpy(), list(MONTHS.date), MONTHS.to_period(), MONTHS.tz_localize("UTC")],
    ids=["index", "array", "list", "periods", "zone"],
)
@pytest.mark.parametrize(
    "kind", [CWT, MultirateCWT, partial(Scalogram, n_frames=300), partial(CWT, boundary="full")]
)
def test_dates_and_periods(kind, times):
    layer = kind(sample_rate=12, f_min=0.24, f_max=3.84, n_scales=17)
    ax = plot.scalogram(layer, layer(burst()), times=times, periods=True, ax=Figure().subplots())
    mesh = ax.collections[0]
    row, column = np.unravel_index(mesh.get_array().argmax(), mesh.get_array().shape)
    (t0, p0), (t1, p1) = mesh.get_coordinates()[[row, row + 1], [column, column + 1]]
    assert p1 < 1 / 0.96 < p0
    assert (t0 + t1) / 2 == pytest.approx(dates.date2num(MONTHS[1200]), abs=100)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("date", "period (years)")
    assert any(label.get_text() in ("1880", "1900") for label in ax.get_xticklabels())


@pytest.mark.parametrize(
    ("times", "rate", "label", "unit", "middle"),
    [
        (pd.to_timedelta(5 + np.arange(200), "min"), 1, "time (s)", "minutes", 104.5 * 60),
        (pd.date_range("2020", periods=200, freq="100ns"), 1e7, "time since 2020", "s", 99.5e-7),
        (10**18 + np.arange(200), 1, f"time since {10**18}", "samples", 99.5),
        (pd.period_range("1500", periods=200, freq="Y"), 1, "date", "years", -370.5 * 365.2425),
    ],
)
def test_durations_and_extreme_dates(times, rate, label, unit, middle):
    layer = CWT(sample_rate=rate, f_min=rate / 20)
    ax = plot.scalogram(
        layer, layer(torch.randn(200)), times=times, periods=True, ax=Figure().subplots()
    )
    assert ax.get_xlabel().startswith(label)
    assert ax.get_ylabel() == f"period ({unit})"
    assert np.mean(ax.get_xlim()) == pytest.approx(middle, rel=1e-4)


@pytest.mark.parametrize("kind", [CWT, Scalogram])
def test_decibels_are_not_taken_for_a_layers_output(kind):
    layer = kind(f_min=0.05)
    magnitude = layer(torch.randn(500)).abs()
    plot.scalogram(layer, magnitude, ax=Figure().subplots())
    with pytest.warns(CWTWarning, match="already in decibels"):
        plot.scalogram(layer, 20 * (magnitude / magnitude.mean()).log10(), ax=Figure().subplots())


def test_numbers_as_times_and_the_colours_in_every_picture():
    squeezing, coherence, x = Synchrosqueezing(**ROWS), Coherence(**ROWS), burst()
    times, s = 500 + 2 * np.arange(3000), squeezing(x)
    for draw in (
        partial(plot.scalogram, CWT(**ROWS), CWT(**ROWS)(x)),
        partial(plot.coherence, coherence, coherence(x, x + torch.randn(3000))),
        partial(plot.synchrosqueezing, squeezing, s, squeezing.ridges(s)),
    ):
        ax = draw(times=times, periods=True, cmap="gray", colorbar=False, ax=Figure().subplots())
        assert ax.get_xlim() == pytest.approx((499, 6499))
        assert (ax.get_xlabel(), ax.get_ylabel()) == ("time", "period (s)")
        assert (ax.collections[0].cmap.name, ax.figure.axes) == ("gray", [ax])
    assert np.interp(2900, *ax.lines[0].get_data()) == pytest.approx(1 / 8, rel=0.01)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"times": range(99)}, "times has 99 values, which give 10 columns, but output has 20"),
        ({"times": range(200), "length": 199}, "times has 200 values; pass one for each of length"),
        ({"times": range(200), "start": 5}, "start=5 conflicts with times"),
        ({"times": range(200, 0, -1)}, r"times\[1\] is 199, which is not later"),
        ({"times": MONTHS[:199].insert(3, pd.NaT)}, r"times\[3\] is NaT"),
        ({"times": ["2000-01-01"] * 200}, "pass numbers or dates"),
    ],
)
def test_bad_times(options, message):
    layer = Scalogram(hop_length=10)
    with pytest.raises((ValueError, TypeError), match=message):
        plot.scalogram(layer, layer(torch.randn(200)), **options)


@pytest.mark.parametrize("n_scales", [3, 40])
def test_the_cone_is_the_smooth_curve_of_torrence_and_compo(n_scales):
    layer = CWT(sample_rate=100, f_min=2, f_max=16, n_scales=n_scales)
    ax = plot.scalogram(layer, layer(burst()), ax=Figure().subplots())
    times, frequencies = ax.collections[1].get_paths()[0].vertices.T
    edge = times > 0
    assert len(set(frequencies[edge])) >= 100
    e_folding = np.sqrt(2) * 6 / (2 * np.pi * frequencies[edge])
    ratio = times[edge] / e_folding
    assert np.ptp(ratio) < 1e-6
    assert 1 <= ratio[0] < 1.2  # A filter's extent is measured on a grid, and rounded up.
