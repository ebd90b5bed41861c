"""Polyphase interpolation as a matrix product, from a few points to a tile of columns."""

import numpy as np
import torch
from torch import Tensor

from ..._cyclic import pad_or_crop
from ..band_plan import BandPlan
from ..interpolation import TAPS, kaiser_window
from ..plan_spec import ExecutionTarget
from ..sizes import ceil_div


def points_per_tile(upsampling: int) -> int:
    """Return enough points for at least 16 columns, since a narrower matrix product is slow."""
    return max(16 // upsampling, 1)


def centre_bin(band_plan: BandPlan) -> float:
    return band_plan.first_bin + (band_plan.n_bins - 1) / 2


class Upsampler:
    """Interpolates the points of one band, by a Kaiser window that is modulated to its centre.

    The matrix is complex, so neither autocast nor `torch.set_float32_matmul_precision` rounds it.
    """

    def __init__(self, band_plan: BandPlan, target: ExecutionTarget) -> None:
        factor, taps = band_plan.upsampling, TAPS[target.dtype]
        self._band_plan, self._tile_step = band_plan, points_per_tile(factor)
        points, columns = np.ogrid[: self._tile_step + taps - 1, : self._tile_step * factor]
        index = columns + (taps - 1 - points) * factor
        matrix = np.pad(kaiser_window(factor, taps), 1).take(index + 1, mode="clip")
        lags, cycles = index / factor - taps / 2, float(band_plan.cycles_per_point)
        matrix = matrix * np.exp(2j * np.pi * centre_bin(band_plan) * cycles * lags)
        self._matrix = torch.from_numpy(matrix).to(target.dtype.to_complex()).to(target.device)

    def interpolate(self, points: Tensor) -> Tensor:
        """Turn `points` (..., n_points) into columns (..., n_columns)."""
        (tile_points, tile_columns), n_columns = self._matrix.shape, self._band_plan.n_columns
        n_points = (ceil_div(n_columns, tile_columns) - 1) * self._tile_step + tile_points
        tiles = pad_or_crop(points, n_points).unfold(-1, tile_points, self._tile_step)
        return (tiles.contiguous() @ self._matrix).flatten(-2)[..., :n_columns]

    def adjoint(self, columns: Tensor) -> Tensor:
        """Apply the adjoint of `interpolate`. Missing columns count as 0."""
        tile_columns = self._matrix.shape[1]
        n_tiles = ceil_div(columns.shape[-1], tile_columns)
        tiles = pad_or_crop(columns.to(self._matrix.dtype), n_tiles * tile_columns)
        product = self._matrix.conj() @ tiles.reshape(-1, tile_columns).T
        # The tiles' points overlap. With the tile axis last, each sum runs over contiguous memory.
        pieces = product.view(len(product), *columns.shape[:-1], n_tiles).split(self._tile_step)
        total = product.new_zeros(*pieces[0].shape[:-1], n_tiles + len(pieces) - 1)
        for shift, piece in enumerate(pieces):
            total[: len(piece), ..., shift : shift + n_tiles] += piece
        return total.movedim(0, -1).flatten(-2)[..., : self._band_plan.n_points]
