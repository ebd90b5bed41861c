"""Rows whose frequency and shape are trained.

A parameter is the logarithm of a row's value over its initial value. So all rows move at the same
relative pace, and an untrained bank has its float64 design whatever the parameters' dtype is.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from .design import FilterDesign, RowParameters, hole_filling
from .wavelet_properties import WaveletProperties, properties_of

QUANTIZATION_STEP = {"scales": 1 / 16, "shape": 1 / 8}
# Paddings and tap counts cannot change in training, so they are this many times the initial need.
SUPPORT_HEADROOM = 4
_MAX_FREQUENCY_DROP = 8  # A row may go this many times below the lowest initial row.
_MAX_SHAPE_RATIO = 4  # A shape may grow or shrink by this factor.
_Array = TypeVar("_Array", Tensor, np.ndarray)


class QuantizedParameters(NamedTuple):
    """The learned parameters, rounded to multiples of `QUANTIZATION_STEP`, for use in cache keys.

    A plan is made for all parameters that round to the same values, so it lasts while they do.

    Attributes:
        scales: For each wavelet row, its frequency parameter in steps. None if that is not learned.
        shape: The same for the shape parameter.
        known: False if the parameters have no values to read, as while tracing or under vmap.
    """

    scales: tuple[int, ...] | None = None
    shape: tuple[int, ...] | None = None
    known: bool = True

    @property
    def is_fixed(self) -> bool:
        """Whether the rows are exactly the initial ones."""
        return self.known and self.scales is None and self.shape is None


FIXED_ROWS = QuantizedParameters()
UNKNOWN_ROWS = QuantizedParameters(known=False)


class Parametrization:
    """Turns the learned parameters into `RowParameters`, with its constants on one device."""

    def __init__(self, design: FilterDesign, learn: Sequence[str], device: torch.device) -> None:
        def constant(array: np.ndarray) -> Tensor:
            return torch.from_numpy(array).to(device)

        self._design, self._learn = design, learn
        family = design.properties.family
        self._centre, self._log_steps = constant(design.centres), constant(design.log_steps)
        self._shape = constant((family._shape if family else 1) * np.exp(design.shape_offsets))
        distinct = [design.properties] if design.shapes is None else design.row_properties()
        nodes, weights = zip(*map(_quadrature, distinct), strict=True)
        self._nodes, self._weights = constant(np.stack(nodes, -2)), constant(np.stack(weights, -2))
        self._constants = design.wavelet_constants.to(device).unbind()
        self._log_grid = [tensor.to(device) for tensor in design.log_grid()]
        ranges = np.stack([parameter_range(design, name) for name in learn], 1)
        self._low, self._high = constant(ranges)

    def rows(self, parameters: Sequence[Tensor], fill_holes: bool) -> RowParameters:
        """Return the rows for `parameters`, which holds a tensor (J,) for each learned name.

        With `fill_holes`, the result has its `frame_function` and its `hole_filling`.
        """
        design, centre, family = self._design, self._centre, self._design.properties.family
        values, low, high = torch.stack([*parameters]).double(), self._low, self._high
        in_range = (values >= low) & (values <= high)
        values = torch.where(in_range, values, reflect_into(values, low, high))
        offsets = dict(zip(self._learn, values.unbind(), strict=True))
        if "scales" in offsets:
            centre = centre * offsets["scales"].exp()
        if family is None or "shape" not in offsets:
            given = None if design.shapes is None else self._shape
            rows = design.row_parameters(centre, self._log_steps, given, self._constants)
        else:  # The wavelet's constants depend on the shape, so they are integrated again.
            shape = self._shape * offsets["shape"].exp()
            peak = family._peak(shape)
            magnitudes = family._spectrum(peak[:, None] * self._nodes, shape[:, None]).abs()
            peak_magnitude = magnitudes[:, magnitudes.shape[1] // 2]
            power = (magnitudes / peak_magnitude[:, None]).square()
            log_bandwidth, energy = (self._weights * power).sum(-1).unbind()
            constants = peak, peak_magnitude, log_bandwidth, energy
            rows = design.row_parameters(centre, self._log_steps, shape, constants)
        if not fill_holes:
            return rows
        frame_function = design.frame_function(rows, *self._log_grid)
        filling = design.edge_gain["residual"] * hole_filling(frame_function)
        return rows._replace(frame_function=frame_function, hole_filling=filling)


def _quadrature(properties: WaveletProperties) -> tuple[np.ndarray, np.ndarray]:
    """Return a quadrature rule for a wavelet's `log_bandwidth` and `energy`.

    Returns:
        The nodes (129,), as ratios to the peak frequency, and the weights (2, 129) of the two
        integrals. The weights are scaled so that the rule is exact at the wavelet's present shape.
    """
    half_width = properties.log_bandwidth / 4
    positions = np.linspace(-1, 1, 129) * math.asinh(12 / half_width)
    nodes = np.exp(half_width * np.sinh(positions))
    weights = np.cosh(positions) * np.stack([np.ones_like(nodes), nodes])
    sums = (weights * abs(properties.normalised_spectrum(nodes)) ** 2).sum(1)
    exact = np.array([properties.log_bandwidth, properties.energy])
    return nodes, weights * (exact / sums)[:, None]


def _valid_shape_range(design: FilterDesign) -> np.ndarray:
    """Return the family's least and largest shape, as logarithms over the wavelet's own."""
    family = design.properties.family
    assert family is not None
    assert family._limits is not None
    return np.log(np.array(family._limits) / family._shape)


def parameter_range(design: FilterDesign, name: str) -> np.ndarray:
    """Return the least and the largest value (2, J) of the parameter "scales" or "shape"."""
    if name == "shape":
        valid = _valid_shape_range(design)[:, None] - design.shape_offsets
        return valid.clip(-math.log(_MAX_SHAPE_RATIO), math.log(_MAX_SHAPE_RATIO))
    low = np.log(design.edge_centre["scaling"] / _MAX_FREQUENCY_DROP / design.centres)
    return np.stack([low, np.log(math.pi / design.centres).clip(min=0)])


def reflect_into(value: _Array, low: _Array, high: _Array) -> _Array:
    """Reflect `value` into its range. A clamp would leave a row at its limit with no gradient."""
    return high - abs((value - low) % (2 * (high - low)) - (high - low))


def properties_at_shape(design: FilterDesign, offset: float) -> WaveletProperties:
    """Return the properties of the bank's wavelet with its shape multiplied by exp(`offset`).

    The offset is first clamped to the range that training can reach.
    """
    if (known := design.properties_by_shape.get(offset)) is not None:
        return known
    family = design.properties.family
    assert family is not None
    low, high = _valid_shape_range(design)
    low = max(low, design.shape_offsets.min() - math.log(_MAX_SHAPE_RATIO))
    high = min(high, design.shape_offsets.max() + math.log(_MAX_SHAPE_RATIO))
    wavelet = family._with_shape(family._shape * math.exp(min(max(offset, low), high)))
    return design.properties_by_shape.setdefault(offset, properties_of(wavelet))
