"""The option `dynamic_range` of `Scalogram`."""

import math
import pickle

import pytest
import torch

from torchcwt import ApplyMask, Scalogram
from torchcwt.export import as_convolutions
from torchcwt.functional import from_magnitude

from ..helpers import randn

ROWS = {"f_min": 0.02, "n_scales": 12}
FRAMES = {"hop_length": 20, **ROWS}


def fading(*shape):
    """Noise that falls by 120 dB, at another level in each signal."""
    levels = 10 ** randn(*shape[:-1], 1)
    return randn(*shape) * torch.logspace(0, -6, shape[-1], dtype=torch.float64) * levels


@pytest.mark.parametrize("log", [False, True])
@pytest.mark.parametrize("power", [1, 2, 0.3])
@pytest.mark.parametrize(
    "options", [FRAMES, {"n_frames": 17, **ROWS}, {"negative_scales": True, **FRAMES}], ids=str
)
def test_it_is_a_floor_below_each_signals_largest_power(options, power, log):
    x = fading(2, 3, 900)
    x = x + 1j * x.roll(3, -1) if "negative_scales" in options else x
    plain = Scalogram(**options)(x)
    floor = plain.amax(tuple(range(2, plain.ndim)), keepdim=True) / 1e4
    assert 0.3 < (plain < floor).double().mean() < 0.9
    expected = plain.maximum(floor) ** (power / 2)
    got = Scalogram(dynamic_range=40, power=power, log=log, eps=5, **options)(x)
    torch.testing.assert_close(got.exp() if log else got, expected, rtol=1e-9, atol=0)


@pytest.mark.parametrize("unit", [1e-30, 1e-21, 1e-6, 32768, 1e30])
def test_the_unit_adds_only_a_constant(unit):
    layer, x = Scalogram(dynamic_range=50, log=True, **FRAMES), fading(3, 900).float()
    torch.testing.assert_close(layer(unit * x) - 2 * math.log(unit), layer(x), rtol=0, atol=1e-3)


@pytest.mark.parametrize("log", [False, True])
def test_silence_is_finite_and_has_no_gradient(log):
    x = torch.stack([torch.zeros(500), torch.full((500,), 3.3), torch.randn(500)]).requires_grad_()
    frames = Scalogram(dynamic_range=60, log=log, power=1, **FRAMES)(x)
    assert (frames[:2] == (math.log(1e-10) if log else 0)).all()
    frames.sum().backward()
    assert x.grad.isfinite().all()
    assert x.grad.any(1).tolist() == [False, False, True]


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("pad_value", [-7, "silence"])
def test_padding_does_not_count(dtype, pad_value):
    layer = Scalogram(dynamic_range=30, log=True, pad_value=pad_value, **FRAMES)
    x = fading(2, 2, 900).to(dtype)
    x[1, 0, 500:], x[1, 1, 500:] = 1e30, torch.nan
    frames, alone = layer(x, [900, 500]), layer(x[1, :, :500])
    torch.testing.assert_close(frames[1, ..., :25], alone, rtol=0, atol=1e-3)
    floor = alone.amax((1, 2), keepdim=True) - math.log(1000)
    fill = floor if pad_value == "silence" else torch.full_like(floor, -7)
    torch.testing.assert_close(frames[1, ..., 25:], fill.expand(2, 12, 20), rtol=0, atol=1e-3)
    torch.testing.assert_close(as_convolutions(layer)(x, [900, 500]), frames, rtol=0, atol=0.02)


def test_gradients_vmap_and_meta():
    layer, x = Scalogram(dynamic_range=20, log=True, **FRAMES), fading(2, 200)
    assert torch.autograd.gradcheck(layer, (x / x.std()).requires_grad_(), fast_mode=True)
    torch.testing.assert_close(torch.vmap(layer)(x), layer(x))
    assert layer(x.to("meta")).shape == (2, 12, 10)
    assert layer(x[:0]).shape == (0, 12, 10)


def test_it_is_refused_without_the_whole_signal():
    with pytest.raises(ValueError, match=r"dynamic_range=40 refers .* causal=True cannot wait"):
        Scalogram(dynamic_range=40, causal=True)
    with pytest.raises(ValueError, match="dynamic_range=-3 is not positive"):
        Scalogram(dynamic_range=-3)
    layer = Scalogram(dynamic_range=40, compensate=True, **FRAMES)
    for lookahead in None, 20:
        with pytest.raises(ValueError, match=r"dynamic_range=40 refers .* a stream cannot wait"):
            layer.stream(lookahead)
    assert ApplyMask(layer).stream(20).latency == 40  # A mask uses only the rows.


def test_it_is_an_option_like_the_others():
    layer, x = Scalogram(dynamic_range=40, **FRAMES), fading(900)
    assert "dynamic_range=40" in repr(layer)
    assert torch.equal(pickle.loads(pickle.dumps(layer))(x), layer(x))
    assert Scalogram().dynamic_range is None
    with pytest.raises(AttributeError, match="dynamic_range=50 cannot be assigned"):
        layer.dynamic_range = 50


def test_a_subclass_keeps_its_own_attribute_of_that_name():
    class Mine(Scalogram):
        def __init__(self):
            super().__init__(**FRAMES)
            self.dynamic_range = 10

    assert torch.equal(Mine()(x := fading(900)), Scalogram(**FRAMES)(x))


def test_a_signal_from_small_magnitudes():
    layer, x = Scalogram(dynamic_range=80, log=True, **FRAMES), 1e-7 * randn(600)
    assert (layer(from_magnitude(layer, layer(x))) - layer(x)).abs().median() < 0.2
