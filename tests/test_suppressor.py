"""`NoiseSuppressor`, and `denoise` with `noise="background"`."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import signal

from torchcwt import CWTWarning, NoiseSuppressor
from torchcwt._suppressing import suppressor
from torchcwt.functional import denoise

from .helpers import error
from .test_denoise import noise, snr
from .test_denoise_recordings import mains, syllables


def in_rumble(rate, seconds=3):
    """Return a voice, and the same under a noise that is as strong and grows."""
    clean = syllables(rate, seconds)
    rumble = signal.lfilter([1], [1, -np.exp(-2000 / rate)], noise(len(clean), seed=1))
    rumble *= np.linspace(0.5, 1.5, len(clean))
    return clean, clean + rumble * clean.std() / rumble.std()


CLEAN, NOISY = in_rumble(16_000)
X = torch.tensor(NOISY).float()


@pytest.fixture(scope="module")
def model():
    return NoiseSuppressor(sample_rate=16_000).requires_grad_(False)


@pytest.mark.parametrize("rate", [8000, 16_000, 22_050, 96_000])
def test_one_set_of_weights_removes_noise_up_to_nyquist(rate):
    (clean, x), module = in_rumble(rate), NoiseSuppressor(sample_rate=rate).requires_grad_(False)
    assert snr(module(torch.tensor(x)).numpy(), clean) > 6
    hiss = 0.3 * clean.std() * noise(len(clean), seed=2)
    left = module(torch.tensor(clean + hiss)).numpy() - clean
    top = [np.abs(np.fft.rfft(v))[-len(v) // 20 :].mean() for v in (left, hiss)]
    assert top[0] < 0.2 * top[1]
    assert snr(module(torch.tensor(clean)).numpy(), clean) > 25


def test_the_weights_are_small_and_a_rate_is_optional(model):
    assert sum(p.nbytes for p in model.parameters()) < 1e6
    state = torch.get_rng_state()
    for rate in None, 360:
        assert torch.equal(NoiseSuppressor(sample_rate=rate)(X), model(X))
    assert torch.equal(torch.get_rng_state(), state)
    untrained = NoiseSuppressor(sample_rate=48_000, pretrained=False)
    assert not torch.equal(untrained.network.first.weight, model.network.first.weight)
    untrained.load_state_dict(model.state_dict())
    for same in copy.deepcopy(model), pickle.loads(pickle.dumps(model)):
        assert torch.equal(same(X), model(X))


def test_max_attenuation(model):
    hiss = torch.randn(32_000)
    assert torch.equal(NoiseSuppressor(max_attenuation=0)(X), X)
    assert NoiseSuppressor(max_attenuation=6)(hiss).detach().std() / hiss.std() == pytest.approx(
        0.53, abs=0.03
    )
    assert model(hiss).std() < 0.2
    with pytest.raises(ValueError, match="max_attenuation=-6"):
        NoiseSuppressor(max_attenuation=-6)


@pytest.mark.parametrize(("unit", "offset"), [(1e-200, 0), (1e200, 0), (1, 1e6)])
def test_the_unit_and_an_offset_do_not_matter(model, unit, offset):
    assert error((model(unit * X.double() + offset) - offset) / unit, model(X).double()) < 1e-4


def test_shapes_silence_and_few_samples(model):
    x = torch.stack([X, 1e-6 * X.flip(0), 0 * X, 0 * X + 3])[:, :9000].view(2, 2, -1)
    found = model(x)
    assert error(found[0, 1], model(x[0, 1])) < 1e-4
    assert torch.equal(found[1], x[1])
    for length in 0, 1, 2, 7, 129:
        assert model(X[:length]).isfinite().sum() == length
    assert model(torch.empty(0, 500)).shape == (0, 500)
    assert model((1000 * X[:500]).short()).dtype == torch.float32
    with torch.autocast("cpu"):
        assert error(model(X), model.forward(X.double()).float()) < 0.05
    assert copy.deepcopy(model).to("meta")(x.to("meta")).shape == x.shape
    with torch.device("meta"):
        assert NoiseSuppressor()(torch.empty(500)).shape == (500,)


def test_bad_input():
    with pytest.raises(ValueError, match="pass real signals"):
        NoiseSuppressor()(X + 1j)
    with pytest.warns(CWTWarning, match="not finite"):
        NoiseSuppressor()(X.where(X < 1, torch.nan))
    with pytest.raises(ValueError, match="noise='brown' is unknown"):
        denoise(NOISY, noise="brown")


def test_gradients():
    module = NoiseSuppressor().double()
    x, direction = X[4000:7000].double().requires_grad_(), torch.randn(3000).double()
    module(x).square().sum().backward()
    with torch.no_grad():
        ahead, behind = (module(x + step * direction).square().sum() for step in (1e-8, -1e-8))
    assert float(x.grad @ direction) == pytest.approx(float(ahead - behind) / 2e-8, rel=1e-3)
    assert all(p.grad.abs().sum() > 0 for p in module.parameters())
    module(silence := torch.zeros(500, dtype=torch.float64, requires_grad=True)).sum().backward()
    assert silence.grad.isfinite().all()


def test_blocks_equal_the_whole_signal(monkeypatch):
    module = NoiseSuppressor(sample_rate=8000).requires_grad_(False)
    x = torch.tensor(in_rumble(8000, 16)[1]).float() + torch.linspace(0, 3, 128_000)
    whole = module(x)
    monkeypatch.setattr(suppressor, "BLOCK_HOPS", 500)
    assert 0 < (module(x) - whole).abs().max() < 1e-4 * whole.abs().max()


def test_denoise_runs_it_on_tables_with_gaps_and_hum(model):
    assert snr(denoise(NOISY, noise="background", sample_rate=16_000), model(X).numpy()) > 80
    missing = abs(np.arange(48_000) - 20_000) < 2000
    x = np.where(missing, np.nan, NOISY + CLEAN.std() * mains(48_000, 16_000))
    found = denoise(pd.DataFrame({"a": x}), noise="background", hum=50, sample_rate=16_000)["a"]
    assert np.array_equal(found.isna(), missing)
    assert snr(found[~missing], CLEAN[~missing]) > snr(model(X).numpy(), CLEAN) - 1
