"""Columns of numbers, as people and spreadsheets save them."""

import codecs
import csv
import re
import unicodedata
from collections import Counter
from pathlib import Path
from typing import NamedTuple

import numpy as np

_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([ed][-+]?\d+)?", re.IGNORECASE)
_GAP = re.compile(r"[-+]?(nan|inf|infinity|n/?a|null|#n/a|#[a-z/0]+[!?])", re.IGNORECASE)
_COMMENT = ("#", "%", "//", "!")
_AXIS = re.compile(r"time|period|freq", re.IGNORECASE)


class InputError(ValueError):
    """Something is wrong with a file or an option, and the message says what to do."""


class Table(NamedTuple):
    header: str  # All the text above the numbers.
    values: np.ndarray  # (rows, columns), with time or period first if the header tells.


def read_lines(path: Path) -> list[str]:
    data = path.read_bytes()
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    else:
        encoding = "utf-8-sig"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:  # Numbers read the same in every code page.
        text = data.decode("cp1252", errors="replace")
    if "\0" in text:
        raise InputError(f"{path} is not a text file; export it as CSV")
    plain = {0x2212: "-", 0x1A: None, 0xFEFF: None}
    return re.split(r"\r\n|\r|\n", unicodedata.normalize("NFKC", text).translate(plain))


def read_table(path: Path) -> Table:
    """Read numbers separated by semicolons, tabs, commas, bars or spaces, below any header."""
    lines = read_lines(path)
    probe = lines[:: max(1, len(lines) // 200)]
    separator = max(";\t,| ", key=lambda s: sum(len(_numbers(line, s) or ()) for line in probe))
    rows = [_numbers(line, separator) for line in lines]
    widths = Counter(len(row) for row in rows if row)
    if not widths:
        raise InputError(f"{path} has no line of numbers alone; save it without columns of text")
    width = widths.most_common(1)[0][0]
    first = next(i for i, row in enumerate(rows) if row and len(row) == width)
    if first and width > 1 and _is_damaged(lines[first - 1], separator, width):
        first -= 1
    for number, (line, row) in enumerate(zip(lines[first:], rows[first:], strict=True), first + 1):
        if row != [] and len(row or ()) != width:
            raise InputError(
                f"{path}, line {number}: {line.strip()[:60]!r} is not {width} number(s) like the "
                "other lines; correct or remove it"
            )
    values = np.array([row for row in rows[first:] if row])
    if not np.isfinite(values).all():
        raise InputError(f"{path} has a number too large to be a measurement; correct it")
    names = _cells("\n".join(lines[:first]).strip().rpartition("\n")[2], separator)
    if len(names) == width == 2 and _AXIS.match(names[1]) and not _AXIS.search(names[0]):
        values = values[:, ::-1]
    return Table("\n".join(lines[:first]), values)


def even_step(path: Path, times: np.ndarray) -> float:
    """The step of a column of times, which may have been rounded."""
    step = (times[-1] - times[0]) / max(len(times) - 1, 1)
    deviation = np.abs(times - times[0] - step * np.arange(len(times)))
    if step <= 0 or deviation.max() > 0.25 * step:
        worst = np.abs(np.diff(times, prepend=times[0] - step) - step).argmax()
        raise InputError(
            f"{path}: the first column must be times in even steps, but it breaks them at "
            f"{times[worst]:g} (row {worst + 1}); resample the record, or fill in the gap"
        )
    return float(f"{step:.9g}")


def _is_damaged(line: str, separator: str, width: int) -> bool:
    """Whether the line above the numbers is a row with a bad cell, rather than a heading."""
    cells = _cells(line, separator)
    if _numbers(line, separator) == []:
        return False
    if len(cells) != width:
        return separator != " " and separator in line and bool(_numbers(line, separator))
    numbers = [bool(_numbers(cell, ";")) for cell in cells]
    like_data = _GAP.fullmatch(cells[0]) or _NUMBER.fullmatch(cells[0].split()[-1])
    return numbers[0] or (any(numbers) and bool(like_data))


def _cells(line: str, separator: str) -> list[str]:
    if separator == " ":
        return [cell.strip('"') for cell in line.split()]
    try:
        cells = [
            c.strip() for c in next(csv.reader([line], delimiter=separator, skipinitialspace=True))
        ]
    except csv.Error:
        return [line]
    return [cell for cell in cells if cell]


def _numbers(line: str, separator: str) -> list[float] | None:
    """The line's numbers: none for a blank line or a comment, and None if it has other text."""
    if line.lstrip().startswith(_COMMENT) and not _GAP.match(line.lstrip()):
        return []
    cells = [cell.replace(",", ".") for cell in _cells(line, separator)]
    if not all(_NUMBER.fullmatch(cell) for cell in cells):
        return None
    return [float(cell.lower().replace("d", "e")) for cell in cells]
