"""A shape for each row."""

import pickle

import numpy as np
import pytest
import torch
from mne.time_frequency import tfr_array_morlet

from torchcwt import CWT, ICWT, Morlet, MultirateCWT, Scalogram

from ..helpers import BOTH, BOUNDARIES, FAMILIES, SHAPED, error, randn, shake, worst

HERTZ = np.arange(6.0, 41.0, 2)
ROWS = {"sample_rate": 200, "frequencies": HERTZ}


@pytest.mark.parametrize("name", SHAPED)
@pytest.mark.parametrize("norm", ["amplitude", "energy", 0.5])
def test_each_row_is_that_of_its_own_wavelet(name, norm):
    wavelet, x, frequencies = FAMILIES[name], randn(3001), [0.1, 0.03, 0.2]
    shapes = wavelet._shape * np.array([0.8, 1.3, 6.0])
    options = {"norm": norm, "compensate": False}
    layer = CWT(wavelet, frequencies=frequencies, shapes=shapes, **options)
    alone = [
        CWT(wavelet._with_shape(shape), frequencies=[frequency], **options)(x)
        for frequency, shape in zip(frequencies, shapes, strict=True)
    ]
    assert layer.shapes.tolist() == shapes.tolist()
    assert worst(layer(x), torch.cat(alone)) < 1e-9
    assert worst(layer(x.float()), torch.cat(alone)) < 2e-6


@pytest.mark.parametrize("boundary", BOUNDARIES)
@pytest.mark.parametrize("kind", [CWT, MultirateCWT])
def test_the_inverse_is_exact(boundary, kind):
    layer, x = kind(shapes=HERTZ / 2, boundary=boundary, **ROWS), randn(2, 500) + 3
    assert error(ICWT(layer)(layer(x)), x) < 1e-12
    assert error(ICWT(layer)(layer(x.float())), x) < 2e-6


@pytest.mark.parametrize("options", [{"learn": BOTH}, {"learn": "scales"}, {"causal": True}])
def test_learned_and_causal_rows_start_from_them(options):
    layer, x = CWT(shapes=lambda f: f / 2, boundary="full", **ROWS, **options), randn(300)
    fixed = CWT(shapes=HERTZ / 2, boundary="full", **ROWS)
    assert error(layer.shapes, HERTZ / 2) < 1e-15
    limit = 1e-2 if layer.causal else 1e-12
    assert error(layer.filters(999).abs(), fixed.filters(999).abs()) < limit
    layer = pickle.loads(pickle.dumps(shake(layer, 0.2)))
    assert error(ICWT(layer)(layer(x)), x) < 1e-12


def test_they_are_mnes_cycles():
    x, hertz = randn(1, 1, 2000).numpy(), HERTZ[HERTZ >= 12]
    theirs = tfr_array_morlet(x, 200, hertz, n_cycles=hertz / 2, zero_mean=True)[0, 0]
    options = {"sample_rate": 200, "norm": "energy", "boundary": "zero", "compensate": False}
    ours = CWT(frequencies=hertz, shapes=hertz / 2, **options)(torch.from_numpy(x[0, 0]))
    assert error(np.sqrt(2) * ours, theirs) < 1e-5


def test_with_scales_and_in_a_scalogram():
    x, options = randn(500), {"hop_length": 8, "scales": [10.0]}
    assert error(Scalogram(shapes=9, **options)(x), Scalogram(Morlet(9), **options)(x)) < 1e-3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"shapes": [6, 7]}, "shapes has 2 values for 57 rows; pass one for each"),
        ({"shapes": [6, 0.5], "n_scales": 2}, r"shapes\[1\]=0.5 is out of range.*\[1, 10000\]"),
        ({"shapes": 3, "wavelet": "dog"}, "shapes needs a continuous shape parameter"),
        ({"shapes": abs, "scales": [2]}, "shapes is a function.*pass frequencies"),
    ],
)
def test_bad_shapes(options, message):
    with pytest.raises(ValueError, match=message):
        CWT(**options)
