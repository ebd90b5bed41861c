"""Reassignment for synchrosqueezing: moving each coefficient to its instantaneous frequency.

The frequency is the derivative of the coefficient's phase, taken by finite differences in time.
Order 2 also estimates the local chirp rate, and corrects the frequency by it.

Much of the work is on "planes": a complex tensor (...) as a real one (2, ...) of its real and
imaginary parts, on which torch is much faster.
"""

import math

import torch
from torch import Tensor

from .chunks import chunk_size, map_chunks
from .row_table import RowTable

_HALO = 2  # The finite differences need this many columns on either side of a chunk.
# For a signal whose peak is 1, coefficients below this level are rounding errors.
_SILENCE_LEVEL = {torch.float32: 3e-9, torch.float64: 1e-20}
_CHIRP_REGULARISER = 1e-6  # This keeps the chirp rate finite at an impulse, which has none.


def squeeze(
    rows: Tensor, derivatives: Tensor | None, table: RowTable, log_step: float | None
) -> Tensor:
    """Reassign the wavelet rows of a transform, and return a tensor of the same shape.

    In the result, the first row is the sum of the wavelet rows, and the last row is zero.

    Args:
        rows: (batch, J + 2, T), the transform of signals whose peak is about 1. It is overwritten
            unless autograd needs it.
        derivatives: For order 2, the transform (batch, J, T) by the filters' frequency derivatives.
        log_step: The step in log frequency from each row to the next, if all are the same.
    """
    size = max(chunk_size(rows, rows.shape[0] * rows.shape[1]), 8 * _HALO)
    pieces = [t.split(size, -1) for t in (rows[:, 1:-1], derivatives) if t is not None]
    # The table is passed as tensors, so that checkpointing sees any gradient that it needs.
    chunks = [
        [*table, *(t for own in pieces for t in _with_halo(own, i))] for i in range(len(pieces[0]))
    ]

    def squeeze_chunk(*tensors: Tensor) -> Tensor:
        own_table = RowTable(*tensors[: len(table)])
        before, middle, after, *derivative_pieces = tensors[len(table) :]
        planes = _as_planes(before, middle, after)
        derivative_planes = _as_planes(*derivative_pieces) if derivative_pieces else None
        columns = slice(before.shape[-1], before.shape[-1] + middle.shape[-1])
        omega = _instantaneous_frequency(planes, derivative_planes, own_table)[..., columns]
        weighted = _multiply(planes[..., columns], own_table.weight[..., None])
        return _scatter(weighted, omega, own_table, log_step)

    return map_chunks(squeeze_chunk, chunks, -1, rows.shape[-1], out=rows)


def _with_halo(pieces: tuple[Tensor, ...], i: int) -> tuple[Tensor, Tensor, Tensor]:
    """Return the columns before piece i, the piece, and the columns after it.

    The earlier columns are copied, because the result will have overwritten them by then.
    """
    nothing = pieces[i][..., :0]
    before = pieces[i - 1][..., -_HALO:].clone() if i else nothing
    return before, pieces[i], pieces[i + 1][..., :_HALO] if i + 1 < len(pieces) else nothing


def _as_planes(*pieces: Tensor) -> Tensor:
    """Join complex pieces (batch, J, n) in time, and return planes (2, batch, J, all n)."""
    if not pieces[1].numel():  # The backward pass of `view_as_real` fails on an empty tensor.
        joined = torch.cat(pieces, -1)
        return torch.stack([joined.real, joined.imag])
    parts = [torch.view_as_real(piece).movedim(-1, 0) for piece in pieces if piece.shape[-1]]
    return torch.cat(parts, -1).contiguous()


def _times_conjugate(a: Tensor, b: Tensor, c: Tensor, d: Tensor) -> tuple[Tensor, Tensor]:
    """Return the real and the imaginary part of (a + ib) times the conjugate of (c + id)."""
    return torch.addcmul(a * c, b, d), torch.addcmul(b * c, a, d, value=-1)


def _multiply(planes: Tensor, factor: Tensor) -> Tensor:
    """Multiply `planes` (2, ...) by a real or complex `factor`, which broadcasts with (...)."""
    if not factor.is_complex():
        return planes * factor
    return torch.stack(_times_conjugate(planes[0], planes[1], factor.real, -factor.imag))


