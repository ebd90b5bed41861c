"""Builds the optional C++ kernel, once for each instruction set. The rest is in pyproject.toml.

On Linux and macOS the system's compiler builds it. MSVC lacks the vector types that it is written
in, so on Windows Zig does, which is Clang with the libraries of every platform. Zig also builds for
other platforms: set TORCHCWT_PLATFORM to a key of `ZIG_TARGETS`, and TORCHCWT_PYTHON to the folder
of a Python installation for that platform, whose headers it needs.
"""

import os
import platform
import subprocess
import sys
import sysconfig
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext
from setuptools.errors import CompileError

SOURCES = Path("torchcwt/_engine/native/src")
FAILURE_LOG = "build_failure.txt"  # This lies beside kernel.py, which shows it to the user.
FLAGS = ["-std=c++17", "-O3", "-g0", "-ffp-contract=fast", "-fno-math-errno", "-fvisibility=hidden"]
# The keys are the wheels' platform tags. The versions are the oldest that torch 2.6 runs on.
ZIG_TARGETS = {
    "win_amd64": "x86_64-windows-gnu",
    "manylinux_2_28_x86_64": "x86_64-linux-gnu.2.28",
    "manylinux_2_28_aarch64": "aarch64-linux-gnu.2.28",
    "macosx_11_0_arm64": "aarch64-macos.11.0",
}

OTHER_PLATFORM = os.environ.get("TORCHCWT_PLATFORM")
PLATFORM = OTHER_PLATFORM or sysconfig.get_platform().replace("-", "_")
IS_WINDOWS = PLATFORM == "win_amd64"
USES_ZIG = IS_WINDOWS or bool(OTHER_PLATFORM)
if USES_ZIG and PLATFORM not in ZIG_TARGETS:
    sys.exit(f"TORCHCWT_PLATFORM={PLATFORM!r} is unknown; use one of {', '.join(ZIG_TARGETS)}")
# The limited API lets one build serve all versions of Python, but free-threaded ones lack it.
LIMITED_API = bool(OTHER_PLATFORM) or not sysconfig.get_config_var("Py_GIL_DISABLED")

MODULES: dict[str, list[str]] = {"_simd128": []}
if (PLATFORM if USES_ZIG else platform.machine()).lower().endswith(("x86_64", "amd64")):
    # GCC's generic tuning splits unaligned vectors. Clang needs one more register, GCC's deep
    # inlining and the source's order of instructions to stay within 10% of GCC's speed.
    CLANG = "-fomit-frame-pointer -mllvm -inline-threshold=1500 -mllvm -enable-misched=false"
    AVX2 = ["-mavx2", "-mfma", *(CLANG.split() if USES_ZIG else ["-mtune=skylake"])]
    MODULES |= {"_avx2": AVX2, "_avx512": [*AVX2, "-mavx512f"]}


class BuildKernel(build_ext):
    """Builds the modules, and leaves the compiler's messages in the package if any fails."""

    def run(self) -> None:
        self.parallel = None  # The modules share a source file, and so an object file's name.
        self.failures: list[str] = []
        super().run()
        log = Path(self.get_ext_fullpath(self.extensions[0].name)).with_name(FAILURE_LOG)
        log.unlink(missing_ok=True)
        if self.failures:
            log.parent.mkdir(parents=True, exist_ok=True)
            log.write_text(self.failures[0], encoding="utf-8")

    def get_ext_filename(self, fullname: str) -> str:
        if not OTHER_PLATFORM:
            return super().get_ext_filename(fullname)
        return os.path.join(*fullname.split(".")) + (".pyd" if IS_WINDOWS else ".abi3.so")

    def build_extension(self, extension: Extension) -> None:
        messages: list[str] = []
        try:
            with copying_stderr(messages):
                (self.build_with_zig if USES_ZIG else super().build_extension)(extension)
        except Exception as error:
            self.failures.append("".join([*messages, str(error)]))
            raise CompileError(str(error)) from error  # This is not fatal to an optional extension.

    def build_with_zig(self, extension: Extension) -> None:
        python = Path(os.environ["TORCHCWT_PYTHON"] if OTHER_PLATFORM else sys.base_prefix)
        headers = python / "include" if IS_WINDOWS else next(python.glob("include/python3*"))
        output, scratch = Path(self.get_ext_fullpath(extension.name)), Path(self.build_temp)
        for folder in output.parent, scratch:
            folder.mkdir(parents=True, exist_ok=True)
        options = [*extension.extra_compile_args, "-fPIC", "-isystem", headers]
        if not LIMITED_API:
            options.append("-DPy_GIL_DISABLED")  # On Windows, Python's headers do not say so.
        compiled = scratch / "module.o"
        zig(*options, "-c", *extension.sources, "-o", compiled)
        # Zig builds its C++ library anew for each set of -m flags, so the linking gets none.
        zig("-O3", "-s", "-shared", compiled, *link_options(python, scratch), "-o", output)


def zig(*arguments: str | Path) -> None:
    compiler = sys.executable, "-m", "ziglang", "c++", "-target", ZIG_TARGETS[PLATFORM]
    subprocess.run([*compiler, *arguments], check=True)


def link_options(python: Path, scratch: Path) -> list[str | Path]:
    """Return Zig's options for linking a module for the installation `python`."""
    if IS_WINDOWS:  # The module's own import library is kept out of the package.
        library = "python3.lib" if LIMITED_API else f"python3{sys.version_info.minor}t.lib"
        return [python / "libs" / library, f"-Wl,--out-implib,{scratch / 'module.lib'}"]
    # If Zig's `operator new` were exported, the system's would replace it, and throw foreign
    # exceptions.
    if "macos" in PLATFORM:
        hiding = "-fvisibility-global-new-delete=force-hidden"
        source = (
            "-std=c++17",
            "-D_LIBCPP_DISABLE_VISIBILITY_ANNOTATIONS",
            SOURCES / "hidden_new.cpp",
        )
        return [hiding, *source, "-undefined", "dynamic_lookup"]
    (script := scratch / "exports.map").write_text("{ global: PyInit_*; local: *; };")
    return [f"-Wl,--version-script={script}"]


@contextmanager
def copying_stderr(messages: list[str]) -> Iterator[None]:
    """Append to `messages` what this process and its children write to standard error."""
    with tempfile.TemporaryFile() as file:
        original = os.dup(2)
        os.dup2(file.fileno(), 2)
        try:
            yield
        finally:
            os.dup2(original, 2)
            os.close(original)
            file.seek(0)
            written = file.read()
            os.write(2, written)
            messages.append(written.decode(errors="replace"))


wheel_options = {"py_limited_api": "cp311"} if LIMITED_API else {}
setup(
    ext_modules=[
        Extension(
            f"torchcwt._engine.native.{name}",
            [(SOURCES / "module.cpp").as_posix()],
            depends=[header.as_posix() for header in SOURCES.glob("*.hpp")],
            extra_compile_args=[*FLAGS, *flags, f"-DMODULE={name}"],
            extra_link_args=["-pthread"],
            py_limited_api=LIMITED_API,
            optional=not OTHER_PLATFORM,  # A wheel that is made for others must have the kernel.
        )
        for name, flags in MODULES.items()
    ],
    cmdclass={"build_ext": BuildKernel},
    options={"bdist_wheel": wheel_options | ({"plat_name": PLATFORM} if OTHER_PLATFORM else {})},
)
