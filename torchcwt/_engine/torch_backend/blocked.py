"""`render` and `collect` for the CPU: cache-sized blocks, written straight into the output.

These write in place, so autograd never sees them; `autograd` supplies their derivatives.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from ..interpolation import decimate, interpolate
from .sampler import Sampler

_BLOCK_BYTES = 2**20  # For each thread, about its L2 cache.
_HUGE_BYTES = 2**22  # From this size NumPy asks Linux for huge pages.
_PAGE_BYTES = 2**21

_Block = tuple[slice, slice]


def render(sampler: Sampler, filters: Tensor, bins: Tensor, out: Tensor) -> None:
    (start, length), group = sampler.padding, sampler.group
    blocks = _blocks(out, group.segments.number * length * bins.itemsize)
    # Every block writes its bins between the same zeros.
    zeros = bins.new_empty(*out[blocks[0]].shape[:2], group.segments.number, length)
    zeros[..., :start] = zeros[..., start + group.width :] = 0
    for items, rows in blocks:
        target = out[items, rows]
        spectra = zeros[: target.shape[0], : target.shape[1]]
        torch.mul(bins[items], filters[rows, None], out=spectra[..., start : start + group.width])
        _write(sampler, sampler.sample(spectra, padded=True), target)


def collect(
    sampler: Sampler, source: Tensor, filters: Tensor | None, bins: Tensor | None
) -> tuple[Tensor | None, Tensor | None]:
    group, for_bins, for_filters = sampler.group, None, None
    if filters is not None:
        filter_bar = filters[:, None].conj_physical()
        for_bins = filters.new_zeros(len(source), 1, group.segments.number, group.width)
    if bins is not None:
        bins_bar = bins.conj_physical()
        for_filters = bins.new_zeros(group.band.rows, group.width)
    for (items, rows), spectra in _spectra(sampler, source):
        if for_filters is not None:
            for_filters[rows] += (spectra * bins_bar[items]).sum((0, 2))
        if for_bins is not None:
            for_bins[items] += spectra.mul_(filter_bar[rows]).sum(1, keepdim=True)
    return for_bins, for_filters


def _write(sampler: Sampler, points: Tensor, out: Tensor) -> None:
    if sampler.kernel is None:
        for piece, columns in _pair(points, out):
            columns.copy_(piece)
        return
    points = points.flatten(-2)
    for block in _blocks(out, out.shape[2] * out.itemsize):
        interpolate(sampler.kernel, sampler.tile, points[block], out[block])


def _spectra(sampler: Sampler, source: Tensor) -> Iterator[tuple[_Block, Tensor]]:
    """Block by block, the adjoint of sampling: (items, rows, segments, width)."""
    group = sampler.group
    segments, length = group.segments.number, max(group.points, group.keep)
    row_bytes = segments * max(length, group.width) * source.dtype.to_complex().itemsize
    source = source.real if group.band.real else source
    blocks = _blocks(source, row_bytes)
    direct = sampler.kernel is None and segments == 1 and group.keep >= group.points
    if not direct:
        zeros = source.new_empty(*source[blocks[0]].shape[:2], segments, length)
        last = source.shape[-1] - (segments - 1) * group.keep
        zeros[..., group.keep :] = zeros[..., -1, last:] = 0
    for block in blocks:
        columns = source[block]
        if sampler.kernel is not None:
            lower = columns.new_zeros(*columns.shape[:2], segments * group.keep)
            for part in _blocks(columns, columns.shape[2] * columns.itemsize):
                decimate(sampler.kernel, sampler.tile, columns[part], lower[part])
            columns = lower
        points = columns[:, :, None] if direct else zeros[: columns.shape[0], : columns.shape[1]]
        if not direct:
            for piece, joined in _pair(points[..., : group.keep], columns):
                piece.copy_(joined)
        yield block, sampler.unsample(points)


def _blocks(like: Tensor, row_bytes: int) -> list[_Block]:
    """Cut the first two axes of `like` into even blocks that stay in the cache."""
    batch, count = like.shape[:2]
    fit = max(1, _BLOCK_BYTES * torch.get_num_threads() // row_bytes)
    items, rows = _share(batch, max(1, fit // count)), _share(count, fit)
    return [
        (slice(item, item + items), slice(row, row + rows))
        for item in range(0, batch, items)
        for row in range(0, count, rows)
    ]


def _share(total: int, most: int) -> int:
    """The size of the fewest equal parts of `total` that are at most `most`."""
    return -(-total // -(-total // most))


def _pair(segments: Tensor, joined: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
    """Matching views of (..., segments, keep) and of the same laid end to end."""
    whole, rest = divmod(joined.shape[-1], keep := segments.shape[-1])
    if whole:
        yield segments[..., :whole, :], joined[..., : whole * keep].unflatten(-1, (whole, keep))
    if rest:
        yield segments[..., whole, :rest], joined[..., whole * keep :]


def empty(shape: Sequence[int], dtype: torch.dtype) -> Tensor:
    """Like `torch.empty`, but on huge pages, which take a quarter of the time to touch."""
    size = math.prod(shape) * dtype.itemsize
    if size < _HUGE_BYTES:
        return torch.empty(shape, dtype=dtype, device="cpu")
    raw = np.empty(size + 2 * _PAGE_BYTES, np.uint8)  # The slack is never touched.
    aligned = raw[-raw.ctypes.data % _PAGE_BYTES :][:size]
    flat = torch.from_numpy(aligned.view(str(dtype).removeprefix("torch.")))
    # Threads that share a block would fault on the same page and both clear it. So each touches a
    # part of its own first, in enough places for torch to split the work.
    flat[:: max(1, len(flat) // (2**15 * torch.get_num_threads() + 1))].zero_()
    return flat.view(shape)
