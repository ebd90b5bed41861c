import numpy as np
import torch

from torchcwt import CWT
from torchcwt.functional import cwt, icwt

from .helpers import BAND, error, randn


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
    assert cwt(np.arange(9, dtype=">i2")).dtype == cwt(np.ones(9, "f2")).dtype == np.complex64


def test_the_functional_form_keeps_tensors_and_gradients():
    x = randn(50).requires_grad_()
    icwt(cwt(x, "paul"), "paul").sum().backward()
    assert error(x.grad, torch.ones(50)) < 1e-12
