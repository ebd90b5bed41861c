"""What the layers of commit 94cacf5 computed and stored is what these compute and load."""

import pytest
import torch

from torchcwt.export import as_convolutions

from ..format_2 import cases as format_2
from ..format_3.test_package import MASKED
from ..test_released import assert_same
from . import cases

STORED = cases.load("states.pt.xz")
FLOAT32 = 1e-5


@pytest.fixture(scope="module")
def pickled():
    return cases.load("modules.pt.xz", weights_only=False)


@pytest.fixture(scope="module")
def fresh():
    return cases.models()


@pytest.mark.parametrize("name", STORED["programs"])
def test_programs(name):
    tolerance = MASKED if "mask" in name else 1e-9
    assert_same(cases.digest(cases.programs()[name]()), STORED["programs"][name], name, tolerance)


@pytest.mark.parametrize("name", STORED["states"])
def test_state_dicts_and_whole_modules(pickled, fresh, name):
    fresh[name].load_state_dict(STORED["states"][name], strict=True)
    assert list(pickled["layers"][name].state_dict()) == list(fresh[name].state_dict())
    for model in pickled["layers"][name], fresh[name]:
        got, tolerance = cases.digest(format_2.run(model)), MASKED if "mask" in name else 1e-9
        assert_same(got, STORED["outputs"][name], tolerance=tolerance)
        assert repr(model) == STORED["reprs"][name]


@pytest.mark.parametrize("name", STORED["frozen states"])
def test_frozen_modules_and_their_state_dicts(pickled, name):
    frozen_again = as_convolutions(cases.to_freeze()[name])
    for buffer in frozen_again.state_dict().values():
        buffer.zero_()
    frozen_again.load_state_dict(STORED["frozen states"][name], strict=True)
    for model in pickled["frozen"][name], frozen_again:
        assert_same(cases.run_frozen(model), STORED["frozen outputs"][name], tolerance=FLOAT32)


def test_a_pickled_frozen_layer_keeps_its_members_and_takes_lengths(pickled):
    frozen, layer = pickled["frozen"]["dynamic range"], cases.to_freeze()["dynamic range"]
    assert (frozen.hop_length, frozen.n_scales) == (8, 4)
    torch.testing.assert_close(frozen.frequencies, layer.frequencies)
    x = torch.randn(2, 101)
    torch.testing.assert_close(frozen(x, [101, 50]), layer(x, [101, 50]), atol=1e-2, rtol=0)


@pytest.mark.parametrize("name", STORED["streams"])
def test_pickled_streams_go_on_where_they_were(name):
    for held in cases.load("streams.pt.xz", weights_only=False), cases.streams():
        assert_same(cases.finish(*held[name]), STORED["streams"][name], tolerance=MASKED)
