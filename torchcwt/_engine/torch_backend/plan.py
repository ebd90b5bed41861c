"""A plan that runs on `torch.fft`, in blocks whose size alone differs between CPU and GPU."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ..._cyclic import add_wrapped, take
from ..._modes import no_autocast
from .. import memory
from ..extension import Extension
from ..plan import Plan
from ..planner import groups_for
from ..pooling import window_halves
from ..task import Group, Task
from . import onnx
from .costs import TorchCosts
from .sampler import Sampler, twiddle
from .spectra import Spectra, even_slices

_THREAD_BYTES = 2**20  # A CPU's block, for each thread: about its L2 cache.
_DEVICE_BYTES = 2**26  # A GPU's block. The workspace is a few of them.


class _Block(NamedTuple):
    """Some rows of one group, on some segments of some signals."""

    group: int
    items: slice
    rows: slice
    span: range


class TorchPlan(Plan):
    """The signal goes in chunks of segments, and each chunk in blocks of rows."""

    def __init__(self, task: Task, groups: Sequence[Group] | None = None) -> None:
        super().__init__(task, groups or groups_for(task, TorchCosts.of(task.target)))
        self._samplers = [Sampler(group, task.target) for group in self.groups]
        cuts = dict.fromkeys(group.segments for group in self.groups)
        self._spectra = [Spectra(segments, self.groups) for segments in cuts]

    def regrouped(self, task: Task, groups: Sequence[Group]) -> Plan:
        return TorchPlan(task, groups)

    def twiddle(self, group: Group) -> Tensor:
        return twiddle(group, self.task.target.dtype)

    def analyse(self, x: Tensor, extension: Extension, filters: Sequence[Tensor]) -> list[Tensor]:
        if self.task.target.traced:
            return self._traced(x, extension, filters)
        dtype = x.dtype.to_complex() if self.task.complex_output else x.dtype
        outputs = [memory.touched((len(x), *shape), dtype, x.device) for shape in self.shapes]
        views = self.rows_of(outputs)
        for block, points in self._points(x, extension, filters):
            for piece, columns in _pair(points, self._columns(views, block)):
                columns.copy_(piece)
        return outputs

    def adjoints(
        self,
        outputs: Sequence[Tensor],
        extension: Extension,
        filters: Sequence[Tensor] | None,
        x: Tensor | None,
    ) -> tuple[list[Tensor], list[Tensor]]:
        views = self.rows_of(outputs)

        def load(block: _Block, _: Tensor | None) -> Tensor:
            group, columns = self.groups[block.group], self._columns(views, block)
            columns = columns.real if group.band.real else columns
            if len(block.span) == 1:
                return columns[:, :, None]
            size = max(group.points, group.columns)
            points = columns.new_zeros(*columns.shape[:2], len(block.span), size)
            for piece, joined in _pair(points[..., : group.columns], columns):
                piece.copy_(joined)
            return points

        wanted = filters is not None, x is not None
        return self._pull_back(load, outputs[0], extension, filters, x, wanted)

    def power(self, x: Tensor, extension: Extension, filters: Sequence[Tensor]) -> Tensor:
        result = x.new_empty(len(x), sum(rows for rows, _ in self.shapes), self.frames)
        views = result.split([group.band.rows for group in self.groups], 1)
        for block, points in self._points(x, extension, filters):
            halves = window_halves(points, self._window_of(block))
            frames = (halves[..., :-1, 0] + halves[..., 1:, 1]).flatten(2)
            columns = self._columns(views, block)
            columns.copy_(frames[..., : columns.shape[-1]])
        return result

    def power_adjoints(
        self,
        grad: Tensor,
        extension: Extension,
        filters: Sequence[Tensor],
        x: Tensor,
        wanted: tuple[bool, bool],
    ) -> tuple[list[Tensor], list[Tensor]]:
        views = grad.split([group.band.rows for group in self.groups], 1)

        def spread(block: _Block, bins: Tensor | None) -> Tensor:
            assert bins is not None
            own = filters[block.group][block.rows, None, self.groups[block.group].bins]
            points = self._samplers[block.group].sample(bins * own)
            frames, count = self._columns(views, block), self.groups[block.group].columns
            frames = F.pad(frames, (0, len(block.span) * count - frames.shape[-1]))
            # Each hop lies under the falling half of the frame before it, and its own rising half.
            around = F.pad(frames.unflatten(-1, (-1, count)), (1, 1)).unfold(-1, 2, 1)
            with no_autocast(around):
                weights = around @ (2 * self._window_of(block).flip(0))
            return points * weights.view(points.shape)

        return self._pull_back(spread, grad, extension, filters, x, wanted)

    def _points(
        self, x: Tensor, extension: Extension, filters: Sequence[Tensor]
    ) -> Iterator[tuple[_Block, Tensor]]:
        """Every block, and its points (items, rows, segments, keep)."""
        for spectra, items, span in self._chunks(x):
            spectrum = spectra.transform(x[items], extension, span)
            for i in spectra.members:
                group, sampler = self.groups[i], self._samplers[i]
                bins, (start, length) = take(spectrum, group.low, group.width), sampler.padding
                blocks, stop = self._blocks(i, items, span, len(bins)), start + group.width
                # Every block writes its bins between the same zeros.
                zeros = bins.new_zeros(len(bins), blocks[0].rows.stop, len(span), length)
                for block in blocks:
                    own = filters[i][block.rows, None, group.bins]
                    torch.mul(bins, own, out=zeros[:, : len(own), :, start:stop])
                    yield block, sampler.sample(zeros[:, : len(own)], padded=True)

    def _pull_back(
        self,
        gradient: Callable[[_Block, Tensor | None], Tensor],
        like: Tensor,
        extension: Extension,
        filters: Sequence[Tensor] | None,
        x: Tensor | None,
        wanted: tuple[bool, bool],
    ) -> tuple[list[Tensor], list[Tensor]]:
        """Carry each block's `gradient`, which is given its bins, to the signal and filters."""
        dtype = self.task.target.dtype
        for_x, for_filters = self._zero_gradients(like, extension.length, wanted)
        for spectra, items, span in self._chunks(like):
            spectrum = None if x is None else spectra.transform(x[items], extension, span)
            count = like[items].shape[0]
            total = like.new_zeros(count, 1, len(span), spectra.bins, dtype=dtype.to_complex())
            for i in spectra.members:
                group = self.groups[i]
                bins = None if spectrum is None else take(spectrum, group.low, group.width)
                for block in self._blocks(i, items, span, count):
                    back = self._samplers[i].unsample(gradient(block, bins))
                    if for_filters and bins is not None:
                        own = for_filters[i][block.rows, group.bins]
                        own += (back * bins.conj()).sum((0, 2))
                    if for_x and filters is not None:
                        own = filters[i][block.rows, None, group.bins]
                        add_wrapped(total, (back * own.conj()).sum(1, keepdim=True), group.low)
            if for_x:
                spectra.add_adjoint(for_x[0][items], total, extension, span)
        return for_x, for_filters

    def _traced(self, x: Tensor, extension: Extension, filters: Sequence[Tensor]) -> list[Tensor]:
        """Each group in one go, and nothing written in place."""
        if onnx.exporting():
            return onnx.analyse(
                self._samplers, filters, extension.apply(x), self.task.complex_output
            )
        spectra = {s.segments: s.transform(x, extension, range(1)) for s in self._spectra}
        pieces: list[list[Tensor]] = [[] for _ in self.shapes]
        for group, sampler, own in zip(self.groups, self._samplers, filters, strict=True):
            bins = take(spectra[group.segments], group.low, group.width)
            columns = sampler.sample(bins * own[:, None, group.bins])[:, :, 0]
            if self.task.complex_output and group.band.real:
                columns = torch.complex(columns, torch.zeros_like(columns))
            pieces[group.band.output].append(columns)
        return [torch.cat(rows, 1) for rows in pieces]

    def _chunks(self, like: Tensor) -> Iterator[tuple[Spectra, slice, range]]:
        for spectra in self._spectra:
            if self.task.target.traced:
                yield spectra, slice(None), range(1)
            else:
                for items, span in spectra.chunks(len(like), self._block_size()):
                    yield spectra, items, span

    def _blocks(self, i: int, items: slice, span: range, count: int) -> list[_Block]:
        group = self.groups[i]
        fit = group.band.rows
        if not self.task.target.traced:
            row = count * len(span) * max(self._samplers[i].padding[1], group.keep, group.columns)
            fit = max(1, self._block_size() // row)
        return [_Block(i, items, rows, span) for rows in even_slices(group.band.rows, fit)]

    def _block_size(self) -> int:
        """In complex numbers."""
        dtype, device = self.task.target.dtype, self.task.target.device
        size = _THREAD_BYTES * torch.get_num_threads() if device.type == "cpu" else _DEVICE_BYTES
        return size // (2 * dtype.itemsize)

    def _columns(self, views: Sequence[Tensor], block: _Block) -> Tensor:
        count, span = self.groups[block.group].columns, block.span
        return views[block.group][block.items, block.rows, span.start * count : span.stop * count]

    def _window_of(self, block: _Block) -> Tensor:
        return self.windows[self.groups[block.group].band.output]


def _pair(segments: Tensor, joined: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
    """Matching views of (..., segments, keep) and of the same laid end to end."""
    whole, rest = divmod(joined.shape[-1], keep := segments.shape[-1])
    if whole:
        yield segments[..., :whole, :], joined[..., : whole * keep].unflatten(-1, (whole, keep))
    if rest:
        yield segments[..., whole, :rest], joined[..., whole * keep :]
