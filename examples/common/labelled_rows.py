"""Reading a table in which each line holds a class and then a series, as in the UCR archive."""

import re
from collections import Counter
from itertools import chain
from pathlib import Path

import numpy as np
import pandas as pd

from .layout import NUMBER, cells_of, find_layout, is_comment, is_rule, join_quoted_lines
from .tables import parse_numbers
from .text import InputError, read_lines

_LAYOUT_LINES = 40  # So many lines from the top tell the separator and the header.
_MISSING = "", "nan", "na", "n/a", "?"


def read_labelled_rows(
    path: Path, length: int | None = None, *, allow_gaps: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """Return the classes (n,) as strings, and the series (n, T). T must be `length`, if given.

    With `allow_gaps`, a missing sample is NaN, and so is the end of a series that is shorter.
    """
    lines = join_quoted_lines(read_lines(path))
    lines = {n: line for n, line in lines.items() if line.strip(' \t,;|"') and not is_comment(line)}
    layout = find_layout(path, [*lines.values()][:_LAYOUT_LINES], None, None)
    rows = {n: cells_of(line, layout.separator) for n, line in lines.items() if not is_rule(line)}
    for cells in rows.values():
        while len(cells) > 1 and not cells[-1]:
            cells.pop()
    classes = Counter(cells[0] for cells in rows.values())
    for n in [*lines][: layout.first + 1]:
        if n in rows and _is_header(rows[n], classes, n < [*lines][layout.first]):
            del rows[n]
    if not rows:
        raise InputError(f"{path} has no series; give one in each line, after its class")

    if allow_gaps:
        width = max(len(cells) for cells in rows.values())
        rows = {n: cells + ["nan"] * (width - len(cells)) for n, cells in rows.items()}
    length = length or Counter(len(cells) - 1 for cells in rows.values()).most_common(1)[0][0]
    for n, cells in rows.items():
        if len(cells) - 1 != length or not length:
            raise InputError(
                f"{path}, line {n}: the series has {len(cells) - 1} samples, and the others have "
                f"{length}; crop or resample all to one length, with the class first"
            )
        if cells[0].lower() in ("", "nan", "?"):  # A class may be called NA.
            raise InputError(f"{path}, line {n}: the class is missing; give it, or remove the line")
    samples = [*chain.from_iterable(cells[1:] for cells in rows.values())]
    text = pd.Series(samples, np.repeat([*rows], length), object)
    values = parse_numbers(path, text, layout.separator)
    gaps = np.flatnonzero(~np.isfinite(values)).tolist()
    if gaps := [i for i in gaps if not (allow_gaps and samples[i].lower() in _MISSING)]:
        raise InputError(
            f"{path}, line {text.index[gaps[0]]}: sample {gaps[0] % length + 1} is "
            f"{samples[gaps[0]]!r}, the first of {len(gaps)} that are not finite numbers; "
            + ("write a gap as NaN" if allow_gaps else "fill the gaps")
        )
    return np.array([_label(cells[0]) for cells in rows.values()]), values.reshape(-1, length)


def _is_header(cells: list[str], classes: Counter[str], is_above_data: bool) -> bool:
    """Return whether a line at the top is a title or a header, rather than a faulty series."""
    counts = [str(i) for i in range(len(cells))]
    if len(cells) > 4 and cells[1:] in (counts[:-1], counts[1:]):
        return cells[0] == "0" or classes[cells[0]] == 1
    has_class = classes[cells[0]] > 1 or re.fullmatch(f"{NUMBER}|", cells[0])
    return is_above_data and not (has_class and any(re.fullmatch(NUMBER, c) for c in cells[1:]))


def _label(cell: str) -> str:
    """Spell a class that is a number in one way, so that 1, 1.0 and 1.000e+00 are the same."""
    try:
        return f"{float(cell.replace(',', '.')):.15g}"
    except ValueError:
        return cell
