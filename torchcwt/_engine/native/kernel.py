"""Finding the builds of the C++ kernel that this processor can run, and selecting one."""

import ctypes
import os
import sys
from dataclasses import dataclass
from functools import cache
from importlib import import_module
from pathlib import Path
from types import ModuleType

from ..._threads import torch_function

_VECTOR_BYTES = {"avx512": 64, "avx2": 32, "simd128": 16}
_FOLDER = Path(__file__).parent
_FAILURE_LOG = "build_failure.txt"  # setup.py writes this.
_MAX_SHOWN = 2000  # So many characters of the compiler's messages are shown.
_IMPORT_ERRORS: dict[str, ImportError] = {}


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
    except ImportError as error:
        _IMPORT_ERRORS[name] = error
        return None
    module.use_openmp(_openmp_entry_point())
    # OpenMP's threads do not survive a fork, and a child that used it would wait for them for ever.
    if hasattr(os, "register_at_fork"):  # Windows has no fork.
        os.register_at_fork(after_in_child=lambda: module.use_openmp(0))
    return KernelBuild(name, module, _VECTOR_BYTES[name])


def _openmp_entry_point() -> int:
    """Return the address of threads.hpp's `OpenMpParallel` in torch, or 0 if it has none."""
    function = torch_function("_vcomp_fork" if sys.platform == "win32" else "GOMP_parallel")
    return ctypes.cast(function, ctypes.c_void_p).value or 0


def explain() -> str:
    """Say why the fastest build of the kernel for this processor is not in use, and what to do."""
    if problem := _why_missing():
        return problem
    if next(iter(available().values())) != SELECTED:
        return "TORCHCWT_BACKEND selects a slower backend than the fastest one; unset it."
    return "This is the fastest backend for this processor."


def _why_missing() -> str | None:
    """Explain the first build that this processor could run but that does not load, if any."""
    available()
    if not _IMPORT_ERRORS:
        return None
    (name, error), *_ = _IMPORT_ERRORS.items()
    if not isinstance(error, ModuleNotFoundError):
        return (
            f"The kernel {name} does not load ({error}). Install torchcwt again, with this Python."
        )
    if (log := _FOLDER / _FAILURE_LOG).exists():
        return (
            f"The kernel {name} failed to compile when torchcwt was installed. Install a wheel, or "
            "mend the cause and install again. Linux needs g++ and Python's headers, and macOS "
            f"needs `xcode-select --install`. The messages in {log} begin:\n\n"
            + log.read_text(encoding="utf-8")[:_MAX_SHOWN]
        )
    if ((root := _FOLDER.parents[2]) / "setup.py").exists():
        return (
            f"torchcwt is imported from its sources in {root}, where no kernel has been built for "
            "this Python. Run `pip install -e .` there, or start Python in another folder."
        )
    return (
        f"{_FOLDER} has no kernel {name} for this Python. Install torchcwt again, with this Python."
    )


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
            f"{names}. {_why_missing() or ''}".strip()
        )
    return builds[requested]


SELECTED = _select(os.environ.get("TORCHCWT_BACKEND", "").strip().lower())
