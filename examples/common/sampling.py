"""Finding a table's time columns, and its sample rate from those or from its remarks."""

import math
import re
from dataclasses import dataclass
from datetime import datetime, timedelta
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .tables import DAY, Column, Table
from .text import InputError, folded

SECONDS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "min": 60.0, "h": 3600.0}
_UNIT_SPELLINGS = {
    "ms": "ms|msecs?|millis(econds?)?",
    "us": "us|usecs?|micros(econds?)?",
    "ns": "ns|nsecs?|nanos(econds?)?",
    "min": "mins?|minutes?",
    "h": "h|hours?",
    "s": "s|secs?|seconds?",
}
_TIME = re.compile(
    r"(.*\b)?(time(stamp)?s?(ms|sec|s)?|datetime|zeit|temps|tiempo|elapsed)\b.*"
    r"|t( .*|[(\[].*)?|secs?|seconds|ms|millis(econds)?"
)
_INDEX = re.compile(
    r"|(sample|row|frame|point|packet)?s? ?(index|idx|number|num|no|nr|id|#|n|i)?\.?|unnamed.*"
)
_VALUE = r"[\s\"',;:=]+(\d+(?:[.,]\d+)?(?:e[-+]?\d+)?|\.\d+)\s*(\w*)"
_NAMED_UNIT = r"\s*(?:[(\[]?((?<=[(\[])\w+|[km]?hz|[mu]?s(?:ec)?)[)\]]?)?"
_RATE = re.compile(rf"\b(?:sampl\w*\s*(?:rate|freq\w*)|fs|srate|sfreq){_NAMED_UNIT}{_VALUE}")
_STEP = re.compile(rf"\b(?:dt|time\s*step|sampl\w*\s*(?:interval|period)){_NAMED_UNIT}{_VALUE}")


@dataclass(frozen=True)
class Wishes:
    """The user's options for reading a file. Each overrides what would be detected.

    Attributes:
        columns: The names or numbers of the signals to read.
        time_column: The name or number of the column of times, or "none".
        decimal: The decimal mark.
        skip_lines: The number of lines above the numbers.
        rate_option: The command-line option that gives `sample_rate`, for error messages.
    """

    sample_rate: float | None = None
    columns: tuple[str, ...] = ()
    time_column: str | None = None
    time_unit: str | None = None
    decimal: str | None = None
    skip_lines: int | None = None
    rate_option: str = "--sample-rate"


class Sampling(NamedTuple):
    """The time axis of a table.

    Attributes:
        source: Where the rate comes from, in words.
        time: The column of times, unless the user's sample rate contradicts it.
        start: The time of the first row in seconds, if a column of numbers gives it.
        signals: The columns that are neither time nor an index.
    """

    rate: float | None
    source: str
    time: Column | None
    start: float
    signals: list[Column]


def find_sampling(table: Table, wishes: Wishes, stated: float | None = None) -> Sampling:
    """Find the sample rate and the signals. `stated` is a rate from a field of the file's own."""
    counters, times, signals = _roles(table, wishes)
    stated = stated or _stated_rate(table.remarks)
    rate, time, start, source = stated, None, 0.0, "from the header"
    if wishes.time_column != "none":
        for counter in counters:
            _check_row_counter(table.path, counter)
        # Of several time columns, numbers are the most precise and a bare date is the least.
        order = sorted(times, key=lambda c: ("number", "clock", "date").index(c.kind))
        time = (times if wishes.time_column else order)[0] if times else None
    if time is not None:
        unit = _unit_of(time, wishes.time_unit)
        own = _rate(table.path, time, SECONDS[unit], wishes, bool(wishes.sample_rate or stated))
        start = float(time.values[0]) * SECONDS[unit]
        bare = time.kind == "number" and not (wishes.time_unit or _named_unit(time))
        if own and stated and not math.isclose(own, stated, rel_tol=1e-2):
            if not wishes.sample_rate and not wishes.time_column:
                raise InputError(
                    f"{table.path} says {stated:g} Hz, but {time.label} gives {own:g} Hz; give "
                    f"{wishes.rate_option}, or --time-unit"
                )
            stated = None
        if own and not stated:
            rate = own
            source = f"from {time.label}" + f", taken as {unit} (--time-unit)" * bare
    if wishes.sample_rate is None:
        return Sampling(rate, source, time, start, signals)
    if rate and not math.isclose(rate, wishes.sample_rate, rel_tol=1e-3):
        source = f"from {wishes.rate_option}, not {rate:g} Hz {source}"
        return Sampling(wishes.sample_rate, source, None, start, signals)
    return Sampling(wishes.sample_rate, f"from {wishes.rate_option}", time, start, signals)


