"""A plan for a GPU, which takes a few large operations. `dense_layout` describes its groups."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from itertools import accumulate

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

from ..._cyclic import take, wrap
from ..._modes import outside_torch_modes
from ..abstract_plan import Gradients, Plan, Wanted, hann_window
from ..band_plan import BandPlan
from ..extension import Extension
from ..plan_spec import PlanSpec
from ..pooling import pool_product
from ..twiddles import filter_twiddle
from .dense_layout import RowGroup, n_small_groups, row_groups
from .dense_spectrum import DenseSpectrum
from .spectra import even_slices

# A group works on this many bytes at once, and its workspace is a few times that. A plan that pools
# takes half, as it holds more at a time.
_CHUNK_BYTES = 2**27
# Returns the FFT (signals, rows, ifft_size) of the gradient of a group's points, or None if it has
# none. It gets the group, which signals they are, and the group's slots of each input.
_GradSlots = Callable[[RowGroup, slice, Sequence[Tensor]], Tensor | None]


class DensePlan(Plan):
    """A plan that computes each group of rows by one product and one inverse FFT.

    The filters of all groups are packed into one flat tensor (values,). A slot is one input of a
    group's inverse FFT, as `RowGroup` explains. `Plan` gives the shapes of the other arguments.
    """

    packs_filters = True

    def __init__(self, spec: PlanSpec, band_plans: Sequence[BandPlan]) -> None:
        super().__init__(spec, band_plans)
        self._groups = groups = row_groups(band_plans)
        starts = [0, *accumulate(math.prod(group.shape) for group in groups)]
        self._first_value = {g.rows.start: n for g, n in zip(groups, starts, strict=False)}
        self.filter_shapes = [(starts[-1],)]
        self._spectra, blocks = [], dict.fromkeys(plan.blocks for plan in band_plans)
        for block in blocks:
            readers = [group for group in groups if group.band_plans[0].blocks == block]
            # Only multirate bands are many and small, and those are neither pooled nor learned.
            may_join = len(blocks) == 1 and not (spec.pooled or spec.learned)
            n_small = n_small_groups(readers) if may_join else 0
            self._spectra.append(DenseSpectrum(readers, n_small, spec.target.device))
        self._conjugates = WeakIdKeyDictionary()
        self._nonzero_parts = {group.rows.start: group.nonzero_parts() for group in groups}
        per_signal = (
            max(math.prod(group.shape) for group in groups) * 2 * spec.target.dtype.itemsize
        )
        self._signals_at_once = max(1, _CHUNK_BYTES // (1 + spec.pooled) // per_signal)

    def with_band_plans(self, spec: PlanSpec, band_plans: Sequence[BandPlan]) -> Plan:
        return DensePlan(spec, band_plans)

    def twiddle(self, band_plan: BandPlan) -> Tensor:
        return torch.from_numpy(filter_twiddle(band_plan, self.spec.target.dtype))

    def pack(self, filters: Sequence[Tensor]) -> list[Tensor]:
        values = torch.view_as_real(torch.cat([tensor.flatten() for tensor in filters]))
        zeros = values.new_zeros(*self.filter_shapes[0], 2)
        return [torch.view_as_complex(zeros.index_add(0, self._positions, values))]

    def will_reuse(self, filters: Sequence[Tensor]) -> None:
        self._conjugates[filters[0]] = filters[0].conj().resolve_conj()

    def weigh_rows(self, filters: Sequence[Tensor], weight: Tensor) -> list[Tensor]:
        parts = filters[0].split([math.prod(group.shape) for group in self._groups])
        products = []
        for group, part in zip(self._groups, parts, strict=True):
            factors = weight[group.rows, None] * float(group.band_plans[0].band.times.spacing)
            products.append((part.view(len(factors), -1) * factors).flatten())
        return [torch.cat(products) if len(products) > 1 else products[0]]

    def analyse(self, x: Tensor, extension: Extension, filters: Sequence[Tensor]) -> list[Tensor]:
        dtype = x.dtype.to_complex() if self.spec.complex_output else x.dtype
        outputs: list[Tensor] = []
        for group, signals, points in self._points(x, extension, filters):
            shapes = [(len(x), *shape) for shape in self.output_shapes]
            if shapes == [points.shape] and points.dtype == dtype:
                return [points]
            outputs = outputs or [x.new_empty(shape, dtype=dtype) for shape in shapes]
            target = self._columns(outputs, group)[signals]
            target.copy_(take(points if dtype.is_complex else points.real, 0, target.shape[-1]))
        return outputs

    def analyse_backward(
        self,
        outputs: Sequence[Tensor],
        extension: Extension,
        filters: Sequence[Tensor] | None,
        x: Tensor | None,
    ) -> Gradients:
        def grad_slots(group: RowGroup, signals: slice, _: Sequence[Tensor]) -> Tensor:
            columns = self._columns(outputs, group)[signals]
            if not columns.is_complex():
                return torch.fft.fft(wrap(columns, 0, group.ifft_size))
            if columns.shape[-1] != group.ifft_size:
                return torch.fft.fft(_drop_imaginary(group, wrap(columns, 0, group.ifft_size)))
            slots = torch.fft.fft(columns)  # The columns are the caller's, and must not be edited.
            for rows in group.real_rows():
                slots[:, rows] = torch.fft.fft(columns[:, rows].real)
            return slots

        wanted = Wanted(x=filters is not None, filters=x is not None)
        grads = self._zero_gradients(outputs[0], extension.length, wanted)
        inputs = [] if x is None else [x]
        return self._backpropagate(grad_slots, grads, len(outputs[0]), extension, filters, inputs)

    def power(self, x: Tensor, extension: Extension, filters: Sequence[Tensor]) -> Tensor:
        result = x.new_empty(len(x), *self.pooled_shape)
        for group, signals, points in self._points(x, extension, filters):
            # The norm squares and sums in one pass. Unlike a matrix product, it is never in TF32.
            plan, root = group.band_plans[0], self._window_constants[group.rows.start][0]
            windows = take(points, 0, plan.n_points).abs().unfold(-1, len(root), len(root) // 2)
            torch.linalg.vector_norm(windows * root, dim=-1, out=result[signals, group.rows])
        return result.square_()

    def masked_backward(
        self,
        mask: Tensor,
        source: Tensor,
        extension: Extension,
        filters: Sequence[Tensor],
        x: Tensor | None,
        wanted: Wanted,
    ) -> Gradients:
        grads, scaled = (
            self._zero_gradients(mask, extension.length, wanted),
            mask * self._window_peaks,
        )

        def grad_slots(group: RowGroup, signals: slice, slots: Sequence[Tensor]) -> Tensor | None:
            plan, points = group.band_plans[0], self._sample(group, slots[-1], filters)
            own = signals, group.rows, self.frames(plan)
            if grads.mask is not None:
                rows_of_x, rows_of_source = (
                    take(t, 0, plan.n_points)
                    for t in (self._sample(group, slots[0], filters), points)
                )
                window = self.pooling_windows[plan.band.output]
                grads.mask[own] = pool_product(
                    rows_of_x, rows_of_source, window, keep_phase=mask.is_complex()
                )
            if not (wanted.x or wanted.filters):
                return None
            points.mul_(self._spread(group, scaled[own]))
            return torch.fft.fft(_drop_imaginary(group, points) if mask.is_complex() else points)

        inputs = [source] if x is None or x is source else [x, source]
        return self._backpropagate(grad_slots, grads, len(mask), extension, filters, inputs)

    def _points(
        self, x: Tensor, extension: Extension, filters: Sequence[Tensor]
    ) -> Iterator[tuple[RowGroup, slice, Tensor]]:
        """Yield each group's points (signals, rows, ifft_size), for a few signals at a time."""
        for signals in even_slices(len(x), self._signals_at_once):
            for spectrum in self._spectra:
                by_group, small_slots = spectrum.gather(spectrum.transform(x[signals], extension))
                for group, slots in zip(spectrum.groups, by_group, strict=True):
                    yield group, signals, self._sample(group, slots, filters)
                if small := spectrum.small_groups:
                    products = small_slots * self._from_group(filters[0], small[0])
                    parts = products.split([math.prod(group.shape) for group in small], 1)
                    for group, part in zip(small, parts, strict=True):
                        yield (
                            group,
                            signals,
                            _inverse_fft(group, part.unflatten(1, (-1, group.ifft_size))),
                        )

    def _sample(self, group: RowGroup, slots: Tensor, filters: Sequence[Tensor]) -> Tensor:
        """Turn `slots` (signals, 1, n_layers, ifft_size) into points (signals, rows, ifft_size)."""
        values = self._of_group(filters[0], group)
        if group.n_layers > 2:
            product = (slots * values).sum(2)
        else:  # This moves fewer bytes.
            product = slots[:, :, 0] * values[:, 0]
            if group.n_layers == 2:
                product.addcmul_(slots[:, :, 1], values[:, 1])
        return _inverse_fft(group, product)

    def _spread(self, group: RowGroup, frames: Tensor) -> Tensor:
        """Crossfade `frames` (signals, rows, frames) into factors (signals, rows, ifft_size)."""
        rising = self._window_constants[group.rows.start][1].to(frames.dtype)
        after = max(group.ifft_size // len(rising) - frames.shape[-1], 1)
        padded = F.pad(frames, (1, after))[..., None]
        factors = torch.lerp(padded[:, :, :-1], padded[:, :, 1:], rising)
        return wrap(factors.flatten(2), 0, group.ifft_size)

    def _backpropagate(
        self,
        grad_slots: _GradSlots,
        grads: Gradients,
        batch_size: int,
        extension: Extension,
        filters: Sequence[Tensor] | None,
        inputs: Sequence[Tensor],
    ) -> Gradients:
        """Carry the gradients of all points back to the signal and the filters, adding to `grads`.

        `inputs` are signals (batch, length). The filters' gradients are for the first.
        """
        conjugates = None
        if grads.x is not None and filters is not None:
            conjugates = self._conjugates.get(filters[0], filters[0].conj()).resolve_conj()
        for signals in even_slices(batch_size, self._signals_at_once):
            for spectrum in self._spectra:
                transformed = [spectrum.transform(x[signals], extension) for x in inputs]
                by_input = [spectrum.gather(bins)[0] for bins in transformed]
                if grads.filters:
                    conjugate_slots, _ = spectrum.gather(transformed[0].conj().resolve_conj())
                total = self._new_slots(spectrum, len(range(batch_size)[signals]))
                for i, group in enumerate(spectrum.groups):
                    if (grad := grad_slots(group, signals, [own[i] for own in by_input])) is None:
                        continue
                    if grads.filters:
                        target = self._of_group(grads.filters[0], group)
                        target += (grad[:, :, None] * conjugate_slots[i]).sum(0)
                    if conjugates is not None:
                        self._sum_rows(group, grad, conjugates, spectrum.split(total)[i][:, 0])
                    del grad  # It would otherwise add to the next group's peak memory.
                if grads.x is None or conjugates is None:
                    continue
                if small := spectrum.small_groups:
                    parts = (grad_slots(group, signals, ()) for group in small)
                    joined = torch.cat([part.flatten(1) for part in parts if part is not None], 1)
                    values = self._from_group(conjugates, small[0])
                    torch.mul(joined, values, out=total[:, spectrum.small_slots])
                spectrum.add_adjoint(grads.x[signals], total, extension)
        return grads

    def _new_slots(self, spectrum: DenseSpectrum, n_signals: int) -> Tensor:
        """Return slots (n_signals, n_slots) that are zero wherever `_sum_rows` will not write."""
        target, parts = self.spec.target, self._nonzero_parts
        covered = all(parts[g.rows.start][0][1] == g.ifft_size for g in spectrum.groups)
        make = torch.empty if covered else torch.zeros
        return make(
            n_signals, spectrum.n_slots, dtype=target.dtype.to_complex(), device=target.device
        )

    def _sum_rows(self, group: RowGroup, grad: Tensor, conjugates: Tensor, out: Tensor) -> None:
        """Filter `grad` (signals, rows, ifft_size), and write the sum of its rows to `out`."""
        values = self._of_group(conjugates, group)
        for rows, n_slots in self._nonzero_parts[group.rows.start]:
            terms = grad[:, rows, None, :n_slots] * values[rows, :, :n_slots]
            if rows.start:
                out[..., :n_slots].add_(terms.sum(1))
            else:
                torch.sum(terms, 1, out=out[..., :n_slots])

    def _of_group(self, filters: Tensor, group: RowGroup) -> Tensor:
        """Return the view (rows, n_layers, ifft_size) of a group's part of the flat `filters`."""
        return self._from_group(filters, group)[: math.prod(group.shape)].view(group.shape)

    def _from_group(self, filters: Tensor, group: RowGroup) -> Tensor:
        """Return the flat `filters` of a group and of all later ones."""
        return filters[self._first_value[group.rows.start] :]

    def _columns(self, outputs: Sequence[Tensor], group: RowGroup) -> Tensor:
        """Return the view (batch, rows, columns) of a group's part of the outputs."""
        output = group.band_plans[0].band.output
        earlier_rows = sum(rows for rows, _ in self.output_shapes[:output])
        return outputs[output].narrow(1, group.rows.start - earlier_rows, group.shape[0])

    @cached_property
    def _positions(self) -> Tensor:
        """Where each value of the bands' filters lies in the flat tensor."""
        parts = [self._first_value[g.rows.start] + g.positions() for g in self._groups]
        return self._constant(np.concatenate(parts))

    @cached_property
    def _window_constants(self) -> dict[int, tuple[Tensor, Tensor]]:
        """By each group's first row: the root of its window, and the rising half scaled to 1."""
        constants = {}
        for group in self._groups:
            n = group.band_plans[0].band.times.points_per_hop(self.spec.hop)
            window = hann_window(n)
            constants[group.rows.start] = (
                self._constant(window**0.5),
                self._constant(n * window[:n]),
            )
        return constants

    @cached_property
    def _window_peaks(self) -> Tensor:
        """The largest value (rows, 1) of each row's window."""
        bands = [plan.band for plan in self.band_plans]
        peaks = [1 / band.times.points_per_hop(self.spec.hop) for band in bands]
        return self._constant(np.repeat(peaks, [band.n_rows for band in bands])[:, None])

    def _constant(self, array: np.ndarray) -> Tensor:
        target = self.spec.target
        dtype = target.dtype if array.dtype.kind == "f" else torch.int64
        return outside_torch_modes(lambda: torch.from_numpy(array).to(dtype).to(target.device))


def _inverse_fft(group: RowGroup, slots: Tensor) -> Tensor:
    """Turn a group's filtered `slots` (signals, rows, ifft_size) into its points."""
    return _drop_imaginary(group, torch.fft.ifft(slots, norm="forward"))


def _drop_imaginary(group: RowGroup, points: Tensor) -> Tensor:
    """Make the real rows of `points` (signals, rows, n) real in place, and return the points."""
    for rows in group.real_rows():
        points[:, rows].imag.zero_()
    return points
