import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.autograd import gradcheck, gradgradcheck
from torch.func import functional_call

from torchcwt import CWT, ICWT, Morlet, Scalogram

from ..helpers import (
    BAND,
    BOTH,
    BOUNDARIES,
    FAMILIES,
    SHAPED,
    SMALL,
    error,
    is_solved,
    plain,
    randn,
    shake,
    short_signals,
    slow_everywhere,
    tolerance,
    worst,
)
from ..wavelets.test_families import TorchPaul


class Edited(nn.Module):
    """A round trip with a mask in between, so that its result depends on the filters."""

    def __init__(self, cwt):
        super().__init__()
        self.icwt = ICWT(cwt)

    def forward(self, x):
        c = self.icwt.transform(x)
        return self.icwt(c * torch.arange(c[0].numel(), dtype=x.dtype).view(c[0].shape).cos())


def check_parameters(model, x, second=False):
    names, values = zip(*shake(model.double(), 0.02).named_parameters(), strict=True)
    values = [value.detach().clone().requires_grad_() for value in values]

    def function(x, *values):
        return functional_call(model, dict(zip(names, values, strict=True)), x)

    inputs = x.requires_grad_(), *values
    assert gradcheck(function, inputs, fast_mode=True, check_forward_ad=True)
    assert not second or gradgradcheck(function, inputs, fast_mode=True)
    function(*inputs).abs().sum().backward()
    assert all(value.grad.abs().max() > 0 for value in values)


@short_signals
@pytest.mark.parametrize("name", SHAPED)
@pytest.mark.parametrize("norm", ["amplitude", "energy", 0.5])
def test_an_untrained_layer_is_the_fixed_one(name, norm):
    x, options = randn(300), {"norm": norm, "boundary": "periodic", **BAND}
    fixed, learned = CWT(name, **options), CWT(name, learn=BOTH, **options)
    assert worst(learned(x), fixed(x)) < 1e-13
    assert learned.frame_bounds(300) == pytest.approx(fixed.frame_bounds(300))


@short_signals
@pytest.mark.parametrize("name", SHAPED)
@pytest.mark.parametrize("norm", ["amplitude", "energy"])
def test_a_trained_row_is_the_fixed_row_of_its_frequency_and_shape(name, norm):
    x, options = randn(400), {"norm": norm, "boundary": "periodic", "compensate": False}
    layer = shake(CWT(name, learn=BOTH, f_min=0.02, f_max=0.1, n_scales=4, **options), 0.4)
    for row, frequency, shape in zip(layer(x), layer.frequencies, layer.shapes, strict=True):
        wavelet = type(FAMILIES[name])(**{FAMILIES[name]._shape_name: shape.item()})
        expected = CWT(wavelet, frequencies=[frequency.item()], **options)(x)[0]
        assert error(row, expected) < (1e-12 if norm == "amplitude" else 1e-4)


@short_signals
@pytest.mark.parametrize("name", SHAPED)
@pytest.mark.parametrize("boundary", ["periodic", "symmetric", "zero"])
@slow_everywhere
def test_gradcheck_through_the_pair(name, boundary):
    cwt = CWT(name, learn=BOTH, boundary=boundary, **SMALL)
    check_parameters(Edited(cwt), randn(1, 24), second=name == "morlet")


@short_signals
@pytest.mark.parametrize(
    "build",
    [
        lambda: CWT(learn=BOTH, hop_length=3, norm="energy", **SMALL),
        lambda: CWT("dog", learn="scales", norm=0.5, **SMALL),
        lambda: CWT(TorchPaul(), learn="scales", **SMALL),
        lambda: CWT(learn=BOTH, causal=True, **SMALL),
        lambda: Scalogram(learn=BOTH, hop_length=16, log=True, **SMALL),
        lambda: Edited(CWT(learn=BOTH, boundary="full", **SMALL)),
        lambda: Edited(CWT(Morlet(20), learn=BOTH, f_min=0.1, f_max=0.3, n_scales=3)),
    ],
)
def test_gradcheck_of_the_other_forms(build):
    check_parameters(build(), randn(1, 40))


