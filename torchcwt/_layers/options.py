"""The options that all forward layers take."""

from collections.abc import Sequence
from typing import Any, Literal, TypedDict

from numpy.typing import ArrayLike

from .. import _checks
from .._bank.profile import Profile
from .._operator.boundaries import BOUNDARIES, default_boundary, padded_boundaries

Boundary = Literal["symmetric", "reflect", "periodic", "zero", "edge", "full"]
Norm = Literal["amplitude", "energy"] | float
Learn = Literal["scales", "shape"]
MOST_HOP = 2**24


class Options(TypedDict, total=False):
    """Documented at `CWT`."""

    sample_rate: float
    f_min: float | None
    f_max: float | None
    n_scales: int | None
    voices_per_octave: float | None
    frequencies: ArrayLike | None
    scales: ArrayLike | None
    norm: Norm
    boundary: Boundary | None
    negative_scales: bool
    learn: Learn | Sequence[Learn]
    causal: bool
    signal_length: int | None
    check_finite: bool


def checked_boundary(boundary: str | None, profile: Profile, causal: bool) -> str:
    if boundary is None:
        return default_boundary(causal or profile.causal)
    boundary = _checks.choice("boundary", boundary, BOUNDARIES)
    if causal and not BOUNDARIES[boundary].padded:
        raise ValueError(
            f"boundary={boundary!r} puts later samples before the first, which causal=True "
            f"forbids; use boundary={padded_boundaries()}"
        )
    return boundary


def checked_norm(norm: Norm) -> Norm:
    if isinstance(norm, str):
        return _checks.choice("norm", norm, ("amplitude", "energy"))
    return _checks.number("norm", norm)


def checked_learn(learn: Learn | Sequence[Learn], profile: Profile) -> tuple[Learn, ...]:
    allowed: tuple[Learn, ...] = ("scales", "shape")
    given: Any = learn if isinstance(learn, list | tuple | set) else [learn] if learn else []
    names = {_checks.choice("learn", name, allowed) for name in given}
    if "shape" in names and not (profile.formulas and profile.formulas.limits):
        raise ValueError(
            f"learn={learn!r} needs a continuous shape parameter, and {profile.wavelet!r} has "
            "none; use learn='scales', or Morlet, Morse, Paul, Bump or VR"
        )
    return tuple(name for name in allowed if name in names)
