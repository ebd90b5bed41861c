"""Input as users have it."""

import numpy as np
import pytest
import torch
from torch import nn

from torchcwt import (
    CWT,
    ICWT,
    CWTWarning,
    Morlet,
    MultirateCWT,
    Scalogram,
    ScalogramLoss,
    Shrinkage,
)
from torchcwt.functional import cwt

from ..helpers import (
    BAND,
    BOTH,
    BOUNDARIES,
    SMALL,
    error,
    randn,
    short_signals,
    slow_everywhere,
    worst,
)

LAYERS = [CWT(**BAND), CWT("vr", hop_length=3, **SMALL), Scalogram(hop_length=16, **BAND)]


@short_signals
@pytest.mark.parametrize("layer", LAYERS, ids=repr)
@pytest.mark.parametrize(
    "dtype",
    [torch.int16, torch.int32, torch.int64, torch.uint8, torch.bool, torch.half, torch.bfloat16],
)
def test_other_dtypes_are_computed_in_float32(layer, dtype):
    x = torch.randint(0, 200, (2, 100)).to(dtype)
    assert torch.equal(layer(x), layer(x.float()))


@pytest.mark.parametrize("layer", [*LAYERS, CWT(boundary="periodic", **BAND)], ids=repr)
def test_strided_and_expanded_tensors(layer):
    base = torch.randn(200, 3, 2)
    for x in (
        base.permute(2, 1, 0),
        base[::2, 0, 0],
        base[:, 0, 0].expand(4, 200),
        base[0, 0, :1].expand(9),
    ):
        torch.testing.assert_close(layer(x), layer(x.contiguous()))


def test_strided_conjugated_and_half_coefficients():
    layer = CWT(f_min=0.002)
    inverse, c = ICWT(layer), layer(torch.randn(3, 4000))
    assert error(inverse(c.mT.contiguous().mT), inverse(c)) < 1e-6
    assert error(inverse(c.conj()), inverse(c.conj().resolve_conj())) < 1e-6
    assert error(inverse(c[0].expand(3, -1, -1))[2], inverse(c)[0]) < 1e-6
    real = CWT("ricker")
    half = real(torch.randn(50)).half()
    assert torch.equal(ICWT(real)(half), ICWT(real)(half.float()))


@pytest.mark.parametrize("boundary", BOUNDARIES)
@pytest.mark.parametrize("lead", [(0,), (2, 0), (0, 3)])
def test_empty_batches(boundary, lead):
    x, options = torch.zeros(*lead, 20, requires_grad=True), {"boundary": boundary, **SMALL}
    for layer in (
        CWT(learn=BOTH, **options),
        CWT(negative_scales=True, **options),
        MultirateCWT(**options),
    ):
        y = ICWT(layer)(Shrinkage(layer)(layer(x)), length=20)
        y.abs().sum().backward()
        assert y.shape == x.grad.shape == x.shape
    assert Scalogram(hop_length=4, **options)(x).shape[:-1] == (*lead, 5)


@short_signals
def test_numpy_scalars_as_options():
    plain = Scalogram(
        Morlet(8), sample_rate=100, f_min=2, n_scales=5, hop_length=4, norm=0.5, log=True
    )
    numpy = Scalogram(
        Morlet(np.float32(8)),
        sample_rate=np.int16(100),
        f_min=np.float16(2),
        n_scales=np.uint8(5),
        hop_length=np.array(4),
        norm=np.float32(0.5),
        log=np.True_,
        boundary=np.str_("symmetric"),
    )
    x = randn(50)
    assert repr(numpy) == repr(plain)
    assert torch.equal(numpy(x), plain(x))


@pytest.mark.filterwarnings("ignore:x is so small", "ignore:every coefficient is below")
@pytest.mark.parametrize("size", [0, 1e-42, 1e-38, 1e-20])
def test_silence_and_denormals_have_finite_gradients(size):
    layer = CWT(learn=BOTH, boundary="zero", **SMALL)
    loss = ScalogramLoss()
    for model in (
        *(
            Scalogram(hop_length=8, power=p, log=log, learn=BOTH)
            for p in (0.3, 1, 2)
            for log in (0, 1)
        ),
        *(nn.Sequential(layer, Shrinkage(layer, mode=m), ICWT(layer)) for m in ("soft", "garrote")),
        lambda x: loss(x, torch.zeros_like(x)) + loss(x, torch.randn_like(x)),
    ):
        x = (size * torch.randn(2, 100)).requires_grad_()
        y = model(x)
        inputs = [x, *getattr(model, "parameters", list)()]
        assert all(t.isfinite().all() for t in (y, *torch.autograd.grad(y.sum(), inputs)))


@pytest.mark.parametrize("boundary", BOUNDARIES)
@pytest.mark.parametrize("bad", [torch.nan, torch.inf])
def test_a_nan_spoils_only_its_own_signal(boundary, bad, recwarn):
    layer, x = CWT(boundary=boundary, f_min=0.004), torch.randn(5, 3000)
    x[2, 7] = bad
    y = ICWT(layer)(layer(x))
    assert error(y[[0, 1, 3, 4]], x[[0, 1, 3, 4]]) < 2e-6
    assert not y[2].isfinite().all()
    assert {warning.category for warning in recwarn} == {CWTWarning}


def test_check_finite_names_the_place():
    layer, x = CWT(check_finite=True), torch.zeros(2, 3, 10)
    c = layer(x)
    x[1, 2, 4] = x[1, 2, 8] = torch.nan
    with pytest.raises(ValueError, match=r"x\[1, 2, 4\] is nan, the first of 2.*nan_to_num"):
        layer(x)
    c[0, 1, 5, 6] = torch.inf
    with pytest.raises(ValueError, match=r"coefficients\[0, 1, 5, 6\] is \(inf"):
        ICWT(layer)(c)


@pytest.mark.parametrize("boundary", ["periodic", "symmetric", "reflect", "edge"])
@pytest.mark.parametrize(
    ("dtype", "offset"), [(torch.int32, 10**6), (torch.float32, 10**6), (torch.int64, -(10**9))]
)
@pytest.mark.parametrize("length", [1000, 20_011])
@slow_everywhere
def test_an_offset_does_not_reach_the_wavelet_rows(backend, boundary, dtype, offset, length):
    counts = (20 * torch.randn(length)).round().long()
    x, options = (counts + offset).to(dtype), {"boundary": boundary, **BAND}
    for layer in CWT(compensate=False, **options), Scalogram(hop_length=16, **options):
        assert layer(x).dtype == layer(x.float()).dtype
        assert worst(layer(x), layer(counts.double())) < 1e-5
    assert error(cwt(x.numpy(), **options), CWT(**options)(x)) < 1e-7
