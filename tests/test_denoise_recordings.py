"""`functional.denoise` on what real recordings have: hum, drift, gaps, bursts and other noise."""

import numpy as np
import pandas as pd
import pytest
from scipy import signal

from torchcwt import CWTWarning
from torchcwt._denoising import lines
from torchcwt.functional import denoise

from .test_denoise import noise, snr

N = np.arange(10_000)
SINE = np.sin(N / 100)
NOISY = SINE + 0.3 * noise(len(N))


def syllables(rate, seconds=6):
    """A voice with a gliding pitch and pauses, over a faint hiss."""
    t = np.arange(rate * seconds) / rate
    phase = 2 * np.pi * np.cumsum(120 + 30 * np.sin(5 * t)) / rate
    voice = sum(np.sin(k * phase) / k for k in range(1, 12)) * np.sin(9 * t).clip(0) ** 2
    return voice + 1e-3 * noise(len(t))


def mains(length, rate, frequency=50, drift=0.05, sizes=(1, 0.5, 0.3, 0, 0.2)):
    t = np.arange(length) / rate
    phase = 2 * np.pi * np.cumsum(frequency + drift * np.sin(t)) / rate
    orders = [k for k in range(1, len(sizes) + 1) if k * frequency < rate / 2]
    hum = sum(sizes[k - 1] * np.sin(k * phase + k**2) for k in orders)
    return hum / hum.std()


def notched(x, rate):
    for frequency in 50, 100, 150, 250:
        if frequency < rate / 2:
            x = signal.filtfilt(*signal.iirnotch(frequency, 30, rate), x)
    return x


@pytest.mark.parametrize("length", [600, 70_000])
@pytest.mark.parametrize("cycles", [4, 4.4, 21.7, 219, -30.3, -0.4, 0])
def test_any_tone_as_its_own_noise_falls_by_30_decibels(length, cycles):
    frequency = cycles / length + 0.5 * (cycles <= 0)
    tone = np.cos(2 * np.pi * frequency * np.arange(length) + 1)
    found = denoise(tone + 3, noise=tone)
    assert found.std() < 10**-1.5 * tone.std()
    assert found.mean() == pytest.approx(tone.mean() + 3, abs=1e-12)


def test_a_faint_line_in_the_recording_does_not_remove_a_strong_tone():
    tone = np.sin(N / 3)
    assert snr(denoise(tone, noise=1e-3 * (tone + 0.1 * noise(len(N)))), tone) > 40


@pytest.mark.parametrize("swings", [False, True])
def test_baseline_wander_is_removed_with_a_recording_of_it(ecg, swings):
    clean = signal.sosfiltfilt(signal.butter(2, 0.5, "high", fs=360, output="sos"), ecg[:20_000])
    steps = noise(42_000) * (noise(42_000, seed=1) > 2.8 if swings else 1)
    wander = signal.sosfilt(signal.butter(2, 0.1, fs=360, output="sos"), steps)
    wander *= clean.std() / wander[-20_000:].std()
    found = denoise(clean + wander[-20_000:], noise=wander[:22_000])
    assert snr(found - found.mean(), clean) > 15


def test_a_recording_of_hum_beats_notch_filters():
    clean = syllables(8000)
    hum = clean.std() * mains(64_000, 8000)
    x = clean + hum[16_000:]
    assert snr(denoise(x, noise=hum[:16_000]), clean) > snr(notched(x, 8000), clean) + 10


@pytest.mark.parametrize(
    "options", [{}, {"frequency": 50.49}, {"frequency": 49.6, "sizes": [0.01] + [1] * 39}], ids=str
)
def test_hum_under_a_voice(options):
    clean = syllables(8000, 25)
    x = clean + clean.std() * mains(len(clean), 8000, **options)
    found = snr(denoise(x, hum=50, sample_rate=8000), clean)
    assert found > max(snr(notched(x, 8000), clean) + 10, 30)


def test_hum_under_an_ecg_with_gaps_and_other_noise(ecg):
    clean = ecg[:10_000].numpy()
    hum, red = clean.std() * mains(14_000, 360), signal.lfilter([0.03], [1, -0.5], noise(14_000))
    x, known = clean + hum[:10_000], (abs(N - 5000) > 500) & (noise(len(N), seed=2) < 1.5)
    assert snr(denoise(x, hum=50, sample_rate=360), clean) > snr(notched(x, 360), clean) + 3
    found = denoise(
        np.where(known, x + red[:10_000], np.nan),
        noise=(hum + red)[10_000:],
        hum=50,
        sample_rate=360,
    )
    assert (found - clean)[known].std() < red.std()  # The hum was 17 times as strong.


