"""Every build of the kernel against the torch backend. `make sanitize` runs these too."""

import copy
import multiprocessing
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest
import torch
from torch.utils.data import DataLoader

import torchcwt
from torchcwt import CWT, ICWT, ApplyMask, MultirateCWT, Scalogram
from torchcwt._engine.native import kernel

from ..helpers import (
    BAND,
    BOTH,
    BOUNDARIES,
    FAMILIES,
    SMALL,
    band_plans,
    error,
    randn,
    shake,
    short_signals,
    value_and_gradients,
)

KERNELS = kernel.available()
needs_kernel = pytest.mark.skipif(kernel.SELECTED is None, reason="needs the kernel")


@pytest.fixture
def threads():
    before = torch.get_num_threads()
    yield torch.set_num_threads
    torch.set_num_threads(before)


def random_layer(rng, form):
    top, name = rng.uniform(0.02, 0.5), rng.choice(list(FAMILIES))
    options = {
        "wavelet": FAMILIES[name],
        "f_max": top,
        "f_min": max(top / rng.uniform(2, 100), 0.02 if name == "bump" else 0.004),
        "n_scales": rng.integers(1, 16),
        "boundary": rng.choice(BOUNDARIES),
    }
    hop = rng.choice([1, 1, 2, 7, 12, 32, 100, 441])
    return [
        lambda: CWT(hop_length=hop, **options),
        lambda: CWT(oversample=rng.integers(1, 4), compensate=rng.random() < 0.7, **options),
        lambda: Scalogram(hop_length=hop, **options),
        lambda: MultirateCWT(**options),
        lambda: shake(CWT(hop_length=hop, learn="scales", **options).double()),
        lambda: shake(Scalogram(hop_length=hop, learn="scales", **options).double()),
        lambda: Scalogram(hop_length=hop, causal=True, **{**options, "boundary": "edge"}),
    ][form % 7]()


