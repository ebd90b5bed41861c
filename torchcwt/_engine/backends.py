"""Choosing between the C++ kernel and the backend on `torch.fft`."""

import torch
from torch import Tensor, nn

from .._modes import in_dispatch_mode
from .abstract_plan import Plan
from .native import kernel
from .native.plan import NativePlan
from .plan_spec import PlanSpec
from .torch_backend.dense_layout import plan_densely
from .torch_backend.dense_plan import DensePlan
from .torch_backend.plan import TorchPlan


def backend() -> str:
    """Return what transforms CPU tensors: "torch", or "native" and its instruction set.

    The environment variable `TORCHCWT_BACKEND=torch` forces the former. The command
    `python -m torchcwt` says why there is no kernel, if there is none.

    Examples:
        >>> backend().split()[0] in ("torch", "native")
        True
    """
    return "torch" if kernel.SELECTED is None else f"native {kernel.SELECTED.name}"


def has_kernel(device: torch.device) -> bool:
    return kernel.SELECTED is not None and device.type == "cpu"


def kernel_can_read(tensor: Tensor) -> bool:
    """Return whether the kernel may work on `tensor`.

    The kernel reads raw memory, which would bypass a tensor subclass or a dispatch mode.
    """
    plain = type(tensor) is torch.Tensor or type(tensor) is nn.Parameter
    return plain and tensor.is_cpu and kernel.SELECTED is not None and not in_dispatch_mode()


def make_plan(spec: PlanSpec) -> Plan:
    if spec.target.native and kernel.SELECTED is not None:
        return NativePlan(spec, kernel.SELECTED)
    if spec.target.pays_for_launches and (band_plans := plan_densely(spec)):
        return DensePlan(spec, band_plans)
    return TorchPlan(spec)
