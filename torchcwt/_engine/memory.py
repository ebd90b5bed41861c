"""Allocating large outputs."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

_HUGE_BYTES = 2**22  # From this size NumPy asks Linux for huge pages.
_PAGE_BYTES = 2**21


def empty(shape: Sequence[int], dtype: torch.dtype, device: torch.device) -> Tensor:
    """Like `torch.empty`, but on a CPU on huge pages, which take a quarter of the time to touch."""
    size = math.prod(shape) * dtype.itemsize
    if size < _HUGE_BYTES or device.type != "cpu":
        return torch.empty(shape, dtype=dtype, device=device)
    raw = np.empty(size + 2 * _PAGE_BYTES, np.uint8)  # The slack is never touched.
    aligned = raw[-raw.ctypes.data % _PAGE_BYTES :][:size]
    flat = torch.from_numpy(aligned.view(str(dtype).removeprefix("torch.")))
    # Threads that share a block would fault on the same page and both clear it. So each touches a
    # part of its own first, in enough places for torch to split the work.
    flat[:: max(1, len(flat) // (2**15 * torch.get_num_threads() + 1))].zero_()
    return flat.view(shape)
