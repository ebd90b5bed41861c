"""Other libraries' names."""

import pickle

import numpy as np
import pytest
import pywt
import torch
from scipy import signal

from torchcwt import CWT, ICWT, Morlet, Morse, functional

from ..helpers import error, randn, worst

NAMES = ["morl", "mexh", *(f"gaus{n}" for n in range(1, 9)), "cmor1.5-1.0", "cmor2-0.8"]


@pytest.mark.parametrize("name", NAMES)
def test_pywavelets_scales_sizes_and_signs(name):
    """At large scales, where its half sample of delay can be taken off by a mean."""
    x, scales = signal.resample(randn(400).numpy(), 4000), [64.0, 128.0]
    theirs = pywt.cwt(x, scales, name, precision=18)[0]
    options = {"scales": scales, "norm": 0.5, "boundary": "zero", "compensate": False}
    ours = functional.cwt(x, name, **options)
    assert ours.dtype == theirs.dtype
    assert worst((ours[:, 1:] + ours[:, :-1]) / 2, theirs[:, 1:]) < 2e-3


@pytest.mark.parametrize("name", ["morl", "MEXH", "gaus3", "cmor1.5-1.0"])
def test_they_invert_learn_and_pickle(name):
    layer, x = pickle.loads(pickle.dumps(CWT(name, learn="scales"))), randn(200)
    assert error(ICWT(layer)(layer(x)), x) < 1e-12
    peaks = torch.fft.fftfreq(10**4)[layer.filters(10**4)[5, :5000].abs().argmax()]
    assert float(peaks) == pytest.approx(layer.frequencies[4].item(), abs=1e-4)


def test_the_names_of_ssqueezepy_and_matlab():
    assert (CWT("gmw").wavelet, CWT("amor").wavelet) == (Morse(60, 3), Morlet(6))


@pytest.mark.parametrize(
    ("name", "hint"),
    [
        ("cgau4", "nearest is Morse"),
        ("shan1.5-1.0", "nearest is 'bump'"),
        ("db4", "discrete wavelet"),
        ("cmor", "bandwidth and centre"),
        ("gaus9", r"DOG\(order\)"),
        ("morelt", "nearest is 'morlet'"),
        ("cmor0.1-0.1", "choose B and C"),
    ],
)
def test_other_names_get_the_nearest(name, hint):
    with pytest.raises(ValueError, match=f"wavelet='{name}'.*{hint}"):
        CWT(name)


@pytest.mark.parametrize(
    ("keyword", "ours"),
    [
        ("fs", "sample_rate"),
        ("sampling_period", "1 / dt"),
        ("n_cycles", "shapes"),
        ("axis", "dim"),
        ("boundry", "boundary"),
    ],
)
def test_other_keywords_get_the_nearest(keyword, ours):
    with pytest.raises(TypeError, match=f"{keyword}=1 .*nearest is .*{ours}"):
        functional.cwt(np.ones(9), **{keyword: 1})
