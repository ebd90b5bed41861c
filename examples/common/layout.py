"""Finding a text table's layout: where its numbers start, its separator, and its column names."""

import csv
import re
from collections import Counter
from itertools import zip_longest
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .text import InputError, folded

NUMBER = r"[-+]?(?:\d[\d.,]*|[.,]\d+)(?:[eEdD][-+]?\d+)?"
CLOCK = r"\[?\d+:\d\d(?::\d\d)?(?:[.,]\d+)?\]?"
DATE = r"(?:\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d{2,4})(?:[T ]+\d\d?:\d\d.*)?"
SPACED = r"[-+]?[1-9]\d{0,2}(?: \d{3})+(?:[.,]\d+)?"  # This has spaces between the thousands.
BRACKETED = rf"\( ?({NUMBER}|{SPACED}) ?\)"  # Spreadsheets write negative numbers so.
SUFFIX = (
    r" ?((?:[nuµμm]?[sV]|sec|m?g|[Gg]al|[cm]m|[cm]?m/s(?:\^?2|²)?))"  # This unit follows a number.
)
HALF_DAY, DURATION = rf"{CLOCK} ?[AaPp][Mm]", rf"\d+ days? {CLOCK}"
_KINDS = {
    "time": re.compile(f"{CLOCK}|{DATE}|{HALF_DAY}|{DURATION}"),
    "number": re.compile(f"(?:{NUMBER}|{SPACED}|{BRACKETED})(?:{SUFFIX})?"),
}
_GAP = re.compile(
    r"|[-+]?(nan|inf|infinity|n/?a|null|none|#n/a|#[a-z/0]+[!?]|-+|\?)", re.IGNORECASE
)
_STARTS_WITH_DATA = re.compile(rf"\s*(?:{DATE}|{CLOCK}|{NUMBER})(?:[,;\t|]|\s*$|\s+[-+.\d])")
_COMMENT = "#", "%", "//", "!"
_UNIT = re.compile(r"[(\[].*[)\]]|.*/.*|[num]?[vsg]|[cm]?m|(milli)?sec(ond)?s?|hz|gal|%|hh:mm.*|")
# As a separator, SPACES stands for any run of blanks, and ALONE for a file with a single column.
SPACES, ALONE = " ", "\x1f"


class Layout(NamedTuple):
    """How a file is laid out.

    Attributes:
        first: The index of the first line of numbers.
        kinds: For each column, "number", "time" or "text".
        units: For each column, its cell in a row of units below the names, or "".
        remarks: The other lines above the numbers.
    """

    separator: str
    first: int
    kinds: list[str]
    names: list[str]
    units: list[str]
    remarks: list[str]


def is_comment(line: str) -> bool:
    text = line.lstrip()
    return text.startswith(_COMMENT) and not re.match(r"#n/a|#[a-z/0]+[!?]", text, re.IGNORECASE)


def is_rule(line: str) -> bool:
    """Return whether a line is drawn with dashes or the like, as above or below a table."""
    return bool(re.fullmatch(r'[-=_+:|,;"\s]+', line) and re.search(r"[-=_]{3}", line))


def join_quoted_lines(lines: list[str]) -> dict[int, str]:
    """Return the lines by their numbers from 1, with a space for each line break in a quoted cell.

    A quotation mark that would swallow a whole line of numbers is taken for a mistake.
    """
    joined, start = {}, 0
    while start < len(lines):
        text, end = lines[start], start + 1
        while text.count('"') % 2 and end < len(lines) and not is_comment(text):
            is_open = re.search(r'(^|[,;|\s])"([^"]|"")*$', text)
            closes = re.match(r'([^"]|"")*"($|[,;|\s])', lines[end])
            has_quote = '"' in lines[end].replace('""', "")
            is_prose = not has_quote and not _STARTS_WITH_DATA.match(lines[end])
            if not is_open or not (closes or is_prose):
                break
            text, end = f"{text} {lines[end]}", end + 1
        if text.count('"') % 2:
            text, end = lines[start], start + 1
        joined[start + 1], start = text, end
    return joined


