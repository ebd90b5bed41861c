"""Causal rows: finite minimum-phase filters with the magnitude response of the ordinary rows.

Each filter is found by spectral factorisation through the cepstrum (see `minimum_phase`), and is
then truncated where its taps have died out.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from itertools import groupby
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from .._cyclic import reverse, wrap
from .design import (
    TAPER_DEVIATION,
    TAPER_END,
    FilterDesign,
    FrequencyBins,
    RowParameters,
    interpolate,
    nyquist_taper,
)
from .learning import FIXED_ROWS
from .minimum_phase import cepstral_window, fft_frequencies, first_difference_gain
from .support import continuous_support

# No causal filter is zero on a whole band (the Paley-Wiener theorem), so stop bands are raised to
# this fraction of the peak. A lower floor would mean a longer delay.
_STOP_BAND_FLOOR = 5e-4
_TRUNCATION_TOLERANCE = 1e-5  # The taps that are dropped add up to this fraction of the peak.
_MAX_CHUNK_BINS = 2**20  # A fixed bank factorises this many bins at once.


class _Sideband(NamedTuple):
    """Constants for the positive or the negative frequencies. Each is (tiles, tile_size)."""

    omega: Tensor
    taper: Tensor
    compensation: Tensor | None  # The filter of a compensation row.


class SpectralFactorizer:
    """Finds the taps of consecutive rows of one kind, each by an FFT of its own size.

    The bins of all rows are concatenated, and viewed as (tiles, tile_size), where a tile is as long
    as the smallest FFT. So an elementwise step is one operation for all rows, and only the FFTs
    take an operation for each size. Impulse responses have the same layout.

    Args:
        start_row: The first of the rows.
        fft_sizes: For each row, a power of two that is at least twice its number of taps.
    """

    def __init__(
        self, design: FilterDesign, start_row: int, fft_sizes: Sequence[int], device: torch.device
    ) -> None:
        self._design, self._start_row, self._fft_sizes = design, start_row, fft_sizes
        self._kind, self._real = design.kind(start_row), design.is_real(start_row)
        # Each run of rows that have one FFT size has the shape (rows, fft_size).
        self._run_shapes = [(len(list(run)), size) for size, run in groupby(fft_sizes)]
        tile_size = min(fft_sizes)
        tiles_per_row = torch.tensor(fft_sizes) // tile_size
        self._row_of_tile = torch.arange(len(fft_sizes)).repeat_interleave(tiles_per_row).to(device)

        def tiled(values: Callable[[int], Tensor]) -> Tensor:
            """Concatenate `values(fft_size)` for all rows."""
            pieces = [values(size).repeat(count) for count, size in self._run_shapes]
            return torch.cat(pieces).view(-1, tile_size).to(device)

        def sideband(arrange: Callable[[Tensor], Tensor]) -> _Sideband:
            def omega(size: int) -> Tensor:
                return arrange(fft_frequencies(size))

            compensation = None
            if self._kind != "wavelet":
                compensation = tiled(lambda size: design.compensation(self._kind, omega(size)))
            taper = tiled(lambda size: arrange(self._taper(size)))
            return _Sideband(tiled(omega), taper, compensation)

        self._sidebands = [sideband(torch.clone)]
        if self._real:  # A real row has the same magnitude at the negative frequencies.
            self._sidebands.append(sideband(reverse))
        self._dc_zero = tiled(lambda size: first_difference_gain(fft_frequencies(size)).square())
        self._cepstral_window = tiled(cepstral_window)
        self._lag = tiled(lambda size: torch.arange(size, dtype=torch.float64))

    def impulse_responses(self, rows: RowParameters) -> Tensor:
        """Return the impulse responses (tiles, tile_size), before they are truncated.

        All rows but the scaling row have a zero at DC. It is left out here, and `taps` restores it.
        """
        centre, peak_gain = self._centre_and_gain(rows)
        magnitudes = [self._magnitude(rows, sideband) for sideband in self._sidebands]
        power = (magnitudes[0] + magnitudes[1] if self._real else magnitudes[0]).square()
        floor = (peak_gain * (1e-12 if self._design.minimum_phase else _STOP_BAND_FLOOR)).square()
        if self._kind == "scaling":
            power = power + floor
        else:
            knee = (centre.clamp(max=2) / 2).square()  # Below it, the floor falls to 0 at DC.
            power = power / self._dc_zero + floor / (self._dc_zero + knee)
        cepstrum = self._per_row(torch.fft.ifft, power.log() + 0j) * self._cepstral_window
        responses = self._per_row(torch.fft.ifft, self._per_row(torch.fft.fft, cepstrum).exp())
        return responses.real if self._real else responses

    def tap_counts(self, rows: RowParameters, responses: Tensor) -> list[int]:
        """Return, for each row of the `impulse_responses`, after how many taps it has died out."""
        counts = []
        for response in each_row(self._split(responses / self._centre_and_gain(rows)[1])):
            taps = response[: len(response) // 2]
            if self._kind != "scaling":
                taps = taps - F.pad(taps, (1, -1))
            counts.append(int((taps.abs().flip(0).cumsum(0) > _TRUNCATION_TOLERANCE).sum()) + 2)
        return counts

    def truncation_mask(self, tap_counts: Sequence[int]) -> Tensor:
        """Return which elements (tiles, tile_size) of the `impulse_responses` are kept."""
        pairs = zip(tap_counts, self._fft_sizes, strict=True)
        limits = torch.tensor([min(count - 1, size // 2) for count, size in pairs])
        return self._lag < limits.to(self._lag.device)[self._row_of_tile, None]

    def taps(self, rows: RowParameters, responses: Tensor, mask: Tensor) -> list[Tensor]:
        """Return the taps, followed by zeros: (rows, fft_size) for each run of one FFT size."""
        taps = responses * mask
        if self._kind != "scaling":
            # The zero at DC is restored after the truncation, so that the mean is exactly zero.
            taps = taps - taps.roll(1)
        if self._kind == "wavelet":
            taps = self._align_phase(rows, taps)
        return self._split(taps)

    def _taper(self, size: int) -> Tensor:
        """Return the weight (size,) of one sideband. A real row's two sidebands share DC."""
        taper = nyquist_taper(fft_frequencies(size))
        taper[0] = 0.5 if self._real else 1
        taper[math.ceil(TAPER_END * size) :] = 0
        return taper

    def _magnitude(self, rows: RowParameters, sideband: _Sideband) -> Tensor:
        """Return the magnitude (tiles, tile_size) that the filters should have in one sideband."""
        omega, taper, values = sideband
        if values is None:
            index = self._row_of_tile + (self._start_row - 1)
            values = self._design.wavelet_filters(rows, index, omega)
        elif self._kind == "residual" and rows.hole_filling is not None:
            values = values + interpolate(rows.hole_filling, *self._design.grid_positions(omega))
        return values.abs() * taper

    def _centre_and_gain(self, rows: RowParameters) -> tuple[Tensor, Tensor]:
        """Return the frequency and the peak gain of each tile's row, as (tiles, 1) or scalars."""
        if self._kind == "wavelet":
            index = self._row_of_tile + (self._start_row - 1)
            return rows.centre[index, None], rows.peak_gain[index, None]
        centre, gain = self._design.edge_centre[self._kind], self._design.edge_gain[self._kind]
        return self._lag.new_full((), centre), self._lag.new_full((), gain)

    def _align_phase(self, rows: RowParameters, taps: Tensor) -> Tensor:
        """Choose the constant phase, which the factorisation leaves open.

        A tone at a row's frequency gets the phase that the ordinary row gives it. A real row can
        only choose its sign.
        """
        design, row = self._design, self._row_of_tile
        if not (design.properties.analytic or design.minimum_phase):
            return taps
        index = slice(self._start_row - 1, self._start_row - 1 + len(self._fft_sizes))
        centre = rows.centre[index]
        wanted = design.wavelet_filters(rows, index, centre[:, None])[:, 0]
        if not design.properties.analytic:
            return taps * wanted.real.sign()[row, None]
        terms = (taps * (centre[row, None] * self._lag * -1j).exp()).sum(1)
        actual = terms.new_zeros(len(centre)).index_add(0, row, terms)
        return taps * (wanted * actual.conj()).sgn()[row, None]

    def _split(self, tiles: Tensor) -> list[Tensor]:
        """View (tiles, tile_size) as (rows, fft_size) for each run of one FFT size."""
        pieces = tiles.flatten().split([count * size for count, size in self._run_shapes])
        return [piece.view(shape) for piece, shape in zip(pieces, self._run_shapes, strict=True)]

    def _per_row(self, transform: Callable[[Tensor], Tensor], tiles: Tensor) -> Tensor:
        """Apply an FFT to each row, and keep the layout (tiles, tile_size)."""
        return torch.cat([transform(run).flatten() for run in self._split(tiles)]).view(tiles.shape)


