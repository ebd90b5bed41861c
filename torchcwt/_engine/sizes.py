"""Rounding sizes up, so that FFTs are fast and similar lengths share a plan."""

import math

from scipy.fft import next_fast_len


def ceil_div(numerator: int, denominator: int) -> int:
    return -(-numerator // denominator)


def fast_length(minimum: int, multiplier: int = 1) -> int:
    """Return the next number from `minimum` on that has no prime factor above 5.

    If the result times `multiplier` is a long FFT, that product is also divisible by 8.
    """
    unit = 8 // math.gcd(multiplier, 8) if minimum * multiplier > 128 else 1
    return unit * int(next_fast_len(max(ceil_div(minimum, unit), 1), real=True))


def round_up(minimum: int, steps_per_octave: int) -> int:
    """Round up to one of `steps_per_octave` evenly spaced numbers in each octave.

    That count must be a power of two. With 2, the results are 1, 2, 3, 4, 6, 8, 12 and so on.
    """
    step = 1 << max(minimum.bit_length() - steps_per_octave.bit_length(), 0)
    return ceil_div(minimum, step) * step