def cells_of(line: str, separator: str) -> list[str]:
    """Split a line into its cells, without their quotation marks."""
    if separator == SPACES:  # A date and its time of day are one cell.
        cells = re.findall(rf'"[^"]*"|\d{{4}}-\d\d-\d\d {CLOCK}\S*|\S+', line)
    else:
        try:
            cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
        except csv.Error:
            cells = [line]
    return [cell.strip().strip("'\"").strip() for cell in cells]


def find_layout(path: Path, lines: list[str], decimal: str | None, skip: int | None) -> Layout:
    """Work out the layout of a file from its `lines`.

    The `decimal` mark and `skip`, the number of lines above the numbers, are found unless they are
    given.
    """
    body = [line for line in lines[skip:] if line.strip() and not is_comment(line)]
    sample = [line for line in body[len(body) // 2 :] if re.search(r"\d", line)]
    sample = sample[:: len(sample) // 500 + 1]
    separator = _separator(sample)
    if separator == "," and _has_decimal_commas(path, lines, body, decimal):
        separator = ALONE
    rows = [row for line in sample if "number" in (row := _kinds(line, separator))]
    if not rows:
        raise InputError(f"{path} has no line of numbers; give a table of samples")
    # A cell that hardly any row has is a mistake in those rows, and is not a column.
    columns = [c for c in zip_longest(*rows) if 10 * sum(map(bool, c)) >= len(rows)]
    kinds = [*map(_most_common, columns)]
    first = _first_row(lines, separator, kinds) if skip is None else skip
    return Layout(separator, first, kinds, *_header(lines[:first], separator, kinds))


def _kind(cell: str) -> str:
    return next((kind for kind, pattern in _KINDS.items() if pattern.fullmatch(cell)), "text")


def _kinds(line: str, separator: str) -> tuple[str, ...]:
    """Classify each cell of a line as "number", "time", "text", or "gap" for a missing value."""
    cells = cells_of(line, separator)
    while cells and not cells[-1]:
        cells.pop()
    return tuple("gap" if _GAP.fullmatch(cell) else _kind(cell) for cell in cells)


def _most_common(kinds: tuple[str | None, ...]) -> str:
    counts = Counter(kind for kind in kinds if kind not in ("gap", None))
    return max(("number", "time", "text"), key=counts.__getitem__) if counts else "text"


def _separator(sample: list[str]) -> str:
    """Return the separator that most of the `sample` lines have."""
    for separator in ";\t|":
        if 2 * sum(len(cells_of(line.lstrip("\t"), separator)) > 1 for line in sample) > len(
            sample
        ):
            return separator

    def spaced(line: str) -> bool:
        cells = cells_of(line, SPACES)
        commas = [
            c for c in cells if "," in c and not re.fullmatch(r"[-+]?\d+,\d+([eE][-+]?\d+)?", c)
        ]
        return len(cells) > 1 and not commas

    if 2 * sum(map(spaced, sample)) > len(sample):
        return SPACES
    return "," if any("," in line for line in sample) else ALONE


def _has_decimal_commas(path: Path, lines: list[str], body: list[str], decimal: str | None) -> bool:
    """Return whether lines such as 12,5 are one number each, rather than two whole numbers."""
    pattern = re.compile(r"\s*([-+]?\d+)(?:,(\d+)(?:[eE][-+]?\d+)?)?\s*")
    found = [match for line in body if (match := pattern.fullmatch(line))]
    if (
        decimal == "."
        or not found
        or not all(map(pattern.fullmatch, body[-max(len(body) // 4, 1) :][:-1] or body[-1:]))
    ):
        return False
    if decimal or any(m[1] == "-0" or re.match(r"0\d", m[2] or "") for m in found):
        return True
    above = lines[: lines.index(found[0].string)][-1:]
    if above and len(cells_of(above[0], ",")) == 2:
        return False
    steps = set(np.diff([int(match[1]) for match in found]).tolist())
    if len(steps) == 1 and steps.pop() > 0:
        return False
    if not above and all(match[2] for match in found):
        raise InputError(
            f"{path}: {found[0].string.strip()!r} may be one number or two; give --decimal , for "
            "one, or --decimal . for two"
        )
    return True


def _first_row(lines: list[str], separator: str, kinds: list[str]) -> int:
    """Return the index of the first line of data, given the kind of each column."""
    places = [i for i, kind in enumerate(kinds) if kind != "text"]

    def own(line: str) -> list[str]:
        found = (*_kinds(line, separator), *["gap"] * len(kinds))
        return [] if is_comment(line) else [found[i] for i in places]

    wanted = [kinds[i] for i in places]
    first = next((i for i, line in enumerate(lines) if own(line) == wanted), None)
    if first is None:  # Every row has a missing value.
        first = next(i for i, line in enumerate(lines) if "number" in own(line))
    if _is_numbered_header(lines[first : first + 200], separator):
        return first + 1
    # The lines above may be data with a missing or bad cell, which must not be taken for a header.
    while first and (line := lines[first - 1]).strip() and (found := own(line)):
        # Dashes stand for missing values, except in a line that underlines the header.
        underlines = is_rule(line) or re.fullmatch(r"\|?\s*-+([,;|\s]+-+)+[|\s]*", line)
        if underlines and (first == 1 or "text" in own(lines[first - 2])):
            break
        alone = len(cells_of(line, separator)) < len(kinds)
        marked = any(_GAP.fullmatch(cell) for cell in cells_of(line, separator) if cell)
        has_bad_cell = "number" in found and re.search(r"\d[.,]\d", cells_of(line, separator)[0])
        if (
            alone
            or (found[0] == "text" and not has_bad_cell)
            or (found[0] == "gap" and "text" in found)
        ):
            break
        if set(found) == {"gap"} and not marked and len(kinds) > 1:
            break
        if _is_numbered_header([line], separator):
            break
        first -= 1
    return first


def _is_numbered_header(lines: list[str], separator: str) -> bool:
    """Return whether the first line numbers the columns, as (1), (2) or as pandas does: 0, 1, 2."""
    head, *rows = (cells_of(line, separator) for line in lines if line.strip())
    if len(head) > 1 and head == [f"({i + 1})" for i in range(len(head))]:
        return True
    labels = head[1:] if not head[0] else head
    if labels != [str(i) for i in range(len(labels))] or not labels:
        return False
    if not head[0]:
        return True
    try:
        values = np.array([float(row[0]) for row in rows if "." in row[0]])
    except (ValueError, IndexError):
        return False
    if len(values) < max(len(rows), 10):
        return False
    return len(labels) > 2 or abs(values).min() > 2 * abs(np.diff(values)).max()


def _header(lines: list[str], separator: str, kinds: list[str]) -> tuple[list[str], ...]:
    """Return the names, the units and the remarks, given the `lines` above the data."""
    above = [line for line in lines if re.search(r'[^\s,;|#%!/=*_+:"-]', line)]
    nothing, rows = [""] * len(kinds), []
    for line in above[:-3:-1]:
        if (cells := _headings(line, separator, len(kinds))) is None:
            break
        rows.append(cells)
    if len(rows) == 2 and all(_UNIT.fullmatch(folded(cell)) for cell in rows[0]):
        return rows[1], rows[0], above[:-2]
    return (rows[0], nothing, above[:-1]) if rows else (nothing, nothing, above)


def _headings(line: str, separator: str, width: int) -> list[str] | None:
    """Split a line into a heading for each of `width` columns, or return None if it has none."""
    line = re.sub(r"^ *(#|%|//|!)+ *(?=\S)", "", line)
    if re.search(r"=|:\s", line):
        return None
    if separator == ALONE:
        return None if re.search(r"[,;\t]\s*\w", line) else cells_of(line.rstrip(",;"), ALONE)
    # A unit in brackets belongs to the word before it.
    words = re.findall(r"[^\s(\[]+(?:\s*[(\[][^)\]]*[)\]])?|[(\[][^)\]]*[)\]]", line)
    ways = [
        cells_of(line, separator),
        cells_of(line, ","),
        re.split(r"\s{2,}|\t", line.strip()),
        words,
    ]
    for cells in ways[separator == SPACES :] if '"' not in line else ways:
        while len(cells) > width and not cells[-1]:
            cells = cells[:-1]
        if len(cells) == width or (len(cells) > width and cells is ways[0] and separator != SPACES):
            return [cell.strip("'\" ") for cell in cells[:width]]
    if separator != SPACES and len(ways[0]) == width - 1 > 0 and line.startswith('"'):
        return ["", *ways[0]]  # R leaves out the heading of its row names.
    return None
