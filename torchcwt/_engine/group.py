"""From the filtered band of a group of rows to its columns and back, in ordinary operations."""

import math
from fractions import Fraction
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._cyclic import take, wrap
from .interpolation import kaiser_spectrum, kaiser_tile, tile_of
from .layout import Frames, Layout
from .planner import fast_length


class Group(NamedTuple):
    """A `Layout` with the constants that carry it out."""

    output: int
    rows: int
    columns: int
    real: bool
    frames: Frames
    low: int
    width: int
    points: int
    keep: int
    tile: int
    halves: Tensor | None  # Turns the band of a real row into the input of `irfft`.
    chirps: tuple[Tensor, Tensor] | None  # Spectrum of the chirp, and the factor that follows it.
    kernel: Tensor | None  # Interpolates a tile: (points read, columns written).


def prepare(
    layout: Layout, taps: int, dtype: torch.dtype, device: torch.device
) -> tuple[Group, Tensor]:
    """Return the group, and the complex128 factor per bin that its filters must include."""
    need, frames, low, width, points, keep, factor, offset, _ = layout

    def constant(array: np.ndarray) -> Tensor:
        kind = dtype.to_complex() if np.iscomplexobj(array) else dtype
        return torch.from_numpy(array).to(kind).to(device)

    bins = np.arange(low, low + width)
    twiddle = _phasor(bins, offset / frames.size) / frames.size
    halves = chirps = kernel = None
    if not points:
        # Bluestein: j m = (j^2 + m^2 - (m - j)^2) / 2 makes the sum a convolution.
        rate, size = need.shifts.spacing / frames.size / 2, fast_length(width + keep - 1)
        lags, columns = np.arange(1 - width, size + 1 - width), np.arange(keep)
        twiddle *= _phasor((bins - low) ** 2, rate)
        chirp = np.fft.fft(np.roll(_phasor(-(lags**2), rate), 1 - width), norm="forward")
        chirps = constant(chirp), constant(_phasor(columns * (columns + 2 * low), rate))
    elif need.real and low + width <= points // 2 + 1:
        # The ends are made real here because CUDA's irfft may not ignore an imaginary part.
        weights = np.full((points // 2 + 1, 2), 0.5)
        weights[[0, -1 if points % 2 == 0 else 0]] = 1, 0
        halves = constant(weights)
    if factor > 1:
        centre = 0.0 if need.real else (low + (width - 1) / 2) / points
        kernel = constant(kaiser_tile(factor, taps, centre, need.real))
        twiddle /= kaiser_spectrum(bins / points - centre, taps)
    rows, columns_out = need.stop - need.start, need.shifts.columns
    sizes = low, width, points, keep, tile_of(factor)
    group = Group(need.output, rows, columns_out, need.real, frames, *sizes, halves, chirps, kernel)
    return group, torch.from_numpy(twiddle)


def _phasor(index: np.ndarray, turns: Fraction) -> np.ndarray:
    """exp(2 pi i index turns). Whole turns are dropped in integers, so no digits are lost."""
    period = turns.denominator
    if period == 1:
        return np.ones(index.shape, complex)
    angle = (index % period * (turns.numerator % period) % period) * (2 * math.pi / period)
    return np.exp(1j * angle)


def sample(group: Group, band: Tensor) -> Tensor:
    """(..., segments, width) to (..., segments, keep): the sum over bins at each point."""
    if group.chirps is not None:
        chirp, after = group.chirps
        spread = torch.fft.fft(band, n=chirp.shape[0]) * chirp
        points = torch.fft.ifft(spread, norm="forward")[..., : group.keep] * after
    elif group.halves is not None:
        half = torch.view_as_real(wrap(band, group.low, group.points // 2 + 1)) * group.halves
        points = torch.fft.irfft(torch.view_as_complex(half), n=group.points, norm="forward")
    else:
        # Sampling below the full rate is aliasing: bins a multiple of `points` apart add up.
        points = torch.fft.ifft(wrap(band, group.low, group.points), norm="forward")
    return take(points.real if group.real else points, 0, group.keep)


def unsample(group: Group, points: Tensor) -> Tensor:
    """The adjoint of `sample`."""
    if group.chirps is not None:
        chirp, after = group.chirps
        spread = torch.fft.fft(points * after.conj(), n=chirp.shape[0]) * chirp.conj()
        return torch.fft.ifft(spread, norm="forward")[..., : group.width]
    transform = torch.fft.fft if group.halves is None else torch.fft.rfft
    return take(transform(wrap(points, 0, group.points)), group.low, group.width)


def padding(group: Group) -> tuple[int, int]:
    """Where `sample` puts the band among zeros, and how long it makes the whole."""
    if group.chirps is not None:
        return 0, len(group.chirps[0])
    if group.halves is not None:
        return group.low, len(group.halves)
    start = group.low % group.points
    return start, -(-(start + group.width) // group.points) * group.points
