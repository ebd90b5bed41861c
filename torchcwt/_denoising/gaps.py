"""Samples that hold no noise: missing ones, digital silence, and gaps filled by a straight line.

Signals have the shape (T,), and so have the masks that mark such samples.
"""

import numpy as np

_SILENT_RUN = 32  # This many samples in a row on one straight line cannot be noise.
_MAX_SHORT_GAP = 256  # Up to this length, filling a gap in does its neighbours less harm.
_CHUNK = 2**18  # A long signal is searched in pieces of this length, to save memory.


def bridge(x: np.ndarray, missing: np.ndarray) -> None:
    """Fill the `missing` samples of `x` by straight lines, in place. Some must be known."""
    if missing.any():
        beside = np.pad(missing[1:], (0, 1)) | np.pad(missing[:-1], (1, 0))
        ends = np.flatnonzero(beside & ~missing)
        x[missing] = np.interp(np.flatnonzero(missing), ends, x[ends])


def unmark_short_gaps(silent: np.ndarray, missing: np.ndarray) -> None:
    """Take the short gaps and their neighbours out of `silent`, in place."""
    for gap in _long_runs(missing, 2) if missing.any() else []:
        if gap.stop - gap.start <= _MAX_SHORT_GAP:
            silent[max(gap.start - 1, 0) : gap.stop - 1] = False


def find_silence(x: np.ndarray) -> np.ndarray:
    """Return which samples belong to a long run of equal ones, or to a long straight line."""
    silent = np.zeros(len(x), bool)
    for start in range(0, len(x) - _SILENT_RUN + 1, _CHUNK):
        part = slice(start, start + _CHUNK + _SILENT_RUN)
        _mark_silence(x[part].astype(np.float64), float(np.finfo(x.dtype).eps), silent[part])
    return silent


def _mark_silence(x: np.ndarray, precision: float, silent: np.ndarray) -> None:
    steps = np.diff(x)
    for run in _long_runs(steps == 0, 1):
        silent[run] = True
    if not steps.any():
        return
    # A line is rounded to floats, or to a fixed unit, which is then the signal's smallest step.
    unit = np.abs(steps[steps != 0]).min()
    tolerance = 1.01 * unit + 4 * precision * np.abs(x[1:-1])
    for run in _long_runs(np.abs(np.diff(steps)) <= tolerance, 2):
        own = x[run]
        off_line = np.abs(own - np.linspace(own[0], own[-1], len(own))).max()
        if off_line <= 2 * tolerance[run.start : run.stop - 2].max():  # A slow curve is not.
            silent[run] = True


def _long_runs(flags: np.ndarray, order: int) -> list[slice]:
    """Return the samples of each long run of `flags`, which are for differences of this `order`."""
    edges = np.flatnonzero(np.diff(flags, prepend=False, append=False)).reshape(-1, 2)
    edges[:, 1] += order
    return [slice(*pair) for pair in edges[np.diff(edges)[:, 0] >= _SILENT_RUN].tolist()]
