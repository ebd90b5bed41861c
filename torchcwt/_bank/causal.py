"""Causal rows: finite minimum-phase filters with the magnitude of the ordinary ones."""

import math
from collections.abc import Callable, Iterator, Sequence
from itertools import groupby

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from .._cyclic import reverse, wrap
from .design import BLEND, BLEND_EDGE, Bins, Design, Rows, interpolate, nyquist_blend
from .extents import unbounded
from .phase import causal_part, circle, difference_gain

# No causal filter is zero on a band (Paley-Wiener), so stop bands are lifted to this part of the
# peak. A lower floor would mean a longer delay.
_FLOOR = 5e-4
_CUT = 1e-5  # The taps that are dropped add up to this part of the peak.
_CHUNK = 2**20  # Bins that a fixed bank factorises at once.


class Factoriser:
    """Finds the taps of consecutive rows of one kind, each by the cepstrum on an FFT of its own.

    All rows' bins lie end to end in tiles, so that only the FFTs take an operation for each size.

    Args:
        sizes: Of each row's FFT: powers of two, which its taps fit into twice.
    """

    def __init__(
        self, design: Design, start: int, sizes: Sequence[int], device: torch.device
    ) -> None:
        self._design, self._start, self._sizes = design, start, sizes
        self._kind, self._real = design.kind(start), design.is_real(start)
        self._runs = [(len(list(run)), size) for size, run in groupby(sizes)]
        self._tile = min(sizes)
        counts = torch.tensor(sizes) // self._tile
        self._row = torch.arange(len(sizes)).repeat_interleave(counts).to(device)

        def spread(values: Callable[[int], Tensor]) -> Tensor:
            pieces = [values(size).repeat(count) for count, size in self._runs]
            return torch.cat(pieces).view(-1, self._tile).to(device)

        def side(turn: Callable[[Tensor], Tensor]) -> tuple[Tensor, Tensor, Tensor | None]:
            """The frequencies, the cut at Nyquist, and a compensation row's fixed values."""
            fixed = None
            if self._kind != "wavelet":
                fixed = spread(lambda size: design.compensation(self._kind, turn(circle(size))))
            return spread(lambda n: turn(circle(n))), spread(lambda n: turn(self._window(n))), fixed

        # A real row is added to its image, which is the same filter on the mirrored circle.
        self._sides = [side(torch.clone), side(reverse)] if self._real else [side(torch.clone)]
        self._zero = spread(lambda size: difference_gain(circle(size)).square())
        self._causal_part = spread(causal_part)
        self._lag = spread(lambda size: torch.arange(size, dtype=torch.float64))

    def lengths(self, rows: Rows, responses: Tensor) -> list[int]:
        """Where each row has died out."""
        lengths = []
        scaled = self._split(responses / self._centre_and_height(rows)[1])
        for row in (row[: len(row) // 2] for run in scaled for row in run):
            taps = row if self._kind == "scaling" else row - F.pad(row, (1, -1))
            lengths.append(int((taps.abs().flip(0).cumsum(0) > _CUT).sum()) + 2)
        return lengths

    def mask(self, lengths: Sequence[int]) -> Tensor:
        """Which of the `responses` are kept."""
        limits = [min(n - 1, size // 2) for n, size in zip(lengths, self._sizes, strict=True)]
        return self._lag < torch.tensor(limits).to(self._row.device)[self._row, None]

    def responses(self, rows: Rows) -> Tensor:
        """The impulse responses, all but the scaling row's without their zero at DC."""
        design, (centre, height) = self._design, self._centre_and_height(rows)
        sizes = [self._size(rows, *side) for side in self._sides]
        power = (sizes[0] + sizes[1] if self._real else sizes[0]).square()
        floor = (height * (1e-12 if design.minimum_phase else _FLOOR)).square()
        if self._kind == "scaling":
            power = power + floor
        else:
            power = power / self._zero + floor / (self._zero + (centre.clamp(max=2) / 2).square())
        cepstrum = self._each(torch.fft.ifft, power.log() + 0j) * self._causal_part
        responses = self._each(torch.fft.ifft, self._each(torch.fft.fft, cepstrum).exp())
        return responses.real if self._real else responses

    def taps(self, rows: Rows, responses: Tensor, mask: Tensor) -> list[Tensor]:
        """For each run of rows of one size, (rows, size): the taps, and then zeros."""
        taps = responses * mask
        if self._kind != "scaling":
            # The zero at DC goes back in after the cut, so that the row keeps its zero mean.
            taps = taps - taps.roll(1)
        if self._kind == "wavelet":
            taps = self._align(rows, taps)
        return self._split(taps)

    def _window(self, size: int) -> Tensor:
        window = nyquist_blend(circle(size))
        window[0] = 0.5 if self._real else 1
        window[math.ceil(BLEND_EDGE * size) :] = 0
        return window

    def _size(self, rows: Rows, omega: Tensor, window: Tensor, values: Tensor | None) -> Tensor:
        if values is None:
            values = self._design.wavelets(rows, self._row + (self._start - 1), omega)
        elif self._kind == "residual" and rows.fill is not None:
            values = values + interpolate(rows.fill, *self._design.grid_places(omega))
        return values.abs() * window

    def _centre_and_height(self, rows: Rows) -> tuple[Tensor, Tensor]:
        if self._kind == "wavelet":
            index = self._row + (self._start - 1)
            return rows.centre[index, None], rows.height[index, None]
        edge = self._design.edge[self._kind], self._design.edge_gain[self._kind]
        return self._zero.new_full((), edge[0]), self._zero.new_full((), edge[1])

    def _align(self, rows: Rows, taps: Tensor) -> Tensor:
        """Choose the free factor: a tone at the row's frequency keeps its phase if it can."""
        design, index = self._design, slice(self._start - 1, self._start - 1 + len(self._sizes))
        if not (design.profile.analytic or design.minimum_phase):
            return taps
        centre = rows.centre[index]
        wanted = design.wavelets(rows, index, centre[:, None])[:, 0]
        if not design.profile.analytic:
            return taps * wanted.real.sign()[self._row, None]
        terms = (taps * (centre[self._row, None] * self._lag * -1j).exp()).sum(1)
        found = terms.new_zeros(len(centre)).index_add(0, self._row, terms)
        return taps * (wanted * found.conj()).sgn()[self._row, None]

    def _split(self, tiles: Tensor) -> list[Tensor]:
        pieces = tiles.flatten().split([count * size for count, size in self._runs])
        return [piece.view(run) for piece, run in zip(pieces, self._runs, strict=True)]

    def _each(self, transform: Callable[[Tensor], Tensor], tiles: Tensor) -> Tensor:
        return torch.cat([transform(run).flatten() for run in self._split(tiles)]).view(tiles.shape)


class LearnedTaps:
    """The taps of a learned bank, whose rows keep the given lengths."""

    def __init__(self, design: Design, lengths: Sequence[int], device: torch.device) -> None:
        sizes = [2 << (length - 1).bit_length() for length in lengths]
        self._parts = []
        for span in slice(0, 1), slice(1, design.count + 1), slice(design.count + 1, None):
            factoriser = Factoriser(design, span.start, sizes[span], device)
            self._parts.append((factoriser, factoriser.mask(lengths[span])))

    def __call__(self, rows: Rows) -> tuple[Tensor, ...]:
        runs = (part.taps(rows, part.responses(rows), mask) for part, mask in self._parts)
        return tuple(run for part in runs for run in part)


def cepstrum_sizes(design: Design) -> list[int]:
    """For every row, an FFT size that its minimum-phase filter fits into twice."""
    behind, ahead = unbounded(design, (), 1e-5).lags
    lengths = (behind + ahead)[1:-1]
    ends = lengths[design.centres.argmax()], lengths[design.centres.argmin()]
    powers = np.ceil(np.log2(8 * (np.array([ends[0], *lengths, ends[1]]) + 8 * BLEND)))
    return [2 ** int(power) for power in powers]


def initial_taps(
    design: Design, rows: Rows, sizes: Sequence[int]
) -> tuple[tuple[Tensor, ...], list[int]]:
    """`Rows.taps`, each row cut where it has died out, and those lengths."""
    taps, lengths = [], []
    for (_, size), run in groupby(range(len(sizes)), lambda row: (design.kind(row), sizes[row])):
        members, step = list(run), max(1, _CHUNK // size)
        for start in members[::step]:
            count = min(step, members[-1] + 1 - start)
            factoriser = Factoriser(design, start, [size] * count, torch.device("cpu"))
            responses = factoriser.responses(rows)
            lengths += (own := factoriser.lengths(rows, responses))
            (whole,) = factoriser.taps(rows, responses, factoriser.mask(own))
            taps.append(whole[:, : max(own)].clone())
    return tuple(taps), lengths


def each_row(taps: Sequence[Tensor]) -> Iterator[Tensor]:
    return (row for run in taps for row in run)


def response(taps: Sequence[Tensor], bins: Bins) -> Tensor:
    """The filters as the engine takes them: (rows, width)."""
    pieces, start = [], 0
    for run in taps:
        first, last = max(bins.start - start, 0), min(bins.stop - start, len(run))
        if first < last:
            pieces.append(wrap(run if last - first == len(run) else run[first:last], 0, bins.size))
        start += len(run)
    spectrum = torch.fft.fft(torch.cat(pieces))
    if bins.width < bins.size:
        spectrum = spectrum[:, bins.low : bins.low + bins.width]
    return spectrum if pieces[0].is_complex() else spectrum * bins.window


def group_delay(taps: Tensor, omega: Tensor) -> Tensor:
    lag = torch.arange(len(taps), dtype=omega.dtype, device=omega.device)
    terms = taps * (omega * lag * -1j).exp()
    return ((terms * lag).sum() / terms.sum()).real
