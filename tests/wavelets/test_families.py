import numpy as np
import pytest
import torch

from torchcwt import CWT, VR, Morlet, Wavelet

from ..helpers import error, randn, worst


def test_vr_spectrum_is_that_of_equation_36(reference):
    t, omega = np.linspace(-80, 0, 800_001), torch.tensor([-3.0, 1.0, 6.3, 20.0]).double()
    terms = reference.waveform("vr", t) * np.exp(-1j * omega.numpy()[:, None] * t)
    assert error(VR().spectrum(omega), np.trapezoid(terms, t)) < 1e-7


@pytest.mark.parametrize("omega0", [1, 2, 3.5])
def test_a_short_morlet_has_zero_mean_and_peaks_at_its_frequency(omega0):
    cwt = CWT(Morlet(omega0), frequencies=[0.05], compensate=False)
    assert cwt.filters(20_000)[0].abs().argmax() == 1000
    assert cwt(torch.ones(100, dtype=torch.float64)).abs().max() < 1e-15


class TorchPaul(Wavelet):
    def spectrum(self, omega):
        return torch.where(omega > 0, omega**4 * torch.exp(-omega), 0)


class NumpyRicker(Wavelet):
    def spectrum(self, omega):
        omega = np.asarray(omega)
        return omega**2 * np.exp(-(omega**2) / 2)


class PositiveOnly(Wavelet):
    analytic = True

    def spectrum(self, omega):
        return omega**20 * torch.exp(-(omega**3))


class Overruled(Morlet):
    def spectrum(self, omega):
        return TorchPaul().spectrum(omega)


@pytest.mark.parametrize(
    ("wavelet", "name"),
    [
        (TorchPaul(), "paul"),
        (NumpyRicker(), "ricker"),
        (PositiveOnly(), "morse"),
        (Overruled(), "paul"),
    ],
)
def test_a_users_wavelet_needs_only_its_spectrum(wavelet, name):
    x, options = randn(500), {"f_min": 0.01, "f_max": 0.2, "n_scales": 20}
    assert worst(CWT(wavelet, **options)(x), CWT(name, **options)(x)) < 1e-6
