"""How the kernel shares a process: its memory, signals and forks. Each test has its own process."""

import subprocess
import sys

import pytest

from torchcwt._engine.native import kernel

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(kernel.SELECTED is None or sys.platform != "linux", reason="needs both"),
]


def output_of(program):
    command = [sys.executable, "-c", f"import os, torch\n{program}"]
    result = subprocess.run(command, capture_output=True, text=True, timeout=200)
    assert result.returncode == 0, result.stderr
    return result.stdout.split()


def test_the_workspace_of_many_threads_is_bounded_and_given_back():
    program = """
import gc
from benchmarks.memory import _status
from torchcwt import CWT
torch.set_num_threads(32)
x = torch.randn(500_000, dtype=torch.float64)
before = _status("VmRSS")
CWT(hop_length=64, f_min=0.01, n_scales=64)(x)
gc.collect()
print(_status("VmRSS") - before, _status("VmHWM") - before)
"""
    kept, peak = map(int, output_of(program))
    assert kept < 200e6
    assert peak < 700e6


@pytest.mark.parametrize("threads", [1, 3])
def test_a_signal_interrupts_a_call(threads):
    """The handler runs while the kernel does, so the output is left unfinished."""
    program = f"""
import signal
from torchcwt import Scalogram
from torchcwt._engine.native.plan import NativePlan
torch.set_num_threads({threads})
layer, x = Scalogram(hop_length=512, n_scales=300), torch.randn(48, 200_000)
run, kept = NativePlan._run, []
def timed_run(self, extension, x, filters, outputs, *rest):
    kept.append(outputs[0].fill_(-1))
    signal.setitimer(signal.ITIMER_REAL, 0.02)
    run(self, extension, x, filters, outputs, *rest)
NativePlan._run = timed_run
signal.signal(signal.SIGALRM, signal.default_int_handler)
try:
    layer(x)
except KeyboardInterrupt:
    print(bool((kept[0] == -1).any()))
NativePlan._run = run
print(bool((layer(x[0]) > 0).all()))
"""
    assert output_of(program) == ["True", "True"]


def test_it_loads_where_there_is_no_fork():
    program = (
        "import scipy.signal\ndel os.register_at_fork\nimport torchcwt\nprint(torchcwt.backend())"
    )
    assert output_of(program)[0] == "native"


def test_forked_workers_run_after_the_parent_has_built_layers():
    program = """
import copy, multiprocessing
from torchcwt import *
torch.set_num_threads(2)
before = len(os.listdir("/proc/self/task"))
rows = {"f_min": 0.001, "n_scales": 300}
cwt, frames = CWT(signal_length=50_000, **rows), Scalogram(hop_length=64, compensate=True, **rows)
learned = CWT("morse", learn=("scales", "shape"), **rows)
builders = (
    lambda: (ICWT(cwt), ICWT(learned), ApplyMask(frames), copy.deepcopy(cwt).double()),
    lambda: (Shrinkage(cwt), Shrinkage(learned)),
    lambda: (CWT(causal=True), CWT("vr"), CWT("cmor1.5-1.0", shapes=None), ScalogramLoss()),
    lambda: (Coherence(**rows), Synchrosqueezing(order=2, **rows)),
)
for build in builders:
    build()
    print(len(os.listdir("/proc/self/task")) - before)
def work(seed):
    return float(frames(torch.randn(4, 20_000)).exp().log().mean())
with multiprocessing.get_context("fork").Pool(2) as pool:
    print(all(mean > 0 for mean in pool.map_async(work, range(2)).get(20)), torch.get_num_threads())
"""
    assert output_of(program) == ["0", "0", "0", "0", "True", "2"]
