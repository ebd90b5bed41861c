"""Evaluating learned wavelet rows on many ranges of bins at once.

A training step evaluates every filter and differentiates it. Band by band, that would take hundreds
of small operations. So the bins of all rows are packed into one tensor (tiles, tile_size), in which
each tile belongs to one row, and the wavelet's formula is applied once.
"""

from collections.abc import Sequence
from typing import NamedTuple, TypeVar

import torch
import torch.nn.functional as F
from torch import Tensor

from .._modes import is_tracing
from .design import FilterDesign, FrequencyBins, RowParameters

_Item = TypeVar("_Item")


class BinRange(NamedTuple):
    """The bins that some rows share, padded to whole tiles.

    Attributes:
        rows: (rows,), their indices among the wavelet rows.
        first_tile: The index of the first tile in the whole FFT.
        frequencies: (1, tiles, tile_size), the frequency of each bin. If bins past Nyquist alias
            onto these, it has four layers instead: the frequencies, the taper at them, the
            frequencies of the aliases, and the taper at those.
        factors: (tiles, tile_size, 2), two numbers for each bin that the caller multiplies the
            response by, such as the parts of a complex twiddle factor. If there are no aliases they
            also include the cut at Nyquist, which saves a pass.
    """

    rows: Tensor
    first_tile: int
    frequencies: Tensor
    factors: Tensor

    @classmethod
    def from_bins(
        cls, bins: FrequencyBins, factors: Tensor, tile_size: int, exponent: int = 1
    ) -> "BinRange":
        """Pad `bins` and the caller's `factors` (n_bins, 2) to whole tiles.

        `exponent` is 1 if the factors will multiply the response, and 2 if its square.
        """
        padding = bins.first_bin % tile_size, -(bins.first_bin + bins.n_bins) % tile_size
        layers = [F.pad(bins.omega[: bins.n_bins], padding, value=1.0)]
        if len(bins.omega) > bins.n_bins:
            layers.append(F.pad(bins.window[: bins.n_bins], padding))
            layers.append(F.pad(bins.aliased(bins.omega, 1.0), padding, value=1.0))
            layers.append(F.pad(bins.aliased(bins.window), padding))
        else:
            window = bins.window[:, None] ** exponent
            factors = factors * window.to(factors.dtype).to(factors.device)
        return cls(
            torch.arange(bins.start_row - 1, bins.stop_row - 1, device=bins.omega.device),
            bins.first_bin // tile_size,
            torch.stack(layers).unflatten(1, (-1, tile_size)),
            F.pad(factors, (0, 0, *padding)).view(-1, tile_size, 2),
        )

    @property
    def n_tiles(self) -> int:
        return len(self.factors)

    @property
    def nbytes(self) -> int:
        return self.frequencies.nbytes + self.factors.nbytes


class PackedBins:
    """The tiles of every row of some `BinRange`s, concatenated.

    Attributes:
        row_of_tile: (tiles,), which of the wavelet rows each tile belongs to.
        factors: (tiles, tile_size, 2), the ranges' factors, repeated for each of their rows.
    """

    def __init__(self, design: FilterDesign, ranges: Sequence[BinRange]) -> None:
        self._design, self._ranges = design, ranges
        self._row_counts = [len(bins.rows) for bins in ranges]
        tiles_per_row = self._for_each_row([bins.n_tiles for bins in ranges])
        rows = torch.cat([bins.rows for bins in ranges])
        repeats = torch.tensor(tiles_per_row).to(rows.device)
        self.row_of_tile = rows.repeat_interleave(repeats, output_size=sum(tiles_per_row))
        self.factors = torch.cat(self._for_each_row([bins.factors for bins in ranges]))
        n_layers = max(len(bins.frequencies) for bins in ranges)
        frequencies = [_with_layers(bins.frequencies, n_layers) for bins in ranges]
        self._frequencies = torch.cat(self._for_each_row(frequencies), 1)
        self.nbytes = self._frequencies.nbytes + self.factors.nbytes

    def tile_positions(self) -> Tensor:
        """Return the index (tiles,) of each tile in the whole FFT."""
        positions = [torch.arange(bins.n_tiles) + bins.first_tile for bins in self._ranges]
        return torch.cat(self._for_each_row(positions)).to(self.row_of_tile.device)

    def response(self, rows: RowParameters) -> Tensor:
        """Return the filters (tiles, tile_size), without any cut that `factors` include."""
        evaluate, row = self._design.wavelet_filters, self.row_of_tile
        if len(self._frequencies) == 1:
            return evaluate(rows, row, self._frequencies[0])
        omega, taper, alias_omega, alias_taper = self._frequencies.unbind()
        values = evaluate(rows, row, omega) * taper
        return values + evaluate(rows, row, alias_omega).conj() * alias_taper

    def unpack(self, tiles: Tensor) -> list[Tensor]:
        """Split real pairs (tiles, tile_size, 2) into a complex view (rows, bins) per range."""
        counts = self._row_counts
        sizes = [rows * bins.n_tiles for rows, bins in zip(counts, self._ranges, strict=True)]
        if is_tracing():  # ONNX can split only real tensors.
            pairs = zip(tiles.split(sizes), counts, strict=True)
            return [torch.view_as_complex(piece.view(rows, -1, 2)) for piece, rows in pairs]
        pieces = zip(torch.view_as_complex(tiles).split(sizes), counts, strict=True)
        return [piece.view(rows, -1) for piece, rows in pieces]

    def _for_each_row(self, per_range: Sequence[_Item]) -> list[_Item]:
        """Repeat the item of each range once for each of its rows."""
        pairs = zip(per_range, self._row_counts, strict=True)
        return [item for item, rows in pairs for _ in range(rows)]


def _with_layers(frequencies: Tensor, n_layers: int) -> Tensor:
    """Give `BinRange.frequencies` four layers if needed: a taper of 1, and aliases of weight 0."""
    if len(frequencies) == n_layers:
        return frequencies
    ones, zeros = torch.ones_like(frequencies), torch.zeros_like(frequencies)
    return torch.cat([frequencies, ones, frequencies, zeros])
