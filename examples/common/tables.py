"""Reading columns of numbers and times from text, in the many forms that programs save them in."""

import io
import re
import warnings
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

import numpy as np
import pandas as pd

from .layout import (
    BRACKETED,
    CLOCK,
    DURATION,
    HALF_DAY,
    NUMBER,
    SPACED,
    SPACES,
    SUFFIX,
    Layout,
    cells_of,
    find_layout,
    is_comment,
    is_rule,
    join_quoted_lines,
)
from .text import InputError, folded, read_lines

DAY = 86_400
_TRANSPOSED_RATIO = 16  # With this many columns for each row, time runs along the lines.
# This matches a remark that names the number which stands for a missing value, such as -999.
_MISSING = re.compile(
    r"\b(?:missing|no ?data|fill) ?(?:value|flag)[ \t\"',;:=]+(-?\d+(?:[.,]\d+)?(?:e[-+]?\d+)?)"
)
# This matches a number with separated thousands, given that separator and the decimal mark.
_GROUPED = r"[-+]?[1-9]\d{{0,2}}(?:{}\d{{3}})+(?:{}\d*)?"


@dataclass(frozen=True, eq=False)
class Column:
    """One column of numbers, or of dates or clock times in seconds from the first.

    Attributes:
        number: Its position in the file, counted from 1.
        values: The numbers (rows,), with NaN where a cell is empty or is not a number.
        unit: A unit that the file gives apart from the name, such as in a row of units.
        cells: For a text file, the cells as they were written, indexed by line number.
    """

    number: int
    name: str
    values: np.ndarray
    unit: str = ""
    kind: Literal["number", "clock", "date"] = "number"
    cells: pd.Series | None = None

    @property
    def header(self) -> str:
        return f"{self.name} ({self.unit.strip('()[]')})".lstrip() if self.unit else self.name

    @property
    def label(self) -> str:
        return repr(self.header) if self.name else f"column {self.number}"

    def place(self, row: int) -> str:
        """Describe where a row is in the file, for an error message."""
        return f"sample {row}" if self.cells is None else f"line {self.cells.index[row]}"

    def complete(self, path: Path) -> np.ndarray:
        """Return the values (rows,), or raise an error if any is missing."""
        if len(gaps := np.flatnonzero(~np.isfinite(self.values))):
            cell = self.values[gaps[0]] if self.cells is None else repr(self.cells.iloc[gaps[0]])
            raise InputError(
                f"{path}, {self.place(gaps[0])}: {self.label} is {cell}, the first of {len(gaps)} "
                "values that are missing or not finite; fill the gap, or cut the record there"
            )
        return self.values


@dataclass(frozen=True)
class Table:
    """The columns of a file that are not text.

    Attributes:
        remarks: The lines above them, other than their names and units.
        notes: What was decided about the file, to be shown to the user.
    """

    path: Path
    columns: list[Column]
    remarks: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def find(self, wish: str, option: str) -> Column:
        """Return the column whose name, with or without its unit, or whose number is `wish`.

        `option` is the command-line option that `wish` came from, for the error message.
        """
        for key in (
            lambda c: folded(c.name),
            lambda c: folded(re.sub(r"[(\[].*", "", c.name)),
            lambda c: str(c.number),
        ):
            if len(found := [c for c in self.columns if key(c) == folded(wish)]) == 1:
                return found[0]
        raise InputError(
            f"{option} {wish} is not one column of {self.path}; give a name or a number of these: "
            + ", ".join(f"{c.number} {c.name!r}".removesuffix(" ''") for c in self.columns)
        )


def read_table(path: Path, decimal: str | None = None, skip_lines: int | None = None) -> Table:
    """Read cells that are separated by semicolons, tabs, bars, commas or spaces."""
    return parse_table(path, read_lines(path), decimal, skip_lines)


