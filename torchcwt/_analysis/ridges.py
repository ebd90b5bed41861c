"""Ridge extraction: following the strongest curves through a synchrosqueezed transform.

A ridge is the path through the rows that the Viterbi algorithm finds cheapest. Each column costs
the negative logarithm of the power on the path, and each jump costs its square in octaves. The band
around a ridge is then cleared, and the next ridge is found in what remains.
"""

import math
from itertools import pairwise

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from .chunks import chunk_size, map_chunks, peak_scale

_POWER_FLOOR = 1e-8  # Power below this fraction of the largest makes a path no more expensive.
_CLEARED_OCTAVES = 0.25  # So much is cleared on either side of a ridge.
_CENTROID_OCTAVES = 0.125  # The centroid of so much on either side refines a ridge's frequency.
# A path's length in samples and the square of its slope both depend on the sample rate. So the
# default penalty is this factor times the square of the number of samples in a cycle.
_PENALTY_FACTOR = 50.0
_STEPS_PER_CYCLE = 8  # Finer steps in time would only make a jump to the next row more expensive.


@torch.no_grad()
def find_paths(rows: Tensor, cycles: Tensor, count: int, penalty: float | None) -> Tensor:
    """Return the row indices (batch, count, T) of the ridges in `rows` (batch, J, T).

    The strongest ridge comes first. `cycles` (J,) holds the rows' frequencies in cycles per sample.
    """
    shape = len(rows), count, rows.shape[-1]
    if rows.is_meta or not len(rows):
        return rows.new_zeros(shape, dtype=torch.int64)
    magnitude = rows.abs().nan_to_num_(0, 0)
    power = magnitude.div_(peak_scale(magnitude, (1, 2))).square_()
    floor = _POWER_FLOOR * power.amax((1, 2), keepdim=True).clamp(min=1)
    octaves, paths = cycles.log2(), []
    distances = (octaves[:, None] - octaves).abs()
    cleared = (distances <= _radius(octaves, _CLEARED_OCTAVES)).to(rows.device)
    for _ in range(count):
        if penalty is None:
            penalties = _PENALTY_FACTOR / cycles[power.mean(-1).argmax(-1).cpu()].square()
        else:
            penalties = cycles.new_full((len(rows),), penalty)
        paths.append(_cheapest_path(power, floor, penalties, distances.square()))
        power.masked_fill_(cleared[paths[-1]].mT, 0)
    return torch.stack(paths, 1)


def refine(rows: Tensor, frequencies: Tensor, paths: Tensor) -> Tensor:
    """Return the frequency (batch, count, T) of the centroid of `rows` around each path.

    `rows` is (batch, J, T), `frequencies` is (J,), and `paths` comes from `find_paths`.
    """
    octaves, peak = frequencies.detach().log2(), peak_scale(rows, (1, 2))
    radius = _radius(octaves, _CENTROID_OCTAVES)

    def centroid(rows: Tensor, paths: Tensor, frequencies: Tensor) -> Tensor:
        near = (octaves[:, None] - octaves[paths][:, :, None]).abs() <= radius[:, None]
        weights, on_path = near * (rows / peak).abs()[:, None], frequencies[paths]
        shift = (weights * (frequencies[:, None] - on_path[:, :, None])).sum(2)
        return on_path + shift / (weights.sum(2) + 1e-15)

    size = chunk_size(rows, paths.shape[0] * paths.shape[1] * len(frequencies))
    chunks = zip(rows.split(size, -1), paths.split(size, -1), strict=True)
    return map_chunks(centroid, ((*chunk, frequencies) for chunk in chunks), -1, rows.shape[-1])


def modes(rows: Tensor, frequencies: Tensor, ridges: Tensor, width: float) -> Tensor:
    """Sum the real `rows` (..., J, T) within `width` octaves of `ridges` (..., count, T).

    `frequencies` (J,) is in the unit of `ridges`, and the result has the shape of `ridges`.
    """
    octaves = frequencies.detach().log2()[:, None]

    def sum_around(rows: Tensor, ridges: Tensor) -> Tensor:
        near = (octaves - ridges.log2().unsqueeze(-2)).abs() <= width
        return (near * rows.unsqueeze(-3)).sum(-2)

    size = chunk_size(rows, ridges.shape[:-1].numel() * len(frequencies))
    chunks = zip(rows.split(size, -1), ridges.detach().split(size, -1), strict=True)
    return map_chunks(sum_around, chunks, -1, rows.shape[-1])


def _radius(octaves: Tensor, minimum: float) -> Tensor:
    """Return a distance (J,) for each row: `minimum`, or more if that misses its neighbours."""
    ordered, order = octaves.sort()
    gaps = F.pad(ordered.diff(), (1, 1))
    return (1.01 * torch.maximum(gaps[1:], gaps[:-1]))[order.argsort()].clamp(min=1.01 * minimum)


def _cheapest_path(power: Tensor, floor: Tensor, penalties: Tensor, jumps: Tensor) -> Tensor:
    """Return the row indices (batch, T) of the cheapest path through each signal's `power`.

    The power is first averaged over frames, whose length follows the penalty. Signals with the same
    frame length are searched together.

    Args:
        power: (batch, J, T).
        floor: (batch, 1, 1), which is added to the power.
        penalties: (batch,), the cost of a jump of one octave.
        jumps: (J, J), the squared distances between the rows in octaves.
    """
    length = power.shape[-1]
    samples_per_step = (penalties / _PENALTY_FACTOR).sqrt() / _STEPS_PER_CYCLE
    hops = samples_per_step.clamp(1, math.ceil(length / 64)).log2().floor().exp2().long()
    result = torch.empty(len(power), length, dtype=torch.int64, device="cpu")
    for hop in hops.unique().tolist():
        for signals in (hops == hop).nonzero()[:, 0].split(chunk_size(jumps, jumps.numel())):
            frames = F.avg_pool1d(power[signals], hop, ceil_mode=True)
            costs = -(frames + floor[signals]).log().permute(2, 0, 1).cpu()
            transitions = jumps * (penalties[signals] / hop**2)[:, None, None]
            path = torch.from_numpy(_viterbi(costs.contiguous().numpy(), transitions.numpy()))
            result[signals] = path.T.repeat_interleave(hop, 1)[:, :length]
    return result.to(power.device)


def _viterbi(costs: np.ndarray, transitions: np.ndarray) -> np.ndarray:
    """Return the rows (steps, batch) of the cheapest paths.

    `costs` (steps, batch, J) is overwritten, and `transitions` (batch, J, J) must be symmetric.
    This is a loop of small operations, which NumPy runs in a fraction of torch's time.
    """
    transitions = transitions.clip(max=1e30).astype(costs.dtype)
    candidates, batch = np.empty_like(transitions), np.arange(len(transitions))
    for previous, current in pairwise(costs):
        current += np.add(previous[:, :, None], transitions, out=candidates).min(1)
        current -= current.min(1, keepdims=True)
    path = np.empty(costs.shape[:2], np.int64)
    path[-1] = costs[-1].argmin(1)
    for step in range(len(costs) - 2, -1, -1):
        path[step] = (costs[step] + transitions[batch, path[step + 1]]).argmin(1)
    return path
