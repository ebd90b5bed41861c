"""The layers as `nn.Module`s: casts, devices, copies, checkpoints, caches and threads."""

import copy
import io
import itertools
import pickle
from concurrent.futures import ThreadPoolExecutor

import pytest
import safetensors.torch
import torch
from torch import nn

import torchcwt
from torchcwt import CWT, ICWT, MultirateCWT, Scalogram, ScalogramLoss, Shrinkage, _cache

from ..helpers import (
    BAND,
    BOTH,
    BOUNDARIES,
    SMALL,
    error,
    randn,
    shake,
    short_signals,
    slow_everywhere,
)
from ..released import cases


def denoiser(**options):
    cwt = CWT(**{**SMALL, **options})
    return nn.Sequential(cwt, Shrinkage(cwt), ICWT(cwt))


@pytest.mark.parametrize("learn", [(), BOTH])
@pytest.mark.parametrize("length", [None, 100])
def test_casts_in_any_order_lose_nothing(learn, length):
    model, x = shake(denoiser(learn=learn, signal_length=length)), randn(100)
    expected = model(x)
    for casts in itertools.permutations([torch.half, torch.bfloat16, torch.float, torch.double]):
        for dtype in casts:
            model.to(dtype)
        assert torch.equal(model(x), expected)
    assert error(model.half()(x.float()), expected) < 2e-6


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16, torch.float64])
@pytest.mark.parametrize("learn", [(), BOTH])
def test_the_default_dtype_and_autocast_change_nothing(dtype, learn):
    def run():
        layers = (
            denoiser(wavelet="ricker", f_min=0.002, learn=learn[:1], n_scales=20),
            Scalogram(hop_length=16, learn=learn),
        )
        outputs = [layer(x) for layer in layers]
        return *outputs, *torch.autograd.grad(outputs[0].square().sum(), x)

    x = torch.randn(8, 4000, requires_grad=True)
    expected = run()
    torch.set_default_dtype(dtype)
    try:
        results = [run()]
    finally:
        torch.set_default_dtype(torch.float32)
    with torch.autocast("cpu", torch.bfloat16):
        results.append(run())
    for result in results:
        assert all(got.dtype == torch.float32 for got in result)
        assert max(map(error, result, expected)) < 1e-6


@pytest.mark.parametrize("boundary", BOUNDARIES)
@pytest.mark.parametrize("learn", [(), BOTH])
def test_meta_and_to_empty(boundary, learn):
    options = {"boundary": boundary, "learn": learn, "signal_length": 50}
    with torch.device("meta"):
        model = denoiser(**options)
        x = torch.empty(3, 50, requires_grad=True)
        y = model(x)
        y.sum().backward()
    assert (y.shape, y.device.type, x.grad.shape) == ((3, 50), "meta", (3, 50))
    x = randn(50)
    assert torch.equal(model.to_empty(device="cpu")(x), denoiser(**options)(x))


def test_the_other_layers_on_meta():
    x = torch.empty(2, 300, device="meta")
    multirate = MultirateCWT().to("meta")
    assert ICWT(multirate)(multirate(x), length=300).shape == x.shape
    assert Scalogram(hop_length=7, learn=BOTH, check_finite=True).to("meta")(x).shape == (2, 57, 43)
    assert CWT(causal=True, learn=BOTH, **SMALL).to("meta")(x).shape == (2, 7, 300)
    assert ScalogramLoss()(x, x).is_meta
    assert CWT(causal=True, **SMALL).stream().push(x).is_meta


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda m: pickle.loads(pickle.dumps(m))])
@pytest.mark.parametrize("options", [{}, {"learn": BOTH}, {"causal": True, "boundary": "full"}])
def test_copies(clone, options):
    model, x = shake(denoiser(**options)), randn(60)
    expected = model(x)
    twin = clone(model)
    assert twin[2].transform is twin[0] is not model[0]
    shake(model)
    assert torch.equal(twin(x), expected)


def test_a_fixed_layer_stores_nothing():
    cwt = CWT(signal_length=10)
    model = nn.ModuleList([cwt, ICWT(cwt), Scalogram(), MultirateCWT(), ScalogramLoss()])
    cwt(torch.randn(30))
    assert not model.state_dict()


def through_torch(state):
    torch.save(state, file := io.BytesIO())
    return torch.load(io.BytesIO(file.getvalue()), weights_only=True)


@pytest.mark.parametrize(
    "store", [through_torch, lambda s: safetensors.torch.load(safetensors.torch.save(s))]
)
@pytest.mark.parametrize("used", [False, True])
def test_a_learned_layer_loads_strictly(store, used):
    model, fresh, x = shake(denoiser(learn=BOTH), 0.3), denoiser(learn=BOTH), randn(80)
    expected = model(x)
    if used:
        fresh(x), fresh(x[:33])
    fresh.load_state_dict(store(model.state_dict()), strict=True)
    assert torch.equal(fresh(x), expected)
    assert max(t.numel() for key, t in model.state_dict().items() if "options" not in key) == 7


def test_a_later_format_is_refused():
    layer = CWT(learn="scales")
    state = {**layer.state_dict(), "_bank.format_version": torch.tensor(4)}
    with pytest.raises(ValueError, match=r"format_version=4.*upgrade"):
        layer.load_state_dict(state)


