"""Slicing and summing along the last axis of periodic sequences. `take` and `wrap` are adjoint."""

import torch
import torch.nn.functional as F
from torch import Tensor


def pad_or_crop(x: Tensor, size: int) -> Tensor:
    """Bring `x` (..., n) to (..., size), by cropping its end or by appending zeros.

    This avoids `F.pad`, which on Apple's MPS is not safe for five axes or more.
    """
    if (missing := size - x.shape[-1]) > 0:
        return torch.cat([x, x.new_zeros(*x.shape[:-1], missing)], -1)
    return x[..., :size] if missing else x


def take(x: Tensor, start: int, count: int) -> Tensor:
    """Read `count` elements of the periodic `x` (..., period), from index `start`.

    The result (..., count) is a view if the elements do not wrap around.
    """
    period = int(x.shape[-1])
    start %= period
    if start + count <= period:
        return x[..., start : start + count]
    turns, rest = divmod(start + count - period, period)
    # Up to torch 2.11, Apple's MPS cannot `tile` or `repeat` a complex tensor.
    middle = [x[..., None, :].expand(*x.shape[:-1], turns, period).flatten(-2)] if turns else []
    return torch.cat([x[..., start:], *middle, x[..., :rest]], -1)


def wrap(y: Tensor, start: int, period: int) -> Tensor:
    """Sum the elements of `y` (..., n) whose indices are equal modulo `period`.

    The first element of `y` has the index `start`. The result has the shape (..., period). Applied
    to a spectrum this is aliasing, and applied to an impulse response it is periodic summation.
    """
    start %= period
    turns = -(-(start + y.shape[-1]) // period)
    if turns * period != y.shape[-1]:
        y = F.pad(y, (start, turns * period - start - y.shape[-1]))
    return y if turns <= 1 else y.unflatten(-1, (turns, period)).sum(-2)


def add_wrapped(total: Tensor, y: Tensor, start: int) -> None:
    """Add `wrap(y, start, period)` to `total` (..., period), in place."""
    if start + y.shape[-1] <= total.shape[-1]:
        total.narrow(-1, start, y.shape[-1]).add_(y)
    else:
        total.add_(wrap(y, start, total.shape[-1]))


def reverse(x: Tensor) -> Tensor:
    """Return x[-k] for each index k of the periodic `x` (..., period)."""
    return torch.cat([x[..., :1], x[..., 1:].flip(-1)], -1)


def overlap_add(blocks: Tensor, step: int) -> Tensor:
    """Add up `blocks` (..., count, size) that start `step` elements apart.

    The result has the shape (..., (count - 1) * step + size). This is the adjoint of `unfold`.
    """
    *lead, count, size = blocks.shape
    if count == 1:
        return blocks[..., 0, :]
    pieces = blocks.split(step, -1)
    total = blocks.new_zeros(*lead, count + len(pieces) - 1, step)
    for i, piece in enumerate(pieces):
        total[..., i : i + count, : piece.shape[-1]] += piece
    return total.flatten(-2)[..., : (count - 1) * step + size]
