"""Modules that hold trainable parameters: how those are cast, initialised and stored."""

from collections.abc import Callable, Sequence
from types import SimpleNamespace
from typing import Any, Self

import torch
from torch import Tensor, nn

from .._modes import is_compiling, outside_tracing
from .._warnings import warn
from .checkpoint_options import CheckpointOptions
from .serialization import STATE_DICT_VERSION, STATE_DICT_VERSION_KEY, check_state_dict_version
from .sharding import distributed_like, gathered

_OPTIONS_KEY = "options"
# This attribute of a tensor holds the `_version` at which it replaced one on `meta`.
_MARK = "_version_off_meta"
_PARAMETER_NAMES = {"scales": "log_frequency_ratio", "shape": "log_shape_ratio"}


class Trainable(nn.Module):
    """Keeps its parameters in float32 or better, and stores them with a format version.

    The parameters are logarithms, which in half precision would move in steps of a percent or not
    at all.

    The version is metadata: a constant that a state dict holds beside the parameters. Metadata is
    registered as buffers, because some tools look up every key of a state dict as an attribute.
    Such a tool may also overwrite those, so they are never read, and are made anew for each use.
    """

    @staticmethod
    def _parameter_dtype() -> torch.dtype:
        return torch.promote_types(torch.get_default_dtype(), torch.float32)

    def _initial_value(self, name: str) -> Tensor:
        """Return what a parameter or a buffer starts as, in float64 on the CPU."""
        raise NotImplementedError

    def _metadata(self) -> dict[str, Tensor]:
        """Return the metadata by name, on the CPU."""
        return {STATE_DICT_VERSION_KEY: torch.tensor(STATE_DICT_VERSION, device="cpu")}

    def _check_metadata(self, state_dict: dict[str, Any], prefix: str) -> None:
        """Check the metadata of a state dict that is being loaded. Older formats lack some."""
        check_state_dict_version(state_dict.get(prefix + STATE_DICT_VERSION_KEY), prefix)

    def reset_parameters(self) -> None:
        """Put the parameters back at their initial values."""
        for name in self._own_tensors():
            self._initialise(name)

    def __setattr__(self, name: str, value: Any) -> None:
        """Initialise the tensors that transformers' `from_pretrained` finds in no checkpoint.

        It replaces those by uninitialised memory, and leaves the rest to the model's
        `_init_weights`, which does not know this module. It marks each tensor that it has loaded,
        and finally the module, by the attribute `_is_hf_initialized`.
        """
        if isinstance(value, Tensor) and "_parameters" in vars(self):
            replaced = self._parameters.get(name, self._buffers.get(name))
            # A module that a model holds twice gets its tensors twice.
            was_empty = replaced is not None and (replaced.is_meta or _MARK in vars(replaced))
            if was_empty and not value.is_inference():
                vars(value)[_MARK] = value._version  # noqa: SLF001
        super().__setattr__(name, value)
        if name == "_is_hf_initialized" and value:
            for own, tensor in self._own_tensors().items():
                untouched = vars(tensor).pop(_MARK, None) == tensor._version  # noqa: SLF001
                if untouched and not getattr(tensor, name, False):
                    self._initialise(own)

    def _own_tensors(self) -> dict[str, Tensor]:
        """Return the parameters and the buffers that have initial values, by their names."""
        raise NotImplementedError

    @torch.no_grad()
    def _initialise(self, name: str) -> None:
        tensor = getattr(self, name)
        tensor.copy_(distributed_like(self._initial_value(name), tensor))

    def _warn_if_rounded(self, parameters: Sequence[Tensor]) -> None:
        """Warn if a training framework has cast the parameters behind the module's back."""
        if is_compiling() or not parameters or parameters[0].dtype.itemsize >= 4:
            return
        warn(
            f"the parameters of a wavelet layer arrive in {parameters[0].dtype}, and as logarithms "
            "they are then off by up to several percent; with FSDP2, first call fully_shard on "
            "each such layer alone, without an mp_policy, and otherwise keep them in float32"
        )

    def _register_metadata(self) -> None:
        """Register the metadata as buffers, on the device of the parameters."""
        self._buffers.update(self._placed_metadata())

    def _placed_metadata(self) -> dict[str, Tensor]:
        """Return the metadata on the parameters' device. A module without those has none."""
        for parameter in self._parameters.values():
            if parameter is not None:
                return {name: t.to(parameter.device) for name, t in self._metadata().items()}
        return {}

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        names = {id(tensor): name for name, tensor in self._own_tensors().items()}

        def keep_precision(tensor: Tensor) -> Tensor:
            result = fn(tensor)
            if result.dtype not in (torch.float32, torch.float64):
                result = tensor.to(result.device)
            # `to_empty` must not leave uninitialised values, even when it reaches a module a second
            # time because a transform and its inverse share it.
            if result is not tensor and not result.is_meta:
                if not tensor.is_meta:
                    result.copy_(tensor)
                elif id(tensor) in names:
                    result.copy_(distributed_like(self._initial_value(names[id(tensor)]), result))
            return result

        for name in self._metadata():
            self._buffers.pop(name, None)
        try:
            return super()._apply(keep_precision, recurse)
        finally:
            self._register_metadata()

    def _save_to_state_dict(
        self, destination: dict[str, Any], prefix: str, keep_vars: bool
    ) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        if not keep_vars:
            destination.update({prefix + name: t for name, t in self._placed_metadata().items()})

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any) -> None:
        if self._parameters:
            self._check_metadata(state_dict, prefix)
        own = {prefix + name: entry for name, entry in self._placed_metadata().items()}
        super()._load_from_state_dict(state_dict | own, prefix, *rest)
        self._register_metadata()  # With `assign=True`, the parameters may have moved.
        for tensor in self._own_tensors().values():
            vars(tensor).pop(_MARK, None)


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
        self._register_metadata()

    def values(self) -> list[Tensor]:
        """Return the whole parameters, in the order of `learn`."""
        values = [gathered(parameter) for parameter in self.by_name().values()]
        self._warn_if_rounded(values)
        return values

    def stored_values(self) -> list[Tensor]:
        """Return the parameters' values on the CPU, even while an exporter has replaced them."""
        stored = [getattr(self._stored, name) for name in self._names]
        return outside_tracing(lambda: [gathered(t).detach().cpu() for t in stored])

    def register_parameter(self, name: str, param: nn.Parameter | None) -> None:
        super().register_parameter(name, param)
        self._remember_parameters()

    def by_name(self) -> dict[str, Tensor]:
        """Look the parameters up by their names, since a `DataParallel` replica lists none."""
        return {name: getattr(self, name) for name in self._names}

    def adopt(self, parameters: dict[str, Tensor]) -> None:
        """Take over the very tensors that another bank's `by_name` returned."""
        for name, parameter in parameters.items():
            setattr(self, name, parameter)
        self._register_metadata()

    def named_modules(
        self, memo: Any = None, prefix: str = "", remove_duplicate: bool = True
    ) -> Any:
        # If the parameters were listed under both a transform and its inverse, they would be
        # swapped twice by `torch.func.functional_call`, which then fails to put the originals back.
        return super().named_modules(memo, prefix, remove_duplicate=True)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        super()._apply(fn, recurse)
        self._remember_parameters()
        return self

    def _remember_parameters(self) -> None:
        """Refer to the parameters where no exporter looks. It swaps them without an assignment."""
        self._stored = SimpleNamespace(**self._parameters)

    def _own_tensors(self) -> dict[str, Tensor]:
        return self.by_name()

    def _initial_value(self, name: str) -> Tensor:
        return torch.zeros(getattr(self, name).shape, dtype=torch.float64, device="cpu")

    def _metadata(self) -> dict[str, Tensor]:
        return {**super()._metadata(), _OPTIONS_KEY: self._options.tensor()}

    def _check_metadata(self, state_dict: dict[str, Any], prefix: str) -> None:
        super()._check_metadata(state_dict, prefix)
        if (stored := state_dict.get(prefix + _OPTIONS_KEY)) is not None:
            self._options.warn_if_different(stored, f"{prefix}{self._names[0]}")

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
