"""How layers are pickled, and how their parameters are cast, initialised and stored."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Self

import torch
from torch import Tensor, nn

from .cautions import Once
from .signature import Signature

FORMAT_VERSION = 2  # Format 2 added the options to a learned bank's parameters.
_KEY, _OPTIONS = "format_version", "options"
_PARAMETERS = {"scales": "log_frequency_ratio", "shape": "log_shape_ratio"}
PICKLE_VERSION = 2
PICKLE_KEY = "_pickle_version"
UPGRADES: dict[int, Callable[[nn.Module, dict[str, Any]], dict[str, Any]]] = {}
"""By the version of an older pickle, what turns a layer's state into that of the next version."""


class Layer(nn.Module):
    """A public layer. Its pickle holds its class, options and state, and nothing derived."""

    _FIXED: ClassVar[frozenset[str]] = frozenset()  # Options that an assignment cannot change.

    def __init__(self) -> None:
        super().__init__()
        self._once = Once()

    def __setattr__(self, name: str, value: Any) -> None:
        if name in self._FIXED and not isinstance(value, nn.Module) and self._changes(name, value):
            raise AttributeError(
                f"{name}={value!r} cannot be assigned, because the layer is built from it; build a "
                f"new {type(self).__name__} with that option"
            )
        super().__setattr__(name, value)

    def __getstate__(self) -> dict[str, Any]:
        state = {**super().__getstate__(), PICKLE_KEY: PICKLE_VERSION}
        del state["_once"]
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        version = state.pop(PICKLE_KEY, 1)
        if version > PICKLE_VERSION:
            raise ValueError(
                f"this {type(self).__name__} was pickled in version {version} of the format, and "
                f"this release reads up to {PICKLE_VERSION}; upgrade torchcwt"
            )
        for older in range(version, PICKLE_VERSION):
            state = UPGRADES[older](self, state)
        self._restore({**state, "_once": Once()})

    def _changes(self, name: str, value: Any) -> bool:
        """A subclass may keep its own record of an option."""
        return type(self).__module__ == __package__.partition(".")[0]

    def _restore(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)


class Trainable(nn.Module):
    """Keeps its parameters in float32 or better, and stores them with a format version.

    A logarithm in half precision would move in steps of a percent, or not at all.
    """

    @staticmethod
    def _parameter_dtype() -> torch.dtype:
        return torch.promote_types(torch.get_default_dtype(), torch.float32)

    def _initial_value(self, parameter: Tensor) -> Tensor:
        raise NotImplementedError

    def reset_parameters(self) -> None:
        with torch.no_grad():
            for parameter in self.parameters(recurse=False):
                parameter.copy_(self._initial_value(parameter))

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        def keep_precision(tensor: Tensor) -> Tensor:
            result = fn(tensor)
            if result.dtype not in (torch.float32, torch.float64):
                result = tensor.to(result.device)
            # `to_empty` must leave no garbage, even when it reaches a shared bank a second time.
            if result is not tensor and not result.is_meta:
                result.copy_(self._initial_value(result) if tensor.is_meta else tensor)
            return result

        return super()._apply(keep_precision, recurse)

    def _save_to_state_dict(
        self, destination: dict[str, Any], prefix: str, keep_vars: bool
    ) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        if self._parameters:
            destination[prefix + _KEY] = torch.tensor(FORMAT_VERSION, device="cpu")

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any) -> None:
        version = state_dict.pop(prefix + _KEY, None) if self._parameters else None
        # An average of state dicts has its version a rounding away, or in integers below it.
        if version is not None and not version.is_meta and round(version.item()) > FORMAT_VERSION:
            raise ValueError(
                f"{prefix}{_KEY}={version.item()} is not one this release reads "
                f"(up to {FORMAT_VERSION}); upgrade torchcwt to the release that saved it"
            )
        super()._load_from_state_dict(state_dict, prefix, *rest)


class Offsets(Trainable):
    """The parameters of a learned bank: each row's logarithm over its initial value."""

    def __init__(self, count: int, learn: Sequence[str], signature: Signature) -> None:
        super().__init__()
        self._signature = signature
        self._names = [_PARAMETERS[name] for name in learn]
        for name in self._names:
            start = torch.zeros(count, dtype=self._parameter_dtype())
            self.register_parameter(name, nn.Parameter(start))

    def values(self) -> list[Tensor]:
        """By name, since a replica of `nn.DataParallel` lists no parameters."""
        return [getattr(self, name) for name in self._names]

    def named(self) -> dict[str, Tensor]:
        return dict(zip(self._names, self.values(), strict=True))

    def named_modules(
        self, memo: Any = None, prefix: str = "", remove_duplicate: bool = True
    ) -> Any:
        # Listed under both a transform and its inverse, the parameters would be swapped twice by
        # `torch.func.functional_call`, which then fails to put the originals back.
        return super().named_modules(memo, prefix, remove_duplicate=True)

    def _initial_value(self, parameter: Tensor) -> Tensor:
        return torch.zeros_like(parameter)

    def _save_to_state_dict(
        self, destination: dict[str, Any], prefix: str, keep_vars: bool
    ) -> None:
        earlier = dict(destination) if self._names and not keep_vars else {}
        super()._save_to_state_dict(destination, prefix, keep_vars)
        for name in self._names:
            # A model may hold these twice, in a transform and its inverse. safetensors refuses
            # aliases, so only the first entry is the parameter's own memory.
            own = destination[prefix + name]
            others = (value for key, value in earlier.items() if key.endswith(name))
            if type(own) is Tensor and any(own.data_ptr() == t.data_ptr() for t in others):
                destination[prefix + name] = own.clone()
        if self._names:
            destination[prefix + _OPTIONS] = self._signature.tensor()

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any) -> None:
        stored = state_dict.pop(prefix + _OPTIONS, None) if self._names else None
        super()._load_from_state_dict(state_dict, prefix, *rest)
        if stored is not None:
            self._signature.compare(stored, f"{prefix}{self._names[0]}")


def check_next_call(layer: Layer, due: bool = True) -> None:
    """Say whether a layer is to look at its next input, as it does at its first."""
    layer._once.due = due  # noqa: SLF001
