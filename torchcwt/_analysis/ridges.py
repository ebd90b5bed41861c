"""Ridge extraction: following the strongest curves through a synchrosqueezed transform.

A ridge is the path through the rows that the Viterbi algorithm finds cheapest. Each column costs
the negative logarithm of the power on the path, and each jump costs its square in octaves. The band
around a ridge is then cleared, and the next ridge is found in what remains. The width of that band
follows the wavelet's bandwidth.

The default penalty for jumps is high enough to hold a ridge in noise, and so too high for a fast
sweep. Where its path is left without any power, a second search with a lower penalty is tried.
"""

import math
from itertools import pairwise

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from .._warnings import warn
from .chunks import chunk_size, map_chunks, peak_scale
from .row_table import RowTable

_POWER_FLOOR = 1e-8  # Power below this fraction of its column's makes a path no more expensive.
_QUIETEST_COLUMN = 1e-4  # Columns below this fraction of the largest power share one floor.
# So many octaves on either side of a ridge belong to it, but no fewer and no more than these
# multiples of the standard deviation of the row's filter.
_USUAL_WIDTH, _MIN_DEVIATIONS, _MAX_DEVIATIONS = 0.25, 1.0, 2.4
_MAX_OUTSIDE_RATIO = 50  # With so much more energy outside the rows than in them, `ridges` warns.
# A path's length in samples and the square of its slope both depend on the sample rate. So the
# default penalty is this factor times the square of the number of samples in a cycle.
_PENALTY_FACTOR = 50.0
_MAX_PERIOD_RATIO = 4  # That cycle is at most so many times as long as that of a jump's own rows.
_STEPS_PER_CYCLE = 8  # Finer steps in time would only make a jump to the next row more expensive.
# A path is lost where no row near it has this fraction of its column's largest power. If that is so
# for this share of the time, the penalty is divided by the last number.
_LOST_POWER, _MIN_LOST_SHARE, _RELAXATION = 1e-3, 0.01, 100
_MAX_STEP = 0.4  # What is more octaves away from a path than this belongs to another curve.
# The rows add up to a half at the ends of their band. Where they give less than this, they are too
# far apart, and a mode would be mostly noise if it were scaled up any further.
_MIN_GAIN = 0.4


def half_widths(table: RowTable) -> Tensor:
    """Return, for each row, how many octaves (J,) on either side of a ridge belong to it."""
    deviation = 1 / (table.deviation * table.omega * math.log(2)).detach()
    return (
        (_MIN_DEVIATIONS * deviation).clamp(min=_USUAL_WIDTH).minimum(_MAX_DEVIATIONS * deviation)
    )


def mode_widths(table: RowTable) -> Tensor:
    """Return the `half_widths` (J,), widened where they would miss the neighbouring rows."""
    return _radius(table.omega.detach().log2(), half_widths(table) / 1.01)


@torch.no_grad()
def find_paths(s: Tensor, table: RowTable, count: int, penalty: float | None) -> Tensor:
    """Return the row indices (batch, count, T) of the ridges in `s` (batch, J + 2, T).

    The indices count the wavelet rows, and the strongest ridge comes first. `table` is on the CPU.
    """
    if s.is_meta or not len(s):
        return s.new_zeros((len(s), count, s.shape[-1]), dtype=torch.int64)
    magnitude = s[:, 1:-1].abs().nan_to_num_(0, 0)
    power = magnitude.div_(peak_scale(magnitude, (1, 2))).square_()
    loudest = power.amax(1, keepdim=True)
    quietest = _QUIETEST_COLUMN * loudest.amax(2, keepdim=True).clamp(min=1)
    floor = _POWER_FLOOR * torch.maximum(loudest, quietest)
    periods, octaves, paths = 2 * math.pi / table.omega, table.omega.log2(), []
    distances = (octaves[:, None] - octaves).abs()
    cleared = (distances <= _radius(octaves, half_widths(table))).to(s.device)
    # The default penalty falls again in the rows far above the strongest. Otherwise a ridge that is
    # strongest at a low frequency could not follow a sweep upwards.
    longest = _MAX_PERIOD_RATIO * periods
    limits = _PENALTY_FACTOR * longest[:, None] * longest if penalty is None else None
    for _ in range(count):
        if penalty is None:
            penalties = _PENALTY_FACTOR * periods[power.mean(-1).argmax(-1).cpu()].square()
        else:
            penalties = periods.new_full((len(s),), penalty)
        paths.append(_cheapest_path(power, floor, penalties, limits, distances.square()))
        power.masked_fill_(cleared[paths[-1]].mT, 0)
    _warn_if_outside_rows(s, paths[0], table)
    return torch.stack(paths, 1)


