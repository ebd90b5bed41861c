"""Working through a signal of any length in overlapping blocks, whose results are cross-faded."""

import math
from collections.abc import Callable

import numpy as np

from .._engine.sizes import fast_length
from .._progress import Progress


def subtract(
    x: np.ndarray,
    find: Callable[[np.ndarray, slice], np.ndarray],
    size: int,
    overlap: int,
    progress: Progress | None = None,
) -> None:
    """Subtract from the signal `x` (T,), in place, what `find` returns for each block.

    Args:
        find: Gets a block (n,) in float64 and its place in `x`, and returns a new array (n,).
        size: About the largest number of samples in a block. It is at least four overlaps.
        overlap: The least number of samples that two blocks share.
    """
    n_blocks = max(math.ceil((len(x) - overlap) / (size - overlap)), 1)
    # All blocks have one size, and so one plan. What that leaves over goes into their overlaps.
    size = min(fast_length(math.ceil((len(x) - overlap) / n_blocks) + overlap), len(x))
    size, earlier = len(x) if n_blocks == 1 else size, np.empty(0)
    starts = np.linspace(0, len(x) - size, n_blocks).round().astype(int).tolist()
    for start, stop in zip(starts, [*starts[1:], len(x)], strict=True):
        block = x[start : start + size].astype(np.float64)
        found = find(block, slice(start, start + size))
        rising = np.sin(np.linspace(0, math.pi / 2, len(earlier))) ** 2
        found[: len(earlier)] = earlier + rising * (found[: len(earlier)] - earlier)
        x[start:stop], earlier = (block - found)[: stop - start], found[stop - start :]
        if progress:
            progress.add(stop - start)
