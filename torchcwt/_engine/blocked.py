"""`render` and `collect` for the CPU: cache-sized blocks, written straight into the output.

These write in place, so autograd never sees them; `linear` supplies their derivatives.
"""

from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from .group import Group, decimate, interpolate, sample, segment, unsample
from .program import Filters, Program, rows_of

_BLOCK_BYTES = 2**21
_HUGE_BYTES = 2**22  # From this size NumPy asks Linux for huge pages.


def render(program: Program, filters: Filters, bands: Sequence[Tensor]) -> list[Tensor]:
    batch, dtype = bands[0].shape[0], bands[0].dtype
    shapes = [[batch, 0, 0] for _ in range(program.groups[-1].output + 1)]
    for group in program.groups:
        shapes[group.output][1] += group.rows
        shapes[group.output][2] = group.columns
    outputs = [_empty(s, dtype if program.complex_output else dtype.to_real()) for s in shapes]
    for i, (group, out) in enumerate(zip(program.groups, rows_of(program, outputs), strict=True)):
        for items, rows in _blocks(group, batch, dtype.itemsize):
            if filters is None:
                band = bands[i][items, rows]
            else:
                band = bands[i][items] * filters[i][rows, None]
            points = sample(group, band)
            if group.kernel is None:
                _join(points, out[items, rows])
            else:
                interpolate(group.kernel, group.tile, points.flatten(-2), out[items, rows])
    return outputs


def collect(program: Program, filters: Filters, outputs: Sequence[Tensor]) -> list[Tensor]:
    batch, dtype = outputs[0].shape[0], outputs[0].dtype.to_complex()
    bands = []
    for i, (group, source) in enumerate(
        zip(program.groups, rows_of(program, outputs), strict=True)
    ):
        shape = [batch, group.rows if filters is None else 1, group.frames.segments, group.width]
        total = _empty(shape, dtype)
        conjugate = None if filters is None else filters[i][:, None].conj_physical()
        for items, rows in _blocks(group, batch, dtype.itemsize):
            points = source[items, rows].real if group.real else source[items, rows]
            if group.kernel is not None:
                points = decimate(group.kernel, group.tile, points)
            band = unsample(group, segment(group, points))
            if conjugate is None:
                total[items, rows] = band
            elif rows.start == 0:
                torch.sum(band.mul_(conjugate[rows]), 1, keepdim=True, out=total[items])
            else:
                total[items] += band.mul_(conjugate[rows]).sum(1, keepdim=True)
        bands.append(total)
    return bands


def _blocks(group: Group, batch: int, itemsize: int) -> Iterator[tuple[slice, slice]]:
    per_row = max(group.columns, group.frames.segments * max(group.points, group.width))
    fit = max(1, _BLOCK_BYTES // (itemsize * per_row))
    items, rows = _share(batch, max(1, fit // group.rows)), _share(group.rows, fit)
    for item in range(0, batch, items):
        for row in range(0, group.rows, rows):
            yield slice(item, item + items), slice(row, row + rows)


def _share(total: int, most: int) -> int:
    """The size of the fewest equal parts of `total` that are at most `most`."""
    return -(-total // -(-total // most))


def _join(points: Tensor, out: Tensor) -> None:
    """Lay the segments (..., segments, keep) end to end in `out`."""
    whole, rest = divmod(out.shape[-1], keep := points.shape[-1])
    out[..., : whole * keep].unflatten(-1, (whole, keep)).copy_(points[..., :whole, :])
    if rest:
        out[..., whole * keep :] = points[..., whole, :rest]


def _empty(shape: Sequence[int], dtype: torch.dtype) -> Tensor:
    """Like `torch.empty`, but on huge pages, which take a quarter of the time to touch."""
    size = int(np.prod(shape)) * dtype.itemsize
    if size < _HUGE_BYTES:
        return torch.empty(shape, dtype=dtype, device="cpu")
    raw = np.empty(size + 64, np.uint8)
    aligned = raw[-raw.ctypes.data % 64 :][:size]
    return torch.from_numpy(aligned.view(str(dtype).removeprefix("torch.")).reshape(shape))
