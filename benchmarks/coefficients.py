"""Timing the full transform of a workload, by each library and by each of our backends."""

from functools import partial

from torch import Tensor

from torchcwt import CWT
from torchcwt._engine.native import kernel

from . import peers
from .comparing import DENSE, KERNELS, OURS, backend, best_fcwt, fcwt_runs
from .timing import Run, Timer
from .workloads import Workload, error

PERIODIC, FIRST, FLOOR = "periodic, no compensation", "first call", "allocate and fill"
DOUBLE, TORCH = "float64", "torch backend"
_NARROWER_BUILDS = {"avx2": "AVX2", "simd128": "128-bit vectors"}
TORCH_PERIODIC = "torch backend, periodic, no compensation"
VARIANTS = PERIODIC, FIRST, DOUBLE, *_NARROWER_BUILDS.values(), TORCH, TORCH_PERIODIC


def measure(work: Workload, timer: Timer, all_peers: bool) -> tuple[dict[str, float], float]:
    """Return the seconds of each contestant, and the relative error of our worst row."""
    x, bare = work.signal(timer.device), {"boundary": "periodic", "compensate": False}
    runs: dict[str, Run] = {}
    errors = []

    def enter(name: str, signals: Tensor, forced: str | None = None, **options: object) -> None:
        layer = CWT(**work.options, **options)  # type: ignore[arg-type]
        run: Run = partial(layer, signals)
        runs[name] = backend(forced)(run) if forced else run
        got = layer.split(runs[name]()).wavelet[0]  # type: ignore[arg-type]
        errors.append(error(got, work.expected(x, layer.boundary)[:, : work.samples], 1e-5, name))

    enter(OURS, x)
    enter(PERIODIC, x, None, **bare)
    runs[FIRST] = lambda: CWT(**work.options)(x)
    if timer.device.type == "cpu":
        enter(DOUBLE, x.double())
        for build, name in _NARROWER_BUILDS.items():
            if build in KERNELS and KERNELS[build] != kernel.SELECTED:
                enter(name, x, build)
        enter(TORCH, x, "torch")
        enter(TORCH_PERIODIC, x, "torch", **bare)
    runs |= fcwt_runs(work, x, timer)
    if all_peers:
        runs |= {"ssqueezepy": peers.ssqueezepy(work, x), "PyWavelets": peers.pywavelets(work, x)}
        runs |= {"ptwt": peers.ptwt(work, x), DENSE: peers.dense(work, x)}
    runs[FLOOR] = peers.floor(work, x)
    return best_fcwt(timer.medians(runs)), max(errors)
