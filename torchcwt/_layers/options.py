"""The options that all forward layers have in common: their types, names and documentation.

Each layer lists all its options in its own signature, so that `help`, editors and config parsers
see them. `CWT` describes the common ones, and the other layers inherit that text.
"""

import difflib
import functools
import inspect
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal, TypeVar, cast

import numpy as np
from torch import Tensor

BoundaryName = Literal["symmetric", "reflect", "periodic", "zero", "edge", "full"]
Norm = Literal["amplitude", "energy"] | float
Learn = Literal["scales", "shape"]
Numbers = float | Sequence[float] | np.ndarray | Tensor
Shapes = Numbers | Callable[[float], float]
MAX_HOP = 2**24

COMMON_OPTIONS = (
    *("sample_rate", "f_min", "f_max", "n_scales", "voices_per_octave", "frequencies", "scales"),
    *("shapes", "norm", "boundary", "negative_scales", "learn", "causal", "signal_length"),
    "check_finite",
)

# For each advice, the keywords of other libraries that it answers.
_OTHER_LIBRARIES = {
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
# One entry under "Args:" in a class's docstring, with its continuation lines.
_ARGUMENT_DOC = re.compile(r"^    (\w+): .*\n(?:        .*\n)*", re.MULTILINE)

_Init = TypeVar("_Init", bound=Callable[..., None])
_Class = TypeVar("_Class", bound=type)


def common_options(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Pick the common options out of a constructor's `locals()`."""
    return {name: arguments[name] for name in COMMON_OPTIONS if name in arguments}


def explain_wrong_keywords(**unsupported: str) -> Callable[[_Init], _Init]:
    """Decorate an `__init__`, so that a keyword which it lacks gets an error with a remedy.

    Args:
        unsupported: For each common option that the layer lacks, the reason and the remedy. Such an
            option is still accepted when it is turned off, so one dict can configure any layer.
    """

    def decorate(init: _Init) -> _Init:
        known = list(inspect.signature(init).parameters)[1:]

        @functools.wraps(init)
        def checked_init(self: object, /, *args: Any, **keywords: Any) -> None:
            layer = type(self).__name__
            for name, value in keywords.items():
                if name in unsupported and value:
                    raise ValueError(
                        f"{name}={value!r} does not work with {layer}, since {unsupported[name]}"
                    )
                if name not in known and name not in unsupported:
                    raise TypeError(
                        f"{name}={value!r} is an unexpected keyword argument of {layer}; "
                        + _suggestion(name, known, layer)
                    )
            init(self, *args, **{k: v for k, v in keywords.items() if k not in unsupported})

        return cast(_Init, checked_init)

    return decorate


def inherit_option_docs(source: type) -> Callable[[_Class], _Class]:
    """Decorate a class, so that `source` describes the options which its docstring does not."""

    def decorate(layer: _Class) -> _Class:
        if not (layer.__doc__ and source.__doc__):  # `python -OO` removes docstrings.
            return layer
        own, inherited = (inspect.cleandoc(kind.__doc__ or "") + "\n" for kind in (layer, source))
        entries = list(_ARGUMENT_DOC.finditer(own))
        texts = {entry[1]: entry[0] for entry in [*_ARGUMENT_DOC.finditer(inherited), *entries]}
        described = "".join(texts[name] for name in inspect.signature(layer).parameters)
        layer.__doc__ = own[: entries[0].start()] + described + own[entries[-1].end() :]
        return layer

    return decorate


def _suggestion(name: str, known: Sequence[str], layer: str) -> str:
    nearest = [ours for ours, theirs in _OTHER_LIBRARIES.items() if name.lower() in theirs.split()]
    nearest += difflib.get_close_matches(name, known, 1)
    return f"the nearest is {nearest[0]}" if nearest else f"see help({layer})"
