"""Moving each coefficient to the row of its instantaneous frequency."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from .blocks import block_size, over_blocks
from .grid import Grid

_HALO = 2  # Columns that the differences need on either side of a block.
_SILENT = {torch.float32: 1e-17, torch.float64: 1e-40}  # A power, for a signal whose peak is 1.
_IMPULSE = 1e-6  # Keeps the chirp rate finite at an impulse, which has none.


def squeeze(rows: Tensor, slopes: Tensor | None, grid: Grid, log_step: float | None) -> Tensor:
    """Rows (batch, J, T) of a signal whose peak is about 1 to (batch, J + 2, T).

    The first and the last row are zeros.

    Args:
        slopes: For order 2, the transform by the filters' derivatives in frequency.
        log_step: The step from row to row in log frequency, if all are the same.
    """
    size = max(block_size(rows, rows.shape[0] * rows.shape[1]), 8 * _HALO)
    pieces = [t.split(size, -1) for t in ([rows] if slopes is None else [rows, slopes])]

    def blocks() -> Iterator[list[Tensor]]:
        for i in range(len(pieces[0])):
            yield [*grid, *(t for own in pieces for t in _with_halo(own, i))]

    def block(*tensors: Tensor) -> Tensor:
        own, (before, middle, after, *others) = Grid(*tensors[: len(grid)]), tensors[len(grid) :]
        wide = _planes(before, middle, after)
        columns = slice(before.shape[-1], before.shape[-1] + middle.shape[-1])
        omega = _frequency(wide, _planes(*others) if others else None, own)[..., columns]
        return _scatter(_times(wide[..., columns], own.weight[..., None]), omega, own, log_step)

    return over_blocks(block, blocks(), -1, rows.shape[-1])


def _with_halo(pieces: tuple[Tensor, ...], i: int) -> tuple[Tensor, Tensor, Tensor]:
    nothing = pieces[i][..., :0]
    before = pieces[i - 1][..., -_HALO:] if i else nothing
    return before, pieces[i], pieces[i + 1][..., :_HALO] if i + 1 < len(pieces) else nothing


def _planes(*pieces: Tensor) -> Tensor:
    """Joined in time, as (2, ...): real and imaginary parts apart, which is much the faster."""
    return torch.cat(
        [torch.view_as_real(piece).movedim(-1, 0) for piece in pieces], -1
    ).contiguous()


def _product(a: Tensor, b: Tensor, c: Tensor, d: Tensor) -> tuple[Tensor, Tensor]:
    """(a + i b) times the conjugate of (c + i d)."""
    return torch.addcmul(a * c, b, d), torch.addcmul(b * c, a, d, value=-1)


def _times(planes: Tensor, factor: Tensor) -> Tensor:
    return torch.stack(_product(planes[0], planes[1], factor.real, -factor.imag))


def _centred(differences: Tensor) -> Tensor:
    """From the T - 1 differences between columns to the derivative at each of the T."""
    padded = torch.cat([differences[..., :1], differences, differences[..., -1:]], -1)
    return torch.lerp(padded[..., 1:], padded[..., :-1], 0.5)


def _frequency(rows: Tensor, slopes: Tensor | None, grid: Grid) -> Tensor:
    """In radians per sample. Silence keeps the frequency of its row."""
    (real, imag), omega = rows, grid.omega[:, None]
    if rows.shape[-1] == 1:
        return omega.expand_as(real)
    silent, unit = _SILENT[rows.dtype], grid.height[:, None] ** -2
    # Less the row's own turn, a step's phase is small and needs no unwrapping.
    step = _product(real[..., 1:], imag[..., 1:], real[..., :-1], imag[..., :-1])
    along, across = _product(*step, omega.cos() * unit, omega.sin() * unit)
    offset = _centred(torch.atan2(across, along + silent))
    if slopes is None:
        return offset + omega
    power = torch.addcmul(real * real, imag, imag) * unit + silent
    growth = torch.complex(_centred(power.log().diff()) / 2, offset)
    # The filter i dH/dw weighs each tap by its lag.
    ratio = _product(slopes[0], slopes[1], real, imag)
    delay = torch.complex(-ratio[1], ratio[0]) * (unit / power)
    bend, rest = _derivative(growth), 1 - _derivative(delay)
    chirp = bend * rest.conj() / (rest.real.square() + rest.imag.square() + _IMPULSE)
    return offset + omega + (delay * chirp).imag


def _derivative(z: Tensor) -> Tensor:
    return torch.complex(_centred(z.real.diff()), _centred(z.imag.diff()))


def _scatter(values: Tensor, omega: Tensor, grid: Grid, log_step: float | None) -> Tensor:
    """Split each value between the two rows around `omega`, so that a gradient can move it."""
    centres, count = grid.omega[grid.order], len(grid.order)
    omega = omega.nan_to_num().clamp(centres[0], centres[-1])
    if log_step is not None:
        place = (omega / centres[0]).log() / log_step
        below = place.detach().floor().clamp(0, count - 2)
        share = ((place - below) * log_step).expm1() / math.expm1(log_step)
        below = below.long()
    else:
        below = torch.bucketize(omega.detach().contiguous(), centres.detach()[1:-1], right=True)
        gaps = torch.cat([centres.diff(), centres[:1]]).clamp(min=1e-12)
        share = (omega - centres[below]) / gaps[below]
    moved = values * share
    # The outer two of the output's rows get nothing, or from a lone row only zeros.
    places = torch.cat([grid.order + 1, grid.order[:1] * 0])
    total = values.new_zeros(*values.shape[:2], count + 1, values.shape[-1])
    total.scatter_add_(2, below.expand_as(values), values - moved)
    total[:, :, 1:].scatter_add_(2, below.expand_as(values), moved)
    output = total.new_zeros(*values.shape[:2], count + 2, values.shape[-1])
    return torch.complex(*output.index_copy(2, places, total))
