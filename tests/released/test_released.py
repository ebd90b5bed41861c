"""What the released commit computed and stored is what this one computes and loads."""

import numpy as np
import pytest
import safetensors.torch
import torch
from torch import nn

from torchcwt import CWT, ICWT, Shrinkage

from ..helpers import BOTH, error
from . import cases

RESULTS, STORED = cases.load("results.pt.xz"), cases.load("states.pt.xz")


# A learned Scalogram samples its rows at other rates than it did, but as close to its definition.
LEARNED_POWER = 2e-5
MODEL_TOLERANCES = {"scalogram": LEARNED_POWER, "frames": LEARNED_POWER}


def tolerance_of(transform):
    if transform.startswith("Scalogram") and "'causal': True" in transform:
        return 5e-3  # It was up to 0.44% off its definition, which test_scalogram.py holds it to.
    return LEARNED_POWER if transform.startswith("Scalogram") and "'learn'" in transform else 1e-9


def assert_stored_output(model, name):
    got, tolerance = cases.digest(cases.run(model)), MODEL_TOLERANCES.get(name, 1e-9)
    assert_same(got, STORED["outputs"][name], tolerance=tolerance)
    assert repr(model) == STORED["reprs"][name]


def assert_same(got, expected, name="", tolerance=1e-9):
    assert got[0] == expected[0], name
    limit = tolerance * np.linalg.norm(expected[1:]) + 1e-12
    assert np.linalg.norm(np.subtract(got[1:], expected[1:])) < limit, name


@pytest.fixture(scope="module")
def pickled():
    return cases.load("modules.pt.xz", weights_only=False)


@pytest.mark.parametrize("name", RESULTS)
def test_results(name):

    for part, got in cases.results(cases.transforms()[name]()).items():
        assert_same(got, RESULTS[name][part], part, tolerance_of(name))


@pytest.mark.parametrize("name", STORED["states"])
def test_state_dicts(name):
    model = cases.models()[name]
    model.load_state_dict(STORED["states"][name], strict=True)
    assert_stored_output(model, name)


def test_safetensors():
    stored = safetensors.torch.load_file(cases.FOLDER / "format-1.safetensors")
    x, y, frequencies = (stored.pop(name) for name in ("x", "y", "frequencies"))
    cwt = CWT(learn=BOTH, f_min=0.15, f_max=0.3, n_scales=5)
    model = nn.Sequential(cwt, Shrinkage(cwt), ICWT(cwt))
    model.load_state_dict(stored, strict=True)
    assert model.state_dict().keys() >= stored.keys()
    assert error(cwt.frequencies, frequencies) < 1e-14
    assert error(model(x), y) < 1e-10


@pytest.mark.parametrize("name", STORED["states"])
def test_whole_modules(pickled, name):
    model, fresh = pickled[name], cases.models()[name]
    assert_stored_output(model, name)
    assert list(map(type, model.modules())) == list(map(type, fresh.modules()))
    assert [m.training for m in model.modules()] == [m.training for m in fresh.modules()]
    assert list(model.state_dict()) == list(fresh.state_dict())
    for got, expected in zip(model.parameters(), fresh.parameters(), strict=True):
        assert (got.dtype, got.requires_grad) == (expected.dtype, expected.requires_grad)


def test_a_pickled_model_keeps_its_ties(pickled):
    model = pickled["learned"]
    assert model[2].transform is model[0]
    (group,) = pickled["optimiser"].param_groups
    assert all(a is b for a, b in zip(group["params"], model.parameters(), strict=True))


def test_a_pickled_shrinkage_still_resets_and_calibrates():
    model, fresh = cases.load("modules.pt.xz", weights_only=False)["fixed"], cases.models()["fixed"]
    model[1].reset_parameters()
    assert error(model[1].thresholds, fresh[1].thresholds) < 1e-6
    c = fresh[0](torch.randn(500))
    assert error(model[1].calibrate(c).thresholds, fresh[1].calibrate(c).thresholds) < 1e-6


def test_pickled_streams_and_parts(pickled):
    assert_same(cases.digest(cases.finish(*pickled["streams"])), STORED["outputs"]["streams"])
    assert pickled["parts"].wavelet.shape == (9, 5)
