"""Remove steady noise from an audio file of any length: stream, shrink, stream back."""

import argparse
import signal
import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import soundfile
import torch
from torch import Tensor
from tqdm import tqdm

from torchcwt import CWT, ICWT, Morlet, Shrinkage

from .common import files
from .common.tables import InputError

_BLOCK = 2**16
_WAV_BYTES = 2**32 - 2**20  # A plain WAV cannot be larger.


def cleaned_blocks(
    source: soundfile.SoundFile, strength: float, noise_seconds: float | None
) -> Iterator[Tensor]:
    """Yield (channels, samples). Memory depends on the block size, not on the file's length."""
    rate = source.samplerate
    cwt = CWT(
        Morlet(12), sample_rate=rate, f_min=min(80, rate / 20), boundary="full", check_finite=True
    )
    start = _read(source, _BLOCK if noise_seconds is None else max(round(noise_seconds * rate), 1))
    if not start.shape[-1]:
        raise InputError(f"{source.name} has no samples; give a recording that has some")
    inside = (cwt.times(start.shape[-1]) >= 0) & (
        cwt.times(start.shape[-1]) < start.shape[-1] / rate
    )
    shrinkage = Shrinkage(cwt, factor=strength).requires_grad_(False)
    shrinkage.calibrate(cwt(start)[..., inside], per_row=noise_seconds is not None)

    analysis, synthesis = cwt.stream(), ICWT(cwt).stream()
    block = start
    while block.shape[-1]:
        yield synthesis.push(shrinkage(analysis.push(block)))
        block = _read(source, _BLOCK)
    yield synthesis.push(shrinkage(analysis.flush()))
    yield synthesis.flush()


def _read(source: soundfile.SoundFile, frames: int) -> Tensor:
    return torch.from_numpy(source.read(frames, "float32", always_2d=True).T)


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m examples.clean_audio", description=__doc__)
    parser.add_argument("input", type=Path)
    parser.add_argument("output", type=Path, help="its extension chooses the format")
    parser.add_argument("--strength", type=float, default=2.0, help="threshold over noise level")
    parser.add_argument(
        "--noise-seconds",
        type=float,
        help="this much of the start, up to 10 s, is noise alone; by default it is taken as white",
    )
    args = parser.parse_args(argv)
    files.check_output(args.output, args.input)
    kind = args.output.suffix[1:].upper()
    if kind not in soundfile.available_formats() or not soundfile.default_subtype(kind):
        raise InputError(f"the output {args.output} has no audio format; end it in .wav or .flac")
    if not 0 < args.strength < np.inf:
        raise InputError(f"--strength {args.strength:g} is not valid; give a number above 0")
    if args.noise_seconds is not None and not 0 < args.noise_seconds <= 10:
        raise InputError(f"--noise-seconds {args.noise_seconds:g} is not valid; give 0 to 10")

    with files.open_audio(args.input) as source, files.replacing(args.output) as partial:
        subtype = source.subtype if soundfile.check_format(kind, source.subtype) else None
        if subtype and not subtype.startswith(("PCM", "FLOAT", "DOUBLE")):
            subtype = None
        if kind == "WAV" and source.frames * source.channels * 8 > _WAV_BYTES:
            kind = "RF64"
        layout = source.samplerate, source.channels, subtype
        with (
            soundfile.SoundFile(partial, "w", *layout, format=kind) as sink,
            tqdm(total=source.frames, unit=" samples", unit_scale=True) as progress,
        ):
            for block in cleaned_blocks(source, args.strength, args.noise_seconds):
                sink.write(block.T.numpy())
                progress.update(block.shape[-1])
    print(f"wrote {args.output}")


if __name__ == "__main__":
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(143))  # So that the partial file is removed.
    files.run(main)
