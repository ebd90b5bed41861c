"""Noticing that the default call of `functional.denoise` has left the noise in a signal (T,).

That call removes white noise of a slowly changing level. These rules find three other kinds: a
background that is not white, samples that are held, and counts. They look at an excerpt.
"""

import numpy as np

from .gaps import find_silence
from .noise_model import excerpt, white_level

_FRAME = 64  # A frame fits between two heartbeats, and into a pause of speech.
_MIN_FRAMES = 56  # Ten seconds of an ECG have this many. A single word has fewer, and no pauses.
_PAUSE_SHARE = 0.15  # The frame at this quantile of the power stands for the pauses.
# Shares of the signal's power. White noise at 20 dB loses 5e-3 or more, and real backgrounds under
# speech 2e-3 or less, mostly. A computed signal with no noise at all loses less than the first.
_NO_NOISE, _NEXT_TO_NOTHING = 1e-7, 3e-3
_LOUD_PAUSE = 6e-3  # Backgrounds 10 dB under speech have more, and nine in ten clean talkers less.
_HELD_SHARE = 0.4  # If each sample is held twice, half of the steps are 0.
_LEFT_SHARE = 0.5  # More than this share of a noise's power counts as left in.
_POISSON_RATIO = 2  # The power of the noise in counts is within this factor of their mean.


def remedy(x: np.ndarray, cleaned: np.ndarray) -> str | None:
    """Return the rest of a warning if `cleaned` probably still has the noise of `x`, or None."""
    x, cleaned = (excerpt(v).astype(np.float64) for v in (x, cleaned))
    x, cleaned = x[known := ~np.isnan(x)], cleaned[known]
    x, cleaned = x[sounding := ~find_silence(x)], cleaned[sounding]
    if len(x) < _FRAME * 2 or not (unit := np.ptp(x)):
        return None
    removed = np.var((x - cleaned) / unit)
    if _are_counts(x, cleaned):
        return (
            "it is as noisy as counts are, whose noise grows with the signal; clean "
            "2 * sqrt(x + 3 / 8), as the guide to denoising shows"
        )
    if _are_held(x / unit, removed):
        return (
            "it has noise, which is not white because its samples are repeated; keep one of each, "
            "as in x[::2], or pass a recording of the noise alone as noise="
        )
    if _has_loud_pauses(cleaned / unit, removed):
        return (
            "its pauses are far from quiet, so any noise in it is not white; pass a recording of "
            'the noise alone as noise=, or hum= for mains hum, or noise="background" for any noise '
            "under speech or other events"
        )
    return None


def _are_counts(x: np.ndarray, cleaned: np.ndarray) -> bool:
    if x.min() < 0 or (x % 1).any() or np.var(x - cleaned) > (1 - _LEFT_SHARE) * x.mean():
        return False
    left = np.mean(np.diff(cleaned, 2) ** 2) / 6  # For white noise, this is its power.
    return bool(_LEFT_SHARE * x.mean() < left < _POISSON_RATIO * x.mean())


def _are_held(x: np.ndarray, removed: float) -> bool:
    steps = np.diff(x)
    if np.mean(steps == 0) < _HELD_SHARE:
        return False
    level = white_level(x[1:][steps != 0])
    # The samples of a slow signal repeat because of rounding, and then step by the smallest amount.
    is_rounding = level < 2 * np.abs(steps[steps != 0]).min()
    return bool(not is_rounding and removed < (1 - _LEFT_SHARE) * level**2)


def _has_loud_pauses(cleaned: np.ndarray, removed: float) -> bool:
    frames, total = cleaned[: len(cleaned) // _FRAME * _FRAME].reshape(-1, _FRAME), cleaned.var()
    if len(frames) < _MIN_FRAMES or not _NO_NOISE * total < removed < _NEXT_TO_NOTHING * total:
        return False
    slope = np.linspace(-1, 1, _FRAME)
    powers = frames.var(1) - (frames @ slope) ** 2 / (slope @ slope) / _FRAME  # Less any trend.
    return bool(np.quantile(powers, _PAUSE_SHARE) > _LOUD_PAUSE * total)
