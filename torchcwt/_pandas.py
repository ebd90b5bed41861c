"""Recognising pandas' objects without importing pandas, and checking that their index is even."""

import sys
from typing import Any

import numpy as np

from ._warnings import warn

# A step is uneven outside these multiples of the median one. The range admits calendar months,
# daylight saving and rounded times, but no missing sample.
_SHORTEST_STEP, _LONGEST_STEP = 0.5, 1.75
# A change of rate is found by how far the times stray from a straight line, in steps or as a share
# of the whole span, whichever is more.
_MAX_DRIFT_STEPS, _MAX_DRIFT_SHARE = 2, 0.01
# Stock exchanges close for up to 7 working days in a row, and for up to 8% of them in all.
_MAX_HOLIDAYS_IN_A_ROW, _MAX_HOLIDAY_SHARE = 7, 0.1
_DAY = 86_400


def is_pandas(values: Any) -> bool:
    pandas = sys.modules.get("pandas")  # If it is not imported, no object can be one of its own.
    return pandas is not None and isinstance(values, pandas.Series | pandas.DataFrame)


def warn_if_uneven(name: str, values: Any, dim: int) -> None:
    """Warn if `values` is a pandas object whose labels on the axis `dim` are uneven times."""
    if not is_pandas(values) or len(index := values.axes[dim]) < 3:
        return
    times = index.to_timestamp() if hasattr(index, "to_timestamp") else index
    if times.inferred_type == "date":
        times = sys.modules["pandas"].DatetimeIndex(times)
    if times.dtype.kind in "mM":
        steps = (times[1:] - times[:-1]).total_seconds().to_numpy()
    elif times.dtype.kind in "iuf" and times.is_monotonic_increasing:  # Others are no times.
        steps = np.diff(times.to_numpy(float))
    else:
        return
    steps = -steps if times.is_monotonic_decreasing else steps
    if _is_even(steps) or (times.dtype.kind == "M" and _are_working_days(times, steps)):
        return
    worst = int(np.abs(steps - np.median(np.nan_to_num(steps))).argmax())
    warn(
        f"{name} has an uneven index, which goes from {index[worst]} to {index[worst + 1]} in one "
        "step, but its samples are taken to be evenly spaced; put them on an even grid, as with "
        f'{name}.resample("D").mean().interpolate(), or pass {name}.to_numpy() if this is meant'
    )


def _is_even(steps: np.ndarray) -> bool:
    usual = np.median(steps)
    if not (_SHORTEST_STEP * usual <= steps.min() and steps.max() < _LONGEST_STEP * usual):
        return False
    drift = np.abs(np.cumsum(steps - steps.mean())).max()
    return drift <= max(_MAX_DRIFT_STEPS * usual, _MAX_DRIFT_SHARE * steps.sum())


def _are_working_days(times: Any, steps: np.ndarray) -> bool:
    """Return whether `times` has one sample a day, apart from a weekend and from holidays."""
    if not _SHORTEST_STEP * _DAY <= steps.min() < _LONGEST_STEP * _DAY:
        return False
    days = np.sort(times.tz_localize(None).to_numpy().astype("datetime64[D]"))
    is_working = np.isin(range(7), times.day_of_week)
    holidays = np.busday_count(days[:-1], days[1:], is_working) - 1
    allowed = _MAX_HOLIDAYS_IN_A_ROW + _MAX_HOLIDAY_SHARE * len(days)
    few = holidays.max() <= _MAX_HOLIDAYS_IN_A_ROW and holidays.sum() <= allowed
    return few and not is_working.all()
