"""Checking the options that choose a layer's filters, and building its bank from them.

The checked options are plain Python values. A pickle holds them in place of the bank, so they must
go on giving the same bank in later releases.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .. import _checks
from .._bank.bank import FilterBank
from .._bank.design import FilterDesign
from .._bank.row_frequencies import positive_numbers, row_frequencies, row_shapes
from .._bank.wavelet_properties import WaveletProperties
from .._time.boundaries import BOUNDARIES, default_boundary, padded_boundaries
from .options import Learn, Norm

_ROW_OPTIONS = "f_min", "f_max", "n_scales", "voices_per_octave", "frequencies", "scales", "shapes"


def check_options(properties: WaveletProperties, options: Mapping[str, Any]) -> dict[str, Any]:
    """Check a layer's common options, and return the values that `build_bank` takes.

    However the rows were chosen, the result lists their "frequencies". It has "scales" and "shapes"
    only if those were given.
    """
    sample_rate = _checks.positive("sample_rate", options["sample_rate"])
    causal = _checks.flag("causal", options.get("causal", False))
    row_options = {name: options[name] for name in _ROW_OPTIONS}
    frequencies = row_frequencies(properties, sample_rate, **row_options)
    values = {
        "sample_rate": sample_rate,
        "frequencies": frequencies.tolist(),
        "lowest_row_option": lowest_row_option(options),
        "norm": _check_norm(options["norm"]),
        "boundary": _check_boundary(options["boundary"], properties, causal),
        "causal": causal,
        "learn": check_learn(options.get("learn", ()), properties),
    }
    if options["scales"] is not None:
        values["scales"] = positive_numbers("scales", options["scales"]).tolist()
    if options["shapes"] is not None:
        values["shapes"] = row_shapes(properties, frequencies, options["shapes"]).tolist()
    return values


def build_bank(properties: WaveletProperties, values: Mapping[str, Any]) -> FilterBank:
    rate, padded = values["sample_rate"], BOUNDARIES[values["boundary"]].padded
    centres = np.array(values["frequencies"]) * (2 * math.pi / rate)
    shapes = np.array(values["shapes"]) if "shapes" in values else None
    design = FilterDesign(properties, centres, rate, values["norm"], padded=padded, shapes=shapes)
    return FilterBank(design, causal=values["causal"], learn=values["learn"])


def lowest_row_option(options: Mapping[str, Any]) -> str | None:
    """Return the name of the option by which the user chose the lowest row, if there is one."""
    return next((k for k in ("frequencies", "scales", "f_min") if options[k] is not None), None)


def check_learn(learn: Learn | Sequence[Learn], properties: WaveletProperties) -> tuple[Learn, ...]:
    """Return the names in `learn` as a tuple, in a fixed order."""
    allowed: tuple[Learn, ...] = ("scales", "shape")
    given: Any = learn if isinstance(learn, list | tuple | set) else [learn] if learn else []
    names = {_checks.choice("learn", name, allowed) for name in given}
    if "shape" in names and not (properties.family and properties.family._limits):
        raise ValueError(
            f"learn={learn!r} needs a continuous shape parameter, and {properties.wavelet!r} has "
            "none; use learn='scales', or Morlet, Morse, Paul, Bump or VR"
        )
    return tuple(name for name in allowed if name in names)


def _check_boundary(boundary: str | None, properties: WaveletProperties, causal: bool) -> str:
    if boundary is None:
        return default_boundary(causal or properties.causal)
    boundary = _checks.choice("boundary", boundary, BOUNDARIES)
    if causal and not BOUNDARIES[boundary].padded:
        raise ValueError(
            f"boundary={boundary!r} puts later samples before the first, which causal=True "
            f"forbids; use boundary={padded_boundaries()}"
        )
    return boundary


def _check_norm(norm: Norm) -> Norm:
    if isinstance(norm, str):
        return _checks.choice("norm", norm, ("amplitude", "energy"))
    return _checks.number("norm", norm)
