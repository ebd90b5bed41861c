import math

import pytest
import torch

from torchcwt import Scalogram, ScalogramLoss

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