def _centred(differences: Tensor) -> Tensor:
    """Turn the differences (..., n - 1) between columns into the derivative (..., n) at each."""
    padded = torch.cat([differences[..., :1], differences, differences[..., -1:]], -1)
    return torch.lerp(padded[..., 1:], padded[..., :-1], 0.5)


def _time_derivative(z: Tensor) -> Tensor:
    """Differentiate the complex `z` (..., n) along its last axis."""
    return torch.complex(_centred(z.real.diff()), _centred(z.imag.diff()))


def _instantaneous_frequency(planes: Tensor, derivatives: Tensor | None, table: RowTable) -> Tensor:
    """Return the frequency (batch, J, n) in radians per sample, for planes (2, batch, J, n).

    Silence is given a steady phase, and so the frequency 0.
    """
    (real, imag), omega = planes, table.omega[:, None]
    if planes.shape[-1] == 1:
        return omega.expand_as(real)
    silence = _SILENCE_LEVEL[planes.dtype] * table.peak_gain[:, None]
    # Less the row's own frequency, a step of the phase is small, so rounding unwraps it.
    cycles = torch.atan2(imag, real + silence).diff().sub_(omega).mul_(0.5 / math.pi)
    offset = _centred(cycles - cycles.detach().round()).mul_(2 * math.pi)
    if derivatives is None:
        return offset + omega
    normaliser = table.peak_gain[:, None] ** -2
    power = (torch.addcmul(real * real, imag, imag) + silence**2) * normaliser
    log_derivative = torch.complex(_centred(power.log().diff()) / 2, offset)
    # The filter i dH/dw weights each tap by its lag, so this ratio is a complex delay.
    ratio = _times_conjugate(derivatives[0], derivatives[1], real, imag)
    delay = torch.complex(-ratio[1], ratio[0]) * (normaliser / power)
    numerator, denominator = _time_derivative(log_derivative), 1 - _time_derivative(delay)
    squared_denominator = denominator.real.square() + denominator.imag.square()
    chirp_rate = numerator * denominator.conj() / (squared_denominator + _CHIRP_REGULARISER)
    return offset + omega + (delay * chirp_rate).imag


def _scatter(values: Tensor, omega: Tensor, table: RowTable, log_step: float | None) -> Tensor:
    """Add the planes `values` (2, batch, J, n) into the rows at `omega` (batch, J, n).

    Each value is split between the two rows around its frequency, so that the result has a gradient
    with respect to the frequency. The result is complex (batch, J + 2, n), as in `squeeze`.
    """
    n_rows, n_columns = omega.shape[1:]
    if log_step is not None:
        position = (omega / table.omega[0]).clamp(min=1e-9).log2_().mul_(math.log(2) / log_step)
        position = position.clamp(0, n_rows - 1)
        growth = position.frac().mul_(log_step / math.log(2)).exp2_()
        fraction = growth.sub(1).mul_(1 / math.expm1(log_step))
        # The second row is the one after the first, so it uses the same index into a later view.
        first = second = _flat_index(position.detach().long(), values)
        second_view = 2 * n_columns
    else:
        centres = table.omega[table.order]
        below = torch.bucketize(omega.detach().contiguous(), centres.detach()[1:-1], right=True)
        gaps = torch.cat([centres.diff(), centres[:1]]).clamp(min=1e-12)
        fraction = (omega.clamp(centres[0], centres[-1]) - centres[below]) / gaps[below]
        first = _flat_index(table.order[below], values)
        second = _flat_index(table.order.roll(-1)[below], values)
        second_view = n_columns
    moved = values * fraction
    total = values.new_zeros(*values.shape[:2], (n_rows + 2) * n_columns)
    total[..., n_columns:].scatter_add_(2, first, (values - moved).flatten(2))
    total[..., second_view:].scatter_add_(2, second, moved.flatten(2))
    total[..., :n_columns] = values.sum(2)
    return torch.complex(*total.unflatten(2, (n_rows + 2, n_columns)))


def _flat_index(rows: Tensor, values: Tensor) -> Tensor:
    """Turn target `rows` (batch, J, n) into indices (2, batch, J * n) into flattened planes.

    Scattering along one flat axis is faster than along the axis of rows.
    """
    columns = torch.arange(rows.shape[-1], device=rows.device)
    return torch.add(columns, rows, alpha=len(columns)).flatten(1).expand(len(values), -1, -1)
