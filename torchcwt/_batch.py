"""Between any leading axes, real or complex, and the engine's one batch of real signals."""

from collections.abc import Sequence

import torch
from torch import Tensor


def stack_parts(x: Tensor, axes: int) -> Tensor:
    """Flatten all but the last `axes` into a batch, the real parts before the imaginary ones."""
    return flatten_batch(torch.stack([x.real, x.imag]) if x.is_complex() else x, axes)


def flatten_batch(x: Tensor, axes: int) -> Tensor:
    flat = x.flatten(0, -axes - 1) if x.ndim > axes else x[None]
    # FFT libraries refuse an empty batch. `unstack_parts` drops the stand-in again.
    return flat if flat.shape[0] else torch.cat([flat, flat.new_zeros(1, *flat.shape[1:])])


def unstack_parts(y: Tensor, lead: Sequence[int], two: bool) -> Sequence[Tensor]:
    if 0 in lead:
        y = y[:0]
    return y.reshape(2, *lead, *y.shape[1:]).unbind() if two else [y.reshape(*lead, *y.shape[1:])]