def time_column(
    sampling: Sampling, elapsed: np.ndarray, began: datetime | None = None
) -> tuple[str, list[str]]:
    """Return the name and the cells of an output file's time column, in the style of the input's.

    `elapsed` (samples,) holds the seconds since the first sample.
    """
    time = sampling.time
    if time is None and began is not None:
        moments = (began + timedelta(seconds=float(seconds)) for seconds in elapsed)
        return "time", [moment.isoformat(timespec="microseconds") for moment in moments]
    if time is None:
        return "time", [f"{seconds:.15g}" for seconds in sampling.start + elapsed]
    if time.kind != "number" and time.cells is not None:
        return time.name or "time", time.cells.tolist()
    name = time.name if _unit_of(time, None) == "s" else time.header
    return name or "time", [repr(value) for value in time.values.tolist()]


def _roles(table: Table, wishes: Wishes) -> tuple[list[Column], list[Column], list[Column]]:
    """Sort the columns into those that count the rows, those that hold times, and the signals."""
    chosen, first = [table.find(wish, "--column") for wish in wishes.columns], table.columns[0]
    alone = len(table.columns) == 1
    free = [] if alone else [column for column in table.columns if column not in chosen]
    counters = [column for column in free if _is_row_counter(column, column is first)]
    times = [column for column in free if column not in counters and _is_time(column)]
    if wishes.time_column not in (None, "none"):
        times.insert(0, table.find(str(wishes.time_column), "--time-column"))
    elif not (wishes.time_column or times or counters) and first in free and _rises(first):
        times = [first]
    signals = chosen or [column for column in table.columns if column not in counters + times]
    if not signals or (alone and not chosen and _is_time(first) and _rises(first)):
        raise InputError(f"{table.path} seems to hold only times; name a signal with --column")
    return counters, times, signals


def _named_unit(column: Column) -> str | None:
    """Return the unit of time that a column's name or unit mentions, if there is one."""
    texts = folded(column.unit), re.sub(r"^time(stamp)?", "time ", folded(column.name))
    found = (
        u for t in texts for u, words in _UNIT_SPELLINGS.items() if re.search(rf"\b({words})\b", t)
    )
    return next(found, None)


def _epoch_unit(column: Column) -> str | None:
    """Return the unit in which a rising column holds Unix times from 2001 to 2096, if any does."""
    first, last = column.values[[0, -1]]
    units = [u for u in ("s", "ms", "us", "ns") if 1e9 < first * SECONDS[u] < 4e9]
    return units[0] if units and last > first and not (np.diff(column.values) < 0).any() else None


def _unit_of(column: Column, wish: str | None) -> str:
    if column.kind != "number":
        return "s"
    return wish or _named_unit(column) or _epoch_unit(column) or "s"


def _is_time(column: Column) -> bool:
    if column.kind != "number" or _epoch_unit(column):
        return True
    name, steps = folded(column.name), np.diff(column.values)
    # "T" may be a temperature, and "time" may be part of any name. So the values must seldom fall.
    return bool(_TIME.fullmatch(name)) and 10 * (steps < 0).sum() <= max(len(steps), 10)


def _rises(column: Column) -> bool:
    """Return whether a column rises in steps that are mostly equal, which no signal does."""
    steps = np.diff(column.values[np.isfinite(column.values)])
    usual = np.median(steps) if len(steps) else 0
    return bool(usual > 0 and np.mean(abs(steps - usual) <= 0.51 * usual) >= 0.75)


