"""The frame function S, the weighted sum of the rows' squared filters, and the dual 1 / S."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .._bank.bank import CPU, Bank, with_float64
from .._bank.design import Bins, Rows, squared
from .._bank.tiles import Tiles
from .._cyclic import reverse, wrap
from .._engine.task import TILE, Band, Target
from .filters import bins_for, in_chunks


class FrameFunction:
    """S on the bins of a real FFT of one period."""

    def __init__(
        self, bank: Bank, bands: Sequence[Band], period: int, device: torch.device
    ) -> None:
        self._bank, self._period = bank, period
        self._single, tiled, self._tiles = [], [], None
        for band in bands:
            bins = bins_for(bank, band, period, device)
            shares = _shares(bins, band)
            if bank.is_tiled(bins):
                tiled.append((bins, shares))
            else:
                self._single += [(chunk, shares) for chunk in in_chunks(bins)]
        self.nbytes = sum(2 * bins.omega.nbytes for bins, _ in self._single)
        if tiled:
            self._tiles = tiles = Tiles(bank.design, [b for b, _ in tiled], TILE, aligned=True)
            self._places, self._shares = tiles.places(), None
            if not bank.analytic:
                self._shares = [tiles.spread([s[i] for _, s in tiled if s]) for i in (0, 1)]
            self._count = max(-(-(bins.low + bins.width) // TILE) for bins, _ in tiled)
            self.nbytes += 2 * tiles.nbytes

    def __call__(self, rows: Rows) -> Tensor:
        total = rows.weight.new_zeros(())
        for bins, shares in self._single:
            power = _power(self._bank.response(rows, bins), shares)
            total = total + wrap(rows.weight[bins.start : bins.stop] @ power, bins.low, bins.size)
        if self._tiles is not None:
            power = _power(self._tiles.response(rows), self._shares)
            terms = power * rows.weight[1:-1][self._tiles.row, None]
            sums = terms.new_zeros(self._count, TILE).index_add(0, self._places, terms)
            total = total + wrap(sums.flatten(), 0, self._period)
        return ((total + reverse(total)) / 2)[: self._period // 2 + 1]


class Dual:
    """The rows' weights and 1 / S, precomputed if the bank is fixed."""

    def __init__(self, bank: Bank, bands: Sequence[Band], period: int, target: Target) -> None:
        self._target = target
        home = with_float64(target.device) if bank.learn else CPU
        frame = FrameFunction(bank, bands, period, home)
        self._source = frame if bank.learn else self._compute(frame, bank.initial)
        self.nbytes = frame.nbytes if bank.learn else (period // 2 + 1) * target.dtype.itemsize

    def values(self, rows: Rows) -> tuple[Tensor, Tensor]:
        if isinstance(self._source, FrameFunction):
            return self._compute(self._source, rows)
        return self._source

    def _compute(self, frame: FrameFunction, rows: Rows) -> tuple[Tensor, Tensor]:
        dtype, device, _ = self._target
        return rows.weight.to(dtype).to(device), frame(rows).reciprocal().to(dtype).to(device)


def _shares(bins: Bins, band: Band) -> Sequence[Tensor] | None:
    """For a real row, how much the squares of its filter's real and imaginary parts count.

    The filter is twice the positive half, but DC and Nyquist are their own negatives.
    """
    if not band.real:
        return None
    index = torch.arange(bins.low, bins.low + bins.width, device=bins.omega.device)
    own = (index == 0) | ((2 * index == bins.size) & (index == index[-1]) & band.shifts.whole)
    return (1 + own.double()) / 2, (1 - own.double()) / 2


def _power(values: Tensor, shares: Sequence[Tensor] | None) -> Tensor:
    if shares is None:
        return squared(values)
    power = values.real.square() * shares[0]
    return power + values.imag.square() * shares[1] if values.is_complex() else power
