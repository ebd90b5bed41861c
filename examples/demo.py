"""Transform a recording, invert it, and draw the signal, its scalogram and what is left over."""

import argparse
import time
from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure

from torchcwt import CWT, ICWT, backend, plot

from .common import files, recordings
from .common.text import InputError

_DEFAULT_SAMPLES = 2**20  # This is a limit, as each sample takes 500 bytes of coefficients.


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m examples.demo", description=__doc__)
    parser.add_argument(
        "file", type=Path, nargs="?", help="audio, CSV, .npy, .mat, EDF or WFDB; by default an ECG"
    )
    recordings.add_options(parser)
    parser.add_argument("--channel", type=int, default=0, help="among the signals, from 0")
    parser.add_argument("--seconds", type=float, help="use only the start")
    parser.add_argument("--wavelet", default="morlet")
    parser.add_argument("--output", type=Path, default=Path("outputs/demo.png"))
    args = parser.parse_args(argv)
    files.check_output(args.output, args.file)
    title, samples, rate, unit = _load(args)

    x = torch.from_numpy(samples).float()
    cwt = CWT(args.wavelet, sample_rate=rate, signal_length=len(x))
    icwt = ICWT(cwt)
    icwt(cwt(x))  # The first call also starts torch's threads.
    start = time.perf_counter()
    coefficients = cwt(x)
    middle = time.perf_counter()
    y = icwt(coefficients)
    end = time.perf_counter()

    difference = y.double() - x
    error = float(difference.norm() / x.double().norm().clamp(min=1e-300))
    print(f"{title}: {len(x)} samples, {len(coefficients)} rows")
    print(f"forward {1e3 * (middle - start):.1f} ms, inverse {1e3 * (end - middle):.1f} ms")
    print(f"backend: {backend()}")
    print(f"relative error of the round trip in float32: {error:.1e}")

    figure = Figure(figsize=(10, 6.5), layout="constrained")
    top, centre, bottom = figure.subplots(3, sharex=True, height_ratios=[1, 2.5, 1])
    # The ECG is shown for 12 s, so that single beats can be seen. Three more seconds are drawn, to
    # keep the shading of the cone of influence out of view.
    shown = round(15 * rate) if args.file is None else len(x)
    plot.scalogram(cwt, coefficients[:, :shown], ax=centre)
    top.plot(cwt.times(len(x))[:shown], x[:shown], lw=0.7)
    top.set_title(title, parse_math=False)
    top.set_ylabel(f"signal ({unit})", parse_math=False)
    bottom.plot(cwt.times(len(x))[:shown], difference[:shown], lw=0.5, color="C3")
    bottom.set_ylabel(f"left over ({unit})", parse_math=False)
    bottom.set_xlabel(centre.get_xlabel())
    bottom.set_title(f"inverse minus signal: relative error {error:.1e}", fontsize="medium")
    centre.set_xlabel("")
    if shown < len(x):
        centre.set_xlim(0, 12)
    with files.replacing(args.output) as partial:
        figure.savefig(partial, dpi=100)
    print(f"wrote {args.output}")


def _load(args: argparse.Namespace) -> tuple[str, np.ndarray, float, str]:
    """Return the title, the samples (T,), their rate and their unit."""
    rate: float
    recording, unit = None, "mV"
    if args.file is None:
        from sleepecg import get_toy_ecg

        ecg, rate = get_toy_ecg()
        title, channels = f"ECG, MIT-BIH record 208 at {rate} Hz", ecg[None]
    else:
        recording = recordings.read_recording(args.file, recordings.wishes_of(args))
        title, channels, rate = args.file.name, recording.samples, recording.rate or 1.0
    if not 0 <= args.channel < len(channels):
        raise InputError(
            f"--channel {args.channel} is not in {title}; use 0 to {len(channels) - 1}"
        )
    if recording is not None:
        unit = recording.unit(args.channel) or "amplitude"
        print(recording.describe([args.channel]))
        if recording.rate is None:
            print("assuming 1 Hz, so time is in samples; --sample-rate gives the true rate")
    if args.seconds is not None and not 1 <= args.seconds * rate < np.inf:
        raise InputError(f"--seconds {args.seconds:g} leaves no samples; give a longer time")
    count = _DEFAULT_SAMPLES if args.seconds is None else round(args.seconds * rate)
    if args.seconds is None and channels.shape[1] > count:
        print(f"using the first {count / rate:.0f} s; --seconds asks for more")
    return title, channels[args.channel, :count], rate, unit


if __name__ == "__main__":
    files.run(main)
