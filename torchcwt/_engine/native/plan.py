"""A plan that runs in the C++ kernel, from the signal to the output in one call."""

import math
from collections.abc import Sequence
from fractions import Fraction
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from .. import memory
from ..abstract_plan import Gradients, Plan, Wanted, hann_window
from ..band_plan import TILE_SIZE, BandPlan, OverlapSaveBlocks
from ..extension import Extension
from ..interpolation import TAPS, kaiser_window
from ..plan_spec import Band, PlanSpec, TimeGrid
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
    first_column: int
    n_rows: int
    total_columns: int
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
            columns = self.frames(plan) if spec.pooled else slice(0, plan.band.times.size)
            options = _BandOptions(
                distinct_blocks.index(plan.blocks),
                output,
                next_row[output],
                columns.start,
                plan.band.n_rows,
                columns.stop - columns.start,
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
        flags = dtype == torch.float64, spec.pooled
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
        wanted = Wanted(x=filters is not None, filters=x is not None)
        grads = self._zero_gradients(outputs[0], extension.length, wanted)
        self._run(extension, x, filters or (), outputs, grads)
        return grads

    def power(self, x: Tensor, extension: Extension, filters: Sequence[Tensor]) -> Tensor:
        return self.analyse(x, extension, filters)[0]  # The kernel's plan knows that it pools.

    def masked_backward(
        self,
        mask: Tensor,
        source: Tensor,
        extension: Extension,
        filters: Sequence[Tensor],
        x: Tensor | None,
        wanted: Wanted,
    ) -> Gradients:
        grads = self._zero_gradients(mask, extension.length, wanted)
        self._run(extension, x, filters, [mask], grads, source)
        return grads

    def filter_period(self, y: Tensor, gains: Tensor) -> Tensor:
        """Run the filter as a row, since `torch.fft` is slow on some processors."""
        plan, period = self._one_row, self.spec.period
        filters = gains.new_zeros(1, plan.band_plans[0].stored_bins, 2)
        torch.mul(gains, 2 / period, out=filters[0, : len(gains), 0])
        filters[0, :: period // 2 if period % 2 == 0 else period] /= 2  # DC and Nyquist count once.
        (row,) = plan.analyse(
            y, Extension.zero_padded(period, period), [torch.view_as_complex(filters)]
        )
        return row[:, 0]

    @cached_property
    def _one_row(self) -> "NativePlan":
        """The plan for one real row that has all frequencies, at every sample of the period."""
        period = self.spec.period
        times = TimeGrid(Fraction(0), Fraction(1), period)
        band = Band(0, 1, 0, 0.5, math.inf, math.inf, True, "", 0, times)
        blocks, n_bins = OverlapSaveBlocks.single(0, period), period // 2 + 1
        band_plan = BandPlan(band, blocks, 0, n_bins, period, period, period, 1, Fraction(0), False)
        spec = self.spec._replace(bands=(band,), complex_output=False, pooled=False)
        return NativePlan(spec, self._build, [band_plan])

    def _run(
        self,
        extension: Extension,
        x: Tensor | None,
        filters: Sequence[Tensor],
        outputs: Sequence[Tensor],
        grads: Gradients,
        source: Tensor | None = None,
    ) -> None:
        """Write `outputs` if `grads` is empty. Otherwise read them, and add to `grads`."""
        readable_x = None if x is None else readable(x)
        self._build.module.run(
            self._handle,
            torch.get_num_threads(),
            outputs[0].shape[0],
            extension,
            readable_x,
            None if source is None else readable_x if source is x else readable(source),
            grads.x,
            tuple(map(readable, outputs)),
            grads.mask,
            outputs[0].is_complex(),
            tuple(map(_aligned, filters)),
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


def readable(tensor: Tensor) -> Tensor:
    """Return `tensor`, or a copy of it, whose values lie in memory as the kernel expects."""
    return _aligned(tensor.resolve_conj().resolve_neg())


def _aligned(tensor: Tensor) -> Tensor:
    """Return `tensor` or a copy that is contiguous, and aligned as a mapped file may not be."""
    tensor = tensor.contiguous()
    return tensor.clone() if tensor.data_ptr() % tensor.element_size() else tensor
