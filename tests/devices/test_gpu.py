import warnings

import pytest
import torch
from torch import nn

from torchcwt import CWT, ICWT, MultirateCWT, Scalogram, Shrinkage

from ..helpers import BAND, BOTH, BOUNDARIES, error, shake

DEVICES = [
    pytest.param(name, marks=pytest.mark.skipif(not available, reason=f"needs {name}"))
    for name, available in [("cuda", torch.cuda.is_available()), ("mps", torch.mps.is_available())]
]


def models(**options):
    for layer in (
        CWT(learn=BOTH, **options),
        CWT("dog", **options),
        MultirateCWT(signal_length=999, **options),
    ):
        yield nn.Sequential(layer, Shrinkage(layer, noise=0.3), ICWT(layer))
    yield CWT(hop_length=7, **options)
    yield Scalogram(hop_length=64, **options)


@pytest.mark.parametrize("device", DEVICES)
@pytest.mark.parametrize("boundary", BOUNDARIES)
def test_values_and_gradients_are_those_of_the_cpu(device, boundary):
    for model in map(shake, models(boundary=boundary, **BAND)):
        x, results = torch.randn(3, 999), []
        for place in device, "cpu":
            signal = x.to(place).requires_grad_()
            with torch.autocast(place):
                y = model.to(place)(signal)
            results.append(
                [t.cpu() for t in (y, *torch.autograd.grad(y.abs().square().sum(), signal))]
            )
        assert max(map(error, *results)) < (2e-4 if isinstance(model, Scalogram) else 2e-5)


@pytest.mark.parametrize("device", DEVICES[:1])
@pytest.mark.filterwarnings("ignore:Synchronization debug mode is a prototype")
def test_a_fixed_layer_never_waits_for_the_device_and_a_learned_one_once(device):
    for model in models(**BAND):
        x = torch.randn(3, 999, device=device, requires_grad=True)
        model.to(device)(x).abs().sum().backward()
        torch.cuda.set_sync_debug_mode("warn")
        try:
            with warnings.catch_warnings(record=True, action="always") as caught:
                model(x).abs().sum().backward()
        finally:
            torch.cuda.set_sync_debug_mode("default")
        learned = any(getattr(module, "learn", ()) for module in model.modules())
        waits = [w for w in caught if "synchronizing" in str(w.message)]
        assert len(waits) <= (2 if learned else 0)  # That is one each for the CWT and its inverse.
