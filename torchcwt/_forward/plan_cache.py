"""Making and keeping the plan and the filters for each length, dtype and device."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from .. import _checks
from .._bank.bank import FilterBank
from .._bank.design import FLOAT32_TOLERANCE
from .._bank.learning import FIXED_ROWS, UNKNOWN_ROWS, QuantizedParameters
from .._cache import Cache
from .._engine import planner
from .._engine.backends import has_kernel, kernel_can_read
from .._engine.extension import Extension
from .._engine.plan_spec import Band, ExecutionTarget, PlanSpec, TimeGrid
from .._modes import is_tracing
from .._time import ringing
from .._time.axis import TimeAxis
from .bands import make_bands
from .filters import FilterBuilder, PlannedFilters
from .length_buckets import LengthBuckets

_TYPICAL_BATCH_SIZE = 8
# Learned shapes often have long tails just above float32's precision, which pooled power ignores.
_LEARNED_POWER_TOLERANCE = 2e-7


class PlanKey(NamedTuple):
    """Everything that the plan of one call depends on.

    Attributes:
        length: The signal's length, or that of its bucket.
        bucketed: Whether the plan also serves shorter signals. See `LengthBuckets`.
    """

    length: int
    target: ExecutionTarget
    quantized: QuantizedParameters
    bucketed: bool = False


class PlanCache:
    """The plans and filters for some rows of a bank on a time axis.

    Args:
        signal_length: The length that the layer was built for, if any. A fixed bank's filters for
            it are never evicted, and the layer keeps them as its buffers.
    """

    def __init__(
        self, bank: FilterBank, axis: TimeAxis, rows: range, signal_length: int | None = None
    ) -> None:
        self.bank, self.axis, self.rows, self.signal_length = bank, axis, rows, signal_length
        self._by_key: Cache[PlanKey, PlannedFilters] = Cache()
        self._builder = FilterBuilder(bank)

    @cached_property
    def buckets(self) -> LengthBuckets:
        return LengthBuckets(self.bank, self.axis, self.rows)

    def key(
        self, like: Tensor, length: int, parameters: Sequence[Tensor], *, padded_batch: bool = False
    ) -> PlanKey:
        """Return the key for signals of this length, which may be that of their bucket.

        Args:
            like: The signals (batch, T) or their coefficients (batch, rows, columns).
            padded_batch: Whether the signals have lengths of their own, up to `length`.
        """
        key = self.exact_key(like, length, parameters)
        allowed = self.axis.allows_buckets and not key.target.traced
        if allowed and (padded_batch or length != self.signal_length):
            bucket = self.buckets.bucket_for(
                length, key.target.dtype, key.quantized, padded_batch=padded_batch
            )
            if bucket is not None:
                return key._replace(length=bucket, bucketed=True)
        return key

    def exact_key(self, like: Tensor, length: int, parameters: Sequence[Tensor]) -> PlanKey:
        """Like `key`, but never for a bucket."""
        dtype, device = _checks.real_dtype(like), like.device
        if is_tracing():
            target = ExecutionTarget(dtype, device, _TYPICAL_BATCH_SIZE, traced=True)
            return PlanKey(length, target, UNKNOWN_ROWS if self.bank.learn else FIXED_ROWS)
        batch_size = _TYPICAL_BATCH_SIZE
        if length != self.signal_length:
            batch_size = 1 if len(like) < 3 else _TYPICAL_BATCH_SIZE if len(like) < 24 else 64
        target = ExecutionTarget(dtype, device, batch_size, native=kernel_can_read(like))
        return PlanKey(length, target, self.bank.quantize(parameters))

    def buffer_key(self, dtype: torch.dtype, device: torch.device) -> PlanKey:
        """Return the key of the filters that a layer with a `signal_length` keeps as buffers."""
        assert self.signal_length is not None
        target = ExecutionTarget(dtype, device, _TYPICAL_BATCH_SIZE, native=has_kernel(device))
        return PlanKey(self.signal_length, target, FIXED_ROWS)

    def is_pinned(self, key: PlanKey) -> bool:
        """Return whether what is built for this key must never be evicted."""
        return key.length == self.signal_length and key.quantized.is_fixed and not key.bucketed

    def get(self, key: PlanKey) -> PlannedFilters:
        if self.is_pinned(key):
            return self._by_key.pin(key, self._build_for_key)
        return self._by_key.get(key, self._build_for_key, key.target.device)

    def extension(self, key: PlanKey, length: int) -> Extension:
        """Return how a signal of `length` samples fills the period of the plan for `key`."""
        if key.bucketed:
            return self.buckets.extension(length, key.length)
        return self.axis.extension(length)

    def time_grids(
        self,
        length: int,
        rows: range,
        quantized: QuantizedParameters = FIXED_ROWS,
        target: ExecutionTarget | None = None,
    ) -> list[tuple[range, TimeGrid]]:
        """Return the rows and the times of each of the engine's outputs."""
        columns, period = self.axis.time_grid(length), self.axis.extension(length).period
        return self.axis.sampling.time_grids(rows, columns, period, quantized, target)

    def bands(self, key: PlanKey, rows: range) -> tuple[Band, ...]:
        bank, sampling, margins = self.bank, self.axis.sampling, self.axis.margins
        tolerance = (
            _LEARNED_POWER_TOLERANCE if sampling.pooled and bank.learn else FLOAT32_TOLERANCE
        )
        if sampling.band_limits is not None:
            support = sampling.band_limits
        elif key.target.dtype == torch.float32:
            support = bank.support(key.quantized, tolerance)
        else:  # Few wavelets die out to 1e-16 in time, so float64 transforms whole periods.
            support = bank.support(key.quantized, 1e-16, in_time=False)
        if sampling.pooled and key.length > max(planner.MAX_SINGLE_FFT_LENGTH, 8 * sum(margins)):
            # A long recording is pooled in blocks, even in the rows that never die out.
            support = support.truncated(*margins)
        elif sampling.pooled and key.target.dtype == torch.float32:
            boundary = self.axis.boundary
            support = ringing.ended_for_pooling(
                bank, boundary, sampling.hop, key.quantized, tolerance
            )
        time_grids = self.time_grids(key.length, rows, key.quantized, key.target)
        return make_bands(bank, support, time_grids)

    def build(
        self,
        target: ExecutionTarget,
        extension: Extension,
        bands: tuple[Band, ...],
        *,
        as_buffers: bool = False,
    ) -> PlannedFilters:
        """Plan these bands on the cache's time axis, and prepare their filters."""
        bank, sampling = self.bank, self.axis.sampling
        spec = PlanSpec(
            extension.period,
            self.axis.nonzero_length(extension),
            bands,
            target,
            complex_output=bank.analytic,
            pooled=sampling.pooled,
            hop=sampling.hop,
            learned=bool(bank.learn),
            mirrored=extension.mirrored and bank.design.properties.zero_phase and not bank.causal,
        )
        return self._builder.build(spec, as_buffers=as_buffers)

    def _build_for_key(self, key: PlanKey) -> PlannedFilters:
        target, extension = key.target, self.extension(key, key.length)
        as_buffers = self.is_pinned(key) and key == self.buffer_key(target.dtype, target.device)
        return self.build(target, extension, self.bands(key, self.rows), as_buffers=as_buffers)
