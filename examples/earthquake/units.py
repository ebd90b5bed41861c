"""Finding a column's quantity and unit, from its own header or else from the file's remarks."""

import re
from typing import NamedTuple

from ..common.tables import Column, Table
from ..common.text import InputError, folded

GRAVITY = 9.80665
_METRES = {"nm": 1e-9, "um": 1e-6, "mm": 1e-3, "cm": 0.01, "m": 1.0, "in": 0.0254, "ft": 0.3048}
IN_G = {
    "g": 1.0,
    "mg": 1e-3,
    "%g": 0.01,
    "gal": 0.01 / GRAVITY,
    **{f"{length}/s2": size / GRAVITY for length, size in _METRES.items()},
}
_MAX_G = 5  # No ground motion or design spectrum is stronger, so such numbers have another unit.

_LENGTH, _SECOND = r"(nm|um|mm|cm|m|in|ft)(?:ch(?:es)?)?", r"s(?:ec(?:ond)?)?"
_PER = r"\s*(?:/|per|p|\s)\s*"
_SQUARED = (
    rf"{_PER}{_SECOND}\s*(?:(?:\^|\*\*)?\s*2|{_PER}{_SECOND}|s)|[\s.*·]*s\s*(?:\^|\*\*)?\(?-2|s2"
)
# No letter may touch a unit, but a digit may, as in "294gal".
_ACCELERATION = re.compile(
    rf"(?<![a-z])(?:{_LENGTH}(?:{_SQUARED})|(%\s*g|milli-?g|mg|gals?|g))(?![a-z\d/])"
)
_MOTION = re.compile(
    rf"(?<![a-z]){_LENGTH}(?:{_PER}{_SECOND}|\s*s\^?-1)(?![a-z\d])|[(\[ ](?!in ){_LENGTH}[)\]]?$"
)
_MOTION_NAME = re.compile(r"\b(vel\w*|disp\w*|speed|geschw\w*|vitesse)|^(p?sv|sd|v|d)\b")
_ACCELERATION_NAME = re.compile(r"\b(acc|acc?el\w*|accn|beschl\w*)\b|^(p?sa|se|ag?|acc?[xyz])\b")
# These match a factor just before a unit or just after it. Such a factor is ambiguous, since the
# numbers may already include it or may still need it.
_FACTOR_BEFORE = re.compile(
    r"(?:(?:[(\[*\u00d7]|\bx|\bunits?\W*(?:of)?)\s*\.?\d[\d.,e+-]*|\b10\s*[-^*][-*(\d)]+)[\sx*·\u00d7]*$"
)
_FACTOR_AFTER = re.compile(r"[\s)\],(\[]*[x*·\u00d7]\s*\.?\d")
_SCALE_FACTOR = re.compile(r"\b(?:scal\w*\s*factor|multipl\w*(?: by)?)\W+(?!1(?:\.0*)?\s*$)\d")
_NOT_A_UNIT = re.compile(r"t|f|.*\d\s*%.*|[\d.]+|[nsewudxyzhv\d -]{1,3}|.*(north|east|vert|hori).*")


class Unit(NamedTuple):
    """A unit of acceleration: its name, its size in g, and where it was found, in words."""

    name: str
    size: float
    source: str


def unit_in(text: str) -> str | None:
    """Return the last unit of acceleration that the text names, as a key of `IN_G`."""
    found = _ACCELERATION.findall(folded(text))
    return _key(*found[-1]) if found else None


def is_acceleration(column: Column) -> bool:
    header = folded(column.header)
    return bool(
        unit_in(header) or (_ACCELERATION_NAME.search(header) and not _MOTION.search(header))
    )


