"""Time another build of the kernel, or other threads, against the installed kernel.

`python -m benchmarks.builds WHEEL` times the kernel of a wheel. Without the argument it times
threads that are started at each call, against torch's own.
"""

import argparse
import importlib.util
import tempfile
import zipfile
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from unittest import mock

import torch

from torchcwt import CWT, ApplyMask, Scalogram
from torchcwt._engine.native import kernel

from .comparing import OURS, Line, longer, pair, step
from .programs import denoiser
from .timing import Run, Timer
from .workloads import AUDIO, MAIN, OTHERS, PRIME, Workload

_INSTALLED, _CPU = "as installed", torch.device("cpu")


def _transform(work: Workload) -> Run:
    return partial(CWT(**work.options), work.signal(_CPU))


def _cases() -> Iterator[tuple[str, Callable[[], Run]]]:
    """Yield each case's name, and a function that makes its layers and returns a run of them."""
    for work in *MAIN, PRIME, *OTHERS:
        yield f"`CWT`, {work.name}", partial(_transform, work)
    x, cwt = AUDIO.signal(_CPU), partial(CWT, **AUDIO.options)
    frames = partial(Scalogram, hop_length=128, log=True, **AUDIO.options)
    yield "`Scalogram`, one signal", lambda: partial(frames(), x[0])
    yield "`Scalogram` with backward", lambda: step(frames(), x)
    mask = torch.rand(frames()(x).shape)
    yield "`ApplyMask` with backward", lambda: step(partial(ApplyMask(frames()), mask=mask), x)
    yield "round trip with backward", lambda: step(pair(cwt()), x)
    yield "the same with `Shrinkage`", lambda: step(denoiser(cwt()), x)


def _copy_of(build: kernel.KernelBuild, wheel: Path | None, folder: Path) -> kernel.KernelBuild:
    """Load `build` a second time: from `wheel`, or from its own file and without torch's pool."""
    own = Path(str(build.module.__file__))
    copy = folder / own.name
    if wheel:
        copy.write_bytes(zipfile.ZipFile(wheel).read(f"torchcwt/_engine/native/{own.name}"))
    else:
        copy.write_bytes(own.read_bytes())
    spec = importlib.util.spec_from_file_location(f"_{build.name}", copy)
    assert spec is not None
    module = importlib.util.module_from_spec(spec)
    module.use_openmp(kernel._openmp_entry_point() if wheel else 0)  # noqa: SLF001
    return replace(build, module=module)


def _under(build: kernel.KernelBuild, make: Callable[[], Run]) -> Run:
    """Return the run that `make` gives, with `build` selected whenever it is called."""
    with mock.patch.object(kernel, "SELECTED", build):
        run = make()

    def selected() -> object:
        kernel.SELECTED = build
        return run()

    return selected


def lines(timer: Timer, wheel: Path | None) -> Iterator[Line]:
    if (installed := kernel.SELECTED) is None:
        raise SystemExit(f"this needs the kernel. {kernel.explain()}")
    # Windows cannot remove a library that is loaded.
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        builds = {OURS: _copy_of(installed, wheel, Path(folder)), _INSTALLED: installed}
    for case, make in _cases():
        runs = {name: _under(build, make) for name, build in builds.items()}
        yield longer(case, timer.medians(runs), _INSTALLED)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m benchmarks.builds", description=__doc__)
    parser.add_argument("wheel", type=Path, nargs="?", help="a wheel for this platform")
    timer = Timer(_CPU, 45, torch.get_num_threads(), budget=3)
    for line in lines(timer, parser.parse_args().wheel):
        print(*line, sep=" | ", flush=True)
