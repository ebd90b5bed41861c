"""The plan that a GPU gets for all but long signals, run on the CPU against the usual plans."""

import copy

import numpy as np
import pytest
import torch
from torch import nn

from torchcwt import CWT, ICWT, ApplyMask, MultirateCWT, Scalogram
from torchcwt._engine.native import kernel
from torchcwt._engine.plan_spec import ExecutionTarget
from torchcwt._engine.torch_backend import dense_plan

from ..engine.test_native import random_layer
from ..helpers import (
    BAND,
    BOTH,
    BOUNDARIES,
    SMALL,
    error,
    randn,
    shake,
    short_signals,
    value_and_gradients,
    worst,
)

pytestmark = short_signals


@pytest.fixture
def as_on_a_gpu(monkeypatch):
    """A function that switches to a GPU's plans, and returns a list of the dense ones made."""

    def switch():
        made, construct = [], dense_plan.DensePlan.__init__
        monkeypatch.setattr(kernel, "SELECTED", None)
        monkeypatch.setattr(ExecutionTarget, "pays_for_launches", property(lambda t: not t.traced))
        monkeypatch.setattr(
            dense_plan.DensePlan, "__init__", lambda *a: made.append(a[0]) or construct(*a)
        )
        return made

    return switch


@pytest.mark.parametrize("seed", range(70))
def test_values_and_gradients(as_on_a_gpu, monkeypatch, seed):
    rng = np.random.default_rng(seed)
    layer = random_layer(rng, seed)
    x = randn(int(rng.integers(1, 5)), int(rng.choice([1, 16, 101, 360, 1000, 3200])))
    expected, _ = value_and_gradients(layer, x), as_on_a_gpu()
    monkeypatch.setattr(dense_plan, "_CHUNK_BYTES", [2**27, 1][seed % 2])
    for dtype, limits in (torch.float64, (1e-13, 1e-11)), (torch.float32, (2e-6, 1e-4)):
        if isinstance(layer, Scalogram):  # It is sampled at other rates.
            limits = 2e-4, 1e-3
        got = value_and_gradients(copy.deepcopy(layer), x.to(dtype))
        for i, (a, b) in enumerate(zip(got, expected, strict=True)):
            assert (a - b).norm() <= limits[i > 1] * max(b.norm(), 0.1 * x.norm()), (dtype, i)


@pytest.mark.parametrize("boundary", BOUNDARIES)
@pytest.mark.parametrize(
    "build",
    [CWT, MultirateCWT, lambda **o: CWT("ricker", **o), lambda **o: shake(CWT(learn=BOTH, **o))],
)
def test_round_trips(as_on_a_gpu, build, boundary):
    layer, x = build(boundary=boundary, **BAND), randn(2, 1001 if boundary == "reflect" else 1000)
    model, made = nn.Sequential(layer, ICWT(layer)), as_on_a_gpu()
    for dtype, limit in (torch.float64, 1e-10), (torch.float32, 2e-5):
        assert worst(model(x.to(dtype)), x) < limit
    assert made or boundary == "full"  # The full boundary's period is seldom a fast size.


def test_real_rows_stay_real_and_the_gradient_is_not_edited(as_on_a_gpu):
    made, x = as_on_a_gpu(), torch.randn(8, 16_000, requires_grad=True)
    for boundary in "periodic", "symmetric":
        c = CWT(boundary=boundary)(x)
        assert c.is_contiguous()
        assert not c[:, [0, -1]].imag.any()
        grad = torch.randn_like(c)
        (found,) = torch.autograd.grad(c, x, given := grad.clone())
        assert torch.equal(given, grad)
        inner = (c * grad.conj()).real.double().sum()
        assert abs((found * x).double().sum() - inner) < 1e-7 * c.norm() * grad.norm()
    assert any(len(parts) == 2 for plan in made for parts in plan._nonzero_parts.values())


@pytest.mark.parametrize("learn", [(), BOTH])
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_masking_and_second_derivatives(as_on_a_gpu, learn, dtype):
    layer = shake(ApplyMask(Scalogram(hop_length=32, learn=learn, **SMALL)).double(), 0.02)
    x, mask = randn(2, 600).requires_grad_(), torch.rand(2, 5, 19, dtype=dtype, requires_grad=True)

    def results(layer):
        inputs = [x, mask, *layer.parameters()]
        y = layer(x, mask * layer.transform(x))
        first = torch.autograd.grad(y.square().sum(), inputs, retain_graph=True)
        (again,) = torch.autograd.grad(y.square().sum(), x, create_graph=True)
        return y, *first, *torch.autograd.grad(again.square().sum(), inputs)

    expected, made = results(layer), as_on_a_gpu()
    assert max(map(error, results(copy.deepcopy(layer)), expected)) < 2e-4
    assert made


@pytest.mark.parametrize("batch", [1, 32])
def test_a_scalogram_keeps_to_its_definition(as_on_a_gpu, reference, ecg, batch):
    rows, t = {"f_min": 0.004, "f_max": 0.31}, torch.arange(4000.0)
    signals = randn(4000), ecg[:4000], torch.cos(t * t / 5000), (t % 700 == 0) * 1.0
    power = CWT(compensate=False, boundary="periodic", **rows)
    mirrored = [power(torch.cat([x, x.flip(0)]).double()).abs().numpy() ** 2 for x in signals]
    made, layer = as_on_a_gpu(), Scalogram(hop_length=128, **rows)
    for x, expected in zip(signals, mirrored, strict=True):
        found = layer(x.float().expand(batch, -1))[0].double()
        assert worst(found, reference.pooled(expected, 128, 0, 32)) < 2e-3
    assert made
