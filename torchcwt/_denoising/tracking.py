"""Following the amplitudes and phases of nearly steady sines under a signal.

The input is each sine's complex amplitude in each frame, (frames, sines), in which the signal is a
disturbance. The amplitudes are smoothed by weighted local regression. A frame's weight is the
reciprocal of the local error, so the fit rests on the moments at which the signal is quiet near
that frequency. That is why it does less harm than a notch filter. Each sine gets the width of
smoothing that cross-validation prefers, or is left alone if it does not stand out.

Widths are in frames, and count to one side.
"""

from typing import NamedTuple

import numpy as np
import scipy

MIN_FRAMES = 8  # Fewer frames cannot tell a steady sine from the signal.
_WIDTHS = 12, 24, 48, 96, 192, 4096  # The last makes a straight line of a whole block.
_LEFT_OUT = 3  # Frames up to this far apart share samples, so cross-validation leaves them out too.
_ERROR_WIDTH = 3  # The local error is a mean over this width, which fits into a pause of speech.
_QUIET_SHARE = 0.2  # The quietest frames, up to this share, get about the same weight.
_REWEIGHTINGS = 3
# A fit must lower the weighted squared error by this much, and by this share of what is left. The
# weights favour the fit, so even in white noise it gains up to 6% of an error of 400.
_LEAST_GAIN, _LEAST_SHARE = 20, 0.05
# A phase is followed if the smoothed amplitude's power is this many times what noise alone gives.
_LEAST_RATIO_TO_FOLLOW = 5
# Only the first harmonics can show that there is hum. The higher ones are so dense, within the
# tolerance of the frequency, that any tone would match one. So a higher one may be at most
# `_MAX_RISE` times as strong as the strongest of the first.
_TELLING_HARMONICS, _MAX_RISE = 10, 10


class Tracks(NamedTuple):
    """The smoothed amplitudes, which are `amplitudes * exp(1j * phases)`: both (frames, sines)."""

    amplitudes: np.ndarray
    phases: np.ndarray


def follow(z: np.ndarray, usable: np.ndarray, harmonic: bool) -> Tracks:
    """Smooth the amplitudes `z` (frames, sines), of which only the `usable` frames (frames,) count.

    If the sines are `harmonic`, the k-th has k times the phase of the first, apart from slow
    changes. Otherwise each has a phase of its own.
    """
    phases, usable = np.zeros(z.shape), usable[:, None].astype(float)
    if usable.sum() < MIN_FRAMES:
        return Tracks(phases + (z * usable).sum(0) / usable.sum(), phases)
    weights = _weights(z, usable)
    orders = np.arange(1.0, z.shape[1] + 1)[:, None] if harmonic else np.eye(z.shape[1])
    phases = _common_phases(z, weights, orders) @ orders.T
    z = z * np.exp(-1j * phases)
    weights = _weights(z, usable, weights)
    fit, error = _best_fit(z, weights)
    # A tone that only leaks into the fit lowers the error by far more than the fit's own energy.
    total, own = ((weights * np.abs(v) ** 2).sum(0) for v in (z, fit))
    stands_out = np.minimum(total - error, own) > _LEAST_GAIN + _LEAST_SHARE * error
    if harmonic:
        sizes = np.abs(fit).mean(0) * stands_out
        stands_out &= sizes <= _MAX_RISE * sizes[:_TELLING_HARMONICS].max()
        stands_out &= stands_out[:_TELLING_HARMONICS].any()
    return Tracks(fit * stands_out, phases)


