"""Clean an ECG with a checkpoint of the denoiser, and draw the result."""

import argparse
import pickle
from fractions import Fraction
from pathlib import Path

import numpy as np
import pandas as pd
import soundfile
import torch
from matplotlib.figure import Figure
from scipy import signal

from ..common import files, recordings
from ..common.sampling import time_column
from ..common.text import InputError
from .data import SAMPLE_RATE, WINDOW
from .model import Denoiser

_FORMATS = ".npy", ".csv", ".wav"


def load(path: Path) -> Denoiser:
    """Load a checkpoint of the denoiser, ready for inference on the CPU."""
    try:
        stored = torch.load(path, map_location="cpu", weights_only=True)
        model = Denoiser(**{k: v for k, v in stored["hyper_parameters"].items() if k[0] != "_"})
        model.load_state_dict(stored["state_dict"])
    except (pickle.UnpicklingError, EOFError, LookupError, RuntimeError, TypeError):
        raise InputError(
            f"{path} is not a checkpoint of the denoiser; give a .ckpt that "
            "`python -m examples.denoise fit` wrote"
        ) from None
    return model.eval()


@torch.no_grad()
def clean(model: Denoiser, noisy: np.ndarray, rate: float) -> np.ndarray:
    """Clean one channel `noisy` (T,) at any `rate`, and return (T,).

    The signal is resampled to the model's rate, and cut into half-overlapping windows of the length
    that it was trained on. The cleaned windows are cross-faded.
    """
    up, down = Fraction(SAMPLE_RATE / rate).limit_denominator(1000).as_integer_ratio()
    x, half = signal.resample_poly(noisy - noisy.mean(), up, down, padtype="line"), WINDOW // 2
    padded = np.pad(x, (half, half + -len(x) % half), "symmetric")
    windows = torch.from_numpy(padded).float().unfold(0, WINDOW, half)
    faded = torch.cat([model(batch) for batch in windows.split(32)]) * torch.hann_window(WINDOW)
    joined = (faded[:-1, half:] + faded[1:, :half]).flatten()[: len(x)]
    return signal.resample_poly(joined.double().numpy(), down, up, padtype="line")[: len(noisy)]


def _frame(
    recording: recordings.Recording, cleaned: np.ndarray, elapsed: np.ndarray
) -> pd.DataFrame:
    """Return a table of `cleaned` (channels, T), with the input's column names and times."""
    name, times = time_column(recording.sampling, elapsed, recording.began)
    names = [c.name or f"channel {i}" for i, c in enumerate(recording.sampling.signals)]
    frame = pd.DataFrame(cleaned.T, columns=names)
    frame.insert(0, name, times, allow_duplicates=True)
    return frame


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m examples.denoise.apply", description=__doc__)
    parser.add_argument("checkpoint", type=Path)
    parser.add_argument("recording", type=Path, help="WFDB (.hea), CSV, .npy, .mat, EDF or audio")
    recordings.add_options(parser)
    parser.add_argument(
        "--output", type=Path, default=Path("outputs/cleaned.csv"), help="|".join(_FORMATS)
    )
    args = parser.parse_args(argv)
    if args.output.suffix.lower() not in _FORMATS:
        raise InputError(f"--output {args.output} has no known format; end it in one of {_FORMATS}")
    files.check_output(args.output, args.recording, args.checkpoint)
    recording = recordings.read_recording(args.recording, recordings.wishes_of(args))
    noisy, rate = recording.samples, recording.rate
    print(recording.describe())
    if rate is None or not 50 <= rate <= 1e5 or noisy.shape[1] < rate:
        raise InputError(
            f"{args.recording} has {noisy.shape[1]} samples at a rate of {rate}; give a second or "
            "more at 50 Hz or more, with --sample-rate or --time-unit if the rate is wrong"
        )
    model = load(args.checkpoint)
    cleaned = np.stack([clean(model, channel, rate) for channel in noisy])

    times = np.arange(noisy.shape[1]) / rate
    with files.replacing(args.output) as partial:
        if partial.suffix.lower() == ".wav":
            soundfile.write(partial, cleaned.T, round(rate), "FLOAT")
        elif partial.suffix.lower() == ".csv":
            _frame(recording, cleaned, times).to_csv(partial, index=False, float_format="%.10g")
        else:
            with partial.open("wb") as file:
                np.save(file, cleaned[0] if len(cleaned) == 1 else cleaned)

    figure, shown = Figure(figsize=(10, 4.5), layout="constrained"), times < 10
    series = {"recording": noisy[0], "cleaned": cleaned[0]}
    for ax, (label, values) in zip(figure.subplots(2, sharex=True), series.items(), strict=True):
        ax.plot(times[shown], values[shown], lw=0.8)
        ax.set_ylabel(label)
    ax.set_xlabel("time (s)")
    with files.replacing(args.output.with_suffix(".png")) as partial:
        figure.savefig(partial, dpi=100)
    print(f"wrote {args.output} and {args.output.with_suffix('.png')}")


if __name__ == "__main__":
    files.run(main)
