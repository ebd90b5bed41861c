"""Each error names the argument, its value and the remedy."""

import numpy as np
import pytest
import torch

from torchcwt import (
    CWT,
    DOG,
    ICWT,
    VR,
    Bump,
    Morlet,
    MultirateCWT,
    Scalogram,
    ScalogramLoss,
    Shrinkage,
    Wavelet,
    functional,
    significance,
)

from ..helpers import short_signals


class Gaussian(Wavelet):
    def spectrum(self, omega):
        return torch.exp(-(omega**2))


class Lopsided(Wavelet):
    def spectrum(self, omega):
        return omega**2 * torch.exp(-((omega - 0.5) ** 2))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sample_rate": 100, "f_max": 60}, "f_max=60 is above the Nyquist frequency 50.*lower it"),
        ({"f_min": 50}, "f_min=50 is above the Nyquist.*set sample_rate"),
        ({"frequencies": [0.1, 0.7]}, r"frequencies\[1\]=0.7 is above.*lower it"),
        ({"f_min": 0.3, "f_max": 0.1}, "f_min=0.3 is above f_max=0.1; lower f_min"),
        ({"f_min": 0.1, "f_max": 0.1, "n_scales": 3}, "f_min=0.1 equals f_max.*widen"),
        ({"f_min": 0}, "f_min=0 is not positive; pass"),
        ({"f_max": float("nan")}, "f_max=nan is not finite; pass"),
        ({"wavelet": "haar"}, "wavelet='haar' is unknown; pass one of 'morlet'"),
        ({"wavelet": Gaussian()}, "wavelet=.*Gaussian.* not admissible.*remove its mean"),
        ({"wavelet": Lopsided()}, "wavelet=.*neither analytic.*set `analytic"),
        ({"boundary": "mirror"}, "boundary='mirror' is unknown; pass one of"),
        ({"norm": "l2"}, "norm='l2' is unknown; pass one of"),
        ({"norm": 40}, "norm=40.0 gives rows gains.*use norm='amplitude'"),
        ({"n_scales": 2.5}, "n_scales=2.5 is not valid; pass a whole number"),
        ({"n_scales": 10**9}, "n_scales=1000000000 is not valid.*1 to 65536"),
        ({"voices_per_octave": 1e9}, "voices_per_octave=1000000000.0 .*limit is 65536; use fewer"),
        ({"scales": range(1, 10**9)}, r"scales has shape \(999999999,\); pass"),
        ({"f_min": 1e-12, "boundary": "full"}, "f_min=1e-12.*padding.*raise f_min"),
        ({"f_min": 1e-12, "causal": True}, "f_min=1e-12.*padding.*raise f_min"),
        ({"f_min": 1e-12, "wavelet": "vr", "boundary": "periodic"}, "f_min=1e-12.*raise f_min"),
        ({"n_scales": 4, "voices_per_octave": 4}, "n_scales=4 and voices_per_octave=4.*leave out"),
        ({"scales": [2], "f_min": 0.1}, "scales and f_min=0.1 both.*leave out"),
        ({"scales": [2, -1]}, r"scales\[1\]=-1 is not valid; pass"),
        ({"frequencies": []}, r"frequencies has shape \(0,\); pass"),
        ({"hop_length": 0}, "hop_length=0 is not valid; pass"),
        ({"learn": "gain"}, "learn='gain' is unknown; pass one of 'scales'"),
        ({"learn": "shape", "wavelet": "dog"}, "learn='shape' needs.*use learn='scales'"),
        ({"causal": True, "boundary": "symmetric"}, "boundary='symmetric'.*use boundary='zero'"),
        ({"causal": True, "boundary": "periodic"}, "boundary='periodic'.*use boundary='zero'"),
        ({"causal": True, "boundary": "reflect"}, "boundary='reflect'.*use boundary='zero'"),
        ({"causal": True, "oversample": 2}, "oversample=2.*use oversample=1"),
        ({"negative_scales": True, "wavelet": "vr"}, "negative_scales=True.*leave it out"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        CWT(**options)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Morlet(0), r"omega0=0 is out of range; pass a value in \[1,"),
        (lambda: VR(1), "zeta=1 is out of range; pass"),
        (lambda: DOG(0), "order=0 is not valid; pass"),
        (lambda: Bump(1, 2), "sigma=2 is out of range; pass"),
        (lambda: CWT()(torch.zeros(3, 0)), r"x has shape \(3, 0\), so no samples; pass"),
        (lambda: CWT()(torch.tensor(1.0)), r"x has shape \(\); pass"),
        (lambda: CWT()(torch.zeros(4) + 0j), "x is complex.*complex64.*pass negative_scales=True"),
        (lambda: ICWT(CWT(hop_length=2)), "hop_length=2 drops.*MultirateCWT"),
        (lambda: ICWT(CWT(), "fast"), "method='fast' is unknown; pass one of"),
        (lambda: ICWT(CWT("bump", frequencies=[0.1, 0.4])), "hole near frequency 0.1.*add rows"),
        (lambda: ICWT(CWT())(torch.zeros(57, 9) + 0j), r"shape \(57, 9\).*59 rows.*pass"),
        (lambda: ICWT(CWT())(torch.zeros(59, 9)), "coefficients is real.*keep their phase"),
        (lambda: ICWT(CWT())(torch.zeros(59, 0) + 0j), "has 0 columns.*pass all"),
        (lambda: ICWT(CWT(boundary="full"))(torch.zeros(59, 9) + 0j), "has 9 columns.*pass all"),
        (lambda: CWT().split(torch.zeros(3, 9)), r"shape \(3, 9\).*59 rows.*pass"),
        (lambda: MultirateCWT(learn="scales"), "learn='scales' does not work.*use CWT"),
        (lambda: MultirateCWT(causal=True), "causal=True does not work.*use CWT"),
        (lambda: Scalogram(power=0), "power=0 is not positive; pass"),
        (lambda: CWT().stream(), "boundary='symmetric'.*boundary='zero', 'edge' or 'full'"),
        (lambda: functional.cwt([1.0], learn="scales"), "learn='scales'.*keep a CWT"),
        (lambda: functional.cwt(np.ma.masked_invalid([1, np.nan])), "x has masked.*filled"),
    ],
)
def test_bad_values(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: CWT(Morlet), "wavelet=.*is not a wavelet; pass"),
        (lambda: CWT(sample_rate="fast"), "sample_rate='fast' is not a number; pass"),
        (lambda: CWT(compensate="no"), "compensate='no' is not a flag; pass"),
        (lambda: CWT()(np.zeros(4)), "x is a ndarray.*torchcwt.functional"),
        (lambda: ICWT(Scalogram()), "transform=Scalogram.*pass a CWT"),
        (lambda: functional.cwt(["a"]), "x has dtype <U1; pass numbers"),
    ],
)
def test_bad_types(call, message):
    with pytest.raises(TypeError, match=message):
        call()


