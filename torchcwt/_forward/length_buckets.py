"""Pooling signals of many lengths with one plan.

A frame of pooled power depends only on the samples near it. So a signal can be extended by its own
boundary as far as the filters read, and be placed in a period that is longer than it needs. Lengths
are rounded up to a few values, called buckets, and all signals of a bucket share its plan.

That serves two cases. A layer that sees a new length at each call seldom has to plan, and a padded
batch is pooled in one call, although each of its signals ends somewhere else.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from .._bank.bank import FilterBank
from .._bank.learning import QuantizedParameters
from .._cache import Cache
from .._engine.extension import Extension, Run
from .._engine.planner import MAX_SINGLE_FFT_LENGTH
from .._engine.sizes import ceil_div, fast_length, round_up
from .._time import ringing
from .._time.axis import TimeAxis


class LengthBuckets:
    """Decides which lengths share a plan, and places their signals in its period."""

    def __init__(self, bank: FilterBank, axis: TimeAxis, rows: range) -> None:
        self._bank, self._axis, self._rows, self._hop = bank, axis, rows, axis.sampling.hop
        margins = axis.with_ringing(ringing.BUCKET)
        self._total_margin = sum(margins)
        self._before = margins[0] - axis.origin  # The samples that are read before sample 0.
        self._accurate: Cache[QuantizedParameters, bool] = Cache()

    def bucket_for(
        self, length: int, dtype: torch.dtype, quantized: QuantizedParameters, *, padded_batch: bool
    ) -> int | None:
        """Return the length whose plan to use, or None to use the signal's own period.

        The own period is used where a bucket would be less accurate than float32, or slower. For a
        padded batch the alternative is one call for each length, so more overhead is acceptable.
        """
        if not padded_batch:
            already_fast = length % self._hop == 0 and fast_length(length) == length
            # Beside the transform of a long recording, planning costs nothing.
            if already_fast or length >= MAX_SINGLE_FFT_LENGTH // 2:
                return None
        if self._total_margin > (16 if padded_batch else 2) * length or dtype != torch.float32:
            return None
        if not (self._bank.causal or self._accurate.get(quantized, self._margins_suffice)):
            return None
        return self._hop * round_up(ceil_div(length, self._hop), 8)

    def extension(self, length: int, bucket: int) -> Extension:
        """Place a signal in the bucket's period. The samples before it are at the period's end."""
        period = self._period(bucket)
        own = self._axis.boundary.extension(length, self._before, period)
        return own.with_period(period, self._before)

    def extend_each(
        self, x: Tensor, lengths: Sequence[int], bucket: int
    ) -> tuple[Tensor, Extension]:
        """Extend each signal of the padded batch `x` (batch, T) from its own end.

        The engine applies one extension to a whole batch, so here the samples are copied.

        Returns:
            The extended signals (batch, period), which start with the samples before time 0, and
            the extension that rotates those samples to the end of the period.
        """
        period, before, boundary = self._period(bucket), self._before, self._axis.boundary
        extended = [
            boundary.extension(length, before, period).read(signal, -before, period)
            for signal, length in zip(x.unbind(), lengths, strict=True)
        ]
        runs = Run(period - before, before, 1), Run(before, 0, 1)
        return torch.stack(extended), Extension(period, period, tuple(r for r in runs if r.size))

    def _period(self, bucket: int) -> int:
        needed, unit = bucket + self._axis.extra_samples + self._total_margin, 8 * self._hop
        return unit * fast_length(ceil_div(needed, unit))

    def _margins_suffice(self, quantized: QuantizedParameters) -> bool:
        return ringing.fits_bucket(self._bank, self._rows, self._hop, quantized)
