"""From the filtered band of a group of rows to its columns and back, in ordinary operations."""

import math
from fractions import Fraction
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from scipy import special
from torch import Tensor

from .._cyclic import overlap_add, take, wrap
from .layout import Frames, Layout
from .planner import fast_length, tile_of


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
        kernel = constant(_kaiser_tile(factor, taps, centre, need.real))
        twiddle /= _kaiser_spectrum(bins / points - centre, taps)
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


def _kaiser_beta(taps: int) -> float:
    # The choice for twofold oversampling in Beatty, Nishimura and Pauly (2005).
    return math.pi * math.sqrt((0.75 * taps) ** 2 - 0.8)


def _kaiser_tile(factor: int, taps: int, centre: float, real: bool) -> np.ndarray:
    tile, beta = tile_of(factor), _kaiser_beta(taps)
    lag = np.arange(tile * factor) / factor + (taps // 2 - 1) - np.arange(tile + taps - 1)[:, None]
    room = 1 - (2 * lag / taps) ** 2
    kernel = np.where(room > 0, special.i0(beta * np.sqrt(room.clip(0))), 0) / special.i0(beta)
    return kernel if real else kernel * np.exp(2j * math.pi * centre * lag)


def _kaiser_spectrum(frequency: np.ndarray, taps: int) -> np.ndarray:
    beta = _kaiser_beta(taps)
    root = np.sqrt(beta**2 - (math.pi * taps * frequency) ** 2)
    return taps * np.sinh(root) / root / special.i0(beta)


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


def segment(group: Group, points: Tensor) -> Tensor:
    """(..., points) to (..., segments, keep), with zeros after the end."""
    missing = group.frames.segments * group.keep - points.shape[-1]
    padded = F.pad(points, (0, missing)) if missing else points
    return padded.unflatten(-1, (group.frames.segments, group.keep))


def interpolate(kernel: Tensor, tile: int, points: Tensor, out: Tensor) -> None:
    """Fill `out` (batch, rows, columns) from `points` (batch, rows, points) at a lower rate."""
    inner, width = kernel.shape
    tiles = -(-out.shape[-1] // width)
    read = points.unfold(-1, inner, tile)[..., :tiles, :].reshape(-1, inner)
    if (
        out.is_complex()
        and out.dtype == kernel.dtype
        and out.shape[-1] % width == 0
        and out.is_contiguous()
    ):
        torch.mm(read, kernel, out=out.view(-1, width))
    else:
        out.copy_(_product(read, kernel).view(*out.shape[:2], -1)[..., : out.shape[-1]])


def decimate(kernel: Tensor, tile: int, columns: Tensor) -> Tensor:
    """The adjoint of `interpolate`."""
    inner, width = kernel.shape
    missing = -columns.shape[-1] % width
    padded = F.pad(columns, (0, missing)) if missing else columns
    read = _product(padded.reshape(-1, width), kernel.mH.resolve_conj())
    return overlap_add(read.view(*columns.shape[:2], -1, inner), tile)


def _product(a: Tensor, b: Tensor) -> Tensor:
    # torch.set_float32_matmul_precision lets real products run in bfloat16, even on a CPU.
    if a.dtype == torch.float32 and torch.backends.mkldnn.matmul.fp32_precision in ("bf16", "tf32"):
        return (a.double() @ b.double()).float()
    return a @ b
