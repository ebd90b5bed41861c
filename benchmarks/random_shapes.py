"""Timing workloads that are drawn at random, to show that nothing is tuned to the fixed ones.

`python -m benchmarks.random_shapes SEED` prints every draw, for any seed.
"""

import argparse
import math
import statistics
import warnings
from collections.abc import Iterator
from functools import partial

import numpy as np
import torch

from torchcwt import CWT, CWTWarning, Scalogram

from . import peers
from .comparing import FCWT, OURS, best_fcwt, fcwt_runs, step, table
from .timing import Timer
from .workloads import Workload, error

_N_TRANSFORMS, _N_SCALOGRAMS = 24, 12


def summary(timer: Timer, seed: int = 0) -> str:
    """Return a Markdown table of the median and the worst ratio to each peer."""
    rng, rows = np.random.default_rng(seed), []
    for title, draws, worst_of in (
        ("`CWT`, times as fast as fCWT", _transforms(timer, rng), min),
        ("`Scalogram` with backward, over log-mel's time", _scalograms(timer, rng), max),
    ):
        results = []
        for ratio, shape in draws:
            print(f"{title}: {ratio:.2f} for {shape}", flush=True)
            results.append((ratio, shape))
        median, (worst, shape) = statistics.median(r for r, _ in results), worst_of(results)
        rows.append([title, str(len(results)), f"{median:.2f}", f"{worst:.2f}", shape])
    return table(["case", "draws", "median", "worst", "the worst draw"], rows)


def _transforms(timer: Timer, rng: np.random.Generator) -> Iterator[tuple[float, str]]:
    """Time 16 to 256 signals of 500 to 8,000 samples, with 24 to 96 rows."""
    for _ in range(_N_TRANSFORMS):
        batch, samples, rows = _draw(rng, 16, 256), _draw(rng, 500, 8000), _draw(rng, 24, 96)
        f_min, f_max = 1000 * _draw(rng, 4, 32) / samples, _draw(rng, 150, 350)
        work = Workload("", batch, samples, 1000, f_min, f_max, rows)
        layer, x = CWT(**work.options), work.signal(timer.device)
        expected = work.expected(x, "symmetric")[:, :samples]
        error(layer.split(layer(x)).wavelet[0], expected, 1e-5, _describe(work))
        t = best_fcwt(timer.medians({OURS: partial(layer, x), **fcwt_runs(work, x, timer)}))
        yield t[FCWT] / t[OURS], _describe(work)


def _scalograms(timer: Timer, rng: np.random.Generator) -> Iterator[tuple[float, str]]:
    """Time 4 to 32 signals of half a second to four seconds at 16 kHz, with 40 to 128 rows."""
    for _ in range(_N_SCALOGRAMS):
        batch, samples, rows = _draw(rng, 4, 32), _draw(rng, 8000, 64_000), _draw(rng, 40, 128)
        band, hop = (_draw(rng, 30, 100), _draw(rng, 3000, 6000)), int(rng.choice([128, 160, 256]))
        work = Workload("", batch, samples, 16_000, *band, rows)
        layer, x = Scalogram(hop_length=hop, log=True, **work.options), work.signal(timer.device)
        mel = peers.log_mel(work, hop, timer.device)
        t = timer.medians({OURS: step(layer, x), "log-mel": step(mel, x)})
        yield t[OURS] / t["log-mel"], f"{_describe(work)}, hop {hop}"


def _draw(rng: np.random.Generator, low: int, high: int) -> int:
    """Draw a whole number whose logarithm is uniform."""
    return round(math.exp(rng.uniform(math.log(low), math.log(high))))


def _describe(work: Workload) -> str:
    top = work.f_max / work.rate
    return f"{work.batch} x {work.samples:,}, {work.rows} rows up to {top:.2f} of the sample rate"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m benchmarks.random_shapes", description=__doc__)
    parser.add_argument("seed", type=int, nargs="?", default=0)
    warnings.simplefilter("ignore", CWTWarning)
    print(summary(Timer(torch.device("cpu"), 9, torch.get_num_threads()), parser.parse_args().seed))
