"""A plan that runs in the C++ kernel, from the signal to the output in one call."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .. import memory
from ..abstract_plan import Gradients, Plan, hann_window
from ..band_plan import TILE_SIZE, BandPlan
from ..extension import Extension
from ..interpolation import TAPS, kaiser_window
from ..plan_spec import PlanSpec
from ..planner import plan_bands
from ..twiddles import filter_twiddle
from .costs import NativeCosts
from .kernel import KernelBuild

_NO_GRADIENTS = Gradients(None, [])


class _BandOptions(NamedTuple):
    """The integers of `BandOptions` in src/band_plan.hpp, in the same order."""

    blocks_index: int
    output: int
    first_row: int
    n_rows: int
    real: bool
    first_bin: int
    n_bins: int
    n_points: int
    n_columns: int
    cycles: int
    period: int
    fir_step: int
    mirrored: bool


class NativePlan(Plan):
    """Describes its band plans to the kernel, which checks every size that it is given.

    `Plan` gives the shapes of all arguments.
    """

    def __init__(
        self, spec: PlanSpec, build: KernelBuild, band_plans: Sequence[BandPlan] | None = None
    ) -> None:
        dtype, self._build = spec.target.dtype, build
        costs = NativeCosts(build.vector_bytes // dtype.itemsize, dtype.itemsize, TAPS[dtype])
        super().__init__(spec, band_plans or plan_bands(spec, costs))
        # All pooled rows go into one real tensor.
        self._result_dtype = (
            dtype.to_complex() if spec.complex_output and not spec.pooled else dtype
        )
        self._result_shapes = (self.pooled_shape,) if spec.pooled else tuple(self.output_shapes)
        distinct_blocks = tuple(dict.fromkeys(plan.blocks for plan in self.band_plans))
        bands, next_row = [], [0] * len(self._result_shapes)
        for plan in self.band_plans:
            output = 0 if spec.pooled else plan.band.output
            fir_step, fir_taps = self._fir(plan)
            options = _BandOptions(
                distinct_blocks.index(plan.blocks),
                output,
                next_row[output],
                plan.band.n_rows,
                plan.band.real,
                plan.first_bin - plan.first_bin % TILE_SIZE,
                plan.stored_bins,
                plan.n_points,
                plan.n_columns,
                *plan.cycles_per_point.as_integer_ratio(),
                fir_step,
                plan.mirrored,
            )
            bands.append((options, fir_taps))
            next_row[output] += plan.band.n_rows
        flags = dtype == torch.float64, spec.pooled, spec.complex_output
        self._handle = build.module.plan(*flags, distinct_blocks, self._result_shapes, tuple(bands))

    def with_band_plans(self, spec: PlanSpec, band_plans: Sequence[BandPlan]) -> Plan:
        return NativePlan(spec, self._build, band_plans)

    def twiddle(self, band_plan: BandPlan) -> Tensor:
        return torch.from_numpy(filter_twiddle(band_plan, self.spec.target.dtype))

    def analyse(self, x: Tensor, extension: Extension, filters: Sequence[Tensor]) -> list[Tensor]:
        batch, dtype = x.shape[0], self._result_dtype
        outputs = [memory.empty((batch, *shape), dtype, x.device) for shape in self._result_shapes]
        self._run(extension, x, filters, outputs, _NO_GRADIENTS)
        return outputs

    def analyse_backward(
        self,
        outputs: Sequence[Tensor],
        extension: Extension,
        filters: Sequence[Tensor] | None,
        x: Tensor | None,
    ) -> Gradients:
        grads = self._zero_gradients(
            outputs[0], extension.length, for_x=filters is not None, for_filters=x is not None
        )
        self._run(extension, x, filters or (), outputs, grads)
        return grads

    def power(self, x: Tensor, extension: Extension, filters: Sequence[Tensor]) -> Tensor:
        return self.analyse(x, extension, filters)[0]  # The kernel's plan knows that it pools.

    def power_backward(
        self,
        grad: Tensor,
        extension: Extension,
        filters: Sequence[Tensor],
        x: Tensor,
        *,
        for_x: bool,
        for_filters: bool,
    ) -> Gradients:
        grads = self._zero_gradients(grad, extension.length, for_x, for_filters)
        self._run(extension, x, filters, [grad], grads)
        return grads

    def _run(
        self,
        extension: Extension,
        x: Tensor | None,
        filters: Sequence[Tensor],
        outputs: Sequence[Tensor],
        grads: Gradients,
    ) -> None:
        """Write `outputs` if `grads` is empty. Otherwise read them as gradients, and add to it."""
        self._build.module.run(
            self._handle,
            torch.get_num_threads(),
            outputs[0].shape[0],
            extension,
            None if x is None else x.resolve_neg().contiguous(),
            tuple(map(Tensor.contiguous, filters)),
            tuple(tensor.resolve_conj().resolve_neg().contiguous() for tensor in outputs),
            grads.x,
            tuple(grads.filters),
        )

    def _fir(self, plan: BandPlan) -> tuple[int, Tensor | None]:
        """Return the step and the taps of the FIR filter that pools or interpolates a band."""
        if self.spec.pooled:
            points_per_hop = plan.band.times.points_per_hop(self.spec.hop)
            return points_per_hop, torch.from_numpy(hann_window(points_per_hop))
        if plan.is_interpolated:
            window = kaiser_window(plan.upsampling, TAPS[self.spec.target.dtype])
            return plan.upsampling, torch.from_numpy(window)
        return 1, None
