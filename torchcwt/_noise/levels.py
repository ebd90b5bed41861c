"""The level of the noise in each row, and in all rows together.

The median magnitude of a row measures its noise, as long as the signal fills less than half of it
(Donoho and Johnstone 1994). Divided by the row's gain for white noise, each row gives an estimate
of the noise's standard deviation, and the median of those is the level of the whole signal.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .. import _checks
from .._modes import custom_op, in_onnx_export, is_tracing, ordinary_dispatch
from .._warnings import warn
from . import low_pass
from .magnitudes import Magnitudes, NoiseRows

_MAX_LEVEL_RATIO = 2  # One set of thresholds serves signals whose noise differs by this factor.
# The logarithm of the median of n independent magnitudes has a standard deviation of at most
# 1.2 / sqrt(n), so a thousand of them lie within about this number over sqrt(n) of one another.
_SCATTER = 8
_EMPTY_ROW = 0.1  # A row below this fraction of the noise's level is not worth a warning.


class NoiseLevels(NamedTuple):
    """Standard deviations of white noise. They are 0 for a signal that is all silence.

    Attributes:
        by_row: (signals, rows), the noise that would give each row's median magnitude.
        overall: (signals,), the level that the rows in the noise's band agree on.
    """

    by_row: np.ndarray
    overall: np.ndarray

    @classmethod
    def of(cls, magnitudes: Magnitudes, rows: NoiseRows) -> "NoiseLevels":
        by_row = magnitudes.medians() / rows.unit_quantile(0.5)
        # The median is weighted by bandwidth, so that a few tones cannot sway it.
        overall = weighted_median(by_row, rows.shares)
        ends = low_pass.spectrum_end(by_row, rows.frequencies)
        for i in np.flatnonzero(ends < 1).tolist():
            in_band = rows.frequencies <= ends[i]
            own = by_row[i, in_band]
            # In a narrow band, one tone can cover the rows with most of the weight, but not most
            # of the rows.
            level = min(weighted_median(own, w) for w in (rows.shares[in_band], np.ones_like(own)))
            if low_pass.behaves_as_noise(magnitudes, i, rows, ends[i], float(level)):
                overall[i] = level
        return cls(by_row, overall)


def estimate(bands: Sequence[Tensor], description: str, per_row: bool) -> Tensor:
    """Return the levels (signals,) or (signals, rows), on the device of `bands`.

    Each of `bands` has the shape (signals, sides, rows, columns). `description` comes from
    `NoiseRows.describe`.
    """
    # The steps depend on the values, which no tracer has, so a tracer is given one operator.
    function = _estimate_as_operator if is_tracing() else _estimate
    return function([c.detach() for c in bands], description, per_row)


def weighted_median(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the median (...) of `values` (..., n), for the `weights` (n,)."""
    return np.quantile(values, 0.5, axis=-1, weights=weights, method="inverted_cdf")


def warn_if_levels_differ(magnitudes: Magnitudes, rows: NoiseRows, per_row: bool) -> None:
    """Warn if the signals' levels differ by more than estimates scatter, in all or in one row."""
    levels = NoiseLevels.of(magnitudes, rows)
    sounding = levels.overall > 0
    if sounding.sum() < 2:
        return

    def differ(levels: np.ndarray, n_independent: np.ndarray | float) -> np.ndarray:
        chance = np.exp(_SCATTER / np.sqrt(np.maximum(n_independent, 1)))
        return levels.max(0) > levels.min(0) * _MAX_LEVEL_RATIO * chance

    overall, by_row = levels.overall[sounding], levels.by_row[sounding]
    found, where, keyword = overall, "", ", per_row=True" if per_row else ""
    if not differ(overall, magnitudes.duration):
        # The scaling row holds drifts, whose size is a matter of chance.
        matters = per_row & (rows.frequencies > 0) & (by_row.max(0) > _EMPTY_ROW * overall.min())
        unlike = np.flatnonzero(matters & differ(by_row, magnitudes.duration * rows.bandwidths))
        if not len(unlike):
            return
        row = unlike[np.ptp(by_row, axis=0)[unlike].argmax()]
        found, where = by_row[:, row], f" in row {row}"
    warn(
        f"the signals' noise levels{where} range from {found.min():.2g} to {found.max():.2g}, and "
        "calibrate sets one level for all, which deletes weak signals or leaves strong noise; call "
        f"shrinkage(c, noise=shrinkage.estimate_noise(c{keyword})) instead"
    )


def _empty_levels(bands: list[Tensor], description: str, per_row: bool) -> Tensor:
    rows = [sum(c.shape[2] for c in bands)] if per_row else []
    return bands[0].new_empty([bands[0].shape[0], *rows], dtype=_checks.real_dtype(bands[0]))


def _estimate(bands: list[Tensor], description: str, per_row: bool) -> Tensor:
    result = _empty_levels(bands, description, per_row)
    if result.is_meta or not result.numel():
        return result
    with ordinary_dispatch():
        rows = NoiseRows.parse(description, bands[0].is_complex())
        levels = NoiseLevels.of(Magnitudes.of(bands, rows, per_row), rows)
    found = torch.from_numpy(levels.by_row if per_row else levels.overall)
    return result.copy_(found.to(result.dtype))


_estimate_as_operator = custom_op(
    "estimate_noise(Tensor[] bands, str description, bool per_row) -> Tensor"
)(_estimate)


@_estimate_as_operator.register_fake
def _(bands: list[Tensor], description: str, per_row: bool) -> Tensor:
    if in_onnx_export():
        raise ValueError(
            "estimate_noise takes steps that depend on the values, which ONNX cannot hold; call "
            "calibrate before the export, or make the level an input and pass it as noise"
        )
    return _empty_levels(bands, description, per_row)
