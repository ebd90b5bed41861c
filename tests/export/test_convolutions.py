"""`as_convolutions` against the eager layers."""

import copy
import math
import pickle

import pytest
import torch
from torch import nn
from torch.overrides import TorchFunctionMode

from torchcwt import CWT, ApplyMask, Morlet, Scalogram
from torchcwt.export import as_convolutions

from ..helpers import BOTH, BOUNDARIES, FAMILIES, shake, short_signals, slow_everywhere
from .models import ROWS, Masker, assert_close, half_silent

pytestmark = short_signals
OPTIONS = [
    *({"boundary": boundary, "compensate": True} for boundary in BOUNDARIES),
    *({"wavelet": w, "f_min": 0.06, "n_scales": None} for w in FAMILIES.values()),
    *({"hop_length": hop} for hop in (1, 6, 157, 1009)),
    {"wavelet": "paul", "f_max": 0.4, "boundary": "edge"},
    {"causal": True, "power": 1},
    {"causal": True, "learn": "scales", "boundary": "full", "f_min": 0.1},
    {"learn": BOTH, "norm": "energy"},
    {"negative_scales": True},
]


@pytest.mark.parametrize("options", OPTIONS, ids=str)
@slow_everywhere
def test_both_layers_at_any_length(options):
    layer = shake(Scalogram(**ROWS | {"hop_length": 32} | options), 0.02)
    pair = nn.ModuleList([layer, ApplyMask(layer)])
    features, apply_mask = as_convolutions(pair)
    for x in torch.randn(3), half_silent(2, 777)[:, None] + 2, half_silent(3, 4001):
        x = x + 1j * x.flip(-1) if layer.negative_scales else x
        assert_close(features(x), layer(x))
        mask = torch.rand(layer(x).shape, dtype=torch.complex64 if "norm" in options else None)
        assert_close(apply_mask(x, mask), pair[1](x, mask))


def test_masks_broadcast_and_ones_are_exact():
    apply_mask, x = ApplyMask(CWT(hop_length=10, **ROWS)), torch.randn(2, 1, 500)
    frozen = as_convolutions(apply_mask)
    for mask in torch.rand(2, 3, 26, 50), torch.rand(26, 1), torch.rand(1, 50) > 0.5:
        assert_close(frozen(x, mask), apply_mask(x, mask))
    assert torch.equal(frozen(x, torch.ones(26, 50)), x)
    with pytest.raises(ValueError, match="mask has shape"):
        frozen(x, torch.ones(26, 49))


@pytest.mark.parametrize("pad_value", [-3, "silence"])
def test_padded_batches(pad_value):
    model, x = Masker(log=True, eps=0.01, pad_value=pad_value), torch.randn(3, 2, 900)
    frozen, lengths, mask = as_convolutions(model), [900, 333, 1], torch.rand(3, 2, 24, 29)
    x[1, :, 333:] = mask[1, ..., 11:] = torch.nan
    assert_close(frozen.features(x, lengths), model.features(x, lengths))
    assert_close(frozen.apply_mask(x, mask, lengths), model.apply_mask(x, mask, lengths))


def test_the_guides_audio_rows_are_small_and_keep_silence():
    layer = Scalogram(
        Morlet(12), sample_rate=16000, f_min=60, n_scales=80, hop_length=160, log=True
    )
    frozen, x = as_convolutions(layer), half_silent(1, 16000)
    assert sum(buffer.nbytes for buffer in frozen.buffers()) < 500_000
    assert frozen(x)[..., -5:].flatten().tolist() == pytest.approx([math.log(1e-10)] * 400)
    assert (frozen(x) - layer(x))[:, 1:].abs().max() < 0.5  # The top row rings on in the silence.


@pytest.mark.parametrize("boundary", BOUNDARIES)
@pytest.mark.parametrize("compensate", [False, True])
def test_an_offset_stays_out_of_the_wavelet_rows(boundary, compensate):
    layer = Scalogram(hop_length=32, boundary=boundary, compensate=compensate, **ROWS)
    x = torch.randn(3, 3000) + torch.tensor([[1e5], [-1e5], [0]])
    found, expected = as_convolutions(layer)(x), layer(x.double())
    for signal in range(3):
        assert_close(found[signal], expected[signal])
        assert_close(found[signal, :-1], expected[signal, :-1])


