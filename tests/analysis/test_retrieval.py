import numpy as np
import pytest
import torch

from benchmarks.retrieval import decibels
from torchcwt import CWT, Coherence, MultirateCWT, Scalogram
from torchcwt._analysis import phase_gradient
from torchcwt.functional import from_magnitude

from ..helpers import BOTH, error, shake, slow_everywhere

ROWS = {"sample_rate": 8000, "f_min": 50, "f_max": 3400, "n_scales": 74}


def vowel(length=3000, pitch=120):
    """Its harmonics glide and beat, which makes it harder than the spoken digits of the docs."""
    t = torch.arange(length) / 8000
    phase = 2 * torch.pi * pitch * t * (1 + t)
    voice = sum(torch.sin(k * phase + k * k) / k for k in range(1, 12))
    return (voice + 0.02 * torch.randn(length)) * torch.hann_window(length)


@pytest.mark.parametrize(
    ("layer", "limit"),
    [
        (CWT(**ROWS), -22),
        (CWT("morse", boundary="periodic", **ROWS), -26),
        (CWT("paul", boundary="full", compensate=False, **ROWS), -28),
        (CWT("bump", hop_length=4, **ROWS), -28),
        (CWT(learn=BOTH, **ROWS), -25),
        (MultirateCWT(**ROWS), -20),
        (Scalogram(hop_length=32, **ROWS), -28),
        (Scalogram(n_frames=100, power=1, log=True, **ROWS), -28),
    ],
    ids=repr,
)
@slow_everywhere
def test_the_magnitudes_come_back(layer, limit):
    """L-BFGS amplifies rounding, so one signal's error moves by decibels between processors."""
    layer, signals = shake(layer, 0.02), [vowel() for _ in range(5)]
    first, last = (np.median([decibels(layer, x, steps) for x in signals]) for steps in (0, 32))
    assert last < limit
    assert last < first - 5
    assert all(parameter.grad is None for parameter in layer.parameters())


def test_the_first_guess_is_near_and_joins_its_blocks(monkeypatch):
    layer, x = CWT(**ROWS), vowel().double()
    whole = from_magnitude(layer, layer(x).abs(), iterations=0)
    assert decibels(layer, x, 0) < -16
    monkeypatch.setattr(phase_gradient, "_CHUNK_VALUES", 2**17)
    assert error(from_magnitude(layer, layer(x).abs(), iterations=0), whole) < 1e-9


def test_signals_norms_and_units_are_independent():
    x = torch.stack([vowel(1000), 1e-12 * vowel(1000, 200), torch.zeros(1000)]).double()
    layer, other = CWT(**ROWS), CWT(norm="energy", **ROWS)
    found = from_magnitude(layer, layer(x).abs(), iterations=5)
    assert not found[2].any()
    for i in 0, 1:
        assert error(from_magnitude(other, other(x[i]).abs(), iterations=5), found[i]) < 1e-6


def test_arrays_modes_devices_and_lengths():
    layer = Scalogram(hop_length=32, **ROWS)
    frames = layer(vowel(1000))
    expected = from_magnitude(layer, frames, iterations=2)
    assert expected.shape == (1024,)
    assert np.array_equal(from_magnitude(layer, frames.numpy(), iterations=2), expected.numpy())
    with torch.inference_mode():
        assert torch.equal(from_magnitude(layer, frames.clone(), iterations=2), expected)
    assert from_magnitude(layer, frames.expand(2, 3, -1, -1).to("meta"), 1000, 1).shape == (
        2,
        3,
        1000,
    )
    assert from_magnitude(layer, frames[None][:0]).shape == (0, 1024)
    assert from_magnitude(CWT(), CWT()(torch.ones(1)).abs()).isfinite().all()


def test_errors():
    layer = CWT(**ROWS)
    c = layer(vowel(1000))
    for arguments, message in [
        ((layer, -c.abs()), "magnitude has negative values.*clamp"),
        ((layer, c), r"magnitude is complex.*abs\(\)"),
        ((layer, c.abs() / 0), r"magnitude\[0, 0\] is inf"),
        ((layer, c.abs()[1:]), "magnitude has shape"),
        ((layer, c.abs(), 999), "1000 columns, but length=999 gives 999"),
        ((layer, c.abs(), None, -1), "iterations=-1"),
        ((CWT("ricker"), c.abs()), "is real, and from_magnitude needs the phase"),
        ((Coherence(), c.abs()), "pass a CWT"),
        ((Scalogram(n_frames=1000, **ROWS), c.abs()[1:-1]), "pass length=T"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            from_magnitude(*arguments)


T = torch.arange(4000.0)
BURST = torch.sin(T / 5) * torch.exp(-(((T - 2000) / 300) ** 2))


def magnitudes(layer, x):
    c = layer(x)
    return [band.abs() for band in c] if isinstance(c, tuple) else c.abs()


@pytest.mark.parametrize(
    "layer",
    [
        CWT(),
        CWT(norm="energy", boundary="full"),
        MultirateCWT(),
        Scalogram(hop_length=32, compensate=True),
    ],
)
@slow_everywhere
def test_an_offset_or_a_trend_comes_back(layer):
    slow = torch.stack([5 + 0 * T, 0.2 + 0 * T, T / 1000 - 1, torch.sin(T / 400)])
    found = from_magnitude(layer, magnitudes(layer, BURST + slow), 4000)
    for got, wanted in zip(found, slow, strict=True):
        assert error(*(x.view(-1, 250).mean(1) for x in (got, wanted))) < 0.05


@pytest.mark.parametrize("layer", [CWT(), MultirateCWT()])
def test_starting_from_a_mixture_recovers_the_waveform(layer):
    clean = BURST - 0.5
    noisy = clean + 0.1 * torch.randn(4000)
    found = from_magnitude(layer, magnitudes(layer, clean), init=noisy.numpy())
    assert error(found, clean) < error(noisy, clean) / 5


def test_init_is_checked_and_broadcast():
    layer, x = CWT(hop_length=8), torch.randn(2, 3, 999)
    magnitude = layer(x).abs()
    assert torch.equal(from_magnitude(layer, magnitude, None, 0, init=x[0, 0])[1, 2], x[0, 0])
    found = from_magnitude(layer, magnitude, None, 0, init=x * torch.tensor([[1], [0], [1]]))
    assert torch.equal(found[:, 0], x[:, 0])
    assert torch.equal(found[:, 1], from_magnitude(layer, magnitude, 999, 0)[:, 1])
    for init, message in [
        (x[:, 0], r"init has shape \(2, 999\), but the result has \(2, 3, 999\)"),
        (x[..., :500], "an init of that length"),
        (x / 0, r"init\[0, 0, 0\] is -?inf"),
        (x + 0j, "init is complex"),
    ]:
        with pytest.raises(ValueError, match=message):
            from_magnitude(layer, magnitude, init=init)
