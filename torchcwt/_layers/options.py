"""The options that all forward layers take."""

import difflib
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal, TypedDict

from numpy.typing import ArrayLike

from .. import _checks
from .._bank.profile import Profile
from .._operator.boundaries import BOUNDARIES, default_boundary, padded_boundaries

Boundary = Literal["symmetric", "reflect", "periodic", "zero", "edge", "full"]
Norm = Literal["amplitude", "energy"] | float
Learn = Literal["scales", "shape"]
Shapes = ArrayLike | Callable[[float], float]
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
    shapes: Shapes | None
    norm: Norm
    boundary: Boundary | None
    negative_scales: bool
    learn: Learn | Sequence[Learn]
    causal: bool
    signal_length: int | None
    check_finite: bool


# What other libraries call our options.
_ELSEWHERE = {
    "sample_rate": "fs sr sfreq srate rate samplerate sampling_rate sampling_frequency",
    "sample_rate=1 / dt": "dt sampling_period",
    "frequencies": "freqs freq f",
    "scales, which are in seconds if there is a sample_rate": "widths scale s0",
    "f_min": "fmin min_freq low",
    "f_max": "fmax max_freq high",
    "n_scales": "n_bins n_mels n_freqs nf fn num_scales j",
    "voices_per_octave": "nv dj voices bins_per_octave q",
    "shapes, or Morlet(omega0)": "n_cycles omega0 w0 w",
    "boundary": "padtype pad_mode padding mode pad",
    "hop_length": "decim hop hop_size stride",
    "norm": "l1_norm normalize normalization",
    "learn": "trainable learnable",
    "dim, in functional.cwt": "axis dim",
}


def refuse_unknown(layer: str, options: Mapping[str, Any]) -> None:
    for name, value in options.items():
        if name in Options.__annotations__:
            continue
        nearest = [ours for ours, theirs in _ELSEWHERE.items() if name.lower() in theirs.split()]
        nearest += difflib.get_close_matches(name, [*Options.__annotations__], 1)
        remedy = f"the nearest is {nearest[0]}" if nearest else f"see help({layer})"
        raise TypeError(f"{name}={value!r} is an unexpected keyword argument of {layer}; {remedy}")


def refuse_set(layer: str, options: Mapping[str, Any], remedy: str, **reasons: str) -> None:
    """`reasons` has one for each option that the layer does not take."""
    for name, reason in reasons.items():
        if options.get(name):
            raise ValueError(
                f"{name}={options[name]!r} does not work with {layer}, since {reason}; {remedy}"
            )


def chosen_by(options: Mapping[str, Any]) -> str | None:
    """The option with which the user chose the lowest row, if any."""
    return next((k for k in ("frequencies", "scales", "f_min") if options.get(k) is not None), None)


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
