import copy
import math

import pytest
import torch

from torchcwt import CWTWarning, Scalogram, ScalogramLoss

from ..helpers import BAND, error, randn


def test_the_value_is_the_formula():
    x, y = randn(2, 3, 900), randn(2, 3, 900)
    terms = []
    for wavelet, hop in ("paul", 8), ("morlet", 64):
        a, b = (Scalogram(wavelet, hop_length=hop, **BAND)(s).sqrt() + 1e-5 for s in (x, y))
        norms = [torch.linalg.matrix_norm(m) for m in (a - b, a, b)]
        terms.append(norms[0] / (norms[1] + norms[2]) + (a / b).log().abs().mean((-2, -1)))
    expected = sum(terms) / 2
    for reduction, value in ("none", expected), ("mean", expected.mean()), ("sum", expected.sum()):
        loss = ScalogramLoss(["paul", "morlet"], hop_lengths=[8, 64], reduction=reduction, **BAND)
        assert error(loss(x, y), value) < 1e-12


def test_it_sees_level_but_not_sign():
    loss, x = ScalogramLoss(eps=1e-12), randn(3000)
    assert loss(-x, x) == 0
    assert loss(2 * x, x).item() == pytest.approx(1 / 3 + math.log(2))


def test_it_turns_noise_into_a_tone():
    loss, target = ScalogramLoss(n_scales=24, eps=1e-2, **BAND), torch.sin(0.6 * torch.arange(1024))
    x = (0.1 * torch.randn(1024)).requires_grad_()
    optimiser, first = torch.optim.Adam([x], 0.03), loss(x, target).item()
    for _ in range(120):
        optimiser.zero_grad()
        loss(x, target).backward()
        optimiser.step()
    assert loss(x, target) < first / 3
    power, omega = torch.fft.rfft(x).abs() ** 2, 2 * torch.pi * torch.fft.rfftfreq(1024)
    assert power[(omega / 0.6).log().abs() < 0.15].sum() > 0.9 * power.sum()


def test_bad_input():
    with pytest.raises(ValueError, match=r"shape \(9,\) and target \(8,\)"):
        ScalogramLoss()(torch.zeros(9), torch.zeros(8))
    with pytest.raises(ValueError, match=r"hop_lengths=\[4\] do not pair up"):
        ScalogramLoss(hop_lengths=[4])
    with pytest.raises(ValueError, match="learn='scales'"):
        ScalogramLoss(learn="scales")
    with pytest.raises(TypeError, match=r"ScalogramLoss.*dynamic_rang"):
        ScalogramLoss(dynamic_rang=30)
    for name, values in ("weights", [1, (1,), (0, 0), (1, -1)]), ("dynamic_range", [0, -30, 1e9]):
        for value in values:
            with pytest.raises(ValueError, match=f"{name}=.*(pass|give)"):
                ScalogramLoss(**{name: value})


@pytest.mark.filterwarnings("ignore::torchcwt.CWTWarning")
def test_with_compensation_a_hum_counts():
    x, t = 0.1 * torch.randn(44100), torch.arange(44100) / 44100
    hum = x + torch.sin(2 * torch.pi * 60 * t) * torch.hann_window(44100)
    bare, whole = (ScalogramLoss(sample_rate=44100, compensate=c) for c in (False, True))
    assert whole(hum, x) > 20 * whole(1.01 * x, x)
    assert whole(hum, x) > 5 * bare(hum, x)


def test_integers_keep_their_digits_under_a_large_offset():
    x, y = torch.randint(-20, 20, (2, 2000))
    loss = ScalogramLoss()
    assert float(loss(x + 10**9, y + 10**9)) == pytest.approx(float(loss(x, y)), rel=1e-4)


SECONDS = torch.arange(4000) / 8000