@pytest.mark.parametrize("name", SHAPED)
@pytest.mark.parametrize("boundary", BOUNDARIES)
@pytest.mark.parametrize("rate", [0.05, 1e3])
@slow_everywhere
def test_the_round_trip_survives_any_step(name, boundary, rate):
    cwt = CWT(name, learn=BOTH, boundary=boundary, f_min=0.2, f_max=0.4, n_scales=6)
    icwt, optimiser = ICWT(cwt), torch.optim.Adam(cwt.parameters(), rate)
    x = randn(2, 200) + torch.tensor([[0], [10]])
    for _ in range(2):
        optimiser.zero_grad()
        cwt(x).abs().mean().backward()
        optimiser.step()
    assert 0 < cwt.frequencies.min() <= cwt.frequencies.max() <= 0.5
    assert cwt.frame_bounds(200)[0] > 0.04
    with torch.no_grad():
        for dtype in torch.float64, torch.float32:
            assert worst(icwt(cwt(x.to(dtype))), x) < tolerance(dtype, is_solved(name, boundary))


@pytest.mark.parametrize("name", SHAPED)
@pytest.mark.parametrize("boundary", ["symmetric", "zero"])
def test_crossed_rows_take_the_fast_path_to_the_same_numbers(name, boundary):
    layer = shake(CWT(name, learn=BOTH, boundary=boundary, f_min=0.01, f_max=0.2, n_scales=12), 0.5)
    assert (layer.frequencies.diff() > 0).any()
    x, results = randn(2, 3000), []
    for model, signals in (layer, x.float()), (plain(layer), x):
        c = model(signals)
        results.append((c, *torch.autograd.grad(c.abs().square().sum(), list(model.parameters()))))
    assert error(results[0][0], results[1][0]) < 1e-6
    assert max(map(error, *results)) < 1e-4


def test_the_penalty_closes_a_hole():
    cwt = CWT(learn="scales", f_min=0.02, f_max=0.3, n_scales=24)
    assert cwt.frame_penalty() < 1e-3
    with torch.no_grad():
        (parameter,) = cwt.parameters()
        parameter[8:12] += torch.tensor([0.1, 0.2, 0.3, 0.4])
        parameter[12:16] -= torch.tensor([0.4, 0.3, 0.2, 0.1])
    assert cwt.frame_bounds(1000)[0] < 0.1
    assert cwt.frame_penalty() > 1
    optimiser = torch.optim.Adam(cwt.parameters(), 0.02)
    for _ in range(150):
        optimiser.zero_grad()
        cwt.frame_penalty().backward()
        optimiser.step()
    assert cwt.frame_bounds(1000) == pytest.approx((1, 1), abs=0.15)


@pytest.mark.parametrize("start", [18.0, 38.0])
def test_a_row_finds_the_frequency_that_separates_two_classes(start):
    layer = Scalogram(sample_rate=200, frequencies=[start], hop_length=64, log=True, learn="scales")
    head = nn.Sequential(nn.BatchNorm1d(1), nn.Linear(1, 1))
    optimiser = torch.optim.Adam([*layer.parameters(), *head.parameters()], 0.02)
    t = torch.arange(256) / 200
    for _ in range(200):
        labels = (torch.rand(32, 1) < 0.5).float()
        x = torch.randn(32, 256) + labels * torch.sin(2 * torch.pi * (25 * t + torch.rand(32, 1)))
        logits = head(layer(x).mean(-1))
        optimiser.zero_grad()
        F.binary_cross_entropy_with_logits(logits, labels).backward()
        optimiser.step()
    assert layer.frequencies.item() == pytest.approx(25, rel=0.05)
    assert ((logits > 0) == labels).float().mean() > 0.95
