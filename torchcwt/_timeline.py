"""The time axis of a picture: where each sample lies, and its labels. This needs Matplotlib."""

from datetime import date, tzinfo
from typing import Any

import numpy as np
from matplotlib import dates
from matplotlib.axes import Axes
from numpy.typing import ArrayLike
from torch import Tensor

from . import _checks

_DAYS_IN = {
    "ms": 1 / 86_400_000,
    "s": 1 / 86_400,
    "minutes": 1 / 1440,
    "hours": 1 / 24,
    "days": 1,
    "weeks": 7,
    "months": 365.25 / 12,
    "years": 365.25,
}
_UNIT_TOLERANCE = 0.05  # This lets 252 working days count as a year.


class Timeline:
    """Maps a layer's times, which start at 0 and are in 1 / `sample_rate`, to those that are shown.

    Args:
        start: The time to show for the first sample.
        times: Instead of `start`, the numbers or dates (T,) to show for the samples.

    Attributes:
        length: The number of `times`, or None without them.
    """

    def __init__(self, sample_rate: float, start: float, times: Any) -> None:
        self._rate, self._start = sample_rate, _checks.number("start", start)
        self.length: int | None = None
        self._are_dates = False
        self._zone: tzinfo | None = None
        if times is not None:
            if start:
                raise ValueError(f"start={start!r} conflicts with times; leave it out")
            self._times = self._as_numbers(times)
            self.length = len(self._times)

    def place(self, own_times: ArrayLike) -> np.ndarray:
        """Return the coordinates of the layer's times. Beyond the signal they go on evenly."""
        if self.length is None:
            return np.asarray(own_times) + self._start
        samples = np.asarray(own_times) * self._rate
        beyond = samples - samples.clip(0, self.length - 1)
        return np.interp(samples, np.arange(self.length), self._times) + beyond * self._step()

    def unit(self) -> str | None:
        """Return the name of 1 / `sample_rate`, if dates tell it."""
        if not self._are_dates:
            return None
        days = self._step() * self._rate
        names = (name for name, size in _DAYS_IN.items() if abs(days / size - 1) < _UNIT_TOLERANCE)
        return next(names, "samples" if self._rate == 1 else f"{days:.3g} d")

    def label(self, ax: Axes, given_unit: str | None, default_unit: str) -> None:
        """Give the horizontal axis its label, and dates their ticks."""
        if self._are_dates:
            ax.xaxis_date(self._zone)
            ax.xaxis.set_major_locator(locator := dates.AutoDateLocator(self._zone))
            ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, self._zone))
            ax.set_xlabel("date")
        else:  # The unit of the user's own times is known only if they name it.
            ax.set_xlabel(f"time ({default_unit})" if given_unit or not self.length else "time")

    def _step(self) -> float:
        return float(np.diff(self._times).mean()) if len(self._times) > 1 else 1 / self._rate

    def _as_numbers(self, times: Any) -> np.ndarray:
        """Check `times` and return them as floats. Dates become days, as in Matplotlib."""
        values = np.asarray(times.detach().cpu() if isinstance(times, Tensor) else times)
        if values.ndim != 1 or not len(values):
            raise ValueError(f"times has shape {values.shape}; pass one time for each sample")
        if hasattr(values[0], "to_timestamp"):  # These are pandas' periods, such as months.
            values = np.array([period.to_timestamp() for period in values])
        if values.dtype.kind == "M" or isinstance(values[0], date):
            self._are_dates, self._zone = True, getattr(values[0], "tzinfo", None)
            values = dates.date2num(values)
        elif values.dtype.kind not in "iuf":
            raise TypeError(
                f"times holds {values[0]!r}; pass numbers or dates, as from pandas.to_datetime"
            )
        values = values.astype(float)
        if not (is_good := np.isfinite(values) & np.r_[True, np.diff(values) > 0]).all():
            i = int(is_good.argmin())
            raise ValueError(
                f"times[{i}] is {np.asarray(times)[i]}, which is not later than the one before; "
                "sort the signal by time, and remove any repeated or missing times"
            )
        return values
