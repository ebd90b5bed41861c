import copy

import pytest
import torch

from torchcwt import DOG, VR, Bump, Morlet, Morse, Paul, Ricker
from torchcwt._bank.learning import FIXED_ROWS, UNKNOWN_ROWS
from torchcwt._forward.plan_cache import PlanKey

FAMILIES = {
    "morlet": Morlet(),
    "morse": Morse(),
    "paul": Paul(),
    "bump": Bump(),
    "dog1": DOG(1),
    "dog2": DOG(2),
    "dog5": DOG(5),
    "ricker": Ricker(),
    "vr": VR(),
}
SHAPED = ("morlet", "morse", "paul", "bump", "vr")
BOUNDARIES = ("periodic", "symmetric", "zero", "full", "reflect", "edge")
MIRRORS = ("symmetric", "reflect")
BAND = {"f_min": 0.03, "f_max": 0.3}
SMALL = {"f_min": 0.15, "f_max": 0.3, "n_scales": 5}
BOTH = ("scales", "shape")
# For tests that mean to use signals which are shorter than their longest rows.
short_signals = pytest.mark.filterwarnings(r"ignore:\w+ gives a row that spans:torchcwt.CWTWarning")


def error(got, expected):
    """The relative L2 error over everything."""
    got, expected = torch.as_tensor(got).detach(), torch.as_tensor(expected).detach()
    assert got.shape == expected.shape
    return float((got - expected).norm() / expected.norm())


def worst(got, expected):
    """The relative L2 error of the worst signal or row."""
    got, expected = torch.as_tensor(got).detach(), torch.as_tensor(expected).detach()
    assert got.shape == expected.shape
    return float(((got - expected).norm(dim=-1) / expected.norm(dim=-1)).max())


def randn(*shape):
    return torch.randn(*shape, dtype=torch.float64)


def plain(layer):
    """A copy of a forward layer that takes the path of tracers."""
    twin = copy.deepcopy(layer)
    plans = twin._operator.plans
    usual = plans.key

    def traced_key(like, length, parameters):
        target = usual(like, length, parameters).target._replace(traced=True, native=False)
        return PlanKey(length, target, UNKNOWN_ROWS if layer.learn else FIXED_ROWS)

    plans.key = traced_key
    return twin


def shake(module, size=0.1):
    with torch.no_grad():
        for parameter in module.parameters():
            parameter += size * torch.randn_like(parameter)
    return module


def is_solved(name, boundary):
    return boundary in ("zero", "edge") or (boundary in MIRRORS and name == "vr")


def tolerance(dtype, solved):
    table = {torch.float64: (1e-12, 1e-10), torch.float32: (2e-6, 2e-5)}
    return table[dtype][solved]


def value_and_gradients(layer, x):
    """The output, and for a fixed pattern the gradients in the signal and in any parameters."""
    y = layer(x := x.detach().requires_grad_())
    y = torch.cat([band.flatten(-2) for band in y], -1) if isinstance(y, tuple) else y
    pattern = torch.sin(torch.arange(y.numel(), dtype=torch.float64) ** 2).view(y.shape)
    pattern = (pattern * (1 + 2j if y.is_complex() else 1)).to(y.dtype)
    return y, *torch.autograd.grad(y, [x, *layer.parameters()], pattern)


def band_plans(layer, x):
    """How a fixed layer computes a batch like `x`."""
    plans = layer._operator.plans
    return plans.get(plans.key(x, x.shape[-1], ())).plan.band_plans


def slow_everywhere(test):
    """Mark a test as slow, but keep it in the runs with other builds and on other platforms."""
    return pytest.mark.slow(pytest.mark.everywhere(test))
