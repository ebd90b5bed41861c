"""Recognising pandas' objects without importing pandas, and checking that their index is even."""

import sys
from datetime import date, timedelta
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
_SECOND, _DAY = np.timedelta64(1, "s"), 86_400
_A_MONDAY = np.datetime64("2001-01-01")


def is_pandas(values: Any) -> bool:
    pandas = sys.modules.get("pandas")  # If it is not imported, no object can be one of its own.
    return pandas is not None and isinstance(values, pandas.Series | pandas.DataFrame)


def as_numpy_times(values: Any, local: bool = False) -> np.ndarray:
    """Return dates and periods (T,) as `datetime64`, and durations as `timedelta64`.

    Dates with a time zone become UTC, or with `local` the time on their own clock. Anything else
    is only turned into an array.
    """
    if getattr(getattr(values, "dtype", None), "tz", None):
        index = sys.modules["pandas"].DatetimeIndex(values)
        return (index.tz_localize(None) if local else index.tz_convert(None)).to_numpy()
    array = np.asarray(values)
    if array.dtype != object or not len(array):
        return array
    if all(hasattr(item, "asfreq") for item in array):
        # These are periods. Before pandas 3, their `to_timestamp` fails for years before 1677.
        periods = sys.modules["pandas"].PeriodIndex(array)
        unit = "ns" if periods.freqstr.endswith("ns") else "us"
        return periods.asfreq(unit, "start").asi8.astype(f"datetime64[{unit}]")
    if all(isinstance(item, date | timedelta) for item in array):
        return np.array([_as_numpy_time(item, local) for item in array])
    return array


def _as_numpy_time(item: Any, local: bool) -> np.generic:
    if item != item:  # This is pandas' NaT.
        return np.datetime64("NaT", "us")
    if getattr(item, "tzinfo", None):
        item = item.replace(tzinfo=None) - (timedelta() if local else item.utcoffset())
    if hasattr(item, "to_numpy"):  # NumPy would drop the nanoseconds of pandas' objects.
        return item.to_numpy()
    return np.datetime64(item, "us") if isinstance(item, date) else np.timedelta64(item)


def warn_if_uneven(name: str, values: Any, dim: int) -> None:
    """Warn if `values` is a pandas object whose labels on the axis `dim` are uneven times."""
    if not is_pandas(values) or len(index := values.axes[dim]) < 3:
        return
    times = as_numpy_times(index)
    if times.dtype.kind in "mM":
        steps = np.diff(times) / _SECOND
    elif times.dtype.kind in "iuf" and index.is_monotonic_increasing:  # Others are no times.
        steps = np.diff(times).astype(float)  # A float cannot hold the nanoseconds since 1970.
    else:
        return
    steps = -steps if (steps <= 0).all() else steps
    if _is_even(steps) or (times.dtype.kind == "M" and _are_working_days(index, steps)):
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


def _are_working_days(index: Any, steps: np.ndarray) -> bool:
    """Return whether `index` has one sample a day, apart from a weekend and from holidays."""
    if not _SHORTEST_STEP * _DAY <= steps.min() < _LONGEST_STEP * _DAY:
        return False
    days = np.sort(as_numpy_times(index, local=True).astype("datetime64[D]"))
    is_working = np.isin(range(7), (days - _A_MONDAY).astype(int) % 7)
    holidays = np.busday_count(days[:-1], days[1:], is_working) - 1
    allowed = _MAX_HOLIDAYS_IN_A_ROW + _MAX_HOLIDAY_SHARE * len(days)
    few = holidays.max() <= _MAX_HOLIDAYS_IN_A_ROW and holidays.sum() <= allowed
    return few and not is_working.all()
