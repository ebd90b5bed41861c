"""Allocating large outputs. Clearing their fresh pages can be half the time of a transform."""

import ctypes
import mmap
import sys
from collections.abc import Sequence

import torch
from torch import Tensor

_PAGE_BYTES = 2**21
_madvise = ctypes.CDLL(None).madvise if sys.platform == "linux" else None


def empty(shape: Sequence[int], dtype: torch.dtype, device: torch.device) -> Tensor:
    """`torch.empty`, on Linux on huge pages, which take a quarter of the time to touch."""
    result = torch.empty(shape, dtype=dtype, device=device)
    if _madvise and _is_large(result):
        start = -(-result.data_ptr() // _PAGE_BYTES) * _PAGE_BYTES
        size = (result.data_ptr() + result.nbytes - start) // _PAGE_BYTES * _PAGE_BYTES
        _madvise(ctypes.c_void_p(start), ctypes.c_size_t(size), mmap.MADV_HUGEPAGE)
    return result


def touched(shape: Sequence[int], dtype: torch.dtype, device: torch.device) -> Tensor:
    """The same, for threads that share each block: they would all fault on a page, and clear it."""
    result = empty(shape, dtype, device)
    if _is_large(result):  # In enough places for torch to split the work.
        result.view(-1)[:: max(1, result.numel() // (2**15 * torch.get_num_threads() + 1))].zero_()
    return result


def _is_large(tensor: Tensor) -> bool:
    return type(tensor) is Tensor and tensor.is_cpu and tensor.nbytes >= 2 * _PAGE_BYTES
