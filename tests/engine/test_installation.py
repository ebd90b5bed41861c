"""Building the kernel for Windows, choosing a build, and explaining why there is none."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from numpy._core._multiarray_umath import __cpu_features__ as features

import torchcwt
from torchcwt._engine.native import kernel

ROOT = Path(__file__).parents[2]
needs_kernel = pytest.mark.skipif(not kernel.available(), reason="needs the kernel")
needs_sources = pytest.mark.skipif(
    os.name != "posix" or not (ROOT / "setup.py").exists(), reason="needs setup.py on Unix"
)


def build_as_on_windows(folder, zig):
    """Run setup.py with the program `zig` in place of Zig, and return the files that it makes."""
    (folder / "ziglang.py").write_text(zig)
    windows = {"_PYTHON_HOST_PLATFORM": "win-amd64", "PYTHONPATH": str(folder)}
    command = sys.executable, "setup.py", "-q", "build_ext", "-b", folder, "-t", folder / "temp"
    subprocess.run(command, cwd=ROOT, env=os.environ | windows, check=True, capture_output=True)
    files = folder.glob("torchcwt/_engine/native/*")
    return {file.name.split(".")[0]: file.read_text().split() for file in files}


@needs_sources
def test_windows_builds_every_module_with_zig(tmp_path):
    log = tmp_path / "torchcwt/_engine/native/build_failure.txt"
    log.parent.mkdir(parents=True)
    log.write_text("This is from an earlier build, and must go.")
    # Each output lists the arguments that led to it.
    zig = """import sys
compiled = [open(name).read() for name in sys.argv[:-1] if name.endswith(".o")]
print(*compiled, "then", *sys.argv, file=open(sys.argv[-1], "w"))"""
    built = build_as_on_windows(tmp_path, zig)
    assert built.keys() == {"_simd128", "_avx2", "_avx512"}
    for name, words in built.items():
        _, compiling, linking = " ".join(words).split("then ")
        assert f"-DMODULE={name}" in compiling
        assert ("-mavx2" in compiling) == (name != "_simd128")
        assert "-mavx" not in linking
        assert "python3" in linking
        assert all("-target x86_64-windows-gnu" in step for step in (compiling, linking))


@needs_sources
def test_a_failed_build_is_no_error_and_leaves_its_messages(tmp_path):
    built = build_as_on_windows(tmp_path, "raise SystemExit('Überlauf')")
    assert built.keys() == {"build_failure"}
    assert built["build_failure"][0] == "Überlauf"


@needs_kernel
def test_the_widest_build_that_the_processor_runs_comes_first():
    has_avx2 = features.get("AVX2") and features.get("FMA3")
    expected = "avx512" if features.get("AVX512F") else "avx2" if has_avx2 else "simd128"
    assert next(iter(kernel.available())) == expected


@pytest.mark.skipif(
    sys.platform == "darwin" or not torch.backends.openmp.is_available(), reason="needs OpenMP"
)
def test_the_kernel_finds_torchs_threads():
    assert kernel._openmp_entry_point()


@pytest.mark.parametrize(
    ("error", "file", "advice"),
    [
        (ImportError("bad ELF"), "other", r"does not load \(bad ELF\). Install"),
        (ModuleNotFoundError(), "a/b/c/build_failure.txt", r"(?s)failed to compile.*no Python\.h$"),
        (ModuleNotFoundError(), "setup.py", "imported from its sources.*pip install -e"),
        (ModuleNotFoundError(), "other", "has no kernel simd128 for this Python"),
    ],
)
def test_each_cause_of_a_missing_kernel_has_its_advice(error, file, advice, tmp_path, monkeypatch):
    (folder := tmp_path / "a/b/c").mkdir(parents=True)
    (tmp_path / file).write_text("no Python.h")
    monkeypatch.setattr(kernel, "_FOLDER", folder)
    monkeypatch.setattr(kernel, "_load", lambda name: None)
    monkeypatch.setattr(kernel, "_IMPORT_ERRORS", {"simd128": error})
    with pytest.raises(ValueError, match=advice) as refusal:
        kernel._select("native")
    assert str(refusal.value).endswith(kernel.explain())


@needs_kernel
def test_the_fastest_backend_needs_no_advice(monkeypatch):
    monkeypatch.setattr(kernel, "SELECTED", next(iter(kernel.available().values())))
    assert kernel.explain() == "This is the fastest backend for this processor."


def test_the_environment_forces_torch_and_the_command_says_so(monkeypatch):
    monkeypatch.setenv("TORCHCWT_BACKEND", "torch")
    printed = subprocess.check_output([sys.executable, "-m", "torchcwt"], text=True).splitlines()
    assert printed[0].startswith(f"torchcwt {torchcwt.__version__} in ")
    assert printed[2] == "backend: torch"
    assert printed[3].startswith("TORCHCWT_BACKEND selects a slower") == bool(kernel.available())
