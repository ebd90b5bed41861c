"""Raising the rate of narrow rows by a matrix product, which is cheaper than a long FFT.

As in a non-uniform FFT, the kernel is a short Kaiser window, and its spectrum is divided out of the
filter beforehand. With the band oversampled twice, 8 taps are exact in float32 and 16 in float64.
"""

import math

import numpy as np
import torch
import torch.nn.functional as F
from scipy import special
from torch import Tensor

TAPS = {torch.float32: 8, torch.float64: 16}


def tile_of(factor: int) -> int:
    """The points whose columns one row of the product interpolates. Narrow products are slow."""
    return -(-16 // factor)


def kaiser_tile(factor: int, taps: int, centre: float, real: bool) -> np.ndarray:
    """(points read, columns written), for a band around `centre` cycles per point."""
    tile, beta = tile_of(factor), _beta(taps)
    lag = np.arange(tile * factor) / factor + (taps // 2 - 1) - np.arange(tile + taps - 1)[:, None]
    room = 1 - (2 * lag / taps) ** 2
    kernel = np.where(room > 0, special.i0(beta * np.sqrt(room.clip(0))), 0) / special.i0(beta)
    return kernel if real else kernel * np.exp(2j * math.pi * centre * lag)


def kaiser_spectrum(frequency: np.ndarray, taps: int) -> np.ndarray:
    beta = _beta(taps)
    root = np.sqrt(beta**2 - (math.pi * taps * frequency) ** 2)
    return taps * np.sinh(root) / root / special.i0(beta)


def interpolate(kernel: Tensor, tile: int, points: Tensor, out: Tensor) -> None:
    """Fill `out` (batch, rows, columns) from `points` (batch, rows, points)."""
    inner, width = kernel.shape
    tiles, rest = divmod(out.shape[-1], width)
    read = points.unfold(-1, inner, tile)[..., : tiles + (rest > 0), :]
    if tile == 1:  # Copied in the order whose runs are long.
        read = read.movedim(-1, 1).reshape(len(out), inner, -1).mT
    else:
        read = read.reshape(len(out), -1, inner)
    if kernel.is_complex() and not rest:
        torch.bmm(read, kernel.expand(len(out), -1, -1), out=out.view(len(out), -1, width))
    else:
        out.copy_(_product(read, kernel).view(*out.shape[:2], -1)[..., : out.shape[-1]])


def decimate(kernel: Tensor, tile: int, columns: Tensor, points: Tensor) -> None:
    """The adjoint of `interpolate`: fill the start of `points` from `columns`."""
    inner, width = kernel.shape
    missing = -columns.shape[-1] % width
    padded = F.pad(columns, (0, missing)) if missing else columns
    read = _product(kernel.conj_physical(), padded.reshape(-1, width).T)
    read = read.view(inner, *columns.shape[:2], -1)
    # Tiles overlap. With their axis last, each of these sums runs over contiguous memory.
    pieces, tiles = read.split(tile), read.shape[-1]
    total = F.pad(pieces[0], (0, len(pieces) - 1))
    for shift, piece in enumerate(pieces[1:], 1):
        total[: len(piece), ..., shift : shift + tiles] += piece
    used = (tiles - 1) * tile + inner
    points[..., :used] = total.movedim(0, -1).flatten(-2)[..., :used]


def _beta(taps: int) -> float:
    return math.pi * math.sqrt((0.75 * taps) ** 2 - 0.8)  # The usual choice for twofold.


def _product(a: Tensor, b: Tensor) -> Tensor:
    # torch.set_float32_matmul_precision lets real products run in bfloat16, even on a CPU.
    precision = torch.backends.mkldnn.matmul.fp32_precision  # type: ignore[attr-defined]
    if a.dtype == torch.float32 and precision in ("bf16", "tf32"):
        return (a.double() @ b.double()).float()
    return a @ b
