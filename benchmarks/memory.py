"""Measuring peak memory, with each case in a process of its own. This works only on Linux."""

import json
import subprocess
import sys
import time
from pathlib import Path

import torch

from torchcwt import CWT, Scalogram

from .workloads import AUDIO, LONG


def measure(case: str) -> dict[str, float]:
    """Run the case "hour" or "million" in a new process.

    The result has the peak bytes beyond the input as "extra", the "output" bytes, and the
    "seconds".
    """
    command = [sys.executable, "-m", "benchmarks.memory", case]
    return json.loads(subprocess.run(command, capture_output=True, check=True).stdout)


def _status(field: str) -> int:
    """Return a field of this process's memory status, in bytes."""
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(int(line.split()[1]) * 1024 for line in lines if line.startswith(field))


def _main(case: str) -> None:
    """Pool an hour of audio, or transform a million samples, and print the result as JSON."""
    x = torch.randn(1_000_000 if case == "million" else 3600 * int(AUDIO.rate))
    before, start = _status("VmRSS"), time.perf_counter()
    if case == "million":
        output = CWT(**{**LONG.options, "n_scales": 150})(x)
    else:
        output = Scalogram(hop_length=160, **AUDIO.options)(x)
    seconds, extra = time.perf_counter() - start, _status("VmHWM") - before
    print(json.dumps({"extra": extra, "output": output.nbytes, "seconds": seconds}))


if __name__ == "__main__":
    _main(sys.argv[1])
