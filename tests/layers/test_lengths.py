"""Padded batches, and a fixed number of frames."""

import numpy as np
import pytest
import torch
from matplotlib.figure import Figure

from torchcwt import CWT, ICWT, MultirateCWT, Scalogram, ScalogramLoss, plot
from torchcwt._forward.length_buckets import LengthBuckets

from ..helpers import (
    BAND,
    BOTH,
    BOUNDARIES,
    SMALL,
    error,
    randn,
    shake,
    short_signals,
    value_and_gradients,
    worst,
)

LENGTHS = [700, 1, 333, 333, 1000]


def padded(dtype=torch.float64, lengths=LENGTHS):
    x = torch.randn(len(lengths), 2, max(lengths), dtype=dtype)
    for signal, length in zip(x, lengths, strict=True):
        signal[:, length:] = torch.nan
    return x.requires_grad_()


def assert_alone(layer, x, limit, lengths=LENGTHS):
    got = layer(x, lengths=torch.tensor(lengths))
    assert got.shape == layer(torch.zeros_like(x)).shape
    (grad,) = torch.autograd.grad(got.abs().square().sum(), x)
    for i, length in enumerate(lengths):
        alone = layer(signal := x[i, :, :length])
        (own,) = torch.autograd.grad(alone.abs().square().sum(), signal)
        assert (got[i, ..., : alone.shape[-1]] - alone).norm() <= limit * max(alone.norm(), 1e-3)
        assert (grad[i, :, :length] - own).norm() <= limit * max(own.norm(), 1e-3)
        assert not got[i, ..., alone.shape[-1] :].any()
        assert not grad[i, :, length:].any()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("boundary", BOUNDARIES)
def test_each_signal_gets_what_it_would_alone(boundary):
    options = {"boundary": boundary, "check_finite": True, **SMALL}
    cwt, x = CWT(**options), padded()
    for layer in cwt, CWT(hop_length=7, **options), Scalogram(hop_length=16, **options):
        assert_alone(layer, x, 1e-12)
    c = cwt(x, LENGTHS)
    c[1, ..., cwt.times(1).shape[0] :] = torch.nan
    assert error(ICWT(cwt)(c, lengths=LENGTHS), x.nan_to_num(0)) < 1e-12


@pytest.mark.parametrize("boundary", BOUNDARIES)
@pytest.mark.parametrize("options", [{}, {"learn": BOTH, "f_max": 0.2}, {"compensate": True}])
def test_a_scalogram_takes_the_batch_in_one_call(monkeypatch, boundary, options):
    calls, extend = [], LengthBuckets.extend_each
    monkeypatch.setattr(LengthBuckets, "extend_each", lambda *a: calls.append(1) or extend(*a))
    layer = shake(Scalogram(hop_length=32, boundary=boundary, f_min=0.02, **options), 0.01)
    lengths = [700, 90, 333, 1000]
    assert_alone(layer, padded(torch.float32, lengths), 1e-5, lengths)
    assert calls or "learn" in options


@pytest.mark.parametrize(
    ("layer", "dtype"),
    [
        (Scalogram(hop_length=32, f_min=0.1, f_max=0.5), torch.float32),
        (Scalogram("vr", hop_length=32, **SMALL), torch.float32),
        (Scalogram(hop_length=32, causal=True, log=True, eps=0.01, **SMALL), torch.float32),
        (Scalogram(hop_length=32, negative_scales=True, **BAND), torch.complex64),
        (Scalogram(n_frames=20, **BAND), torch.float32),
    ],
    ids=str,
)
def test_the_other_scalograms(layer, dtype):
    assert_alone(layer, padded(dtype, [700, 90, 1000]), 1e-5, [700, 90, 1000])


@pytest.mark.parametrize("boundary", BOUNDARIES)
@pytest.mark.parametrize("options", [{}, {"learn": BOTH, "f_max": 0.2}, {"compensate": True}])
def test_similar_lengths_share_a_plan(backend, boundary, options):
    layer = Scalogram(hop_length=32, boundary=boundary, **{**BAND, **options})
    lengths, plans, parameters = (2049, 2100, 2303), layer._operator.plans, [*layer.parameters()]
    keys = {plans.key(torch.ones(1), n, parameters) for n in lengths}
    assert keys == {plans.key(torch.ones(1), 2200, parameters, padded_batch=True)}
    for length in lengths:
        x = randn(2, length) + 3 + torch.arange(length) % 2
        got, expected = value_and_gradients(layer, x.float()), value_and_gradients(layer, x)
        assert max(map(error, got[:2], expected[:2])) < 1e-5


@pytest.mark.parametrize("f_max", [None, 0.33])
def test_a_bucket_keeps_enough_of_the_ringing_at_nyquist(f_max):
    layer = Scalogram(hop_length=8, f_min=0.1, f_max=f_max, boundary="periodic")
    x = torch.tensor(np.random.default_rng(0).standard_normal(2049) + (-1.0) ** np.arange(2049))
    assert error(layer(x.float()).double(), layer(x)) < 2e-6


def test_the_loss():
    loss, x, y = ScalogramLoss(reduction="none"), padded(), padded()
    alone = [loss(x[i, :, :n], y[i, :, :n]) for i, n in enumerate(LENGTHS)]
    assert error(loss(x, y, LENGTHS), torch.stack(alone)) < 1e-10


