"""`render` and `collect` for the CPU: cache-sized blocks, written straight into the output.

These write in place, so autograd never sees them; `autograd` supplies their derivatives.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from .group import Group, padding, sample, unsample
from .interpolation import decimate, interpolate
from .program import Program, rows_of

_BLOCK_BYTES = 2**20  # For each thread, about its L2 cache.
_HUGE_BYTES = 2**22  # From this size NumPy asks Linux for huge pages.
_PAGE_BYTES = 2**21

_Block = tuple[slice, slice]


def render(program: Program, filters: Sequence[Tensor], bands: Sequence[Tensor]) -> list[Tensor]:
    batch, dtype = bands[0].shape[0], bands[0].dtype
    shapes = [[batch, 0, 0] for _ in range(program.groups[-1].output + 1)]
    for group in program.groups:
        shapes[group.output][1] += group.rows
        shapes[group.output][2] = group.columns
    outputs = [_empty(s, dtype if program.complex_output else dtype.to_real()) for s in shapes]
    for i, (group, out) in enumerate(zip(program.groups, rows_of(program, outputs), strict=True)):
        _render(group, filters[i][:, None], bands[i], out)
    return outputs


def collect(
    program: Program,
    outputs: Sequence[Tensor],
    filters: Sequence[Tensor] | None,
    bands: Sequence[Tensor] | None,
) -> tuple[list[Tensor], list[Tensor]]:
    for_bands, for_filters, sources = [], [], rows_of(program, outputs)
    for i, (group, source) in enumerate(zip(program.groups, sources, strict=True)):
        if filters is not None:
            filter_bar = filters[i][:, None].conj_physical()
            shape = len(source), 1, group.frames.segments, group.width
            for_bands.append(filter_bar.new_zeros(shape))
        if bands is not None:
            band_bar = bands[i].conj_physical()
            for_filters.append(band_bar.new_zeros(group.rows, group.width))
        for (items, rows), spectra in _spectra(group, source):
            if bands is not None:
                for_filters[i][rows] += (spectra * band_bar[items]).sum((0, 2))
            if filters is not None:
                for_bands[i][items] += spectra.mul_(filter_bar[rows]).sum(1, keepdim=True)
    return for_bands, for_filters


def _render(group: Group, filters: Tensor, band: Tensor, out: Tensor) -> None:
    start, length = padding(group)
    segments, padded = group.frames.segments, group._replace(low=0)
    blocks = _blocks(out, segments * length * band.itemsize)
    # Every block writes its band between the same zeros.
    zeros = band.new_empty(*out[blocks[0]].shape[:2], segments, length)
    zeros[..., :start] = zeros[..., start + group.width :] = 0
    for items, rows in blocks:
        target = out[items, rows]
        spectra = zeros[: target.shape[0], : target.shape[1]]
        torch.mul(band[items], filters[rows], out=spectra[..., start : start + group.width])
        _write(group, sample(padded, spectra), target)


def _write(group: Group, points: Tensor, out: Tensor) -> None:
    if group.kernel is None:
        for piece, columns in _pair(points, out):
            columns.copy_(piece)
        return
    points = points.flatten(-2)
    for block in _blocks(out, out.shape[2] * out.itemsize):
        interpolate(group.kernel, group.tile, points[block], out[block])


def _spectra(group: Group, source: Tensor) -> Iterator[tuple[_Block, Tensor]]:
    """Block by block, the adjoint of sampling: (items, rows, segments, width)."""
    segments, length = group.frames.segments, max(group.points, group.keep)
    row_bytes = segments * max(length, group.width) * source.dtype.to_complex().itemsize
    source = source.real if group.real else source
    blocks = _blocks(source, row_bytes)
    direct = group.kernel is None and segments == 1 and group.keep >= group.points
    if not direct:
        zeros = source.new_empty(*source[blocks[0]].shape[:2], segments, length)
        zeros[..., group.keep :] = zeros[..., -1, group.columns - (segments - 1) * group.keep :] = 0
    for block in blocks:
        columns = source[block]
        if group.kernel is not None:
            lower = columns.new_zeros(*columns.shape[:2], segments * group.keep)
            for part in _blocks(columns, columns.shape[2] * columns.itemsize):
                decimate(group.kernel, group.tile, columns[part], lower[part])
            columns = lower
        points = columns[:, :, None] if direct else zeros[: columns.shape[0], : columns.shape[1]]
        if not direct:
            for piece, joined in _pair(points[..., : group.keep], columns):
                piece.copy_(joined)
        yield block, unsample(group, points)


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


def _empty(shape: Sequence[int], dtype: torch.dtype) -> Tensor:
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
