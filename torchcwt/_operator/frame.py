"""The frame function S, the weighted sum of the rows' squared filters, and the dual 1 / S."""

from collections.abc import Hashable, Sequence

import torch
from torch import Tensor

from .._bank.bank import Bank
from .._bank.design import Bins, Rows
from .._bank.tiles import Strip, Tiles
from .._cache import Cache
from .._cyclic import reverse, wrap
from .._engine.planner import bins_of
from .._engine.task import TILE, Band, Target
from .filters import bins_for, in_chunks


class FrameFunction:
    """S on the bins of a real FFT of one period."""

    def __init__(
        self,
        bank: Bank,
        bands: Sequence[Band],
        period: int,
        device: torch.device,
        known: Cache[Hashable, Strip],
    ) -> None:
        """`known` has the strips of earlier calls, as for `LearnedFilters`."""
        self._bank, self._period = bank, period

        def parts(band: Band) -> tuple[Bins, Tensor]:
            return (bins := bins_for(bank, band, period, device)), _shares(bins, band)

        def strip(band: Band) -> Strip:
            key = band.start, band.stop, period, *bins_of(band, period), band.shifts.whole
            return known.get(key, lambda _: Strip.of(*parts(band), TILE, 2), device)

        strips = [strip(band) for band in bands if bank.is_tiled(band.start)]
        self._single = [parts(band) for band in bands if not bank.is_tiled(band.start)]
        self.nbytes = sum(3 * shares.nbytes for _, shares in self._single)
        self._tiles = Tiles(bank.design, strips) if strips else None
        if self._tiles is not None:
            self._places = self._tiles.places()
            self._count = max(strip.first + len(strip.factors) for strip in strips)
            self.nbytes += self._tiles.nbytes

    def __call__(self, rows: Rows) -> Tensor:
        total = rows.weight.new_zeros(())
        for whole, shares in self._single:
            for bins in in_chunks(whole):
                power = _power(self._bank.response(rows, bins), shares)
                weighted = rows.weight[bins.start : bins.stop] @ power
                total = total + wrap(weighted, bins.low, bins.size)
        if self._tiles is not None:
            power = _power(self._tiles.response(rows), self._tiles.factors)
            terms = power * rows.weight[1:-1][self._tiles.row, None]
            sums = terms.new_zeros(self._count, TILE).index_add(0, self._places, terms)
            total = total + wrap(sums.flatten(), 0, self._period)
        return ((total + reverse(total)) / 2)[: self._period // 2 + 1]


class Dual:
    """The rows' weights and 1 / S, precomputed if the bank is fixed."""

    def __init__(self, bank: Bank, frame: FrameFunction, target: Target) -> None:
        self._target = target
        self._source = frame if bank.learn else self._compute(frame, bank.initial)
        self.nbytes = frame.nbytes if bank.learn else self.values(bank.initial)[1].nbytes

    def values(self, rows: Rows) -> tuple[Tensor, Tensor]:
        if isinstance(self._source, FrameFunction):
            return self._compute(self._source, rows)
        return self._source

    def _compute(self, frame: FrameFunction, rows: Rows) -> tuple[Tensor, Tensor]:
        dtype, device = self._target.dtype, self._target.device
        return rows.weight.to(dtype).to(device), frame(rows).reciprocal().to(dtype).to(device)


def _shares(bins: Bins, band: Band) -> Tensor:
    """(bins, 2): how much the squares of a filter's real and imaginary parts count.

    A real row's filter is twice the positive half, but DC and Nyquist are their own negatives.
    """
    shares = torch.full((bins.width, 2), 0.5 if band.real else 1.0, dtype=torch.float64)
    if band.real and bins.low == 0:
        shares[0, 0], shares[0, 1] = 1, 0
    if band.real and 2 * (bins.low + bins.width - 1) == bins.size and band.shifts.whole:
        shares[-1, 0], shares[-1, 1] = 1, 0
    return shares.to(bins.omega.device)


def _power(values: Tensor, shares: Tensor) -> Tensor:
    power = values.real.square() * shares[..., 0]
    return power + values.imag.square() * shares[..., 1] if values.is_complex() else power
