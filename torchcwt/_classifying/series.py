"""Reading the series that an estimator is given: their shapes, lengths, gaps and fill values."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import torch
from sklearn.utils import check_array
from torch import Tensor

from .._layers.input_warnings import MAX_CHANNELS
from .._pandas import is_pandas
from .._warnings import warn

# A fill value, such as NetCDF's 1e37, is so many times as far from the median as all real values.
_FILL_RATIO = 1e3
_MAX_FILL_VALUES = 3  # A data set has few distinct fill values. More such values are real.
# The smallest of the usual fill values is -99. A smaller value that stands out is an event.
_MIN_FILL_SIZE = 99
_MAX_NORMALISED = 1e9  # Normalised samples are clipped here, so that float32 does not overflow.
_SHAPES = "pass an array (n, T) or (n, channels, T), or a list of n arrays (T,) or (channels, T)"


def is_list_of_series(X: Any) -> bool:
    if isinstance(X, list | tuple):
        return len(X) > 0 and np.ndim(X[0]) > 0
    holds_objects = getattr(X, "dtype", None) == np.dtype(object) and np.ndim(X) == 1
    return holds_objects and is_list_of_series(list(X))


def unnested(X: Any) -> Any:
    """Turn a table with a series in each cell into a list of (channels, T), and keep all else."""
    if is_pandas(X) and X.ndim == 2 and X.size and np.ndim(X.iloc[0, 0]):
        return [np.vstack(cells) for cells in X.to_numpy()]
    return X


def read_series(X: Any, estimator: Any) -> list[np.ndarray]:
    """Return each series as a float64 array (channels, T), with any NaN still in it."""

    def checked(values: Any, **options: Any) -> np.ndarray:
        if isinstance(values, Tensor):
            values = values.detach().cpu()
        elif np.ma.isMaskedArray(values):
            values = np.ma.filled(values.astype(float), np.nan)
        options |= {"allow_nd": True, "ensure_all_finite": "allow-nan", "input_name": "X"}
        return check_array(values, dtype=float, estimator=estimator, **options)

    items = [checked(x, ensure_2d=False) for x in X] if is_list_of_series(X) else checked(X)
    series = [np.atleast_2d(x) for x in items]
    _warn_if_transposed(X, series[0].shape, max(x.shape[-1] for x in series))
    for i, x in enumerate(series):
        if x.ndim > 2 or not x.size:
            raise ValueError(f"series {i} of X has the shape {x.shape}; {_SHAPES}")
        if len(x) != len(series[0]):
            raise ValueError(
                f"series {i} of X has {len(x)} channels, and series 0 has {len(series[0])}; give "
                "all the same channels, with time on the last axis"
            )
    return series


def _warn_if_transposed(X: Any, shape: tuple[int, ...], longest: int) -> None:
    """Warn if time seems to run down the rows, given the `shape` (channels, T) of series 0."""
    is_list = is_list_of_series(X)
    are_tables = is_list and is_pandas(next(iter(X)))
    if len(shape) == 2 and shape[0] > longest and (are_tables or longest <= MAX_CHANNELS):
        warn(
            f"series 0 of X has the shape {shape}, and its last axis is taken for time, which "
            f"gives {shape[0]} channels of {shape[1]} samples; if time runs down the rows, pass "
            f"{'[x.T for x in X]' if is_list else 'X.swapaxes(1, 2)'}"
        )


def without_padding(series: list[np.ndarray]) -> list[np.ndarray]:
    """Cut each series (channels, T) after the last time at which a channel is not NaN."""
    result = []
    for i, x in enumerate(series):
        known = np.flatnonzero(~np.isnan(x).all(0))
        if not len(known):
            raise ValueError(f"series {i} of X holds only NaN; leave it out")
        result.append(x[:, : known[-1] + 1])
    return result


@dataclass(frozen=True)
class Scaling:
    """The range of each channel in the training series. Each field has the shape (channels, 1).

    Attributes:
        offset: The mean.
        unit: The standard deviation.
        limit: How far from the mean a value may lie before it is taken for a fill value.
    """

    offset: np.ndarray
    unit: np.ndarray
    limit: np.ndarray

    @classmethod
    def of(cls, series: list[np.ndarray]) -> Self:
        channels = (np.concatenate([x[c] for x in series]) for c in range(len(series[0])))
        return cls(*np.array([_range_of(values) for values in channels]).T[..., None])

    def normalise(self, series: list[np.ndarray]) -> list[Tensor]:
        """Return the series (channels, T) in float32, standardised, and with their gaps filled."""
        if len(series[0]) != len(self.offset):
            raise ValueError(
                f"X has {len(series[0])} channels, but the training series had "
                f"{len(self.offset)}; pass the same channels, as (n, channels, T)"
            )
        result, with_gaps, with_fill_values = [], [], []
        for i, x in enumerate(series):
            centred = x - self.offset
            is_far = np.abs(centred) > self.limit
            if (is_fill := is_far & _can_be_fill_value(x, centred)).any():
                with_fill_values.append((i, x[is_fill][0]))
            if (is_gap := np.isnan(x)).any():
                with_gaps.append(i)
            if (is_far | is_gap).all():
                raise ValueError(
                    f"series {i} of X lies far outside the range of the training series, with "
                    f"values such as {x[is_far][0]:g}; convert it to their unit, or leave it out"
                )
            scaled = _interpolated(centred, is_fill | is_gap) / self.unit
            result.append(torch.from_numpy(scaled.clip(-_MAX_NORMALISED, _MAX_NORMALISED)).float())
        if with_gaps:
            warn(
                f"{len(with_gaps)} series of X have gaps of NaN, the first being series "
                f"{with_gaps[0]}. They are interpolated linearly; fill them yourself if that is "
                "wrong for your data"
            )
        if with_fill_values:
            i, value = with_fill_values[0]
            warn(
                f"{len(with_fill_values)} series of X have values far outside the range of all "
                f"others, such as {value:g} in series {i}. They are taken for fill values, and "
                "interpolated; replace them by NaN, or clip them if they are real"
            )
        return result


def _range_of(values: np.ndarray) -> tuple[float, float, float]:
    """Return the fields of a `Scaling` for one channel's `values` (n,), which may hold NaN."""
    values = values[~np.isnan(values)]
    if not len(values):
        return 0.0, 1.0, np.inf
    distances = np.abs(values - np.quantile(values, 0.5, method="lower"))
    largest = np.unique(distances[distances > 0])[-_MAX_FILL_VALUES - 1 :]
    jumps = np.flatnonzero(largest[1:] / _FILL_RATIO > largest[:-1])
    is_far = distances > (largest[jumps[0]] if len(jumps) else np.inf)
    real = values[~(is_far & _can_be_fill_value(values, distances))]
    if real.min() == real.max():
        return real[0], 1.0, np.inf
    # The limit must still tell the fill values apart when it is measured from the mean.
    offset, extent = real.mean(), np.ptp(real)
    return offset, extent * ((real - offset) / extent).std(), _FILL_RATIO / 4 * extent


def _can_be_fill_value(values: np.ndarray, deviations: np.ndarray) -> np.ndarray:
    """Return which `values` are large, or lie far from the others, as a 0 among pressures does."""
    return np.maximum(np.abs(values), np.abs(deviations)) >= _MIN_FILL_SIZE


def _interpolated(x: np.ndarray, missing: np.ndarray) -> np.ndarray:
    """Fill the `missing` samples of `x` (channels, T) in place. An empty channel becomes zero."""
    for c in np.flatnonzero(missing.any(1)):
        gaps, known = np.flatnonzero(missing[c]), np.flatnonzero(~missing[c])
        x[c, gaps] = np.interp(gaps, known, x[c, known]) if len(known) else 0
    return x
