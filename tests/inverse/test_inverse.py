import numpy as np
import pytest
import torch

from examples.paper import experiment
from torchcwt import CWT, DOG, ICWT, Wavelet
from torchcwt._inverse import normal_equations
from torchcwt._inverse.edge_correction import EdgeCorrection

from ..helpers import (
    BAND,
    BOUNDARIES,
    FAMILIES,
    MIRRORS,
    SMALL,
    error,
    is_solved,
    randn,
    shake,
    short_signals,
    tolerance,
    worst,
)


@short_signals
@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.parametrize("boundary", BOUNDARIES)
def test_round_trip(hard_signals, name, boundary):
    cwt = CWT(FAMILIES[name], boundary=boundary, f_min=0.1 if name == "bump" else 0.02, f_max=0.3)
    icwt = ICWT(cwt)
    for length in (1, 2, 3, 31, 1000):
        for dtype in (torch.float64, torch.float32):
            x = hard_signals(length).to(dtype)
            y = icwt(cwt(x))
            assert y.dtype == dtype
            assert worst(y, x) < tolerance(dtype, is_solved(name, boundary))


def test_round_trip_of_a_whole_ecg_with_the_defaults(ecg):
    cwt = CWT()
    assert error(torch.nn.Sequential(cwt, ICWT(cwt))(ecg.float()), ecg) < 2e-6


@short_signals
@pytest.mark.parametrize("seed", range(30))
def test_round_trip_with_random_options(seed):
    rng = np.random.default_rng(seed)
    name, boundary = rng.choice(list(FAMILIES)), rng.choice(BOUNDARIES)
    top, oversample = rng.uniform(0.1, 0.5), rng.choice([1, 1, 2, 3])
    cwt = CWT(
        FAMILIES[name],
        sample_rate=100,
        frequencies=rng.permutation(
            100 * np.geomspace(top, top / 3, 14) * rng.uniform(0.98, 1, 14)
        ),
        norm=["amplitude", "energy", 0, 0.5, 1][rng.integers(5)],
        boundary=boundary,
        oversample=oversample,
    )
    x = randn(*rng.integers(1, 3, rng.integers(3)), rng.integers(1, 400))
    solved = bool(is_solved(name, boundary) or (boundary in MIRRORS and oversample > 1))
    for dtype in (torch.float64, torch.float32):
        assert worst(ICWT(cwt)(cwt(x.to(dtype))), x) < tolerance(dtype, solved)


def test_a_sparse_frame_still_inverts_in_float32(hard_signals):
    cwt, x = CWT(f_min=0.01, f_max=0.32, voices_per_octave=1), hard_signals(2000).float()
    low, high = cwt.frame_bounds(2000)
    assert high / low > 20
    assert worst(ICWT(cwt)(cwt(x)), x) < 2e-6


def test_the_papers_experiment():
    assert experiment(300, "quadrature") < 1e-3
    assert 2e-3 < experiment(70, "quadrature") < 1e-2
    assert experiment(20, "quadrature") > 0.1
    assert experiment(20, "exact") < 1e-12
    assert experiment(70, "quadrature", compensate=False) == pytest.approx(0.75, abs=0.03)


@pytest.mark.parametrize("name", ["morlet", "dog1", "vr"])
@pytest.mark.parametrize("boundary", ["periodic", "symmetric", "zero", "reflect", "edge"])
@pytest.mark.parametrize("oversample", [1, 2])
def test_the_inverse_of_edited_coefficients_is_least_squares(reference, name, boundary, oversample):
    cwt = CWT(FAMILIES[name], boundary=boundary, oversample=oversample, **SMALL)
    # The weights of eq. 7 for unit peak gain, by the trapezoid rule.
    height = abs(reference.spectrum(name, reference.peak(name)))
    width = reference.squared_integral(name, 0, np.inf) / height**2
    steps = np.log(2) / 4 * np.array([0.5, 1, 1, 1, 0.5]) / (2 if name == "morlet" else 1)
    root = torch.from_numpy(np.sqrt([1, *(steps / width), 1]))[:, None]
    if boundary == "reflect" and name != "vr" and oversample == 1:  # A period has the ends once.
        root = root * torch.tensor([0.5, *[1] * 22, 0.5], dtype=torch.float64).sqrt()

    def flat(c):
        c = (c * root).flatten(-2)
        return torch.cat([c.real, c.imag], -1) if c.is_complex() else c

    matrix = cwt(torch.eye(24, dtype=torch.float64))
    edited = torch.randn_like(matrix[0])
    expected = np.linalg.lstsq(flat(matrix).T, flat(edited))[0]
    assert error(ICWT(cwt)(edited), expected) < 1e-9


