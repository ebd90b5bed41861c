"""Every option is in its layer's signature, is documented, and can come from a config file."""

import inspect
import pydoc
import re
import sys
import typing

import lightning
import pytest
import torch
import yaml
from lightning.pytorch.cli import LightningCLI
from torch import nn

import torchcwt
from torchcwt import CWT, Coherence, MultirateCWT, Scalogram, ScalogramLoss, Synchrosqueezing
from torchcwt._layers.options import COMMON_OPTIONS

from ..helpers import BAND, slow_everywhere
from ..released.format_2 import cases

LAYERS = [
    kind
    for kind in map(vars(torchcwt).get, torchcwt.__all__)
    if inspect.isclass(kind) and issubclass(kind, nn.Module)
]
LACKING = {
    CWT: (),
    Scalogram: (),
    MultirateCWT: ("learn", "causal"),
    ScalogramLoss: ("learn",),
    Synchrosqueezing: ("causal", "negative_scales"),
    Coherence: ("causal", "negative_scales"),
}


@pytest.mark.parametrize("kind", LAYERS)
def test_help_shows_and_describes_every_option(kind):
    text, types = pydoc.plain(pydoc.render_doc(kind)), typing.get_type_hints(kind.__init__)
    for name, parameter in inspect.signature(kind).parameters.items():
        assert parameter.kind not in (parameter.VAR_KEYWORD, parameter.VAR_POSITIONAL)
        assert name in types
        assert parameter.default is not parameter.empty or name == "transform"
        assert re.search(rf"\|\s+{name}: \S+ \S+", text), name


@pytest.mark.parametrize("kind", LACKING)
def test_the_common_options_are_the_same_in_every_layer(kind):
    own, usual = inspect.signature(kind).parameters, inspect.signature(CWT).parameters
    expected = {name: usual[name] for name in COMMON_OPTIONS if name not in LACKING[kind]}
    assert {name: own[name] for name in own if name in COMMON_OPTIONS} == expected


@pytest.mark.parametrize("kind", LACKING)
def test_an_option_that_a_layer_lacks_may_be_turned_off(kind):
    assert repr(kind(learn=(), causal=False, negative_scales=False)) == repr(kind())
    for name in LACKING[kind]:
        with pytest.raises(ValueError, match=f"{name}=.* does not work with {kind.__name__}"):
            kind(**{name: "scales" if name == "learn" else True})
    with pytest.raises(TypeError, match=f"fs=8 .* of {kind.__name__}; the nearest is sample_rate"):
        kind(fs=8)


@pytest.mark.parametrize("source", ["built", "pickled"])
def test_what_repr_shows_can_be_read(source):
    models = cases.models()
    if source == "pickled":
        stored = cases.load("modules.pt.xz", weights_only=False)
        models = {name: stored[name] for name in models}
    layers = [m for model in models.values() for m in model.modules() if type(m) in LAYERS]
    for layer in layers:
        options = re.sub(r"^\w+\(.*?\)", "", layer.extra_repr())  # The wavelet comes first.
        for name, shown in re.findall(r"(\w+)=([^,]*)", options):
            value = getattr(layer, name)
            if isinstance(value, float):
                assert value == pytest.approx(float(shown), rel=1e-5)
    assert {type(layer) for layer in layers} >= {CWT, Coherence, torchcwt.Shrinkage}


def test_the_rows_options_as_attributes():
    layer = Scalogram(sample_rate=100, f_min=2, f_max=32, voices_per_octave=3, learn="scales")
    cases.trained(layer)
    assert (layer.f_min, layer.f_max, layer.n_scales) == (2, 32, 13)
    with pytest.raises(AttributeError, match="f_min=3 cannot be assigned"):
        layer.f_min = 3
    loss = ScalogramLoss(["morlet", "paul"], hop_lengths=[4, 8], sample_rate=100, f_min=2)
    assert (loss.f_min, loss.hop_lengths, loss.boundary) == (2, (4, 8), "symmetric")
    assert loss.f_max == tuple(CWT(w, sample_rate=100).f_max for w in loss.wavelets)


class Holder(lightning.LightningModule):
    def __init__(self, layer: nn.Module):
        super().__init__()
        self.layer = layer


def entry(name, /, **init_args):
    return {"class_path": f"torchcwt.{name}", "init_args": init_args}


def build(config):
    """Make the same layer in Python."""
    if isinstance(config, list):
        return [*map(build, config)]
    if not isinstance(config, dict):
        return config
    kind = getattr(torchcwt, config["class_path"].partition(".")[2])
    return kind(**{name: build(value) for name, value in config["init_args"].items()})


CONFIGS = [
    *(entry(kind.__name__) for kind in LACKING),
    entry("CWT", wavelet="paul", frequencies=[0.1, 0.2], shapes=[4, 5.5], norm=0.5, learn="shape"),
    entry("CWT", wavelet=entry("Morse", beta=9), scales=[4, 9], shapes=7, boundary="edge"),
    entry("CWT", wavelet=entry("PyWavelet", name="gaus2"), oversample=2, norm="energy"),
    entry("Scalogram", sample_rate=16000, f_min=50, hop_length=160, learn=["scales", "shape"]),
    entry("MultirateCWT", wavelet=entry("Ricker"), compensate=False, **BAND),
    entry("ScalogramLoss", wavelets=[entry("Morlet", omega0=8), "dog"], hop_lengths=[4, 16]),
    entry("Synchrosqueezing", order=2, voices_per_octave=12),
    entry("Coherence", octaves=1, n_scales=9),
    entry("ICWT", transform=entry("CWT", **BAND), method="quadrature"),
    entry("ApplyMask", transform=entry("Scalogram", hop_length=16, **BAND)),
    entry("Shrinkage", transform=entry("MultirateCWT", **BAND), mode="soft", noise=0.3),
    entry("NoiseSuppressor", sample_rate=8000, max_attenuation=12),
]


def test_every_layer_has_a_config():
    assert {type(build(config)) for config in CONFIGS} == set(LAYERS)


@pytest.mark.parametrize("config", CONFIGS, ids=lambda config: config["class_path"])
@slow_everywhere
def test_lightnings_cli_builds_a_layer_from_yaml(config, tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["example"])
    text, expected = (
        yaml.safe_dump({"seed_everything": 0, "model": {"layer": config}}),
        build(config),
    )
    for _ in range(2):  # The second time, it reads the config that a run would save.
        (path := tmp_path / "config.yaml").write_text(text)
        cli = LightningCLI(Holder, run=False, args=[f"--config={path}"])
        assert repr(cli.model.layer) == repr(expected)
        torch.testing.assert_close(cli.model.layer.state_dict(), expected.state_dict())
        text = cli.parser.dump(cli.config)
        saved = yaml.safe_load(text)["model"]["layer"]["init_args"]
        options = inspect.signature(type(expected)).parameters.values()
        assert saved.keys() >= {option.name for option in options if option.default is not None}
