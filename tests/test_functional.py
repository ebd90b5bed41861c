import numpy as np
import pytest
import torch

from torchcwt import CWT, functional
from torchcwt.functional import cwt, icwt

from .helpers import BAND, error, randn, short_signals


@short_signals
def test_the_functional_form_takes_any_array():
    x = randn(2, 50).numpy()
    expected = CWT(**BAND)(torch.from_numpy(x)).numpy()
    frozen = x.copy()
    frozen.flags.writeable = False
    forms = (
        x.astype(">f8"),
        frozen,
        x[:, ::-1].copy()[:, ::-1],
        x.tolist(),
        np.asfortranarray(x),
        x.astype(np.longdouble),
    )
    for form in forms:
        got = cwt(form, **BAND)
        assert isinstance(got, np.ndarray)
        np.testing.assert_array_equal(got, expected)
    np.testing.assert_allclose(icwt(expected.astype(">c16"), **BAND), x, atol=1e-13)
    np.testing.assert_allclose(icwt(expected.astype(np.clongdouble), **BAND), x, atol=1e-13)
    assert cwt(np.arange(9, dtype=">i2")).dtype == cwt(np.ones(9, "f2")).dtype == np.complex64


def test_the_functional_form_keeps_tensors_and_gradients():
    x = randn(50).requires_grad_()
    icwt(cwt(x, "paul"), "paul").sum().backward()
    assert error(x.grad, torch.ones(50)) < 1e-12


@pytest.mark.parametrize("dim", [0, 1, -1, -3])
def test_time_may_be_any_axis(dim):
    x = randn(5, 6, 7).numpy()
    c = cwt(x, dim=dim)
    np.testing.assert_array_equal(c, cwt(np.moveaxis(x, dim, -1)))
    np.testing.assert_allclose(icwt(c, dim=dim), x, atol=1e-13)
    with pytest.raises(ValueError, match="dim=3 is not an axis of the signal; pass -3 to 2"):
        cwt(x, dim=3)


def test_the_frequencies_are_those_of_the_rows():
    x = np.sin(2 * np.pi * 13 / 256 * np.arange(2048))
    c, hertz = cwt(x, sample_rate=256, frequencies=np.arange(1, 51), return_frequencies=True)
    assert hertz.tolist() == [128, *range(1, 51), 0]
    assert hertz[abs(c).mean(-1).argmax()] == 13
    assert cwt(torch.ones(9), compensate=False, return_frequencies=True)[1].shape == (57,)


def test_repeated_calls_reuse_their_layer_unless_an_option_changed(monkeypatch):
    x, scales, built = randn(256).numpy(), np.array([2.5, 4.0]), []
    monkeypatch.setattr(functional, "CWT", lambda *a, **k: built.append(1) or CWT(*a, **k))
    first = cwt(x, scales=scales)
    icwt(cwt(x, scales=scales.copy()), scales=scales)
    assert len(built) == 1
    scales[1] = 5
    assert error(cwt(x, scales=scales)[2], first[2]) > 0.1


def test_masked_values_are_refused_in_lists_too():
    bad = np.ma.masked_invalid([1, np.nan])
    for given in [bad, bad], ([bad],), [1.0, np.ma.masked]:
        with pytest.raises(ValueError, match="x has masked values"):
            cwt(given)
    assert cwt([np.ma.array([1.0, 2.0])]).shape == (1, 59, 2)
