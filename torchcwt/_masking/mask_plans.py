"""Making and keeping the plan, the filters and the dual frame that apply a mask."""

from collections.abc import Hashable, Sequence
from fractions import Fraction
from typing import NamedTuple

import torch
from torch import Tensor

from .._bank.bank import CPU, MAX_CONDITION, device_with_float64
from .._bank.learning import QuantizedParameters
from .._bank.packed_bins import BinRange
from .._cache import Cache
from .._engine.abstract_plan import Plan
from .._engine.extension import Extension
from .._engine.plan_spec import ExecutionTarget, PlanSpec, TimeGrid
from .._engine.sizes import ceil_div, round_up
from .._forward.bands import make_bands
from .._forward.filters import FilterBuilder, PlannedFilters
from .._forward.plan_cache import PlanCache, PlanKey
from .._inverse.dual_frame import DualFrame, FrameFunction, condition_number, with_enough_precision
from .._time.boundaries import BOUNDARIES
from .period import Reach, hops_in_period, mask_period, reach_of

# The condition number of the frame function is rounded up to one of these.
_CONDITION_CLASSES = 1.003, 1.01, 1.03, 1.1, 1.3, 2, 4, 8, 40, 400, MAX_CONDITION
# A long signal is masked in blocks, so that the memory does not grow with it. A block has at most
# so many samples and so many values of the mask, unless it must be this many times as long as its
# two margins, which then add a quarter to the work.
_BLOCK_SAMPLES, _BLOCK_MASK_VALUES, _BLOCK_OVER_MARGINS = 2**19, 2**22, 4
# A period takes about so many bytes for each of its samples, and for each value of its mask.
_BYTES_PER_SAMPLE, _BYTES_PER_MASK_VALUE = 200, 16
# What it adds around the signal may take so many bytes, or be this many times the signal's length.
_MAX_EXTENSION_BYTES, _MAX_EXTENSION_RATIO = 2**29, 4


class MaskBlock(NamedTuple):
    """The samples from `start` up to `stop`, and the period that they are masked in.

    Attributes:
        first_sample: The sample of the extended signals that the period starts with.
        first_frame: The frame of the extended mask that the period's frames start with.
    """

    start: int
    stop: int
    first_sample: int
    first_frame: int


