"""A fixed number of frames, at any length.

Power is pooled at the whole hop just below `shifts / frames`, which gives up to twice as many, and
those are averaged under triangles. Where that quotient is whole, the triangles change nothing.
"""

import math

import torch
from torch import Tensor


def hop_for(shifts: int, frames: int) -> int:
    return max(shifts // frames, 1)


def resample(power: Tensor, shifts: int, frames: int) -> Tensor:
    """From the frames at `hop_for` to `frames` frames, `shifts / frames` samples apart."""
    step, known = shifts / frames / hop_for(shifts, frames), power.shape[-1]
    if step == 1:
        return power
    centres = step * torch.arange(frames, dtype=torch.float64, device="cpu")[:, None]
    half = max(step, 1)
    index = (centres - half).floor() + torch.arange(1, 2 * math.ceil(half) + 1, device="cpu")
    weights = (1 - (index - centres).abs() / half).relu() * ((index >= 0) & (index < known))
    weights = (weights / weights.sum(1, keepdim=True)).to(power.dtype).to(power.device)
    around = power.index_select(-1, index.clamp(0, known - 1).long().flatten().to(power.device))
    return (around.unflatten(-1, (frames, -1)) * weights).sum(-1)
