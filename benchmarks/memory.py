"""Measuring peak memory, with each case in a process of its own. This works only on Linux."""

import json
import subprocess
import sys
import time
from pathlib import Path

import torch

from torchcwt import CWT, ICWT, ApplyMask, Scalogram, Shrinkage

from .comparing import Line
from .workloads import AUDIO, LONG


def line(case: str, label: str, output: str = "the output") -> Line:
    """Return the line of the table for one of the cases of `measure`."""
    used = measure(case)
    return Line(
        f"{label}: peak memory beyond the input",
        f"{used['extra'] / 1e6:.0f} MB",
        f"{output}: {used['output'] / 1e6:.0f} MB",
        f"{used['extra'] / used['output']:.2f} times as much",
    )


def measure(case: str) -> dict[str, float]:
    """Run the case "hour", "million", "denoiser", "mask" or "long mask" in a new process.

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
    """Run one case, and print the result as JSON.

    The cases pool an hour of audio, transform a million samples, take a denoiser's training step,
    mask 8 x 160,000 samples forward and backward, and mask 16 million samples.
    """
    shapes = {"hour": (3600 * int(AUDIO.rate),), "million": (1_000_000,), "mask": (8, 160_000)}
    shapes |= {"long mask": (16_000_000,), "denoiser": (AUDIO.batch, AUDIO.samples)}
    shape, training = shapes[case], case in ("mask", "denoiser")
    x = torch.randn(shape, requires_grad=training)
    mask = torch.rand(*shape[:-1], AUDIO.rows + 2, shape[-1] // 128 if "mask" in case else 1)
    mask.requires_grad_(training)
    before, start = _status("VmRSS"), time.perf_counter()
    if case == "million":
        output = CWT(**{**LONG.options, "n_scales": 150})(x)
    elif case == "denoiser":
        cwt = CWT(**AUDIO.options)
        ICWT(cwt)(Shrinkage(cwt, noise=0.4)(output := cwt(x))).square().sum().backward()
    elif case == "hour":
        output = Scalogram(hop_length=160, **AUDIO.options)(x)
    else:
        output = ApplyMask(Scalogram(hop_length=128, compensate=True, **AUDIO.options))(x, mask)
        if training:
            output.square().sum().backward()
    seconds, extra = time.perf_counter() - start, _status("VmHWM") - before
    print(json.dumps({"extra": extra, "output": output.nbytes, "seconds": seconds}))


if __name__ == "__main__":
    _main(sys.argv[1])
