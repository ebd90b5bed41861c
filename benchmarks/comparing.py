"""What the comparisons share: training steps, fCWT at its best, and the lines of a table."""

from collections.abc import Callable, Iterator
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
_KERNELS = kernel.available()


class Line(NamedTuple):
    """One comparison, in words."""

    case: str
    ours: str
    peer: str
    result: str


@contextmanager
def backend(name: str) -> Iterator[None]:
    """As `TORCHCWT_BACKEND` would, so that backends can take turns in one process."""
    usual, kernel.CHOSEN = kernel.CHOSEN, _KERNELS.get(name)
    try:
        yield
    finally:
        kernel.CHOSEN = usual


def pair(layer: CWT | MultirateCWT) -> nn.Module:
    return nn.Sequential(layer, ICWT(layer))


def step(
    model: Callable[[Tensor], Tensor], x: Tensor, optimiser: torch.optim.Optimizer | None = None
) -> Run:
    """Forward and backward to the input, for a gradient that is made beforehand."""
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
    return {f"{FCWT}:{n}": peers.fcwt(work, x, n) for n in sorted({1, timer.threads})}


def best_fcwt(times: dict[str, float]) -> dict[str, float]:
    best: dict[str, float] = {}
    for label, seconds in times.items():
        name = label.partition(":")[0]
        best[name] = min(seconds, best.get(name, seconds))
    return best


def faster(case: str, t: dict[str, float], peer: str, ours: str = OURS) -> Line:
    return _line(case, t, peer, ours, f"{t[peer] / t[ours]:.1f} times as fast")


def longer(case: str, t: dict[str, float], peer: str, ours: str = OURS) -> Line:
    return _line(case, t, peer, ours, f"{t[ours] / t[peer]:.2f} times as long")


def _line(case: str, t: dict[str, float], peer: str, ours: str, result: str) -> Line:
    return Line(case, f"{t[ours] * 1e3:.1f} ms", f"{peer}: {t[peer] * 1e3:.1f} ms", result)
