"""What commit d637974 computed and stored is what this commit computes and loads."""

import pytest
import safetensors.torch
import torch

from .. import cases as format_1
from ..format_2 import cases as format_2
from ..test_released import assert_same
from . import cases

RESULTS, STORED = cases.load("results.pt.xz"), cases.load("states.pt.xz")
# Within its error of 1e-4, a mask's result depends on the backend, as method.md says.
MASKED = 1e-4


@pytest.fixture(scope="module")
def pickled():
    return cases.load("modules.pt.xz", weights_only=False)


@pytest.mark.parametrize("name", RESULTS["masks"])
def test_masks(name):
    assert_same(cases.digest(cases.masks()[name]()), RESULTS["masks"][name], tolerance=MASKED)


@pytest.mark.parametrize("name", RESULTS["programs"])
def test_programs(name):
    assert_same(cases.digest(cases.programs()[name]()), RESULTS["programs"][name])


@pytest.mark.parametrize("name", RESULTS["noise"])
def test_noise_levels(name):
    found = format_1.flat(cases.noise_levels()[name]())
    # The estimate leaves out columns that the release read, which may move it by 2%.
    torch.testing.assert_close(found, RESULTS["noise"][name], rtol=0.02, atol=0)


def assert_stored_output(model, name):
    got, tolerance = cases.digest(format_2.run(model)), MASKED if "mask" in name else 1e-9
    assert_same(got, STORED["outputs"][name], tolerance=tolerance)
    assert repr(model) == STORED["reprs"][name]


@pytest.fixture(scope="module")
def fresh():
    return cases.models()


@pytest.mark.parametrize("name", STORED["states"])
def test_state_dicts_and_whole_modules(pickled, fresh, name):
    model, built = pickled[name], fresh[name]
    assert_stored_output(model, name)
    assert list(map(type, model.modules())) == list(map(type, built.modules()))
    assert [m.training for m in model.modules()] == [m.training for m in built.modules()]
    assert list(model.state_dict()) == list(built.state_dict())
    for got, expected in zip(model.parameters(), built.parameters(), strict=True):
        assert (got.dtype, got.requires_grad) == (expected.dtype, expected.requires_grad)
    built.load_state_dict(STORED["states"][name], strict=True)
    assert_stored_output(built, name)


def test_safetensors():
    model = cases.Masker(cases.models()["learned mask"].features)
    model.load_state_dict(safetensors.torch.load_file(cases.FOLDER / "mask.safetensors"))
    assert_stored_output(model, "learned mask")


def test_a_pickled_model_keeps_its_ties_and_options(pickled):
    model, loss = pickled["learned mask"], pickled["loss with options"]
    assert model.apply_mask.transform is model.features
    (group,) = pickled["optimiser"].param_groups
    assert all(a is b for a, b in zip(group["params"], model.parameters(), strict=True))
    assert model.features.pad_value == "silence"
    assert (loss.weights, loss.dynamic_range) == ((0.5, 2), 20)


@pytest.mark.parametrize("name", ["calibrated", "calibrated, two sides"])
def test_a_pickled_shrinkage_still_estimates(pickled, fresh, name):
    c = fresh[name].layer(torch.randn(3, 500))
    found, expected = (models[name].shrinkage.estimate_noise(c) for models in (pickled, fresh))
    torch.testing.assert_close(found, expected)


@pytest.mark.parametrize("name", STORED["streams"])
def test_pickled_streams_go_on_where_they_were(name):
    held = cases.load("streams.pt.xz", weights_only=False)[name]
    assert_same(cases.digest(cases.finish(held)), STORED["streams"][name])
