"""`functional.denoise`: what it takes, what it gains, and that it does no harm."""

import numpy as np
import pandas as pd
import pytest
import pywt
import torch
from scipy import signal

from torchcwt import CWTWarning
from torchcwt.functional import denoise

# What an undecimated DWT with hard thresholds reaches from 10 dB, in benchmarks/denoising.py.
DEMOS = {"Blocks": 21.9, "Bumps": 22.0, "HeaviSine": 27.3, "Doppler": 26.3, "MishMash": 10}
T = np.arange(3000)
CLEAN = np.sin(T / 9) * np.sin(T / 500) + (T > 1700)


def noise(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape)


NOISY = CLEAN + 0.2 * noise(3000)


def snr(estimate, clean):
    return 10 * np.log10(clean.var() / (np.mean((estimate - clean) ** 2) + 1e-30))


@pytest.mark.parametrize("name", DEMOS)
def test_the_usual_signals(name):
    clean = pywt.data.demo_signal(name, 4096)
    assert snr(denoise(clean), clean) > 40
    found = [
        snr(denoise(clean + clean.std() * 10 ** (-db / 20) * noise(4096)), clean)
        for db in (0, 10, 20)
    ]
    assert np.all(np.array(found) > [4, 14, 24])
    assert np.mean(found) > DEMOS[name] - 0.5


@pytest.mark.parametrize("start", [0, 30_000, 60_000])
@pytest.mark.filterwarnings("ignore:denoise has removed little")
def test_a_real_ecg_is_kept_and_is_cleaned(ecg, start):
    clean = ecg[start : start + 8192].numpy()
    assert snr(denoise(clean), clean) > 25
    assert snr(denoise(clean + 0.3 * clean.std() * noise(8192)), clean) > 17


def test_each_kind_of_input_comes_back_as_it_was():
    expected, index = denoise(NOISY), pd.date_range("2020", periods=3000, freq="h")
    assert np.array_equal(denoise(NOISY), expected)
    assert denoise(NOISY.tolist()) == expected.tolist()
    tensor = denoise(torch.tensor(NOISY, requires_grad=True))
    assert torch.equal(tensor, torch.from_numpy(expected))
    assert not tensor.requires_grad
    series = pd.Series(NOISY, index, name="level")
    pd.testing.assert_series_equal(denoise(series), pd.Series(expected, index, name="level"))
    frame = denoise(pd.DataFrame({"a": series, "b": (1000 * series).round().astype("Int64")}))
    assert (list(frame), frame.index.freq) == (["a", "b"], index.freq)
    assert np.array_equal(frame["a"], expected)
    assert snr(frame["b"] / 1000, expected) > 35
    for dtype, result in (np.int16, np.float32), (np.int64, np.float64), (">f4", np.float32):
        assert denoise((100 * NOISY[:200]).astype(dtype)).dtype == result
    with torch.autocast("cpu"), torch.inference_mode():
        assert denoise(torch.tensor(NOISY[:200]).bfloat16()).dtype == torch.float32


def test_each_signal_is_cleaned_by_itself_along_any_axis():
    x = np.stack([NOISY, 1e-9 * NOISY[::-1], np.zeros(3000)], 1)[:, None]
    found = denoise(x, dim=0)
    for i in range(3):
        assert np.array_equal(found[:, 0, i], denoise(x[:, 0, i]))
    with pytest.warns(CWTWarning, match="taken for time.*dim=-2"):
        denoise(x[:80, 0])


@pytest.mark.parametrize(("unit", "offset"), [(1e-200, 0), (1e200, 0), (1, 1e9)])
def test_the_unit_and_the_offset_do_not_matter(unit, offset):
    assert snr((denoise(unit * NOISY + offset) - offset) / unit, denoise(NOISY)) > 60


def test_constants_steps_and_few_samples():
    for x in [], [3.0], [1.0, 2.0], [5.0] * 500, [0.0] * 99 + [1.0] * 99, noise(9).tolist():
        assert denoise(x) == x
    for length in 2, 3, 7, 30:
        assert np.isfinite(denoise(noise(length), noise=1)).all()
    assert denoise(np.zeros((0, 5))).shape == (0, 5)
    padded = denoise(np.r_[np.zeros(9000), NOISY])
    assert not padded[:9000].any()
    assert snr(padded[9000:], CLEAN) > 20


def test_a_given_level():
    assert snr(denoise(NOISY, noise=0.2), CLEAN) > 22
    assert np.array_equal(denoise(NOISY, noise=0), NOISY)
    both = denoise([NOISY, NOISY], noise=[0.2, 0])
    assert np.array_equal(both, [denoise(NOISY, noise=0.2), NOISY])


@pytest.mark.parametrize("length", [300, 50_000])
def test_a_recording_of_coloured_noise(length):
    def coloured(n, seed):
        return signal.lfilter([0.1], [1, -0.8], noise(n, seed=seed)) + 0.5 * np.sin(
            1.2 * np.arange(n) + seed
        )

    x = CLEAN + coloured(3000, 1)
    found = denoise(x, noise=coloured(length, 2))
    assert snr(found, CLEAN) > snr(x, CLEAN) + 9
    with pytest.warns(CWTWarning, match=r"constant recording.* the signal \[1\] of x"):
        columns = denoise(np.c_[x, x], noise=np.c_[coloured(length, 2), np.zeros(length)], dim=0)
    assert np.array_equal(columns, np.c_[found, x])


