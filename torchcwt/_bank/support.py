"""The effective support of each row: where its filter is not negligible, in frequency and in time.

The planner needs both. The band tells which bins to multiply, and the lags tell how much the blocks
of overlap-save must overlap.
"""

import math
from typing import NamedTuple

import numpy as np

from .design import TAPER_DEVIATION, TAPER_END, FilterDesign
from .learning import QUANTIZATION_STEP, QuantizedParameters, properties_at_shape
from .wavelet_properties import RowKind, TimeSupport, WaveletProperties


class Support(NamedTuple):
    """The support of all rows. Each field has the shape (J + 2,).

    Attributes:
        low: The bottom of each row's band, in cycles per sample.
        high: The top of the band.
        lookback: How many samples before its own time a column depends on.
        lookahead: How many samples after it.
        finite: False for a row that has more than the tolerance beyond those lags.
    """

    low: np.ndarray
    high: np.ndarray
    lookback: np.ndarray
    lookahead: np.ndarray
    finite: np.ndarray

    @property
    def lags(self) -> tuple[np.ndarray, np.ndarray]:
        return self.lookback, self.lookahead

    def truncated(self, lookback: int, lookahead: int) -> "Support":
        """Return the support in which the rows that are not finite end at these lags."""
        lags = np.where(self.finite, self.lags, [[lookback], [lookahead]])
        return Support(self.low, self.high, lags[0], lags[1], np.ones_like(self.finite))


def sampled_support(
    design: FilterDesign, quantized: QuantizedParameters, tolerance: float, *, in_time: bool = True
) -> Support:
    """Return the `continuous_support` as it is once the filters are cut or tapered at Nyquist."""
    low, high, lookback, lookahead, finite = continuous_support(
        design, quantized, tolerance, in_time=in_time
    )
    if not design.padded:
        uncut = high < 0.5
        # The residual filter is even, so the cut leaves no step in it, only a kink. The kink is as
        # small as the part that the top rows still take at Nyquist, and its tails in time are 50
        # times smaller again.
        if in_time and not design.minimum_phase:
            top_row = design.edge_properties["residual"]
            top = top_row.frequency_support("scaling", math.sqrt(40 * tolerance))[1]
            uncut[0] = top * design.edge_centre["residual"] < math.pi
        return Support(low.clip(max=0.5), high.clip(max=0.5), lookback, lookahead, finite & uncut)
    tapered = high > 1 - TAPER_END
    ringing = tapered * TAPER_DEVIATION * math.sqrt(-2 * math.log(tolerance))
    low = np.where(tapered, low.clip(max=0.999 - TAPER_END), low)
    return Support(low, high.clip(max=TAPER_END), lookback + ringing, lookahead + ringing, finite)


def continuous_support(
    design: FilterDesign, quantized: QuantizedParameters, tolerance: float, *, in_time: bool = True
) -> Support:
    """Return the bounds outside which each row is below `tolerance`, disregarding Nyquist.

    The bounds hold for all parameters that round to `quantized`. With `in_time` False only the
    bands are worked out, and all lags are infinite.
    """

    def measure(properties: WaveletProperties, kind: RowKind) -> list[float]:
        """Return the five fields of `Support` for a row whose centre frequency is 1."""
        time = TimeSupport(math.inf, math.inf, False)
        if in_time and design.minimum_phase and kind != "wavelet":
            time = properties.time_support("wavelet", tolerance)._replace(lookahead=0)
        elif in_time:
            time = properties.time_support(kind, tolerance)
        return [*properties.frequency_support(kind, tolerance), *time]

    def measure_shapes(level: float, radius: float) -> list[float]:
        """Return bounds for all shapes that are within `radius` steps of `level`."""
        if (key := (level, radius, tolerance, in_time)) not in design.support_by_shape:
            offsets = ((level + side) * QUANTIZATION_STEP["shape"] for side in (-radius, radius))
            ends = (measure(properties_at_shape(design, offset), "wavelet") for offset in offsets)
            widest = min, max, max, max, min
            design.support_by_shape[key] = [f(pair) for f, *pair in zip(widest, *ends, strict=True)]
        return design.support_by_shape[key]

    table = np.empty((design.n_scales + 2, 5))
    table[0] = measure(design.edge_properties["residual"], "residual")
    table[-1] = measure(design.edge_properties["scaling"], "scaling")
    learned_shapes, given_shapes = quantized.shape is not None, design.shapes is not None
    if learned_shapes or given_shapes:
        # Shapes are rounded to whole steps, so that many rows and banks share a measurement.
        steps = np.round(design.shape_offsets / QUANTIZATION_STEP["shape"])
        levels, index = np.unique(steps + np.array(quantized.shape or 0), return_inverse=True)
        radius = 0.5 * (learned_shapes + given_shapes)
        table[1:-1] = np.array([measure_shapes(level, radius) for level in levels.tolist()])[index]
    else:
        table[1:-1] = measure(design.properties, "wavelet")
    low, high, lookback, lookahead, finite = table.T
    finite = finite.astype(bool)
    if not quantized.known:
        low[1:-1], high[1:-1], finite[1:-1] = 0, math.inf, False
    finite[0] &= quantized.is_fixed  # What fills the holes of learned rows has no known length.

    step = QUANTIZATION_STEP["scales"]
    centres = design.centres * np.exp(np.array(quantized.scales or 0) * step)
    margin = 1 if quantized.scales is None else math.exp(step / 2)
    lowest, highest = (
        np.concatenate([[design.edge_centre["residual"]], rows, [design.edge_centre["scaling"]]])
        for rows in (centres / margin, centres * margin)
    )
    band = low * lowest / (2 * math.pi), high * highest / (2 * math.pi)
    return Support(*band, lookback / lowest, lookahead / lowest, finite)
