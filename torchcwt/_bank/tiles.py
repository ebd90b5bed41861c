"""Evaluating learned wavelet rows on many runs of bins at once.

A training step evaluates every filter and differentiates it. Group by group that would take
hundreds of small operations, so the rows' bins are laid end to end instead, in tiles of equal size.
"""

from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from .design import Bins, Design, Rows


class Tiles:
    """Each row of each of some `Bins` fills whole tiles, with zeros around it.

    Args:
        aligned: Start each row at a bin that is a multiple of `size`, and not at its first.

    Attributes:
        row: For each tile, which of the wavelet rows it belongs to.
    """

    def __init__(
        self, design: Design, parts: Sequence[Bins], size: int, *, aligned: bool = False
    ) -> None:
        self._design, self._parts, self._size = design, parts, size
        self._before = [bins.low % size if aligned else 0 for bins in parts]
        self._counts = [-(-(b.width + n) // size) for b, n in zip(parts, self._before, strict=True)]
        rows = [torch.arange(b.start - 1, b.stop - 1, device=b.omega.device) for b in parts]
        self.row = torch.cat(list(map(torch.repeat_interleave, rows, self._counts)))
        self._omega = self.spread([bins.omega[: bins.width] for bins in parts], 1.0)
        self._window = self.spread([bins.window[: bins.width] for bins in parts])
        self._image = None
        if any(len(bins.omega) > bins.width for bins in parts):
            omega = self.spread([bins.folded(bins.omega, 1.0) for bins in parts], 1.0)
            self._image = omega, self.spread([bins.folded(bins.window) for bins in parts])

    @property
    def nbytes(self) -> int:
        return self._omega.nbytes * (4 if self._image else 2)

    def spread(self, per_bin: Sequence[Tensor], fill: float = 0.0) -> Tensor:
        """From one value for each bin of each part, to all tiles: (tiles, size)."""
        pieces = []
        for i, (bins, values) in enumerate(zip(self._parts, per_bin, strict=True)):
            after = self._counts[i] * self._size - self._before[i] - bins.width
            padded = F.pad(values, (self._before[i], after), value=fill)
            pieces.append(padded.repeat(bins.stop - bins.start))
        return torch.cat(pieces).view(-1, self._size)

    def places(self) -> Tensor:
        """For each aligned tile, which tile of the whole FFT it is."""
        return torch.cat(
            [
                (torch.arange(count, device=self.row.device) + bins.low // self._size).repeat(
                    bins.stop - bins.start
                )
                for bins, count in zip(self._parts, self._counts, strict=True)
            ]
        )

    def response(self, rows: Rows) -> Tensor:
        """`Design.response` on all tiles."""
        values = self._design.wavelets(rows, self.row, self._omega) * self._window
        if self._image is None:
            return values
        omega, window = self._image
        return values + self._design.wavelets(rows, self.row, omega).conj() * window

    def split(self, tiles: Tensor) -> list[Tensor]:
        """Views of the parts, each (rows, bins)."""
        rows = [bins.stop - bins.start for bins in self._parts]
        pieces = tiles.split([n * count for n, count in zip(rows, self._counts, strict=True)])
        return [piece.view(n, -1, *piece.shape[2:]) for piece, n in zip(pieces, rows, strict=True)]
