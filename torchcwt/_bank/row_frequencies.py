"""Turning the options that choose the wavelet rows into each row's frequency and shape."""

import math
from typing import Any

import numpy as np
import torch

from .. import _checks
from .wavelet_properties import WaveletProperties

MAX_ROWS = 2**16
_DEFAULT_OCTAVES = 7


def row_frequencies(
    properties: WaveletProperties,
    sample_rate: float,
    *,
    f_min: float | None,
    f_max: float | None,
    n_scales: int | None,
    voices_per_octave: float | None,
    frequencies: Any,
    scales: Any,
    shapes: Any,
) -> np.ndarray:
    """Return the peak frequency (J,) of each wavelet row, in the unit of `sample_rate`.

    The keyword arguments are the layers' options of the same names, which this function checks.
    """
    log_grid = {
        "f_min": f_min,
        "f_max": f_max,
        "n_scales": n_scales,
        "voices_per_octave": voices_per_octave,
    }
    given = [f"{name}={value!r}" for name, value in log_grid.items() if value is not None]
    if frequencies is None and scales is None:
        result = _log_grid(properties, sample_rate, f_min, f_max, n_scales, voices_per_octave)
        name = "f_min"
    else:
        name = "scales" if frequencies is None else "frequencies"
        if given or (frequencies is not None and scales is not None):
            other = given[0] if given else "scales"
            raise ValueError(f"{name} and {other} both choose the rows; leave out one of them")
        result = positive_numbers(name, scales if frequencies is None else frequencies)
        if frequencies is None:
            result = _peaks(properties, result, shapes) / (2 * math.pi * result)
        else:
            _check_nyquist(f"frequencies[{result.argmax()}]", float(result.max()), sample_rate)
    extreme = result[abs(np.log(result / sample_rate)).argmax()]
    if not 1e-30 < extreme / sample_rate < 1e6:
        raise ValueError(
            f"{name} puts a row at frequency {extreme:g}, which is implausibly far from "
            f"sample_rate={sample_rate:g}; give both in the same unit"
        )
    return result


def row_shapes(properties: WaveletProperties, frequencies: np.ndarray, shapes: Any) -> np.ndarray:
    """Return each row's shape (J,), from one number, one per row, or a function of frequency."""
    if not (properties.family and properties.family._limits):
        raise ValueError(
            f"shapes needs a continuous shape parameter, and {properties.wavelet!r} has none; "
            "leave it out, or use Morlet, Morse, Paul, Bump or VR"
        )
    if callable(shapes):
        shapes = [float(shapes(frequency)) for frequency in frequencies]
    values, (low, high) = positive_numbers("shapes", shapes), properties.family._limits
    if len(values) not in (1, len(frequencies)):
        raise ValueError(
            f"shapes has {len(values)} values for {len(frequencies)} rows; pass one for each "
            "row, or a function of frequency"
        )
    if len(bad := np.flatnonzero((values < low) | (values > high))):
        raise ValueError(
            f"shapes[{bad[0]}]={values[bad[0]]:g} is out of range for {properties.wavelet!r}; pass "
            f"values in [{low:g}, {high:g}]"
        )
    return np.broadcast_to(values, frequencies.shape).copy()