@pytest.mark.parametrize("band", [0.7, 0.25])
def test_noise_that_a_filter_has_ended(band):
    hiss = signal.sosfilt(signal.ellip(10, 0.1, 100, band, output="sos"), 0.2 * noise(3000))
    assert snr(denoise(CLEAN + hiss), CLEAN) > snr(CLEAN + hiss, CLEAN) + 5


def test_a_changing_level_is_followed_with_no_joins(capsys):
    t = np.arange(150_001)
    clean, level = np.sin(t / 7 + np.sin(t / 3000)), np.where(t < 70_000, 0.03, 0.5)
    error = (denoise(clean + level * noise(len(t)), progress=True) - clean) / level
    by_piece = error[:150_000].reshape(-1, 1000).std(1)
    # The level is known only to a segment or two, and the start has its mirror image.
    assert np.delete(by_piece, [0, *range(62, 78)]).max() < 0.3
    assert "denoise: 100%" in capsys.readouterr().err


def test_levels_broadcast_against_the_signals():
    x, expected = np.broadcast_to(NOISY[:500], (2, 3, 500)), denoise(NOISY[:500], noise=0.2)
    for levels in [0.2] * 3, [[0.2]] * 2, np.full((2, 3, 1), 0.2), np.full(500, 0.2):
        np.testing.assert_allclose(denoise(x, noise=levels)[1, 2], expected, atol=1e-6)
    with pytest.warns(CWTWarning, match=r"very short recording.* the shape \(2, 3\)"):
        denoise(x, noise=[0.2, 0.3])


def test_a_level_for_each_sample_is_told_from_a_recording_on_an_offset():
    levels = np.where(T % 1000 < 300, 0.6, 0.1)
    x = CLEAN + levels * noise(3000)
    assert snr(denoise(x, noise=levels), CLEAN) > snr(denoise(x), CLEAN) + 6
    assert snr(denoise(NOISY + 9, noise=9 + 0.2 * noise(3000, seed=1)) - 9, CLEAN) > 22


def test_tables_are_matched_by_label():
    table = pd.DataFrame({"b": 100 * NOISY, "a": NOISY})
    recordings = pd.DataFrame({"b": 20 * noise(999), "a": 0.2 * noise(999), "c": noise(999)})
    for given in recordings.std(), recordings:
        found = denoise(table, noise=given.sort_index(axis=given.ndim - 1))
        assert min(snr(found["a"], CLEAN), snr(found["b"] / 100, CLEAN)) > 22
        pd.testing.assert_frame_equal(denoise(table.T, noise=given.T, dim=1), found.T)
    with pytest.raises(ValueError, match="lacks the label 'b'"):
        denoise(table, noise=recordings[["a", "c"]])
    twice = denoise(table.set_axis(["a", "a"], axis=1))
    assert np.array_equal(twice, denoise(table))


@pytest.mark.parametrize(
    ("unit", "message"), [(2**15, "as strong as all of x"), (2**-15, "weaker")]
)
def test_a_recording_in_another_unit_gets_a_warning(unit, message):
    with pytest.warns(CWTWarning, match=f"{message}.* one unit"):
        denoise(NOISY, noise=unit * 0.2 * noise(2000))


def test_complex_signals():
    clean, white = np.exp(1j * T / 9) * np.sin(T / 500), [1, 1j] @ noise(2, 6000) / np.sqrt(2)
    x = clean + 0.3 * white[:3000]
    for given in None, 0.3, 0.3 * white[3000:]:
        assert np.std(denoise(x, noise=given) - clean) < 0.06
    found = denoise(torch.tensor(np.c_[x, x], dtype=torch.complex64).conj(), dim=0)
    assert found.dtype == torch.complex64
    assert np.std(found[:, 1].numpy() - clean.conj()) < 0.06
    assert np.array_equal(denoise(pd.Series(x)), denoise(x))


def test_bad_input():
    with_gap = pd.Series([1, np.nan, 3, np.inf], list("abcd"))
    for call, message in [
        (lambda: denoise(with_gap), r"x\[3\] \(at 'd'\) is inf, the first of 1"),
        (lambda: denoise(torch.tensor([[1, 2], [3, -torch.inf]]), dim=0), r"x\[1, 1\] is -inf"),
        (lambda: denoise(NOISY, noise=[-1, np.nan]), "nearly all NaN"),
        (lambda: denoise([NOISY, NOISY], noise=[1, np.nan]), "the level nan"),
        (lambda: denoise(NOISY, hum=50), "hum=50 is in hertz.* pass sample_rate"),
        (lambda: denoise(NOISY, hum=60, sample_rate=100), "appears, 40 Hz"),
        (lambda: denoise(NOISY, hum=True, sample_rate=100), "hum=True"),
        (lambda: denoise(NOISY, noise=-1), "noise=-1"),
        (lambda: denoise(NOISY, noise=np.ones((2, 9))), r"noise has shape \(2, 9\)"),
        (lambda: denoise(NOISY, dim=1), "dim=1"),
        (lambda: denoise(3.0), "no axis of time"),
        (lambda: denoise(NOISY, noise=NOISY + 1j), "noise is complex"),
        (lambda: denoise(pd.DataFrame({"day": list("ab"), "v": [1, 2]})), "column 'day'"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            call()
