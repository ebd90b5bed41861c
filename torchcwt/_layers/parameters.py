"""Modules that hold trainable parameters: how those are cast, initialised and stored."""

from collections.abc import Callable, Sequence
from typing import Any, Self

import torch
from torch import Tensor, nn

from .checkpoint_options import CheckpointOptions
from .serialization import STATE_DICT_VERSION, STATE_DICT_VERSION_KEY, check_state_dict_version

_OPTIONS_KEY = "options"
_PARAMETER_NAMES = {"scales": "log_frequency_ratio", "shape": "log_shape_ratio"}


class Trainable(nn.Module):
    """Keeps its parameters in float32 or better, and stores them with a format version.

    The parameters are logarithms, which in half precision would move in steps of a percent or not
    at all.
    """

    @staticmethod
    def _parameter_dtype() -> torch.dtype:
        return torch.promote_types(torch.get_default_dtype(), torch.float32)

    def _initial_value(self, parameter: Tensor) -> Tensor:
        """Return the value that `parameter` starts with, in its shape and on its device."""
        raise NotImplementedError

    def reset_parameters(self) -> None:
        """Put the parameters back at their initial values."""
        with torch.no_grad():
            for parameter in self.parameters(recurse=False):
                parameter.copy_(self._initial_value(parameter))

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        def keep_precision(tensor: Tensor) -> Tensor:
            result = fn(tensor)
            if result.dtype not in (torch.float32, torch.float64):
                result = tensor.to(result.device)
            # `to_empty` must not leave uninitialised values, even when it reaches a module a second
            # time because a transform and its inverse share it.
            if result is not tensor and not result.is_meta:
                result.copy_(self._initial_value(result) if tensor.is_meta else tensor)
            return result

        return super()._apply(keep_precision, recurse)

    def _save_to_state_dict(
        self, destination: dict[str, Any], prefix: str, keep_vars: bool
    ) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        if self._parameters:
            version = torch.tensor(STATE_DICT_VERSION, device="cpu")
            destination[prefix + STATE_DICT_VERSION_KEY] = version

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any) -> None:
        if self._parameters:
            check_state_dict_version(state_dict.pop(prefix + STATE_DICT_VERSION_KEY, None), prefix)
        super()._load_from_state_dict(state_dict, prefix, *rest)


class BankParameters(Trainable):
    """The parameters of a filter bank, of which a fixed bank has none.

    Each has the shape (J,), and holds the logarithm of every row's value over its initial value.
    """

    def __init__(self, n_scales: int, learn: Sequence[str], options: CheckpointOptions) -> None:
        super().__init__()
        self._options = options
        self._names = [_PARAMETER_NAMES[name] for name in learn]
        for name in self._names:
            start = torch.zeros(n_scales, dtype=self._parameter_dtype())
            self.register_parameter(name, nn.Parameter(start))

    def values(self) -> list[Tensor]:
        """Return the parameters by their names, since a `DataParallel` replica lists none."""
        return [getattr(self, name) for name in self._names]

    def by_name(self) -> dict[str, Tensor]:
        return dict(zip(self._names, self.values(), strict=True))

    def named_modules(
        self, memo: Any = None, prefix: str = "", remove_duplicate: bool = True
    ) -> Any:
        # If the parameters were listed under both a transform and its inverse, they would be
        # swapped twice by `torch.func.functional_call`, which then fails to put the originals back.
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
            destination[prefix + _OPTIONS_KEY] = self._options.tensor()

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any) -> None:
        stored = state_dict.pop(prefix + _OPTIONS_KEY, None) if self._names else None
        super()._load_from_state_dict(state_dict, prefix, *rest)
        if stored is not None:
            self._options.warn_if_different(stored, f"{prefix}{self._names[0]}")
