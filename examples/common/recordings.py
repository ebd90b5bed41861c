"""Reading signals from audio, text, NumPy, MATLAB, EDF and WFDB files."""

import argparse
import math
import re
import warnings
from collections.abc import Iterator, Sequence
from datetime import datetime
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import soundfile

from .sampling import SECONDS, Sampling, Wishes, find_sampling
from .tables import Column, Table, read_table
from .text import InputError, folded

_TEXT = "", ".csv", ".tsv", ".txt", ".dat", ".asc", ".tab", ".prn", ".log"
_RATE_NAMES = re.compile(r"(.*\.)?(fs|sr|srate|sfreq|rate|sampl\w* ?(rate|freq\w*))")


class Recording(NamedTuple):
    """Channels that were sampled together.

    Attributes:
        samples: The values, as float64 (channels, samples).
        table: All the columns that the file has.
        sampling: Which of them are signals, and their sample rate.
        began: When the first sample was taken, if the file has a field for that.
    """

    samples: np.ndarray
    table: Table
    sampling: Sampling
    began: datetime | None = None

    @property
    def rate(self) -> float | None:
        return self.sampling.rate

    def unit(self, channel: int) -> str:
        """Return a channel's unit, from its own header or else from a remark such as "Unit: mV"."""
        column = self.sampling.signals[channel]
        own = re.search(r"[(\[](.+)[)\]]$|[_ ]([muµμ]?V)$", column.header)
        remarks = (re.match(r"\W*units?\W+(\S+?)[\s,;\"]*$", r, re.I) for r in self.table.remarks)
        found = own or next(filter(None, remarks), None)
        return found[found.lastindex or 0] if found else ""

    def describe(self, channels: list[int] | None = None) -> str:
        """Return a line that tells the user how the file was read, for some or all `channels`."""
        signals = self.sampling.signals
        shown = range(len(signals)) if channels is None else channels
        names = [
            signals[i].label + f" in {self.unit(i)}" * (self.unit(i) not in signals[i].header)
            for i in shown
        ]
        if len(shown) < len(signals):
            names[-1] += f" (of {len(signals)} channels; --column takes another)"
        rate = f"{self.rate:g} Hz {self.sampling.source}" if self.rate else "no rate"
        parts = ", ".join(names), f"{self.samples.shape[1]} samples", rate, *self.table.notes
        return f"read {self.table.path.name}: {'; '.join(parts)}"


def add_table_options(parser: argparse.ArgumentParser) -> None:
    """Add the options that override what is detected of a table's layout and its times."""
    parser.add_argument("--time-column", help="its name or number from 1, or 'none'")
    parser.add_argument("--time-unit", choices=list(SECONDS))
    parser.add_argument("--decimal", choices=[".", ","], help="the decimal mark")
    parser.add_argument("--skip-lines", type=int, help="how many lines come before the numbers")


def add_options(parser: argparse.ArgumentParser) -> None:
    """Add all the options that `wishes_of` reads."""
    parser.add_argument("--sample-rate", type=float, help="in Hz; it overrules the file")
    parser.add_argument("--column", action="append", help="a signal's name, or its number from 1")
    add_table_options(parser)


def table_wishes(args: Any, columns: Sequence[str], sample_rate: float | None = None) -> Wishes:
    """Collect the parsed options of `add_table_options`."""
    table = args.time_column, args.time_unit, args.decimal, args.skip_lines
    return Wishes(sample_rate, tuple(columns), *table)


def wishes_of(args: argparse.Namespace) -> Wishes:
    """Collect the parsed options of `add_options`."""
    return table_wishes(args, args.column or (), args.sample_rate)


def open_audio(path: Path) -> soundfile.SoundFile:
    if not path.is_file():
        raise InputError(f"{path} is not a file; check the path")
    try:
        return soundfile.SoundFile(path)
    except (soundfile.LibsndfileError, TypeError) as error:
        cause = getattr(error, "error_string", error)
        raise InputError(
            f"{path} cannot be read as audio ({cause}); convert it to a 16, 24 or 32-bit WAV, or "
            "a table to CSV"
        ) from None


def read_recording(path: Path, wishes: Wishes) -> Recording:
    """Read a file in the format that its extension gives, as the user's options ask."""
    if wishes.sample_rate is not None and not 0 < wishes.sample_rate < math.inf:
        raise InputError(f"--sample-rate {wishes.sample_rate:g} is not valid; give a rate above 0")
    suffix, rate, began = path.suffix.lower(), None, None
    if suffix == ".hea" or (suffix in (".dat", "") and path.with_suffix(".hea").is_file()):
        columns, rate, began = _read_wfdb(path)
    elif not path.is_file():
        raise InputError(f"{path} is not a file; check the path")
    elif suffix in _TEXT:
        return _recording(read_table(path, wishes.decimal, wishes.skip_lines), wishes)
    elif suffix == ".npy":
        columns = _read_array(path)
    elif suffix == ".mat":
        columns, rate = _read_matlab(path)
    elif suffix in (".edf", ".bdf"):
        columns, rate, began = _read_edf(path, wishes)
    else:
        with open_audio(path) as audio:
            columns, rate = _columns(audio.read(always_2d=True).T), audio.samplerate
    if not columns or not all(len(column.values) for column in columns):
        raise InputError(f"{path} has no samples; give a recording that has some")
    table = Table(path, columns)
    if len(lengths := {len(column.values) for column in columns}) > 1:
        if not wishes.columns:
            sizes = ", ".join(f"{c.label} {len(c.values)}" for c in columns)
            raise InputError(f"{path} has signals of unequal lengths ({sizes}); give --column")
        lengths = {len(table.find(wish, "--column").values) for wish in wishes.columns[:1]}
        table = Table(path, [column for column in columns if len(column.values) in lengths])
    if suffix in (".npy", ".mat"):
        return _recording(table, wishes, rate)
    # In the other formats every channel is a signal, whatever it looks like.
    signals = wishes.columns or tuple(f"{column.number}" for column in table.columns)
    named = Wishes(wishes.sample_rate, signals, "none")
    return _recording(table, named, rate)._replace(began=began)


