"""Finding and reading the data sets in a folder of the UCR or the UEA archive."""

import zipfile
import zlib
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..common.labelled_rows import read_labelled_rows
from ..common.text import InputError
from .ts_files import read_ts

_SUFFIXES = ".tsv", ".tsv.gz", ".ts", ".ts.gz"
_SPLITS = "TRAIN", "TEST"


class Split(NamedTuple):
    """The `labels` (n,) as strings, and the `series` (n, channels, T). Short ones end in NaN."""

    path: Path
    labels: np.ndarray
    series: np.ndarray


def find_names(folder: Path) -> list[str]:
    """Return the names of all data sets in `folder`."""
    names = {p.parent.name for suffix in _SUFFIXES for p in folder.glob(f"*/*_TRAIN{suffix}")}
    if not (names := names | {p.stem for p in folder.glob("*.npz")}):
        raise InputError(
            f"{folder} has no NAME/NAME_TRAIN.tsv, NAME/NAME_TRAIN.ts or NAME.npz; give the "
            "archive's folder"
        )
    return sorted(names)


def find_files(folder: Path, name: str) -> list[Path]:
    """Return the files of a data set's training and test split, which may be the same."""
    if (arrays := folder / f"{name}.npz").is_file():
        return [arrays, arrays]
    paths = []
    for split in _SPLITS:
        candidates = [folder / name / f"{name}_{split}{suffix}" for suffix in _SUFFIXES]
        if not (found := [path for path in candidates if path.is_file()]):
            raise InputError(
                f"{candidates[0]} is missing, also as .ts and with .gz; give a folder in the "
                "archive's layout"
            )
        paths.append(found[0])
    return paths


def read_splits(paths: list[Path]) -> list[Split]:
    """Read the files that `find_files` has found."""
    splits = []
    for path, split in zip(paths, _SPLITS, strict=True):
        if path.suffix == ".npz":
            labels, series = _read_arrays(path, split.lower())
        elif path.name.endswith((".ts", ".ts.gz")):
            labels, series = read_ts(path)
        else:
            labels, series = read_labelled_rows(path, allow_gaps=True)
        splits.append(Split(path, labels, series[:, None] if series.ndim == 2 else series))
    return splits


def _read_arrays(path: Path, split: str) -> tuple[np.ndarray, np.ndarray]:
    wanted = "save the numbers X_train and X_test (n, channels, T), and y_train and y_test (n,)"
    try:
        with path.open("rb") as file, np.load(file) as arrays:
            labels, series = arrays[f"y_{split}"], arrays[f"X_{split}"].astype(float, "K", "safe")
    except (ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"{path} cannot be read ({error}); {wanted}") from None
    if series.ndim not in (2, 3) or labels.shape != series.shape[:1] or not series.size:
        raise InputError(
            f"{path} has X_{split} {series.shape} and y_{split} {labels.shape}; {wanted}"
        )
    is_number = labels.dtype.kind in "biuf"  # Then 1 and 1.0 must be the same class.
    return (labels.astype(float) if is_number else labels).astype(str), series
