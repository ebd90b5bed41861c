"""A fixed number of frames for a signal of any length, which is `Scalogram(n_frames=...)`.

Power is first pooled at the whole hop just below `duration / n_frames`. That gives up to twice as
many frames as are wanted, and they are then averaged under triangular windows. If the quotient is
whole, the second step changes nothing. `duration` is the number of samples that the frames cover.
"""

from typing import Any

import torch
from torch import Tensor

from .._engine import memory
from .._engine.sizes import ceil_div
from .._modes import in_dispatch_mode, in_func_transform, is_tracing

_FRAMES_PER_MATRIX = 32  # More would multiply more zeros, and fewer would pass more often.


def hop_for(duration: int, n_frames: int) -> int:
    return max(duration // n_frames, 1)


def resample(power: Tensor, duration: int, n_frames: int) -> Tensor:
    """Turn `power` (..., frames), which was pooled at `hop_for`, into (..., n_frames)."""
    if duration == n_frames * hop_for(duration, n_frames):
        return power
    index, weights = _windows(duration, n_frames, power)
    # A GPU may round the factors of a matrix product (TF32), and gathers quickly anyway.
    if power.is_cpu and not (is_tracing() or in_func_transform() or in_dispatch_mode()):
        return _BandedProduct.apply(power, index, weights, None)
    return (power.index_select(-1, index.flatten()).unflatten(-1, index.shape) * weights).sum(-1)


def _windows(duration: int, n_frames: int, power: Tensor) -> tuple[Tensor, Tensor]:
    """Return the indices (n_frames, k) of the frames under each window, and their weights."""
    # Positions are whole numbers, in a unit that divides both the given and the wanted spacing. So
    # they are exact on a device without float64, and nothing has to be copied there.
    given_step, n_given = n_frames * hop_for(duration, n_frames), power.shape[-1]
    radius, device = max(duration, given_step), power.device
    centres = duration * torch.arange(n_frames, device=device)[:, None]
    reach = ceil_div(radius, given_step)
    index = centres // given_step + torch.arange(1 - reach, reach + 1, device=device)
    distances = (index * given_step - centres).abs()
    weights = (radius - distances).clamp(min=0).to(power.dtype) * ((index >= 0) & (index < n_given))
    return index.clamp(0, n_given - 1), weights / weights.sum(1, True)


class _BandedProduct(torch.autograd.Function):
    """Applies the `_windows` as small dense matrices, which is far faster than gathering on a CPU.

    If `n_given` is not None, it applies their adjoint instead, and returns so many frames.
    """

    @staticmethod
    def forward(ctx: Any, x: Tensor, index: Tensor, weights: Tensor, n_given: int | None) -> Tensor:
        ctx.arguments = index, weights, x.shape[-1] if n_given is None else None
        shape = *x.shape[:-1], n_given or len(index)
        result = memory.empty(shape, x.dtype, x.device)
        lines, out = x.reshape(-1, x.shape[-1]), result.view(-1, shape[-1])
        if n_given is not None:
            out.zero_()
        for start in range(0, len(index), _FRAMES_PER_MATRIX):
            wanted = slice(start, start + _FRAMES_PER_MATRIX)
            given = slice(int(index[start, 0]), int(index[wanted][-1, -1]) + 1)
            matrix = weights.new_zeros(len(index[wanted]), given.stop - given.start)
            matrix.scatter_add_(1, index[wanted] - given.start, weights[wanted])
            if n_given is None:
                torch.mm(lines[:, given], matrix.T, out=out[:, wanted])
            else:
                out[:, given].addmm_(lines[:, wanted], matrix)
        return result

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
        return _BandedProduct.apply(grads[0], *ctx.arguments), None, None, None
