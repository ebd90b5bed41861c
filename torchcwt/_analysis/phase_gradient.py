"""A first estimate of a signal from its magnitudes, by phase-gradient integration.

For a wavelet with a Gaussian envelope, the derivatives of the log magnitude in time and in log
frequency determine those of the phase. For other wavelets that holds roughly. The phase is
integrated along the peaks of the magnitude, where the derivatives are most reliable, and from there
outwards across the rows.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from .row_table import RowTable

_CHUNK_VALUES = 2**21  # So many coefficients are integrated at once, for a batch of 16.
_FLOOR = 1e-5  # The magnitudes peak at about 1. Below this, their derivatives are mostly noise.


def initial_signal(
    magnitudes: Callable[[Tensor], Tensor], table: RowTable, batch_size: int, length: int
) -> Tensor:
    """Return signals (batch_size, length) whose transform has roughly these magnitudes.

    `magnitudes` takes float64 times (n,) in samples, and returns the wavelet rows (batch, J, n).
    """
    ascending = RowTable(*(t[table.order] for t in table))
    weight = (ascending.weight.abs() * ascending.peak_gain)[:, None]
    # The chunks are the same for every batch size, so a signal's rounding is independent of it.
    n_columns, pieces = max(_CHUNK_VALUES // (16 * len(weight)), 16), []
    phase = weight.new_zeros(batch_size, len(weight), 1)
    for start in range(0, length, n_columns):
        times = torch.arange(start - 2, min(start + n_columns, length) + 1, device="cpu").double()
        amplitude = (magnitudes(times) / table.peak_gain[:, None])[:, table.order]
        phase = _integrate((amplitude + _FLOOR).log(), phase[..., -1], ascending)
        pieces.append((weight * amplitude[..., 2:-1] * phase.cos()).sum(1))
    return torch.cat(pieces, -1)


def _integrate(level: Tensor, previous_phase: Tensor, table: RowTable) -> Tensor:
    """Return the phase (batch, J, n - 3) of all columns but the first two and the last.

    Each coefficient continues the phase of its parent. That is the larger neighbour in its column,
    or, if the coefficient is a peak in its column, the one before it in time.

    Args:
        level: (batch, J, n), the log magnitudes, with the rows in ascending order of frequency.
        previous_phase: (batch, J), the phase of the second column.
    """
    omega, deviation = table.omega[:, None], table.deviation[:, None]
    logs = omega.log()
    level_per_sample = (level[..., 2:] - level[..., :-2]) / 2
    level = level[..., 1:-1]
    level_per_log = _across_neighbours(level) / _across_neighbours(logs).clamp(min=1e-6)
    phase_per_sample = (omega + level_per_log / (omega * deviation.square())).clamp(0, math.pi)
    phase_per_log = -omega * deviation.square() * level_per_sample

    # The trapezoid rule gives the step in phase from each coefficient's parent.
    level_below, level_above = _neighbours(level)
    slope_below, slope_above = _neighbours(phase_per_log)
    log_below, log_above = _neighbours(logs)
    from_above = (level_above > level) & (level_above >= level_below)
    from_below = (level_below > level) & ~from_above
    step = phase_per_sample + phase_per_sample.roll(1, -1)
    step = torch.where(from_above, (phase_per_log + slope_above) * (logs - log_above), step)
    step = torch.where(from_below, (phase_per_log + slope_below) * (logs - log_below), step) / 2

    rows, columns = level.shape[1:]
    index = torch.arange(rows * columns, device=level.device).view(rows, columns)
    parent = torch.where(from_below, index - columns, index - 1)
    parent = torch.where(from_above, index + columns, parent)
    parent[..., 0], step[..., 0] = index[:, 0], 0
    parent, step = parent.flatten(1), step.flatten(1)
    # Pointer jumping sums the steps along all paths: each round doubles how far back a sum reaches.
    for _ in range((rows * columns).bit_length()):
        step = (step + step.gather(1, parent)) % (2 * math.pi)
        parent = parent.gather(1, parent)
    return (step + previous_phase.gather(1, parent // columns)).view(level.shape)[..., 1:]


def _neighbours(x: Tensor) -> tuple[Tensor, Tensor]:
    """Return the row below and the row above each row of `x` (..., J, n). The ends repeat."""
    padded = torch.cat([x[..., :1, :], x, x[..., -1:, :]], -2)
    return padded[..., :-2, :], padded[..., 2:, :]


def _across_neighbours(x: Tensor) -> Tensor:
    """Return the row above minus the row below, for each row of `x` (..., J, n)."""
    below, above = _neighbours(x)
    return above - below
