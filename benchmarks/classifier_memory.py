"""Measure the peak memory and the time of `examples.classify` on large invented data sets."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

# The series in each split, their channels and their length.
_SIZES = (9000, 1, 100), (3600, 1, 500), (200, 32, 500), (10, 1, 20_000)


def _write(path: Path, count: int, channels: int, length: int) -> None:
    """Write a data set of noisy bursts, whose class is the place of the burst."""
    rng, t, y = np.random.default_rng(0), np.arange(length), np.arange(count) % 5
    bursts = np.sin(0.3 * t) * np.exp(-((20 * t / length - 3 * y[:, None, None] - 4) ** 2))
    train, test = 2 * bursts + rng.standard_normal((2, count, channels, length))
    np.savez(path, X_train=train, y_train=y, X_test=test, y_test=y)


def main() -> None:
    for count, channels, length in _SIZES:
        with tempfile.TemporaryDirectory() as folder:
            _write(Path(folder, "Bursts.npz"), count, channels, length)
            start = time.perf_counter()
            with subprocess.Popen([sys.executable, "-m", "examples.classify", folder]) as process:
                _, status, usage = os.wait4(process.pid, 0)
            if status:
                sys.exit("error: examples.classify failed")
        gigabytes = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9
        seconds = time.perf_counter() - start
        print(f"{count} x {channels} x {length}: {gigabytes:.1f} GB, {seconds:.0f} s")


if __name__ == "__main__":
    main()