def parse_table(
    path: Path, lines: list[str], decimal: str | None = None, skip_lines: int | None = None
) -> Table:
    """Like `read_table`, for lines that have already been read."""
    if skip_lines is not None and not 0 <= skip_lines < len(lines):
        raise InputError(f"--skip-lines {skip_lines} is not valid; give 0 to {len(lines) - 1}")
    numbered = join_quoted_lines(lines)
    skip = None if skip_lines is None else sum(n <= skip_lines for n in numbered)
    layout = find_layout(path, [*numbered.values()], decimal, skip)
    cells, columns, texts = _cells(path, numbered, layout), [], []
    marks = _MISSING.findall(folded("\n".join(layout.remarks)))
    missing = [float(mark.replace(",", ".")) for mark in marks]
    numeric = {
        i: _strip_units(path, cells[i]) for i, kind in enumerate(layout.kinds) if kind == "number"
    }
    numbers = pd.concat([bare for bare, _ in numeric.values()])
    commas = decimal == "," if decimal else _has_commas(path, numbers, layout.separator)
    for i, (kind, name) in enumerate(zip(layout.kinds, layout.names, strict=True)):
        if kind == "number":
            bare, unit = numeric[i]
            values, unit = _numbers(bare, commas), unit or layout.units[i]
            values[np.isin(values, missing)] = np.nan
            columns.append(Column(i + 1, name, values, unit, cells=cells[i]))
        elif kind == "time":
            columns.append(_times(i + 1, name, cells[i]))
        else:
            texts.append(repr(name) if name else f"column {i + 1}")
    notes = {
        "decimal commas": commas,
        "numbers in brackets taken as negative": any(
            cells[i][bare != ""].str.startswith("(").any() for i, (bare, _) in numeric.items()
        ),
        f"numbers from line {[*numbered][layout.first]}": layout.first,
        f"no numbers in {', '.join(texts)}": texts,
    }
    applicable = [note for note, applies in notes.items() if applies]
    if len(columns) >= _TRANSPOSED_RATIO * len(cells) and not texts and not any(layout.names):
        rows = np.stack([column.values for column in columns], 1)
        columns = [Column(i, "", row) for i, row in enumerate(rows, 1)]
        applicable.append("each line taken as a column")
    return Table(path, columns, layout.remarks, applicable)


def parse_numbers(path: Path, cells: pd.Series, separator: str) -> np.ndarray:
    """Return the numbers (n,) in `cells`, which are indexed by line, and NaN for anything else."""
    with suppress(ValueError):  # Plain numbers need none of the far slower patterns.
        return cells.to_numpy(object).astype(float)
    bare, _ = _strip_units(path, cells)
    return _numbers(bare, _has_commas(path, bare, separator))


def _cells(path: Path, lines: dict[int, str], layout: Layout) -> pd.DataFrame:
    """Return the cells as strings, indexed by line number as the `lines` are.

    An empty line is kept as a missing value wherever it could stand for a sample.
    """
    kept = {n: line for n, line in [*lines.items()][layout.first :] if not is_comment(line)}
    filled = [n for n, line in kept.items() if line.strip(' \t,;|"')]
    if len(filled) > 1 and is_rule(kept[filled[-1]]):
        filled.pop()
    width, separator = len(layout.kinds), layout.separator
    double_spaced = len(filled) > 2 and set(np.diff(filled).tolist()) == {2}
    kept = {
        n: line
        for n, line in kept.items()
        if filled[0] <= n <= filled[-1] or (n < filled[0] and line.strip())
    }
    if width > 1 or double_spaced:
        kept = {n: line for n, line in kept.items() if line.strip(" ")}
    if separator == SPACES:
        separator, kept = "\t", {n: "\t".join(cells_of(line, SPACES)) for n, line in kept.items()}
    max_cells = max(line.count(separator) for line in kept.values()) + 1
    try:
        cells = pd.read_csv(
            io.StringIO("\n".join(kept.values()) + "\n"),
            sep=separator,
            names=range(max(max_cells, width)),
            dtype=str,
            keep_default_na=False,
            skip_blank_lines=False,
            skipinitialspace=True,
        ).set_axis(list(kept))
    except ValueError:
        raise InputError(f"{path} has a quotation mark that is never closed; remove it") from None
    cells = cells.fillna("").apply(lambda column: column.str.strip(" \t'"))
    # Text after the last column is a remark, but a number there means that the cells are shifted.
    for _, column in cells.iloc[:, width:].items():
        if len(shifted := column.index[column.str.fullmatch(NUMBER)]):
            raise InputError(
                f"{path}, line {shifted[0]}: {lines[shifted[0]].strip()[:60]!r} has more than "
                f"the {width} cell(s) of the other lines; correct it, or give --skip-lines"
            )
    return cells


