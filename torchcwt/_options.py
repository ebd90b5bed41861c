"""The options that all forward layers take."""

from collections.abc import Sequence
from typing import Any, Literal, TypedDict

from numpy.typing import ArrayLike

from . import _checks
from ._filters.profile import Profile

Boundary = Literal["symmetric", "periodic", "zero", "full"]
Norm = Literal["amplitude", "energy"] | float
Learn = Literal["scales", "shape"]


class Options(TypedDict, total=False):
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


def checked_boundary(boundary: Boundary | None, profile: Profile, causal: bool) -> Boundary:
    if boundary is None:
        one_sided = causal or (profile.family and profile.family._causal)
        return "zero" if one_sided else "symmetric"
    boundary = _checks.choice("boundary", boundary, ("symmetric", "periodic", "zero", "full"))
    if causal and boundary in ("symmetric", "periodic"):
        raise ValueError(
            f"boundary={boundary!r} puts later samples before the first, which causal=True "
            "forbids; use boundary='zero' or 'full'"
        )
    return boundary


def checked_learn(learn: Learn | Sequence[Learn], profile: Profile) -> tuple[Learn, ...]:
    allowed: tuple[Learn, ...] = ("scales", "shape")
    given: Any = learn if isinstance(learn, list | tuple | set) else [learn] if learn else []
    names = {_checks.choice("learn", name, allowed) for name in given}
    if "shape" in names and not (profile.family and profile.family._limits):
        raise ValueError(
            f"learn={learn!r} needs a continuous shape parameter, and {profile.wavelet!r} has "
            "none; use learn='scales', or Morlet, Morse, Paul, Bump or VR"
        )
    return tuple(name for name in allowed if name in names)
