"""Working through large tensors in blocks, so that the workspace stays small."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from .._modes import differentiating, tracing, transforming

_SIGNALS = 2**22  # Coefficients that are transformed at once, unless one signal has more.


def block_size(like: Tensor, each: int) -> int:
    """How many items of `each` values make a block: one for a CPU's cache, or to fill a GPU."""
    most = 2**16 * torch.get_num_threads() if like.is_cpu else 2**21
    return max(most // max(each, 1), 1)


def signals_at_once(coefficients: int) -> int:
    """For signals that each give so many."""
    return max(_SIGNALS // coefficients, 1)


def over_signals(function: Callable[..., Tensor], signals: Sequence[Tensor], rows: int) -> Tensor:
    """Apply a function of batches (batch, T), which transforms them to `rows`, to (..., T)."""
    *shape, length = signals[0].shape
    count = signals[0].shape[:-1].numel()
    parts = [x.reshape(count, length).split(signals_at_once(rows * length)) for x in signals]
    result = joined((function(*part) for part in zip(*parts, strict=True)), 0, count)
    return result.reshape(*shape, *result.shape[1:])


def over_blocks(
    function: Callable[..., Tensor],
    blocks: Iterable[Any],
    dim: int,
    size: int,
    spare: Tensor | None = None,
) -> Tensor:
    """`joined` results for each tuple of tensors. Backward computes each block again."""

    def run(block: Sequence[Tensor]) -> Tensor:
        if not differentiating(block) or transforming() or tracing():
            return function(*block)
        return checkpoint(function, *block, use_reentrant=False, preserve_rng_state=False)

    return joined(map(run, blocks), dim, size, spare)


def joined(pieces: Iterable[Tensor], dim: int, size: int, spare: Tensor | None = None) -> Tensor:
    """`torch.cat` to a known size.

    Unless autograd looks on, it holds one piece at a time, and writes them to any `spare` tensor.
    """
    rest = iter(pieces)
    first = next(rest)
    if first.shape[dim] == size:
        return first
    if differentiating([first]) or tracing():
        return torch.cat([first, *rest], dim)
    shape, start = list(first.shape), first.shape[dim]
    shape[dim] = size
    result = first.new_empty(shape) if spare is None else spare
    result.narrow(dim, 0, start).copy_(first)
    for piece in rest:
        result.narrow(dim, start, piece.shape[dim]).copy_(piece)
        start += piece.shape[dim]
    return result


def unit_peak(x: Tensor, dims: int | tuple[int, ...] = -1) -> Tensor:
    """A divisor that brings `x` near 1, so that its squares neither overflow nor vanish."""
    peak = x.detach().abs().amax(dims, keepdim=True)
    return torch.exp2(torch.where(peak > torch.finfo(peak.dtype).tiny, peak, 1).log2().floor())
