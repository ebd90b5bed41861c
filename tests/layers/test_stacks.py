"""The layers in transformers, in distributed checkpoints, and under activation checkpointing."""

import os
import subprocess
import sys
from functools import partial
from pathlib import Path

import pytest
import torch
from torch import nn
from torch.distributed.checkpoint.state_dict import get_model_state_dict, set_model_state_dict
from torch.utils.checkpoint import checkpoint, create_selective_checkpoint_contexts

from torchcwt import (
    CWT,
    ICWT,
    ApplyMask,
    CWTWarning,
    MultirateCWT,
    Scalogram,
    ScalogramLoss,
    Shrinkage,
)

from ..helpers import BAND, BOTH, error, shake
from . import fsdp_run


class Masker(nn.Module):
    def __init__(self, **options):
        super().__init__()
        self.features = Scalogram(hop_length=50, **BAND, **options)
        self.apply_mask = ApplyMask(self.features)

    def forward(self, x):
        return self.apply_mask(x, self.features(x).tanh())


def pair(kind=CWT, **options):
    layer = kind(**BAND, **options)
    return nn.Sequential(layer, Shrinkage(layer, noise=0.3), ICWT(layer))


MODELS = {
    "learned": partial(Scalogram, hop_length=50, learn="scales"),
    "buffers": partial(Scalogram, hop_length=50, signal_length=1000),
    "shrinkage": partial(pair, signal_length=1000),
    "multirate": partial(pair, MultirateCWT),
    "learned pair": partial(pair, learn=BOTH),
    "learned mask": partial(Masker, learn=BOTH),
}


@pytest.mark.parametrize("name", MODELS)
def test_every_key_is_a_parameter_or_a_buffer(name):
    model, other = (shake(nn.Sequential(MODELS[name](), nn.PReLU())) for _ in range(2))
    x = torch.randn(1000)
    for key in model.state_dict():
        path, _, attribute = key.rpartition(".")
        module = model.get_submodule(path)
        assert attribute in {*module._parameters, *module._buffers}
    set_model_state_dict(other, get_model_state_dict(model))
    assert torch.equal(other(x), model(x))


def pretrained_class(build):
    from transformers import PretrainedConfig, PreTrainedModel

    class Config(PretrainedConfig):
        model_type = "wavelets"

    class Model(PreTrainedModel):
        config_class = Config

        def __init__(self, config):
            super().__init__(config)
            self.layers, self.head = build(), nn.Linear(1, 1)
            self.post_init()

    return Model


@pytest.mark.parametrize("name", MODELS)
def test_from_pretrained(backend, name, tmp_path):
    kind = pretrained_class(MODELS[name])
    model, x = shake(kind(kind.config_class())), torch.randn(2, 1000)
    model.save_pretrained(tmp_path)
    loaded = kind.from_pretrained(tmp_path)
    assert torch.equal(loaded.layers(x), model.layers(x))
    torch.testing.assert_close(dict(loaded.named_buffers()), dict(model.named_buffers()))
    assert torch.equal(loaded.to("cpu").double().float().layers(x), model.layers(x))


def test_what_a_pretrained_checkpoint_lacks_gets_its_initial_value(tmp_path, monkeypatch):
    fixed, learned = map(pretrained_class, (partial(CWT, **BAND), MODELS["learned pair"]))
    fixed(fixed.config_class()).save_pretrained(tmp_path)
    expected = MODELS["learned pair"]().state_dict()
    monkeypatch.setattr(torch, "empty_like", partial(torch.full_like, fill_value=77))
    torch.testing.assert_close(learned.from_pretrained(tmp_path).layers.state_dict(), expected)


def test_building_a_pretrained_model_keeps_a_calibration():
    cwt = CWT(**BAND)
    shrinkage = Shrinkage(cwt).calibrate(cwt(torch.randn(1000)))
    before, kind = shrinkage.thresholds.detach(), pretrained_class(lambda: shrinkage)
    assert torch.equal(kind(kind.config_class()).layers.thresholds, before)


@pytest.mark.parametrize("name", ["learned", "shrinkage"])
def test_parameters_that_arrive_rounded_warn(name):
    model = MODELS[name]()
    rounded = {key: value.bfloat16() for key, value in model.named_parameters()}
    with pytest.warns(CWTWarning, match="arrive in torch.bfloat16.*fully_shard"):
        torch.func.functional_call(model, rounded, torch.randn(1000))


@pytest.mark.parametrize("name", MODELS)
def test_assigning_a_state_dict_to_a_model_on_meta(name):
    model, x = shake(MODELS[name]()), torch.randn(1000)
    with torch.device("meta"):
        empty = MODELS[name]()
    empty.load_state_dict(model.state_dict(), assign=True)
    assert torch.equal(empty(x), model(x))
    assert torch.equal(empty.to("cpu")(x), model(x))
    torch.testing.assert_close(dict(empty.named_buffers()), dict(model.named_buffers()))


def test_an_overwritten_record_is_not_saved():
    layer = CWT(learn="scales")
    expected = layer.state_dict()
    for buffer in layer.buffers():
        buffer.fill_(77)
    torch.testing.assert_close(layer.state_dict(), expected)


@pytest.mark.parametrize("name", [*MODELS, "loss"])
def test_selective_checkpointing_at_the_first_call(name):
    model, x = MODELS.get(name, ScalogramLoss)(), torch.randn(2, 1000, requires_grad=True)
    arguments = (x, torch.randn(2, 1000)) if name == "loss" else (x,)
    saved = [torch.ops.aten.mm.default]
    contexts = partial(create_selective_checkpoint_contexts, saved)
    results = (
        checkpoint(model, *arguments, use_reentrant=False, context_fn=contexts),
        model(*arguments),
    )
    found, expected = (torch.autograd.grad(y.square().sum(), x)[0] for y in results)
    assert error(found, expected) < 1e-4


@pytest.mark.slow
def test_fsdp2_from_meta(tmp_path):
    env = {**os.environ, "PYTHONPATH": str(Path(__file__).parents[2])}
    if sys.platform == "linux":
        env["GLOO_SOCKET_IFNAME"] = "lo"
    subprocess.run([sys.executable, fsdp_run.__file__, tmp_path], env=env, check=True, timeout=300)
    expected = fsdp_run.train(fsdp_run.build(), lambda tensor: tensor)
    torch.testing.assert_close(torch.load(tmp_path / "results.pt"), expected, rtol=1e-4, atol=1e-5)
