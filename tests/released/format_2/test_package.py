"""What commit 00e9817 computed and stored is what this commit computes and loads."""

import pytest
import safetensors.torch
import torch

import torchcwt

from ...helpers import error
from .. import cases as format_1
from ..test_released import MODEL_TOLERANCES, assert_same, tolerance_of
from . import cases

RESULTS, STORED = cases.load("results.pt.xz"), cases.load("states.pt.xz")
# A state dict that is taken for one of other options would load with a warning.
pytestmark = pytest.mark.filterwarnings("error::torchcwt.CWTWarning")


@pytest.fixture(scope="module")
def pickled():
    return cases.load("modules.pt.xz", weights_only=False)


@pytest.mark.parametrize("name", RESULTS["transforms"])
def test_transforms(name):
    for part, got in format_1.results(cases.transforms()[name]()).items():
        assert_same(got, RESULTS["transforms"][name][part], part, tolerance_of(name))


@pytest.mark.parametrize("name", RESULTS["programs"])
def test_programs(name):
    assert_same(cases.digest(cases.programs()[name]()), RESULTS["programs"][name])


def test_coherence_levels():
    # Between seeds, these levels scatter by about 0.3%.
    assert error(cases.coherence_levels(), RESULTS["levels"]) < 0.02


def test_the_backend_and_the_warning():
    assert torchcwt.backend() in ("torch", "native avx512", "native avx2", "native simd128")
    with pytest.warns(torchcwt.CWTWarning, match="is nan"):
        torchcwt.CWT()(torch.full((9,), torch.nan))
    assert issubclass(torchcwt.CWTWarning, UserWarning)


def assert_stored_output(model, name):
    tolerance = MODEL_TOLERANCES.get(name, 1e-9)
    assert_same(cases.digest(cases.run(model)), STORED["outputs"][name], tolerance=tolerance)
    assert repr(model) == STORED["reprs"][name]


@pytest.mark.parametrize("name", STORED["states"])
def test_state_dicts(name):
    model = cases.models()[name]
    model.load_state_dict(STORED["states"][name], strict=True)
    assert_stored_output(model, name)


def test_safetensors():
    model = cases.models()["shaped"]
    model.load_state_dict(safetensors.torch.load_file(cases.FOLDER / "shaped.safetensors"))
    assert_stored_output(model, "shaped")


def test_a_state_dict_still_tells_its_options():
    layer = torchcwt.CWT("cmor1.5-1.0", learn="scales", **cases.ROWS)
    with pytest.warns(torchcwt.CWTWarning, match="boundary"):
        layer.load_state_dict(STORED["states"]["named wavelet"])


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
    assert pickled["parts"].wavelet.shape == (9, 5)


@pytest.mark.parametrize("name", ["learned", "multirate"])
def test_a_pickled_shrinkage_still_resets_and_calibrates(name):
    model, fresh = cases.load("modules.pt.xz", weights_only=False)[name], cases.models()[name]
    model[1].reset_parameters()
    assert error(model[1].thresholds, fresh[1].thresholds) < 1e-6
    c = fresh[0](torch.randn(500))
    assert error(model[1].calibrate(c).thresholds, fresh[1].calibrate(c).thresholds) < 1e-6


@pytest.mark.parametrize("name", STORED["streams"])
def test_pickled_streams_go_on_where_they_were(name):
    held = cases.load("streams.pt.xz", weights_only=False)[name]
    assert_same(cases.digest(cases.finish(held)), STORED["streams"][name])


def test_a_pickled_shrinkage_still_knows_its_two_sides(pickled):
    for name in "multirate", "learned":
        transform, shrinkage, _ = pickled[name]
        for shape in (3,), (3, 2):
            assert shrinkage.estimate_noise(transform(torch.randn(*shape, 500))).shape == shape
