"""Coefficients and filters against the SciPy reference."""

import numpy as np
import pytest
import torch
from scipy import signal

from torchcwt import CWT, VR
from torchcwt._bank.wavelet_properties import properties_of

from ..helpers import FAMILIES, error, randn, worst

# Per family: how many scales its taps need, and the error that cutting them there leaves.
TAPS = {"morlet": (9, 1e-7), "morse": (45, 1e-9), "paul": (150, 1e-7), "bump": (600, 1e-7)}


@pytest.mark.parametrize("name", [name for name in FAMILIES if name != "vr"])
@pytest.mark.parametrize("boundary", ["periodic", "symmetric", "zero", "reflect", "edge"])
def test_rows_are_equation_3(reference, name, boundary):
    x, rate = randn(301), 50
    scales = reference.peak(name) / (2 * np.pi * np.array([3.0, 1.7]))
    half_width, limit = TAPS.get(name, (12, 1e-9))
    for p in (0.5, 1.0) if boundary == "periodic" else (0,):
        expected = reference.cwt(name, x.numpy(), scales, rate, p, boundary, half_width)
        options = {"sample_rate": rate, "scales": scales, "norm": p, "boundary": boundary}
        cwt = CWT(FAMILIES[name], compensate=False, **options)
        assert worst(cwt(x), expected) < limit
        assert worst(cwt(x.float()), expected) < 2e-6


def test_full_keeps_the_shifts_beyond_both_ends(reference):
    x, cwt = randn(100), CWT("dog", scales=[4.0, 9.0], norm=0.5, boundary="full", compensate=False)
    times = cwt.times(100).long()
    padded = np.pad(x.numpy(), (-int(times[0]), int(times[-1]) - 99))
    expected = reference.cwt("dog2", padded, [4.0, 9.0], 1, 0.5, "zero", 12)
    assert worst(cwt(x), expected) < 1e-10
    assert abs(expected[:, [0, -1]]).max() < 1e-10


@pytest.mark.parametrize("name", FAMILIES)
def test_compensation_rows_are_equations_12_and_19(reference, name):
    scales = reference.peak(name) / np.array([1.5, 0.8, 0.5])
    residual, *_, scaling = CWT(FAMILIES[name], scales=scales, norm=1).filters(64)
    omega = 2 * np.pi * np.arange(33) / 64
    below = [reference.squared_integral(name, 0, scales[0] * w) for w in omega]
    above = [reference.squared_integral(name, scales[-1] * w, np.inf) for w in omega]
    total = reference.squared_integral(name, 0, np.inf)
    for row, expected in (residual, below), (scaling, above):
        np.testing.assert_allclose(row[:33].abs() ** 2, expected, rtol=1e-8, atol=1e-13 * total)
        assert error(row[1:].flip(0).conj(), row[1:]) < 1e-14
        assert name == "vr" or row.imag.abs().max() == 0


@pytest.mark.parametrize("name", FAMILIES)
def test_a_dense_frame_is_tight_so_the_admissibility_constant_is_right(reference, name):
    cwt = CWT(FAMILIES[name], f_min=0.001, f_max=0.02, n_scales=1500, boundary="periodic")
    assert cwt.frame_bounds(1001) == pytest.approx((1, 1), abs=2e-4)
    assert properties_of(FAMILIES[name]).log_bandwidth * abs(
        reference.spectrum(name, reference.peak(name))
    ) ** 2 == pytest.approx(reference.squared_integral(name, 0, np.inf), rel=1e-9)


def test_vr_compensation_rows_are_causal():
    cwt = CWT("vr", f_min=0.05, f_max=0.2, boundary="periodic")
    power = torch.fft.ifft(cwt.filters(2**15)[[0, -1]]).abs() ** 2
    assert (power[:, 2**14 :].sum(1) / power.sum(1)).max() < 1e-17


@pytest.mark.parametrize("zeta", [0.02, 0.05, 0.3])
def test_vr_rows_are_an_oscillators_velocity(reference, zeta):
    noise = signal.sosfilt(signal.butter(10, 0.5, output="sos"), randn(500).numpy())
    ground, periods = np.pad(noise * signal.windows.tukey(500), 50), [0.08, 0.5, 2.0]
    cwt = CWT(VR(zeta), sample_rate=100, scales=periods, norm=0, compensate=False)
    expected = [reference.oscillator_velocity(ground, 100, period, zeta) for period in periods]
    assert worst(cwt(torch.from_numpy(ground)), np.array(expected)) < 1e-4


@pytest.mark.parametrize("name", FAMILIES)
def test_norms(reference, name):
    t, options = torch.arange(4000.0, dtype=torch.float64), {"boundary": "periodic"}
    cwt = CWT(FAMILIES[name], frequencies=[0.02], **options)
    row = cwt(torch.cos(2 * torch.pi * 0.02 * t))[1]
    assert float(torch.fft.fft(row)[80].abs()) / 4000 == pytest.approx(
        1 if row.is_complex() else 0.5
    )
    assert float(cwt.scales) == pytest.approx(reference.peak(name) / (2 * np.pi * 0.02), rel=1e-7)
    assert cwt.filters(4000)[1].abs().argmax() in (80, 3920)
    energy = CWT(FAMILIES[name], frequencies=[0.005], norm="energy", **options)
    impulse = torch.eye(1, 50_000, dtype=torch.float64)[0]
    # VR's spectrum falls so slowly that a little of it lies above Nyquist.
    assert float(energy(impulse)[1].norm()) == pytest.approx(1, abs=1e-3 if name == "vr" else 1e-8)
