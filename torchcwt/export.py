"""Preparing a model for runtimes that have no FFT and no complex numbers."""

import copy
from typing import Any

import torch
from torch import nn

from ._layers.apply_mask import ApplyMask
from ._layers.forward_layer import device_of
from ._layers.layer import freeze
from ._layers.scalogram import Scalogram

__all__ = ["as_convolutions"]

# A frozen layer keeps these members, which a model may read in its `forward`.
_KEPT = "sample_rate", "hop_length", "n_scales", "f_min", "f_max", "frequencies", "row_frequencies"


def as_convolutions(model: nn.Module) -> nn.Module:
    """Return a copy of `model` in which each `Scalogram` and `ApplyMask` is plain real operations.

    Those are strided convolutions, small matrix products and indexing, which ExecuTorch and most
    other runtimes have. They take any batch and any length. The power and the masked signal are
    within 2e-4 of their largest value, with the limits that the deployment guide gives. Learned
    rows are frozen where they are. The copy computes in float32, also under autocast, and is slower
    than the original in PyTorch itself. `torch.onnx.export` of a model does not need this step.

    Args:
        model: Any module, or one such layer. It is not changed.

    Raises:
        ValueError: If a layer has no such form. The message gives the remedy.

    Examples:
        >>> layer, x = Scalogram(f_min=0.05, hop_length=32), torch.randn(2, 1000)
        >>> frozen = export.as_convolutions(layer)
        >>> bool((frozen(x) - layer(x)).abs().max() < 2e-4 * layer(x).max())
        True
    """
    if not isinstance(model, nn.Module):
        raise TypeError(f"model={model!r} is not a module; pass a torch.nn.Module")
    copies: dict[int, Any] = {}  # `deepcopy` fills this with the copy of each object, by its id.
    result, replacements = copy.deepcopy(model, copies), {}
    for original in _layers_in_use(model):
        # The copy of a layer that holds no tensors does not know its device.
        device = device_of(original if isinstance(original, Scalogram) else original.transform)
        replacements[copies[id(original)]] = _frozen(copies[id(original)], device)
    for module in [*result.modules()]:
        children: dict[str, Any] = module._modules  # noqa: SLF001 (this also lists repeated ones)
        if not isinstance(module, ApplyMask):  # That one needs its transform as it is.
            children.update({k: replacements[v] for k, v in children.items() if v in replacements})
    return replacements.get(result, result)


def _layers_in_use(module: nn.Module) -> set[Scalogram | ApplyMask]:
    """Return the layers to freeze. A `Scalogram` that only an `ApplyMask` holds is never called."""
    found = {module} if isinstance(module, Scalogram | ApplyMask) else set()
    if isinstance(module, ApplyMask):
        return found
    return found.union(*map(_layers_in_use, module.children()))


def _frozen(layer: Scalogram | ApplyMask, device: torch.device) -> nn.Module:
    """Return a module to replace the layer, or the layer itself if a user has added to it."""
    frozen = freeze(layer, device)
    has_hooks = layer._forward_hooks or layer._forward_pre_hooks  # noqa: SLF001
    if type(layer) not in (Scalogram, ApplyMask) or has_hooks:
        return layer
    if isinstance(layer, Scalogram):
        with torch.no_grad():
            vars(frozen).update({name: getattr(layer, name) for name in _KEPT})
    return frozen.train(layer.training)
