"""Measures of a record that owe nothing to wavelets."""

from typing import NamedTuple

import numpy as np
from scipy import integrate, signal

from .records import Record, Target
from .settings import Settings
from .units import GRAVITY

_PERIODS = 700  # Some 1% apart, which is close enough to find a notch.


class Verdict(NamedTuple):
    """How well a record was matched.

    Attributes:
        spectrum: The matched record's, at `periods`.
        misfit: The size of its relative error there.
        peak: Of the acceleration, in g.
        arias_gap: The largest distance from the original's build-up.
    """

    periods: np.ndarray
    spectrum: np.ndarray
    misfit: np.ndarray
    peak: float
    arias_gap: float


def verdict(original: Record, matched: Record, target: Target, settings: Settings) -> Verdict:
    periods = np.geomspace(*settings.span(original, target), _PERIODS)
    spectrum = response_spectrum(matched, periods, settings.damping)
    misfit, peak = abs(spectrum / target.at(periods) - 1), abs(matched.acceleration).max()
    gap = abs(arias_build_up(matched) - arias_build_up(original)).max()
    return Verdict(periods, spectrum, misfit, peak, gap)


def response_spectrum(record: Record, periods: np.ndarray, damping: float) -> np.ndarray:
    """Pseudo-acceleration in g, by stepping oscillators through the linearly interpolated record.

    Each takes at least 40 steps per period, so that no peak is missed between samples.
    """
    peaks, count = [], len(record.acceleration)
    for period in periods:
        omega, steps = 2 * np.pi / period, int(np.ceil(40 * record.dt / period))
        ground = np.interp(
            np.arange((count - 1) * steps + 1) / steps, np.arange(count), record.acceleration
        )
        oscillator = [-(omega**2)], [1, 2 * damping * omega, omega**2]
        numerator, denominator, _ = signal.cont2discrete(oscillator, record.dt / steps, "foh")
        peaks.append(abs(signal.lfilter(numerator[0], denominator, ground)).max())
    return np.array(peaks)


def motion(record: Record) -> tuple[np.ndarray, np.ndarray]:
    """Velocity in m/s and displacement in m, from rest."""
    velocity = integrate.cumulative_trapezoid(
        GRAVITY * record.acceleration, dx=record.dt, initial=0
    )
    return velocity, integrate.cumulative_trapezoid(velocity, dx=record.dt, initial=0)


def arias_build_up(record: Record) -> np.ndarray:
    """Arias intensity over time, as a part of its total."""
    return np.cumsum(record.acceleration**2) / np.sum(record.acceleration**2)
