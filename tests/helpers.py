import copy

import torch

from torchcwt import DOG, VR, Bump, Morlet, Morse, Paul, Ricker
from torchcwt._operator.analysis import Request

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
    """A copy of a forward layer that takes the path of tracers and GPUs."""
    twin = copy.deepcopy(layer)
    analysis = twin._operator.analysis
    usual = analysis.request

    def request(*args):
        target = usual(*args).target
        return Request(args[1], target._replace(batch=0, native=False), None if layer.learn else ())

    analysis.request = request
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


def groups_of(layer, x):
    """How a fixed layer computes a batch like `x`."""
    analysis = layer._operator.analysis
    return analysis.filters(analysis.request(x, x.shape[-1], ())).plan.groups