class LearnedTaps:
    """Computes the taps of a learned bank at each step. Each row keeps its number of taps."""

    def __init__(
        self, design: FilterDesign, tap_counts: Sequence[int], device: torch.device
    ) -> None:
        fft_sizes = [2 << (count - 1).bit_length() for count in tap_counts]
        self._by_kind = []
        for rows in slice(0, 1), slice(1, design.n_scales + 1), slice(design.n_scales + 1, None):
            factorizer = SpectralFactorizer(design, rows.start, fft_sizes[rows], device)
            self._by_kind.append((factorizer, factorizer.truncation_mask(tap_counts[rows])))

    def __call__(self, rows: RowParameters) -> tuple[Tensor, ...]:
        """Return `RowParameters.taps` for these rows."""
        taps = []
        for factorizer, mask in self._by_kind:
            taps += factorizer.taps(rows, factorizer.impulse_responses(rows), mask)
        return tuple(taps)


def cepstrum_sizes(design: FilterDesign) -> list[int]:
    """Return, for each of the J + 2 rows, an FFT size that its causal filter fits into twice."""
    lookback, lookahead = continuous_support(design, FIXED_ROWS, 1e-5).lags
    lengths = (lookback + lookahead)[1:-1]
    residual, scaling = lengths[design.centres.argmax()], lengths[design.centres.argmin()]
    lengths = np.array([residual, *lengths, scaling]) + 8 * TAPER_DEVIATION
    return [2 ** int(exponent) for exponent in np.ceil(np.log2(8 * lengths))]