def find_unit(table: Table, column: Column, wish: str | None, option: str) -> Unit:
    """Return the unit of a column of accelerations, or raise an error if it is in doubt.

    `wish` is the user's own choice, if any, and `option` is the command-line option that gives it.
    """
    remedy = f"give {option}, one of {', '.join(IN_G)}"
    if wish is not None:
        return _parse_option(wish, option, remedy)
    header, path = folded(column.header), table.path
    own = unit_in(header)
    remarks = [folded(line) for line in table.remarks if not own]
    scaled = [text for text in [header, *(r for r in remarks if "unit" in r)] if _has_factor(text)]
    scaled += filter(_SCALE_FACTOR.search, remarks)
    if scaled:
        raise InputError(
            f"{path}: {column.label} is scaled by a factor ({scaled[0]!r}); give what a value of 1 "
            f"stands for, as in {option} '0.01 g'"
        )
    if own:
        return Unit(own, IN_G[own], "from its header")

    # A remark with a number, such as "PGA = 294 cm/s2", gives the unit of that number alone.
    clauses = [clause for line in remarks for clause in re.split(r"[,;]\s", line)]
    about_values = [
        c
        for c in clauses
        if re.search(r"\b(pg[avd]|peak|max\w*|vs ?30)\b|[=:]\s*[-.\d]|\d\s*(c?m|g|gal)\b", c)
    ]
    declared = [clause for clause in clauses if clause not in about_values]
    found = {unit for clause in declared if (unit := unit_in(clause))}
    is_motion = bool(_MOTION_NAME.search(header) or _MOTION.search(header))
    if not (found or _ACCELERATION_NAME.search(header)):
        is_motion |= any(_MOTION_NAME.search(c) or _MOTION.search(c) for c in declared)
        is_motion |= path.suffix.lower() in (".vt2", ".dt2")
    if is_motion:
        raise InputError(
            f"{path} says that {column.label} is velocity or displacement; give the acceleration, "
            f"or if it is that, {option}"
        )
    brackets = re.findall(r"[(\[]\s*(.*?)\s*[)\]]", header) + re.findall(
        r"counts?|volts?|g/10", header
    )
    if unknown := [text for text in brackets if not _NOT_A_UNIT.fullmatch(text)]:
        raise InputError(f"{path}: {column.label} has the unknown unit {unknown[-1]!r}; {remedy}")
    if len({IN_G[unit] for unit in found}) == 1:
        return Unit(name := found.pop(), IN_G[name], "from a remark")
    hinted = found | {unit for clause in about_values if (unit := unit_in(clause))}
    if hinted - {"g"}:
        raise InputError(
            f"{path}: {column.label} has no unit, and the remarks mention "
            f"{' and '.join(sorted(hinted))}; {remedy}"
        )
    if (peak := abs(column.complete(path)).max()) > _MAX_G:
        raise InputError(
            f"{path}: {column.label} has no unit, and {peak:g} is too much for g; {remedy}"
        )
    return Unit("g", 1.0, f"by default ({option})")


def _parse_option(wish: str, option: str, remedy: str) -> Unit:
    """Parse the user's unit, which may follow a factor, as in "0.01 g"."""
    parts = re.fullmatch(r"(\d*\.?\d+(?:e[-+]?\d+)?)?\s*[(\[]?(.*?)[)\]]?", folded(wish))
    unit = _ACCELERATION.fullmatch(parts[2]) if parts else None
    if not (parts and unit and (factor := float(parts[1] or 1))):
        raise InputError(f"{option} {wish} is no unit of acceleration; {remedy}")
    name = _key(*unit.groups(""))
    return Unit(f"{factor:g} {name}".removeprefix("1 "), factor * IN_G[name], f"from {option}")


def _has_factor(text: str) -> bool:
    return any(
        _FACTOR_BEFORE.search(text[: unit.start()]) or _FACTOR_AFTER.match(text, unit.end())
        for unit in _ACCELERATION.finditer(text)
    )


def _key(length: str, other: str) -> str:
    """Turn the two groups of a match of `_ACCELERATION` into a key of `IN_G`."""
    if length:
        return f"{length}/s2"
    return "%g" if "%" in other else "mg" if other[0] == "m" else other.removesuffix("s")
