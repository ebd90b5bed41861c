"""Compare `functional.denoise` with scikit-image and with an undecimated DWT, and time it."""

import argparse
import time
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pywt
from skimage.restoration import denoise_wavelet

from torchcwt import functional

from . import recordings
from .comparing import table
from .memory import _status
from .recordings import Recordings

_SNRS = 0, 10, 20
_LENGTH, _LEVELS, _THRESHOLD = 4096, 7, 3.2


def undecimated(x: np.ndarray) -> np.ndarray:
    """Apply hard thresholds to the stationary wavelet transform of `x` (T,), mirrored."""
    size = -(-len(x) // 2**_LEVELS) * 2**_LEVELS
    padded = np.pad(x, (0, size - len(x)), "symmetric")
    approximation, *details = pywt.swt(
        np.r_[padded, padded[::-1]], "sym8", _LEVELS, trim_approx=True
    )
    threshold = _THRESHOLD * np.median(abs(details[-1])) / 0.6745
    kept = [pywt.threshold(d, threshold, "hard") for d in details]
    return pywt.iswt([approximation, *kept], "sym8")[: len(x)]


METHODS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "scikit-image": lambda x: denoise_wavelet(x, wavelet="sym8"),
    "undecimated DWT": undecimated,
    "`denoise`": functional.denoise,
}


def snr(estimate: np.ndarray, clean: np.ndarray) -> float:
    return 10 * np.log10(clean.var() / max(np.mean((estimate - clean) ** 2), 1e-30 * clean.var()))


def scores(clean: np.ndarray, method: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """Return the SNR that a method reaches from each of `_SNRS`, as the mean of two noises."""
    rng = np.random.default_rng(0)
    noises = clean.std() * rng.standard_normal((2, len(clean)))
    return np.array(
        [
            np.mean([snr(method(clean + n * 10 ** (-db / 20)), clean) for n in noises])
            for db in _SNRS
        ]
    )


def development(folder: Path) -> Recordings:
    """Return the signals that the denoiser's constants were chosen on."""
    names = "Blocks", "Bumps", "HeaviSine", "Doppler", "Piece-Regular"
    signals = {name: pywt.data.demo_signal(name, _LENGTH) for name in names}
    signals["an ECG"] = recordings.ecgs(folder, 1)["106, window 0"]
    signals["speech"] = np.concatenate([*recordings.speech(folder, "[0-4]_theo_3").values()])
    signals["an earthquake"] = recordings.earthquakes(folder)["RSN175_IMPVALL.H_H-E12140"]
    return signals


def set_aside(folder: Path) -> Recordings:
    """Return real signals of other kinds: one of each UCR data set with 500 samples or more."""
    return recordings.ucr_series(folder, 500)


def _compare(title: str, signals: Recordings) -> None:
    means = np.array([[scores(x, m).mean() for m in METHODS.values()] for x in signals.values()])
    rows = zip([*signals, "**mean**"], [*means, means.mean(0)], strict=True)
    print(
        table([title, *METHODS], [[name, *(f"{v:.1f}" for v in row)] for name, row in rows]), "\n"
    )


def _harm(kind: str, signals: Recordings) -> None:
    clean = {name: snr(functional.denoise(x), x) for name, x in signals.items()}
    gains = {name: min(scores(x, functional.denoise) - _SNRS) for name, x in signals.items()}
    worst, least = min(clean, key=clean.__getitem__), min(gains, key=gains.__getitem__)
    print(
        f"{len(signals)} {kind}: clean, {sum(v < 20 for v in clean.values())} are below 20 dB and "
        f"the worst is {clean[worst]:.1f} ({worst}); noisy, {sum(v < 0 for v in gains.values())} "
        f"lose and the least gain is {gains[least]:.1f} dB ({least})"
    )


def _ten_minutes() -> None:
    x = np.random.default_rng(0).standard_normal(600 * 44_100, np.float32)
    x[::3] += 1
    before, start = _status("VmRSS"), time.perf_counter()
    y = functional.denoise(x)
    extra = _status("VmHWM") - before - y.nbytes
    print(
        f"ten minutes at 44.1 kHz: {time.perf_counter() - start:.0f} s, {extra / 1e6:.0f} MB more"
    )


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.denoising", description=__doc__)
    parser.add_argument(
        "folder", type=Path, nargs="?", help="without it, only the time is measured"
    )
    if (folder := parser.parse_args().folder) is None:
        return _ten_minutes()
    warnings.simplefilter("ignore")
    _compare("used in development", development(folder))
    _compare("set aside", set_aside(folder))
    _harm("ECGs", recordings.ecgs(folder, 3))
    _harm("spoken digits", recordings.speech(folder, "*_7"))
    _harm("earthquakes", recordings.earthquakes(folder))
    _harm("UCR series", recordings.ucr_series(folder, 1))


if __name__ == "__main__":
    main()
