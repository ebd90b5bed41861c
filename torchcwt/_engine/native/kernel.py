"""Finding the builds of the C++ kernel that this processor can run, and selecting one."""

import ctypes
import os
from dataclasses import dataclass
from functools import cache
from importlib import import_module
from types import ModuleType

from ..._threads import torch_function

_VECTOR_BYTES = {"avx512": 64, "avx2": 32, "simd128": 16}


@dataclass(frozen=True)
class KernelBuild:
    """The kernel, compiled for one instruction set."""

    name: str
    module: ModuleType
    vector_bytes: int


def available() -> dict[str, KernelBuild]:
    """Return the builds that this processor can run, by name, with the widest vectors first."""
    narrowest = _load("simd128")
    widest = narrowest.module.widest() if narrowest else 0
    builds = (_load(name) for name, size in _VECTOR_BYTES.items() if size <= widest)
    return {build.name: build for build in builds if build}


@cache
def _load(name: str) -> KernelBuild | None:
    try:
        module = import_module(f"{__package__}._{name}")
    except ImportError:
        return None
    module.use_openmp(_openmp_entry_point())
    # OpenMP's threads do not survive a fork, and a child that used it would wait for them for ever.
    if hasattr(os, "register_at_fork"):  # Windows has no fork.
        os.register_at_fork(after_in_child=lambda: module.use_openmp(0))
    return KernelBuild(name, module, _VECTOR_BYTES[name])


def _openmp_entry_point() -> int:
    """Return the address of `GOMP_parallel` in torch's OpenMP runtime, or 0 if it has none."""
    return ctypes.cast(torch_function("GOMP_parallel"), ctypes.c_void_p).value or 0


def _select(requested: str) -> KernelBuild | None:
    """Return the build that `TORCHCWT_BACKEND` asks for, or None for the torch backend."""
    if requested == "torch":
        return None
    builds = available()
    if not requested or (requested == "native" and builds):
        return next(iter(builds.values()), None)
    if requested not in builds:
        names = ", ".join(["torch", *(["native", *builds] if builds else [])])
        raise ValueError(
            f"TORCHCWT_BACKEND={requested!r} is not available here; unset it or use one of: "
            f"{names}. The kernel is built by `pip install`, where there is GCC or Clang"
        )
    return builds[requested]


SELECTED = _select(os.environ.get("TORCHCWT_BACKEND", "").strip().lower())
