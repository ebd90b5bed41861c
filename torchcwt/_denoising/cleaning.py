"""The steps that clean one real signal (T,): gaps, hum, lines, broadband noise and the low band."""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
import torch

from .._modes import outside_tracing
from .._progress import Progress
from .._suppressing.suppressor import NoiseSuppressor
from . import blocks, gaps, lines, low_band
from .mixing import BlockNoise, find_noise
from .noise_model import NoiseModel

_BLOCK, _OVERLAP = 2**16, 2**12  # The overlap is about as long as the longest wavelet.
_RESOLUTION = 1e-6  # float32 cannot find a noise below this fraction of its block's range.
# A burst is clipped at this multiple of the noise before the noise is sought, since its ringing and
# its rounding errors would hide the noise around it. It may fill up to this share of a block.
_BURST_LEVEL, _MAX_BURST_SHARE = 1e4, 0.25
_MIN_LOW_SAMPLES = 16  # The low band of a signal, and that of the recording, must have this many.
# Short gaps are filled in from the result, and the signal is cleaned again. It is cleaned this
# often in all, if they hold more than this share of the samples.
_PASSES, _MIN_MISSING_SHARE = 3, 0.005


@dataclass
class Recording:
    """A recording (n,) of noise alone, in float64, and the frequency of any hum in it."""

    samples: np.ndarray
    hum: float | None = None

    @cached_property
    def parts(self) -> tuple[lines.Lines, NoiseModel, "Recording | None"]:
        """Return its lines, the model of the rest, and the low band of a long enough rest."""
        rest, silent = self.samples.copy(), gaps.find_silence(self.samples)
        if self.hum:
            lines.subtract_hum(rest, silent, self.hum)
        (found := lines.Lines.of(rest)).subtract(rest, silent)
        rest = rest[~silent]
        has_low_band = len(rest) >= _MIN_LOW_SAMPLES * low_band.FACTOR
        low = Recording(low_band.decimated(rest)) if has_low_band else None
        return found, NoiseModel.recorded(rest), low

    @cached_property
    def has_heavy_tails(self) -> bool:
        return low_band.has_heavy_tails(self.samples)


# None stands for white noise of an unknown level, and a suppressor for the background.
Noise = NoiseModel | Recording | NoiseSuppressor | None


@lru_cache(maxsize=4)
def suppressor_for(sample_rate: float | None) -> NoiseSuppressor:
    return outside_tracing(lambda: NoiseSuppressor(sample_rate=sample_rate).float())


def clean(
    x: np.ndarray, out: np.ndarray, noise: Noise, hum: float | None, progress: Progress
) -> None:
    """Write `x` without its `noise` and its `hum`, in cycles per sample, to the floats `out`.

    NaN in `x` comes back as NaN.
    """
    out[:] = x
    if (missing := np.isnan(out)).all():
        progress.add(len(x))
        return
    gaps.bridge(out, missing)
    silent = gaps.find_silence(out)  # This includes most gaps, which are now straight lines.
    gaps.unmark_short_gaps(silent, missing)
    scattered = np.flatnonzero(missing > silent)
    share = len(scattered) / max(len(x) - int(silent.sum()), 1)
    n_passes = _PASSES if share > _MIN_MISSING_SHARE else 1
    for i in range(n_passes):
        given = out.copy() if i < n_passes - 1 else None
        _subtract_lines(out, silent, noise, hum)
        without_lines = None if given is None else out.copy()
        model = NoiseModel.estimated(out, silent, scattered) if noise is None else noise
        _subtract_broadband(out, silent, model, progress if given is None else None)
        if given is not None and without_lines is not None:
            given[scattered] -= _unpredictable(without_lines - out, missing)[scattered]
            out[:] = given
    if isinstance(noise, Recording) and (counted := ~(silent | missing)).any():
        before, after = (np.mean(v, dtype=np.float64, where=counted) for v in (x, out))
        np.add(out, before - after, out=out, where=counted, casting="same_kind")
    out[missing] = np.nan


def _unpredictable(noise: np.ndarray, missing: np.ndarray) -> np.ndarray:
    """Return `noise` less what its known samples predict for the `missing` ones.

    For white noise they predict nothing, and for a slow noise a straight line between them.
    """
    predicted = noise / (unit := np.ptp(noise) or 1)
    pairs = ~(missing[1:] | missing[:-1])
    before, after = predicted[:-1][pairs], predicted[1:][pairs]
    correlation = np.clip(before @ after / (before @ before + 1e-30), 0, 1)
    gaps.bridge(predicted, missing)
    return noise - correlation * unit * predicted


def _subtract_lines(x: np.ndarray, silent: np.ndarray, noise: Noise, hum: float | None) -> None:
    if hum:
        lines.subtract_hum(x, silent, hum)
    if isinstance(noise, Recording):
        noise.parts[0].subtract(x, silent)


def _subtract_broadband(
    x: np.ndarray,
    silent: np.ndarray,
    noise: NoiseModel | Recording | NoiseSuppressor,
    progress: Progress | None = None,
) -> None:
    """Subtract `noise` from `x` in place, apart from its lines."""
    if isinstance(noise, NoiseSuppressor):
        # Beside silence, the background would pass for an event, so the silence is cut out.
        sounding = ~silent if silent.any() else slice(None)
        x[sounding] = noise(torch.from_numpy(x[sounding])).numpy()
        if progress:
            progress.add(len(x))
        return
    model, low_noise = noise.parts[1:] if isinstance(noise, Recording) else (noise, None)
    has_low_band = low_noise is not None and len(x) >= _MIN_LOW_SAMPLES * low_band.FACTOR
    low = low_band.decimated(x) if has_low_band else None

    def find(block: np.ndarray, part: slice) -> np.ndarray:
        levels = model.levels_at(part)
        return _noise_in(block, silent[part], model.spectrum, levels, seed=part.start)

    blocks.subtract(x, find, _BLOCK, _OVERLAP, progress)
    if low is not None and low_noise is not None and model.levels.any():
        low_silent = np.logical_and.reduceat(silent, range(0, len(x), low_band.FACTOR))
        _subtract_lines(low, low_silent, low_noise, None)
        if low_noise.has_heavy_tails:
            low_band.subtract_drift(low, low_silent, low_noise.parts[1])
        _subtract_broadband(low, low_silent, low_noise)
        low_band.replace(x, low, silent)


def _noise_in(
    x: np.ndarray, silent: np.ndarray, spectrum: np.ndarray, levels: np.ndarray, seed: int
) -> np.ndarray:
    """Return the noise (T,) in one block, whatever its unit and its offset."""
    levels = levels * math.sqrt(strongest := spectrum.max())
    if np.ptp(x) > (limit := _BURST_LEVEL * levels.max()) > 0:
        clipped = x.clip(*(np.median(x) + np.array([-limit, limit])))
        if np.mean(clipped != x) <= _MAX_BURST_SHARE:
            x, silent = clipped, silent | (clipped != x)
    unit = np.ptp(x)
    if not unit or levels.max() <= _RESOLUTION * unit or silent.all():
        return np.zeros_like(x)
    # Noise that is far stronger than the whole block removes no more than this does.
    scaled = (levels / unit).clip(_RESOLUTION / 10, 1 / _RESOLUTION)
    block, own, sounding = (
        torch.from_numpy(v).float() for v in ((x - x.mean()) / unit, scaled, ~silent)
    )
    found = find_noise(block, BlockNoise(spectrum / strongest, own, sounding), seed)
    return unit * found.double().numpy()
