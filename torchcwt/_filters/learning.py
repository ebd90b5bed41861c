"""Rows whose frequency and shape are trained.

A parameter is the logarithm of a row's value over its initial one. So all rows move at the same
relative pace, and an untrained bank is its float64 recipe whatever the parameters' dtype.
"""

import copy
import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .design import Design, Rows
from .profile import Profile, profile_of

STEP = {"scales": 1 / 16, "shape": 1 / 8}  # Within one step a row keeps its band and its plan.
ROOM = 4  # Supports that must not change are this many times what the initial rows need.
_LOWEST = 8  # A row may go this many times below the lowest initial one.
_SHAPE_RANGE = 4


class Anchors(NamedTuple):
    """The constants that learned rows are computed from, on their device."""

    centre: Tensor
    steps: Tensor
    grid: Tensor
    grid_compensation: Tensor
    ratio: Tensor  # A quadrature rule over frequency, relative to the peak...
    rule: Tensor  # ...whose two rows of weights give `Profile.width` and `Profile.energy`.


def anchors(design: Design, device: torch.device) -> Anchors:
    profile = design.profile
    core = profile.width / 4
    nodes = np.linspace(-1, 1, 129) * math.asinh(12 / core)
    ratio = np.exp(core * np.sinh(nodes))
    rule = np.cosh(nodes) * np.stack([np.ones_like(ratio), ratio])
    # Scaled to be exact for the initial shape.
    sums = (rule * abs(profile.relative(ratio)) ** 2).sum(1)
    rule *= (np.array([profile.width, profile.energy]) / sums)[:, None]
    arrays = design.centres, design.steps, *design.grid(), ratio, rule
    return Anchors(*(torch.as_tensor(array).to(device) for array in arrays))


def shape_limits(design: Design) -> tuple[float, float]:
    """The range of the shape parameter."""
    family = design.profile.family
    assert family is not None
    low, high = (math.log(limit / family._shape) for limit in family._limits or ())
    return max(low, -math.log(_SHAPE_RANGE)), min(high, math.log(_SHAPE_RANGE))


def bounded(design: Design, centre: Tensor, offsets: dict[str, Tensor]) -> dict[str, Tensor]:
    """The parameters brought into their ranges, in float64. `centre` is the initial one."""
    result = {}
    for name, offset in offsets.items():
        if name == "scales":
            low = (design.edge["scaling"] / _LOWEST / centre).log()
            high = (math.pi / centre).log().clamp(min=0)
        else:
            low, high = (torch.full_like(centre, limit) for limit in shape_limits(design))
        value = offset.to(centre.device).double()
        # Reflected rather than clamped, so that a row at its limit still has a gradient.
        mirrored = high - (torch.remainder(value - low, 2 * (high - low)) - (high - low)).abs()
        result[name] = torch.where((value >= low) & (value <= high), value, mirrored)
    return result


def rows(design: Design, anchors: Anchors, offsets: dict[str, Tensor]) -> Rows:
    offsets = bounded(design, anchors.centre, offsets)
    centre = anchors.centre * offsets["scales"].exp() if "scales" in offsets else anchors.centre
    family = design.profile.family
    if family is None or "shape" not in offsets:
        result = design.rows(centre, anchors.steps)
    else:
        shape = family._shape * offsets["shape"].exp()
        peak = family._peak(shape)
        sizes = family._spectrum(peak[:, None] * anchors.ratio, shape[:, None]).abs()
        height = sizes[:, sizes.shape[1] // 2]
        width, energy = anchors.rule @ (sizes / height[:, None]).square().T
        result = design.rows(centre, anchors.steps, shape, (peak, height, width, energy))
    return result._replace(
        coverage=design.coverage(result, anchors.grid, anchors.grid_compensation)
    )


def reshaped(design: Design, offset: float) -> Profile:
    """The profile of the bank's wavelet with its shape parameter at `offset`."""
    family = design.profile.family
    assert family is not None
    low, high = shape_limits(design)
    wavelet = copy.copy(family)
    shape = family._shape * math.exp(min(max(offset, low), high))
    object.__setattr__(wavelet, family._shape_name, shape)
    return profile_of(wavelet)
