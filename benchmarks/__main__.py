"""Run the benchmark, and rewrite the tables and the chart in docs/."""

import argparse
import platform
import re
import statistics
from collections.abc import Iterable, Sequence
from importlib.metadata import version
from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure

from . import cases
from .cases import FCWT, FIRST, FLOOR, OURS, SYMMETRIC
from .timing import Timer
from .workloads import MAIN, PRIME, SHORT

_Times = dict[str, dict[str, float]]
_PACKAGES = "torch", "fCWT", "ssqueezepy", "PyWavelets", "ptwt", "nnAudio", "kymatio"
_START, _END = "<!-- results -->", "<!-- end of results -->"


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("--device", type=torch.device, default="cpu", help="cpu, cuda or mps")
    parser.add_argument("--rounds", type=int, default=21, help="timed calls of each contestant")
    parser.add_argument("--docs", type=Path, default=Path(__file__).parents[1] / "docs")
    args = parser.parse_args()
    timer = Timer(args.device, args.rounds, torch.get_num_threads())

    times, errors = {}, []
    for work in (*MAIN, SHORT, PRIME):
        times[work.name], worst = cases.forward(work, timer)
        errors.append(worst)
        print(
            work.name,
            {name: f"{1e3 * t:.1f} ms" for name, t in times[work.name].items()},
            flush=True,
        )
    lines = []
    for source in (cases.audio, cases.long_recordings):
        for line in source(timer):
            print(*line, sep=" | ", flush=True)
            lines.append(line)

    report = "\n\n".join(
        [
            _machine(timer),
            "## All coefficients",
            "Milliseconds, and in brackets the time over torchcwt's: below 1, torchcwt loses.",
            _forward_table(times),
            _summary(times, max(errors)),
            "![Time of each library over that of torchcwt](images/benchmark.png)",
            "## The audio workload, and long recordings",
            _table(["case", "torchcwt", "against", "result"], lines),
        ]
    )
    page = args.docs / "benchmarks.md"
    text = page.read_text() if page.exists() else f"{_START}{_END}\n"
    (args.docs / "images").mkdir(parents=True, exist_ok=True)
    page.write_text(f"{text.split(_START)[0]}{_START}\n{report}\n{_END}{text.split(_END)[1]}")
    _chart(times).savefig(args.docs / "images" / "benchmark.png", dpi=110)
    print(f"wrote {page}")


def _machine(timer: Timer) -> str:
    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    where = f"{model[1] if model else platform.processor()}, {timer.threads} threads"
    if timer.device.type != "cpu":
        name = torch.cuda.get_device_name(timer.device) if timer.device.type == "cuda" else "mps"
        where = f"{name} (fCWT, ssqueezepy and PyWavelets on {where})"
    packages = ", ".join(f"{name} {version(name)}" for name in _PACKAGES)
    return f"Measured on {where}, with {packages}."


def _table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in (header, ["---"] * len(header), *rows))


def _forward_table(times: _Times) -> str:
    def cell(t: dict[str, float], name: str) -> str:
        milliseconds = f"{t[name] * 1e3:.{2 if t[name] < 1e-2 else 1}f}"
        return (
            f"**{milliseconds}**" if name == OURS else f"{milliseconds} ({t[name] / t[OURS]:.2f})"
        )

    names = next(iter(times.values()))
    return _table(
        ["", *times], [[name, *(cell(t, name) for t in times.values())] for name in names]
    )


def _summary(times: _Times, worst: float) -> str:
    def mean(name: str) -> float:
        return statistics.geometric_mean(times[w.name][name] / times[w.name][OURS] for w in MAIN)

    losses = [
        f"{name} on {work}"
        for work, t in times.items()
        for name in t
        if name not in (SYMMETRIC, FIRST, FLOOR) and t[name] < t[OURS]
    ]
    return (
        f"As a geometric mean over eeg, audio and long, torchcwt is **{mean(FCWT):.2f} times as "
        f"fast as fCWT**, and the symmetric boundary takes {mean(SYMMETRIC):.2f} times as long as "
        f"the periodic one. Its worst row is {worst:.0e} from the float64 formula. "
        f"Cases it loses: {', '.join(losses) or 'none'}."
    )


def _chart(times: _Times) -> Figure:
    figure = Figure(figsize=(9, 4), layout="constrained")
    axes = figure.subplots()
    names = [name for name in next(iter(times.values())) if name not in (OURS, SYMMETRIC, FIRST)]
    for i, name in enumerate(names):
        ratios = np.array([t[name] / t[OURS] for t in times.values()])
        places = np.arange(len(times)) + (i - (len(names) - 1) / 2) / (len(names) + 1)
        axes.bar(places, ratios - 1, 1 / (len(names) + 1), bottom=1, label=name)
    axes.axhline(1, color="black", linewidth=1)
    axes.set(yscale="log", ylabel="time over torchcwt's (above 1 is slower)")
    axes.set_xticks(range(len(times)), list(times))
    figure.legend(loc="outside upper center", ncols=len(names), frameon=False)
    return figure


if __name__ == "__main__":
    main()