def _is_row_counter(column: Column, is_first: bool) -> bool:
    """Return whether a column numbers the rows. It may start again now and then."""
    steps, name = np.diff(column.values), folded(column.name)
    if column.kind != "number" or not len(steps) or np.mean(steps == 1) < 0.75:
        return False
    return bool(_INDEX.fullmatch(name)) if not is_first else not _TIME.fullmatch(name)


def _check_row_counter(path: Path, column: Column) -> None:
    """Refuse a counter that skips a value, since that means that rows are missing."""
    values = column.complete(path)
    wraps = (values[:-1] == values.max()) & (values[1:] == values.min())
    if len(breaks := np.flatnonzero((np.diff(values) != 1) & ~wraps)):
        row = breaks[0] + 1
        raise InputError(
            f"{path}, {column.place(row)}: {column.label} counts the rows, but goes from "
            f"{values[row - 1]:g} to {values[row]:g}; fill the gap, or give --time-column none"
        )


def _stated_rate(remarks: list[str]) -> float | None:
    """Return the rate in hertz from a remark that gives a sample rate or a time step."""
    for line in map(folded, remarks):
        for pattern in _RATE, _STEP:
            if (found := pattern.search(line)) and (value := float(found[2].replace(",", "."))):
                unit = found[1] or found[3]
                if pattern is _RATE:
                    return value * {"khz": 1e3, "mhz": 1e6}.get(unit, 1)
                named = (u for u, words in _UNIT_SPELLINGS.items() if re.fullmatch(words, unit))
                return 1 / (value * SECONDS[next(named, "s")])
    return None


def _rate(path: Path, time: Column, unit: float, wishes: Wishes, known: bool) -> float | None:
    """Return the rate in hertz of a column of times, or None if the times do not determine it.

    The times may be rounded, and `unit` is their unit in seconds. If the rate is `known` from
    elsewhere, they may also jitter. A gap is an error.
    """
    values = time.complete(path)
    if len(values) < 2:
        return None
    offsets, rows = values - values[0], np.arange(len(values))
    steps = np.diff(offsets)
    usual, mean = np.median(steps), offsets[-1] / rows[-1]
    noise = 4 * np.spacing(abs(values).max())
    resolution = 10.0 ** next(
        (d for d in range(0, -10, -1) if abs(offsets - offsets.round(-d)).max() <= noise), -10
    )

    def refuse(row: int, remedy: str) -> InputError:
        shown = values[row] if time.cells is None else time.cells.iloc[row]
        return InputError(
            f"{path}, {time.place(row)}: {time.label} leaves its even steps at {shown}; "
            f"{remedy}, or give --time-column none and {wishes.rate_option}"
        )

    if time.kind == "date":  # Weekends, holidays and months of different lengths are no gaps.
        if len(bad := np.flatnonzero((steps <= 0) | (steps > max(1.6 * usual, 5 * DAY)))):
            raise refuse(bad[0] + 1, "sort the rows from old to new and fill any gap")
        return None
    regular = (
        usual > 0 and np.mean(abs(steps - usual) <= max(0.3 * usual, resolution * 1.01)) >= 0.75
    )
    # Where several rows have the same rounded time, no single gap can be seen.
    jumps = (steps > 1.6 * min(mean, usual + resolution)) | (steps < 0.4 * usual - noise)
    if regular and mean > 0.99 * resolution and jumps.any():
        raise refuse(int(jumps.argmax()) + 1, "fill the gap or cut the record there")
    slope, intercept = np.polyfit(rows, offsets, 1)
    spread = np.ptp(offsets - intercept - slope * rows)
    if slope <= 0 or spread > max(0.6 * slope, 1.1 * resolution if resolution > slope / 2 else 0):
        if known and slope > 0 and not regular:
            return None
        raise refuse(int(abs(steps - mean).argmax()) + 1, "resample the record")
    # Prefer the rate or the step with the fewest digits that fits the times about as well.
    for digits in range(1, 13):
        for step in (
            1 / float(f"{1 / (slope * unit):.{digits}g}"),
            float(f"{slope * unit:.{digits}g}"),
        ):
            if np.ptp(offsets - step / unit * rows) <= 1.2 * spread + noise + 1e-9 * slope:
                return float(f"{1 / step:.14g}")
    return 1 / (slope * unit)
