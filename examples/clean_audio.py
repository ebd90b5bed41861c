"""Remove steady noise from an audio file of any length.

By default each long piece goes through `functional.denoise`. With a given strength, the file is
streamed through the transform, a threshold on each row, and the inverse.
"""

import argparse
import math
import signal
import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import soundfile
import torch
import torch.nn.functional as F
from torch import Tensor, nn
from tqdm import tqdm

from torchcwt import CWT, ICWT, Morlet, Shrinkage, functional
from torchcwt._audio import audio_files

from .common import files, recordings
from .common.text import InputError

_BLOCK = 2**16  # So many samples are read at once.
# `denoise` gets this many blocks at a time, with this many samples more on each side.
_BLOCKS_IN_PIECE, _MARGIN = 16, 8192
_USUAL_STRENGTH = 2.0
_SILENT_RUN = 32  # So many equal samples in a row count as digital silence.
_NO_NOISE = 1e-4  # Noise below this fraction of the signal's level counts as none.
_EMPTY_ROW = 0.1  # A row with less than this fraction of the noise's level is reported as empty.


def cleaned_blocks(
    source: soundfile.SoundFile, strength: float | None, noise_seconds: float | None
) -> Iterator[Tensor]:
    """Yield the cleaned audio in blocks (channels, samples), in memory that does not grow.

    Args:
        source: The open file.
        strength: The ratio of each threshold to the noise's level, or None to tune nothing.
        noise_seconds: How much of the start is noise alone, or None to take the noise for white.
    """
    rate = source.samplerate
    cwt = CWT(
        Morlet(12), sample_rate=rate, f_min=min(80, rate / 20), boundary="full", check_finite=True
    )
    size = _BLOCK if noise_seconds is None else max(round(noise_seconds * rate), 1)
    sounds, noise_only = _first_sound(source, size), noise_seconds is not None
    shrinkages = [
        _calibrated(cwt, sound, strength or _USUAL_STRENGTH, noise_only, f"channel {i + 1}")
        for i, sound in enumerate(sounds)
    ]
    if strength is None:
        noises = [
            0.0 if isinstance(layer, nn.Identity) else sound if noise_only else None
            for layer, sound in zip(shrinkages, sounds, strict=True)
        ]
        yield from _denoised(source, noises)
        return

    def shrunk(c: Tensor) -> Tensor:
        return torch.stack([shrink(own) for shrink, own in zip(shrinkages, c, strict=True)])

    analysis, synthesis = cwt.stream(), ICWT(cwt).stream()
    while (block := _read(source, _BLOCK)).shape[-1]:
        yield synthesis.push(shrunk(analysis.push(block)))
    yield synthesis.push(shrunk(analysis.flush()))
    yield synthesis.flush()


def _denoised(source: soundfile.SoundFile, noises: list[Tensor | float | None]) -> Iterator[Tensor]:
    """Yield cross-faded pieces (channels, samples), given each channel's argument `noise`."""

    def clean(noisy: np.ndarray) -> np.ndarray:
        if not np.isfinite(noisy).all():
            raise InputError(f"{source.name} has samples that are not finite; fill them in")
        pairs = zip(noisy, noises, strict=True)
        return np.stack([functional.denoise(x, noise=noise) for x, noise in pairs])

    sizes = _BLOCKS_IN_PIECE * _BLOCK, _MARGIN
    for _, cleaned in audio_files.in_pieces(lambda n: _read(source, n).numpy(), clean, *sizes):
        yield torch.from_numpy(cleaned)


def _first_sound(source: soundfile.SoundFile, size: int) -> list[Tensor]:
    """Return, for each channel, its first `size` samples that are not digital silence."""
    if not source.frames:
        raise InputError(f"{source.name} has no samples; give a recording that has some")
    sounds = [torch.empty(0)] * source.channels
    while min(map(len, sounds)) < size and (block := _read(source, _BLOCK)).shape[-1]:
        # Silence is a run of equal samples, which need not be zeros.
        changes = (block.diff(prepend=block[:, :1]) != 0).float()
        sounding = F.max_pool1d(changes, _SILENT_RUN + 1, 1, _SILENT_RUN // 2).bool()
        sounds = [
            torch.cat([s, b[a]])[:size] for s, b, a in zip(sounds, block, sounding, strict=True)
        ]
    source.seek(0)
    return sounds


def _calibrated(cwt: CWT, sound: Tensor, strength: float, noise_only: bool, name: str) -> nn.Module:
    """Return the module that cleans one channel's coefficients, given its first `sound` (n,)."""
    if not len(sound):
        tqdm.write(f"{name}: found no noise, only digital silence, so it stays as it is")
        return nn.Identity()
    times = cwt.times(len(sound))
    c = cwt(sound)[:, (times >= 0) & (times < len(sound) / cwt.sample_rate)]
    coloured = Shrinkage(cwt, factor=strength).calibrate(c, per_row=True)
    noise = float(coloured.log_noise.exp())
    if not noise > _NO_NOISE * sound.std():
        tqdm.write(f"{name}: found no noise, so it stays as it is")
        return nn.Identity()
    white = Shrinkage(cwt, noise=noise, factor=strength)
    filled = (coloured.thresholds > _EMPTY_ROW * white.thresholds)[1:-1]
    band = ""
    if filled.any() and not filled[0]:
        band = f" below {cwt.frequencies[filled].max():.0f} Hz, and nothing above"
    tqdm.write(f"{name}: noise at {20 * math.log10(noise):.0f} dBFS{band}")
    return (coloured if noise_only else white).requires_grad_(False)


def _read(source: soundfile.SoundFile, frames: int) -> Tensor:
    """Read the next samples as (channels, at most `frames`)."""
    return torch.from_numpy(source.read(frames, "float32", always_2d=True).T)


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m examples.clean_audio", description=__doc__)
    parser.add_argument("input", type=Path)
    parser.add_argument("output", type=Path, help="its extension chooses the format")
    parser.add_argument(
        "--strength", type=float, help="use plain thresholds, so many times the noise's level"
    )
    parser.add_argument(
        "--noise-seconds",
        type=float,
        help="seconds of noise alone after any silence, up to 10; by default the noise is white",
    )
    args = parser.parse_args(argv)
    files.check_output(args.output, args.input)
    if not audio_files.format_of(args.output):
        raise InputError(f"the output {args.output} has no audio format; end it in .wav or .flac")
    if args.strength is not None and not 0 < args.strength < math.inf:
        raise InputError(f"--strength {args.strength:g} is not valid; give a number above 0")
    if args.noise_seconds is not None and not 0 < args.noise_seconds <= 10:
        raise InputError(f"--noise-seconds {args.noise_seconds:g} is not valid; give 0 to 10")

    with recordings.open_audio(args.input) as source:
        print(f"read {args.input.name}: {source.channels} channel(s) at {source.samplerate} Hz")
        with (
            audio_files.writing(args.output, source) as write,
            tqdm(total=source.frames, unit=" samples", unit_scale=True) as progress,
        ):
            for block in cleaned_blocks(source, args.strength, args.noise_seconds):
                write(block.numpy())
                progress.update(block.shape[-1])
    print(f"wrote {args.output}")


if __name__ == "__main__":
    # Exiting by an exception removes the partial file.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(143))
    files.run(main)
