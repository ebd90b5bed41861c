"""Making and keeping the plan, the filters and the dual frame that apply a mask."""

from collections.abc import Hashable, Sequence
from fractions import Fraction
from typing import NamedTuple

import torch
from torch import Tensor

from .._bank.bank import CPU, MAX_CONDITION, device_with_float64
from .._bank.packed_bins import BinRange
from .._cache import Cache
from .._engine.abstract_plan import Plan
from .._engine.extension import Extension
from .._engine.plan_spec import TimeGrid
from .._engine.planner import MAX_SINGLE_FFT_LENGTH
from .._engine.sizes import ceil_div, round_up
from .._forward.bands import make_bands
from .._forward.filters import PlannedFilters
from .._forward.plan_cache import PlanCache, PlanKey
from .._inverse.dual_frame import DualFrame, FrameFunction, condition_number, with_enough_precision
from .._time.axis import TimeAxis
from .._time.boundaries import BOUNDARIES, Periodic
from .._time.sampling import PooledSampling
from .period import mask_period

# The condition number of the frame function is rounded up to one of these.
_CONDITION_CLASSES = 1.003, 1.01, 1.03, 1.1, 1.3, 2, 4, 8, 40, 400, MAX_CONDITION


class MaskCall(NamedTuple):
    """All that one call needs, apart from the signals and the mask.

    Attributes:
        signal_extension: How the signals continue beyond their ends.
        first_sample: The sample of the extended signals that the plan's period starts with.
        mask_extension: How the mask continues beyond its first and its last frame.
        first_frame: The frame of the extended mask that the plan's frames start with.
        mask_rows: For each of the J + 2 rows, the row of the mask that it takes. It is None if the
            mask has them all.
        weight: (J + 2, 1), each row's weight in the inverse, times the hop.
        reciprocal_frame: (period // 2 + 1,), the reciprocal of the frame function.
    """

    plan: Plan
    signal_extension: Extension
    first_sample: int
    mask_extension: Extension
    first_frame: int
    mask_rows: Tensor | None
    weight: Tensor
    reciprocal_frame: Tensor
    filters: Sequence[Tensor]


class _Entry(NamedTuple):
    """What is kept for a range of lengths. `margin` is that of its `MaskPeriod`."""

    filters: PlannedFilters
    dual_frame: DualFrame
    margin: int

    @property
    def nbytes(self) -> int:
        return self.filters.nbytes + self.dual_frame.nbytes


class MaskPlans:
    """The plans for masks that have the rows and the frames of one forward transform.

    Both the signal and the mask can be extended to any length, so similar lengths share a plan.

    Args:
        transform_plans: Those of that transform. Its columns must be whole samples apart.
    """

    def __init__(self, transform_plans: PlanCache) -> None:
        self._bank, self._axis = bank, axis = transform_plans.bank, transform_plans.axis
        self._signal_length, self._hop = transform_plans.signal_length, axis.sampling.hop
        self._all_rows = range(bank.n_scales + 2)
        self._has_all_rows = transform_plans.rows == self._all_rows
        pooled_axis = TimeAxis(bank, Periodic(), PooledSampling(bank, self._hop))
        self._plans = PlanCache(bank, pooled_axis, self._all_rows, self._signal_length)
        before, after = axis.sampling.window_lags
        centre_of_frame_0 = axis.origin - (before - after) // 2
        # The last frame whose centre is not after sample 0, and how many samples before it that is.
        self._anchor, self._lead = divmod(-centre_of_frame_0, self._hop)
        self._entries: Cache[tuple[PlanKey, float], _Entry] = Cache()
        self._fixed_mask_rows: Cache[torch.device, Tensor] = Cache()
        self._band_cache: Cache[Hashable, BinRange] = Cache(max_entries=512)

    def prepare(self, x: Tensor, state: Sequence[Tensor]) -> MaskCall:
        """Look up the plan for the signals `x` (batch, T), and evaluate its filters.

        `state` holds the layer's parameters if its bank is learned.
        """
        bank, hop, length = self._bank, self._hop, int(x.shape[-1])
        state, values = bank.read(state)
        n_frames = round_up(ceil_div(self._lead + length - 1, hop) + 1, 8)
        key = self._plans.exact_key(x, length, values)
        pinned, rows = self._plans.is_pinned(key), bank.rows(state, x.device)
        condition = condition_number(bank, key, rows, values)
        condition = next((c for c in _CONDITION_CLASSES if condition <= c), MAX_CONDITION)
        key = with_enough_precision(key._replace(length=n_frames), condition)
        device = key.target.device
        if pinned:
            entry = self._entries.pin((key, condition), self._build)
        else:
            entry = self._entries.get((key, condition), self._build, device)
        plan, n_given = entry.filters.plan, self._axis.n_columns(length)
        weight, reciprocal_frame = entry.dual_frame.values(rows)
        first_sample = -self._lead - (entry.margin + 1) * hop
        first_frame, total_frames = self._anchor - entry.margin, plan.pooled_shape[1]
        return MaskCall(
            plan,
            self._axis.boundary.extension(length, -first_sample, plan.spec.period),
            first_sample,
            BOUNDARIES["edge"].extension(n_given, total_frames, total_frames),
            first_frame,
            self._mask_rows(rows.centre, device),
            hop * weight[:, None],
            reciprocal_frame,
            entry.filters.values(rows, ()),
        )

    def _mask_rows(self, centres: Tensor, device: torch.device) -> Tensor | None:
        """Return `MaskCall.mask_rows`, given the frequencies (J,) of the wavelet rows."""

        def index(device: torch.device) -> Tensor:
            own = torch.arange(len(centres), device=centres.device)
            return torch.cat([centres.argmax()[None], own, centres.argmin()[None]]).to(device)

        if self._has_all_rows:
            return None
        return index(device) if self._bank.learn else self._fixed_mask_rows.pin(device, index)

    def _build(self, key_and_condition: tuple[PlanKey, float]) -> _Entry:
        """Build the entry for a key whose `length` is the number of frames over the signal."""
        bank, (key, condition) = self._bank, key_and_condition
        size, margin, time_grids, support = mask_period(bank, key, self._hop, condition)
        every_sample = [(self._all_rows, TimeGrid(Fraction(0), Fraction(1), size))]
        device = device_with_float64(key.target.device) if bank.learn else CPU
        frame_bands = make_bands(bank, support, every_sample)
        frame = FrameFunction(bank, frame_bands, size, device, self._band_cache)
        if size > max(MAX_SINGLE_FFT_LENGTH, 8 * sum(self._axis.margins)):
            # A long recording is masked in blocks, even in the rows that never die out.
            support = support.truncated(*self._axis.margins)
        bands = make_bands(bank, support, time_grids)
        periodic = Extension.zero_padded(size, size)
        filters = self._plans.build(key.target, periodic, bands, ends_may_wrap=True)
        return _Entry(filters, DualFrame(bank, frame, key.target), margin)
