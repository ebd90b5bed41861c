"""The period in which a signal is masked, and the times at which each row is sampled in it.

The signal is extended on both sides by its boundary, and the mask by its first and last frames.
Together they fill one period of a periodic problem, which one division by the frame function
inverts. Only the part of the result over the signal is kept, so each row is masked only as far
beyond the signal as it can matter there. That distance is called the row's margin.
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
from .._time.rates import alias_free_rates, few_rates, rounded_rates

# These fractions of a filter are neglected: in its support, in the products of its gains at two
# frequencies that alias onto each other, and beyond its margin. The last may be larger because the
# margin also has room for the tail that the inverse adds.
_SUPPORT_TOLERANCE = 1e-5
_ALIAS_TOLERANCE = 1e-6
_MARGIN_TOLERANCE = 5e-4
# A row's core is where it is above this fraction of its peak in frequency, or of its norm in time.
_CORE_LEVEL = 1e-2
# A filter that is cut at Nyquist rings for ever. So many samples of the ringing are kept if the cut
# is above each of these levels. A filter that is cut in its core takes an FFT of the whole period.
_RINGING_BY_LEVEL = {_SUPPORT_TOLERANCE: 64, 1e-3: 256, 2e-3: 1024}


class MaskPeriod(NamedTuple):
    """A period of whole hops. Frame i is centred on its sample (i + 1) * hop.

    Attributes:
        size: The number of samples.
        margin: The number of frames before the first one over the signal, and after the last.
        time_grids: The rows and the times of each of the engine's outputs.
        support: That of all rows, for the planner.
    """

    size: int
    margin: int
    time_grids: list[tuple[range, TimeGrid]]
    support: Support


def mask_period(bank: FilterBank, key: PlanKey, hop: int, condition: float) -> MaskPeriod:
    """Lay out the period for a signal that lies between the centres of `key.length` frames.

    `condition` bounds the frame function's maximum over its minimum. The division by that function
    can amplify an error by so much, and so the tolerances are tightened by it.
    """
    n_frames, quantized = key.length, key.quantized
    tightening = 10 ** math.floor(math.log10(condition) + 0.3)
    support = bank.support(quantized, _SUPPORT_TOLERANCE / tightening)
    ringing = np.zeros(bank.n_scales + 2)
    for level, samples in _RINGING_BY_LEVEL.items():
        at_level = bank.support(quantized, level / tightening)
        ringing[(at_level.high >= 0.5) & ~at_level.finite] = samples
    support = support._replace(
        lookback=support.lookback + ringing,
        lookahead=support.lookahead + ringing,
        finite=bank.support(quantized, _CORE_LEVEL).finite,
    )
    lags = np.maximum(*bank.support(quantized, _MARGIN_TOLERANCE / tightening).lags)
    if not quantized.known:
        lags = lags.clip(min=max(bank.max_lags))
    needed = np.ceil((lags + ringing + _tails(bank, quantized, condition)) / hop)
    # For some wavelets the residual filter has a kink at frequency 0, and so a very slow tail.
    own = continuous_support(bank.design, FIXED_ROWS, _SUPPORT_TOLERANCE)
    needed[0] = max(needed.max(), 0 if own.finite[0] else math.ceil(4 * own.lookback[0] / hop))
    if tightening > 1:  # The division would amplify the broadband step at a shorter block's ends.
        needed[:] = needed[0]
    # Rows can be computed together only if they have one margin, so the margins are rounded up.
    unit, longest = ceil_div(n_frames, 32), int(needed.max())
    size_unit = 16 if hop % 2 else 8  # This many hops make each row's FFT a fast size.
    n_hops = size_unit * fast_length(ceil_div(n_frames + 2 * longest + 1, size_unit))
    longest = (n_hops - n_frames - 1) // 2
    margins = np.array([unit * round_up(math.ceil(n / unit), 2) for n in needed])
    margins = np.where(needed == needed.max(), longest, margins.clip(max=longest))
    tolerance = _ALIAS_TOLERANCE / tightening
    least_rates = alias_free_rates(bank, quantized, hop, tolerance, 20 * tolerance)
    # More rates waste fewer points, but need more bands, which only the kernel runs at little cost.
    rates = rounded_rates(least_rates, hop, 4 if key.target.native else 2)
    if key.target.pays_for_launches:
        rates, margins[:] = few_rates(least_rates, hop, key.target.batch_size * n_hops), longest
    time_grids, start = [], 0
    for (rate, margin), run in groupby(zip(rates, margins.tolist(), strict=True)):
        rows = range(start, start := start + len(list(run)))
        first, n_points = (longest - margin) * hop, (n_frames + 2 * margin + 1) * rate
        time_grids.append((rows, TimeGrid(Fraction(first), Fraction(hop, rate), n_points)))
    return MaskPeriod(n_hops * hop, longest, time_grids, support)


def _tails(bank: FilterBank, quantized: QuantizedParameters, condition: float) -> np.ndarray:
    """Return by how many samples (J + 2,) the inverse lengthens each row's filter.

    A signal passes the filter a second time. The division by the frame function then adds a tail,
    which is as slow as the longest of the filters that peak where the row is not negligible.
    Between two Gaussian filters, it grows with the root of the condition's logarithm.
    """
    design, ripple = bank.design, min(condition - 1, 1)
    half_lengths = sum(continuous_support(design, quantized, _CORE_LEVEL).lags) / 2
    band = continuous_support(design, quantized, _CORE_LEVEL / math.sqrt(ripple), in_time=False)
    peaks = continuous_support(design, quantized, 0.5, in_time=False)
    overlaps = (peaks.low <= band.high[:, None]) & (peaks.high >= band.low[:, None])
    slowest = (overlaps * half_lengths).max(1)
    return 1.5 * half_lengths + 7 * math.sqrt(math.log(condition)) * slowest
