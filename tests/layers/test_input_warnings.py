"""Warnings of misleading results, and silence in ordinary use."""

import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from matplotlib.figure import Figure
from torch import nn

from torchcwt import CWT, ICWT, CWTWarning, MultirateCWT, Scalogram, ScalogramLoss, Shrinkage, plot
from torchcwt.functional import cwt, icwt

pytestmark = pytest.mark.filterwarnings("error::torchcwt.CWTWarning")
NOISE = torch.randn(2, 4000, generator=torch.Generator().manual_seed(0))
GAP = NOISE.index_fill(1, torch.tensor(7), torch.nan)
HUM = torch.sin(2 * torch.pi * 60 / 44100 * torch.arange(4000)) + 0.01 * NOISE


def pair(layer):
    return nn.Sequential(layer, Shrinkage(layer), ICWT(layer))


@pytest.mark.parametrize(
    ("build", "given", "message"),
    [
        (CWT, [NOISE.T], r"shape \(4000, 2\).*taken for time.*x.mT"),
        (MultirateCWT, [NOISE[:1].T], r"shape \(4000, 1\)"),
        (Scalogram, [GAP], r"x\[0, 7\] is nan, the first of 2.*fill"),
        (lambda: ICWT(CWT()), [torch.full((59, 9), torch.inf + 0j)], r"coefficients\[0, 0\] is"),
        (ScalogramLoss, [NOISE, GAP], r"target\[0, 7\] is nan"),
        (lambda: Scalogram(log=True), [2e-5 * NOISE], "eps=1e-10 flattens.*smaller unit"),
        (lambda: Scalogram(log=True, power=1), [1e-13 * NOISE], "eps=1e-10 flattens"),
        (ScalogramLoss, [2e-5 * NOISE] * 2, "target is so small.*eps=1e-05"),
        (lambda: pair(CWT()), [2e-5 * NOISE], "below its threshold.*calibrate"),
        (lambda: CWT(scales=range(1, 129), sample_rate=360), [NOISE], "scales are in seconds"),
        (lambda: Scalogram(f_min=1e-4), [NOISE], "signal has 4000.*raise f_min"),
        (
            lambda: ScalogramLoss(sample_rate=44100),
            [HUM, HUM],
            "of the target's energy.*compensate",
        ),
    ],
)
def test_a_layer_warns_once(build, given, message):
    layer = build()
    with pytest.warns(CWTWarning, match=message) as caught:
        layer(*given)
    assert [warning.filename for warning in caught] == [__file__]
    layer(*given)


def test_a_call_on_meta_is_not_the_first():
    layer = CWT()
    layer(GAP.to("meta"))
    with pytest.warns(CWTWarning):
        layer(GAP)


def test_functions_and_plots_warn_every_time():
    prices = pd.Series(100 + NOISE[0].cumsum(0).numpy())
    for _ in range(2):
        with pytest.warns(CWTWarning, match=r"x\[0\] is nan.*dropna"):
            c = cwt(prices.pct_change())
        with pytest.warns(CWTWarning, match="is .?nan"):
            icwt(c)
        with pytest.warns(CWTWarning, match=r"output\[0, 0\] is .?nan"):
            plot.scalogram(CWT(), c, ax=Figure().subplots())
        for shape in (500, 3), (500, 64), (40, 3):
            with pytest.warns(CWTWarning, match="taken for time.*dim=") as caught:
                cwt(pd.DataFrame(np.ones(shape)))
            assert len(caught) == 1


def test_ordinary_use_is_silent(ecg):
    for x in NOISE, torch.zeros(500), ecg[:5000], torch.randn(512, 256), torch.ones(3):
        for layer in pair(CWT()), MultirateCWT(), Scalogram(hop_length=16, log=True):
            layer(x)
    ScalogramLoss()(NOISE, NOISE.flip(0) + 5)
    ScalogramLoss(sample_rate=44100, compensate=True)(HUM, HUM)
    Scalogram(log=True)(20 * NOISE)
    Scalogram()(1e-13 * NOISE)
    CWT(sample_rate=16000, f_min=50, f_max=5000, n_scales=96)(NOISE)
    cwt(pd.DataFrame(np.ones((500, 3))), dim=0)
    cwt(NOISE[0], scales=np.arange(1, 129))


def test_it_can_be_filtered():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("ignore", CWTWarning)
        cwt(GAP)
    assert not caught


EEG = {"sample_rate": 256, "f_min": 1, "f_max": 45, "hop_length": 32, "log": True, "causal": True}


def push_all(layer, x, size=64):
    stream = layer.stream()
    return [*map(stream.push, x.split(size, -1)), stream.flush()]


def test_a_stream_warns_once_of_nan_in_any_chunk():
    x = torch.randn(2, 2000)
    x[1, 700::40] = torch.nan
    cwt = CWT(f_min=0.05, boundary="full")
    with pytest.warns(CWTWarning, match="is nan"):
        c = cwt(x)
    for layer, given in (Scalogram(**EEG), x), (cwt, x), (ICWT(cwt), c):
        with pytest.warns(CWTWarning, match=r"chunk\[1, .*nan.*longest filter") as caught:
            push_all(layer, given)
        assert len(caught) == 1


def test_a_stream_warns_of_volts_of_a_transposed_chunk_and_of_a_short_signal():
    with pytest.warns(CWTWarning, match="chunk is so small") as caught:
        push_all(Scalogram(**EEG), 1e-5 * torch.randn(4, 2000))
    assert len(caught) == 1
    for shape in (256, 4), (160, 1):
        with pytest.warns(CWTWarning, match="taken for time"):
            Scalogram(**EEG).stream().push(torch.randn(shape))
    with pytest.warns(CWTWarning, match="f_min gives a row that spans"):
        push_all(Scalogram(**EEG), torch.randn(100))


def test_ordinary_streams_are_quiet():
    layer = Scalogram(**EEG)
    push_all(layer, torch.cat([torch.zeros(2, 1000), 10 * torch.randn(2, 1000)], -1))
    layer.stream().push(torch.randn(64, 1))
    layer.stream().push(torch.randn(128, 4) + 20 * torch.randn(128, 1))
