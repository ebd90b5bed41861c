"""The frame function S, the weighted sum of the rows' squared filters, and the dual 1 / S."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .._bank.bank import CPU, Bank, with_float64
from .._bank.design import Rows, squared
from .._cyclic import reverse, wrap
from .._engine.task import Band, Target
from .filters import bins_for, in_chunks


class FrameFunction:
    """S on the bins of a real FFT of one period."""

    def __init__(
        self, bank: Bank, bands: Sequence[Band], period: int, device: torch.device
    ) -> None:
        self._bank = bank
        self._parts = [
            (bins, band.shifts.whole)
            for band in bands
            for bins in in_chunks(bins_for(bank, band, period, device))
        ]

    @property
    def nbytes(self) -> int:
        return sum(2 * bins.omega.nbytes for bins, _ in self._parts)

    def __call__(self, rows: Rows) -> Tensor:
        total = rows.weight.new_zeros(())
        for bins, whole in self._parts:
            values = self._bank.response(rows, bins)
            power = squared(values)
            if self._bank.design.is_real(bins.start):
                # The filter is twice the positive half, but DC and Nyquist are their own negatives.
                last = 2 * (bins.low + bins.width - 1) == bins.size and whole
                own = torch.arange(bins.width, device=values.device)
                own = (own == -bins.low) | (own == (bins.width - 1 if last else -1))
                power = torch.where(own, values.real.square(), power / 2)
            weighted = rows.weight[bins.start : bins.stop] @ power
            total = total + wrap(weighted, bins.low, bins.size)
        return ((total + reverse(total)) / 2)[: len(total) // 2 + 1]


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
