"""The whole benchmark, and its tables and its chart."""

import platform
import re
import statistics
from collections.abc import Iterable
from dataclasses import replace
from importlib.metadata import version
from itertools import chain
from pathlib import Path

import torch
from matplotlib.figure import Figure

import torchcwt

from . import (
    analysis,
    cases,
    coefficients,
    compiled,
    deployed,
    device,
    masking,
    programs,
    random_shapes,
)
from .coefficients import FLOOR, VARIANTS
from .comparing import FCWT, OURS, Line, table
from .timing import Timer
from .workloads import MAIN, OTHERS, PRIME, SHORT

_Times = dict[str, dict[str, float]]
_PACKAGES = (
    *("torch", "fCWT", "ssqueezepy", "PyWavelets", "ptwt", "nnAudio", "kymatio", "auvux-dsp"),
    *("pycwt", "auraloss", "onnxruntime", "scikit-image"),
)
_START, _END = "<!-- results -->", "<!-- end of results -->"


def write(timer: Timer, docs: Path) -> None:
    """Measure everything, and rewrite the results in the folder `docs`."""
    times, errors = {}, []
    for work in (*MAIN, SHORT, PRIME, *OTHERS):
        times[work.name], worst = coefficients.measure(work, timer, work not in OTHERS)
        errors.append(worst)
        print(work.name, {n: f"{1e3 * t:.2f} ms" for n, t in times[work.name].items()}, flush=True)
    first = {work.name: times[work.name] for work in (*MAIN, SHORT, PRIME)}
    report = "\n\n".join(
        [
            _machine(timer),
            "## All coefficients",
            "Milliseconds, and in brackets the time over torchcwt's with its default options.",
            _forward_table(first),
            _forward_table({work.name: times[work.name] for work in OTHERS}),
            _summary(times, max(errors)),
            "![The time that each library takes for a whole transform](../images/benchmark.png)",
            "## Shapes drawn at random",
            random_shapes.summary(replace(timer, budget=0.4)),
            "## The audio workload, and long recordings",
            _lines(chain(cases.audio(timer), cases.long_recordings(timer))),
            "## Whole programs",
            _lines(programs.lines(timer)),
            "## Masking",
            "The audio workload, with gradients for the signals and for the mask.",
            _lines(masking.lines(timer)),
            "## Deployed",
            "One second at 16 kHz, on one thread, with the guides' audio rows.",
            _lines(deployed.lines(timer)),
            "## The analysis tools",
            _lines(analysis.lines(timer)),
            "## Compiled",
            "Forward and backward on the audio workload, by Inductor with `dynamic=True`.",
            _lines(compiled.lines(timer)),
            "## What a GPU is asked to do",
            "Counts for forward and backward, which `python -m benchmarks.device` prints alone.",
            "\n".join(line for line, _ in device.lines()),
        ]
    )
    page = docs / "reference" / "benchmarks.md"
    text = page.read_text() if page.exists() else f"{_START}{_END}\n"
    for folder in page.parent, docs / "images":
        folder.mkdir(parents=True, exist_ok=True)
    page.write_text(f"{text.split(_START)[0]}{_START}\n{report}\n{_END}{text.split(_END)[1]}")
    _chart(first).savefig(docs / "images" / "benchmark.png", dpi=110)
    print(f"wrote {page}")


def _lines(source: Iterable[Line]) -> str:
    """Print each line as it is measured, and return them all as a Markdown table."""
    lines = []
    for line in source:
        print(*line, sep=" | ", flush=True)
        lines.append(line)
    return table(["case", "torchcwt", "against", "result"], lines)


def _machine(timer: Timer) -> str:
    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    where = f"{model[1] if model else platform.processor()}, {timer.threads} threads"
    where += f", backend {torchcwt.backend()}"
    if timer.device.type != "cpu":
        name = torch.cuda.get_device_name(timer.device) if timer.device.type == "cuda" else "mps"
        where = f"{name} (fCWT, ssqueezepy and PyWavelets on {where})"
    packages = ", ".join(f"{name} {version(name)}" for name in _PACKAGES)
    return f"Measured on {where}, with {packages}."


def _forward_table(times: _Times) -> str:
    """Return a table with a column for each workload, and a row for each contestant."""

    def cell(t: dict[str, float], name: str) -> str:
        milliseconds = f"{t[name] * 1e3:.{3 if t[name] < 1e-4 else 2 if t[name] < 1e-2 else 1}f}"
        return (
            f"**{milliseconds}**" if name == OURS else f"{milliseconds} ({t[name] / t[OURS]:.2f})"
        )

    rows = [
        [f"- {name}" if name in VARIANTS else name, *(cell(t, name) for t in times.values())]
        for name in next(iter(times.values()))
    ]
    return table(["", *times], rows)


def _summary(times: _Times, worst: float) -> str:
    """Return the table of ratios to fCWT, and a sentence on the `worst` error and on any losses."""

    def row(name: str) -> list[str]:
        ratios = {work: t[FCWT] / t[name] for work, t in times.items()}
        means = (statistics.geometric_mean(ratios[w.name] for w in ws) for ws in (MAIN, OTHERS))
        least = min(ratios, key=ratios.__getitem__)
        label = "**default options**" if name == OURS else name
        return [label, *(f"{mean:.2f}" for mean in means), f"{ratios[least]:.2f} ({least})"]

    ours = [name for name in (OURS, *VARIANTS) if all(name in t for t in times.values())]
    header = "times as fast as fCWT", "eeg, audio and long", "the six other shapes", "worst case"
    losses = [
        f"{name} on {work}"
        for work, t in times.items()
        for name in t
        if name not in (*VARIANTS, FLOOR) and t[name] < t[OURS]
    ]
    verdict = "it is the fastest in every column"
    if losses:
        verdict = f"it is slower than {', '.join(losses)}, and otherwise the fastest"
    return (
        f"{table(header, map(row, ours))}\n\nThe middle columns are geometric means. torchcwt's "
        f"worst row is {worst:.0e} from the float64 formula. With its default options {verdict}."
    )


def _chart(times: _Times) -> Figure:
    """Draw each library's time on each of the main workloads."""
    figure = Figure(figsize=(9, 2.8), layout="constrained")
    for axes, work in zip(figure.subplots(1, len(MAIN), sharey=True), MAIN, strict=True):
        t = times[work.name]
        names = [name for name in t if name not in (*VARIANTS, FLOOR)]
        colours = ["C1" if name == OURS else "C0" for name in names]
        bars = axes.barh(names, [1e3 * t[name] for name in names], color=colours)
        axes.bar_label(bars, fmt="{:,.0f}", padding=3)
        axes.margins(x=0.2)
        axes.spines[["top", "right"]].set_visible(False)
        axes.set_title(f"{work.batch} x {work.samples:,} samples, {work.rows} rows", size="medium")
        axes.set_xlabel("milliseconds (shorter is better)")
    axes.invert_yaxis()
    return figure
