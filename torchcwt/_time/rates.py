"""Choosing how many points in each hop a row is sampled at, to be pooled or masked."""

import math

import numpy as np

from .._bank.bank import FilterBank
from .._bank.learning import QuantizedParameters
from .._bank.support import Support
from .._engine.sizes import round_up

# On a GPU, the operations of one more rate take as long to launch as this many points to compute.
_POINTS_PER_RATE = 600_000
# A row's typical beat is this share of the distance between two frequencies whose gains multiply to
# _TYPICAL_LEVEL. For a Gaussian filter, that is the standard deviation of its beats.
_TYPICAL_SHARE, _TYPICAL_LEVEL = 0.6, 0.25
# The side lobes of the Hann window fall as the cube of the frequency, and aliasing through them
# adds an error of _SIDE_LOBE_FACTOR * b * min(b, _SLOW_BEAT) / points^4, for a typical beat of b
# cycles per hop. Both numbers are fitted to tests/masking/test_definition.py.
_SIDE_LOBE_FACTOR, _SLOW_BEAT = 1.5, 0.11
# Pooling neglects the beats below this fraction of a row's peak power.
_POOLING_ERROR = 1e-4
# The other beats must not alias to within so many cycles per hop of zero. From there on, the Hann
# window passes less than 0.1% of them. The sums of a real row's frequencies get the same room.
_GUARD_CYCLES = 4
_MIN_POOLING_RATE = 2 * _GUARD_CYCLES  # Fewer points would distort the window itself.
# Above this share of the full rate, sampling saves less than the whole-numbered times of that rate.
_NEARLY_FULL_RATE = 0.75


def alias_free_rates(
    bank: FilterBank,
    quantized: QuantizedParameters,
    hop: int,
    main_lobe_error: float,
    side_lobe_error: float,
) -> np.ndarray:
    """Return the least points per hop (J + 2,) that integrate a row's beats under a Hann window.

    No beat above `main_lobe_error` aliases into the window's main lobe, which is one cycle per hop
    wide on each side. The side lobes add an error of about `side_lobe_error`.
    """
    main_lobe = hop * bank.highest_beat(quantized, main_lobe_error) + 1
    beat = _TYPICAL_SHARE * hop * bank.highest_beat(quantized, _TYPICAL_LEVEL)
    error_of_one_point = _SIDE_LOBE_FACTOR * beat * beat.clip(max=_SLOW_BEAT)
    return np.maximum(main_lobe, (error_of_one_point / side_lobe_error) ** 0.25)


def pooling_rates(
    bank: FilterBank, hop: int, quantized: QuantizedParameters, tight: bool
) -> np.ndarray:
    """Return the least points per hop (J + 2,) at which each row's power can be pooled.

    The power of a row consists of beats between two frequencies of its band, and for a real row
    also of their sums. No beat above `_POOLING_ERROR` aliases to within `_GUARD_CYCLES` of zero.
    The error that is left is small beside the loudest frames, but not beside a quiet frame whose
    window only just touches a click. docs/reference/method.md gives both bounds.

    `tight` gives up that margin where it can, for a caller that rounds the rates up much further.
    """
    if bank.causal:  # Such a row passes a little of every frequency, and starts abruptly.
        return np.full(bank.n_scales + 2, hop)
    if tight and bank.analytic:
        return alias_free_rates(bank, quantized, hop, _POOLING_ERROR, _POOLING_ERROR)

    def band(level: float) -> Support:
        return bank.support(quantized, level, in_time=False)

    # A beat is as strong as the product of its two gains. These are both small, or one is at the
    # peak. For the sums of a real row, a tenth of the small gain is a fitted margin.
    even, faint, peak = math.sqrt(_POOLING_ERROR), band(_POOLING_ERROR), band(0.5)
    fastest_beat = np.maximum(2 * band(even / 10).high, faint.high + peak.high)
    if bank.analytic:
        beats = band(even).high - band(even).low, faint.high - peak.low
        fastest_beat[1:-1] = np.maximum(*beats)[1:-1]
    return np.maximum(fastest_beat * hop + _GUARD_CYCLES, _MIN_POOLING_RATE)


def rounded_rates(least: np.ndarray, hop: int, steps_per_octave: int) -> list[int]:
    """Round each of the `least` rates up to a fast one, but to at most `hop`."""
    rates = (round_up(math.ceil(rate), steps_per_octave) for rate in least.tolist())
    return [hop if rate > _NEARLY_FULL_RATE * hop else rate for rate in rates]


def few_rates(least: np.ndarray, hop: int, n_hops: int) -> list[int]:
    """Round the `least` rates up to the few that take a GPU the least time.

    `n_hops` is the number of hops in the whole batch. The search is by dynamic programming.
    """
    rounded = rounded_rates(least, hop, 4)
    rates, counts = (values.tolist() for values in np.unique(rounded, return_counts=True))
    # Item n is the least cost of the rows that have the n lowest rates, and the rates it takes.
    best: list[tuple[int, list[int]]] = [(0, [])]
    for n, rate in enumerate(rates, 1):
        options = (
            (cost + _POINTS_PER_RATE + n_hops * rate * sum(counts[start:n]), [*taken, rate])
            for start, (cost, taken) in enumerate(best)
        )
        best.append(min(options))
    return [next(rate for rate in best[-1][1] if rate >= own) for own in rounded]