@pytest.mark.parametrize("lengths", [None, [900, 500]])
def test_the_weights_and_the_dynamic_range_follow_the_formula(lengths):
    x, y = randn(2, 900), randn(2, 900) * torch.tensor([[1], [0.01]])
    options = {"weights": (0.5, 3), "dynamic_range": 20, "reduction": "none", **BAND}
    loss = copy.deepcopy(ScalogramLoss(["paul"], hop_lengths=[8], **options))
    for i, got in enumerate(loss(x, y, lengths)):
        n = lengths[i] if lengths else 900
        a, b = (Scalogram("paul", hop_length=8, power=1, **BAND)(s[i, :n]) for s in (x, y))
        a, b = a + b.max() / 10, b + b.max() / 10
        linear = (a - b).norm() / (a.norm() + b.norm())
        assert error(got, 0.5 * linear + 3 * (a / b).log().abs().mean()) < 1e-7
    assert (loss.weights, loss.dynamic_range) == ((0.5, 3), 20)
    assert "weights=(0.5, 3.0), dynamic_range=20" in repr(loss)
    assert loss(x, 0 * y).isfinite().all()


@pytest.mark.parametrize(
    ("options", "decibels"), [({"weights": (1, 0)}, 13), ({"dynamic_range": 30}, 10)]
)
def test_a_sweep_is_reached_from_faint_noise(options, decibels):
    target = torch.sin(2 * torch.pi * SECONDS * (300 + 400 * SECONDS)) * torch.hann_window(4000)
    loss, x = ScalogramLoss(sample_rate=8000, **options), 0.01 * torch.randn(4000)
    optimiser = torch.optim.Adam([x.requires_grad_()], 0.02)
    for _ in range(200):
        optimiser.zero_grad()
        loss(x, target).backward()
        optimiser.step()
    scalogram = Scalogram(sample_rate=8000, hop_length=32, power=1)
    assert -20 * math.log10(error(scalogram(x), scalogram(target))) > decibels


def test_with_a_dynamic_range_the_unit_does_not_matter():
    x = torch.sin(2 * torch.pi * 440 * SECONDS) * (SECONDS < 0.25)
    costs = [ScalogramLoss(dynamic_range=30)(1.01 * k * x, k * x).item() for k in (1e-6, 1, 32767)]
    assert costs == pytest.approx([costs[1]] * 3, rel=1e-3)
    assert costs[1] < 0.01
    ScalogramLoss()(1.01 * x, x)
    ScalogramLoss(weights=(1, 0))(x, 32767 * x)
    ScalogramLoss()(x, 1000 * torch.randn(4000))
    with pytest.warns(CWTWarning, match="eps=1e-05 is below the target's rounding.*dynamic_range"):
        ScalogramLoss()(x, 32767 * x)
    with pytest.warns(CWTWarning, match="dynamic_range=200 is below the target's rounding"):
        ScalogramLoss(dynamic_range=200)(x, x)


def test_with_a_dynamic_range_pitch_counts_more_than_phase():
    loss, phase = ScalogramLoss(sample_rate=8000, dynamic_range=30), 880 * torch.pi * SECONDS[:2000]
    assert loss(phase.cos(), phase.sin()) < 0.6 * loss((2 ** (1 / 12) * phase).sin(), phase.sin())


def test_an_input_of_zeros_warns_even_after_a_validation_pass():
    loss, x, target = ScalogramLoss(), torch.zeros(2, 2000), torch.randn(2, 2000)
    loss(x, target)
    with pytest.warns(CWTWarning, match="all zeros.*no gradient.*faint noise"):
        loss(x.requires_grad_(), target).backward()
    assert not x.grad.any()
    loss(x, target)
    ScalogramLoss()(x, 0 * target)


@pytest.mark.parametrize("lengths", [None, [2000, 1500]])
@pytest.mark.parametrize("unit", [1e-30, 1e-15, 1e-14, 1e25])
def test_with_a_dynamic_range_the_unit_may_be_extreme(unit, lengths):
    loss, (x, y) = ScalogramLoss(dynamic_range=30, compensate=True), torch.randn(2, 2, 2000)
    values = [loss(x.requires_grad_() * scale, y * scale, lengths) for scale in (1, unit)]
    assert error(*values) < 1e-5
    assert error(*(torch.autograd.grad(value, x)[0] for value in values)) < 1e-3
