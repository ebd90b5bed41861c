"""Try `Shrinkage`'s search for low-passed noise on clean recordings, and on such noise itself."""

import argparse
import warnings
from pathlib import Path
from unittest import mock

import numpy as np
import torch
from scipy import signal

from torchcwt import CWT, DOG, CWTWarning, Morlet, Morse, Paul, Shrinkage
from torchcwt._noise import low_pass

from . import recordings


def _level(cwt: CWT, shrinkage: Shrinkage, x: np.ndarray) -> tuple[float, bool]:
    """Return the estimated level of the noise in `x` (T,), and whether it was found low-passed."""
    c = cwt(torch.from_numpy(x.copy()).float())
    with mock.patch.object(low_pass, "behaves_as_noise", return_value=False):
        white = float(shrinkage.estimate_noise(c))
    return (level := float(shrinkage.estimate_noise(c))), level != white


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.noise_levels", description=__doc__)
    parser.add_argument("folder", type=Path, help="see benchmarks/recordings.py")
    folder, rng = parser.parse_args().folder, np.random.default_rng(0)
    warnings.simplefilter("ignore", CWTWarning)
    ecgs = recordings.ecgs(folder, 12)
    others = recordings.speech(folder, "*_[12]") | recordings.earthquakes(folder)
    others |= recordings.ucr_series(folder, 64)
    for wavelet in Morlet(4), Morlet(6), Morlet(12), Morse(), Paul(), DOG(2):
        mistaken = []
        for cwt, clean in (
            (CWT(wavelet, sample_rate=360, f_min=1, f_max=100), ecgs),
            (CWT(wavelet), others),
        ):
            shrinkage = Shrinkage(cwt)
            mistaken += [name for name, x in clean.items() if _level(cwt, shrinkage, x)[1]]
        ratios = []
        for _ in range(40):
            t, band = np.arange(rng.integers(2000, 16_000)), rng.uniform(0.1, 0.33)
            low_passed = signal.sosfiltfilt(
                signal.butter(8, band, output="sos"), rng.normal(size=len(t))
            )
            tone = 3 * np.sin(rng.uniform(0.05, band) * np.pi * t) * (t < rng.uniform(0, len(t)))
            ratios.append(_level(cwt, shrinkage, low_passed + tone)[0])
        found = np.mean(np.array(ratios) > 0.7)
        print(
            f"{wavelet}: {len(mistaken)} of {len(ecgs) + len(others)} recordings are taken to have "
            f"low-passed noise {mistaken}; added noise is found in {found:.0%}"
        )


if __name__ == "__main__":
    main()
