"""The fused steps after a transform, against their formulas in ordinary operations."""

import pytest
import torch
from torch.autograd import gradcheck, gradgradcheck

from benchmarks import device
from torchcwt import CWT, Scalogram, Shrinkage
from torchcwt._engine import compression, shrinking
from torchcwt._noise import magnitudes
from torchcwt._time import fixed_frame_count

from ..helpers import BAND, error, randn


def shrunk(c, logs, power):
    return c * (1 - (c.abs() * logs.exp()[..., None]).clamp(min=1) ** -power)


def results(function, *inputs):
    y = function(*(inputs := [t.detach().requires_grad_() for t in inputs]))
    grad = torch.sin(torch.arange(y.numel()) ** 2.0).view(y.shape) * (
        1 + 2j if y.is_complex() else 1
    )
    return y, *torch.autograd.grad(y, inputs, grad.to(y.dtype).conj())


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.complex64, torch.complex128])
@pytest.mark.parametrize("shape", [(3, 1), (2, 5, 37), (2, 300_001)])
@pytest.mark.parametrize("power", [1, 2])
def test_shrinking(backend, power, shape, dtype):
    c, logs = 3 * torch.randn(shape, dtype=dtype), torch.rand(shape[:-1], dtype=dtype.to_real())
    expected = results(lambda *args: shrunk(*args, power), c, logs)
    for given in c, c.conj().resolve_conj().conj(), c.mT.contiguous().mT:
        found = results(lambda *args: shrinking.shrink(*args, power), given, logs)
        assert max(map(error, found, expected)) < 3000 * torch.finfo(dtype).eps
    y = shrinking.shrink(c, logs.requires_grad_(), power)  # Only the thresholds need a gradient.
    assert (
        error(*(torch.autograd.grad(t.real.sum(), logs)[0] for t in (y, shrunk(c, logs, power))))
        < 1e-3
    )


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize("power", [1, 2])
def test_shrinking_has_second_derivatives(backend, power, dtype):
    inputs = torch.randn(2, 3, 9, dtype=dtype).requires_grad_(), randn(2, 3).requires_grad_()
    assert gradcheck(
        lambda *a: shrinking.shrink(*a, power), inputs, check_forward_ad=True, fast_mode=True
    )
    assert gradgradcheck(lambda *a: shrinking.shrink(*a, power), inputs, fast_mode=True)


@pytest.mark.parametrize("power", [1, 2])
def test_shrinking_takes_extreme_values(backend, power):
    c = torch.tensor([[0, 1e-20, 1, 1e30], [0, 1e-20, 1, 1e15]]) * (1 + 1j)
    y, *grads = results(lambda *a: shrinking.shrink(*a, power), c, torch.tensor([60.0, -60]))
    torch.testing.assert_close(y, c * torch.tensor([[1], [0]]))
    assert all(grad.isfinite().all() for grad in grads)
    c[0, 2] = torch.nan
    assert shrinking.shrink(c, torch.zeros(2), power).isnan().sum() == 1


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex128])
@pytest.mark.parametrize("columns", [1, 37])
def test_the_part_that_is_noise(backend, dtype, columns):
    c, pilot = torch.randn(2, 2, 3, 37, dtype=dtype)
    c[0, 0, 0], powers = 0, torch.rand(3, columns, dtype=dtype.to_real()) + 0.1
    thresholded = c * (powers / c.abs() ** 2).clamp(max=1) ** 2
    assert error(shrinking.noise_part(c, powers), thresholded) < 1e-6
    filtered = c * powers / (powers + pilot.abs() ** 2)
    assert error(shrinking.noise_part(c, powers, pilot), filtered) < 1e-6


def test_a_gpu_moves_fewer_bytes_than_by_the_formula():
    c = torch.empty(8, 10, 1000, dtype=torch.complex64, device="meta")
    traffic = []
    for function in shrinking.shrink, shrinking._unfused:
        inputs = c.requires_grad_(), torch.empty(8, 10, device="meta", requires_grad=True)
        with device.Counter() as counter:
            torch.autograd.grad(function(*inputs, 2), inputs, c)
        traffic.append(counter.traffic)
    assert traffic[0] < 0.9 * traffic[1]


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(("exponent", "eps"), [(0.5, None), (0.5, 0.01), (1, 1e-10)])
def test_compression(exponent, eps, dtype):
    power = torch.rand(3, 30_001, dtype=dtype) ** 8
    power[0, :9] = 0
    expected = results(compression._Compression(exponent, eps).unfused, power)
    found = results(lambda p: compression.compress(p, exponent, eps).add_(0), power)
    torch.testing.assert_close(found, expected)
    torch.testing.assert_close(compression.compress(power.clone(), exponent, eps), expected[0])


def test_a_large_scalogram_has_second_derivatives():
    layer, x = Scalogram(power=1, log=True, **BAND), randn(1500).requires_grad_()
    assert layer(x).nbytes > compression._MIN_FUSED_BYTES
    assert gradgradcheck(layer, x, fast_mode=True)


@pytest.mark.parametrize(("duration", "n_frames"), [(2560, 224), (1024, 224), (50, 70), (9, 2)])
def test_resampling_by_matrices_equals_gathering(duration, n_frames):
    def resample(power):
        return fixed_frame_count.resample(power, duration, n_frames)

    power = randn(2, 3, -(-duration // fixed_frame_count.hop_for(duration, n_frames)))
    torch.testing.assert_close(results(resample, power), results(torch.vmap(resample), power))
    assert gradgradcheck(resample, power.requires_grad_(), fast_mode=True)


@pytest.mark.parametrize("wavelet", ["morlet", "bump", "ricker", "morl"])
def test_leaving_out_columns_moves_a_noise_level_little(wavelet, ecg, monkeypatch):
    cwt = CWT(wavelet)
    x = torch.stack([ecg[:30_000].float(), torch.randn(30_000), torch.randn(30_000).cumsum(0)])
    layer, c = Shrinkage(cwt), cwt(x)
    thinned = [layer.estimate_noise(c, per_row=flag) for flag in (False, True)]
    monkeypatch.setattr(magnitudes, "_MIN_COLUMNS", 10**9)
    for flag, found in zip((False, True), thinned, strict=True):
        assert (found / layer.estimate_noise(c, per_row=flag) - 1).abs().max() < 0.02
