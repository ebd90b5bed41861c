"""Measure the error of `from_magnitude` on every tenth file in a folder of spoken digits."""

import argparse
import math
import statistics
from pathlib import Path

import soundfile
import torch
from torch import Tensor

from torchcwt import CWT, MultirateCWT, Scalogram
from torchcwt.functional import from_magnitude

_Layer = CWT | MultirateCWT | Scalogram


def decibels(layer: _Layer, x: Tensor, iterations: int = 32) -> float:
    """Retrieve `x` (T,) from its magnitudes, and return the result's relative error in them."""
    output, pooled = layer(x), isinstance(layer, Scalogram)
    given = output if pooled else tuple(map(abs, output)) if type(output) is tuple else abs(output)
    found = from_magnitude(layer, given, len(x), iterations)
    got, wanted = (_amplitudes(layer, signal) for signal in (found, x))
    return 20 * math.log10((got - wanted).norm() / wanted.norm())


@torch.no_grad()
def _amplitudes(layer: _Layer, x: Tensor) -> Tensor:
    """Return the amplitudes of all the layer's coefficients for `x` (T,), in one tensor."""
    output = layer(x)
    if isinstance(layer, Scalogram):
        return (output.exp() if layer.log else output) ** (1 / layer.power)
    return torch.cat([band.abs().flatten() for band in output])


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.retrieval", description=__doc__)
    parser.add_argument("folder", type=Path, help="of the Free Spoken Digit Dataset's WAV files")
    paths = sorted((folder := parser.parse_args().folder).glob("*.wav"))[::10]
    if not paths:
        parser.error(f"{folder} has no .wav files")
    signals = [torch.from_numpy(soundfile.read(path, dtype="float32")[0]) for path in paths]
    rows: dict = {"sample_rate": 8000, "f_min": 50, "f_max": 3400, "n_scales": 74}
    for layer in CWT(**rows), MultirateCWT(**rows), Scalogram(hop_length=32, **rows):
        errors = [decibels(layer, x) for x in signals]
        mean, worst = statistics.mean(errors), max(errors)
        print(f"{type(layer).__name__}, {len(errors)} files: mean {mean:.1f} dB, worst {worst:.1f}")


if __name__ == "__main__":
    main()
