"""A fixed number of frames for a signal of any length, which is `Scalogram(n_frames=...)`.

Power is first pooled at the whole hop just below `duration / n_frames`. That gives up to twice as
many frames as are wanted, and they are then averaged under triangular windows. If the quotient is
whole, the second step changes nothing. `duration` is the number of samples that the frames cover.
"""

import torch
from torch import Tensor

from .._engine.sizes import ceil_div


def hop_for(duration: int, n_frames: int) -> int:
    return max(duration // n_frames, 1)


def resample(power: Tensor, duration: int, n_frames: int) -> Tensor:
    """Turn `power` (..., frames), which was pooled at `hop_for`, into (..., n_frames)."""
    # Positions are whole numbers, in a unit that divides both the given and the wanted spacing. So
    # they are exact on a device without float64, and nothing has to be copied there.
    given_step, n_given = n_frames * hop_for(duration, n_frames), power.shape[-1]
    if duration == given_step:
        return power
    radius, device = max(duration, given_step), power.device
    centres = duration * torch.arange(n_frames, device=device)[:, None]
    reach = ceil_div(radius, given_step)
    index = centres // given_step + torch.arange(1 - reach, reach + 1, device=device)
    distances = (index * given_step - centres).abs()
    weights = (radius - distances).clamp(min=0).to(power.dtype) * ((index >= 0) & (index < n_given))
    neighbours = power.index_select(-1, index.clamp(0, n_given - 1).flatten())
    return (neighbours.unflatten(-1, (n_frames, -1)) * (weights / weights.sum(1, True))).sum(-1)
