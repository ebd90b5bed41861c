"""`ApplyMask` against its definition, and the identities that it keeps exactly."""

import numpy as np
import pytest
import torch

from torchcwt import CWT, DOG, ICWT, ApplyMask, Morlet, Morse, Paul, Scalogram
from torchcwt._engine import planner
from torchcwt._layers.forward_layer import operator_of
from torchcwt._masking import mask_plans

from ..helpers import (
    BAND,
    BOTH,
    BOUNDARIES,
    FAMILIES,
    error,
    randn,
    shake,
    short_signals,
    slow_everywhere,
    worst,
)

pytestmark = short_signals
ROWS = np.geomspace(0.1, 0.02, 30)


def random_mask(layer, length, kind="random"):
    mask = torch.rand(len(layer.row_frequencies), len(layer.times(length)), dtype=torch.float64)
    if kind == "complex":
        return mask * torch.exp(6j * torch.rand_like(mask))
    return mask.round() if kind == "binary" else mask


def by_own_filters(reference, layer, x, mask, size=2**15):
    """The definition, for filters that the reference has no formula for."""
    operator, state = operator_of(layer)
    weights, hop = operator.bank.detached_rows(state).weight.numpy(), layer.hop_length
    delay = hop - 1 if layer.causal and isinstance(layer, Scalogram) else 0
    first = round(float(layer.times(len(x))[0])) - delay
    filters = layer.filters(size).detach().numpy()
    return reference.masked(x.numpy(), mask.numpy(), filters, weights, hop, first, layer.boundary)


@pytest.mark.parametrize("boundary", BOUNDARIES)
@pytest.mark.parametrize(
    ("name", "hop"), [("morlet", 32), ("morse", 7), ("paul", 50), ("bump", 16), ("ricker", 4)]
)
def test_against_the_scipy_reference(reference, backend, name, hop, boundary):
    layer = CWT(FAMILIES[name], frequencies=ROWS, hop_length=hop, boundary=boundary)
    x, first = randn(701), round(float(layer.times(701)[0]))
    bank = reference.bank(name, tuple(ROWS), 2**14)
    for kind in ["random", "binary", *(["complex"] if name in reference.ANALYTIC else [])]:
        mask = random_mask(layer, len(x), kind)
        expected = reference.masked(x.numpy(), mask.numpy(), *bank, hop, first, boundary)
        for dtype in torch.float32, torch.float64:
            assert error(ApplyMask(layer)(x.to(dtype), mask).double(), expected) < 1e-4


@pytest.mark.parametrize("seed", range(40))
@slow_everywhere
def test_random_layers_and_hard_signals(reference, seed):
    """A tone puts all its weight on a few rows, and a random walk on the filters' slow tails."""
    rng = np.random.default_rng(seed)
    wavelets = [*FAMILIES.values(), Morlet(2), Morlet(20)]
    wavelet = wavelets[seed % len(wavelets)]
    top = CWT(wavelet).f_max * rng.uniform(0.4, 0.8)
    options = {"f_max": top, "f_min": top / rng.uniform(3, 6), "boundary": rng.choice(BOUNDARIES)}
    if seed % 4 == 1:
        options |= {"causal": True, "boundary": "zero"}
    if seed % 3 == 1:
        options["learn"] = "scales"
    if seed % 5 == 1:
        options["voices_per_octave"] = CWT(wavelet).n_scales / 20
    hop = int(rng.choice([1, 2, 5, 16, 50, 128, 441]))
    kind = [CWT, Scalogram][rng.integers(2)]
    layer = shake(kind(wavelet, hop_length=hop, compensate=True, **options), 0.05)
    length = int(np.exp(rng.uniform(3, 8.5)))
    tone = torch.cos(2 * np.pi * layer.frequencies.detach()[-2] * torch.arange(length) + 1)
    for x in tone, randn(length).cumsum(0):
        mask = random_mask(layer, length, ["random", "binary"][seed % 2])
        y = ApplyMask(layer)(x.float(), mask).double()
        assert error(y, by_own_filters(reference, layer, x, mask)) < 1e-4


WALK = np.random.default_rng(0).standard_normal(500).cumsum()
NEEDING = {
    "_SECOND_PASS": (CWT(Paul(2), f_min=0.0047, f_max=0.0704), WALK, 3e-5),
    "_DIVISION_TAIL": (
        CWT(DOG(1), f_min=0.0062, f_max=0.0506, voices_per_octave=1, boundary="periodic"),
        WALK[:100],
        1e-5,
    ),
    "_KINK_TAIL": (CWT(DOG(1), f_min=0.0034, f_max=0.0381, boundary="zero"), np.arange(2e3), 1e-4),
    "_MASKED_BY_CUT": (
        CWT(Morse(), f_min=0.076, f_max=0.39),
        np.cos(0.98 * np.pi * np.arange(100)),
        1e-5,
    ),
}


@pytest.mark.parametrize("constant", NEEDING)
def test_the_case_that_needs_a_fitted_constant(reference, constant):
    layer, samples, limit = NEEDING[constant]
    x, shape = torch.tensor(samples), (len(layer.row_frequencies), len(samples))
    mask = torch.tensor(np.random.default_rng(1).integers(2, size=shape)).double()
    expected = by_own_filters(reference, layer, x, mask, 2**16)
    assert error(ApplyMask(layer)(x.float(), mask).double(), expected) < limit


