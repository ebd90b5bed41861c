"""A plan that runs on `torch.fft`.

It works in chunks of signals, blocks and rows, so that its workspace is bounded. A GPU gets larger
chunks than a CPU, and takes this plan only where it cannot take a `DensePlan`.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..._cyclic import add_wrapped, pad_or_crop, take
from ..._modes import in_onnx_export
from .. import memory
from ..abstract_plan import Gradients, Plan, Wanted
from ..band_plan import BandPlan
from ..extension import Extension
from ..plan_spec import PlanSpec
from ..planner import plan_bands
from ..pooling import apply_mask, pool_product
from . import onnx
from .costs import TorchCosts
from .sampler import Sampler, twiddle
from .spectra import BlockSpectra, even_slices

_CPU_CHUNK_BYTES = 2**20  # This is for each thread, and is about the size of its L2 cache.
_DEVICE_CHUNK_BYTES = 2**26  # The workspace is a few times this.


class _Chunk(NamedTuple):
    """Some rows of one band, on some blocks of some signals."""

    band: int  # An index into `band_plans`.
    signals: slice
    rows: slice
    blocks: range


class TorchPlan(Plan):
    """The backend for every device and for tracers. `Plan` gives the shapes of all arguments."""

    def __init__(self, spec: PlanSpec, band_plans: Sequence[BandPlan] | None = None) -> None:
        super().__init__(spec, band_plans or plan_bands(spec, TorchCosts.for_target(spec.target)))
        self._samplers = [Sampler(plan, spec.target) for plan in self.band_plans]
        distinct_blocks = dict.fromkeys(plan.blocks for plan in self.band_plans)
        self._spectra = [BlockSpectra(blocks, self.band_plans) for blocks in distinct_blocks]

    def with_band_plans(self, spec: PlanSpec, band_plans: Sequence[BandPlan]) -> Plan:
        return TorchPlan(spec, band_plans)

    def twiddle(self, band_plan: BandPlan) -> Tensor:
        return twiddle(band_plan, self.spec.target.dtype)

    def analyse(self, x: Tensor, extension: Extension, filters: Sequence[Tensor]) -> list[Tensor]:
        if self.spec.target.traced:
            return self._analyse_traced(x, extension, filters)
        dtype = x.dtype.to_complex() if self.spec.complex_output else x.dtype
        shapes = [(len(x), *shape) for shape in self.output_shapes]
        outputs = [memory.empty_prefaulted(shape, dtype, x.device) for shape in shapes]
        by_band = self._split_by_band(outputs)
        for chunk, points in self._points(x, extension, filters):
            for source, target in _matching_views(points, self._columns(by_band, chunk)):
                target.copy_(source)
        return outputs

    def analyse_backward(
        self,
        outputs: Sequence[Tensor],
        extension: Extension,
        filters: Sequence[Tensor] | None,
        x: Tensor | None,
    ) -> Gradients:
        if in_onnx_export() and filters is not None:
            by_band = self._split_by_band([onnx.as_pair(c).flatten(0, 1) for c in outputs])
            return Gradients(onnx.adjoint(self._samplers, filters, by_band, extension), [])
        by_band = self._split_by_band(outputs)

        def grad_points(chunk: _Chunk, _: Sequence[Tensor]) -> Tensor:
            plan, columns = self.band_plans[chunk.band], self._columns(by_band, chunk)
            columns = columns.real if plan.band.real else columns
            if len(chunk.blocks) == 1:
                return columns[:, :, None]
            size = max(plan.ifft_size or 0, plan.n_columns)
            points = columns.new_zeros(*columns.shape[:2], len(chunk.blocks), size)
            for target, source in _matching_views(points[..., : plan.n_columns], columns):
                target.copy_(source)
            return points

        wanted = Wanted(x=filters is not None, filters=x is not None)
        grads = self._zero_gradients(outputs[0], extension.length, wanted)
        signals = [] if x is None else [x]
        return self._backpropagate(grad_points, grads, outputs[0], extension, filters, signals)

    def power(self, x: Tensor, extension: Extension, filters: Sequence[Tensor]) -> Tensor:
        result = x.new_empty(len(x), *self.pooled_shape)
        by_band = self._split_frames(result)
        for chunk, points in self._points(x, extension, filters):
            self._pool_into(by_band, chunk, points, points)
        return result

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
        by_band = self._split_frames(mask)
        grad_by_band = None if grads.mask is None else self._split_frames(grads.mask)

        def grad_points(chunk: _Chunk, bins: Sequence[Tensor]) -> Tensor | None:
            sample, chunk_filters = self._samplers[chunk.band].sample, self._filters(filters, chunk)
            points = sample(bins[-1] * chunk_filters)
            if grad_by_band is not None:
                self._pool_into(grad_by_band, chunk, sample(bins[0] * chunk_filters), points)
            if not (wanted.x or wanted.filters):
                return None
            per_block = self.band_plans[chunk.band].n_columns
            frames = pad_or_crop(self._columns(by_band, chunk), len(chunk.blocks) * per_block)
            return apply_mask(points, frames.unflatten(-1, (-1, per_block)), self._window(chunk))

        signals = [source] if x is None or x is source else [x, source]
        return self._backpropagate(grad_points, grads, mask, extension, filters, signals)

    def _points(
        self, x: Tensor, extension: Extension, filters: Sequence[Tensor]
    ) -> Iterator[tuple[_Chunk, Tensor]]:
        """Yield every chunk with its result from `Sampler.sample`: (signals, rows, blocks, n)."""
        for spectra, signals, blocks in self._signal_chunks(x):
            spectrum = spectra.transform(x[signals], extension, blocks)
            for band in spectra.readers:
                plan, sampler = self.band_plans[band], self._samplers[band]
                bins = take(spectrum, plan.first_bin, plan.n_bins)
                chunks = self._row_chunks(band, signals, blocks, len(bins))
                # All chunks write their products between the same zeros.
                start, length = sampler.padded_layout
                buffer = bins.new_zeros(len(bins), chunks[0].rows.stop, len(blocks), length)
                for chunk in chunks:
                    chunk_filters = self._filters(filters, chunk)
                    padded = buffer[:, : len(chunk_filters)]
                    torch.mul(bins, chunk_filters, out=padded[..., start : start + plan.n_bins])
                    yield chunk, sampler.sample(padded, padded=True)

    def _backpropagate(
        self,
        grad_points: Callable[[_Chunk, Sequence[Tensor]], Tensor | None],
        grads: Gradients,
        like: Tensor,
        extension: Extension,
        filters: Sequence[Tensor] | None,
        inputs: Sequence[Tensor],
    ) -> Gradients:
        """Carry the gradients of all points back to the signal and the filters, adding to `grads`.

        Args:
            grad_points: Returns the gradient (signals, rows, blocks, n) of a chunk's points, unless
                neither of those gradients is wanted. It gets the bins (signals, 1, blocks, n_bins)
                of each of `inputs`.
            like: A tensor whose first axis is the batch.
            inputs: Signals (batch, length). The filters' gradients are for the first.
        """
        dtype = self.spec.target.dtype
        for spectra, signals, blocks in self._signal_chunks(like):
            transformed = [spectra.transform(x[signals], extension, blocks) for x in inputs]
            n_signals = like[signals].shape[0]
            # Inductor folds complex zeros into a complex scalar, on which AOTInductor fails.
            zeros = like.new_zeros(n_signals, 1, len(blocks), spectra.n_bins, 2, dtype=dtype)
            grad_spectrum = torch.view_as_complex(zeros)
            for band in spectra.readers:
                plan = self.band_plans[band]
                bins = [take(spectrum, plan.first_bin, plan.n_bins) for spectrum in transformed]
                for chunk in self._row_chunks(band, signals, blocks, n_signals):
                    if (points := grad_points(chunk, bins)) is None:
                        continue
                    grad_bins = self._samplers[band].adjoint(points)
                    del points  # It would otherwise add to the peak memory.
                    if grads.filters:
                        target = grads.filters[band][chunk.rows, plan.bin_slice]
                        target += (grad_bins * bins[0].conj()).sum((0, 2))
                    if grads.x is not None and filters is not None:
                        terms = grad_bins * self._filters(filters, chunk).conj()
                        add_wrapped(grad_spectrum, terms.sum(1, keepdim=True), plan.first_bin)
                        del terms
            if grads.x is not None:
                spectra.add_adjoint(grads.x[signals], grad_spectrum, extension, blocks)
        return grads

    def _split_frames(self, pooled: Tensor) -> list[Tensor]:
        """Return a view (batch, rows, frames) of `pooled` for each of `band_plans`."""
        by_band = pooled.split([plan.band.n_rows for plan in self.band_plans], 1)
        return [t[..., self.frames(plan)] for t, plan in zip(by_band, self.band_plans, strict=True)]

    def _pool_into(self, by_band: Sequence[Tensor], chunk: _Chunk, a: Tensor, b: Tensor) -> None:
        """Pool a * conj(b), for points (signals, rows, blocks, n), into a chunk's frames."""
        target = self._columns(by_band, chunk)
        frames = pool_product(a, b, self._window(chunk), keep_phase=target.is_complex())
        target.copy_(frames.flatten(2)[..., : target.shape[-1]])

    def _analyse_traced(
        self, x: Tensor, extension: Extension, filters: Sequence[Tensor]
    ) -> list[Tensor]:
        """Compute `analyse` for a tracer: each band in one go, and with no writes in place."""
        if in_onnx_export():
            period = extension.apply(x)
            return onnx.analyse(self._samplers, filters, period, self.spec.complex_output)
        spectra = {s.blocks: s.transform(x, extension, range(1)) for s in self._spectra}
        bands: list[list[Tensor]] = [[] for _ in self.output_shapes]
        for sampler, band_filters in zip(self._samplers, filters, strict=True):
            plan = sampler.band_plan
            bins = take(spectra[plan.blocks], plan.first_bin, plan.n_bins)
            columns = sampler.sample(bins * band_filters[:, None, plan.bin_slice])[:, :, 0]
            if self.spec.complex_output and plan.band.real:
                columns = torch.complex(columns, torch.zeros_like(columns))
            bands[plan.band.output].append(columns)
        return [torch.cat(rows, 1) for rows in bands]

    def _signal_chunks(self, like: Tensor) -> Iterator[tuple[BlockSpectra, slice, range]]:
        """Yield the signals and the blocks whose spectra are computed together."""
        for spectra in self._spectra:
            if self.spec.target.traced:
                yield spectra, slice(None), range(1)
            else:
                for signals, blocks in spectra.chunks(len(like), self._chunk_size()):
                    yield spectra, signals, blocks

    def _row_chunks(self, band: int, signals: slice, blocks: range, n_signals: int) -> list[_Chunk]:
        plan = self.band_plans[band]
        rows_at_once = plan.band.n_rows
        if not self.spec.target.traced:
            per_block = max(self._samplers[band].padded_layout[1], plan.n_points, plan.n_columns)
            rows_at_once = max(1, self._chunk_size() // (n_signals * len(blocks) * per_block))
        row_slices = even_slices(plan.band.n_rows, rows_at_once)
        return [_Chunk(band, signals, rows, blocks) for rows in row_slices]

    def _chunk_size(self) -> int:
        """Return how many complex numbers a chunk may have."""
        target, size = self.spec.target, _DEVICE_CHUNK_BYTES
        if target.device.type == "cpu":
            size = _CPU_CHUNK_BYTES * torch.get_num_threads()
        return size // (2 * target.dtype.itemsize)

    def _columns(self, by_band: Sequence[Tensor], chunk: _Chunk) -> Tensor:
        """Return the view (signals, rows, columns) of a chunk's part of the output."""
        per_block = self.band_plans[chunk.band].n_columns
        columns = slice(chunk.blocks.start * per_block, chunk.blocks.stop * per_block)
        return by_band[chunk.band][chunk.signals, chunk.rows, columns]

    def _filters(self, filters: Sequence[Tensor], chunk: _Chunk) -> Tensor:
        """Return the view (rows, 1, n_bins) of a chunk's filters."""
        return filters[chunk.band][chunk.rows, None, self.band_plans[chunk.band].bin_slice]

    def _window(self, chunk: _Chunk) -> Tensor:
        """Return the halves (2, points_per_hop) of a chunk's pooling window."""
        return self.pooling_windows[self.band_plans[chunk.band].band.output]


def _matching_views(by_block: Tensor, joined: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
    """Pair up views of `by_block` (..., blocks, n) and of `joined` (..., at most blocks * n)."""
    size = by_block.shape[-1]
    whole, rest = divmod(joined.shape[-1], size)
    if whole:
        yield by_block[..., :whole, :], joined[..., : whole * size].unflatten(-1, (whole, size))
    if rest:
        yield by_block[..., whole, :rest], joined[..., whole * size :]
