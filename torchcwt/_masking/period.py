"""The period in which a signal is masked, and the times at which each row is sampled in it.

The signal is extended on both sides by its boundary, and the mask by its first and last frames.
Together they fill one period of a periodic problem, which one division by the frame function
inverts. Only the part of the result over the signal is kept, so each row is masked only as far
beyond the signal as it can matter there. That distance is called the row's margin.

The fitted constants keep the error below 1e-4. tests/masking/test_definition.py has a case for each
of the four tolerances and the three tails, which fails if that one is far too large or left out.
"""

import math
from fractions import Fraction
from itertools import groupby
from typing import NamedTuple

import numpy as np

from .._bank.bank import FilterBank
from .._bank.learning import FIXED_ROWS, QuantizedParameters
from .._bank.support import Support, continuous_support
from .._engine.plan_spec import TimeGrid
from .._engine.sizes import ceil_div, fast_length, round_up
from .._forward.plan_cache import PlanKey
from .._time import ringing
from .._time.rates import alias_free_rates, few_rates, rounded_rates

# These fitted fractions of a filter are neglected in its support, and beyond its margin. The second
# may be larger because the margin also has room for the tail that the inverse adds.
_SUPPORT_TOLERANCE, _MARGIN_TOLERANCE = 1e-5, 5e-4
# These are the fitted errors that aliasing may add through the main lobe of the mask's window, and
# through its side lobes. The first adds up over the rows that overlap, so it is smaller.
_MAIN_LOBE_ERROR, _SIDE_LOBE_ERROR = 1e-6, 2e-5
# A row's core is where it is above this fraction of its peak in frequency, or of its norm in time.
# A filter that is cut at Nyquist in its core takes an FFT of the whole period.
_CORE_LEVEL = 1e-2
_PEAK_LEVEL = 0.5  # A row is said to peak where it is above this fraction of its largest gain.
# The signal passes each filter twice, which adds this many half lengths of its core. Two Gaussians
# would add 0.41, and the rest is fitted to wavelets with slower tails.
_SECOND_PASS = 1.5
# The division by the frame function adds so many half lengths, times the root of the logarithm of
# its condition. The root is derived for two Gaussian filters, and the factor is fitted.
_DIVISION_TAIL = 7
# The residual filter of some wavelets has a kink at frequency 0, and so no end. It gets this fitted
# multiple of the length at which other uses cut it.
_KINK_TAIL = 4
# A margin is a multiple of this fraction of the signal, since rows can be computed together only if
# they have one margin. Rounding up to it adds at most a sixteenth to a row's work.
_MARGIN_STEPS = 32
# More sampling rates in an octave waste fewer points, but need more bands. Only the kernel runs
# those at little cost.
_KERNEL_RATES, _TORCH_RATES = 4, 2


class Reach(NamedTuple):
    """How far the masked rows must be computed beyond the samples that are wanted.

    Attributes:
        margins: (J + 2,), each row's margin in frames, before any rounding.
        support: That of all rows, for the planner.
        tightening: The factor by which all tolerances are divided.
    """

    margins: np.ndarray
    support: Support
    tightening: float


class MaskPeriod(NamedTuple):
    """A period of whole hops. Frame i is centred on its sample (i + 1) * hop.

    Attributes:
        size: The number of samples.
        margin: The number of frames before the first one over the signal, and after the last.
        time_grids: The rows and the times of each of the engine's outputs.
    """

    size: int
    margin: int
    time_grids: list[tuple[range, TimeGrid]]


