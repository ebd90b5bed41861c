"""Cleaning one signal of any length in overlapping blocks, which are cross-faded."""

import math

import numpy as np
import torch

from .._engine.sizes import fast_length
from .._progress import Progress
from .mixing import find_noise
from .noise_model import NoiseModel, is_silent

_BLOCK, _OVERLAP = 2**15, 2**12  # The overlap is about as long as the longest wavelet.
_RESOLUTION = 1e-6  # float32 cannot find a noise below this fraction of its block's range.


def clean(x: np.ndarray, out: np.ndarray, noise: NoiseModel, progress: Progress) -> None:
    """Write the signal `x` (T,) without its `noise` to `out` (T,)."""
    n_blocks = max(math.ceil((len(x) - _OVERLAP) / (_BLOCK - _OVERLAP)), 1)
    # All blocks have one size, and so one plan. What that leaves over goes into their overlaps.
    size = min(fast_length(math.ceil((len(x) - _OVERLAP) / n_blocks) + _OVERLAP), len(x))
    size, done, earlier = len(x) if n_blocks == 1 else size, 0, np.empty(0)
    starts = np.linspace(0, len(x) - size, n_blocks).round().astype(int).tolist()
    for i, (start, stop) in enumerate(zip(starts, [*starts[1:], len(x)], strict=True)):
        block = x[start : start + size].astype(np.float64)
        found = _noise_in(block, noise.spectrum, noise.levels_at(start, start + size), seed=i)
        rising = np.sin(np.linspace(0, math.pi / 2, len(earlier))) ** 2
        found[: len(earlier)] = earlier + rising * (found[: len(earlier)] - earlier)
        out[start:stop], earlier = (block - found)[: stop - start], found[stop - start :]
        progress.add(stop - done)
        done = stop


def _noise_in(x: np.ndarray, spectrum: np.ndarray, levels: np.ndarray, seed: int) -> np.ndarray:
    """Return the noise (T,) in one block, whatever its unit and its offset."""
    unit, strongest = np.ptp(x), spectrum.max()
    if not unit or levels.max() * math.sqrt(strongest) <= _RESOLUTION * unit:
        return np.zeros_like(x)
    # Noise that is far stronger than the whole block removes no more than this does.
    scaled = (levels * math.sqrt(strongest) / unit).clip(_RESOLUTION / 10, 1 / _RESOLUTION)
    block, own = (torch.from_numpy(v).float() for v in ((x - x.mean()) / unit, scaled))
    silent = torch.from_numpy(is_silent(x))
    return unit * find_noise(block, spectrum / strongest, own, silent, seed).double().numpy()
