"""The examples' checkpoints and configs, as commit bde848b wrote them after four steps."""

import sys

import pytest
import torch
from lightning.pytorch.cli import LightningCLI

from examples.denoise import apply
from examples.denoise.data import NoisyECG
from examples.denoise.model import Denoiser
from examples.digits.data import SpokenDigits
from examples.digits.model import DigitClassifier

from ..helpers import error
from . import cases

STORED = cases.load("examples.pt.xz")
CLASSES = {"denoise": (Denoiser, NoisyECG), "digits": (DigitClassifier, SpokenDigits)}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", STORED)
def test_they_load_and_give_the_same_output(name, tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["example"])
    monkeypatch.chdir(tmp_path)
    stored, example = STORED[name], name.partition("-")[0]
    config = stored["config"].replace("ckpt_path: null\n", "").replace("weights_only: null\n", "")
    (tmp_path / "config.yaml").write_text(config)
    torch.save(stored["checkpoint"], path := tmp_path / "last.ckpt")
    cli = LightningCLI(*CLASSES[example], run=False, args=["--config=config.yaml"])
    cli.model.load_state_dict(stored["checkpoint"]["state_dict"])
    models = [cli.model, type(cli.model).load_from_checkpoint(path)]
    if example == "denoise":
        models.append(apply.load(path))
        assert (cli.datamodule.testing, cli.datamodule.varied) == (["119", "123"], False)
    x = torch.sin(torch.arange(2048 if example == "denoise" else 8192).double() ** 2 / 5000)
    for model in models:
        assert error(model.eval()(x[None].float()), stored["output"]) < 1e-5
