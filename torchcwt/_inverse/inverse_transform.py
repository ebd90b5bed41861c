"""The inverse of a batch of coefficients: choosing its method and precision, and its caches."""

import math
from collections.abc import Hashable, Sequence
from functools import partial

import torch
from torch import Tensor

from .. import _checks
from .._bank.bank import CPU, device_with_float64
from .._bank.packed_bins import BinRange
from .._cache import Cache
from .._engine.plan_spec import ExecutionTarget
from .._forward.plan_cache import PlanCache, PlanKey
from .._modes import (
    assert_traced_length,
    default_device,
    fixed_length,
    freezes_for_onnx,
    in_func_transform,
    is_exporting,
    outside_torch_modes,
)
from .._time.boundaries import name_of
from .dual_frame import DualFrame, FrameFunction, condition_number, with_enough_precision
from .edge_correction import EdgeCorrection
from .synthesis import DualFrameSynthesis, IterativeSynthesis, Synthesis

# A shorter signal has a spectrum so smooth that the rounding errors of the kernel's FFT all add up.
_MIN_FLOAT32_LENGTH = 64


class InverseTransform:
    """Finds the real signals whose forward transform is nearest to the given coefficients.

    `state` holds the layer's parameters if its bank is learned, and otherwise any buffers.

    Attributes:
        needs_solve: Whether the transform drops columns that a one-pass inverse would need.
    """

    def __init__(self, plans: PlanCache) -> None:
        self._plans, self._bank, self._axis = plans, plans.bank, plans.axis
        bank, boundary = self._bank, self._axis.boundary
        symmetric_rows = bank.design.properties.time_symmetric and self._axis.spacing == 1
        self.needs_solve = not boundary.inverts_in_one_pass(symmetric_rows)
        # Causal filters hardly see the last samples, and repeated end samples outweigh all others.
        self._ill_conditioned = self.needs_solve and (bank.causal or boundary.ill_conditioned)
        self._dual_frames: Cache[PlanKey, DualFrame] = Cache()
        self._edge_corrections: Cache[PlanKey, EdgeCorrection] = Cache()
        self._band_cache: Cache[Hashable, BinRange] = Cache(max_entries=512)
        # Rows that the layer leaves out count as zeros, so the normal equations have all rows.
        all_rows = range(bank.n_scales + 2)
        self._has_all_rows = plans.rows == all_rows
        self._all_rows_plans = (
            plans
            if self._has_all_rows
            else PlanCache(bank, self._axis, all_rows, plans.signal_length)
        )

    def __call__(
        self, outputs: Sequence[Tensor], length: int, state: Sequence[Tensor], exact: bool
    ) -> Tensor:
        """Invert `outputs`, each (batch, rows, columns), and return (batch, length + extra).

        `extra` is `TimeAxis.extra_samples`. Without `exact`, the result is the quadrature over
        scales, which is not divided by the frame function.
        """
        if exact and self.needs_solve and is_exporting():
            raise ValueError(
                f"with boundary={name_of(self._axis.boundary)!r} this inverse is an iterative "
                "solve, which cannot be exported; use boundary='full', or ApplyMask"
            )
        outputs = [assert_traced_length(c, fixed_length(c.shape[-1])) for c in outputs]
        prepare = partial(self.synthesis, outputs[0], int(length), state, exact)
        synthesis = outside_torch_modes(prepare) if freezes_for_onnx() else prepare()
        _check_columns(outputs, synthesis.plan.output_shapes, int(length))
        x, dtype = synthesis(outputs), _checks.real_dtype(outputs[0])
        refine = self._ill_conditioned and self._has_all_rows and dtype == torch.float64
        if refine and isinstance(synthesis, IterativeSynthesis):
            x = synthesis.refine(x, outputs)
        return x.to(dtype).to(outputs[0].device)

    def synthesis(
        self, like: Tensor, length: int, state: Sequence[Tensor], exact: bool
    ) -> Synthesis:
        """Prepare one call. `like` has the batch, the precision and the device of its input."""
        bank, (state, values) = self._bank, self._bank.read(state)
        rows = bank.rows(state, like.device)
        key = self._plans.key(like, length, values)
        if exact:
            key = self._with_enough_precision(key, condition_number(bank, key, rows, values))
        planned = self._plans.get(key)
        filters = planned.values(rows, state)
        weight, reciprocal_frame = self._dual_frame(key).values(rows)
        weighted = planned.weighted(filters, weight)
        common = self._axis, length, planned.plan, weighted
        if not exact:
            return Synthesis(*common)
        if not self.needs_solve:
            return DualFrameSynthesis(*common, reciprocal_frame)
        if not self._has_all_rows:
            planned = self._all_rows_plans.get(key)
            filters = planned.values(rows, ())
            weighted = planned.weighted(filters, weight)
        fast_apply = None
        if not (key.target.traced or (bank.learn and in_func_transform())):
            fast_apply = self._edge_correction(key).normal_operator(rows, weight, reciprocal_frame)
        all_filters = [*filters, *weighted]
        return IterativeSynthesis(*common, reciprocal_frame, planned.plan, all_filters, fast_apply)

    def frame_function(self, length: int, rows: range, state: Sequence[Tensor]) -> Tensor:
        """Return the frame function (period // 2 + 1,) of some rows, in float64 on the CPU."""
        key = PlanKey(length, ExecutionTarget(torch.float64, CPU, 1), self._bank.quantize(state))
        with default_device(CPU):
            return self._frame_function(key, rows, CPU)(self._bank.detached_rows(state))

    def precompute(self, like: Tensor, length: int) -> None:
        """Compute the dual frame of a fixed bank now, for the dtype and the device of `like`."""
        key = self._plans.key(like, length, ())
        self._dual_frame(self._with_enough_precision(key, self._bank.initial_condition[0]))

    def _with_enough_precision(self, key: PlanKey, condition: float) -> PlanKey:
        """Return the forward transform's key, in float64 where float32 would lose digits."""
        too_short = key.length < _MIN_FLOAT32_LENGTH and key.target.native
        return with_enough_precision(
            key, math.inf if self._ill_conditioned or too_short else condition
        )

    def _edge_correction(self, key: PlanKey) -> EdgeCorrection:
        return self._edge_corrections.get(
            key, lambda key: EdgeCorrection(self._all_rows_plans, key), key.target.device
        )

    def _frame_function(self, key: PlanKey, rows: range, device: torch.device) -> FrameFunction:
        bands, period = self._plans.bands(key, rows), self._axis.extension(key.length).period
        return FrameFunction(self._bank, bands, period, device, self._band_cache)

    def _dual_frame(self, key: PlanKey) -> DualFrame:
        def build(key: PlanKey) -> DualFrame:
            device = device_with_float64(key.target.device) if self._bank.learn else CPU
            frame = self._frame_function(key, self._all_rows_plans.rows, device)
            return DualFrame(self._bank, frame, key.target)

        # The dual frame is the same for every batch size and backend.
        key = key._replace(target=ExecutionTarget(key.target.dtype, key.target.device, 1))
        if self._plans.is_pinned(key):
            return self._dual_frames.pin(key, build)
        return self._dual_frames.get(key, build, key.target.device)


def _check_columns(
    outputs: Sequence[Tensor], shapes: Sequence[tuple[int, int]], length: int
) -> None:
    for i, (output, (_, columns)) in enumerate(zip(outputs, shapes, strict=True)):
        if output.shape[-1] != columns:
            name = "coefficients" if len(outputs) == 1 else f"coefficients[{i}]"
            raise ValueError(
                f"{name} has {output.shape[-1]} columns, but length={length} gives {columns}; "
                "pass the length of the signal that was transformed"
            )
