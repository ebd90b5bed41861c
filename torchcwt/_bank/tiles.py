"""Evaluating learned wavelet rows on many runs of bins at once.

A training step evaluates every filter and differentiates it. Group by group that would take
hundreds of small operations, so the rows' bins are laid end to end instead, in tiles of equal size.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from .._modes import tracing
from .design import Bins, Design, Rows


class Strip(NamedTuple):
    """The tiles that some `Bins` lie in, which are the same for each of its rows.

    Attributes:
        rows: Which of the wavelet rows those are.
        first: The index of its first tile in the whole FFT.
        sides: (1, tiles, size), the frequencies. If bins past Nyquist fold back it is
            (4, tiles, size): the frequencies and the cut at Nyquist, and the same for those bins.
        factors: (tiles, size, 2): two numbers for each bin, that the caller multiplies a `power`
            of the response by. If nothing folds back, they take the cut, which saves a pass.
    """

    rows: Tensor
    first: int
    sides: Tensor
    factors: Tensor

    @classmethod
    def of(cls, bins: Bins, factors: Tensor, size: int, power: int = 1) -> "Strip":
        around = bins.low % size, -(bins.low + bins.width) % size
        padded = [F.pad(bins.omega[: bins.width], around, value=1.0)]
        if len(bins.omega) > bins.width:
            padded.append(F.pad(bins.window[: bins.width], around))
            padded.append(F.pad(bins.folded(bins.omega, 1.0), around, value=1.0))
            padded.append(F.pad(bins.folded(bins.window), around))
        else:
            factors = factors * (bins.window[:, None] ** power).to(factors.dtype).to(factors.device)
        return cls(
            torch.arange(bins.start - 1, bins.stop - 1, device=bins.omega.device),
            bins.low // size,
            torch.stack(padded).unflatten(1, (-1, size)),
            F.pad(factors, (0, 0, *around)).view(-1, size, 2),
        )

    @property
    def nbytes(self) -> int:
        return self.sides.nbytes + self.factors.nbytes


class Tiles:
    """Every row of some strips, end to end.

    Attributes:
        row: For each tile, which of the wavelet rows it belongs to.
    """

    def __init__(self, design: Design, strips: Sequence[Strip]) -> None:
        self._design, self._strips = design, strips
        self._counts = [(len(strip.rows), len(strip.factors)) for strip in strips]
        lengths = [tiles for rows, tiles in self._counts for _ in range(rows)]
        rows = torch.cat([strip.rows for strip in strips])
        repeats = torch.tensor(lengths).to(rows.device)
        self.row = rows.repeat_interleave(repeats, output_size=sum(lengths))
        self.factors = self._repeat([strip.factors for strip in strips], 0)
        count = max(len(strip.sides) for strip in strips)
        self._sides = self._repeat([_with_image(strip.sides, count) for strip in strips], 1)
        self.nbytes = self._sides.nbytes + self.factors.nbytes

    def places(self) -> Tensor:
        """For each tile, which tile of the whole FFT it is."""
        places = [torch.arange(len(s.factors)) + s.first for s in self._strips]
        return self._repeat(places, 0).to(self.row.device)

    def response(self, rows: Rows) -> Tensor:
        """`Design.response` on all tiles, but for what `factors` have taken."""
        if len(self._sides) == 1:
            return self._design.wavelets(rows, self.row, self._sides[0])
        omega, window, image, image_window = self._sides.unbind()
        values = self._design.wavelets(rows, self.row, omega) * window
        return values + self._design.wavelets(rows, self.row, image).conj() * image_window

    def split(self, tiles: Tensor) -> list[Tensor]:
        """(tiles, size, 2) to a complex view (rows, bins) for each strip."""
        sizes = [rows * count for rows, count in self._counts]
        if tracing():  # ONNX splits only real tensors.
            real = zip(tiles.split(sizes), self._counts, strict=True)
            return [torch.view_as_complex(piece.view(rows, -1, 2)) for piece, (rows, _) in real]
        pieces = zip(torch.view_as_complex(tiles).split(sizes), self._counts, strict=True)
        return [piece.view(rows, -1) for piece, (rows, _) in pieces]

    def _repeat(self, parts: Sequence[Tensor], axis: int) -> Tensor:
        pairs = zip(parts, self._counts, strict=True)
        return torch.cat([part for part, (rows, _) in pairs for _ in range(rows)], axis)


def _with_image(sides: Tensor, count: int) -> Tensor:
    if len(sides) == count:
        return sides
    return torch.cat([sides, torch.ones_like(sides), sides, torch.zeros_like(sides)])
