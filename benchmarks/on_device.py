"""Checking and timing the typical steps on a device, for `python -m benchmarks --device`."""

from collections.abc import Callable, Iterator, Sequence

import torch
from torch import Tensor, nn

from .comparing import Line, longer
from .steps import STEPS, Step
from .timing import Timer
from .workloads import error

_CPU = torch.device("cpu")
_MAX_ERROR = 2e-3  # This is the loosest of the layers' promises, which is a `Scalogram`'s.


def lines(timer: Timer) -> Iterator[Line]:
    """Time forward and backward, once the results and gradients are found to be the CPU's."""
    runs, errors = {}, {}
    for name, step in STEPS.items():
        inputs = [torch.rand(shape) - 0.5 for shape in step.shapes]
        runs[name] = _run(step, inputs, timer.device)
        if step.peer:
            pairs = zip(runs[name](), _run(step, inputs, _CPU)(), strict=True)
            errors[name] = max(error(a.flatten(), b.flatten(), _MAX_ERROR, name) for a, b in pairs)
    times = timer.medians(runs)
    for name, step in STEPS.items():
        if step.peer:
            shape = " x ".join(f"{size:,}" for size in step.shapes[0])
            yield longer(
                f"{name}, {shape} ({errors[name]:.0e} from the CPU)", times, step.peer, name
            )


def _run(step: Step, inputs: Sequence[Tensor], device: torch.device) -> Callable[[], list[Tensor]]:
    """Return a function that takes the step, and returns its output and its inputs' gradients."""
    model, leaves = step.build(device), [t.to(device).detach().requires_grad_() for t in inputs]
    parameters = [*model.to(device).parameters()] if isinstance(model, nn.Module) else []
    like, generator = model(*leaves), torch.Generator().manual_seed(0)
    gradient = torch.randn(like.shape, dtype=like.dtype, generator=generator).to(device)

    def run() -> list[Tensor]:
        y = model(*leaves)
        return [y.detach(), *torch.autograd.grad(y, leaves + parameters, gradient)[: len(leaves)]]

    return run