def _strip_units(path: Path, cells: pd.Series) -> tuple[pd.Series, str]:
    """Return the cells without a trailing unit or spaces between thousands, and that unit.

    A number in brackets becomes negative, and a cell that is not a number becomes empty.
    """
    if not cells.str.contains(r"[^\d.,eE+-]").any():
        return cells, ""
    cells = cells.str.replace(f"^{BRACKETED}", lambda m: "-" + m[1].lstrip("+-"), regex=True)
    parts = cells.str.extract(f"^({NUMBER}|{SPACED})(?:{SUFFIX})?$")
    numbers, units = parts[0], parts[1][parts[0].notna()].fillna("").drop_duplicates()
    if len(units) > 1:
        raise InputError(
            f"{path}, line {units.index[1]}: the unit changes from {units.iloc[0] or 'none'} to "
            f"{units.iloc[1] or 'none'}; give the whole column in one"
        )
    return numbers.fillna("").str.replace(" ", ""), "".join(units)


def _has_commas(path: Path, cells: pd.Series, separator: str) -> bool:
    """Return whether the decimal mark is a comma. Either mark may also separate thousands."""
    cells = cells[cells.str.fullmatch(NUMBER)]
    commas, points = (cells[cells.str.contains(mark, regex=False)] for mark in ",.")
    if not len(commas) or not commas.str.fullmatch(_GROUPED.format(",", r"\.")).all():
        return len(commas) > 0
    if commas.str.contains(r",.*[,.]").any():
        return False
    if not points.str.fullmatch(_GROUPED.format(r"\.", ",")).all():
        return False
    if len(points) and separator not in ",;":
        raise InputError(f"{path} has both {commas.iloc[0]} and {points.iloc[0]}; give --decimal")
    return not len(points) or separator == ";"


def _numbers(cells: pd.Series, commas: bool) -> np.ndarray:
    """Parse cells whose decimal mark is a comma or a point, and return float64 (rows,)."""
    thousands, mark = (r"\.", ",") if commas else (",", r"\.")
    grouped = cells.str.fullmatch(_GROUPED.format(thousands, mark))
    if grouped[cells.str.contains(thousands)].all():
        cells = cells.str.replace(thousands, "", regex=True)
    plain = cells.str.replace(",", ".") if commas else cells
    plain = plain.where(plain.str.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)([eEdD][-+]?\d+)?"), "nan")
    return plain.str.replace("[dD]", "e", regex=True).to_numpy(object).astype(float)


def _times(number: int, name: str, cells: pd.Series) -> Column:
    """Parse durations, clock times or dates into a column of seconds since its first row."""
    text = cells.str.replace(r"(?<=:\d\d),", ".", regex=True)
    if text.str.fullmatch(DURATION).mean() > 0.5:
        seconds = pd.to_timedelta(text, errors="coerce").dt.total_seconds().to_numpy()
        return Column(number, name, seconds - seconds[0], "", "clock", cells)
    if text.str.fullmatch(HALF_DAY).mean() > 0.5:
        moments = pd.to_datetime(text, errors="coerce", format="mixed")
        text = moments.dt.strftime("%H:%M:%S.%f").fillna("")
    if text.str.fullmatch(CLOCK).mean() > 0.5:
        text = text.str.strip("[]")
        full = text.where(
            text.str.count(":") == 2, ("0:" + text).where(text.str.contains(r"\."), text + ":00")
        )
        seconds = pd.to_timedelta(full, errors="coerce").dt.total_seconds().to_numpy()
        midnights = np.cumsum(np.diff(seconds, prepend=0) < -DAY / 2)
        return Column(number, name, seconds + DAY * midnights - seconds[0], "", "clock", cells)

    def parsed(**options: object) -> np.ndarray:
        with warnings.catch_warnings(action="ignore"):
            moments = pd.to_datetime(text, errors="coerce", utc=True, **options)
        return (moments - moments.bfill().iloc[0]).dt.total_seconds().to_numpy()

    # Choose the order of day and month that parses the most rows, and gives the most even steps.
    ways = (
        [{"format": "ISO8601"}] if re.match(r"\d{4}-", text.iloc[0]) else [{}, {"dayfirst": True}]
    )
    seconds = min(
        (parsed(**way) for way in ways),
        key=lambda s: (np.isnan(s).sum(), np.ptp(np.nan_to_num(np.diff(s, prepend=0)))),
    )
    return Column(number, name, seconds, "", "clock" if ":" in text.iloc[0] else "date", cells)
