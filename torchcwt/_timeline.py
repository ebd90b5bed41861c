"""The time axis of a picture: where each sample lies, and its labels. This needs Matplotlib."""

from datetime import tzinfo
from typing import Any

import numpy as np
from matplotlib import dates
from matplotlib.axes import Axes
from numpy.typing import ArrayLike
from torch import Tensor

from . import _checks
from ._pandas import as_numpy_times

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
# Floats must resolve a step between two times this finely. Matplotlib's dates resolve 0.3 µs.
_MIN_RESOLUTION = 30


class Timeline:
    """Maps a layer's times, which start at 0 and are in 1 / `sample_rate`, to those that are shown.

    Args:
        start: The time to show for the first sample.
        times: Instead of `start`, the numbers, dates or durations (T,) to show for the samples.
            If floats cannot tell them apart, the time since the first is shown.

    Attributes:
        length: The number of `times`, or None without them.
    """

    def __init__(self, sample_rate: float, start: float, times: Any) -> None:
        self._rate, self._start = sample_rate, _checks.number("start", start)
        self.length: int | None = None
        self._kind = "f"  # NumPy's letter for what is shown: numbers, dates (M) or durations (m).
        self._since = ""  # What the label says of the time at which the axis has its 0.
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
        """Return the name of 1 / `sample_rate`, if dates or durations tell it."""
        if self._kind not in "mM":
            return None
        days = self._step() * self._rate * (_DAYS_IN["s"] if self._kind == "m" else 1)
        names = (name for name, size in _DAYS_IN.items() if abs(days / size - 1) < _UNIT_TOLERANCE)
        return next(names, "samples" if self._rate == 1 else f"{days:.3g} d")

    def label(self, ax: Axes, given_unit: str | None, default_unit: str) -> None:
        """Give the horizontal axis its label, and dates their ticks."""
        if self._kind == "M":
            ax.xaxis_date(self._zone)
            ax.xaxis.set_major_locator(locator := dates.AutoDateLocator(self._zone))
            ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, self._zone))
            ax.set_xlabel("date")
        elif self._kind == "m":
            ax.set_xlabel(f"time{self._since} (s)")
        else:  # The unit of the user's own times is known only if they name it.
            unit = f" ({default_unit})" if given_unit or not self.length else ""
            ax.set_xlabel(f"time{self._since}{unit}")

    def _step(self) -> float:
        return float(np.diff(self._times).mean()) if len(self._times) > 1 else 1 / self._rate

    def _as_numbers(self, times: Any) -> np.ndarray:
        """Check `times`, and return floats: days for dates as in Matplotlib, and else seconds."""
        given = np.asarray(times := times.detach().cpu() if isinstance(times, Tensor) else times)
        if given.ndim != 1 or not len(given):
            raise ValueError(f"times has shape {given.shape}; pass one time for each sample")
        values = as_numpy_times(times)
        if values.dtype.kind not in "iufmM":
            raise TypeError(
                f"times holds {given[0]!r}; pass numbers or dates, as from pandas.to_datetime"
            )
        if not (is_good := np.isfinite(values) & np.r_[True, values[1:] > values[:-1]]).all():
            i = int(is_good.argmin())
            raise ValueError(
                f"times[{i}] is {given[i]}, which is not later than the one before; sort the "
                "signal by time, and remove any repeated or missing times"
            )
        numbers = _as_floats(values)
        if (np.diff(numbers) < _MIN_RESOLUTION * np.spacing(np.abs(numbers).max())).any():
            values, self._since = values - values[0], f" since {given[0]}"
        self._kind, self._zone = values.dtype.kind, getattr(given[0], "tzinfo", None)
        return _as_floats(values)


def _as_floats(times: np.ndarray) -> np.ndarray:
    if times.dtype.kind == "M":
        return dates.date2num(times)
    return times / np.timedelta64(1, "s") if times.dtype.kind == "m" else times.astype(float)
