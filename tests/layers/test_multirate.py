import numpy as np
import pytest
import torch

from torchcwt import CWT, ICWT, MultirateCWT

from ..helpers import BOUNDARIES, FAMILIES, error, is_solved, randn, short_signals, tolerance, worst


@short_signals
@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.parametrize("boundary", BOUNDARIES)
def test_round_trip(hard_signals, name, boundary):
    band = {"f_min": 0.1 if name == "bump" else 0.02, "f_max": 0.3}
    layer = MultirateCWT(FAMILIES[name], boundary=boundary, **band)
    icwt = ICWT(layer)
    for length in (1, 2, 30, 1009):
        for dtype in (torch.float64, torch.float32):
            x = hard_signals(length).to(dtype)
            bands = layer(x)
            assert tuple(band.shape[-2] for band in bands) == layer.band_rows
            assert worst(icwt(bands, length=length), x) < tolerance(
                dtype, is_solved(name, boundary)
            )


@short_signals
@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.parametrize("boundary", ["periodic", "symmetric", "reflect"])
def test_bands_are_the_transform_at_their_times(name, boundary):
    options = {"wavelet": FAMILIES[name], "f_min": 0.01, "f_max": 0.2, "n_scales": 12}
    x, layer = randn(301), MultirateCWT(boundary=boundary, **options)
    mirror = {"periodic": x[:0], "symmetric": x, "reflect": x[1:-1]}[boundary]
    period = torch.cat([x, mirror.flip(0)])
    spectra = torch.fft.fft(period) * CWT(**options).filters(len(period))
    omega = 2 * torch.pi * torch.fft.fftfreq(len(period), dtype=torch.float64)
    omega[omega == -torch.pi] *= -1  # An analytic row has Nyquist as a positive frequency.
    for band, times, rows in zip(
        layer(x), layer.times(301), spectra.split(layer.band_rows), strict=True
    ):
        assert worst(band + 0j, rows @ torch.exp(1j * omega[:, None] * times) / len(period)) < 1e-6


def test_the_audio_rows_take_under_a_fifth_of_the_bytes():
    options, x = (
        {"sample_rate": 16000, "f_min": 50, "f_max": 5000, "n_scales": 96},
        torch.randn(16000),
    )
    assert sum(band.nbytes for band in MultirateCWT(**options)(x)) < CWT(**options)(x).nbytes / 5


def test_the_inverse_of_edited_bands_is_that_of_the_full_rate():
    x, gains = randn(500), torch.rand(59, 1, dtype=torch.float64)
    layer, cwt = MultirateCWT(), CWT()
    edited = [band * g for band, g in zip(layer(x), gains.split(layer.band_rows), strict=True)]
    assert error(ICWT(layer)(edited, length=500), ICWT(cwt)(cwt(x) * gains)) < 1e-6
    bare, cwt = MultirateCWT(compensate=False), CWT(compensate=False)
    assert error(ICWT(bare)(bare(x), 500), ICWT(cwt)(cwt(x))) < 1e-6


@short_signals
def test_unsorted_rows_and_complex_signals():
    rows = np.random.default_rng(0).permutation(np.geomspace(0.01, 0.3, 30))
    layer, x = MultirateCWT(frequencies=rows, negative_scales=True), torch.randn(2, 200) * (1 + 2j)
    assert worst(ICWT(layer)(layer(x), length=200), x) < 2e-6


def test_wrong_bands_are_refused():
    layer = MultirateCWT()
    bands, icwt = layer(torch.randn(100)), ICWT(layer)
    for arguments, message in [
        ((bands, 101), r"coefficients\[0\] has 100 columns, but length=101 gives 101"),
        ((bands[1:], 100), f"{len(bands) - 1} bands; pass the {len(bands)}"),
        (((bands[0][None], *bands[1:]), 100), r"coefficients\[1\].*unlike the first band"),
    ]:
        with pytest.raises(ValueError, match=message):
            icwt(*arguments)
    with pytest.raises(ValueError, match=r"length=None.*pass length=T"):
        ICWT(MultirateCWT(compensate=False))(bands[1:-1])
