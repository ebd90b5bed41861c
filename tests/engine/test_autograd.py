import pytest
import torch
from torch.autograd import gradcheck, gradgradcheck

from torchcwt import CWT, ICWT, MultirateCWT, Scalogram

from ..helpers import BAND, BOUNDARIES, FAMILIES, SMALL, error, randn, short_signals


def check(function, x):
    x = x.detach().requires_grad_()
    assert gradcheck(function, x, fast_mode=True, check_forward_ad=True)
    assert gradgradcheck(function, x, fast_mode=True, check_fwd_over_rev=True)


@short_signals
@pytest.mark.parametrize("name", ["morlet", "dog1", "vr"])
@pytest.mark.parametrize("boundary", BOUNDARIES)
def test_both_layers_to_second_order(name, boundary):
    cwt, x = CWT(FAMILIES[name], boundary=boundary, **SMALL), randn(2, 17)
    icwt = ICWT(cwt)
    check(lambda x: cwt(x) ** 2, x)
    check(lambda c: icwt(c) ** 2, cwt(x))


@short_signals
@pytest.mark.parametrize(
    "layer",
    [
        CWT(hop_length=3, **SMALL),
        CWT(oversample=2, **SMALL),
        CWT(causal=True, **SMALL),
        MultirateCWT(f_min=0.05, f_max=0.2, n_scales=5),
        Scalogram(hop_length=16, power=1, log=True, **BAND),
        Scalogram("ricker", hop_length=3, **SMALL),
    ],
    ids=repr,
)
def test_the_other_forms(layer):
    check(layer, randn(2, 41))


@short_signals
def test_complex_input():
    cwt = CWT(negative_scales=True, **SMALL)
    x = torch.randn(9, dtype=torch.complex128)
    check(cwt, x)
    check(ICWT(cwt), cwt(x))


@short_signals
def test_the_multirate_inverse():
    layer = MultirateCWT(f_min=0.05, f_max=0.2, n_scales=5)
    bands = [band.requires_grad_() for band in layer(randn(40))]
    assert gradcheck(lambda *bands: ICWT(layer)(bands, length=40), bands, fast_mode=True)


@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.parametrize("boundary", BOUNDARIES)
def test_backward_is_the_adjoint(name, boundary):
    x = randn(3, 777).requires_grad_()
    c = CWT(FAMILIES[name], boundary=boundary, f_min=0.05, f_max=0.5, n_scales=9)(x)
    other = torch.randn_like(c) + c.detach()
    (adjoint,) = torch.autograd.grad(c, x, other)
    assert error((adjoint * x).sum(), (other.conj() * c).sum().real) < 1e-13


@pytest.mark.parametrize("name", ["morlet", "ricker"])
@pytest.mark.parametrize("boundary", ["symmetric", "zero"])
def test_fixed_filters_save_no_coefficients(name, boundary):
    cwt, x = CWT(name, boundary=boundary), torch.randn(16, 1000, requires_grad=True)
    sizes = []
    with torch.autograd.graph.saved_tensors_hooks(
        lambda t: sizes.append(t.numel()) or t, lambda t: t
    ):
        c = cwt(x)
        ICWT(cwt)(c).sum().backward()
    assert max(sizes) < c.numel() / 8
    assert error(x.grad, torch.ones_like(x)) < 2e-5


def test_coefficients_can_be_edited_in_place():
    cwt, x = CWT(**BAND), torch.randn(100, 200, requires_grad=True)
    c = cwt(x)
    c[:, 3:] *= 2
    c[:, :3] *= 2
    ICWT(cwt)(c).mul_(2).sum().backward()
    assert error(x.grad, torch.full_like(x, 4)) < 2e-6


@pytest.mark.parametrize("boundary", BOUNDARIES)
def test_an_expanded_gradient(backend, boundary):
    cwt, x = CWT("ricker", boundary=boundary, **SMALL), randn(3, 64).requires_grad_()
    for y in cwt(x), ICWT(cwt)(cwt(x)):
        (expanded,) = torch.autograd.grad(y.sum(), x, retain_graph=True)
        assert error(expanded, torch.autograd.grad(y, x, torch.ones_like(y))[0]) < 1e-13
