"""The base of modules with parameters: how they are cast, initialised and stored."""

from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor, nn

FORMAT_VERSION = 1
_KEY = "format_version"


class StoredModule(nn.Module):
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
        if version is not None and not version.is_meta and version.item() != FORMAT_VERSION:
            raise ValueError(
                f"{prefix}{_KEY}={version.item()} is not one this release reads "
                f"({FORMAT_VERSION}); upgrade torchcwt to the release that saved the checkpoint"
            )
        super()._load_from_state_dict(state_dict, prefix, *rest)
