"""What can be held without a GPU: its route, its limits, and replicas."""

import copy

import pytest
import torch
from matplotlib.figure import Figure
from torch import nn

from benchmarks import __main__ as benchmark
from benchmarks import device
from torchcwt import CWT, ICWT, MultirateCWT, Scalogram, Shrinkage, _cache, functional, plot
from torchcwt._bank import bank
from torchcwt._engine.native import kernel
from torchcwt._engine.torch_backend import costs, plan

from ..helpers import BAND, BOTH, SMALL, error, shake, short_signals


@pytest.mark.slow
def test_memory_and_operations_keep_their_limits():
    assert not [line for line, kept in device.lines() if not kept]


@pytest.mark.slow
def test_the_benchmark_for_a_device(capsys):
    benchmark.main(["--device", "cpu", "--rounds", "1"])
    assert capsys.readouterr().out.count("times as long") == 8
    with pytest.raises(SystemExit):
        benchmark.main(["--device", "meta"])
    assert "--device=meta cannot be used" in capsys.readouterr().err


def test_fixed_layers_never_wait_and_learned_ones_once():
    cwt = CWT(**BAND)
    for model in nn.Sequential(cwt, ICWT(cwt)), Scalogram(hop_length=8), CWT(causal=True, **BAND):
        assert device.count(model, (2, 500)).waits == 0
    assert device.count(Scalogram(hop_length=8, learn=BOTH), (2, 500)).waits == 1


def test_the_workspace_does_not_grow_with_the_batch():
    layer = CWT(hop_length=16, **BAND)
    # Beyond the output, all that grows is the gradient of the input.
    small, large = (device.count(layer, (n, 10**5)).megabytes - 0.4 * n for n in (100, 800))
    assert large < 1.3 * small


class Squash(nn.Module):
    def forward(self, c):
        return c / (1 + c.real.square() + c.imag.square())


@pytest.mark.parametrize("learn", [(), BOTH])
def test_a_gpus_plans_for_long_signals_give_the_numbers_of_the_cpu(monkeypatch, learn):
    monkeypatch.setattr(kernel, "SELECTED", None)
    cwt = shake(CWT(learn=learn, **BAND))
    x, results = torch.randn(3, 30_000, requires_grad=True), []
    # A smooth edit: at a threshold, rounding would decide whether a coefficient has a gradient.
    models = nn.Sequential(cwt, Squash(), ICWT(cwt)), Scalogram(hop_length=50)
    for model in *models, *copy.deepcopy(models):
        if len(results) == 2:
            monkeypatch.setattr(
                costs.TorchCosts, "for_target", lambda _: costs.TorchCosts(5e6, True, 0)
            )
            monkeypatch.setattr(plan, "_CPU_CHUNK_BYTES", plan._DEVICE_CHUNK_BYTES)
        y = model(x)
        results.append((y, *torch.autograd.grad(y.square().sum(), [x, *model.parameters()])))
    for cpu, gpu in zip(results[:2], results[2:], strict=True):
        errors = list(map(error, gpu, cpu))
        assert max(errors[:2]) < 2e-6
        assert max(errors) < 1e-4  # A parameter's gradient is a sum that mostly cancels.


class WithoutFloat64(device.Counter):
    """Makes `meta` a device like Apple's, which gives back what was last sent to it."""

    def __init__(self, content):
        super().__init__()
        self.content, self.sent = content, None

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        waits, result = self.waits, super().__torch_dispatch__(func, types, args, kwargs)
        if isinstance(result, torch.Tensor) and result.is_meta:
            assert result.dtype not in (torch.float64, torch.complex128), func
            if func is torch.ops.aten._to_copy.default and args[0].is_cpu:
                self.sent = args[0]
        return self.content.view(result.shape) if self.waits > waits else result


@short_signals
@pytest.mark.parametrize(
    "options",
    [
        {"causal": True, **BAND},
        {"causal": True, "learn": BOTH, **SMALL},
        {"boundary": "edge", **BAND},
        {"f_min": 0.01, "f_max": 0.32, "voices_per_octave": 1},
    ],
    ids=str,
)
def test_a_device_without_float64_inverts_ill_conditioned_frames_on_the_cpu(monkeypatch, options):
    monkeypatch.setattr(bank, "WITHOUT_FLOAT64", {"meta"})
    cwt, x = CWT(**options), torch.randn(1, 300)
    with torch.no_grad(), WithoutFloat64(cwt(x)) as mode:
        y = ICWT(cwt)(cwt(x.to("meta")))
    assert (y.device.type, y.dtype) == ("meta", torch.float32)
    assert error(mode.sent, x) < 2e-6


@pytest.mark.parametrize("options", [{}, {"learn": BOTH}, {"causal": True}, {"signal_length": 40}])
def test_the_default_device_changes_nothing(options):
    def run():
        cwt, inverse, multirate, shrinkage = copy.deepcopy(layers)
        streams = cwt.stream(), inverse.stream()
        pieces = streams[1].push(streams[0].push(x)), streams[1].push(streams[0].flush())
        return (
            *(cwt.filters(16), cwt.frame_penalty(), cwt.delays, cwt.times(9), *multirate.times(9)),
            *(cwt.cone_of_influence(400), inverse(cwt(x)), *pieces, streams[1].flush()),
            torch.tensor(cwt.frame_bounds(16), device="cpu"),
            shrinkage.calibrate(cwt(x)).thresholds,
            cwt.wavelet.spectrum(x),
            torch.from_numpy(functional.cwt(x.numpy(), signal_length=40)),
            torch.from_numpy(plot.filter_bank(cwt, ax=Figure().subplots()).lines[-1].get_ydata()),
            torch.from_numpy(
                plot.scalogram(cwt, cwt(x), ax=Figure().subplots()).collections[0].get_array().data
            ),
        )

    cwt, x = CWT(boundary="full", **SMALL, **options), torch.randn(40)
    layers = cwt, ICWT(cwt), MultirateCWT(), Shrinkage(cwt)
    expected = run()
    with torch.device("meta"):  # The mode that `torch.set_default_device` sets.
        got = run()
    torch.testing.assert_close(got, expected)


def replicate(layer):
    """As `nn.DataParallel` does, which needs CUDA: parameters become plain attributes."""
    replica = layer._replicate_for_data_parallel()
    for name, child in layer._modules.items():
        replica._modules[name] = replicate(child)
    for name, parameter in layer._parameters.items():
        setattr(replica, name, parameter.clone())
    for name, buffer in layer._buffers.items():
        setattr(replica, name, buffer.clone())
    return replica


@pytest.mark.parametrize("options", [{"learn": BOTH}, {"signal_length": 50}])
def test_a_replica_is_the_layer(options):
    cwt, x = shake(CWT(**SMALL, **options)), torch.randn(50)
    for get in (
        lambda m: m[0].frequencies,
        lambda m: m[0].frame_penalty(),
        lambda m: m[0].filters(8),
        lambda m: m(x),
    ):
        model = nn.Sequential(cwt, Shrinkage(cwt), ICWT(cwt))
        assert torch.equal(get(replicate(model)), get(model))


def test_devices_do_not_evict_one_anothers_plans(monkeypatch):
    monkeypatch.setattr(_cache, "MAX_BYTES", 0)
    cache, built = _cache.Cache(), []
    for _ in range(2):
        for index in range(8):
            cache.get(index, lambda key: built.append(key) or torch.zeros(9), f"cuda:{index}")
    assert built == list(range(8))