@pytest.mark.parametrize("rate", [360, 8000])
def test_the_fit_leaves_a_signal_without_hum(rate):
    t = np.arange(30_000) / rate
    for x in noise(30_000), syllables(rate), np.sin(2 * np.pi * 0.33 * rate * t), np.sin(690 * t):
        lines.subtract_hum(found := x.copy(), np.zeros(len(x), bool), 50 / rate)
        assert snr(found, x) > 35


def test_too_few_cycles_of_hum_get_a_warning():
    with pytest.warns(CWTWarning, match="5.0 cycles of hum=50"):
        denoise(NOISY[:800], hum=50, sample_rate=8000)


GAPS = {
    "long": (abs(N - 5000) < 1000, 1.2),
    "at both ends": (abs(N - 5000) > 4000, 1.2),
    "many": (N % 500 < 60, 1.4),
    "a few samples": (noise(len(N), seed=1) > 3, 1.1),
    "a tenth of the samples": (noise(len(N), seed=1) > 1.28, 1.2),
}


@pytest.mark.parametrize("name", GAPS)
def test_gaps_come_back_and_the_rest_is_cleaned(name):
    missing, ratio = GAPS[name]
    found = denoise(np.where(missing, np.nan, NOISY))
    assert np.array_equal(np.isnan(found), missing)
    assert (found - SINE)[~missing].std() < ratio * (denoise(NOISY) - SINE)[~missing].std()


def test_all_forms_of_a_gap_agree():
    missing = GAPS["long"][0]
    expected = denoise(np.where(missing, np.nan, NOISY))
    assert np.array_equal(denoise(pd.Series(NOISY, dtype="Float64").mask(missing)), expected, True)
    masked = denoise(np.ma.array(NOISY, mask=missing))
    assert np.array_equal(masked.filled(np.nan), expected, True)
    assert np.isnan(denoise([np.nan] * 5)).all()
    assert np.array_equal(denoise([np.nan, 2, np.nan]), [np.nan, 2, np.nan], True)


@pytest.mark.parametrize("stored", [lambda x: x, np.float32, lambda x: x.round(3)])
def test_a_gap_that_was_filled_by_a_line(stored):
    known = ~GAPS["long"][0]
    assert (denoise(stored(np.interp(N, N[known], NOISY[known]))) - SINE)[known].std() < 0.04


@pytest.mark.parametrize("seed", range(3))
def test_a_huge_burst_leaves_the_rest_cleaned(seed):
    damped = np.sin(0.9 * N) * np.exp(-abs(N - 5000) / 20) * (N > 5000)
    for burst in damped, (abs(N - 5000) < 50) * noise(len(N), seed=seed + 1):
        clean = SINE + 3e5 * burst
        error = denoise(clean + 0.3 * noise(len(N), seed=seed)) - clean
        assert error[~GAPS["long"][0]].std() < 0.05


def test_a_noise_that_is_not_white_gets_one_warning():
    clean = syllables(8000, 2)
    rumble = signal.lfilter([1], [1, -1.8, 0.85], noise(len(clean)))
    for other in rumble / rumble.std(), mains(len(clean), 8000):
        with pytest.warns(CWTWarning, match='removed little.*noise=.*hum=.*"background"') as caught:
            denoise([clean + clean.std() * other] * 2)
        assert len(caught) == 1


def test_held_samples_and_counts_get_a_warning():
    with pytest.warns(CWTWarning, match="samples are repeated"):
        denoise(NOISY[::2].repeat(2))
    peaks = 0.1 + 50 * np.exp(-((N % 1000 - 500) ** 2) / 2000)
    with pytest.warns(CWTWarning, match="as noisy as counts"):
        denoise(np.random.default_rng(0).poisson(peaks))


@pytest.mark.filterwarnings("ignore::torchcwt.CWTWarning")
@pytest.mark.parametrize("seed", range(40))
def test_any_mixture_of_troubles_gives_a_finite_result(seed):
    rng = np.random.default_rng(seed)

    def troubled(least):
        t = np.arange(int(least * 1500 ** rng.random()))
        x = rng.choice([0, 1]) * np.sin(t * rng.random() ** 3) + rng.choice([0, 0.3]) * noise(
            len(t)
        )
        x = (x.round(1) if rng.random() < 0.3 else x) * (t < len(t) * rng.uniform(0, 2))
        missing = (rng.random(len(t)) < rng.choice([0, 0, 0.1, 0.9])) & (t > 1)
        return np.where(missing, np.nan, x * 10.0 ** rng.choice([0, 0, -100, 100]))

    x, hum = troubled(1), rng.choice([None, 50, 170])
    given = [None, 0.3, troubled(2), troubled(2), "background"][seed % 5]
    assert np.array_equal(np.isfinite(denoise(x, noise=given, hum=hum, sample_rate=360)), x == x)
