"""Batches of events in noise, which are mixed from two folders of recordings and made-up sounds."""

import re
import zlib
from pathlib import Path
from typing import NamedTuple

import lightning
import numpy as np
import soundfile
import torch
from scipy import fft
from torch import Tensor
from torch.utils.data import DataLoader, Dataset

from ..common.text import InputError
from .sounds import Sounds, unit

# The sample rate, the clips' length in seconds, and the share of the batches that are like that.
_BATCH_KINDS = {(16_000, 3.0): 0.74, (16_000, 0.6): 0.06, (8_000, 3.0): 0.08, (48_000, 3.0): 0.12}
_VALIDATION_ONE_IN = 10
_MIN_SECONDS = 0.25


class Clip(NamedTuple):
    samples: np.ndarray
    rate: int


class Batch(NamedTuple):
    """The events and the noise, each (batch, T), and their sample rate."""

    clean: Tensor
    noise: Tensor
    rate: int


def is_held_out(path: Path) -> bool:
    """Say whether a file is for validation. Names with the same first two numbers go together.

    Those numbers are LibriSpeech's talker and chapter, and ESC-10's fold and source recording.
    """
    source = "-".join(re.findall(r"\d+", path.stem)[:2]) or path.stem
    return zlib.crc32(source.encode()) % _VALIDATION_ONE_IN == 0


def read_folder(folder: Path) -> tuple[list[Clip], list[Clip]]:
    """Return the first channels of all audio files below `folder`, for training and validation."""
    found: tuple[list[Clip], list[Clip]] = [], []
    for path in sorted(p for p in folder.rglob("*") if p.is_file()):
        try:
            x, rate = soundfile.read(path, dtype="float32", always_2d=True)
        except (soundfile.LibsndfileError, TypeError):
            continue
        x = np.trim_zeros(np.nan_to_num(x[:, 0], posinf=0, neginf=0))
        if len(x) >= _MIN_SECONDS * rate and x.std():
            found[is_held_out(path)].append(Clip(unit(x - x.mean()), rate))
    if not any(found):
        raise InputError(f"{folder} has no audio files of {_MIN_SECONDS} s or more; check the path")
    return found[0] or found[1], found[1] or found[0]  # A few files must serve for both.


