"""Working through large tensors in chunks, so that the workspace stays small."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from .._modes import in_func_transform, is_tracing, needs_autograd

_MAX_COEFFICIENTS = 2**22  # So many are transformed at once, unless a single signal has more.


def chunk_size(like: Tensor, item_size: int) -> int:
    """Return how many items of `item_size` values fit a CPU's cache, or keep a GPU busy."""
    n_values = 2**16 * torch.get_num_threads() if like.is_cpu else 2**21
    return max(n_values // max(item_size, 1), 1)


def signals_at_once(coefficients_per_signal: int) -> int:
    return max(_MAX_COEFFICIENTS // coefficients_per_signal, 1)


def map_signals(function: Callable[..., Tensor], signals: Sequence[Tensor], n_rows: int) -> Tensor:
    """Apply `function` to a few signals at a time, and join the results.

    Args:
        function: Takes a batch (batch, T) from each of `signals`, and returns (batch, *rest).
        signals: Tensors of one shape (..., T). The result has the shape (..., *rest).
        n_rows: How many rows of T values the function needs for each signal.
    """
    *shape, length = signals[0].shape
    count = signals[0].shape[:-1].numel()
    parts = [x.reshape(count, length).split(signals_at_once(n_rows * length)) for x in signals]
    result = concatenate((function(*part) for part in zip(*parts, strict=True)), 0, count)
    return result.reshape(*shape, *result.shape[1:])


def map_chunks(
    function: Callable[..., Tensor],
    chunks: Iterable[Any],
    dim: int,
    size: int,
    out: Tensor | None = None,
) -> Tensor:
    """Call `function` on each tuple of tensors in `chunks`, and `concatenate` the results.

    It uses activation checkpointing, so the backward pass computes each chunk again.
    """

    def run(chunk: Sequence[Tensor]) -> Tensor:
        if not needs_autograd(chunk) or in_func_transform() or is_tracing():
            return function(*chunk)
        return checkpoint(function, *chunk, use_reentrant=False, preserve_rng_state=False)

    return concatenate(map(run, chunks), dim, size, out)


def concatenate(pieces: Iterable[Tensor], dim: int, size: int, out: Tensor | None = None) -> Tensor:
    """Like `torch.cat`, for pieces whose sizes along `dim` are known to add up to `size`.

    If no gradient is needed, it holds only one piece at a time, and it may write into `out`.
    """
    rest = iter(pieces)
    first = next(rest)
    if first.shape[dim] == size:
        return first
    if needs_autograd([first]) or is_tracing():
        return torch.cat([first, *rest], dim)
    shape, start = list(first.shape), first.shape[dim]
    shape[dim] = size
    result = first.new_empty(shape) if out is None else out
    result.narrow(dim, 0, start).copy_(first)
    for piece in rest:
        result.narrow(dim, start, piece.shape[dim]).copy_(piece)
        start += piece.shape[dim]
    return result


def peak_scale(x: Tensor, dims: int | tuple[int, ...] = -1) -> Tensor:
    """Return a power of two near the peak of `x` over `dims`, which it keeps as axes of size 1.

    Dividing by it is exact, and keeps the squares of `x` from overflowing or vanishing.
    """
    peak = x.detach().abs().amax(dims, keepdim=True)
    return torch.exp2(torch.where(peak > torch.finfo(peak.dtype).tiny, peak, 1).log2().floor())
