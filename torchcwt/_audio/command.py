"""Cleaning the files that the command line names, each in memory that does not grow with it."""

import math
import re
import sys
import warnings
from argparse import Namespace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import soundfile
from tqdm import tqdm

from .._denoising.cleaning import suppressor_for
from .._denoising.gaps import find_silence
from .._suppressing.suppressor import BLOCK_HOPS
from .._warnings import CWTWarning
from ..functional import denoise
from . import audio_files

_MAX_NOISE_SECONDS = 60  # No more of a recording of the noise is read.
_FAILURES = ValueError, OSError, soundfile.SoundFileError


def clean(options: Namespace) -> int:
    """Clean all files, and return the exit status, which is 1 if any of them failed."""
    try:
        jobs, recording = _jobs(options.input, options.output), _recording(options.noise)
    except _FAILURES as error:
        print(f"error: {error}", file=sys.stderr)
        return 1
    given = [*jobs, Path(options.noise)] if recording else [*jobs]
    inputs, failed = {_identity(path) for path in given} - {None}, 0
    for source, target in jobs.items():
        try:
            _check_output(target, inputs, options.overwrite)
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", CWTWarning)
                report = _clean_file(source, target, recording, options)
        except _FAILURES as error:
            print(f"error: {source}: {getattr(error, 'error_string', error)}", file=sys.stderr)
            failed += 1
        else:
            print(f"{source} -> {target}: {report}", flush=True)
            if caught:  # The messages name the function's arguments, which are options here.
                message = re.sub(r"\b(noise|hum)=(,?)", r"--\1\2 ", str(caught[0].message))
                print(f"warning: {source}: {' '.join(message.split())}", file=sys.stderr)
    if failed and len(jobs) > 1:
        print(f"error: {failed} of {len(jobs)} files were not cleaned", file=sys.stderr)
    return int(failed > 0)


def _jobs(source: Path, target: Path) -> dict[Path, Path]:
    """Return the output of each input."""
    if source.is_file():
        return {source: target / source.name if target.is_dir() else target}
    if not source.is_dir():
        raise ValueError(f"the input {source} is neither a file nor a folder; check the path")
    if target.is_file():
        raise ValueError(f"the output {target} is a file, and the input a folder; give a folder")
    # The results of an earlier run may lie in the input folder.
    is_inside = source.resolve() in target.resolve().parents
    paths = [
        path
        for path in sorted(source.rglob("*"))
        if not (is_inside and target.resolve() in path.resolve().parents) and _is_audio(path)
    ]
    if not paths:
        raise ValueError(f"the folder {source} has no audio files; check the path")
    return {path: target / path.relative_to(source) for path in paths}


def _is_audio(path: Path) -> bool:
    """Return whether a file is named like audio, or else can be read as audio."""
    if not path.is_file() or path.name.startswith("._"):  # macOS keeps attributes in such files.
        return False
    try:
        return bool(audio_files.format_of(path) or soundfile.info(path))
    except (*_FAILURES, TypeError):
        return False


def _identity(path: Path) -> tuple[int, int] | None:
    """Return what all names of one file share, or None if there is no such file."""
    return (path.stat().st_dev, path.stat().st_ino) if path.exists() else None


def _check_output(target: Path, inputs: set[Any], overwrite: bool) -> None:
    if _identity(target) in inputs:
        raise ValueError(f"the output {target} is also an input; choose another name")
    if target.is_dir():
        raise ValueError(f"the output {target} is a folder; move it away")
    if target.exists() and not overwrite:
        raise ValueError(f"the output {target} exists; pass --overwrite to replace it")


def _open(path: Path) -> soundfile.SoundFile:
    try:
        return soundfile.SoundFile(path)
    except (soundfile.LibsndfileError, TypeError) as error:  # The second is for a file of raw data.
        cause = str(getattr(error, "error_string", error)).rstrip(".")
        raise ValueError(
            f"it cannot be read as audio ({cause}); convert it to a 24-bit WAV"
        ) from None


def _recording(noise: str) -> tuple[np.ndarray, int] | None:
    """Return the samples (channels, n) and the rate of `--noise`, if that is a file."""
    if noise in ("background", "white"):
        return None
    try:
        with _open(Path(noise)) as file:
            return audio_files.read(file, _MAX_NOISE_SECONDS * file.samplerate), file.samplerate
    except ValueError:
        raise ValueError(
            f"--noise {noise} is no audio file; give 'background', 'white' or such a file"
        ) from None


def _noises(
    source: soundfile.SoundFile, recording: tuple[np.ndarray, int] | None, options: Namespace
) -> list[Any]:
    """Return the argument `noise` of `denoise` for each channel."""
    if options.noise_seconds is not None:
        size = round(min(options.noise_seconds, _MAX_NOISE_SECONDS) * source.samplerate)
        with _open(Path(source.name)) as again:  # Not every format can go back to its start.
            start = audio_files.read(again, size + _MAX_NOISE_SECONDS * source.samplerate)
        if not 2 <= size < source.frames:
            raise ValueError(
                f"--noise-seconds {options.noise_seconds:g} is not a part of its "
                f"{source.frames / source.samplerate:.3g} s; give a length between 0 and that"
            )
        sounds = [channel[~find_silence(channel)][:size] for channel in start]
        return [sound if len(sound) > 1 else 0 for sound in sounds]
    if recording is None:
        return [None if options.noise == "white" else "background"] * source.channels
    samples, rate = recording
    if rate != source.samplerate or len(samples) not in (1, source.channels):
        raise ValueError(
            f"it has {source.channels} channel(s) at {source.samplerate} Hz, and the recording of "
            f"the noise {len(samples)} at {rate} Hz; record the noise in the same way"
        )
    return [*np.broadcast_to(samples, (source.channels, samples.shape[1]))]


def _clean_file(
    path: Path, target: Path, recording: tuple[np.ndarray, int] | None, options: Namespace
) -> str:
    """Clean one file, and return a report of what was removed."""
    depth, energies = 1 - 10 ** (-options.max_attenuation / 20), np.zeros(2)
    with _open(path) as source:
        noises, suppressor = _noises(source, recording, options), suppressor_for(source.samplerate)
        clean_channel = partial(denoise, hum=options.hum, sample_rate=source.samplerate)

        def clean_piece(x: np.ndarray) -> np.ndarray:
            pairs = zip(x, noises, strict=True)
            return x + depth * (np.stack([clean_channel(v, noise=n) for v, n in pairs]) - x)

        sizes = BLOCK_HOPS * suppressor.hop_length, suppressor.context
        pieces = audio_files.in_pieces(partial(audio_files.read, source), clean_piece, *sizes)
        shown = {"desc": path.name, "unit": " samples", "unit_scale": True, "leave": False}
        with (
            audio_files.writing(target, source) as write,
            tqdm(total=source.frames, **shown) as bar,
        ):
            for x, cleaned in pieces:
                write(cleaned)
                energies += [np.nansum(np.square(v, dtype=float)) for v in (x, x - cleaned)]
                bar.update(x.shape[1])
        if not energies[1]:
            return "removed nothing"
        level = 10 * math.log10(energies[1] / (source.frames * source.channels))
    return f"removed noise at {level:.0f} dBFS, {energies[1] / energies[0]:.1%} of the power"
