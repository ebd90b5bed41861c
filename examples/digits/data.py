"""The Free Spoken Digit Dataset (CC BY-SA 4.0, the FSDD contributors)."""

import re
import tempfile
import zipfile
from pathlib import Path

import lightning
import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset

from ..common.download import DownloadError, download
from ..common.files import read_signal, replacing
from ..common.text import InputError

SAMPLE_RATE = 8000
SAMPLES = 8192
URL = "https://github.com/Jakobovski/free-spoken-digit-dataset/archive/refs/tags/v1.0.10.zip"
_NAME = re.compile(r"(\d)_([A-Za-z]+)_(\d+)\.wav")


class Clips(Dataset[tuple[Tensor, int]]):
    """Pairs of a clip (SAMPLES,) and its digit.

    Each recording is scaled to a peak of 1 and centred among zeros. With `augment`, it is given a
    random speed and position instead.
    """

    def __init__(self, paths: list[Path], augment: bool) -> None:
        self.clips, self.augment = [self._read(path) for path in paths], augment
        self.digits = [int(path.name[0]) for path in paths]

    def __len__(self) -> int:
        return len(self.clips)

    def __getitem__(self, index: int) -> tuple[Tensor, int]:
        clip = self.clips[index]
        speed, place = torch.rand(2).tolist() if self.augment else (0.5, 0.5)
        times = np.arange(0, len(clip), 0.85 + 0.3 * speed)[:SAMPLES]
        start, padded = int(place * (SAMPLES - len(times))), np.zeros(SAMPLES, np.float32)
        padded[start : start + len(times)] = np.interp(times, np.arange(len(clip)), clip)
        return torch.from_numpy(padded), self.digits[index]

    @staticmethod
    def _read(path: Path) -> np.ndarray:
        """Return a recording (T,) without its mean, and with a peak of 1."""
        samples, rate = read_signal(path, None)
        if rate != SAMPLE_RATE:
            raise InputError(f"{path} is sampled at {rate} Hz; resample it to {SAMPLE_RATE} Hz")
        clip = samples[0] - samples[0].mean()
        return clip / max(abs(clip).max(), 1e-6)


class SpokenDigits(lightning.LightningDataModule):
    """The spoken digits, in the official split.

    Of each digit and speaker, recordings 0 to 4 are for testing, and 5 to 9 for validation.

    Args:
        root: The folder that holds `fsdd/`.
        batch_size: The number of clips in a step.
        test_speaker: A speaker to test on instead, who is then left out of training and validation.
        url: Where the data set is fetched from if it is missing.
    """

    def __init__(
        self,
        root: str = "data",
        batch_size: int = 32,
        test_speaker: str | None = None,
        url: str = URL,
    ) -> None:
        super().__init__()
        self.folder = Path(root).expanduser() / "fsdd" / "recordings"
        self.batch_size, self.test_speaker, self.url = batch_size, test_speaker, url

    def prepare_data(self) -> None:
        if any(_NAME.fullmatch(path.name) for path in self.folder.glob("*.wav")):
            return
        remedy = f"fetch it by hand and unpack its recordings into {self.folder}"
        with tempfile.TemporaryDirectory() as scratch, replacing(self.folder) as partial:
            download(self.url, Path(scratch, "fsdd.zip"), remedy)
            partial.mkdir()
            try:
                with zipfile.ZipFile(Path(scratch, "fsdd.zip")) as archive:
                    for member in archive.namelist():
                        if _NAME.fullmatch(Path(member).name):
                            (partial / Path(member).name).write_bytes(archive.read(member))
            except zipfile.BadZipFile as error:
                raise DownloadError(self.url, error, remedy) from None
            if not any(partial.iterdir()):
                raise DownloadError(self.url, "it holds no recordings", remedy)
            if self.folder.exists():  # Windows cannot replace a folder, even an empty one.
                for stray in self.folder.iterdir():
                    stray.rename(partial / stray.name)
                self.folder.rmdir()

    def setup(self, stage: str) -> None:
        self.paths: dict[str, list[Path]] = {"train": [], "validation": [], "test": []}
        names = [m for path in sorted(self.folder.iterdir()) if (m := _NAME.fullmatch(path.name))]
        for name in names:
            take = int(name[3])
            tested = name[2] == self.test_speaker if self.test_speaker else take < 5
            split = "test" if tested else "validation" if 5 <= take < 10 else "train"
            self.paths[split].append(self.folder / name[0])
        for split, paths in self.paths.items():
            if not paths:
                raise InputError(
                    f"{self.folder} has no {split} clips with test_speaker={self.test_speaker!r}; "
                    f"its speakers are {sorted({name[2] for name in names})}"
                )

    def train_dataloader(self) -> DataLoader[tuple[Tensor, int]]:
        return DataLoader(Clips(self.paths["train"], True), self.batch_size, shuffle=True)

    def val_dataloader(self) -> DataLoader[tuple[Tensor, int]]:
        return DataLoader(Clips(self.paths["validation"], False), self.batch_size)

    def test_dataloader(self) -> DataLoader[tuple[Tensor, int]]:
        return DataLoader(Clips(self.paths["test"], False), self.batch_size)
