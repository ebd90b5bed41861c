"""Allocating large outputs.

The operating system clears each fresh page when it is first written to, and for a large output
that can take half the time of the transform.
"""

import ctypes
import mmap
import sys
from collections.abc import Sequence

import torch
from torch import Tensor

_PAGE_BYTES = 2**21
_madvise = ctypes.CDLL(None).madvise if sys.platform == "linux" else None


def empty(shape: Sequence[int], dtype: torch.dtype, device: torch.device) -> Tensor:
    """Like `torch.empty`, but on Linux it asks for huge pages, which fault four times as fast."""
    result = torch.empty(size=shape, dtype=dtype, device=device)
    if _madvise and _is_large(result):
        start = -(-result.data_ptr() // _PAGE_BYTES) * _PAGE_BYTES
        size = (result.data_ptr() + result.nbytes - start) // _PAGE_BYTES * _PAGE_BYTES
        _madvise(ctypes.c_void_p(start), ctypes.c_size_t(size), mmap.MADV_HUGEPAGE)
    return result


def empty_prefaulted(shape: Sequence[int], dtype: torch.dtype, device: torch.device) -> Tensor:
    """Like `empty`, but every page has been written to once.

    This is for an output that several threads fill together, chunk by chunk. They would otherwise
    all fault on the same page, and each would clear it.
    """
    result = empty(shape, dtype, device)
    if _is_large(result):  # This writes enough elements for torch to use all its threads.
        result.view(-1)[:: max(1, result.numel() // (2**15 * torch.get_num_threads() + 1))].zero_()
    return result


def _is_large(tensor: Tensor) -> bool:
    return type(tensor) is Tensor and tensor.nbytes >= 2 * _PAGE_BYTES and tensor.is_cpu
