"""The filters that `signal_length` keeps as buffers."""

import copy
import pickle

import pytest
import torch
from torch import nn
from torch.func import functional_call, stack_module_state, vmap
from torch.utils.flop_counter import FlopCounterMode

from torchcwt import CWT, ICWT, MultirateCWT, Scalogram, _cache

from ..helpers import BAND, error, short_signals

NAMES = ["residual_filter", "wavelet_filters", "scaling_filter"]


def test_which_layers_have_which():
    for layer, names in [
        (CWT(signal_length=100), NAMES),
        (MultirateCWT(signal_length=100), NAMES),
        (CWT(signal_length=100, compensate=False), NAMES[1:2]),
        (Scalogram(signal_length=100), NAMES[1:2]),
        (CWT(signal_length=100, learn="scales"), ["_bank.format_version", "_bank.options"]),
        (CWT(), []),
    ]:
        for twin in layer, copy.deepcopy(layer), pickle.loads(pickle.dumps(layer)):
            assert [name for name, _ in twin.named_buffers()] == names
        assert not [key for key in layer.state_dict() if "filter" in key]


@pytest.mark.parametrize(("name", "rows"), [*zip(NAMES, [[0], range(1, 58), [58]], strict=True)])
def test_the_forward_pass_uses_them(name, rows):
    cwt, x = CWT(signal_length=100), torch.randn(30, 100)
    expected = cwt(x)
    expected[:, rows] *= 2
    assert error(functional_call(cwt, {name: 2 * cwt.get_buffer(name)}, x), expected) < 1e-6
    cwt.get_buffer(name).mul_(2)
    assert error(cwt(x), expected) < 1e-6


def test_they_move_and_no_cast_rounds_them():
    cwt = CWT(signal_length=100)
    single = cwt.wavelet_filters
    assert cwt.half().bfloat16().to("cpu").wavelet_filters is single
    double = cwt.double().wavelet_filters
    assert double.dtype == copy.deepcopy(cwt).wavelet_filters.dtype == torch.float64
    assert (double != double.float()).any()
    assert all(b.is_meta and b.dtype == torch.float64 for b in cwt.to("meta").buffers())
    assert torch.equal(cwt.to_empty(device="cpu").wavelet_filters, double)
    assert torch.equal(cwt.half().wavelet_filters, single)


@short_signals
def test_they_are_built_at_once_and_never_evicted(monkeypatch):
    monkeypatch.setattr(_cache, "MAX_BYTES", 0)
    cwt = CWT(signal_length=500, **BAND)
    icwt, addresses = ICWT(cwt), [b.data_ptr() for b in cwt.buffers()]
    for length in range(20, 60):
        icwt(cwt(torch.randn(length)))
    monkeypatch.setattr(_cache, "outside_torch_modes", None)
    for x in torch.randn(500), torch.randn(40, 500):
        assert error(icwt(cwt(x)), x) < 2e-6
    assert [b.data_ptr() for b in cwt.buffers()] == addresses


@pytest.mark.parametrize("replaced", [False, True])
def test_a_broadcast_between_two_forwards_does_not_break_backward(replaced):
    cwt, x = CWT(signal_length=100), torch.randn(100, requires_grad=True)
    for name in NAMES if replaced else ():
        setattr(cwt, name, cwt.get_buffer(name).clone())
    model = nn.Sequential(cwt, ICWT(cwt))
    first = model(x)
    for buffer in model.buffers():
        buffer.copy_(buffer.clone())
    (first + model(x)).sum().backward()
    assert error(x.grad, torch.full_like(x, 2)) < 2e-6


def test_assigned_memory_is_never_used(backend):
    layer, x = Scalogram(hop_length=4, signal_length=100), torch.randn(100)
    expected, filters = layer(x), layer.wavelet_filters.clone()
    layer.wavelet_filters = torch.full_like(filters, torch.nan)
    assert torch.equal(layer(x), expected)
    assert torch.equal(layer.wavelet_filters, filters)
    layer.to("meta")._buffers["wavelet_filters"] = torch.full_like(filters, torch.nan)
    assert torch.equal(layer(x), expected)


def test_an_ensemble_maps_over_them():
    layers, x = [Scalogram(signal_length=50, hop_length=4) for _ in "ab"], torch.randn(50)
    results = vmap(lambda b: functional_call(layers[0], b, x))(stack_module_state(layers)[1])
    assert error(results, layers[0](x).expand(2, -1, -1)) < 1e-6


def test_another_backend_does_not_read_them():
    cwt, x = CWT(signal_length=1024, boundary="periodic"), torch.randn(1024)
    with FlopCounterMode(display=False):  # The kernel leaves a dispatch mode to torch.
        counted = cwt(x)
    assert error(counted, cwt(x)) < 1e-6