def reach_of(
    bank: FilterBank, quantized: QuantizedParameters, hop: int, condition: float, in_blocks: bool
) -> Reach:
    """Work out the rows' margins, for a whole signal or for one that is masked `in_blocks`.

    `condition` bounds the frame function's maximum over its minimum. The division by that function
    can amplify an error by so much, and so the tolerances are tightened by it.
    """
    tightening = _power_of_ten(condition)
    support = bank.support(quantized, _SUPPORT_TOLERANCE / tightening)
    kept = ringing.kept_for_masking(bank, quantized, tightening, in_blocks)
    support = support._replace(
        lookback=support.lookback + kept,
        lookahead=support.lookahead + kept,
        finite=bank.support(quantized, _CORE_LEVEL).finite,
    )
    lags = np.maximum(*bank.support(quantized, _MARGIN_TOLERANCE / tightening).lags)
    if not quantized.known:
        lags = lags.clip(min=max(bank.max_lags))
    margins = np.ceil((lags + kept + _tails(bank, quantized, condition)) / hop)
    own = continuous_support(bank.design, FIXED_ROWS, _SUPPORT_TOLERANCE)
    kink = 0 if own.finite[0] else math.ceil(_KINK_TAIL * own.lookback[0] / hop)
    margins[0] = max(margins.max(), kink)
    if tightening > 1:  # The division would amplify the broadband step at a shorter block's ends.
        margins[:] = margins[0]
    return Reach(margins, support, tightening)


def hops_in_period(n_frames: int, reach: Reach, hop: int) -> int:
    """Return the length in hops of the period for a signal that lies within `n_frames` frames."""
    unit = 16 if hop % 2 else 8  # This many hops make each row's FFT a fast size.
    return unit * fast_length(ceil_div(n_frames + 2 * int(reach.margins.max()) + 1, unit))


def mask_period(bank: FilterBank, key: PlanKey, hop: int, reach: Reach) -> MaskPeriod:
    """Lay out the period for a signal that lies between the centres of `key.length` frames."""
    n_frames, needed = key.length, reach.margins
    n_hops, unit = hops_in_period(n_frames, reach, hop), ceil_div(n_frames, _MARGIN_STEPS)
    longest = (n_hops - n_frames - 1) // 2
    margins = np.array([unit * round_up(math.ceil(n / unit), 2) for n in needed])
    margins = np.where(needed == needed.max(), longest, margins.clip(max=longest))
    errors = _MAIN_LOBE_ERROR / reach.tightening, _SIDE_LOBE_ERROR / reach.tightening
    least_rates = alias_free_rates(bank, key.quantized, hop, *errors)
    rates = rounded_rates(least_rates, hop, _KERNEL_RATES if key.target.native else _TORCH_RATES)
    if key.target.pays_for_launches:
        rates, margins[:] = few_rates(least_rates, hop, key.target.batch_size * n_hops), longest
    time_grids, start = [], 0
    for (rate, margin), run in groupby(zip(rates, margins.tolist(), strict=True)):
        rows = range(start, start := start + len(list(run)))
        first, n_points = (longest - margin) * hop, (n_frames + 2 * margin + 1) * rate
        time_grids.append((rows, TimeGrid(Fraction(first), Fraction(hop, rate), n_points)))
    return MaskPeriod(n_hops * hop, longest, time_grids)


def _power_of_ten(condition: float) -> float:
    """Round to a power of ten, and upwards from 5 times one.

    The supports are measured anew for each tolerance, so few values are better. The tolerances
    leave room for an error to grow by 5, but not by 10.
    """
    return 10 ** math.floor(math.log10(condition / 5) + 1)


def _tails(bank: FilterBank, quantized: QuantizedParameters, condition: float) -> np.ndarray:
    """Return by how many samples (J + 2,) the inverse lengthens each row's filter.

    The tail that the division by the frame function adds is as slow as the longest of the filters
    that peak where the row is not negligible.
    """
    design, ripple = bank.design, min(condition - 1, 1)
    half_lengths = sum(continuous_support(design, quantized, _CORE_LEVEL).lags) / 2
    band = continuous_support(design, quantized, _CORE_LEVEL / math.sqrt(ripple), in_time=False)
    peaks = continuous_support(design, quantized, _PEAK_LEVEL, in_time=False)
    overlaps = (peaks.low <= band.high[:, None]) & (peaks.high >= band.low[:, None])
    slowest = (overlaps * half_lengths).max(1)
    return _SECOND_PASS * half_lengths + _DIVISION_TAIL * math.sqrt(math.log(condition)) * slowest