def refine(rows: Tensor, frequencies: Tensor, paths: Tensor, table: RowTable) -> Tensor:
    """Return the frequency (batch, count, T) of the centroid of `rows` around each path.

    `rows` is (batch, J, T), `frequencies` is (J,), and `paths` comes from `find_paths`.
    """
    octaves, peak = frequencies.detach().log2(), peak_scale(rows, (1, 2))
    radius = _radius(octaves, half_widths(table) / 2)

    def centroid(rows: Tensor, paths: Tensor, frequencies: Tensor) -> Tensor:
        near = (octaves[:, None] - octaves[paths][:, :, None]).abs() <= radius[:, None]
        weights, on_path = near * (rows / peak).abs()[:, None], frequencies[paths]
        shift = (weights * (frequencies[:, None] - on_path[:, :, None])).sum(2)
        return on_path + shift / (weights.sum(2) + 1e-15)

    size = chunk_size(rows, paths.shape[0] * paths.shape[1] * len(frequencies))
    chunks = zip(rows.split(size, -1), paths.split(size, -1), strict=True)
    found = map_chunks(centroid, ((*chunk, frequencies) for chunk in chunks), -1, rows.shape[-1])
    if rows.shape[-1] == 1:
        return found
    # The two end rows also collect everything beyond them, whose frequency only their phase tells.
    for end, is_beyond in ((table.order[:1], torch.lt), (table.order[-1:], torch.gt)):
        omega = _phase_derivative(rows.detach().index_select(1, end) / peak)
        beyond = (paths == end) & is_beyond(omega, table.omega[end]) & (omega > 0)
        found = torch.where(beyond, omega * (frequencies / table.omega).detach()[end], found)
    return found


def modes(rows: Tensor, frequencies: Tensor, ridges: Tensor, widths: Tensor) -> Tensor:
    """Sum the `rows` (..., J, T) around `ridges` (..., count, T), into the shape of `ridges`.

    A row belongs to its nearest ridge, if that is within the row's `widths` (J,) in octaves. Ridges
    that are equally near share it. `frequencies` (J,) is in the unit of `ridges`.
    """
    octaves = frequencies.detach().log2()[:, None]

    def sum_around(rows: Tensor, ridges: Tensor) -> Tensor:
        distances = (octaves - ridges.log2().unsqueeze(-2)).abs().nan_to_num(math.inf)
        near = distances <= widths[:, None]
        if ridges.shape[-2] > 1:
            near = near & (distances == distances.amin(-3, keepdim=True))
            rows = rows / near.sum(-3).clamp(min=1)
        return (near * rows.unsqueeze(-3)).sum(-2)

    size = chunk_size(rows, ridges.shape[:-1].numel() * len(frequencies))
    chunks = zip(rows.split(size, -1), ridges.detach().split(size, -1), strict=True)
    return map_chunks(sum_around, chunks, -1, rows.shape[-1])


def completion(ridges: Tensor, octaves: Tensor, gains: Tensor) -> Tensor:
    """Return the factors (..., count, T) that restore the amplitude of the modes along `ridges`.

    Near the ends of their band, the wavelet rows hold only a part of a tone, and the compensation
    rows have the rest. `octaves` and `gains` (n,) come from `summed_gain`.
    """
    position = (ridges.detach().log2() - octaves[0]) / (octaves[1] - octaves[0])
    position = position.nan_to_num(0).clamp(0, len(gains) - 1)
    below = position.long().clamp(max=len(gains) - 2)
    return 1 / torch.lerp(gains[below], gains[below + 1], position - below).clamp(min=_MIN_GAIN)


def _phase_derivative(z: Tensor) -> Tensor:
    """Return how fast the phase of `z` (..., T) turns, in radians per sample (..., T)."""
    steps = z[..., 1:] * z[..., :-1].conj()
    padded = torch.cat([steps[..., :1], steps, steps[..., -1:]], -1)
    return (padded[..., 1:] + padded[..., :-1]).angle()


def _warn_if_outside_rows(s: Tensor, path: Tensor, table: RowTable) -> None:
    """Warn if the strongest part of a signal lies above or below the wavelet rows.

    `s` is (batch, J + 2, T), and `path` (batch, T) is its strongest ridge.
    """
    parts = torch.stack([s[:, 0].real, s[:, 1:-1].real.sum(1), s[:, -1].real], 1)
    above, inside, below = (parts / peak_scale(parts, (1, 2))).var(-1, correction=0).T
    rounding = (10 * torch.finfo(inside.dtype).eps) ** 2
    for outside, end, side, remedy in (
        (above, int(table.order[-1]), "above the highest", "raise f_max"),
        (below, int(table.order[0]), "below the lowest", "lower f_min, or remove the trend"),
    ):
        # With very few rows, any ridge is at an end for most of the time.
        stays_at_end = (path == end).float().mean(-1) > 0.5 + 2 / len(table.order)
        ratio = torch.where(stays_at_end, 1, _MAX_OUTSIDE_RATIO)
        if (outside > ratio * inside + rounding).any():
            warn(
                f"most of the signal lies {side} wavelet row, where a ridge is unreliable and a "
                f"mode is incomplete; {remedy}"
            )


