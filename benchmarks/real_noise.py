"""Try `functional.denoise` on hum, on the noise of ECGs and on gaps, and count its warnings."""

import argparse
import warnings
from collections.abc import Callable, Iterable
from pathlib import Path

import numpy as np
from scipy import signal

from torchcwt import CWTWarning
from torchcwt._denoising import lines
from torchcwt.functional import denoise

from . import denoising, recordings
from .comparing import table
from .denoising import snr
from .recordings import Recordings

_ECG_RATE, _AUDIO_RATE = 360, 16_000
_HARMONICS = 1, 2, 3, 5


def hum(length: int, rate: int, drift: float, seed: int) -> np.ndarray:
    """Return hum of unit power at 50 Hz, whose frequency swings by `drift` hertz every 7 s."""
    rng, t = np.random.default_rng(seed), np.arange(length) / rate
    phase = 2 * np.pi * np.cumsum(50 + drift * np.sin(2 * np.pi * t / 7 + seed)) / rate
    waves = [np.sin(k * phase + rng.uniform(0, 7)) / k for k in _HARMONICS if 100 * k < rate]
    return np.asarray(np.sum(waves, 0) / np.sum(waves, 0).std())


def notched(x: np.ndarray, rate: int) -> np.ndarray:
    for k in (k for k in _HARMONICS if 100 * k < rate):
        x = signal.filtfilt(*signal.iirnotch(50 * k, 30, rate), x)
    return x


def _summary(name: str, scores: Iterable[Iterable[float]]) -> list[str]:
    """Return a table's row with the mean and the worst of each column of `scores`."""
    return [name, *(f"{c.mean():.1f} ({c.min():.1f})" for c in np.array([*map(list, scores)]).T)]


def _hum_rows(kind: str, signals: Recordings, rate: int) -> Iterable[list[str]]:
    for name, drift in ("steady hum", 0), ("drifting hum", 0.05):
        scores = []
        for i, clean in enumerate(signals.values()):
            noise = clean.std() * hum(len(clean) + 2 * rate, rate, drift, i)
            x, alone = clean + noise[2 * rate :], noise[: 2 * rate]
            found = notched(x, rate), denoise(x, hum=50, sample_rate=rate), denoise(x, noise=alone)
            scores.append([snr(y, clean) for y in found])
        yield _summary(f"{kind}, {name}", scores)


def _change_by_fit(x: np.ndarray, rate: int) -> float:
    lines.subtract_hum(fitted := x.copy(), np.zeros(len(x), bool), 50 / rate)
    return -snr(fitted, x)


def _ecg_rows(folder: Path, ecgs: Recordings) -> Iterable[list[str]]:
    band = signal.butter(2, [0.5, 40], "band", fs=_ECG_RATE, output="sos")
    for name, stem in ("baseline wander", "bw"), ("electrode motion", "em"), ("muscle", "ma"):
        whole, scores = recordings.record(folder / "nstdb" / f"{stem}.hea"), []
        for i, clean in enumerate(ecgs.values()):
            noise = whole[i * 60_000 :][: len(clean)]
            gain = clean.std() / noise.std()
            x, alone = clean + gain * (noise - noise.mean()), gain * whole[-60 * _ECG_RATE :]
            found = signal.sosfiltfilt(band, x), denoise(x, noise=alone)
            scores.append([snr(y, clean) for y in found])
        yield _summary(name, scores)


def _gap_rows(signals: Recordings) -> Iterable[list[str]]:
    rng = np.random.default_rng(0)
    gaps: dict[str, Callable[[np.ndarray], np.ndarray]] = {
        "one gap of 20%": lambda t: abs(t / len(t) - 0.5) < 0.1,
        "60 of every 500 samples": lambda t: t % 500 < 60,
        "10% of the samples": lambda t: rng.random(len(t)) < 0.1,
        "40% of the samples": lambda t: rng.random(len(t)) < 0.4,
    }
    for name, where in gaps.items():
        scores = []
        for clean in signals.values():
            x = clean + 0.3 * clean.std() * rng.standard_normal(len(clean))
            known = ~where(np.arange(len(x)))
            with_gaps, without = (denoise(v)[known] for v in (np.where(known, x, np.nan), x))
            scores.append([snr(with_gaps, clean[known]) - snr(without, clean[known])])
        yield _summary(name, scores)


def _count_warnings(kind: str, signals: Iterable[np.ndarray]) -> None:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", CWTWarning)
        count = len([*map(denoise, signals)])
    print(f"{kind}: {len(caught)} of {count} get a warning")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.real_noise", description=__doc__)
    parser.add_argument("folder", type=Path)
    folder, rng = parser.parse_args().folder, np.random.default_rng(0)
    warnings.simplefilter("ignore")
    talkers, ecgs = (
        recordings.audio(folder / "speech/test", 6),
        recordings.long_ecgs(folder, 21_600),
    )
    rows = [*_hum_rows("speech", talkers, _AUDIO_RATE), *_hum_rows("ECGs", ecgs, _ECG_RATE)]
    print(table(["at 0 dB", "notches", "`hum=`", "`noise=`"], rows), "\n")
    for kind, signals, rate in ("speech", talkers, _AUDIO_RATE), ("ECGs", ecgs, _ECG_RATE):
        changes = sorted((_change_by_fit(x, rate), name) for name, x in signals.items())
        worst = ", ".join(f"{change:.1f} dB ({name})" for change, name in changes[:-3:-1])
        print(f"the fit changes {kind} without added hum most by {worst}")
    print(table(["at 0 dB", "band-pass", "`noise=`"], [*_ecg_rows(folder, ecgs)]), "\n")
    tuned = denoising.development(folder)
    print(table(["missing", "change in dB"], [*_gap_rows(tuned)]), "\n")

    for name, noise in recordings.audio(folder / "backgrounds", 6).items():
        pairs = [(x, noise[: len(x)] * x.std() / noise.std()) for x in talkers.values()]
        _count_warnings(f"speech in {name}", (x + k * n for x, n in pairs for k in (1, 0.1**0.5)))
    both, levels = [*tuned.values(), *denoising.set_aside(folder).values()], (1, 0.1**0.5, 0.1)
    noisy = (x + k * x.std() * rng.standard_normal(len(x)) for x in both for k in levels * 2)
    _count_warnings("the signals of benchmarks.denoising in white noise", noisy)
    _count_warnings("clean talkers", talkers.values())
    _count_warnings("clean ECGs", recordings.ecgs(folder, 3).values())
    _count_warnings("clean digits", recordings.speech(folder, "*_7").values())
    _count_warnings("clean earthquakes", recordings.earthquakes(folder).values())
    _count_warnings("clean UCR series", recordings.ucr_series(folder, 1).values())


if __name__ == "__main__":
    main()
