import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from torch.utils.data import DataLoader

from ..helpers import error
from . import ddp_run


def gradients(ranks):
    model = ddp_run.Model()
    (sum(model(x) for rank in ranks for x in ddp_run.signals(rank)) / len(ranks)).backward()
    return [parameter.grad for parameter in model.parameters()]


@pytest.mark.filterwarnings("ignore:You defined a `validation_step` but have no `val_dataloader`")
@pytest.mark.parametrize("precision", ["32-true", "bf16-mixed", "bf16-true", "64-true"])
def test_validate_then_fit_loses_no_precision(monkeypatch, precision):
    fixed, expected = ddp_run.signals(0), gradients([0])
    monkeypatch.setattr(ddp_run, "signals", lambda rank: fixed)
    trainer = ddp_run.trainer(precision=precision)
    with trainer.init_module():
        model = ddp_run.Model()
    trainer.validate(model, DataLoader([fixed[0]]), verbose=False)
    trainer.fit(model, DataLoader(range(1)))
    assert max(map(error, model.gradients, expected)) < 1e-5
    cwt, _, icwt = model.denoise
    assert error(icwt(cwt(fixed[0].double())), fixed[0]) < 1e-12


@pytest.mark.slow
def test_ddp_gives_the_gradients_of_one_process(tmp_path):
    root = str(Path(__file__).parents[2])
    env = {**os.environ, "PYTHONPATH": root, "MASTER_ADDR": "127.0.0.1"}
    if sys.platform == "linux":
        env["GLOO_SOCKET_IFNAME"] = "lo"
    command = [sys.executable, ddp_run.__file__, tmp_path / "gradients.pt"]
    subprocess.run(command, env=env, cwd=tmp_path, check=True, timeout=300)
    for got in torch.load(tmp_path / "gradients.pt"):
        assert max(map(error, got, gradients([0, 1]))) < 1e-5
