"""Measure the peak memory and the time of `examples.classify` on large invented data sets."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

_SIZES = (9000, 100), (3600, 500), (10, 20_000)  # The series in each split, and their length.


def _write(folder: Path, count: int, length: int) -> None:
    """Write a data set of noisy bursts, whose class is the place of the burst."""
    rng, t = np.random.default_rng(0), np.arange(length)
    folder.mkdir()
    for split in "TRAIN", "TEST":
        labels = np.arange(count) % 5
        bursts = np.sin(0.3 * t) * np.exp(-((20 * t / length - 3 * labels[:, None] - 4) ** 2))
        series = 2 * bursts + rng.standard_normal(bursts.shape)
        np.savetxt(folder / f"{folder.name}_{split}.tsv", np.c_[labels, series], "%.6g", "\t")


def main() -> None:
    for count, length in _SIZES:
        with tempfile.TemporaryDirectory() as folder:
            _write(Path(folder, "Bursts"), count, length)
            start = time.perf_counter()
            with subprocess.Popen([sys.executable, "-m", "examples.classify", folder]) as process:
                _, status, usage = os.wait4(process.pid, 0)
            if status:
                sys.exit("error: examples.classify failed")
        gigabytes = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9
        seconds = time.perf_counter() - start
        print(f"{count} series of {length} samples: {gigabytes:.1f} GB, {seconds:.0f} s")


if __name__ == "__main__":
    main()
