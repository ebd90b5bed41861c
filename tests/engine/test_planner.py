"""Every strategy of the planner against the plain path, in values and gradients."""

import numpy as np
import pytest
import torch

from torchcwt import CWT, ICWT, MultirateCWT, Scalogram
from torchcwt._engine import planner
from torchcwt._engine.native import kernel
from torchcwt._engine.native.costs import NativeCosts
from torchcwt._engine.torch_backend import plan as torch_plan
from torchcwt._engine.torch_backend.costs import TorchCosts

from ..helpers import (
    BOUNDARIES,
    FAMILIES,
    band_plans,
    error,
    plain,
    randn,
    short_signals,
    value_and_gradients,
    worst,
)

STRATEGIES = {
    "whole period": lambda plan: plan.blocks.start == 0 and not plan.is_chirp_z,
    "overlap-save": lambda plan: plan.blocks.n_blocks > 1,
    "padded": lambda plan: plan.blocks.n_blocks == 1 and plan.blocks.start < 0,
    "interpolated": lambda plan: plan.is_interpolated,
    "interpolated blocks": lambda plan: plan.is_interpolated and plan.blocks.n_blocks > 1,
    "chirp": lambda plan: plan.is_chirp_z,
    "cropped": lambda plan: plan.cropped,
}


def forget_plans():
    planner._search.cache_clear()
    planner.plan_bands.cache_clear()


@pytest.fixture
def prefer(monkeypatch):
    """Make the planner take a strategy wherever it can."""

    def install(strategy):
        for model in TorchCosts, NativeCosts:

            def price(self, plan, *rest, usual=model.rows_time):
                return usual(self, plan, *rest) * (1e-6 if STRATEGIES[strategy](plan) else 1)

            monkeypatch.setattr(model, "rows_time", price)
            monkeypatch.setattr(model, "spectra_time", lambda *_: 0)
        forget_plans()

    yield install
    forget_plans()


@short_signals
@pytest.mark.parametrize("strategy", STRATEGIES)
@pytest.mark.parametrize("name", ["morlet", "ricker"])
@pytest.mark.parametrize("hop", [1, 3])
def test_each_strategy(backend, prefer, monkeypatch, strategy, name, hop):
    monkeypatch.setattr(torch_plan, "_CPU_CHUNK_BYTES", 2**16)
    x = randn(3, 100 if strategy == "cropped" else 5003)
    layer = CWT(name, f_min=0.002, f_max=0.4, n_scales=16, boundary="zero", hop_length=hop)
    expected = value_and_gradients(plain(layer), x)
    prefer(strategy)
    assert max(map(error, value_and_gradients(layer, x.float()), expected)) < 1e-6
    assert max(map(error, value_and_gradients(layer, x), expected)) < 1e-13
    chosen = band_plans(layer, x.float())
    assert any(map(STRATEGIES[strategy], chosen)) or (strategy, hop) == ("whole period", 3)


def test_a_slow_length_is_right_in_float32(backend):
    layer, x = Scalogram(hop_length=32, f_min=0.01, f_max=0.2), randn(10_103)
    assert error(layer(x.float()), plain(layer)(x)) < 2e-6


@short_signals
@pytest.mark.parametrize("seed", range(60))
def test_random_layers(backend, seed):
    rng = np.random.default_rng(seed)
    top = rng.uniform(0.02, 0.5)
    options = {
        "wavelet": list(FAMILIES.values())[rng.integers(len(FAMILIES))],
        "f_max": top,
        "f_min": max(top / rng.uniform(2, 100), 0.005),
        "n_scales": rng.integers(2, 20),
        "boundary": rng.choice(BOUNDARIES),
    }
    hop = rng.choice([1, 1, 2, 7, 32, 100])
    layer = [
        lambda: CWT(hop_length=hop, **options),
        lambda: CWT(oversample=3, hop_length=hop, **options),
        lambda: Scalogram(hop_length=hop, **options),
        lambda: MultirateCWT(**options),
    ][seed % 4]()
    x = randn(rng.choice([1, 4]), int(np.exp(rng.uniform(3, 9.5))))
    expected = value_and_gradients(plain(layer), x)
    assert max(map(error, value_and_gradients(layer, x), expected)) < 1e-13
    assert max(map(error, value_and_gradients(layer, x.float()), expected)) < 2e-6


@short_signals
@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.parametrize("boundary", BOUNDARIES)
def test_a_hop_is_slicing(name, boundary):
    options = {"f_min": 0.04, "f_max": 0.45, "n_scales": 6, "boundary": boundary}
    for length, hop in (1, 4), (960, 32), (1009, 32), (500, 7), (10, 10**6):
        x = randn(2, length)
        expected = CWT(FAMILIES[name], **options)(x)[..., ::hop]
        layer = CWT(FAMILIES[name], hop_length=hop, **options)
        size = max(float(expected.norm()), 1)  # A lone column beyond the end holds next to nothing.
        assert (layer(x) - expected).norm() / size < 1e-13
        assert (layer(x.float()) - expected).norm() / size < 2e-6


def test_reduced_forms_never_hold_the_full_rate(monkeypatch):
    monkeypatch.setattr(kernel, "SELECTED", None)
    x, options, points = torch.randn(16_001), {"f_min": 0.003, "f_max": 0.1, "n_scales": 64}, []
    ifft = torch.fft.ifft
    layers = (
        CWT(hop_length=32, **options),
        Scalogram(hop_length=128, **options),
        MultirateCWT(**options),
    )
    for layer in layers:
        layer(x)
        with monkeypatch.context() as patch:
            patch.setattr(
                torch.fft, "ifft", lambda a, **k: points.append(a.numel()) or ifft(a, **k)
            )
            layer(x)
        assert 0 < sum(points) < 64 * len(x) / 4
        points.clear()


def test_a_large_output_is_right_in_every_row(backend):
    cwt, x = (
        CWT(sample_rate=16000, f_min=50, f_max=5000, n_scales=96, boundary="periodic"),
        randn(2, 16000),
    )
    c = cwt(x.float())
    assert worst(c, torch.fft.ifft(torch.fft.fft(x)[:, None] * cwt.filters(16000))) < 1e-6
    assert worst(ICWT(cwt)(c), x) < 2e-6


def test_a_lower_matmul_precision_does_not_reach_the_transform():
    x = randn(8, 4000)
    torch.set_float32_matmul_precision("medium")
    try:
        for name in ("morlet", "ricker"):
            cwt = CWT(name, f_min=0.002, f_max=0.02)
            assert worst(ICWT(cwt)(cwt(x.float())), x) < 2e-6
    finally:
        torch.set_float32_matmul_precision("highest")


@pytest.mark.parametrize("options", [{}, {"oversample": 2}, {"hop_length": 3}])
@pytest.mark.parametrize("top", [0.1, 0.29, 0.31, 0.4])
def test_the_residual_row_is_cut_into_blocks_only_where_that_is_exact(backend, options, top):
    layer, x = CWT(frequencies=[top], **options), randn(8, 20_011)
    assert worst(layer(x.float())[:, 0], layer(x)[:, 0]) < 1e-6