class Mixtures(Dataset[Batch]):
    """`count` batches, each of which depends only on `seed` and its index."""

    def __init__(
        self, owner: "NoisyClips", clips: list[list[Clip]], count: int, seed: tuple[int, ...]
    ) -> None:
        self._clean, self._events, self._noise = clips
        self._seconds, self._made_up = owner.batch_seconds, owner.made_up_noise
        self._count, self._seed = count, seed

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, index: int) -> Batch:
        rng = np.random.default_rng([*self._seed, index])
        rate, seconds = [*_BATCH_KINDS][rng.choice(len(_BATCH_KINDS), p=[*_BATCH_KINDS.values()])]
        sounds = Sounds(rng, rate, round(rate * seconds))
        pairs = [self._pair(sounds) for _ in range(max(round(self._seconds / seconds), 1))]
        clean, noise = torch.from_numpy(np.array(pairs, np.float32)).unbind(1)
        return Batch(clean, noise, rate)

    def _pair(self, sounds: Sounds) -> tuple[np.ndarray, np.ndarray]:
        clean, rng = unit(self._foreground(sounds)), sounds.rng
        layers = [self._layer(sounds) for _ in range(rng.integers(1, 4))]
        noise = np.sum([layers[0], *(sounds.spread(0.05, 1) * x for x in layers[1:])], 0)
        decibels = rng.uniform(20, 45) if sounds.chance(0.12) else rng.uniform(-6, 20)
        noise = unit(noise) * 10 ** (-decibels / 20)
        if sounds.chance(0.06):  # Recordings start or end with digital silence.
            cut = rng.integers(1, sounds.length // 3)
            part = slice(cut) if sounds.chance(0.5) else slice(-cut, None)
            clean[part] = noise[part] = 0
        return clean, noise

    def _foreground(self, sounds: Sounds) -> np.ndarray:
        if sounds.chance(0.2):
            return sounds.events()
        if self._events and sounds.chance(0.1):
            return _drawn(sounds, self._events, speed=1.3, depth=3, repeat=False)
        x = _drawn(sounds, self._clean, speed=1.15, depth=2, repeat=False)
        return sounds.reverberant(x, sounds.spread(0.05, 0.5)) if sounds.chance(0.1) else x

    def _layer(self, sounds: Sounds) -> np.ndarray:
        """Return one of the noises of a clip, with a mean square of about 1."""
        if not sounds.chance(self._made_up):
            x = _drawn(sounds, self._noise, speed=1 + 2 * self._made_up, depth=10 * self._made_up)
        elif sounds.chance(0.2):  # A crowd is a background, although one talker is not.
            talkers = range(sounds.rng.integers(5, 12))
            crowd = np.sum([_drawn(sounds, self._clean, 1.15, 0) for _ in talkers], 0)
            x = sounds.shaped(sounds.reverberant(crowd, sounds.spread(0.5, 4)), 3000, 0.5, 0)
        else:
            x = sounds.background()
        swell = sounds.rng.uniform(0, 0.8) * sounds.rng.random()
        return unit(x * np.exp(swell * sounds.curve(sounds.spread(0.4, 4))))


def _drawn(
    sounds: Sounds, clips: list[Clip], speed: float, depth: float, repeat: bool = True
) -> np.ndarray:
    """Return a piece of a clip, up to `speed` times faster or slower and with another colour.

    A clip that is too short is continued by its mirror image with `repeat`, and else by silence.
    """
    x, rate = clips[sounds.rng.integers(len(clips))]
    n = fft.next_fast_len(int(sounds.length * sounds.spread(1 / speed, speed) * rate / sounds.rate))
    if (missing := n - len(x)) > 0:
        before = int(sounds.rng.integers(missing + 1))
        x = np.pad(x, (before, missing - before), "reflect" if repeat else "constant")
    spectrum = fft.rfft(x[sounds.rng.integers(len(x) - n + 1) :][:n])[: sounds.length // 2 + 1]
    if depth:
        spectrum *= sounds.colour(sounds.length, depth)[: len(spectrum)]
    return unit(fft.irfft(spectrum, sounds.length))


class NoisyClips(lightning.LightningDataModule):
    """A tenth of each folder's recordings is held out for validation.

    Args:
        clean: A folder of clean recordings, such as speech. Its subfolders are read too.
        noise: A folder of recordings of noise alone.
        events: A folder of other sounds to keep, which makes up a twelfth of the clips.
        made_up_noise: The share of the noises that are made up. With less of them, the recorded
            noises are also varied less in speed and colour.
        batch_seconds: The duration of a batch's clips together.
        epoch_size: The number of batches in an epoch.
        validation_size: The number of batches for validation.
    """

    def __init__(
        self,
        clean: Path = Path("data/clean"),
        noise: Path = Path("data/noise"),
        events: Path | None = None,
        made_up_noise: float = 0.5,
        batch_seconds: float = 6.0,
        epoch_size: int = 500,
        validation_size: int = 40,
    ) -> None:
        super().__init__()
        self.made_up_noise, self.batch_seconds = made_up_noise, batch_seconds
        self._folders, self._sizes = (clean, events, noise), (epoch_size, validation_size)

    def setup(self, stage: str) -> None:
        self._clips = [read_folder(folder) if folder else ([], []) for folder in self._folders]

    def train_dataloader(self) -> DataLoader[Batch]:
        """The trainer must reload this for each epoch, which then has new clips."""
        return self._loader(0, self.trainer.current_epoch if self.trainer else 0)

    def val_dataloader(self) -> DataLoader[Batch]:
        return self._loader(1, 0)

    def _loader(self, split: int, epoch: int) -> DataLoader[Batch]:
        clips = [folder[split] for folder in self._clips]
        return DataLoader(
            Mixtures(self, clips, self._sizes[split], (split, epoch)), batch_size=None
        )