def _log_grid(
    properties: WaveletProperties,
    sample_rate: float,
    f_min: float | None,
    f_max: float | None,
    n_scales: int | None,
    voices: float | None,
) -> np.ndarray:
    """Return log-spaced frequencies (J,) from `f_max` down to `f_min`, with both ends included."""
    if f_max is None:
        # The top row is as high as fits under Nyquist. Some spectra fall so slowly that this would
        # be very low, so it is at least a tenth of the sample rate.
        top = sample_rate * max(0.5 / properties.frequency_support("wavelet", 1e-3)[1], 0.1)
    else:
        top = _checks.positive("f_max", f_max)
        _check_nyquist("f_max", top, sample_rate)
    bottom = top / 2**_DEFAULT_OCTAVES if f_min is None else _checks.positive("f_min", f_min)
    if bottom > top:
        _check_nyquist("f_min", bottom, sample_rate)
        origin = " (its default for this wavelet)" if f_max is None else ""
        raise ValueError(
            f"f_min={bottom:g} is above f_max={top:g}{origin}; lower f_min or raise f_max"
        )
    if n_scales is not None and voices is not None:
        raise ValueError(
            f"n_scales={n_scales!r} and voices_per_octave={voices!r} both set the number of rows; "
            "leave out one of them"
        )
    if n_scales is not None:
        rows = _checks.count("n_scales", n_scales, MAX_ROWS)
    else:
        if voices is None:
            voices = max(8, math.ceil(1 / properties.log_bandwidth))
        steps = _checks.positive("voices_per_octave", voices) * math.log2(top / bottom)
        if steps >= MAX_ROWS:
            raise ValueError(
                f"voices_per_octave={voices!r} from f_min={bottom:g} to f_max={top:g} asks for "
                f"{steps:.3g} rows, and the limit is {MAX_ROWS}; use fewer or a narrower band"
            )
        rows = math.ceil(steps - 1e-9) + 1
    if bottom == top and rows > 1:
        raise ValueError(
            f"f_min={bottom:g} equals f_max, which leaves no band for n_scales={rows}; "
            "widen the band or pass n_scales=1"
        )
    return np.geomspace(top, bottom, rows)


def _peaks(properties: WaveletProperties, scales: np.ndarray, shapes: Any) -> np.ndarray | float:
    """Return the peak frequency at scale 1 of each row's wavelet, as (J,) or as one number."""
    if shapes is None:
        return properties.peak
    if callable(shapes):
        raise ValueError(
            "shapes is a function of frequency, but with scales a row's frequency depends on its "
            "shape; pass frequencies, or one shape for each scale"
        )
    values = torch.from_numpy(row_shapes(properties, scales, shapes))
    assert properties.family is not None
    return properties.family._peak(values).numpy()


def _check_nyquist(name: str, frequency: float, sample_rate: float) -> None:
    if frequency > sample_rate / 2 * (1 + 1e-12):
        raise ValueError(
            f"{name}={frequency:g} is above the Nyquist frequency {sample_rate / 2:g} of "
            f"sample_rate={sample_rate:g}; lower it, or set sample_rate to the recording's"
        )


def positive_numbers(name: str, values: Any) -> np.ndarray:
    """Check an option that has a number for each row, and return it as float64 (J,)."""
    if isinstance(values, torch.Tensor):
        values = values.tolist()
    if isinstance(values, range) and len(values) > MAX_ROWS:
        shape: tuple[int, ...] = (len(values),)
    else:
        shape = (array := np.atleast_1d(values)).shape
    if len(shape) != 1 or not 1 <= shape[0] <= MAX_ROWS:
        raise ValueError(f"{name} has shape {shape}; pass a flat list of 1 to {MAX_ROWS} numbers")
    if array.dtype.kind not in "iuf":
        raise TypeError(f"{name}={values!r} is not a list of real numbers; pass floats")
    bad = np.flatnonzero(~(np.isfinite(array) & (array > 0)))
    if len(bad):
        raise ValueError(f"{name}[{bad[0]}]={array[bad[0]]:g} is not valid; pass numbers above 0")
    return array.astype(np.float64)


def trapezoid_steps(frequencies: np.ndarray, log_bandwidth: float) -> np.ndarray:
    """Return each row's weight (J,) in the trapezoid rule for the integral over log frequency.

    Rows with the same frequency share their weight. If there is only one frequency, its weight is
    the wavelet's `log_bandwidth`.
    """
    levels, index, repeats = np.unique(np.log(frequencies), return_inverse=True, return_counts=True)
    gaps = np.diff(levels)
    if not len(gaps):
        return (log_bandwidth / repeats)[index]
    return ((np.append(gaps, 0) + np.append(0, gaps)) / 2 / repeats)[index]
