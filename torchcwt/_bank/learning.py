"""Rows whose frequency and shape are trained.

A parameter is the logarithm of a row's value over its initial one. So all rows move at the same
relative pace, and an untrained bank is its float64 recipe whatever the parameters' dtype.
"""

import math
from collections.abc import Sequence
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from .design import Design, Rows, filling
from .profile import Profile, profile_of

STEP = {"scales": 1 / 16, "shape": 1 / 8}  # Within one step a row keeps its band and its plan.
ROOM = 4  # Supports that must not change are this many times what the initial rows need.
_LOWEST = 8  # A row may go this many times below the lowest initial one.
_SHAPE_RANGE = 4
_Array = TypeVar("_Array", Tensor, np.ndarray)


class Learner:
    """Turns the parameters into rows, with its constants on one device."""

    def __init__(self, design: Design, learn: Sequence[str], device: torch.device) -> None:
        self._design, formulas = design, design.profile.formulas
        profiles = design.row_profiles()[: 1 if design.shapes is None else None]
        ratio, rule = (
            np.stack(parts, -2) for parts in zip(*map(_quadrature, profiles), strict=True)
        )
        shapes = (formulas.shape if formulas else 1) * np.exp(design.shape_offsets)
        arrays = design.centres, design.steps, shapes, ratio, rule
        self._centre, self._steps, self._shape, self._ratio, self._rule = (
            torch.from_numpy(array).to(device) for array in arrays
        )
        self._figures = design.figures.to(device).unbind()
        self._grid = [tensor.to(device) for tensor in design.grid()]
        ranges = np.stack([limits(design, name) for name in learn], 1)
        self._learn, (self._low, self._high) = learn, torch.from_numpy(ranges).to(device)

    def rows(self, parameters: Sequence[Tensor], filled: bool) -> Rows:
        design, centre, formulas = self._design, self._centre, self._design.profile.formulas
        values, low, high = torch.stack([*parameters]).double(), self._low, self._high
        values = torch.where(
            (values >= low) & (values <= high), values, reflected(values, low, high)
        )
        offsets = dict(zip(self._learn, values.unbind(), strict=True))
        if "scales" in offsets:
            centre = centre * offsets["scales"].exp()
        if formulas is None or "shape" not in offsets:
            given = None if design.shapes is None else self._shape
            rows = design.rows(centre, self._steps, given, self._figures)
        else:
            shape = self._shape * offsets["shape"].exp()
            peak = formulas.peak(shape)
            sizes = formulas.spectrum(peak[:, None] * self._ratio, shape[:, None]).abs()
            height = sizes[:, sizes.shape[1] // 2]
            width, energy = (self._rule * (sizes / height[:, None]).square()).sum(-1).unbind()
            rows = design.rows(centre, self._steps, shape, (peak, height, width, energy))
        if not filled:
            return rows
        coverage = design.coverage(rows, *self._grid)
        return rows._replace(
            coverage=coverage, fill=design.edge_gain["residual"] * filling(coverage)
        )


def _quadrature(profile: Profile) -> tuple[np.ndarray, np.ndarray]:
    """Frequencies relative to the peak, and two rows of weights for `Profile.width` and `energy`.

    They are scaled to be exact for this shape.
    """
    core = profile.width / 4
    nodes = np.linspace(-1, 1, 129) * math.asinh(12 / core)
    ratio = np.exp(core * np.sinh(nodes))
    rule = np.cosh(nodes) * np.stack([np.ones_like(ratio), ratio])
    sums = (rule * abs(profile.relative(ratio)) ** 2).sum(1)
    return ratio, rule * (np.array([profile.width, profile.energy]) / sums)[:, None]


def _shape_limits(design: Design) -> np.ndarray:
    """The family's valid range, as logarithms over the wavelet's own shape."""
    formulas = design.profile.formulas
    assert formulas is not None
    assert formulas.limits is not None
    return np.log(np.array(formulas.limits) / formulas.shape)


def limits(design: Design, name: str) -> np.ndarray:
    """(2, rows): the range of a parameter."""
    if name == "shape":
        valid = _shape_limits(design)[:, None] - design.shape_offsets
        return valid.clip(-math.log(_SHAPE_RANGE), math.log(_SHAPE_RANGE))
    low = np.log(design.edge["scaling"] / _LOWEST / design.centres)
    return np.stack([low, np.log(math.pi / design.centres).clip(min=0)])


def reflected(value: _Array, low: _Array, high: _Array) -> _Array:
    """Into its range. A clamp would leave a row at its limit with no gradient."""
    return high - abs((value - low) % (2 * (high - low)) - (high - low))


def reshaped(design: Design, offset: float) -> Profile:
    """The profile of the bank's wavelet with its shape parameter at `offset`."""
    if (known := design.reshaped.get(offset)) is not None:
        return known
    formulas = design.profile.formulas
    assert formulas is not None
    offsets, (low, high) = design.shape_offsets, _shape_limits(design)
    low = max(low, offsets.min() - math.log(_SHAPE_RANGE))
    high = min(high, offsets.max() + math.log(_SHAPE_RANGE))
    wavelet = formulas.reshaped(formulas.shape * math.exp(min(max(offset, low), high)))
    return design.reshaped.setdefault(offset, profile_of(wavelet))
