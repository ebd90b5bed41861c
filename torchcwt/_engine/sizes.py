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


def round_up_coarsely(minimum: int) -> int:
    """Return the next number of the form 2^k or 3 * 2^k, of which an octave has two."""
    power = 1 << (minimum - 1).bit_length()
    return 3 * power // 4 if 3 * power >= 4 * minimum else power


def round_up_finely(minimum: int) -> int:
    """Return the next number with at most four significant bits, of which an octave has eight."""
    step = 1 << max(minimum.bit_length() - 4, 0)
    return ceil_div(minimum, step) * step