def test_rows_with_deep_gaps_between_them(reference, backend):
    rows = {"f_min": 0.031, "f_max": 0.304, "voices_per_octave": 2.16}
    layer, x = CWT(Morlet(20), hop_length=16, boundary="reflect", **rows), randn(803).cumsum(0)
    low, high = layer.frame_bounds(803)
    assert high > 1000 * low
    mask = random_mask(layer, len(x), "binary")
    expected = by_own_filters(reference, layer, x, mask, 2**16)
    assert error(ApplyMask(layer)(x.float(), mask).double(), expected) < 1e-4


@pytest.mark.parametrize("single_fft", [True, False])
@slow_everywhere
def test_a_long_signal_in_blocks(reference, backend, monkeypatch, single_fft):
    if not single_fft:
        monkeypatch.setattr(planner, "MAX_SINGLE_FFT_LENGTH", 1000)
        monkeypatch.setattr(mask_plans, "_BLOCK_SAMPLES", 1000)
    layer, x = Scalogram(hop_length=64, compensate=True, f_min=0.1, f_max=0.33), randn(300_000)
    mask = random_mask(layer, len(x), "binary")
    expected = by_own_filters(reference, layer, x, mask, 2**19)
    assert error(ApplyMask(layer)(x.float(), mask).double(), expected) < 1e-4
    call = operator_of(layer)[0].mask_plans.prepare(x[None].float(), ())
    assert any(plan.blocks.n_blocks > 1 for plan in call.plan.band_plans)
    assert (len(call.blocks) == 1) == single_fft


@pytest.mark.parametrize("boundary", BOUNDARIES)
@pytest.mark.parametrize("name", FAMILIES)
def test_ones_give_the_signal_and_masks_add_up(name, boundary):
    variants = [{}, {"learn": "scales"}]
    variants += [{"causal": True}] if boundary in ("zero", "edge", "full") else []
    for options in variants:
        layer = Scalogram(FAMILIES[name], hop_length=16, boundary=boundary, f_min=0.03, **options)
        apply_mask, x = ApplyMask(shake(layer)), randn(2, 1, 301) + 3
        parts = torch.randn(2, 3, layer.n_scales, len(layer.times(301))).double().softmax(1)
        for dtype, limit in (torch.float64, 1e-12), (torch.float32, 2e-6):
            assert worst(apply_mask(x.to(dtype), torch.ones_like(parts[:, :1])), x) < limit
            assert worst(apply_mask(x.to(dtype), parts).sum(1, keepdim=True), x) < limit


def test_a_mask_removes_a_tone_to_100_decibels():
    layer, tone = Scalogram(hop_length=128, **BAND), torch.cos(1.5 * torch.arange(8000.0).double())
    y = ApplyMask(layer)(tone.float(), (layer.frequencies < 0.08)[:, None])
    assert y[1000:-1000].abs().max() < 1e-5


@pytest.mark.parametrize("learn", [(), BOTH])
def test_missing_compensation_rows_take_the_nearest_rows_mask(learn):
    frequencies = [0.1, 0.25, 0.24, 0.05, 0.07, 0.15, 0.19]
    options = {"frequencies": frequencies, "hop_length": 8, "learn": learn}
    short, whole, x = Scalogram(**options), Scalogram(compensate=True, **options), randn(200)
    for layer in (short, whole) if learn else ():  # The two highest rows change places.
        layer._bank.log_frequency_ratio.data[2] = 0.1
    mask = random_mask(short, len(x))
    rows = [2 if learn else 1, *range(7), 3]
    assert error(ApplyMask(short)(x, mask), ApplyMask(whole)(x, mask[rows])) < 1e-5


@pytest.mark.parametrize(
    ("options", "dtype"),
    [
        ({"negative_scales": True}, torch.complex128),
        ({"negative_scales": True}, torch.float64),
        ({"wavelet": "ricker", "f_max": 0.1}, torch.complex128),
        ({"norm": "energy"}, torch.float64),
    ],
)
def test_with_a_hop_of_one_it_is_the_inverse_of_the_product(options, dtype):
    cwt, x = CWT(**{**BAND, **options}), torch.randn(2, 1500, dtype=dtype)
    c = cwt(x)
    mask = torch.rand_like(c.real if "wavelet" in options else c)
    assert error(ApplyMask(cwt)(x, mask)[:, 400:-400], ICWT(cwt)(c * mask)[:, 400:-400]) < 1e-4


@pytest.mark.parametrize("causal", [False, True])
def test_a_frame_acts_where_the_scalogram_measures_it(causal):
    layer = Scalogram(hop_length=256, causal=causal, compensate=True, f_min=0.1)
    x = torch.cos(torch.arange(4000.0).double())
    mask = torch.zeros_like(layer(x))
    mask[:, 7] = 1
    power = ApplyMask(layer)(x, mask).square()
    centre = (power * torch.arange(4000)).sum() / power.sum()
    # A causal window ends on its frame's time, and causal rows lag behind the signal.
    lag = 255 + layer.delays[(layer.frequencies - 0.16).abs().argmin()] if causal else 0
    assert abs(centre - (7 * 256 - lag)) < 3
