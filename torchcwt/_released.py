"""Opens whole modules that were pickled in format 1, which named the private classes of its day.

Those names are installed as modules. Public classes stand for themselves there, and private ones
become plain records, from which each layer's options are read.
"""

import math
import sys
from abc import ABC
from types import ModuleType
from typing import Any

import torch
from torch import nn

from ._layers.cwt import CWT, Parts
from ._layers.icwt import ICWT
from ._layers.loss import ScalogramLoss
from ._layers.multirate import MultirateCWT
from ._layers.scalogram import Scalogram
from ._layers.shrinkage import Shrinkage
from ._layers.stored import UPGRADES
from ._layers.transform import Transform
from ._operator.streams import Stream


class _Record:
    """The attributes of a private object. Of a named tuple it keeps nothing."""

    def __new__(cls, *fields: Any) -> "_Record":
        return super().__new__(cls)


class _OldStream(ABC):  # noqa: B024 (only a class with the same base can become a stream)
    """Becomes a new stream of the same layer, at the same place."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        stream = (state.get("_layer") or state["_inverse"]).stream()
        progress = {key: state[key] for key in ("_buffer", "_received", "_returned", "_open")}
        self.__class__ = type(stream)
        vars(self).update(vars(stream), **progress)


_MODULES: dict[str, dict[str, type]] = {
    "_cwt": {"CWT": CWT, "Parts": Parts},
    "_icwt": {"ICWT": ICWT},
    "_loss": {"ScalogramLoss": ScalogramLoss},
    "_multirate": {"MultirateCWT": MultirateCWT},
    "_scalogram": {"Scalogram": Scalogram},
    "_shrinkage": {"Shrinkage": Shrinkage},
    "_stream": {"Stream": Stream, "ForwardStream": _OldStream, "InverseStream": _OldStream},
    "_filters": {},
    "_filters.bank": {"FilterBank": _Record},
    "_filters.design": {"Design": _Record, "Rows": _Record},
    "_filters.profile": {"Profile": _Record, "Reach": _Record},
}


def install() -> None:
    UPGRADES[1] = _upgrade
    for name, classes in _MODULES.items():
        module = sys.modules[f"{__package__}.{name}"] = ModuleType(f"{__package__}.{name}")
        vars(module).update(classes, __path__=[])


def _upgrade(layer: nn.Module, state: dict[str, Any]) -> dict[str, Any]:
    if isinstance(layer, Transform):
        return _upgrade_transform(layer, state)
    if isinstance(layer, ICWT):
        return _without(state, "_cache", "_oversample", "_solved", "_delicate")
    if isinstance(layer, Shrinkage):
        arrays = "_gains", "_widths", "_real_rows", "_start"
        return {**state, **{name: state[name].tolist() for name in arrays}}
    return state


def _upgrade_transform(layer: Transform, state: dict[str, Any]) -> dict[str, Any]:
    bank = vars(state["_modules"]["_bank"])
    design = bank["design"]
    options: dict[str, Any] = {
        "wavelet": design.profile.wavelet,
        "sample_rate": design.sample_rate,
        "norm": design.norm,
        "boundary": state["boundary"],
        "causal": bank["causal"],
        "learn": bank["learn"],
        **{name: state[name] for name in ("hop_length", "oversample") if name in state},
        "frequencies": (design.centres * (design.sample_rate / (2 * math.pi))).tolist(),
    }
    derived = ["_cache", "_spacing"]
    if isinstance(layer, MultirateCWT):
        derived += ["_low", "_high", "_sizes", "band_rows"]
    return _without(state, *derived) | {
        "compensate": state.get("compensate", False),
        "_modules": _without(state["_modules"], "_bank"),
        "_like": torch.empty(0, dtype=torch.float32, device="cpu"),
        "_design": options,
        "_offsets": dict(bank["_parameters"]),
    }


def _without(state: dict[str, Any], *keys: str) -> dict[str, Any]:
    return {key: value for key, value in state.items() if key not in keys}
