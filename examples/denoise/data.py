"""MIT-BIH ECGs with the noise of the MIT-BIH Noise Stress Test (both ODC-By 1.0, PhysioNet).

Moody and Mark 2001; Moody, Muldrow and Mark 1984; Goldberger et al. 2000.
"""

from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import Literal

import lightning
import numpy as np
import torch
from scipy import signal
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, default_collate

from ..common.download import download
from ..common.files import read_signal
from ..common.text import InputError

SAMPLE_RATE = 360
WINDOW = 2048
TRAINING, TESTING = ("100", "105", "106", "108", "116"), ("119", "123")
# Each fold has a noisy record (104, 105 or 108) and one of lead V5. The two records of paced hearts
# are in different folds.
FOLDS = ("100", "104", "116"), ("102", "108", "119"), ("105", "106", "114", "123")
NOISES = "bw", "em", "ma"
NOISY = 0.0, 6.0  # The range of the input's SNR, in decibels.
# For each split, these are the fractions of the ECG records and of the noise records that it uses.
_SPLITS = {
    "train": ((0.0, 0.85), (0.0, 0.6)),
    "validation": ((0.85, 1.0), (0.6, 0.75)),
    "test": ((0.0, 1.0), (0.75, 1.0)),
}
_GAIN_DEVIATION, _PHASE_DEVIATION = 0.3, 0.5  # These are in nepers and radians.
_ECHO_PROBABILITY = 0.5
_EARLY_ECHO, _LATE_ECHO = (0.01, 0.04), (0.18, 0.35)  # These ranges of lags are in seconds.
_QUIET_PROBABILITY, _QUIET_SNR = 0.15, (6.0, 40.0)  # Some augmented windows have little noise.


@dataclass
class Mixtures(Dataset[tuple[Tensor, Tensor]]):
    """Pairs `(noisy, clean)` of windows, each of the shape (WINDOW,).

    Attributes:
        ecgs: The clean records, each (channels, samples).
        noises: The noise records, in the same form.
        size: The number of pairs.
        seed: With a seed the pairs are the same every time. With None they are always new.
        varied: Whether to augment the ECGs by random filters, and to add nearly clean windows.
        decibels: The range of the noisy windows' SNR.
    """

    ecgs: list[np.ndarray]
    noises: list[np.ndarray]
    size: int
    seed: int | None
    varied: bool = False
    decibels: tuple[float, float] = NOISY

    def __len__(self) -> int:
        return self.size

    def __getitem__(self, index: int) -> tuple[Tensor, Tensor]:
        seed = int(torch.randint(2**62, ())) if self.seed is None else self.seed
        rng = np.random.default_rng([seed, index])

        def window(channels: np.ndarray, stretch: float = 1.0) -> np.ndarray:
            row, span = channels[rng.integers(len(channels))], int(WINDOW * stretch) + 1
            piece = row[rng.integers(len(row) - span + 1) :][:span]
            piece = np.interp(np.arange(WINDOW) * stretch, np.arange(span), piece)
            return piece - piece.mean()

        # The hearts are few, so training also sees them faster and slower.
        stretch = np.exp(rng.uniform(-0.35, 0.25)) if self.seed is None else 1.0
        clean = window(self.ecgs[index % len(self.ecgs)], stretch)
        kinds = np.stack([window(noise) for noise in self.noises])
        noise = rng.uniform(-1, 1, len(kinds)) @ (kinds / (kinds.std(1, keepdims=True) + 1e-9))
        decibels = rng.uniform(*self.decibels)
        if self.varied:
            clean = _another_lead(clean, rng)
            decibels = rng.uniform(*_QUIET_SNR) if rng.random() < _QUIET_PROBABILITY else decibels
        noise *= clean.std() / (noise.std() + 1e-9) * 10 ** (-decibels / 20)
        return torch.from_numpy(clean + noise).float(), torch.from_numpy(clean).float()

    def stacked(self) -> tuple[Tensor, Tensor]:
        """Return all noisy and all clean windows, each as (size, WINDOW)."""
        return default_collate([self[i] for i in range(self.size)])


def without_wander(ecg: np.ndarray) -> np.ndarray:
    """Make a clean target of `ecg` (channels, samples). Its own baseline wander is noise too."""
    return signal.sosfiltfilt(signal.butter(2, 0.5, "highpass", fs=SAMPLE_RATE, output="sos"), ecg)


