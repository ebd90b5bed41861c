"""The interface that each backend implements."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._modes import outside_torch_modes
from .band_plan import BandPlan
from .extension import Extension
from .plan_spec import PlanSpec
from .sizes import ceil_div


class Wanted(NamedTuple):
    """Which gradients a backward pass should compute."""

    x: bool = False
    filters: bool = False
    mask: bool = False


class Gradients(NamedTuple):
    """The gradients with respect to the inputs of a plan. Those not asked for are left empty."""

    x: Tensor | None
    filters: list[Tensor]
    mask: Tensor | None = None


class Plan(ABC):
    """A `PlanSpec` that is ready to run on one backend.

    In all methods:

    - `x` is a batch of real signals (batch, length), which `extension` extends to the period.
    - `filters` has a complex tensor (rows, stored_bins) for each of `band_plans`. Each must already
      be multiplied by its `twiddle`, and they must have gone through `pack`.
    - `outputs` has a tensor (batch, rows, columns) for each of `output_shapes`.

    Autograd does not see these methods. The functions of `autograd` and `pooling` call them, and
    supply the derivatives.

    The outputs of a plan that pools all lie on one grid of frames, but may cover different parts of
    it.

    Attributes:
        output_shapes: The rows and the columns of each output, before any pooling.
        filter_shapes: The shape of each tensor that `pack` returns.
        packs_filters: Whether `pack` rearranges the filters.
    """

    packs_filters = False

    def __init__(self, spec: PlanSpec, band_plans: Sequence[BandPlan]) -> None:
        self.spec, self.band_plans = spec, tuple(band_plans)
        self.filter_shapes: list[tuple[int, ...]] = [
            (plan.band.n_rows, plan.stored_bins) for plan in band_plans
        ]
        self.output_shapes = [(0, 0)] * (band_plans[-1].band.output + 1)
        for band in (plan.band for plan in band_plans):
            earlier_rows = self.output_shapes[band.output][0]
            self.output_shapes[band.output] = earlier_rows + band.n_rows, band.times.size

    @cached_property
    def pooling_windows(self) -> list[Tensor]:
        """For each output, the rising and the falling half of the window: (2, points_per_hop)."""
        dtype, device, hop = self.spec.target.dtype, self.spec.target.device, self.spec.hop
        times = {plan.band.output: plan.band.times for plan in self.band_plans}
        halves = [hann_window(grid.points_per_hop(hop)).reshape(2, -1) for grid in times.values()]
        return outside_torch_modes(
            lambda: [torch.tensor(h, dtype=dtype).to(device) for h in halves]
        )

    @cached_property
    def pooled_shape(self) -> tuple[int, int]:
        """The rows and the frames of the pooled power, or of a mask."""
        n_frames = max(self.frames(plan).stop for plan in self.band_plans)
        return sum(rows for rows, _ in self.output_shapes), n_frames

    def frames(self, band_plan: BandPlan) -> slice:
        """Return which frames a pooled band has. Its points span one hop more."""
        return self._frames_by_output[band_plan.band.output]

    @cached_property
    def unpooled(self) -> "Plan":
        """The plan that takes the same filters, and returns the points which this one pools."""
        band_plans = []
        for plan in self.band_plans:
            times, blocks, n_points = plan.band.times, plan.blocks, plan.n_points
            if blocks.n_blocks > 1:
                n_points = int(blocks.step / times.spacing)
                blocks = blocks._replace(n_blocks=ceil_div(times.size, n_points))
            band_plans.append(plan._replace(blocks=blocks, n_points=n_points, n_columns=n_points))
        spec = self.spec._replace(pooled=False)
        return outside_torch_modes(lambda: self.with_band_plans(spec, band_plans))

    @abstractmethod
    def with_band_plans(self, spec: PlanSpec, band_plans: Sequence[BandPlan]) -> "Plan":
        """Return a plan of the same backend that uses these band plans instead of searching."""

    @abstractmethod
    def twiddle(self, band_plan: BandPlan) -> Tensor:
        """Return the complex128 factors (n_bins,) that a band's filters must be multiplied by."""

    def pack(self, filters: Sequence[Tensor]) -> Sequence[Tensor]:
        """Turn the bands' filters into the tensors that the other methods take, differentiably."""
        return filters

    def will_reuse(self, filters: Sequence[Tensor]) -> None:  # noqa: B027 (it is optional)
        """Announce that these packed filters never change, so the plan may derive constants."""

    def weigh_rows(self, filters: Sequence[Tensor], weight: Tensor) -> list[Tensor]:
        """Multiply each row's filter by its `weight` (rows,), and by its columns' spacing."""
        bands = [plan.band for plan in self.band_plans]
        weights = weight[:, None].split([band.n_rows for band in bands])
        return [
            value * (rows if band.times.spacing == 1 else rows * float(band.times.spacing))
            for value, rows, band in zip(filters, weights, bands, strict=True)
        ]

    @abstractmethod
    def analyse(self, x: Tensor, extension: Extension, filters: Sequence[Tensor]) -> list[Tensor]:
        """Filter the signals, and return the outputs. This is for a plan that does not pool."""

    @abstractmethod
    def analyse_backward(
        self,
        outputs: Sequence[Tensor],
        extension: Extension,
        filters: Sequence[Tensor] | None,
        x: Tensor | None,
    ) -> Gradients:
        """Return the gradients of `analyse`, given those of its outputs.

        The gradient for the signal is computed if `filters` is given, and those for the filters
        are computed if `x` is given.
        """

    @abstractmethod
    def power(self, x: Tensor, extension: Extension, filters: Sequence[Tensor]) -> Tensor:
        """Return the pooled power (batch, rows, frames), without ever holding all its points."""

    @abstractmethod
    def masked_backward(
        self,
        mask: Tensor,
        source: Tensor,
        extension: Extension,
        filters: Sequence[Tensor],
        x: Tensor | None,
        wanted: Wanted,
    ) -> Gradients:
        """Like `analyse_backward`, for outputs that are the rows of `source` times a mask.

        Those outputs are never held all at once. The scalar that is differentiated is

            Re <analyse(x, filters), spread(mask) * analyse(source)>,

        where `spread` is the adjoint of pooling, and the filters of the second factor count as
        constants. So the gradient for `x` is the masked signal, and that for the mask is the
        pooled product of the two signals' rows.

        Args:
            mask: Real or complex, (batch, *pooled_shape). A real row takes its real part.
            source: Signals like `x`.
            x: It may be None if only the gradient for `x` is wanted.
        """

    def mask_and_sum(
        self, mask: Tensor, x: Tensor, extension: Extension, filters: Sequence[Tensor]
    ) -> Tensor:
        """Multiply the rows of `x` by the spread `mask`, and apply the adjoint: (batch, length)."""
        total = self.masked_backward(mask, x, extension, filters, None, Wanted(x=True)).x
        assert total is not None
        return total

    def power_backward(
        self,
        grad: Tensor,
        extension: Extension,
        filters: Sequence[Tensor],
        x: Tensor,
        wanted: Wanted,
    ) -> Gradients:
        """Return the gradients of `power`, given that of its result (batch, rows, frames)."""
        grads = self.masked_backward(grad, x, extension, filters, x, wanted)
        for tensor in grads.x, *grads.filters:  # Power is a product of two equal factors.
            if tensor is not None:
                tensor.mul_(2)
        return grads

    def filter_period(self, y: Tensor, gains: Tensor) -> Tensor:
        """Return `filter_spectrum(y, gains)` for signals (batch, period), outside autograd."""
        return filter_spectrum(y, gains)

    def adjoint(
        self, outputs: Sequence[Tensor], extension: Extension, filters: Sequence[Tensor]
    ) -> Tensor:
        """Apply the adjoint of `analyse`, which turns outputs into signals (batch, length)."""
        x = self.analyse_backward(outputs, extension, filters, None).x
        assert x is not None
        return x

    @cached_property
    def _frames_by_output(self) -> list[slice]:
        hop, times = self.spec.hop, {plan.band.output: plan.band.times for plan in self.band_plans}
        start = min(grid.first for grid in times.values())
        firsts = [int(grid.first - start) // hop for grid in times.values()]
        counts = [grid.size // grid.points_per_hop(hop) - 1 for grid in times.values()]
        return [slice(first, first + count) for first, count in zip(firsts, counts, strict=True)]

    def _zero_gradients(self, like: Tensor, length: int, wanted: Wanted) -> Gradients:
        """Return the zeros that a backward pass adds to. `like` is an output or the mask."""
        dtype = self.spec.target.dtype
        return Gradients(
            like.new_zeros(like.shape[0], length, dtype=dtype) if wanted.x else None,
            [
                like.new_zeros(shape, dtype=dtype.to_complex())
                for shape in (self.filter_shapes if wanted.filters else ())
            ],
            like.new_zeros(like.shape) if wanted.mask else None,
        )

    def _split_by_band(self, outputs: Sequence[Tensor]) -> list[Tensor]:
        """Return a view (batch, rows, columns) of the outputs for each of `band_plans`."""
        views, next_row = [], [0] * len(outputs)
        for band in (plan.band for plan in self.band_plans):
            views.append(outputs[band.output].narrow(1, next_row[band.output], band.n_rows))
            next_row[band.output] += band.n_rows
        return views


def filter_spectrum(y: Tensor, gains: Tensor) -> Tensor:
    """Multiply the spectrum of `y` (batch, n) by the real `gains` (n // 2 + 1,): (batch, n)."""
    return torch.fft.irfft(torch.fft.rfft(y) * gains, n=int(y.shape[-1]))


@lru_cache(maxsize=64)
def hann_window(points_per_hop: int) -> np.ndarray:
    """Return the pooling window (2 * points_per_hop,), which adds up to 1."""
    angles = np.arange(2 * points_per_hop) * (np.pi / (2 * points_per_hop))
    return np.sin(angles) ** 2 / points_per_hop
