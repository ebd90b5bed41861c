"""Finds the builds of the kernel that this processor can run, and chooses one."""

import ctypes
import os
from dataclasses import dataclass
from functools import cache
from importlib import import_module
from types import ModuleType

import torch

_VECTOR_BYTES = {"avx512": 64, "avx2": 32, "simd128": 16}


@dataclass(frozen=True)
class Kernel:
    """The compiled module for one instruction set."""

    name: str
    module: ModuleType
    vector_bytes: int


def available() -> dict[str, Kernel]:
    """By name, the widest first."""
    narrowest = _load("simd128")
    widest = narrowest.module.widest() if narrowest else 0
    kernels = (_load(name) for name, size in _VECTOR_BYTES.items() if size <= widest)
    return {kernel.name: kernel for kernel in kernels if kernel}


@cache
def _load(name: str) -> Kernel | None:
    try:
        module = import_module(f"{__package__}._{name}")
    except ImportError:
        return None
    module.use_openmp(_openmp())
    # OpenMP's threads do not survive a fork, and it would wait for them for ever.
    os.register_at_fork(after_in_child=lambda: module.use_openmp(0))
    return Kernel(name, module, _VECTOR_BYTES[name])


def _openmp() -> int:
    """The address at which torch's own OpenMP runtime starts its threads, or 0."""
    try:
        start = ctypes.CDLL(torch._C.__file__).GOMP_parallel  # noqa: SLF001
    except (AttributeError, OSError):
        return 0
    return ctypes.cast(start, ctypes.c_void_p).value or 0


def _choose(wish: str) -> Kernel | None:
    if wish == "torch":
        return None
    kernels = available()
    if not wish or (wish == "native" and kernels):
        return next(iter(kernels.values()), None)
    if wish not in kernels:
        names = ", ".join(["torch", *(["native", *kernels] if kernels else [])])
        raise ValueError(
            f"TORCHCWT_BACKEND={wish!r} is not available here; unset it or use one of: {names}. "
            "The kernel is built by `pip install`, where there is a C++ compiler"
        )
    return kernels[wish]


CHOSEN = _choose(os.environ.get("TORCHCWT_BACKEND", "").strip().lower())
