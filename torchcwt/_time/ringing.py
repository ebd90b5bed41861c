"""Where the ringing of a filter that is cut at Nyquist ends. No other file decides that.

Under the periodic and the mirrored boundaries, a filter that has not died out by Nyquist is cut
there. The step in its spectrum gives it taps that fall only as 1 / lag, so strictly it needs an FFT
of the signal's whole period. A `CWT` takes that FFT. The layers that do not promise float32's
precision keep only some samples of the ringing, which changes the filter only next to Nyquist: with
n samples, within about 1 / n cycles per sample of it.

A row's *cut* is its gain at Nyquist over its peak gain. The padded boundaries taper their filters,
so nothing here applies to them.
"""

import math

import numpy as np

from .._bank.bank import FilterBank
from .._bank.design import FLOAT32_TOLERANCE
from .._bank.learning import QuantizedParameters
from .._bank.support import Support, continuous_support
from .boundaries import Boundary

# So many samples are kept, whatever the cut, where a recording is too long for one FFT.
LONG_RECORDING = 2**14
# A length bucket keeps this many samples, and serves rows up to this cut. Pooling averages out most
# of the rest, so even a tone at Nyquist is within 2e-6 of its frames for the exact period.
# tests/layers/test_lengths.py fails with an eighth of the samples, or 25 times the cut.
BUCKET, _MAX_CUT_IN_BUCKET = 1024, 2e-3
# Up to this cut, other pooled rows keep so many. That adds less error than sampling their power.
_POOLED, _MAX_CUT_IF_POOLED = 128, 1e-2
_MIN_POOLING_HOP = 8  # Shorter frames do not average the ringing out.
# Maps a masked row's cut to the number of samples that it keeps above that cut. With a quarter of
# the second number, tests/masking/test_definition.py fails. Without the first, forward-mode and
# reverse-mode gradients differ in float64, and tests/masking/test_layer.py fails.
_MASKED_BY_CUT = {1e-5: 64, 2e-3: 1024}
# The convolutions of an export try these in turn, until they agree with the layer.
CONVOLVED = _POOLED, 1024, 4096


def fits_bucket(bank: FilterBank, rows: range, hop: int, quantized: QuantizedParameters) -> bool:
    """Return whether `BUCKET` samples beyond `bank.max_lags` hold all that `rows` depend on."""
    support = continuous_support(bank.design, quantized, FLOAT32_TOLERANCE)
    lags = np.where(support.finite, np.maximum(*support.lags), math.inf)
    if lags[rows].max() > max(bank.max_lags):
        return False
    if bank.support(quantized, FLOAT32_TOLERANCE).finite[rows].all():
        return True
    tops = bank.support(quantized, _MAX_CUT_IN_BUCKET, in_time=False).high[1:-1]
    return bool((tops < 0.5).all()) and hop >= _MIN_POOLING_HOP


def ended_for_pooling(
    bank: FilterBank, boundary: Boundary, hop: int, quantized: QuantizedParameters, tolerance: float
) -> Support:
    """Return the support at `tolerance` in which the rows with a small cut are finite.

    That saves the FFT of a mirrored period, which is twice as long as the signal. A signal that is
    its own period keeps all the ringing.
    """
    support = bank.support(quantized, tolerance)
    if boundary.wraps_around:
        return support
    slight = bank.support(quantized, _MAX_CUT_IF_POOLED).finite & (hop >= _MIN_POOLING_HOP)
    ended = slight & continuous_support(bank.design, quantized, tolerance).finite
    lags = np.add(support.lags, np.where(support.finite, 0, _POOLED))
    return Support(support.low, support.high, lags[0], lags[1], support.finite | ended)


def kept_for_masking(
    bank: FilterBank, quantized: QuantizedParameters, tightening: float, long_recording: bool
) -> np.ndarray:
    """Return how many samples (J + 2,) of each row's ringing a mask needs.

    The levels of the cut are divided by `tightening`. The blocks of a `long_recording` have joins
    all along the signal, so there the rows with the largest cut keep more.
    """
    kept = np.zeros(bank.n_scales + 2)
    for cut, samples in _MASKED_BY_CUT.items():
        support = bank.support(quantized, cut / tightening)
        kept[(support.high >= 0.5) & ~support.finite] = samples
    if long_recording:
        kept[kept == max(_MASKED_BY_CUT.values())] = LONG_RECORDING
    return kept
