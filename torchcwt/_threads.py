"""Access to the OpenMP runtime that torch has loaded, if it has one."""

import ctypes
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from pathlib import Path
from typing import Any

import torch


@cache
def torch_function(name: str) -> Any:
    """Return a C function of torch or of a library that it links to, or None if there is none."""
    library = torch._C.__file__  # noqa: SLF001
    if sys.platform == "win32":  # Windows does not search the libraries that one links to.
        library = str(Path(library).parent / "lib" / "libiomp5md.dll")
    try:
        return getattr(ctypes.CDLL(library), name)
    except (AttributeError, OSError):
        return None


@contextmanager
def single_threaded() -> Iterator[None]:
    """Keep the calling thread's torch operations from starting any other threads.

    Once a process has started GNU OpenMP's threads, a forked child hangs in its first parallel
    operation. Layers are built in this context, so that building one leaves a process fit to fork.
    Unlike `torch.set_num_threads`, it changes nothing for the process's other threads.
    """
    with ExitStack() as restore:
        count = torch.get_num_threads()
        if set_openmp := torch_function("omp_set_num_threads"):
            set_openmp(1)
            restore.callback(set_openmp, count)
        if set_mkl := torch_function("MKL_Set_Num_Threads_Local"):
            restore.callback(set_mkl, set_mkl(1))
        yield
