"""Choosing how many points in each hop a row is sampled at, to be pooled or masked."""

import math

import numpy as np

from .._bank.bank import FilterBank
from .._bank.learning import QuantizedParameters
from .._bank.support import Support
from .._engine.sizes import round_up

# On a GPU, the operations of one more rate take as long to launch as this many points to compute.
_POINTS_PER_RATE = 600_000


def alias_free_rates(
    bank: FilterBank,
    quantized: QuantizedParameters,
    hop: int,
    main_lobe_error: float,
    side_lobe_error: float,
) -> np.ndarray:
    """Return the least points per hop (J + 2,) that integrate a row's beats under a Hann window.

    No beat above `main_lobe_error` aliases into the window's main lobe, which is one cycle per hop
    wide on each side. For beats of b cycles per hop, the side lobes add an error of about
    1.5 * b * min(b, 0.11) / points^4.
    """
    main_lobe = hop * bank.highest_beat(quantized, main_lobe_error) + 1
    beat = 0.6 * hop * bank.highest_beat(quantized, 0.25)
    return np.maximum(main_lobe, (1.5 * beat * beat.clip(max=0.11) / side_lobe_error) ** 0.25)


def pooling_rates(
    bank: FilterBank, hop: int, quantized: QuantizedParameters, tight: bool
) -> np.ndarray:
    """Return the least points per hop (J + 2,) at which each row's power can be pooled.

    The power of a row consists of beats between two frequencies of its band, and for a real row
    also of their sums. The rate is so high that no beat above 1e-4 aliases to within 4 cycles per
    hop of zero, which keeps even the quiet frames beside a click accurate.

    `tight` gives up that margin where it can, for a caller that rounds the rates up much further.
    """
    if bank.causal:  # Such a row passes a little of every frequency, and starts abruptly.
        return np.full(bank.n_scales + 2, hop)
    if tight and bank.analytic:
        return alias_free_rates(bank, quantized, hop, 1e-4, 1e-4)

    def band(level: float) -> Support:
        return bank.support(quantized, level, in_time=False)

    fastest_beat = np.maximum(2 * band(1e-3).high, band(1e-4).high + band(0.5).high)
    if bank.analytic:
        beats = band(1e-2).high - band(1e-2).low, band(1e-4).high - band(0.5).low
        fastest_beat[1:-1] = np.maximum(*beats)[1:-1]
    return np.maximum(fastest_beat * hop + 4, 8)


def rounded_rates(least: np.ndarray, hop: int, steps_per_octave: int) -> list[int]:
    """Round each of the `least` rates up to a fast one, but to at most `hop`."""
    rates = (round_up(math.ceil(rate), steps_per_octave) for rate in least.tolist())
    return [hop if rate > 0.75 * hop else rate for rate in rates]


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