@short_signals
@pytest.mark.skipif(not KERNELS, reason="needs the kernel")
@pytest.mark.parametrize("seed", range(56))
def test_values_and_gradients_are_those_of_torch(monkeypatch, threads, seed):
    rng = np.random.default_rng(seed)
    layer, batch, length = (
        random_layer(rng, seed),
        rng.integers(1, 6),
        int(np.exp(rng.uniform(0, 9.5))),
    )
    length = -(-length // 240) * 240 if seed % 3 == 0 else length
    x = [randn(batch, length), randn(length, batch).T, randn(batch, 2 * length)[:, ::2]][seed % 3]
    monkeypatch.setattr(kernel, "SELECTED", None)
    expected = value_and_gradients(layer, x)
    for build in KERNELS.values():
        monkeypatch.setattr(kernel, "SELECTED", build)
        threads(int(rng.integers(1, 6)))
        for dtype, limits in (torch.float64, (1e-13, 1e-11)), (torch.float32, (2e-6, 1e-4)):
            got = value_and_gradients(copy.deepcopy(layer), x.to(dtype))
            for i, (a, b) in enumerate(zip(got, expected, strict=True)):
                # A parameter's gradient is a sum that mostly cancels, and a row may have no bin.
                assert (a - b).norm() <= limits[i > 1] * max(b.norm(), 1e-3), (build.name, dtype, i)


@pytest.mark.skipif(not KERNELS, reason="needs the kernel")
@pytest.mark.parametrize("hop", [1, 3, 12, 64])
@pytest.mark.parametrize("kind", [torch.float64, torch.complex128])
def test_masking_and_its_gradients_are_those_of_torch(monkeypatch, threads, hop, kind):
    layer = shake(ApplyMask(Scalogram(hop_length=hop, learn="scales", **SMALL)).double(), 0.02)
    x = randn(2, 9000)
    mask = torch.rand_like(layer.transform(x), dtype=kind).requires_grad_()

    def results(dtype):
        y = layer(signals := x.to(dtype).detach().requires_grad_(), mask)
        return y, *torch.autograd.grad(y, [signals, mask, *layer.parameters()], x.flip(1).to(dtype))

    monkeypatch.setattr(kernel, "SELECTED", None)
    expected = results(torch.float64)
    for build in KERNELS.values():
        monkeypatch.setattr(kernel, "SELECTED", build)
        layer = copy.deepcopy(layer)
        threads(3)
        for dtype in torch.float32, torch.float64:
            assert max(map(error, results(dtype), expected)) < 1e-4


@pytest.mark.parametrize("build", [CWT, MultirateCWT, partial(Scalogram, hop_length=16)])
def test_a_repeated_call_follows_the_shape_and_the_type_of_its_input(build):
    layer, x = build(**SMALL), randn(6, 640)
    for signals in x, x, x[:2], x.float(), x.view(2, 3, 640), x.view(12, 320), x[0], x[:0], x:
        got, expected = layer(signals), layer(signals.clone().requires_grad_())
        torch.testing.assert_close(got, expected, rtol=0, atol=0)


@needs_kernel
@pytest.mark.parametrize("size", [16, 48, 80, 112, 256, 720, 2048, 5040, 65536, 1000, 1009])
def test_each_radix_against_the_fft(monkeypatch, size):
    x = randn(size)
    for build in KERNELS.values():
        monkeypatch.setattr(kernel, "SELECTED", build)
        cwt = CWT(frequencies=[0.45], boundary="periodic")
        assert error(cwt(x), torch.fft.ifft(torch.fft.fft(x) * cwt.filters(size))) < 2e-15


@short_signals
@needs_kernel
@pytest.mark.parametrize("length", [16, 45, 48, 240, 1024])
@pytest.mark.parametrize("wavelet", ["morlet", "ricker"])
def test_a_mirrored_signal_takes_ffts_of_its_own_length(monkeypatch, wavelet, length):
    layer, x = shake(CWT(wavelet, f_min=0.1, f_max=0.45, learn="scales").double()), randn(2, length)
    assert length % 16 or any(band.mirrored for band in band_plans(CWT(wavelet), x))
    monkeypatch.setattr(kernel, "SELECTED", None)
    expected = value_and_gradients(layer, x)
    for build in KERNELS.values():
        monkeypatch.setattr(kernel, "SELECTED", build)
        assert max(map(error, value_and_gradients(copy.deepcopy(layer), x), expected)) < 1e-12


@needs_kernel
def test_a_result_does_not_depend_on_the_timing_of_threads(threads):
    threads(5)
    layer, x = Scalogram(hop_length=16, learn=BOTH), torch.randn(3, 9000)
    first, *others = (value_and_gradients(layer, x) for _ in range(5))
    assert all(torch.equal(a, b) for other in others for a, b in zip(first, other, strict=True))


@needs_kernel
def test_several_python_threads_share_a_layer(threads):
    threads(2)
    cwt, signals = CWT(**BAND), torch.randn(24, 2, 5000)
    with ThreadPoolExecutor(6) as pool:
        results = list(pool.map(lambda x: ICWT(cwt)(cwt(x)), signals))
    assert error(torch.stack(results), signals) < 2e-6


@needs_kernel
@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
@pytest.mark.filterwarnings(
    "ignore:This process .* is multi-threaded", "ignore:This DataLoader will create 2 worker"
)
def test_forked_workers(threads):
    threads(2)
    layer, x = Scalogram(hop_length=64), torch.randn(4, 20_000)
    expected = [layer(signal) for signal in x]  # The parent's threads are running by now.

    def transform(signals):
        torch.set_num_threads(2)  # Workers start with one.
        return layer(signals[0])

    workers = {"num_workers": 2, "multiprocessing_context": "fork", "timeout": 120}
    assert all(map(torch.equal, DataLoader(x, collate_fn=transform, **workers), expected))


def replaced(values, path, new):
    head, *rest = path
    changed = replaced(values[head], rest, new) if rest else new
    return (*values[:head], changed, *values[head + 1 :])


def leaves(values, path=()):
    for i, value in enumerate(values):
        yield from leaves(value, (*path, i)) if isinstance(value, tuple) else [((*path, i), value)]


@pytest.mark.parametrize("name", KERNELS)
@pytest.mark.parametrize("form", ["columns", "mirrored", "interpolated", "pooled"])
@pytest.mark.parametrize("backward", [False, True])
def test_a_wrong_size_is_an_exception(name, form, backward):
    """Each number and array is spoilt in turn. Some changes are valid, but none may crash."""
    module, pooled = KERNELS[name].module, form == "pooled"
    columns, step, weights = {
        "columns": (24, 1, None),
        "mirrored": (24, 1, None),
        "interpolated": (24, 4, randn(8)),
        "pooled": (5, 4, randn(8)),
    }[form]
    band = 0, 0, 0, 0, 2, 2 * columns, 0, 16, 32, 24, columns, 1, 32, step, form == "mirrored"
    plan = 0, pooled, ((-3, 64, 20, 2),), ((2, 2 * columns),), ((band, weights),)
    x, filters, masked = torch.ones(3, 40), torch.ones(2, 32) + 0j, pooled and backward
    output = torch.ones(3, 2, 2 * columns) + (0 if pooled and not backward else 0j)
    signals = x, x.clone() if masked else None, x.clone() if backward else None
    outputs = (output,), output.clone() if masked else None, output.is_complex()
    all_filters = (filters,), (filters.clone(),) if backward else ()
    call = 2, 3, (40, 80, ((40, 0, 1), (40, 39, -1))), *signals, *outputs, *all_filters
    module.run(module.plan(*plan), *call)

    refused = 0
    for path, value in leaves((plan, call)):
        if isinstance(value, torch.Tensor):
            flat = value.ravel()
            others = flat[1:], flat[:0], flat.tile(2), flat.tile(2)[::2], flat.to("meta"), None, 1
        else:
            others = -1, 0, (value or 0) + 1, (value or 0) + 16, 2**62, -(2**62), 2**70, None, ()
        for other in others:
            spoilt_plan, spoilt_call = replaced((plan, call), path, other)
            try:
                module.run(module.plan(*spoilt_plan), *spoilt_call)
            except (ValueError, TypeError, AttributeError, OverflowError):
                refused += 1
            else:
                assert path[0] == 0 or not isinstance(other, torch.Tensor), path
    assert refused > 200


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_memory_that_is_not_aligned(backend, dtype):
    """A WAV file's samples start at byte 58, so its memory map is like this."""

    def unaligned(tensor):
        return torch.frombuffer(
            bytearray(bytes(2) + tensor.numpy().tobytes()), dtype=tensor.dtype, offset=2
        )

    layer, x = (
        CWT("ricker", hop_length=100, **SMALL),
        torch.from_numpy(np.sin(np.arange(100, dtype=dtype))),
    )
    c = layer(x.requires_grad_())
    assert torch.equal(layer(unaligned(x.detach())), c)
    given = c.detach(), unaligned(c.detach()).view(c.shape)
    assert torch.equal(*(torch.autograd.grad(c, x, grad, retain_graph=True)[0] for grad in given))


def test_choosing_a_backend():
    assert kernel._select("") == next(iter(KERNELS.values()), None)
    assert all(kernel._select(name) == build for name, build in KERNELS.items())
    assert torchcwt.backend() == (f"native {kernel.SELECTED.name}" if kernel.SELECTED else "torch")
    with pytest.raises(ValueError, match=r"TORCHCWT_BACKEND='cuda' is not.*one of: torch"):
        kernel._select("cuda")


def test_a_large_output_is_an_ordinary_tensor(backend):
    assert CWT()(torch.randn(20_000)).resize_(100, 20_000).shape == (100, 20_000)
