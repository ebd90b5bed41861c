"""The base class of all public layers."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, ClassVar

import torch
from torch import nn

from .._modes import outside_tracing
from .input_warnings import FirstCallFlag
from .serialization import PICKLE_VERSION, PICKLE_VERSION_KEY, upgrade_pickle

_FROZEN = "_convolutions"


class Layer(nn.Module):
    """A module that checks every assignment of an option, and has versioned pickles.

    A pickle holds the layer's class, options and parameters, and nothing that is derived from them.
    """

    _READ_ONLY: ClassVar[frozenset[str]] = frozenset()  # Options that the layer is built from.
    # For each option that may be assigned later, a function of its name and value that checks it.
    _ASSIGNABLE: ClassVar[Mapping[str, Callable[[str, Any], Any]]] = {}

    def __init__(self) -> None:
        super().__init__()
        self._first_call = FirstCallFlag()

    def __setattr__(self, name: str, value: Any) -> None:
        read_only = name in self._READ_ONLY and not isinstance(value, nn.Module)
        if read_only and self._refuses_assignment(name, value):
            raise AttributeError(
                f"{name}={value!r} cannot be assigned, because the layer is built from it; build a "
                f"new {type(self).__name__} with that option"
            )
        # A subclass may use an option's name for a module or a parameter of its own.
        if name in self._ASSIGNABLE and not isinstance(value, nn.Module | nn.Parameter):
            value = self._ASSIGNABLE[name](name, value)
        super().__setattr__(name, value)

    def __getstate__(self) -> dict[str, Any]:
        state = {**super().__getstate__(), PICKLE_VERSION_KEY: PICKLE_VERSION}
        del state["_first_call"]
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._restore({**upgrade_pickle(self, state), "_first_call": FirstCallFlag()})

    def _restore(self, state: dict[str, Any]) -> None:
        """Take over a pickled state of the current version, and rebuild what it leaves out."""
        super().__setstate__(state)

    def _freeze(self, length: int | None = None) -> nn.Module:
        """Return the layer as convolutions on the CPU, if it has such a form.

        `length` is that of the signals, if it is known.
        """
        raise NotImplementedError

    def _freeze_on(self, device: torch.device, length: int | None = None) -> nn.Module:
        return outside_tracing(lambda: self._freeze(length).to(device))

    def _frozen_form(self) -> nn.Module | None:
        """Return what `freeze` has given this layer to compute with, if anything."""
        return self._modules.get(_FROZEN)

    def _refuses_assignment(self, name: str, value: Any) -> bool:
        """Return False in a user's subclass, which may keep its own record of an option."""
        return type(self).__module__ == __package__.partition(".")[0]

    def _expose(self, options: Mapping[str, Any]) -> None:
        """Make options readable as attributes, apart from names that a subclass already uses."""
        vars(self).update({name: v for name, v in options.items() if not hasattr(self, name)})


def freeze(layer: Layer, device: torch.device) -> nn.Module:
    """Make a layer compute by convolutions from now on, and return the module that holds them."""
    layer.add_module(_FROZEN, frozen := layer._freeze_on(device))  # noqa: SLF001
    return frozen


def set_input_checks(layer: Layer, pending: bool) -> None:
    """Make a layer check its next input as it does its first, or make it skip those checks."""
    layer._first_call.pending = pending  # noqa: SLF001


@contextmanager
def without_input_checks(layer: Layer) -> Iterator[None]:
    """Let the package call a user's layer on signals of its own, which are not its first input."""
    pending = layer._first_call.pending  # noqa: SLF001
    set_input_checks(layer, False)
    try:
        yield
    finally:
        set_input_checks(layer, pending)