def _radius(octaves: Tensor, minimum: Tensor) -> Tensor:
    """Return a distance (J,) for each row: `minimum`, or more if that misses its neighbours."""
    ordered, order = octaves.sort()
    gaps = F.pad(ordered.diff(), (1, 1))
    return 1.01 * torch.maximum(gaps[1:], gaps[:-1])[order.argsort()].maximum(minimum)


def _cheapest_path(
    power: Tensor, floor: Tensor, penalties: Tensor, limits: Tensor | None, jumps: Tensor
) -> Tensor:
    """Return the row indices (batch, T) of the cheapest path through each signal's `power`.

    The power is first averaged over frames, whose length follows the penalty. Signals with the same
    frame length are searched together.

    Args:
        power: (batch, J, T).
        floor: (batch, 1, T), which is added to the power.
        penalties: (batch,), the cost of a jump of one octave.
        limits: (J, J), the largest penalty between each pair of rows, if there is one.
        jumps: (J, J), the squared distances between the rows in octaves.
    """
    length = power.shape[-1]
    samples_per_step = (penalties / _PENALTY_FACTOR).sqrt() / _STEPS_PER_CYCLE
    hops = samples_per_step.clamp(1, math.ceil(length / 64)).log2().floor().exp2().long()
    result = torch.empty(len(power), length, dtype=torch.int64, device="cpu")
    for hop in hops.unique().tolist():
        for signals in (hops == hop).nonzero()[:, 0].split(chunk_size(jumps, jumps.numel())):
            frames, floors = (F.avg_pool1d(t[signals], hop, ceil_mode=True) for t in (power, floor))
            costs = -(frames + floors).log().permute(2, 0, 1).cpu()
            own = penalties[signals, None, None]
            transitions = jumps * (own if limits is None else own.minimum(limits)) / hop**2
            arrays = costs.contiguous().numpy(), transitions.numpy()
            path = _viterbi(*arrays)
            if limits is not None:
                _follow_lost_curves(path, *arrays, jumps.numpy())
            result[signals] = torch.from_numpy(path).T.repeat_interleave(hop, 1)[:, :length]
    return result.to(power.device)


def _follow_lost_curves(
    path: np.ndarray, costs: np.ndarray, transitions: np.ndarray, jumps: np.ndarray
) -> None:
    """Replace each `path` (steps, batch) that is lost, if a lower penalty finds one whole curve.

    The other arguments are those of `_viterbi`, and the squared distances (J, J) between the rows.
    """

    def is_lost(path: np.ndarray, costs: np.ndarray) -> np.ndarray:
        near_path = costs.min(2, where=(jumps <= _MAX_STEP**2)[path], initial=math.inf)
        return near_path > costs.min(2) - math.log(_LOST_POWER)

    # A path that is lost only in the middle has bridged a gap in its own curve.
    lost, ends = is_lost(path, costs), 2 * _STEPS_PER_CYCLE
    at_an_end = lost[:ends].any(0) | lost[-ends:].any(0)
    (signals,) = (at_an_end & (lost.mean(0) >= _MIN_LOST_SHARE)).nonzero()
    if len(signals):
        relaxed = _viterbi(costs[:, signals], transitions[signals] / _RELAXATION)
        leaps = jumps[relaxed[1:], relaxed[:-1]] > _MAX_STEP**2
        is_whole = ~(is_lost(relaxed, costs[:, signals]).any(0) | leaps.any(0))
        path[:, signals[is_whole]] = relaxed[:, is_whole]


def _viterbi(costs: np.ndarray, transitions: np.ndarray) -> np.ndarray:
    """Return the rows (steps, batch) of the cheapest paths.

    `costs` has the shape (steps, batch, J), and `transitions` (batch, J, J) must be symmetric.
    This is a loop of small operations, which NumPy runs in a fraction of torch's time.
    """
    costs, transitions = costs.copy(), transitions.clip(max=1e30).astype(costs.dtype)
    candidates, batch = np.empty_like(transitions), np.arange(len(transitions))
    for previous, current in pairwise(costs):
        current += np.add(previous[:, :, None], transitions, out=candidates).min(1)
        current -= current.min(1, keepdims=True)
    path = np.empty(costs.shape[:2], np.int64)
    path[-1] = costs[-1].argmin(1)
    for step in range(len(costs) - 2, -1, -1):
        path[step] = (costs[step] + transitions[batch, path[step + 1]]).argmin(1)
    return path