def _weights(z: np.ndarray, usable: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
    """Return the reciprocal (frames, sines) of the local error of a smooth fit to `z`."""
    weights = usable if weights is None else weights
    for _ in range(_REWEIGHTINGS):
        error = _mean(np.abs(z - _mean(z, weights, _WIDTHS[1])) ** 2, usable, _ERROR_WIDTH)
        quiet = np.quantile(error[usable[:, 0] > 0], _QUIET_SHARE, 0)
        # The floor keeps the weights within the range that a convolution by FFT can add up.
        weights = usable / (error + quiet + 1e-8 * error.max(0) + 1e-30)
    return weights


def _common_phases(z: np.ndarray, weights: np.ndarray, orders: np.ndarray) -> np.ndarray:
    """Return the phases (frames, groups). `orders` (sines, groups) has each sine's multiples.

    The clearest sine of a group gives a first phase, and Gauss-Newton steps on all refine it.
    """
    rough = _mean(z, weights, _WIDTHS[0])
    ratios = (np.abs(rough) ** 2 * weights).mean(0) * min(_WIDTHS[0], len(z))
    can_lead = (orders > 0) & (orders <= _TELLING_HARMONICS)
    leads = (ratios[:, None] * can_lead).argmax(0)
    is_clear = ratios[leads] > _LEAST_RATIO_TO_FOLLOW
    own = np.unwrap(np.angle(rough[:, leads]), axis=0)
    # A phase that turns faster than the smoothing passes is that of a tone beside the sine.
    is_clear &= np.median(np.abs(np.diff(own, axis=0)), 0) < np.pi / _WIDTHS[0]
    phases = own / orders[leads, range(len(leads))]
    if not is_clear.any():
        return 0 * phases
    for _ in range(2):
        turned = z * np.exp(-1j * phases @ orders.T)
        steady = _mean(turned, weights, _WIDTHS[-2])
        slopes = (weights * (turned * steady.conj()).imag) @ orders
        curvatures = (weights * np.abs(steady) ** 2) @ orders**2 + 1e-30
        phases = _best_fit(phases + slopes / curvatures, curvatures)[0]
    return phases * is_clear


def _best_fit(values: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the best local lines (frames, n) for `values`, and their validation error (n,)."""
    residuals = [values - _line(values, weights, width, _LEFT_OUT) for width in _WIDTHS]
    errors = np.array([(weights * np.abs(r) ** 2).sum(0) for r in residuals])
    fit, best = np.empty_like(values), errors.argmin(0)
    for i in np.unique(best):
        fit[:, best == i] = _line(values[:, best == i], weights[:, best == i], _WIDTHS[i])
    return fit, errors.min(0)


def _line(values: np.ndarray, weights: np.ndarray, width: int, left_out: int = -1) -> np.ndarray:
    """Return the local linear regression (frames, n), without the frames up to `left_out` away."""
    lags, window = _window(width, len(values))
    lags, window = lags / lags[-1], window * (np.abs(lags) > left_out)
    s0, s1, s2 = (_convolve(weights, window * lags**power) for power in range(3))
    t0, t1 = (_convolve(weights * values, window * lags**power) for power in range(2))
    s0 += _negligible(weights)
    s2 += 1e-3 * s0  # This holds the slope down where all the weight is at one time.
    return (s2 * t0 - s1 * t1) / (s0 * s2 - s1**2)


def _mean(values: np.ndarray, weights: np.ndarray, width: int) -> np.ndarray:
    window = _window(width, len(values))[1]
    total = _convolve(weights, window) + _negligible(weights)
    return _convolve(weights * values, window) / total


def _negligible(weights: np.ndarray) -> np.ndarray:
    """Return a weight (n,) above the FFT's rounding error, so that a long gap gets a fit of 0."""
    return 1e-10 * weights.max(0)


def _window(width: int, n_frames: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the lags and the values of a Hann window, as far as it can meet the frames."""
    lags = np.arange(-min(width, n_frames), min(width, n_frames) + 1)
    return lags, np.cos(lags * (np.pi / 2 / (width + 1))) ** 2


def _convolve(values: np.ndarray, window: np.ndarray) -> np.ndarray:
    return scipy.signal.fftconvolve(values, window[:, None], "same", axes=0)
