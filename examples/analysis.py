"""Significance, coherence and a ridge on real data: El Nino, Baltic ice and a heart rate.

The climate series come with pycwt, and the ECG with SleepECG.
"""

import argparse
import math
from importlib.metadata import distribution
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from matplotlib.figure import Figure
from scipy import stats
from sleepecg import detect_heartbeats, get_toy_ecg

from torchcwt import CWT, Coherence, Scalogram, Synchrosqueezing, plot, significance

from .common import files

_CONE_TOLERANCE = 0.15  # This gives Torrence and Compo's cone of influence.
_BEATS = 8  # The detected heart rate is the mean over this many beats.


class Result(NamedTuple):
    """A picture, and the numbers that go with it."""

    figure: Figure
    numbers: dict[str, float]


def nino3() -> Result:
    """Repeat Torrence and Compo (1998), on the seasonal NINO3 sea temperature since 1871."""
    x = torch.from_numpy(_series("sst_nino3.dat"))
    x, lag1 = x - x.mean(), significance.lag1(x)
    scales = 0.5 * 2 ** (np.arange(51) / 8)  # These are theirs, up to the top of the cone.
    cwt = CWT(sample_rate=4, scales=scales, norm="energy", boundary="zero")
    c = cwt(x)
    mean = cwt.split(c).wavelet.abs().square().mean(-1)
    level = significance.global_power(cwt, len(x), lag1, x.var())

    figure = Figure(figsize=(10, 4), layout="constrained")
    left, right = figure.subplots(1, 2, sharey=True, width_ratios=[4, 1])
    plot.scalogram(
        cwt,
        c,
        significance=significance.power(cwt, lag1, x.var()),
        dynamic_range=20,
        start=1871,
        periods=True,
        time_unit="years",
        ax=left,
    ).set_title("NINO3 sea surface temperature")
    right.plot(mean, 1 / cwt.frequencies, label="mean")
    right.plot(level, 1 / cwt.frequencies, "--", color="black", label="95% level")
    right.set(xlabel="power (°C²)", xlim=(0, 1.5 * float(mean.max())))
    right.tick_params("y", which="both", labelleft=False)
    right.legend(frameon=False, loc="upper right")
    # They label a scale with its Fourier period, which is that of the tone whose power peaks there.
    period = 4 * math.pi * cwt.scales[mean.argmax()] / (6 + math.sqrt(2 + 6**2))
    numbers = {"variance": x.var(), "lag-1 correlation": lag1, "period of the peak, years": period}
    return Result(figure, {name: float(value) for name, value in numbers.items()})


def baltic_ice() -> Result:
    """Repeat Grinsted et al. (2004), who compare the Arctic Oscillation with the Baltic's ice."""
    (years, index), (ice_years, ice) = _series("jao.dat").T, _series("jbaltic.dat").T
    # The ice's extent has a bimodal distribution, so it is replaced by its percentiles.
    ranks = (stats.rankdata(ice) - 0.5) / len(ice)
    x, y = (torch.from_numpy(v - v.mean()) for v in (index, ranks[np.isin(ice_years, years)]))
    layer = Coherence(f_min=1 / 48, f_max=0.48, voices_per_octave=12, boundary="zero")
    c, lag1s = layer(x, y), (float(significance.lag1(x)), float(significance.lag1(y)))
    level = significance.coherence(layer, len(x), lag1s, torch.Generator().manual_seed(0))
    reliable = layer.cone_of_influence(len(x), _CONE_TOLERANCE)
    significant = (c.abs().square() > level[:, None]) & reliable

    figure = Figure(figsize=(10, 4), layout="constrained")
    ax = figure.subplots()
    plot.coherence(
        layer, c, significance=level, start=years[0], periods=True, time_unit="years", ax=ax
    )
    ax.set_title("Arctic Oscillation and Baltic sea ice")
    numbers = {
        "median 95% level": level[reliable.any(1)].median(),
        "significant share outside the cone": significant.sum() / reliable.sum(),
        "mean phase there, degrees": c[significant].sgn().mean().angle().rad2deg() % 360,
    }
    return Result(figure, {name: float(value) for name, value in numbers.items()})


def heart_rate() -> Result:
    """Find the heart rate of MIT-BIH record 208 as a ridge, and compare it with a beat detector.

    The ridge is that of the synchrosqueezed envelope of the ECG's QRS band.
    """
    ecg, rate = get_toy_ecg()
    qrs = Scalogram(sample_rate=rate, f_min=8, f_max=30, hop_length=18, power=1)
    envelope = qrs(torch.from_numpy(ecg)).mean(0)
    layer = Synchrosqueezing("gmw", sample_rate=rate / 18, f_min=0.7, f_max=3, voices_per_octave=32)
    s = layer(envelope)
    ridge, times = layer.ridges(s), layer.times(len(envelope)).numpy()

    beats = detect_heartbeats(ecg, rate) / rate
    first, last = beats[:-_BEATS], beats[_BEATS:]
    detected = _BEATS / (last - first)
    cycles = np.cumsum(ridge[0].numpy()) / layer.sample_rate
    found = (np.interp(last, times, cycles) - np.interp(first, times, cycles)) / (last - first)

    figure = Figure(figsize=(10, 4), layout="constrained")
    ax = plot.synchrosqueezing(layer, s, ridge, dynamic_range=30, ax=figure.subplots())
    ax.plot((first + last) / 2, detected, ".", color="lime", ms=2, label="detected beats")
    ax.set_title("Heart rate, MIT-BIH record 208")
    ax.legend(loc="lower right", markerscale=4)
    difference = 60 * abs(found - detected)
    numbers = {
        "median rate, per minute": 60 * np.median(detected),
        "median difference": np.median(difference),
        "largest difference": difference.max(),
    }
    return Result(figure, {name: float(value) for name, value in numbers.items()})


def _series(name: str) -> np.ndarray:
    """Load one of the sample files that come with pycwt."""
    return np.loadtxt(str(distribution("pycwt").locate_file(f"pycwt/sample/{name}")))


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m examples.analysis", description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("outputs"), help="a folder")
    args = parser.parse_args(argv)
    for study in nino3, baltic_ice, heart_rate:
        figure, numbers = study()
        path = args.output / f"{study.__name__.replace('_', '-')}.png"
        with files.replacing(path) as partial:
            figure.savefig(partial, dpi=90)
        print(f"wrote {path}", *(f"  {name}: {v:.3g}" for name, v in numbers.items()), sep="\n")


if __name__ == "__main__":
    files.run(main)
