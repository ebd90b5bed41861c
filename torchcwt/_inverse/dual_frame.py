"""The frame function S, and the canonical dual frame that it gives.

S is the weighted sum of the rows' squared filters. Filtering a periodic signal by every row, and
then again by each row's weighted adjoint, multiplies its spectrum by S. So dividing by S afterwards
inverts the transform exactly.
"""

from collections.abc import Hashable, Sequence

import torch
from torch import Tensor

from .._bank.bank import FilterBank, device_with_float64
from .._bank.design import FrequencyBins, RowParameters
from .._bank.packed_bins import BinRange, PackedBins
from .._cache import Cache
from .._cyclic import reverse, wrap
from .._engine.band_plan import TILE_SIZE, bins_of
from .._engine.plan_spec import Band, ExecutionTarget
from .._forward.bands import band_bins, check_whole_period
from .._forward.plan_cache import PlanKey

# Above this condition number, dividing by the frame function would visibly amplify the rounding
# errors of float32.
_MAX_FLOAT32_CONDITION = 8


class FrameFunction:
    """Evaluates S on the bins of a real FFT of one period.

    Args:
        band_cache: The bins of earlier frame functions' bands, which training can often reuse.
    """

    def __init__(
        self,
        bank: FilterBank,
        bands: Sequence[Band],
        period: int,
        device: torch.device,
        band_cache: Cache[Hashable, BinRange],
    ) -> None:
        check_whole_period(bands, period)
        self._bank, self._period = bank, period

        def bins_and_weights(band: Band) -> tuple[FrequencyBins, Tensor]:
            bins = band_bins(bank, band, period, device)
            return bins, _part_weights(bins, band)

        def bin_range(band: Band) -> BinRange:
            def build(_: object) -> BinRange:
                return BinRange.from_bins(*bins_and_weights(band), TILE_SIZE, exponent=2)

            key = band.start, band.stop, period, *bins_of(band, period), band.times.on_samples
            return band_cache.get(key, build, device)

        ranges = [bin_range(band) for band in bands if bank.is_packed(band.start)]
        self._unpacked = [bins_and_weights(b) for b in bands if not bank.is_packed(b.start)]
        # The constants on a band's bins take about twice the memory of its weights.
        self.nbytes = sum(3 * weights.nbytes for _, weights in self._unpacked)
        self._packed = PackedBins(bank.design, ranges) if ranges else None
        if self._packed is not None:
            self._tile_positions = self._packed.tile_positions()
            self._n_tiles = max(bins.first_tile + bins.n_tiles for bins in ranges)
            self.nbytes += self._packed.nbytes

    def __call__(self, rows: RowParameters) -> Tensor:
        """Return S (period // 2 + 1,) in float64."""
        total = rows.weight.new_zeros(())
        for all_rows, part_weights in self._unpacked:
            for bins in all_rows.row_chunks():
                power = _weighted_square(self._bank.response(rows, bins), part_weights)
                # With a vector, `@` edits its product in place, which selective activation
                # checkpointing forbids.
                (weighted,) = rows.weight[None, bins.start_row : bins.stop_row] @ power
                total = total + wrap(weighted, bins.first_bin, bins.fft_size)
        if self._packed is not None:
            power = _weighted_square(self._packed.response(rows), self._packed.factors)
            terms = power * rows.weight[1:-1][self._packed.row_of_tile, None]
            sums = terms.new_zeros(self._n_tiles, TILE_SIZE)
            sums = sums.index_add(0, self._tile_positions, terms)
            total = total + wrap(sums.flatten(), 0, self._period)
        # The synthesis takes a real part, which averages each frequency with its negative.
        return ((total + reverse(total)) / 2)[: self._period // 2 + 1]


class DualFrame:
    """The rows' weights and 1 / S, in the target's dtype. For a fixed bank they are precomputed."""

    def __init__(self, bank: FilterBank, frame: FrameFunction, target: ExecutionTarget) -> None:
        self._target = target
        self._source = frame if bank.learn else self._compute(frame, bank.initial_rows)
        self.nbytes = frame.nbytes if bank.learn else self.values(bank.initial_rows)[1].nbytes

    def values(self, rows: RowParameters) -> tuple[Tensor, Tensor]:
        """Return the weights (J + 2,) and 1 / S (period // 2 + 1,)."""
        if isinstance(self._source, FrameFunction):
            return self._compute(self._source, rows)
        return self._source

    def _compute(self, frame: FrameFunction, rows: RowParameters) -> tuple[Tensor, Tensor]:
        dtype, device = self._target.dtype, self._target.device
        return rows.weight.to(dtype).to(device), frame(rows).reciprocal().to(dtype).to(device)


def condition_number(
    bank: FilterBank, key: PlanKey, rows: RowParameters, values: Sequence[Tensor]
) -> float:
    """Return the frame function's maximum over its minimum, for the current rows.

    `values` are those of `ReadParameters`. If they are unknown, it is that of the initial rows.
    """
    if bank.learn and key.quantized.known:
        return bank.current_condition(rows, values)
    return bank.initial_condition[0]


def with_enough_precision(key: PlanKey, condition: float) -> PlanKey:
    """Return the key of a plan, in float64 if the frame is ill-conditioned."""
    if condition <= _MAX_FLOAT32_CONDITION:
        return key
    device = device_with_float64(key.target.device)
    return key._replace(target=key.target._replace(dtype=torch.float64, device=device))


def _part_weights(bins: FrequencyBins, band: Band) -> Tensor:
    """Return how much the squares of a filter's real and imaginary parts count in S: (n_bins, 2).

    A real row's filter is twice the positive half of its spectrum, so its square counts half. DC
    and Nyquist are their own negatives. They are not doubled, and only their real parts have an
    effect.
    """
    weights = torch.full((bins.n_bins, 2), 0.5 if band.real else 1.0, dtype=torch.float64)
    if band.real and bins.first_bin == 0:
        weights[0, 0], weights[0, 1] = 1, 0
    ends_at_nyquist = 2 * (bins.first_bin + bins.n_bins - 1) == bins.fft_size
    if band.real and ends_at_nyquist and band.times.on_samples:
        weights[-1, 0], weights[-1, 1] = 1, 0
    return weights.to(bins.omega.device)


def _weighted_square(values: Tensor, weights: Tensor) -> Tensor:
    """Add up the squared real and imaginary parts of `values` (...) with `weights` (..., 2)."""
    power = values.real.square() * weights[..., 0]
    return power + values.imag.square() * weights[..., 1] if values.is_complex() else power
