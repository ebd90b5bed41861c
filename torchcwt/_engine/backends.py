"""Which backend runs a task."""

import torch
from torch import Tensor, nn

from .._modes import intercepted
from .native import kernel
from .native.plan import NativePlan
from .plan import Plan
from .task import Task
from .torch_backend.plan import TorchPlan


def backend() -> str:
    """What transforms CPU tensors: "torch", or "native" and its instruction set.

    The environment variable `TORCHCWT_BACKEND=torch` forces the former.

    Example:
        >>> backend().split()[0] in ("torch", "native")
        True
    """
    return "torch" if kernel.CHOSEN is None else f"native {kernel.CHOSEN.name}"


def has_native(device: torch.device) -> bool:
    return kernel.CHOSEN is not None and device.type == "cpu"


def native_suits(like: Tensor) -> bool:
    """The kernel reads plain memory, where neither a subclass nor a dispatch mode could follow."""
    plain = type(like) is torch.Tensor or type(like) is nn.Parameter
    return has_native(like.device) and plain and not intercepted()


def plan_for(task: Task) -> Plan:
    if task.target.native and kernel.CHOSEN is not None:
        return NativePlan(task, kernel.CHOSEN)
    return TorchPlan(task)
