"""Finding where a low-pass filter has ended the noise, as in an oversampled recording.

The rows above that frequency are empty, and would make the noise seem far weaker than it is. The
search has two steps. It first looks for a spectrum that is flat and then drops steeply. A clean
signal can have one too, and would be deleted if it were taken for noise. So the second step checks
that the rows around the drop behave as noise does over time.

The constants are fitted to low-passed noise under tones, sweeps and speech, and to clean ECGs,
speech, earthquakes and the UCR archive. `python -m benchmarks.noise_levels` tries them on those.
"""

import math

import numpy as np

from .magnitudes import Magnitudes, NoiseRows

_MAX_RIPPLE = 3  # Within the noise's band, the rows' levels differ by less than this factor.
_MIN_DROP = 10  # An octave above the end of the noise's band, the level is lower by this factor.
_EMPTY_DROP = 100  # A flat spectrum that is lower by this factor is empty, and is not weaker noise.
# Noise never pauses, so its lowest decile gives at least this share of the level that its median
# does. Noise under a signal gave 0.62 or more, and earthquakes at most 0.36.
_MIN_STEADINESS = 0.5
# In a segment of so many cycles, the ratio of noise's quartiles is at most so many times that of
# its distribution. Noise under a signal gave at most 1.04, and the pulses of an ECG 2.6 or more.
_SEGMENT_CYCLES, _MAX_PULSATION = 8, 1.6
_MIN_SEGMENTS = 3  # With fewer, any smooth curve can pass for noise.


def spectrum_end(levels: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
    """Return the frequency (signals,) at which `levels` (signals, rows) end, or 1 if they do not.

    Low-passed noise fills all the octaves below its end about evenly, as tones, sweeps and speech
    do not. It drops steeply above its end, as red noise does not.
    """

    def between(low: float, high: float) -> np.ndarray:
        return levels[:, (frequencies > low) & (frequencies <= high)]

    descending, end = np.sort(frequencies)[::-1], np.ones(len(levels))
    highest, finished = descending[0], np.zeros(len(levels), bool)
    top = between(descending[:2].min() / 1.2, highest)
    top_is_flat = top.max(1, initial=0) < 2 * top.min(1, initial=math.inf)
    for edge in descending[descending <= highest / 2]:
        octave, below = between(edge / 2, edge), between(0, edge / 2)
        if octave.shape[1] < 2 or below.shape[1] < 2:
            break
        least = between(1.999 * edge, highest).max(1) * np.where(
            top_is_flat, _EMPTY_DROP, _MIN_DROP
        )
        ends_here = octave.min(1) > least
        if ends_here.any():  # The quantiles take most of the time, and are seldom needed.
            low, middle = np.quantile(below, [0.25, 0.5], axis=1)
            floor = np.minimum(octave.min(1), low)
            ends_here = (floor > least) & (floor > np.maximum(middle, octave.min(1)) / _MAX_RIPPLE)
        # The first run of such rows from the top is the slope of the filter. Its last row counts.
        finished |= (end < 1) & ~ends_here
        end[ends_here & ~finished] = edge
    return end


def behaves_as_noise(
    magnitudes: Magnitudes, signal: int, rows: NoiseRows, end: float, level: float
) -> bool:
    """Return whether one signal holds steady noise of this `level` up to the frequency `end`.

    In the octave below the end, noise is there all the time, as a transient is not. In the octave
    above, it is as even as anywhere. The median of a train of pulses drops there only because the
    wavelets become short enough to fit between the pulses.
    """
    below = (rows.frequencies > end / 2) & (rows.frequencies <= end)
    above = (rows.frequencies > end) & (rows.frequencies <= 2 * end)
    if not above.any():
        return False
    deciles = [np.nanquantile(row, 0.1) for row in magnitudes.rows_of(signal, below)]
    if np.median(deciles / rows.unit_quantile(0.1)[below]) < _MIN_STEADINESS * level:
        return False
    usual_ratios = (rows.unit_quantile(0.75) / rows.unit_quantile(0.25))[above]
    is_even = []
    for row, usual in zip(magnitudes.rows_of(signal, above), usual_ratios, strict=True):
        sound = row[~np.isnan(row)]
        n_segments = int(end * magnitudes.duration * len(sound) / len(row) / _SEGMENT_CYCLES)
        if not _MIN_SEGMENTS <= n_segments <= len(sound):
            return False
        segments = sound[: len(sound) - len(sound) % n_segments].reshape(n_segments, -1)
        low, high = np.quantile(segments, [0.25, 0.75], axis=1)
        is_even.append(np.mean(high <= _MAX_PULSATION * usual * low))
    return bool(np.mean(is_even) > 0.5)
