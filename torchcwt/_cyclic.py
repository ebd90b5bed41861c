"""Cutting, padding and wrapping along the last axis. `take` and `wrap` are adjoint."""

import torch
import torch.nn.functional as F
from torch import Tensor


def resized(x: Tensor, size: int) -> Tensor:
    """Cut off, or with zeros after it. Apple's `F.pad` is not safe for five axes or more."""
    if (missing := size - x.shape[-1]) > 0:
        return torch.cat([x, x.new_zeros(*x.shape[:-1], missing)], -1)
    return x[..., :size] if missing else x


def take(x: Tensor, start: int, count: int) -> Tensor:
    """Return `count` elements of periodic `x` from index `start`: a view, if they do not wrap."""
    period = int(x.shape[-1])
    start %= period
    if start + count <= period:
        return x[..., start : start + count]
    turns, rest = divmod(start + count - period, period)
    middle = [x.tile(turns)] if turns else []
    return torch.cat([x[..., start:], *middle, x[..., :rest]], -1)


def wrap(y: Tensor, start: int, period: int) -> Tensor:
    """Return one period of the sum of all shifts of `y`, whose first element has index `start`."""
    start %= period
    turns = -(-(start + y.shape[-1]) // period)
    if turns * period != y.shape[-1]:
        y = F.pad(y, (start, turns * period - start - y.shape[-1]))
    return y if turns <= 1 else y.unflatten(-1, (turns, period)).sum(-2)


def add_wrapped(total: Tensor, y: Tensor, start: int) -> None:
    """Add `wrap(y, start, period)` to `total`, which is one period."""
    if start + y.shape[-1] <= total.shape[-1]:
        total.narrow(-1, start, y.shape[-1]).add_(y)
    else:
        total.add_(wrap(y, start, total.shape[-1]))


def reverse(x: Tensor) -> Tensor:
    """Return x[-k] for each index k of periodic `x`."""
    return torch.cat([x[..., :1], x[..., 1:].flip(-1)], -1)


def overlap_add(segments: Tensor, step: int) -> Tensor:
    """The adjoint of `unfold`: (..., count, size) to (..., (count - 1) * step + size)."""
    *lead, count, size = segments.shape
    if count == 1:
        return segments[..., 0, :]
    pieces = segments.split(step, -1)
    total = segments.new_zeros(*lead, count + len(pieces) - 1, step)
    for i, piece in enumerate(pieces):
        total[..., i : i + count, : piece.shape[-1]] += piece
    return total.flatten(-2)[..., : (count - 1) * step + size]
