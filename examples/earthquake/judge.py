"""Evaluating a record by the classical methods, which share no code with the wavelet matching."""

from typing import NamedTuple

import numpy as np
from scipy import integrate, signal

from .records import Record, Target
from .settings import Settings
from .units import GRAVITY

_PERIODS = 700  # They are about 1% apart, which is close enough to find a notch in a spectrum.


class Verdict(NamedTuple):
    """How well a record was matched.

    Attributes:
        periods: The oscillators' periods (n,), in seconds.
        spectrum: The matched record's response spectrum (n,) at those periods.
        misfit: The absolute value (n,) of its relative error.
        peak: The peak ground acceleration, in g.
        arias_gap: The largest difference between the `arias_build_up` of the two records.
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
    """Return the pseudo-acceleration (n,) in g at `periods` (n,).

    It steps each oscillator through the linearly interpolated record. There are at least 40 steps
    in a period, so that no peak is missed between samples.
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
    """Return the velocity (samples,) in m/s and the displacement in m, starting from rest."""
    velocity = integrate.cumulative_trapezoid(
        GRAVITY * record.acceleration, dx=record.dt, initial=0
    )
    return velocity, integrate.cumulative_trapezoid(velocity, dx=record.dt, initial=0)


def arias_build_up(record: Record) -> np.ndarray:
    """Return the cumulative Arias intensity (samples,), as a fraction of its total."""
    return np.cumsum(record.acceleration**2) / np.sum(record.acceleration**2)
