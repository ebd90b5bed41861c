"""The tensors that a forward layer gives its operator: the parameters, or else any buffers."""

from collections.abc import Callable
from typing import Self

import torch
from torch import Tensor

from .. import _checks
from .._bank.bank import CPU, FilterBank
from .._modes import freezes_for_onnx
from .._operator.operator import WaveletOperator
from .layer import Layer
from .parameters import BankParameters

_BUFFER_NAMES = {
    "residual": "residual_filter",
    "wavelet": "wavelet_filters",
    "scaling": "scaling_filter",
}


class FilterState(Layer):
    """Keeps the filters for `signal_length` as buffers, which are built anew and never cast.

    Attributes:
        _bank: The bank's parameters. State dicts store them under this name.
        _buffer_prototype: An empty tensor that follows `.to()`, and so gives the buffers' dtype
            and device.
    """

    _operator: WaveletOperator
    _bank: BankParameters
    _buffer_prototype: Tensor

    def register_buffer(self, name: str, tensor: Tensor | None, persistent: bool = True) -> None:
        """Register a buffer. A tensor that is assigned to the layer's filters only moves them.

        Its values are not used, because some loaders assign uninitialised memory.
        """
        if name in vars(self).get("_buffer_names", ()) and tensor is not None:
            self._buffer_prototype = torch.empty_like(self._buffer_prototype, device=tensor.device)
            self._register_filters()
        else:
            super().register_buffer(name, tensor, persistent)

    def _build_operator(self, bank: FilterBank) -> None:
        """Build the operator for the current options, and then call `_register_filters`."""
        raise NotImplementedError

    def _register_filters(self) -> None:
        """Register the operator's filters as buffers, for the prototype's dtype and device."""
        buffers = self._operator.buffers(self._buffer_prototype)
        self._buffer_names = [_BUFFER_NAMES[kind] for kind in buffers]
        for name in {*_BUFFER_NAMES.values()} - {*self._buffer_names}:
            self._buffers.pop(name, None)
        self._buffers.update(zip(self._buffer_names, buffers.values(), strict=True))
        self._non_persistent_buffers_set.update(self._buffer_names)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Build the buffers again for the new dtype and device, since a cast would round them."""
        hidden = {name: self._buffers.pop(name) for name in self._buffer_names}
        try:
            super()._apply(fn, recurse)
        finally:
            self._buffers.update(hidden)
        old = self._buffer_prototype
        try:
            moved = fn(old.detach())
        except NotImplementedError:  # Nothing can be copied out of `meta`, but nothing needs to be.
            moved = fn(torch.empty_like(old, device=CPU))
        self._buffer_prototype = new = _checks.floating("layer", moved)
        if hidden and (old.dtype, old.device) != (new.dtype, new.device):
            self._build_operator(self._operator.bank)
        return self

    def _state(self) -> list[Tensor]:
        """Return the tensors that the operator is given: the parameters, or else any buffers.

        A layer that is on `meta` has not filled its buffers, whatever has been put there since.
        """
        if freezes_for_onnx():
            return self._bank.stored_values()
        if self._operator.bank.learn:
            return self._bank.values()
        if not self._buffer_names or self._buffer_prototype.is_meta:
            return []
        return [getattr(self, name) for name in self._buffer_names]
