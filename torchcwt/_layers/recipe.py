"""From the options that choose the filters to plain values, and from those to a bank.

A pickle holds those values, so they must go on giving the same bank.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks
from .._bank.bank import Bank
from .._bank.design import Design
from .._bank.grid import explicit, row_frequencies, row_shapes
from .._bank.profile import Profile
from .._operator.boundaries import BOUNDARIES
from .options import (
    Boundary,
    Learn,
    Norm,
    Shapes,
    checked_boundary,
    checked_learn,
    checked_norm,
    chosen_by,
)


def checked(
    profile: Profile,
    *,
    sample_rate: float = 1.0,
    f_min: float | None = None,
    f_max: float | None = None,
    n_scales: int | None = None,
    voices_per_octave: float | None = None,
    frequencies: ArrayLike | None = None,
    scales: ArrayLike | None = None,
    shapes: Shapes | None = None,
    norm: Norm = "amplitude",
    boundary: Boundary | None = None,
    learn: Learn | Sequence[Learn] = (),
    causal: bool = False,
) -> dict[str, Any]:
    sample_rate = _checks.positive("sample_rate", sample_rate)
    causal = _checks.flag("causal", causal)
    hertz = row_frequencies(
        profile,
        sample_rate,
        f_min=f_min,
        f_max=f_max,
        n_scales=n_scales,
        voices_per_octave=voices_per_octave,
        frequencies=frequencies,
        scales=scales,
        shapes=shapes,
    )
    values = {
        "sample_rate": sample_rate,
        "frequencies": hertz.tolist(),
        "chosen_by": chosen_by({"frequencies": frequencies, "scales": scales, "f_min": f_min}),
        "norm": checked_norm(norm),
        "boundary": checked_boundary(boundary, profile, causal),
        "causal": causal,
        "learn": checked_learn(learn, profile),
    }
    if scales is not None:
        values["scales"] = explicit("scales", scales).tolist()
    if shapes is not None:
        values["shapes"] = row_shapes(profile, hertz, shapes).tolist()
    return values


def bank(values: Mapping[str, Any], profile: Profile) -> Bank:
    rate, padded = values["sample_rate"], BOUNDARIES[values["boundary"]].padded
    centres = np.array(values["frequencies"]) * (2 * math.pi / rate)
    shapes = np.array(values["shapes"]) if "shapes" in values else None
    design = Design(profile, centres, rate, values["norm"], padded=padded, shapes=shapes)
    return Bank(design, causal=values["causal"], learn=values["learn"])
