"""Loading the layers and streams that earlier releases pickled.

A pickle names each class by its module, and older pickles name private modules and classes that no
longer exist. `install` makes those names importable again. A public class stands for itself, and a
private one becomes a plain record of its attributes. The upgrades then read the options from the
old attributes, and the layer builds everything else anew.
"""

import math
import sys
from types import ModuleType
from typing import Any

import numpy as np
import torch
from torch import nn

from ._layers.cwt import CWT, Parts
from ._layers.forward_layer import ForwardLayer
from ._layers.icwt import ICWT
from ._layers.loss import ScalogramLoss
from ._layers.multirate import MultirateCWT
from ._layers.scalogram import Scalogram
from ._layers.serialization import PICKLE_UPGRADES
from ._layers.shrinkage import Shrinkage
from ._operator.streams import Stream
from ._wavelets.base import Family


class _Record:
    """Stands for an object of a private class. It keeps the attributes, but not a tuple's items."""

    values = None  # A stream of format 2 refers to this method of a bank's parameters.

    def __new__(cls, *items: Any) -> "_Record":
        return super().__new__(cls)


class _OldStream(Stream):
    """Becomes a `Stream` of the same layer, at the same position."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_checked" in state:  # Format 2 held only methods of the layer.
            layer = state["_checked"].__self__
        else:
            layer = state["_layer"] if "_layer" in state else state["_inverse"]
        progress = {key: state[key] for key in ("_buffer", "_received", "_returned", "_open")}
        self.__class__ = Stream  # type: ignore[assignment]
        vars(self).update(progress, _layer=layer)


def _records(*names: str) -> dict[str, type]:
    return dict.fromkeys(names, _Record)


_OLD_STREAMS: dict[str, type] = {"ForwardStream": _OldStream, "InverseStream": _OldStream}
_FORMAT_1_CLASSES: dict[str, dict[str, type]] = {
    "_cwt": {"CWT": CWT, "Parts": Parts},
    "_icwt": {"ICWT": ICWT},
    "_loss": {"ScalogramLoss": ScalogramLoss},
    "_multirate": {"MultirateCWT": MultirateCWT},
    "_scalogram": {"Scalogram": Scalogram},
    "_shrinkage": {"Shrinkage": Shrinkage},
    "_stream": {"Stream": Stream, **_OLD_STREAMS},
    "_filters": {},
    "_filters.bank": _records("FilterBank"),
    "_filters.design": _records("Design", "Rows"),
    "_filters.profile": _records("Profile", "Reach"),
}
# In format 2, only a stream's pickle names private classes.
_FORMAT_2_CLASSES: dict[str, dict[str, type]] = {
    "_bank.bank": _records("Bank"),
    "_bank.design": _records("Design", "Rows"),
    "_bank.profile": _records("Profile", "Reach"),
    "_layers.signature": _records("Signature"),
    "_layers.stored": _records("Offsets"),
    "_operator.analysis": _records("Analysis"),
    "_operator.axis": _records("Axis", "WindowAxis"),
    "_operator.boundaries": _records("Edge", "Full", "Periodic", "Zero"),
    "_operator.inverse": _records("Inverse"),
    "_operator.operator": _records("Operator"),
    "_operator.padded": _records("PaddedBatches"),
    "_operator.sampling": _records("Pooled", "Sampling"),
    "_operator.sharing": _records("Sharing"),
    "_operator.streams": _OLD_STREAMS,
    "_wavelets.base": _records("Formulas"),
}
# It also looks up these methods by name. They are never called.
_FORMAT_2_METHODS: dict[type, tuple[str, ...]] = {
    ForwardLayer: ("_checked",),
    ICWT: ("_checked", "_shared"),
    Family: ("_shares", "_reshaped"),
}


def install() -> None:
    PICKLE_UPGRADES.update({1: _upgrade_from_1, 2: _upgrade_from_2, 3: _upgrade_from_3})
    for name, classes in (_FORMAT_1_CLASSES | _FORMAT_2_CLASSES).items():
        path = f"{__package__}.{name}"
        if path not in sys.modules:
            sys.modules[path] = ModuleType(path)
            sys.modules[path].__path__ = []
        vars(sys.modules[path]).update(classes)
    for owner, names in _FORMAT_2_METHODS.items():
        for name in names:
            setattr(owner, name, _removed_method)


def _removed_method(self: object) -> None:
    raise NotImplementedError("this method exists only so that old pickles can name it")


def _upgrade_from_1(layer: nn.Module, state: dict[str, Any]) -> dict[str, Any]:
    """Format 1 held the bank and other derived objects. Format 2 holds only options."""
    if isinstance(layer, ForwardLayer):
        return _upgrade_forward_layer_from_1(layer, state)
    if isinstance(layer, ICWT):
        return _without(state, "_cache", "_oversample", "_solved", "_delicate")
    if isinstance(layer, Shrinkage):
        arrays = "_gains", "_widths", "_real_rows", "_start"
        return {**state, **{name: state[name].tolist() for name in arrays}}
    return state


def _upgrade_forward_layer_from_1(layer: ForwardLayer, state: dict[str, Any]) -> dict[str, Any]:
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


def _upgrade_from_2(layer: nn.Module, state: dict[str, Any]) -> dict[str, Any]:
    """Format 3 has other names for the private attributes."""
    if isinstance(layer, ForwardLayer):
        options = _renamed(state["_design"], chosen_by="lowest_row_option")
        return _renamed(
            {**state, "_design": options},
            _design="_fixed_options",
            _like="_buffer_prototype",
            _offsets="_bank_parameters",
        )
    if isinstance(layer, ScalogramLoss):
        return _renamed(state, _chosen_by="_lowest_row_option")
    if isinstance(layer, Shrinkage):
        return _renamed(state, _gains="_noise_gains", _widths="_bandwidths", _start="_initial_logs")
    return state


def _upgrade_from_3(layer: nn.Module, state: dict[str, Any]) -> dict[str, Any]:
    """A `Shrinkage` gains what it knows of its rows, estimated from their shares of white noise."""
    if not isinstance(layer, Shrinkage):
        return state
    shares = np.array(state["_bandwidths"])
    # This is for rows from high to low. Only with compensation do they cover everything.
    frequencies = (shares[::-1].cumsum()[::-1] - shares / 2) / 2
    frequencies[-1] *= shares.sum() < 0.95
    # A row's share is the band between its neighbours, and its filter is at least that wide.
    estimates = {"_frequencies": frequencies.tolist(), "_noise_bandwidths": shares.tolist()}
    return estimates | _renamed(state, _bandwidths="_shares")


def _without(state: dict[str, Any], *keys: str) -> dict[str, Any]:
    return {key: value for key, value in state.items() if key not in keys}


def _renamed(state: dict[str, Any], **new_names: str) -> dict[str, Any]:
    return {new_names.get(key, key): value for key, value in state.items()}