def test_lengths_under_the_compiler():
    layer, x = Scalogram(hop_length=32, **BAND), padded(torch.float32)
    assert torch.equal(torch.compile(layer, backend="eager")(x, LENGTHS), layer(x, LENGTHS))


def test_bad_lengths():
    x, layer = torch.zeros(2, 50), MultirateCWT()
    for lengths, message in [
        ([50], r"lengths has shape \(1,\), but the signals have \(2,\)"),
        ([50, 51], "lengths has 51; pass lengths from 1 to 50"),
        ([0, 5], "lengths has 0"),
        ([0.5, 1.0], "lengths has dtype torch.float32; pass whole numbers"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            CWT()(x, lengths)
    with pytest.raises(ValueError, match=r"MultirateCWT.*use a CWT"):
        ICWT(layer)(layer(x), lengths=[3, 4])
    assert CWT()(x[:0], []).shape == (0, 59, 50)


@short_signals
@pytest.mark.parametrize("boundary", ["symmetric", "full"])
@pytest.mark.parametrize("length", [1, 100, 224, 1000, 2240, 5003])
def test_that_many_frames_at_any_length(boundary, length):
    layer = Scalogram(n_frames=224, boundary=boundary, **BAND)
    y = layer(randn(2, length))
    assert y.shape[-1] == len(layer.times(length)) == 224
    assert y.isfinite().all()
    assert layer.cone_of_influence(length).shape == y.shape[1:]


@pytest.mark.parametrize("signal_length", [None, 2240, 999])
def test_frames_are_those_of_the_hop_where_that_is_whole(signal_length):
    x, layer = randn(2240), Scalogram(n_frames=224, signal_length=signal_length, log=True)
    assert worst(layer.double()(x), Scalogram(hop_length=10, log=True)(x)) < 1e-12


@pytest.mark.parametrize("length", [1000, 5003])
def test_frames_keep_the_time_and_the_level(length):
    layer, t = Scalogram(n_frames=224, frequencies=[0.2]), torch.arange(length).double()
    assert error(layer(torch.cos(0.4 * torch.pi * t))[0, 20:-20], torch.ones(184)) < 1e-6
    power = layer(1.0 * (t == length - 200))
    assert (power[0] @ layer.times(length).float() / power.sum()) == pytest.approx(
        length - 200, abs=0.1 * length / 224
    )
    ax = plot.scalogram(layer, power, length=length, ax=Figure().subplots())
    assert ax.get_xlim()[1] == pytest.approx(length, rel=0.01)


def test_frames_exclude_a_hop_and_streams():
    with pytest.raises(ValueError, match=r"n_frames=9 .*hop_length=4; leave out"):
        Scalogram(n_frames=9, hop_length=4)
    with pytest.raises(ValueError, match="n_frames=9 needs the whole signal"):
        Scalogram(n_frames=9, boundary="zero").stream()


def test_padding_does_not_hide_an_offset():
    counts, layer = torch.randint(-20, 20, (2, 300)), CWT(compensate=False, **BAND)
    x = counts + 10**9
    x[0, 200:] = 0
    assert error(layer(x, [200, 300]), layer(counts.double(), [200, 300])) < 1e-6


@pytest.mark.parametrize("options", [{}, {"log": True}, {"log": True, "power": 1, "eps": 1e-4}])
@pytest.mark.parametrize("pad_value", ["silence", -3.5, -torch.inf])
def test_the_padding_has_the_value_that_is_asked_for(options, pad_value):
    plain, layer = (
        Scalogram(hop_length=16, pad_value=v, **options, **SMALL) for v in (0, pad_value)
    )
    x = padded()
    frames, counts = layer(x, LENGTHS), layer.output_lengths(LENGTHS)
    expected = plain(torch.zeros(50).double())[0, 0] if pad_value == "silence" else pad_value
    for got, usual, n in zip(frames, plain(x, LENGTHS), counts, strict=True):
        assert torch.equal(got[..., :n], usual[..., :n])
        assert (got[..., n:] == expected).all()
    assert f"pad_value={pad_value!r}" in repr(layer)
    with pytest.raises(ValueError, match=r"pad_value='quiet'.*'silence'"):
        Scalogram(pad_value="quiet")


@pytest.mark.parametrize(
    "layer",
    [
        Scalogram(hop_length=16, **SMALL),
        Scalogram(hop_length=7, boundary="full", **SMALL),
        Scalogram(n_frames=5, **SMALL),
        CWT(hop_length=3, **SMALL),
        CWT(oversample=2, **SMALL),
    ],
)
def test_output_lengths_count_the_columns(layer):
    lengths = torch.tensor([[31, 32], [33, 127]], dtype=torch.int8)
    expected = [[layer(torch.zeros(n)).shape[-1] for n in row] for row in lengths.tolist()]
    assert layer.output_lengths(lengths).tolist() == expected
    assert layer.output_lengths(31) == expected[0][0]
    assert layer.output_lengths(lengths.to("meta")).is_meta
    with pytest.raises(ValueError, match="lengths has 0"):
        layer.output_lengths([5, 0])
    with pytest.raises(TypeError, match="whole numbers"):
        layer.output_lengths([0.5])