def _another_lead(ecg: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Imitate another lead, by giving `ecg` (T,) a random sign and a random filter.

    The filter's gain and phase change smoothly over log frequency.
    """
    frequencies = np.fft.rfftfreq(2 * len(ecg), 1 / SAMPLE_RATE)
    octaves, knots = np.log2(frequencies.clip(0.5)), np.linspace(-1, 7, 5)
    gain, phase = (
        np.interp(octaves, knots, rng.normal(0, size, 5))
        for size in (_GAIN_DEVIATION, _PHASE_DEVIATION)
    )
    spectrum = np.fft.rfft(np.append(ecg, ecg[::-1])) * np.exp(gain + 1j * phase)
    if rng.random() < _ECHO_PROBABILITY:
        spectrum *= 1 + _echoes(frequencies, rng)
    changed = rng.choice([-1, 1]) * np.fft.irfft(spectrum)[: len(ecg)]
    return changed - changed.mean()


def _echoes(frequencies: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return the frequency response (n,) of two random echoes at `frequencies` (n,) in hertz.

    An early echo notches each QRS complex, and a late, blurred one changes the T wave. Without
    them, a model takes the tall T wave of an unfamiliar heart for noise.
    """
    early, late = (
        np.exp(-2j * np.pi * frequencies * rng.uniform(*lags)) for lags in (_EARLY_ECHO, _LATE_ECHO)
    )
    blur = np.exp(-0.5 * (frequencies / rng.uniform(2.5, 6)) ** 2)
    return rng.normal(0, 0.7) * early + rng.normal(0, 1) * blur * late


class NoisyECG(lightning.LightningDataModule):
    """ECG windows with a random blend of baseline, electrode and muscle noise at 0 to 6 dB.

    Args:
        root: The folder that holds `mitdb/` and `nstdb/`.
        batch_size: The number of windows in a step.
        epoch_size: The number of windows in an epoch and in the test set. The validation set has a
            quarter as many.
        url: Where missing records are fetched from.
        fold: Which third of the ten records to test on, while the others are for training. With
            None, five records are for training and two for testing.
        varied: Whether to train also on ECGs that random filters have changed, and on little noise.
    """

    def __init__(
        self,
        root: str = "data",
        batch_size: int = 16,
        epoch_size: int = 2048,
        url: str = "https://physionet.org/files",
        fold: Literal[0, 1, 2] | None = None,
        varied: bool = False,
    ) -> None:
        super().__init__()
        self.varied, self.training, self.testing = varied, [*TRAINING], [*TESTING]
        if fold is not None:
            self.testing = [*FOLDS[fold]]
            self.training = sorted({*chain(*FOLDS)} - {*self.testing})
        self.root, self.url = Path(root).expanduser(), url
        self.batch_size, self.epoch_size = batch_size, epoch_size

    def prepare_data(self) -> None:
        for database, records in ("mitdb", self.training + self.testing), ("nstdb", NOISES):
            for name in (f"{record}.{suffix}" for record in records for suffix in ("dat", "hea")):
                if not (self.root / database / name).exists():
                    download(f"{self.url}/{database}/1.0.0/{name}", self.root / database / name)

    def mixtures(self, split: str, size: int, seed: int | None) -> Mixtures:
        """Return `size` windows of the split "train", "validation" or "test"."""
        records = self.testing if split == "test" else self.training
        ecg_part, noise_part = _SPLITS[split]
        ecgs = [without_wander(self._read("mitdb", record, ecg_part)[:1]) for record in records]
        noises = [self._read("nstdb", name, noise_part) for name in NOISES]
        return Mixtures(ecgs, noises, size, seed, self.varied and seed is None)

    def _read(self, database: str, record: str, part: tuple[float, float]) -> np.ndarray:
        """Return (channels, samples) of a record, between the two fractions of it in `part`."""
        path = self.root / database / f"{record}.hea"
        try:
            samples, rate = read_signal(path, None)
        except ValueError as error:
            raise InputError(f"{path} is damaged ({error}); delete it and its .dat") from None
        start, stop = (int(share * samples.shape[1]) for share in part)
        if rate != SAMPLE_RATE or stop - start < 2 * WINDOW:
            raise InputError(
                f"{path} is too short or not at {SAMPLE_RATE} Hz; delete it and its .dat"
            )
        return samples[:, start:stop]

    def train_dataloader(self) -> DataLoader[tuple[Tensor, Tensor]]:
        return DataLoader(self.mixtures("train", self.epoch_size, None), self.batch_size)

    def val_dataloader(self) -> DataLoader[tuple[Tensor, Tensor]]:
        return DataLoader(self.mixtures("validation", self.epoch_size // 4, 1), self.batch_size)

    def test_dataloader(self) -> DataLoader[tuple[Tensor, Tensor]]:
        return DataLoader(self.mixtures("test", self.epoch_size, 2), self.batch_size)
