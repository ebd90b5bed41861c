"""A fixed number of frames for a signal of any length, which is `Scalogram(n_frames=...)`.

Power is first pooled at the whole hop just below `duration / n_frames`. That gives up to twice as
many frames as are wanted, and they are then averaged under triangular windows. If the quotient is
whole, the second step changes nothing. `duration` is the number of samples that the frames cover.
"""

import math

import torch
from torch import Tensor


def hop_for(duration: int, n_frames: int) -> int:
    return max(duration // n_frames, 1)


def resample(power: Tensor, duration: int, n_frames: int) -> Tensor:
    """Turn `power` (..., frames), which was pooled at `hop_for`, into (..., n_frames)."""
    step, n_given = duration / n_frames / hop_for(duration, n_frames), power.shape[-1]
    if step == 1:
        return power
    centres = step * torch.arange(n_frames, dtype=torch.float64, device="cpu")[:, None]
    radius = max(step, 1)
    index = (centres - radius).floor() + torch.arange(1, 2 * math.ceil(radius) + 1, device="cpu")
    weights = (1 - (index - centres).abs() / radius).relu() * ((index >= 0) & (index < n_given))
    weights = (weights / weights.sum(1, keepdim=True)).to(power.dtype).to(power.device)
    index = index.clamp(0, n_given - 1).long().flatten().to(power.device)
    return (power.index_select(-1, index).unflatten(-1, (n_frames, -1)) * weights).sum(-1)
