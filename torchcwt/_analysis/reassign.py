"""Moving each coefficient to the row of its instantaneous frequency."""

import math

import torch
from torch import Tensor

from .blocks import block_size, over_blocks
from .grid import Grid

_HALO = 2  # Columns that the differences need on either side of a block.
_SILENT = {torch.float32: 3e-9, torch.float64: 1e-20}  # For a signal whose peak is 1.
_IMPULSE = 1e-6  # Keeps the chirp rate finite at an impulse, which has none.


def squeeze(rows: Tensor, slopes: Tensor | None, grid: Grid, log_step: float | None) -> Tensor:
    """The transform (batch, J + 2, T) of a signal whose peak is about 1, squeezed.

    The first row becomes the sum of the others, and the last zeros. Unless autograd needs `rows`,
    it is overwritten.

    Args:
        slopes: For order 2, the transform by the filters' derivatives in frequency.
        log_step: The step from row to row in log frequency, if all are the same.
    """
    size = max(block_size(rows, rows.shape[0] * rows.shape[1]), 8 * _HALO)
    pieces = [t.split(size, -1) for t in (rows[:, 1:-1], slopes) if t is not None]
    blocks = [
        [*grid, *(t for own in pieces for t in _with_halo(own, i))] for i in range(len(pieces[0]))
    ]

    def block(*tensors: Tensor) -> Tensor:
        own, (before, middle, after, *others) = Grid(*tensors[: len(grid)]), tensors[len(grid) :]
        wide = _planes(before, middle, after)
        columns = slice(before.shape[-1], before.shape[-1] + middle.shape[-1])
        omega = _frequency(wide, _planes(*others) if others else None, own)[..., columns]
        return _scatter(_times(wide[..., columns], own.weight[..., None]), omega, own, log_step)

    return over_blocks(block, blocks, -1, rows.shape[-1], spare=rows)


def _with_halo(pieces: tuple[Tensor, ...], i: int) -> tuple[Tensor, Tensor, Tensor]:
    nothing = pieces[i][..., :0]
    before = pieces[i - 1][..., -_HALO:].clone() if i else nothing
    return before, pieces[i], pieces[i + 1][..., :_HALO] if i + 1 < len(pieces) else nothing


def _planes(*pieces: Tensor) -> Tensor:
    """Joined in time, as (2, ...): real and imaginary parts apart, which is much the faster."""
    if not pieces[1].numel():  # The backward pass of `view_as_real` fails on an empty tensor.
        return torch.stack([(wide := torch.cat(pieces, -1)).real, wide.imag])
    parts = [torch.view_as_real(piece).movedim(-1, 0) for piece in pieces if piece.shape[-1]]
    return torch.cat(parts, -1).contiguous()


def _product(a: Tensor, b: Tensor, c: Tensor, d: Tensor) -> tuple[Tensor, Tensor]:
    """(a + i b) times the conjugate of (c + i d)."""
    return torch.addcmul(a * c, b, d), torch.addcmul(b * c, a, d, value=-1)


def _times(planes: Tensor, factor: Tensor) -> Tensor:
    if not factor.is_complex():
        return planes * factor
    return torch.stack(_product(planes[0], planes[1], factor.real, -factor.imag))


def _centred(differences: Tensor) -> Tensor:
    """From the T - 1 differences between columns to the derivative at each of the T."""
    padded = torch.cat([differences[..., :1], differences, differences[..., -1:]], -1)
    return torch.lerp(padded[..., 1:], padded[..., :-1], 0.5)


def _frequency(rows: Tensor, slopes: Tensor | None, grid: Grid) -> Tensor:
    """In radians per sample. Silence has a steady phase, and so frequency 0."""
    (real, imag), omega = rows, grid.omega[:, None]
    if rows.shape[-1] == 1:
        return omega.expand_as(real)
    silent = _SILENT[rows.dtype] * grid.height[:, None]
    # Less the row's own turn, a step of the phase is small, and so is unwrapped by rounding.
    turns = torch.atan2(imag, real + silent).diff().sub_(omega).mul_(0.5 / math.pi)
    offset = _centred(turns - turns.detach().round()).mul_(2 * math.pi)
    if slopes is None:
        return offset + omega
    unit = grid.height[:, None] ** -2
    power = (torch.addcmul(real * real, imag, imag) + silent**2) * unit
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
    count, columns = omega.shape[1:]
    if log_step is not None:
        place = (omega / grid.omega[0]).clamp_(min=1e-9).log2_().mul_(math.log(2) / log_step)
        place = place.clamp_(0, count - 1)
        share = (
            place.frac().mul_(log_step / math.log(2)).exp2_().sub(1).mul_(1 / math.expm1(log_step))
        )
        first = second = _cells(place.detach().long(), values)
    else:
        centres = grid.omega[grid.order]
        below = torch.bucketize(omega.detach().contiguous(), centres.detach()[1:-1], right=True)
        gaps = torch.cat([centres.diff(), centres[:1]]).clamp(min=1e-12)
        share = (omega.clamp(centres[0], centres[-1]) - centres[below]) / gaps[below]
        first, second = (_cells(rows[below], values) for rows in (grid.order, grid.order.roll(-1)))
    moved, skipped = values * share, 1 if log_step is None else 2
    total = values.new_zeros(*values.shape[:2], (count + 2) * columns)
    total[..., columns:].scatter_add_(2, first, (values - moved).flatten(2))
    total[..., skipped * columns :].scatter_add_(2, second, moved.flatten(2))
    total[..., :columns] = values.sum(2)
    return torch.complex(*total.unflatten(2, (count + 2, columns)))


def _cells(rows: Tensor, values: Tensor) -> Tensor:
    """Each value's place among the flattened rows and columns, where scattering is the faster."""
    columns = torch.arange(rows.shape[-1], device=rows.device)
    return torch.add(columns, rows, alpha=len(columns)).flatten(1).expand(len(values), -1, -1)