@pytest.mark.parametrize("boundary", BOUNDARIES)
def test_the_inverses_of_single_rows_add_up(boundary):
    cwt, x = CWT(boundary=boundary, **SMALL), randn(200)
    alone = cwt(x) * torch.eye(7)[:, :, None]
    parts = ICWT(cwt)(alone)
    assert error(parts.sum(0), x) < 1e-11
    bare = CWT(boundary=boundary, compensate=False, **SMALL)
    assert error(ICWT(bare)(bare(x)), parts[1:-1].sum(0)) < 1e-11


def test_without_compensation_the_inverse_is_the_band_passed_signal():
    cwt = CWT(f_min=0.02, f_max=0.2, compensate=False, boundary="periodic")
    t = torch.arange(1000, dtype=torch.float64) * 2 * torch.pi
    inside = torch.sin(0.04 * t)
    assert (
        error(ICWT(cwt)(cwt(inside + 3 + torch.sin(0.002 * t) + torch.sin(0.45 * t))), inside)
        < 1e-9
    )


@pytest.mark.parametrize("name", ["morlet", "vr"])
def test_the_inverse_does_not_depend_on_the_norm(name):
    x, results = randn(300), []
    mask = torch.rand(22, 300)
    for norm in ("amplitude", "energy", 0.5):
        cwt = CWT(name, sample_rate=2, norm=norm, n_scales=20, **BAND)
        results.append(ICWT(cwt)(cwt(x) * mask))
    assert max(error(result, results[0]) for result in results) < 1e-11


@pytest.mark.parametrize("boundary", BOUNDARIES)
def test_complex_signals(boundary):
    x = torch.randn(2, 150, dtype=torch.complex128)
    both, real = (
        CWT(negative_scales=True, boundary=boundary, **BAND),
        CWT(DOG(3), boundary=boundary),
    )
    assert both(x).shape[:3] == (2, 2, len(both.frequencies) + 2)
    assert error(real(x), real(x.real) + 1j * real(x.imag)) < 1e-14
    for cwt in both, real:
        assert worst(ICWT(cwt)(cwt(x)), x) < 1e-11


def test_negative_scales_separate_the_two_directions():
    cwt = CWT(frequencies=[0.1], negative_scales=True, compensate=False, boundary="periodic")
    tone = torch.exp(2j * torch.pi * 0.1 * torch.arange(200, dtype=torch.float64))
    positive, negative = cwt(3 * tone + tone.conj())[:, 0]
    assert error(positive, 6 * tone) < 1e-12
    assert error(negative, 2 * tone.conj()) < 1e-12
    cwt = CWT(negative_scales=True)
    assert error(ICWT(cwt)(cwt(tone.real)), tone.real + 0j) < 1e-12


def test_a_users_wavelet_without_symmetry_is_solved():
    class Chirped(Wavelet):
        analytic = True

        def spectrum(self, omega):
            return omega**6 * torch.exp(-omega * (1 + 0.3j * omega))

    cwt, x = CWT(Chirped(), **BAND), randn(300)
    assert error(ICWT(cwt)(cwt(x)), x) < 1e-10


@short_signals
def test_a_solve_that_does_not_converge_says_so(monkeypatch):
    monkeypatch.setattr(normal_equations, "_MAX_STEPS", 2)
    cwt = CWT(boundary="zero", **BAND)
    with pytest.warns(RuntimeWarning, match="did not converge in 2 steps.*boundary='full'"):
        ICWT(cwt)(cwt(randn(100)))


@short_signals
@pytest.mark.parametrize("size", [1e-25, 1e25])
def test_the_solve_does_not_depend_on_the_unit(size):
    cwt, x = CWT(boundary="zero", **BAND), torch.randn(100)
    assert error(ICWT(cwt)(cwt(x * size)) / size, x) < 2e-5


@pytest.mark.parametrize(
    ("options", "dtype"),
    [
        ({}, torch.float32),
        ({"oversample": 2, "compensate": False}, torch.float32),
        ({"wavelet": "vr"}, torch.float32),
        ({"causal": True}, torch.float64),
        ({"causal": True, "wavelet": "ricker", "learn": "scales"}, torch.float64),
    ],
    ids=str,
)
def test_a_long_signal_is_solved_at_its_ends_alone(backend, monkeypatch, options, dtype):
    cwt = shake(CWT(boundary="zero", **SMALL, **options), 0.02)
    c = cwt(torch.randn(2, 5000, dtype=dtype)).detach()
    c, inverse = c * torch.rand(c.shape), ICWT(cwt)
    with monkeypatch.context() as patch:
        patch.setattr(EdgeCorrection, "normal_operator", lambda *args: None)
        expected = inverse(c)
    monkeypatch.setattr(normal_equations.NormalMatrix, "apply", None)
    assert error(inverse(c), expected) < tolerance(dtype, solved=True)
