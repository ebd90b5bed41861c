"""Reading the .ts files of the UEA archive.

After a header of lines that start with @, each line holds one series: its channels and then its
class are separated by colons, and a channel's samples by commas. A question mark is a gap.
"""

from pathlib import Path

import numpy as np

from ..common.text import InputError, read_lines


def read_ts(path: Path) -> tuple[np.ndarray, np.ndarray]:
    """Return the classes (n,) as strings, and the series (n, channels, T), padded with NaN."""
    lines = {n: line.strip() for n, line in enumerate(read_lines(path), 1)}
    header = {
        words[0].lower(): words[1:]
        for line in lines.values()
        if (words := line.split()) and line[0] == "@"
    }
    flags = {name for name, words in header.items() if words and words[0].lower() == "true"}
    if "@classlabel" not in flags or "@timestamps" in flags:
        raise InputError(
            f"{path} lacks '@classLabel true', or has '@timeStamps true'; give a data set with "
            "classes, whose samples are evenly spaced"
        )
    classes = {name.lower() for name in header["@classlabel"][1:]}
    labels: list[str] = []
    cases: list[list[np.ndarray]] = []
    for n, line in lines.items():
        if not line or line[0] in "@#%":
            continue
        *channels, label = line.lower().split(":")
        if label.strip() not in classes or not channels:
            raise InputError(
                f"{path}, line {n}: it ends in {label[-20:]!r}, which is none of the header's "
                "classes; end the line with a colon and its class"
            )
        if cases and len(channels) != len(cases[0]):
            raise InputError(
                f"{path}, line {n}: the series has {len(channels)} channels, and the first has "
                f"{len(cases[0])}; give all the same channels"
            )
        try:
            cases.append([np.array(c.replace("?", "nan").split(","), float) for c in channels])
        except ValueError as error:
            raise InputError(f"{path}, line {n}: {error}; give a number, or ? for a gap") from None
        labels.append(label.strip())
    if not cases:
        raise InputError(f"{path} has no series; give one in each line, after the header")
    series = np.full((len(cases), len(cases[0]), max(len(c) for x in cases for c in x)), np.nan)
    for padded, case in zip(series, cases, strict=True):
        for row, channel in zip(padded, case, strict=True):
            row[: len(channel)] = channel
    return np.array(labels), series