@short_signals
def test_a_very_low_row_costs_nothing_without_padding():
    cwt, x = CWT(f_min=1e-12), torch.randn(50)
    torch.testing.assert_close(ICWT(cwt)(cwt(x)), x)


def test_an_assigned_option_is_checked():
    cwt = CWT()
    for layer, name, value in [
        (ICWT(cwt), "method", "Exact"),
        (Shrinkage(cwt), "mode", "hard"),
        (Shrinkage(cwt), "factor", -1),
        (Scalogram(), "power", 0),
        (Scalogram(), "log", "yes"),
        (Scalogram(), "eps", "1e-5"),
        (ScalogramLoss(), "eps", 0),
        (ScalogramLoss(), "reduction", "max"),
        (cwt, "compensate", None),
        (cwt, "negative_scales", 2),
        (cwt, "check_finite", "no"),
        (cwt, "signal_length", 2.5),
    ]:
        before = getattr(layer, name)
        with pytest.raises((ValueError, TypeError), match=f"{name}={value!r}"):
            setattr(layer, name, value)
        assert getattr(layer, name) == before
    with pytest.raises(ValueError, match="leave a hole"):
        ICWT(CWT("bump", n_scales=4), "quadrature").method = "exact"


def test_a_new_factor_takes_effect_at_a_reset():
    layer = Shrinkage(CWT(), factor=2)
    layer.factor = 3
    layer.reset_parameters()
    assert torch.allclose(layer.thresholds, Shrinkage(CWT(), factor=3).thresholds)


def test_sizes_that_would_take_minutes_are_refused():
    def meta(length):
        return torch.empty(length, device="meta")

    for call, message in [
        (lambda: significance.power(CWT(f_min=1e-12), 0.5), "f_min=1e-12 .* raise f_min"),
        (lambda: significance.cross_power(CWT(f_min=1e-7), (0, 0)), "f_min=1e-07 .* raise f_min"),
        (lambda: CWT(f_min=1e-5, causal=True), "f_min=1e-05 .* causal.* raise f_min"),
        (lambda: Scalogram(hop_length=160)(meta(10**10)), "x has 10000000000 samples, .* pieces"),
        (lambda: CWT()(meta(10**9)), "too long.* pieces"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
