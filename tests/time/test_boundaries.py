import numpy as np
import pytest
import torch

from torchcwt import CWT, ICWT, MultirateCWT
from torchcwt._time.boundaries import BOUNDARIES

from ..helpers import BAND, error, randn

NUMPY = {"periodic": "wrap", "zero": "constant", "full": "constant"}


@pytest.mark.parametrize("name", BOUNDARIES)
@pytest.mark.parametrize("length", [1, 2, 3, 10])
def test_the_extension_is_numpys_and_has_its_adjoint(name, length):
    x, extension = randn(2, length), BOUNDARIES[name].extension(length, 25, 14)
    expected = np.pad(x.numpy(), ((0, 0), (25, 14)), NUMPY.get(name, name))
    np.testing.assert_array_equal(extension.read(x, -25, length + 39), expected)
    y = randn(2, length + 39)
    extension.add_adjoint(total := torch.zeros_like(x), y, -25)
    assert error((total * x).sum(), (y * torch.from_numpy(expected)).sum()) < 1e-13


def test_held_edges_give_prices_no_false_peak():
    prices = 4000 + 20 * torch.randn(2000, dtype=torch.float64).cumsum(0)
    sizes = {
        boundary: CWT(causal=True, boundary=boundary, compensate=False, **BAND)(prices).abs()
        for boundary in ("zero", "edge")
    }
    usual = sizes["zero"][:, 500:].max()
    assert sizes["zero"][:, :500].max() > 5 * usual
    assert sizes["edge"][:, :500].max() < 1.5 * usual


@pytest.mark.parametrize("name", BOUNDARIES)
@pytest.mark.parametrize("kind", [CWT, MultirateCWT])
def test_the_papers_sum_is_close_wherever_no_shift_is_dropped(name, kind):
    layer, x = kind(boundary=name, n_scales=60, **BAND), randn(600) + 5
    away = (ICWT(layer, "quadrature")(layer(x)) - x).abs()
    if name in ("zero", "edge"):
        assert away[150:-150].max() < 0.1
        assert away.max() < 10
    else:
        assert away.max() < 0.02
