"""Draw Figures 1 to 4 of Masuda (2002), and repeat its experiment."""

import argparse
from pathlib import Path
from typing import Literal

import numpy as np
import torch
from matplotlib.figure import Figure

from torchcwt import CWT, DOG, ICWT, VR, Wavelet

from .common import files

_ROWS = 10, 14, 20, 30, 50, 70, 100, 150, 200, 300, 500


def shapes(wavelet: Wavelet, times: tuple[float, float], highest: float) -> Figure:
    """Draw the wavelet, the scaling function and the residual wavelet at scale 1, with spectra."""
    rate, size = 50, 2**14
    # With one scale and norm=0 the three rows' filters are those functions, reversed in time.
    cwt = CWT(wavelet, sample_rate=rate, scales=[1.0], norm=0, boundary="periodic")
    spectra = cwt.filters(size).conj()[[1, 2, 0]]
    waves = torch.fft.fftshift(torch.fft.ifft(spectra).real, -1) * rate
    omega, time = (
        2 * np.pi * rate / size * np.arange(size // 2),
        (np.arange(size) - size // 2) / rate,
    )
    waves[2, size // 2] = np.nan  # The residual wavelet has an impulse there.

    figure = Figure(figsize=(8, 5.5), layout="constrained")
    figure.suptitle(repr(wavelet))
    axes = figure.subplots(3, 2, sharex="col")
    names = "wavelet", "scaling function", "residual wavelet\n(without its impulse)"
    for (left, right), name, spectrum, wave in zip(axes, names, spectra, waves, strict=True):
        left.plot(omega, spectrum[: size // 2].abs())
        left.set(xlim=(0, highest), ylabel="size of the spectrum")
        right.plot(time, wave)
        right.set(xlim=times, ylabel=name)
    axes[-1, 0].set_xlabel("angular frequency")
    axes[-1, 1].set_xlabel("time")
    return figure


def experiment(rows: int, method: Literal["exact", "quadrature"], compensate: bool = True) -> float:
    """Return the relative error of the round trip for 30 s of white noise at 100 Hz."""
    x = torch.from_numpy(np.random.default_rng(0).standard_normal(3000))
    scales = np.geomspace(0.05, 2, rows)
    cwt = CWT(
        VR(0.05), sample_rate=100, scales=scales, norm=0, boundary="full", compensate=compensate
    )
    return float((ICWT(cwt, method)(cwt(x)) - x).norm() / x.norm())


def errors(counts: tuple[int, ...]) -> Figure:
    """Print and draw the error of each method against the number of scales."""
    curves = {
        "no compensation rows": [experiment(n, "quadrature", False) for n in counts],
        "quadrature": [experiment(n, "quadrature") for n in counts],
        "exact": [experiment(n, "exact") for n in counts],
    }
    print("J", *curves, sep="\t")
    for count, *values in zip(counts, *curves.values(), strict=True):
        print(count, *(f"{value:.2e}" for value in values), sep="\t")
    figure = Figure(figsize=(7, 4.2), layout="constrained")
    ax = figure.subplots()
    for label, curve in curves.items():
        ax.loglog(counts, curve, "o-", markersize=4, label=label)
    ax.axhline(0.01, color="gray", ls=":", label="1%")
    ax.set(xlabel="number of scales J", ylabel="reconstruction error ratio")
    ax.legend()
    return figure


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m examples.paper", description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("outputs"), help="a folder")
    parser.add_argument("--scales", type=int, nargs="+", default=_ROWS, help="the values of J")
    args = parser.parse_args(argv)
    figures = (
        shapes(DOG(2), (-6, 6), 6),
        shapes(DOG(4), (-6, 6), 6),
        shapes(VR(0.05), (-12, 2), 15),
        errors(tuple(args.scales)),
    )
    for number, figure in enumerate(figures, 1):
        with files.replacing(args.output / f"figure-{number}.png") as partial:
            figure.savefig(partial, dpi=90)
    print(f"wrote figure-1.png to figure-4.png in {args.output}")


if __name__ == "__main__":
    files.run(main)
