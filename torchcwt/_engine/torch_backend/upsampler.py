"""Interpolation as a matrix product, from a few points to a tile of columns."""

import numpy as np
import torch
from torch import Tensor

from ..._cyclic import resized
from ..interpolation import TAPS, kaiser
from ..task import Group, Target


def points_per_tile(factor: int) -> int:
    """A product with few columns is slow."""
    return max(16 // factor, 1)


def centre_of(group: Group) -> float:
    """The bin in the middle of its band."""
    return group.low + (group.width - 1) / 2


class Upsampler:
    """Interpolates the points of one group.

    The matrix is complex, so neither autocast nor `torch.set_float32_matmul_precision` rounds it.
    """

    def __init__(self, group: Group, target: Target) -> None:
        self._group, self._tile = group, points_per_tile(group.factor)
        factor, taps = group.factor, TAPS[target.dtype]
        points, columns = np.ogrid[: self._tile + taps - 1, : self._tile * factor]
        place = columns + (taps - 1 - points) * factor
        matrix = np.pad(kaiser(factor, taps), 1).take(place + 1, mode="clip")
        lags = place / factor - taps / 2
        matrix = matrix * np.exp(2j * np.pi * centre_of(group) * float(group.rate) * lags)
        self._matrix = torch.from_numpy(matrix).to(target.dtype.to_complex()).to(target.device)

    def up(self, points: Tensor) -> Tensor:
        """(..., keep) to (..., columns)."""
        (read, written), columns = self._matrix.shape, self._group.columns
        count = (-(-columns // written) - 1) * self._tile + read
        tiles = resized(points, count).unfold(-1, read, self._tile)
        return (tiles.contiguous() @ self._matrix).flatten(-2)[..., :columns]

    def down(self, columns: Tensor) -> Tensor:
        """The adjoint of `up`. Missing columns count as zeros."""
        written, count = self._matrix.shape[1], columns.shape[-1]
        tiles = resized(columns.to(self._matrix.dtype), -(-count // written) * written)
        product = self._matrix.conj() @ tiles.reshape(-1, written).T
        # Tiles overlap. With their axis last, each of these sums runs over contiguous memory.
        pieces = product.view(len(product), *columns.shape[:-1], -1).split(self._tile)
        *shape, number = pieces[0].shape
        total = product.new_zeros(*shape, number + len(pieces) - 1)
        for shift, piece in enumerate(pieces):
            total[: len(piece), ..., shift : shift + number] += piece
        return total.movedim(0, -1).flatten(-2)[..., : self._group.keep]
