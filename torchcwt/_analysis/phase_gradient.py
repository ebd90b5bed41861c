"""A first signal from magnitudes alone, by integrating the phase's gradient.

For a wavelet with a Gaussian envelope, the slopes of log magnitude in time and in log frequency
give those of the phase. For other wavelets that holds roughly.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from .grid import Grid

_CELLS = 2**21  # Integrated at once.
_FLOOR = 1e-5  # Of a magnitude whose peak is about 1. Below it, slopes are mostly noise.


def first_guess(
    magnitudes: Callable[[Tensor], Tensor], grid: Grid, batch: int, length: int
) -> Tensor:
    """Signals (batch, length).

    `magnitudes` gives those of the wavelet rows at any float64 times in samples: (batch, J, times).
    """
    low_to_high = Grid(*(t[grid.order] for t in grid))
    weight = (low_to_high.weight.abs() * low_to_high.height)[:, None]
    # The same for every batch, so that a signal's rounding does not depend on the others.
    size, pieces = max(_CELLS // (16 * len(weight)), 16), []
    phase = weight.new_zeros(batch, len(weight), 1)
    for start in range(0, length, size):
        times = torch.arange(start - 2, min(start + size, length) + 1, device="cpu").double()
        level = (magnitudes(times) / grid.height[:, None])[:, grid.order]
        phase = _integrate((level + _FLOOR).log(), phase[..., -1], low_to_high)
        pieces.append((weight * level[..., 2:-1] * phase.cos()).sum(1))
    return torch.cat(pieces, -1)


def _integrate(level: Tensor, before: Tensor, grid: Grid) -> Tensor:
    """The phase of all columns of `level` but the first two and the last.

    `before` is the phase of the second. Each cell follows its larger neighbouring row, and a peak
    follows the column before.
    """
    omega, deviation = grid.omega[:, None], grid.deviation[:, None]
    logs = omega.log()
    in_time = (level[..., 2:] - level[..., :-2]) / 2
    level = level[..., 1:-1]
    in_rows = _span(level) / _span(logs).clamp(min=1e-6)
    turn = (omega + in_rows / (omega * deviation.square())).clamp(0, math.pi)
    lean = -omega * deviation.square() * in_time

    (level_below, level_above), (lean_below, lean_above) = _neighbours(level), _neighbours(lean)
    log_below, log_above = _neighbours(logs)
    up = (level_above > level) & (level_above >= level_below)
    down = (level_below > level) & ~up
    step = torch.where(up, (lean + lean_above) * (logs - log_above), turn + turn.roll(1, -1))
    step = torch.where(down, (lean + lean_below) * (logs - log_below), step) / 2

    rows, columns = level.shape[1:]
    cells = torch.arange(rows * columns, device=level.device).view(rows, columns)
    parent = torch.where(up, cells + columns, torch.where(down, cells - columns, cells - 1))
    parent[..., 0], step[..., 0] = cells[:, 0], 0
    parent, step = parent.flatten(1), step.flatten(1)
    # Pointer jumping: each round doubles how far back a cell's sum reaches.
    for _ in range((rows * columns).bit_length()):
        step = (step + step.gather(1, parent)) % (2 * math.pi)
        parent = parent.gather(1, parent)
    return (step + before.gather(1, parent // columns)).view(level.shape)[..., 1:]


def _neighbours(x: Tensor) -> tuple[Tensor, Tensor]:
    """The row below each and the row above, or at an end the row itself."""
    padded = torch.cat([x[..., :1, :], x, x[..., -1:, :]], -2)
    return padded[..., :-2, :], padded[..., 2:, :]


def _span(x: Tensor) -> Tensor:
    below, above = _neighbours(x)
    return above - below