@pytest.mark.parametrize("learn", [(), BOTH])
def test_training_after_inference_mode(learn):
    model, x = denoiser(learn=learn, boundary="zero"), torch.randn(50)
    with torch.inference_mode():
        expected = model(x)
    y = model(x.requires_grad_())
    y.square().sum().backward()
    assert torch.equal(y, expected)
    assert all(tensor.grad.abs().sum() > 0 for tensor in (x, *model.parameters()))


@pytest.mark.parametrize("learn", [(), BOTH])
@slow_everywhere
def test_threads(learn):
    model, signals = denoiser(learn=learn), [randn(2, 100 + i % 40) for i in range(120)]
    with ThreadPoolExecutor(6) as pool:
        results = list(pool.map(model, signals))
    assert all(error(y, model(x)) < 1e-14 for x, y in zip(signals, results, strict=True))


def test_the_cache_is_bounded_in_bytes(monkeypatch):
    monkeypatch.setattr(_cache, "MAX_BYTES", 2**20)
    cwt, sizes = CWT(boundary="periodic", **BAND), []
    for length in range(500, 1500, 7):
        cwt(torch.zeros(length))
        sizes.append(cwt._operator.plans._by_key.nbytes)
    assert 2**19 < max(sizes) <= 2**20


def test_deterministic_mode():
    model, x = denoiser(learn=BOTH, boundary="zero"), torch.randn(4, 3000)
    torch.use_deterministic_algorithms(True)
    try:
        runs = [
            torch.autograd.grad(model(x).square().sum(), list(model.parameters())) for _ in "ab"
        ]
    finally:
        torch.use_deterministic_algorithms(False)
    assert all(map(torch.equal, *runs))


def test_a_pickle_names_only_public_classes():
    models = cases.models()
    for name in "subclass", "hooked", "own wavelet":
        del models[name]
    torch.save(models, file := io.BytesIO())
    needed = torch.serialization.get_unsafe_globals_in_checkpoint(io.BytesIO(file.getvalue()))
    ours = {name for name in needed if not name.startswith(("torch.nn.", "builtins."))}
    assert {"torchcwt.CWT", "torchcwt.ICWT", "torchcwt.Morlet"} <= ours
    assert ours <= {f"torchcwt.{name}" for name in torchcwt.__all__}
    assert len(file.getvalue()) < 50_000


@pytest.mark.parametrize("name", cases.models())
def test_every_layer_survives_a_pickle(name):
    model = cases.trained(cases.models()[name])
    twin = pickle.loads(pickle.dumps(model))
    assert repr(twin) == repr(model)
    assert torch.equal(cases.run(twin), cases.run(model))


def test_a_later_pickle_is_refused():
    with pytest.raises(ValueError, match=r"version 99.*upgrade"):
        CWT.__new__(CWT).__setstate__({**CWT().__getstate__(), "_pickle_version": 99})


@short_signals
def test_options_that_can_be_assigned_take_effect():
    cwt, x = CWT(**BAND), randn(50)
    icwt = ICWT(cwt)
    cwt.compensate, cwt.negative_scales, cwt.signal_length = False, True, 50
    icwt.method = "quadrature"
    fresh = CWT(compensate=False, negative_scales=True, signal_length=50, **BAND)
    assert torch.equal(cwt(x), fresh(x))
    assert torch.equal(icwt(cwt(x)), ICWT(fresh, "quadrature")(fresh(x)))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "mean",
    [
        lambda tensors: sum(t / 10 for t in tensors),
        lambda tensors: sum((t / 10).to(t.dtype) for t in tensors),
        lambda tensors: torch.stack(tensors).float().mean(0),
    ],
)
def test_the_mean_of_state_dicts_loads(mean):
    states = [shake(denoiser(learn=BOTH, sample_rate=1.1)).state_dict() for _ in range(10)]
    average = {key: mean([state[key] for state in states]) for key in states[0]}
    (model := denoiser(learn=BOTH, sample_rate=1.1)).load_state_dict(average)
    assert torch.equal(model[1].log_threshold, average["1.log_threshold"])


def test_a_copy_into_a_state_dict_is_kept():
    cwt = CWT(learn=BOTH, **SMALL)
    models = ICWT(cwt), nn.ModuleList([cwt, ICWT(cwt)]), nn.ModuleList([ICWT(cwt), cwt])
    for i, model in enumerate(models):
        for key, tensor in model.state_dict().items():
            if "log_" in key:
                tensor.copy_(torch.full_like(tensor, i + 1))
        assert all((parameter == i + 1).all() for parameter in cwt.parameters())
        safetensors.torch.save(model.state_dict())


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ({"f_min": 0.1}, r"f_min \(0.15, here 0.1\)\."),
        ({"sample_rate": 2, "norm": "energy"}, r"sample_rate \(1, here 2\), norm\."),
        ({"wavelet": "morse"}, r"wavelet\."),
        ({"shapes": 7}, r"shapes\."),
        ({"causal": True}, r"boundary, causal\."),
    ],
)
def test_a_state_dict_of_other_options_is_named(options, named):
    state = through_torch(CWT(learn=BOTH, **SMALL).state_dict())
    with pytest.warns(torchcwt.CWTWarning, match=f"another {named}.*build the layer"):
        CWT(learn=BOTH, **{**SMALL, **options}).load_state_dict(state)
