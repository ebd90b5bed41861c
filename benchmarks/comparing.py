"""Helpers for the comparisons: training steps, fCWT's best time, and the lines of a table."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchcwt import CWT, ICWT, MultirateCWT
from torchcwt._engine.native import kernel

from . import peers
from .timing import Run, Timer
from .workloads import Workload

OURS, FCWT, DENSE = "torchcwt", "fCWT", "dense torch.fft"
KERNELS = kernel.available()


class Line(NamedTuple):
    """One comparison, as the cells of a table's row."""

    case: str
    ours: str
    peer: str
    result: str


@contextmanager
def backend(name: str) -> Iterator[None]:
    """Select a backend as `TORCHCWT_BACKEND` would, so that they can take turns in one process."""
    usual, kernel.SELECTED = kernel.SELECTED, KERNELS.get(name)
    try:
        yield
    finally:
        kernel.SELECTED = usual


def pair(layer: CWT | MultirateCWT) -> nn.Module:
    """Return the round trip through a layer and its inverse."""
    return nn.Sequential(layer, ICWT(layer))


def step(
    model: Callable[[Tensor], Tensor], x: Tensor, optimiser: torch.optim.Optimizer | None = None
) -> Run:
    """Return a forward and backward pass of `model` on `x`, for a gradient that is made once."""
    x = x.clone().requires_grad_()
    gradient = torch.randn_like(model(x))

    def run() -> None:
        model(x).backward(gradient)
        x.grad = None
        if optimiser is not None:
            optimiser.step()
            optimiser.zero_grad()

    return run


def fcwt_runs(work: Workload, x: Tensor, timer: Timer) -> dict[str, Run]:
    """Return runs of fCWT on one thread and on all threads, for `best_fcwt` to choose from."""
    return {f"{FCWT}:{n}": peers.fcwt(work, x, n) for n in sorted({1, timer.threads})}


def best_fcwt(times: dict[str, float]) -> dict[str, float]:
    """Replace the times of the `fcwt_runs` by the better one."""
    best: dict[str, float] = {}
    for label, seconds in times.items():
        name = label.partition(":")[0]
        best[name] = min(seconds, best.get(name, seconds))
    return best


def faster(case: str, t: dict[str, float], peer: str, ours: str = OURS) -> Line:
    """Return a line that says how many times as fast `ours` is as `peer`, given the times `t`."""
    return _line(case, t, peer, ours, f"{t[peer] / t[ours]:.1f} times as fast")


def longer(case: str, t: dict[str, float], peer: str, ours: str = OURS) -> Line:
    """Return a line that says how many times as long `ours` takes as `peer`."""
    return _line(case, t, peer, ours, f"{t[ours] / t[peer]:.2f} times as long")


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """Return a Markdown table."""
    return "\n".join(f"| {' | '.join(row)} |" for row in (header, ["---"] * len(header), *rows))


def _line(case: str, t: dict[str, float], peer: str, ours: str, result: str) -> Line:
    return Line(case, f"{t[ours] * 1e3:.1f} ms", f"{peer}: {t[peer] * 1e3:.1f} ms", result)