class MaskCall(NamedTuple):
    """All that one call needs, apart from the signals and the mask.

    Attributes:
        signal_extension: How the signals continue beyond their ends.
        mask_extension: How the mask continues beyond its first and its last frame.
        blocks: The parts of the signal that are masked one at a time. Most signals have one.
        mask_rows: For each of the J + 2 rows, the row of the mask that it takes. It is None if the
            mask has them all.
        weight: (J + 2, 1), each row's weight in the inverse, times the hop.
        reciprocal_frame: (period // 2 + 1,), the reciprocal of the frame function.
    """

    plan: Plan
    signal_extension: Extension
    mask_extension: Extension
    blocks: Sequence[MaskBlock]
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
        self._transform_plans = transform_plans
        self._bank, self._axis = bank, axis = transform_plans.bank, transform_plans.axis
        self._hop, self._all_rows = axis.sampling.hop, range(bank.n_scales + 2)
        self._has_all_rows = transform_plans.rows == self._all_rows
        self._builder = FilterBuilder(bank)
        before, after = axis.sampling.window_lags
        centre_of_frame_0 = axis.origin - (before - after) // 2
        # The last frame whose centre is not after sample 0, and how many samples before it that is.
        self._anchor, self._lead = divmod(-centre_of_frame_0, self._hop)
        self._entries: Cache[tuple[PlanKey, float, bool], _Entry] = Cache()
        self._reaches: Cache[tuple[QuantizedParameters, float, bool], Reach] = Cache()
        self._fixed_mask_rows: Cache[torch.device, Tensor] = Cache()
        self._band_cache: Cache[Hashable, BinRange] = Cache(max_entries=512)

    def prepare(self, x: Tensor, state: Sequence[Tensor]) -> MaskCall:
        """Look up the plan for the signals `x` (batch, T), and evaluate its filters.

        `state` holds the layer's parameters if its bank is learned.
        """
        bank, hop, length = self._bank, self._hop, int(x.shape[-1])
        state, values = bank.read(state)
        key = self._transform_plans.exact_key(x, length, values)
        pinned, rows = self._transform_plans.is_pinned(key), bank.rows(state, x.device)
        condition = _condition_class(condition_number(bank, key, rows, values))
        total_hops = ceil_div(self._lead + length - 1, hop)
        n_blocks = self._count_blocks(total_hops, key.quantized, condition)
        n_frames = round_up(ceil_div(total_hops, n_blocks) + 1, 8)
        key = with_enough_precision(key._replace(length=n_frames), condition)
        device, entry_key = key.target.device, (key, condition, n_blocks > 1)
        if pinned:
            entry = self._entries.pin(entry_key, self._build)
        else:
            entry = self._entries.get(entry_key, self._build, device)
        plan, n_given = entry.filters.plan, self._axis.n_columns(length)
        weight, reciprocal_frame = entry.dual_frame.values(rows)
        blocks, total_frames = self._blocks(length, n_frames, entry.margin), plan.pooled_shape[1]
        return MaskCall(
            plan,
            self._axis.boundary.extension(length, -blocks[0].first_sample, plan.spec.period),
            BOUNDARIES["edge"].extension(n_given, total_frames, total_frames),
            blocks,
            self._mask_rows(rows.centre, device),
            hop * weight[:, None],
            reciprocal_frame,
            entry.filters.values(rows, ()),
        )

    def margin_of_streams(self, state: Sequence[Tensor]) -> int:
        """Return how many frames on either side of its own a sample of the result depends on."""
        bank, (state, values) = self._bank, self._bank.read(state)
        key = PlanKey(1, ExecutionTarget(torch.float32, CPU, 1), bank.quantize(values))
        condition = _condition_class(condition_number(bank, key, bank.rows(state), values))
        return int(self._reach(key.quantized, condition, False).margins.max()) + 1

    def block_from(self, call: MaskCall, wanted: range) -> MaskBlock:
        """Move the first block of a call by whole hops, so that it starts with these samples."""
        first, hops = call.blocks[0], (wanted.start + self._lead) // self._hop
        first_sample = first.first_sample + hops * self._hop
        return MaskBlock(wanted.start, wanted.stop, first_sample, first.first_frame + hops)

    def _reach(self, quantized: QuantizedParameters, condition: float, in_blocks: bool) -> Reach:
        return self._reaches.get(
            (quantized, condition, in_blocks),
            lambda _: reach_of(self._bank, quantized, self._hop, condition, in_blocks),
        )

    def _count_blocks(self, n_hops: int, quantized: QuantizedParameters, condition: float) -> int:
        """Return into how many blocks a signal of so many hops is cut."""
        most = min(_BLOCK_SAMPLES // self._hop, _BLOCK_MASK_VALUES // len(self._all_rows))
        if n_hops <= most:
            return 1
        margins = 2 * int(self._reach(quantized, condition, True).margins.max())
        return ceil_div(n_hops, max(most, _BLOCK_OVER_MARGINS * margins))

    def _blocks(self, length: int, n_frames: int, margin: int) -> list[MaskBlock]:
        """Cut a signal into blocks, each of which lies between the centres of `n_frames` frames."""
        hop, blocks, frame, start = self._hop, [], 0, 0
        while start < length:
            centre = frame * hop - self._lead
            stop = min(centre + (n_frames - 1) * hop + 1, length)
            first_sample, first_frame = centre - (margin + 1) * hop, self._anchor + frame - margin
            blocks.append(MaskBlock(start, stop, first_sample, first_frame))
            frame, start = frame + n_frames - 1, stop
        return blocks

    def _check_extension(self, n_frames: int, reach: Reach) -> None:
        """Refuse a period that would be far longer than the signal, and name what makes it so."""
        hop, signal = self._hop, (n_frames - 1) * self._hop
        extension = hops_in_period(n_frames, reach, hop) * hop - signal
        per_sample = _BYTES_PER_SAMPLE + _BYTES_PER_MASK_VALUE * len(self._all_rows) / hop
        limit = max(int(_MAX_EXTENSION_BYTES / per_sample), _MAX_EXTENSION_RATIO * signal)
        what = "samples around the signal to apply a mask"
        # The rest of the extension only rounds the margins and the period up to whole hops.
        for_rows = 2 * (reach.margins.max() - 1) * hop
        if for_rows > extension / 2:
            self._bank.check_size(extension, limit, what)
        elif extension > limit:
            raise ValueError(
                f"hop_length={hop} needs {extension:.3g} {what}, and the limit is {limit}; use a "
                "shorter hop, with which a mask of one frame is the same equaliser"
            )

    def _mask_rows(self, centres: Tensor, device: torch.device) -> Tensor | None:
        """Return `MaskCall.mask_rows`, given the frequencies (J,) of the wavelet rows."""

        def index(device: torch.device) -> Tensor:
            return nearest_wavelet_rows(centres).to(device)

        if self._has_all_rows:
            return None
        return index(device) if self._bank.learn else self._fixed_mask_rows.pin(device, index)

    def _build(self, entry_key: tuple[PlanKey, float, bool]) -> _Entry:
        """Build the entry for a key whose `length` is the number of frames over one block."""
        bank, (key, condition, in_blocks) = self._bank, entry_key
        reach = self._reach(key.quantized, condition, in_blocks)
        self._check_extension(key.length, reach)
        size, margin, time_grids = mask_period(bank, key, self._hop, reach)
        every_sample = [(self._all_rows, TimeGrid(Fraction(0), Fraction(1), size))]
        device = device_with_float64(key.target.device) if bank.learn else CPU
        frame_bands = make_bands(bank, reach.support, every_sample)
        frame = FrameFunction(bank, frame_bands, size, device, self._band_cache)
        spec = PlanSpec(
            size,
            size,
            make_bands(bank, reach.support, time_grids),
            key.target,
            complex_output=bank.analytic,
            pooled=True,
            hop=self._hop,
            learned=bool(bank.learn),
            mirrored=False,
            ends_may_wrap=True,
        )
        return _Entry(self._builder.build(spec), DualFrame(bank, frame, key.target), margin)


def _condition_class(condition: float) -> float:
    return next((c for c in _CONDITION_CLASSES if condition <= c), MAX_CONDITION)


def nearest_wavelet_rows(centres: Tensor) -> Tensor:
    """Return for each of the J + 2 rows the nearest wavelet row, given their frequencies (J,)."""
    own = torch.arange(len(centres), device=centres.device)
    return torch.cat([centres.argmax()[None], own, centres.argmin()[None]])
