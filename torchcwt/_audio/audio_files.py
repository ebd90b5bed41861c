"""Reading and writing audio files in pieces. Samples are arrays (channels, n)."""

import math
import os
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
import soundfile

# These endings name a format of soundfile by another name than its own.
_OTHER_ENDINGS = {"AIF": "AIFF", "AIFC": "AIFF", "OGA": "OGG", "OPUS": "OGG", "SND": "AU"}
_MAX_WAV_BYTES = 2**32 - 2**20  # A plain WAV cannot be larger.
_BYTES = {"DOUBLE": 8, "FLOAT": 4, "PCM_32": 4, "PCM_24": 3}  # All other samples have 2 at most.
_WRITTEN_AT_ONCE = 2**16  # The Vorbis encoder overflows its stack on a long piece.


def format_of(path: Path) -> str | None:
    """Return the format that a file's ending names, if soundfile can write it with a header."""
    ending = path.suffix[1:].upper()
    kind = _OTHER_ENDINGS.get(ending, ending)
    return kind if kind in soundfile.available_formats() and kind != "RAW" else None


def read(source: soundfile.SoundFile, frames: int) -> np.ndarray:
    """Read the next samples (channels, at most `frames`), in floats that hold them exactly."""
    dtype = "float64" if source.subtype in ("DOUBLE", "PCM_32", "ALAC_32") else "float32"
    return np.asarray(source.read(frames, dtype, always_2d=True).T)


def in_pieces(
    next_samples: Callable[[int], np.ndarray],
    clean: Callable[[np.ndarray], np.ndarray],
    size: int,
    margin: int,
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield consecutive pieces of a recording, each as it was and as `clean` makes it.

    `clean` gets `size` samples with `margin` more on each side, as far as the recording goes. The
    first half of a margin is cross-faded with the next piece. `next_samples` reads, given a count.
    """
    held, start = next_samples(size + margin), 0
    earlier = held[:, :0]
    while True:
        # A rest that is shorter than a margin could not tell its own noise, so it joins this piece.
        following = next_samples(size)
        if is_last := following.shape[1] < min(margin, size):
            held = np.concatenate([held, following], 1)
        cleaned = clean(held)[:, start:]
        faded = cleaned[:, : earlier.shape[1]]
        faded += (earlier - faded) * np.linspace(1, 0, earlier.shape[1], dtype=faded.dtype)
        if is_last:
            yield held[:, start:], cleaned
            return
        yield held[:, start : start + size], cleaned[:, :size]
        earlier = cleaned[:, size : size + margin // 2]
        held, start = np.concatenate([held[:, start + size - margin :], following], 1), margin


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a temporary path, whose file replaces `path` only if the `with` block succeeds."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".partial.", dir=path.parent) as folder:
        yield Path(folder, path.name)
        for written in Path(folder).iterdir():  # Sound Designer's format has a second file.
            os.replace(written, path.with_name(written.name))


@contextmanager
def writing(path: Path, source: soundfile.SoundFile) -> Iterator[Callable[[np.ndarray], None]]:
    """Yield a function that appends samples to `path`, which is otherwise like `source`."""
    kind, subtype, endian = _layout(path, source)
    with (
        replacing(path) as partial,
        soundfile.SoundFile(
            partial, "w", source.samplerate, source.channels, subtype, endian, kind
        ) as sink,
    ):
        for name, text in source.copy_metadata().items():
            with suppress(soundfile.LibsndfileError):  # Some formats have no tags.
                setattr(sink, name, text)
        # Some encoders wrap around at full scale, and those of 16 bits even at exactly 1.
        top = 1.0 if sink.subtype.startswith("PCM") else 1 - 2**-15

        def write(samples: np.ndarray) -> None:
            if sink.subtype not in ("FLOAT", "DOUBLE"):
                samples = np.nan_to_num(samples).clip(-top, top)
            for start in range(0, samples.shape[1], _WRITTEN_AT_ONCE):
                sink.write(samples[:, start : start + _WRITTEN_AT_ONCE].T)

        yield write


def _layout(path: Path, source: soundfile.SoundFile) -> tuple[str, str | None, str | None]:
    """Return the format, the subtype and the byte order that are nearest to those of `source`."""
    is_same = path.suffix.lower() == Path(source.name).suffix.lower()
    if is_same and soundfile.check_format(source.format, source.subtype, source.endian):
        return source.format, source.subtype, source.endian
    if (kind := format_of(path)) is None:
        raise ValueError(f"the output {path} has no audio format; end it in .wav or .flac")
    wishes = [source.subtype] if source.subtype.startswith(("PCM", "FLOAT", "DOUBLE")) else []
    wishes += ["PCM_24"] if source.subtype in _BYTES else []
    wishes += ["OPUS"] if path.suffix.lower() == ".opus" else []
    subtype = next((wish for wish in wishes if soundfile.check_format(kind, wish)), None)
    size = math.prod([source.frames, source.channels, _BYTES.get(subtype or "", 2)])
    return "RF64" if kind == "WAV" and size > _MAX_WAV_BYTES else kind, subtype, None
