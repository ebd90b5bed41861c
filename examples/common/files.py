"""Reading recordings, and writing results so that a failure leaves nothing half done."""

import math
import os
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import soundfile

from .tables import InputError, even_step, read_table


def run(main: Callable[[], None]) -> None:
    """Run a command, and report what the user can put right without a traceback."""
    try:
        main()
    except (ValueError, OSError, soundfile.SoundFileError) as error:
        sys.exit(f"error: {error}")
    except KeyboardInterrupt:
        print("interrupted", file=sys.stderr)
        sys.exit(130)


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a temporary file name, which takes the place of `path` only if the block succeeds."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=f".{path.name}.", dir=path.parent) as folder:
        yield Path(folder, path.name)
        os.replace(Path(folder, path.name), path)


def check_output(output: Path, *inputs: Path | None) -> None:
    if output.is_dir():
        raise InputError(f"the output {output} is a folder; give a file name")
    for source in inputs:
        if source is not None and source.exists() and output.exists() and output.samefile(source):
            raise InputError(f"the output {output} is also an input; choose another name")


def open_audio(path: Path) -> soundfile.SoundFile:
    if not path.is_file():
        raise InputError(f"{path} is not a file; check the path")
    try:
        return soundfile.SoundFile(path)
    except (soundfile.LibsndfileError, TypeError) as error:
        cause = getattr(error, "error_string", error)
        raise InputError(
            f"{path} cannot be read as audio ({cause}); convert it to a 16, 24 or 32-bit WAV"
        ) from None


def read_signal(path: Path, sample_rate: float | None) -> tuple[np.ndarray, float | None]:
    """Return float64 (channels, samples) and the sample rate, if it is given or in the file.

    It reads .npy, WFDB (.hea), text columns (.csv, .tsv, .txt) and whatever `soundfile` does.
    """
    suffix, rate = path.suffix.lower(), None
    if suffix == ".npy":
        samples = _read_array(path)
    elif suffix in (".hea", ".dat"):
        import wfdb

        record = wfdb.rdrecord(str(path.with_suffix("")))
        samples, rate = record.p_signal.T, record.fs
    elif suffix in (".csv", ".tsv", ".txt"):
        samples = read_table(path).values.T
        if len(samples) > 1:  # The first of several columns is the time in seconds.
            samples, rate = samples[1:], 1 / even_step(path, samples[0])
    else:
        with open_audio(path) as audio:
            samples, rate = audio.read(always_2d=True).T, audio.samplerate
    if samples.size == 0:
        raise InputError(f"{path} has no samples; give a recording that has some")
    if not np.isfinite(samples).all():
        channel, index = np.argwhere(~np.isfinite(samples))[0]
        raise InputError(f"{path}: sample {index} of channel {channel} is not finite; fill the gap")
    if sample_rate is not None and not 0 < sample_rate < math.inf:
        raise InputError(f"--sample-rate {sample_rate:g} is not valid; give a rate above 0")
    if sample_rate and rate and not math.isclose(sample_rate, rate, rel_tol=1e-3):
        raise InputError(
            f"--sample-rate is {sample_rate:g}, but {path} says {rate:g}; leave it out"
        )
    return np.ascontiguousarray(samples, np.float64), sample_rate or rate


def _read_array(path: Path) -> np.ndarray:
    try:
        array = np.load(path)
    except (ValueError, EOFError) as error:
        raise InputError(f"{path} is not a plain array ({error}); write it by numpy.save") from None
    if (
        not isinstance(array, np.ndarray)
        or array.dtype.kind not in "biuf"
        or array.ndim not in (1, 2)
    ):
        found = f"{array.dtype} {array.shape}" if isinstance(array, np.ndarray) else "an archive"
        raise InputError(f"{path} holds {found}; save real samples with one or two axes")
    array = np.atleast_2d(array)
    return array.T if array.shape[0] > array.shape[1] else array  # Time is the longer axis.
