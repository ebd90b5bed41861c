"""Builds the optional C++ kernel, once for each instruction set. The rest is in pyproject.toml."""

import platform
import sysconfig
from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

SOURCES = Path("torchcwt/_engine/native/src")
FLAGS = ["-std=c++17", "-O3", "-g0", "-ffp-contract=fast", "-fno-math-errno", "-fvisibility=hidden"]
# The limited API lets one build serve all versions of Python, but free-threaded ones lack it.
LIMITED_API = not sysconfig.get_config_var("Py_GIL_DISABLED")
MODULES: dict[str, list[str]] = {"_simd128": []}
if platform.machine().lower() in ("x86_64", "amd64"):
    AVX2 = ["-mavx2", "-mfma", "-mtune=skylake"]  # The generic tuning splits unaligned vectors.
    MODULES |= {"_avx2": AVX2, "_avx512": [*AVX2, "-mavx512f"]}


class OneAtATime(build_ext):
    """Builds the modules in turn, because they share a source file and so an object file's name."""

    def build_extensions(self) -> None:
        self.parallel = None
        super().build_extensions()


setup(
    ext_modules=[
        Extension(
            f"torchcwt._engine.native.{name}",
            [str(SOURCES / "module.cpp")],
            depends=[str(header) for header in SOURCES.glob("*.hpp")],
            define_macros=[("MODULE", name)],
            extra_compile_args=[*FLAGS, *flags],
            extra_link_args=["-pthread"],
            py_limited_api=LIMITED_API,
            optional=True,
        )
        for name, flags in MODULES.items()
    ],
    cmdclass={"build_ext": OneAtATime},
    options={"bdist_wheel": {"py_limited_api": "cp311"}} if LIMITED_API else {},
)