def _recording(table: Table, wishes: Wishes, rate: float | None = None) -> Recording:
    sampling = find_sampling(table, wishes, rate)
    return Recording(np.stack([c.complete(table.path) for c in sampling.signals]), table, sampling)


def _columns(rows: np.ndarray, name: str = "", first: int = 1) -> list[Column]:
    """Turn `rows` (channels, samples) into columns, which are numbered from `first`."""
    names = [f"{name} {i + 1}" if name and len(rows) > 1 else name for i in range(len(rows))]
    return [Column(first + i, names[i], row.astype(np.float64)) for i, row in enumerate(rows)]


def _channels(array: np.ndarray) -> np.ndarray:
    """Return an array as (channels, samples), taking its longer axis for time."""
    array = np.atleast_2d(array)
    return array.T if array.shape[0] > array.shape[1] else array


def _is_real(array: Any) -> bool:
    return isinstance(array, np.ndarray) and array.dtype.kind in "biuf" and array.ndim in (1, 2)


def _read_array(path: Path) -> list[Column]:
    try:
        array = np.load(path)
    except (ValueError, EOFError) as error:
        raise InputError(f"{path} is not a plain array ({error}); write it by numpy.save") from None
    if not _is_real(array):
        found = f"{array.dtype} {array.shape}" if isinstance(array, np.ndarray) else "an archive"
        raise InputError(f"{path} holds {found}; save real samples with one or two axes")
    return _columns(_channels(array))


def _read_matlab(path: Path) -> tuple[list[Column], float | None]:
    from scipy import io

    def variables(fields: dict[str, Any], prefix: str) -> Iterator[tuple[str, Any]]:
        for name, value in fields.items():
            inner = isinstance(value, dict)
            yield from variables(value, f"{prefix}{name}.") if inner else [(prefix + name, value)]

    try:
        found = dict(variables(io.loadmat(path, simplify_cells=True), ""))
    except Exception as error:  # The library raises many types for a damaged file.
        raise InputError(
            f"{path} cannot be read as a MATLAB file ({error}); write it by save(..., '-v7')"
        ) from None
    columns: list[Column] = []
    rate = None
    for name, value in found.items():
        if _is_real(value) and value.size > 1:
            columns += _columns(_channels(value), name, len(columns) + 1)
        elif isinstance(value, int | float) and 0 < value < math.inf:
            rate = value if _RATE_NAMES.fullmatch(folded(name)) else rate
            rate = 1 / value if folded(name).rpartition(".")[2] == "dt" else rate
    return columns, rate


def _read_edf(path: Path, wishes: Wishes) -> tuple[list[Column], float | None, datetime | None]:
    import edfio

    read = edfio.read_bdf if path.suffix.lower() == ".bdf" else edfio.read_edf
    try:
        # The library only warns of a truncated file.
        with warnings.catch_warnings(action="error", category=UserWarning):
            file: Any = read(path)
            columns = [
                Column(i, signal.label, signal.data, signal.physical_dimension)
                for i, signal in enumerate(file.signals, 1)
            ]
        continuous = file.is_continuous
    except Exception as error:  # The library raises many types for a damaged file.
        raise InputError(f"{path} cannot be read as EDF ({error}); export it again") from None
    if not continuous:
        raise InputError(f"{path} has gaps (it is EDF+D); export one stretch without any")
    first = Table(path, columns).find(wishes.columns[0], "--column").number if wishes.columns else 1
    try:
        began = file.startdatetime
    except ValueError:  # The date was anonymised. The format's own placeholder is this date.
        began = datetime.combine(datetime(1985, 1, 1), file.starttime)
    return columns, file.signals[first - 1].sampling_frequency if columns else None, began


def _read_wfdb(path: Path) -> tuple[list[Column], float, datetime | None]:
    import wfdb

    try:
        record = wfdb.rdrecord(str(path.with_suffix("")))
        signals = zip(record.sig_name, record.p_signal.T, record.units, strict=True)
        columns = [Column(i, name or "", *rest) for i, (name, *rest) in enumerate(signals, 1)]
    except Exception as error:  # The library raises many types for a damaged file.
        raise InputError(
            f"{path} cannot be read as a WFDB record ({error}); give a whole .hea with its .dat"
        ) from None
    return columns, record.fs, record.base_datetime
