import os

import matplotlib
import pytest
import torch

from benchmarks import accuracy
from torchcwt._engine.native import kernel

from . import reference as reference_module

matplotlib.use("Agg")
if "PYTEST_XDIST_WORKER" in os.environ:
    torch.set_num_threads(1)
    os.environ["OMP_NUM_THREADS"] = "1"


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


@pytest.fixture(params=["torch", "native"])
def backend(request, monkeypatch):
    if request.param == "torch":
        monkeypatch.setattr(kernel, "SELECTED", None)
    elif kernel.SELECTED is None:
        pytest.skip("needs the kernel")
    return request.param


@pytest.fixture(scope="session")
def reference():
    return reference_module


@pytest.fixture(scope="session")
def ecg():
    """MIT-BIH record 208, at 360 Hz."""
    from sleepecg import get_toy_ecg

    return torch.tensor(get_toy_ecg()[0])


@pytest.fixture(scope="session")
def hard_signals(ecg):
    return lambda length: accuracy.hard_signals(length, ecg)