def test_a_constant_is_silence_under_a_dynamic_range():
    layer = Scalogram(hop_length=32, log=True, dynamic_range=60, **ROWS)
    x = torch.tensor([[1.0], [-0.3], [12345.6]]).expand(3, 1000)
    assert as_convolutions(layer)(x).unique().tolist() == pytest.approx([math.log(1e-10)])


class CudnnDefault(TorchFunctionMode):
    """Rounds the inputs of convolutions to TF32, as cuDNN does unless it is told not to."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        if "conv" in function.__name__ and (kwargs or {}).get("allow_tf32", True):
            rounded = [(t.view(torch.int32) + 2**12 & -(2**13)).view(t.dtype) for t in args[:2]]
            args = *rounded, *args[2:]
        return function(*args, **kwargs or {})


@pytest.mark.parametrize("mode", [CudnnDefault, lambda: torch.autocast("cpu", torch.bfloat16)])
@pytest.mark.parametrize("frames", [{"hop_length": 32}, {"n_frames": 9, "signal_length": 3000}])
def test_the_precision_is_float32_in_every_mode(mode, frames):
    x = torch.randn(2, 3000)
    frozen = as_convolutions(Masker(**frames) if len(frames) == 1 else Scalogram(**ROWS | frames))
    with mode():
        found = frozen(x)
    assert torch.equal(found, frozen(x))


def test_the_guides_bounds_at_nyquist_and_for_a_root():
    layer, x = Scalogram(hop_length=32, **ROWS), (-1.0) ** torch.arange(4000)
    assert (as_convolutions(layer)(x) - layer(x)).abs().max() < 2e-2 * layer(x).max()
    layer, x = Scalogram(hop_length=32, power=0.3, **ROWS), half_silent(3, 4000)
    found, expected = as_convolutions(layer)(x), layer(x)
    assert_close(found ** (2 / 0.3), expected ** (2 / 0.3))


def test_two_real_channels_can_replace_a_complex_signal():
    x, mask = torch.randn(500, dtype=torch.complex64), torch.rand(24, 16)
    parts = as_convolutions(Masker().apply_mask)(torch.stack([x.real, x.imag]), mask)
    assert_close(torch.complex(*parts), Masker(negative_scales=True).apply_mask(x, mask))


def test_the_copy_is_frozen_and_the_model_is_not_changed():
    model, x = shake(Masker(learn=BOTH), 0.02), torch.randn(2, 500)
    expected, frozen = model(x), as_convolutions(model)
    assert torch.equal(model(x), expected)
    assert not list(frozen.parameters())
    assert not any(buffer.is_complex() for buffer in frozen.buffers())
    assert torch.equal(frozen.features.frequencies, model.features.frequencies)
    shake(model)
    for same in frozen, copy.deepcopy(frozen), pickle.loads(pickle.dumps(frozen)):
        assert_close(same(x), expected)


class Doubled(Scalogram):
    def forward(self, x):
        return 2 * super().forward(x)


def test_subclasses_and_hooks_keep_what_they_add():
    hooked, x = Scalogram(hop_length=8, **ROWS), torch.randn(2, 300)
    hooked.register_forward_hook(lambda module, inputs, output: output + 1)
    for layer in Doubled(hop_length=8, **ROWS), hooked:
        program = torch.export.export(as_convolutions(layer), (x,))
        assert "fft" not in str(program.graph)
        assert_close(program.module()(x), layer(x))


def test_what_cannot_be_frozen_names_the_remedy():
    with pytest.raises(ValueError, match=r"n_frames=9 .* signal_length"):
        as_convolutions(Scalogram(n_frames=9))
    layer, x = Scalogram(n_frames=9, signal_length=500, **ROWS), torch.randn(500)
    assert_close((frozen := as_convolutions(layer))(x), layer(x))
    with pytest.raises(ValueError, match="500 samples"):
        frozen(x[1:])
    with pytest.raises(ValueError, match="rings for ever, so lower f_max, or use boundary='zero'"):
        as_convolutions(Scalogram(f_min=0.3, f_max=0.49))
    with pytest.raises(TypeError, match="not a module"):
        as_convolutions(torch.sin)
