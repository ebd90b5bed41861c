"""The denoiser's checkpoints and configs, as commit 00e9817 wrote them after four steps.

Each run had that commit's configs/denoise.yaml, with fewer channels to keep the files small.
"""

import sys

import pytest
import torch
from lightning.pytorch.cli import LightningCLI

from examples.denoise import apply
from examples.denoise.data import NoisyECG
from examples.denoise.model import Denoiser

from ...helpers import error
from . import cases

STORED = cases.load("examples.pt.xz")


@pytest.mark.parametrize("name", STORED)
def test_they_load_and_give_the_same_output(name, tmp_path, monkeypatch):
    assert_denoiser_loads(STORED[name], tmp_path, monkeypatch)


def assert_denoiser_loads(stored, tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["example"])
    monkeypatch.chdir(tmp_path)
    config = stored["config"].replace("ckpt_path: null\n", "").replace("weights_only: null\n", "")
    (tmp_path / "config.yaml").write_text(config)
    torch.save(stored["checkpoint"], path := tmp_path / "last.ckpt")
    cli = LightningCLI(Denoiser, NoisyECG, run=False, args=["--config=config.yaml"])
    cli.model.load_state_dict(stored["checkpoint"]["state_dict"])
    assert (cli.datamodule.testing, cli.datamodule.varied) == (["100", "104", "116"], True)
    x = torch.sin(torch.arange(2048).double() ** 2 / 5000)
    for model in cli.model, Denoiser.load_from_checkpoint(path), apply.load(path):
        assert error(model.eval()(x[None].float()), stored["output"]) < 1e-5
