"""Following the strongest curves through a squeezed transform."""

import math
from itertools import pairwise

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from .blocks import block_size, over_blocks, unit_peak

_FLOOR = 1e-8  # Of the largest power. What is weaker costs no more.
_CLEARED = 0.25  # Octaves on either side of a ridge that later ones find empty.
_NEAR = 0.125  # Octaves on either side whose centroid refines a ridge.
# Both a path's length in samples and the square of its slope depend on the rate, so the default
# penalty is this times the square of the samples in a cycle.
_STIFFNESS = 50.0
_STEPS_PER_CYCLE = 8  # Finer steps would only make the jump from row to row dearer.


@torch.no_grad()
def paths(rows: Tensor, cycles: Tensor, count: int, penalty: float | None) -> Tensor:
    """Rows (batch, J, T) to the row of each ridge, (batch, count, T), the strongest first.

    `cycles` has each row's frequency in cycles per sample.
    """
    shape = len(rows), count, rows.shape[-1]
    if rows.is_meta or not len(rows):
        return rows.new_zeros(shape, dtype=torch.int64)
    size = rows.abs().nan_to_num_(0, 0)
    power = size.div_(unit_peak(size, (1, 2))).square_()
    floor = _FLOOR * power.amax((1, 2), keepdim=True).clamp(min=1)
    octaves, found = cycles.log2(), []
    distances = (octaves[:, None] - octaves).abs()
    cleared = (distances <= _reach(octaves, _CLEARED)).to(rows.device)
    for _ in range(count):
        if penalty is None:
            penalties = _STIFFNESS / cycles[power.mean(-1).argmax(-1).cpu()].square()
        else:
            penalties = cycles.new_full((len(rows),), penalty)
        found.append(_cheapest(power, floor, penalties, distances.square()))
        power.masked_fill_(cleared[found[-1]].mT, 0)
    return torch.stack(found, 1)


def refined(rows: Tensor, frequencies: Tensor, path: Tensor) -> Tensor:
    """The centroid of the rows near each path: (batch, count, T)."""
    octaves, peak = frequencies.detach().log2(), unit_peak(rows, (1, 2))
    reach = _reach(octaves, _NEAR)

    def centroid(rows: Tensor, path: Tensor, frequencies: Tensor) -> Tensor:
        near = (octaves[:, None] - octaves[path][:, :, None]).abs() <= reach[:, None]
        size, own = near * (rows / peak).abs()[:, None], frequencies[path]
        shift = (size * (frequencies[:, None] - own[:, :, None])).sum(2)
        return own + shift / (size.sum(2) + 1e-15)

    size = block_size(rows, path.shape[0] * path.shape[1] * len(frequencies))
    blocks = zip(rows.split(size, -1), path.split(size, -1), strict=True)
    return over_blocks(centroid, ((*block, frequencies) for block in blocks), -1, rows.shape[-1])


def modes(rows: Tensor, frequencies: Tensor, ridges: Tensor, width: float) -> Tensor:
    """Real rows (..., J, T) and ridges (..., count, T) to the sum around each: (..., count, T)."""
    octaves = frequencies.detach().log2()[:, None]

    def around(rows: Tensor, ridges: Tensor) -> Tensor:
        near = (octaves - ridges.log2().unsqueeze(-2)).abs() <= width
        return (near * rows.unsqueeze(-3)).sum(-2)

    size = block_size(rows, ridges.shape[:-1].numel() * len(frequencies))
    blocks = zip(rows.split(size, -1), ridges.detach().split(size, -1), strict=True)
    return over_blocks(around, blocks, -1, rows.shape[-1])


def _reach(octaves: Tensor, least: float) -> Tensor:
    """For each row, `least`, or else enough to take in its neighbours."""
    ordered, order = octaves.sort()
    gaps = F.pad(ordered.diff(), (1, 1))
    return (1.01 * torch.maximum(gaps[1:], gaps[:-1]))[order.argsort()].clamp(min=1.01 * least)


def _cheapest(power: Tensor, floor: Tensor, penalties: Tensor, jumps: Tensor) -> Tensor:
    """One path for each signal. Those that take steps of the same length go together."""
    length = power.shape[-1]
    steps = (penalties / _STIFFNESS).sqrt() / _STEPS_PER_CYCLE
    hops = steps.clamp(1, math.ceil(length / 64)).log2().floor().exp2().long()
    result = torch.empty(len(power), length, dtype=torch.int64, device="cpu")
    for hop in hops.unique().tolist():
        for members in (hops == hop).nonzero()[:, 0].split(block_size(jumps, jumps.numel())):
            frames = F.avg_pool1d(power[members], hop, ceil_mode=True)
            costs = -(frames + floor[members]).log().permute(2, 0, 1).cpu()
            transitions = jumps * (penalties[members] / hop**2)[:, None, None]
            path = torch.from_numpy(_viterbi(costs.contiguous().numpy(), transitions.numpy()))
            result[members] = path.T.repeat_interleave(hop, 1)[:, :length]
    return result.to(power.device)


def _viterbi(costs: np.ndarray, transitions: np.ndarray) -> np.ndarray:
    """(steps, batch, J) and symmetric (batch, J, J) to the cheapest rows, (steps, batch).

    It goes step by step, which NumPy does in a fraction of torch's time. `costs` is overwritten.
    """
    transitions = transitions.clip(max=1e30).astype(costs.dtype)
    options, batch = np.empty_like(transitions), np.arange(len(transitions))
    for before, now in pairwise(costs):
        now += np.add(before[:, :, None], transitions, out=options).min(1)
        now -= now.min(1, keepdims=True)
    path = np.empty(costs.shape[:2], np.int64)
    path[-1] = costs[-1].argmin(1)
    for step in range(len(costs) - 2, -1, -1):
        path[step] = (costs[step] + transitions[batch, path[step + 1]]).argmin(1)
    return path