def initial_taps(
    design: FilterDesign, rows: RowParameters, fft_sizes: Sequence[int]
) -> tuple[tuple[Tensor, ...], list[int]]:
    """Return `RowParameters.taps` for the initial rows, and the number of taps of each row."""
    taps, tap_counts = [], []
    runs = groupby(range(len(fft_sizes)), lambda row: (design.kind(row), fft_sizes[row]))
    for (_, size), run in runs:
        members, rows_per_chunk = list(run), max(1, _MAX_CHUNK_BINS // size)
        for start in members[::rows_per_chunk]:
            n_rows = min(rows_per_chunk, members[-1] + 1 - start)
            factorizer = SpectralFactorizer(design, start, [size] * n_rows, torch.device("cpu"))
            responses = factorizer.impulse_responses(rows)
            counts = factorizer.tap_counts(rows, responses)
            (padded,) = factorizer.taps(rows, responses, factorizer.truncation_mask(counts))
            taps.append(padded[:, : max(counts)].clone())
            tap_counts += counts
    return tuple(taps), tap_counts


def each_row(taps: Sequence[Tensor]) -> Iterator[Tensor]:
    """Iterate over the rows of tensors that each have the shape (rows, taps)."""
    return (row for run in taps for row in run)


def response(taps: Sequence[Tensor], bins: FrequencyBins) -> Tensor:
    """Return the filters (rows, n_bins) on `bins`, given `RowParameters.taps`."""
    pieces, start = [], 0
    for run in taps:
        first, last = max(bins.start_row - start, 0), min(bins.stop_row - start, len(run))
        if first < last:
            wanted = run if last - first == len(run) else run[first:last]
            pieces.append(wrap(wanted, 0, bins.fft_size))
        start += len(run)
    spectrum = torch.fft.fft(torch.cat(pieces))
    if bins.n_bins < bins.fft_size:
        spectrum = spectrum[:, bins.first_bin : bins.first_bin + bins.n_bins]
    return spectrum if pieces[0].is_complex() else spectrum * bins.window


def group_delay(taps: Tensor, omega: Tensor) -> Tensor:
    """Return the group delay in samples of one filter `taps` (n,) at the scalar `omega`."""
    lag = torch.arange(len(taps), dtype=omega.dtype, device=omega.device)
    terms = taps * (omega * lag * -1j).exp()
    return ((terms * lag).sum() / terms.sum()).real
