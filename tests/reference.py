"""The transform from its definitions, in SciPy. It shares no code with the package."""

import itertools
import math
from functools import cache

import numpy as np
from scipy import fft, integrate, optimize, signal, special

ANALYTIC = ("morlet", "morse", "paul", "bump")
_PAD = {"symmetric": "symmetric", "periodic": "wrap", "zero": "constant"}
_PAD |= {"reflect": "reflect", "edge": "edge", "full": "constant"}


def spectrum(name, w):
    """The Fourier transform of each default wavelet, at w > 0."""
    w = np.asarray(w, float)
    if name == "morlet":
        return np.pi**0.25 * 2**0.5 * (np.exp(-((w - 6) ** 2) / 2) - np.exp(-(w**2 + 36) / 2))
    if name == "morse":
        return 2 * (np.e * 3 / 20) ** (20 / 3) * w**20 * np.exp(-(w**3))
    if name == "paul":
        return np.sqrt(2 * np.pi) * 2**4 / np.sqrt(4 * math.factorial(7)) * w**4 * np.exp(-w)
    if name == "bump":
        inside = np.minimum(((w - 5) / 0.6) ** 2, 1 - 1e-12)
        return np.exp(1 - 1 / (1 - inside))
    if name == "vr":
        return np.conj(-1j * w / (4 * np.pi**2 - w**2 + 4j * np.pi * 0.05 * w))
    if name == "ricker":
        return -spectrum("dog2", w)
    return (-1j * w) ** int(name[3:]) * np.sqrt(2 * np.pi) * np.exp(-(w**2) / 2)


def waveform(name, t):
    if name == "morlet":
        return np.pi**-0.25 * (np.exp(6j * t) - np.exp(-18)) * np.exp(-(t**2) / 2)
    if name == "paul":
        return 2**4 * 24 / np.sqrt(np.pi * math.factorial(8)) * (1 - 1j * t) ** -5
    if name == "ricker":
        return (1 - t**2) * np.exp(-(t**2) / 2)
    if name.startswith("dog"):
        return special.eval_hermitenorm(int(name[3:]), t) * np.exp(-(t**2) / 2)
    if name == "vr":  # Eq. 36.
        root = np.sqrt(1 - 0.05**2)
        wave = np.cos(2 * np.pi * root * t) + 0.05 / root * np.sin(2 * np.pi * root * t)
        return np.where(t <= 0, -np.exp(2 * np.pi * 0.05 * np.minimum(t, 0)) * wave, 0)
    w = np.linspace(*{"morse": (0.2, 4), "bump": (4.4, 5.6)}[name], 1201)
    return integrate.trapezoid(spectrum(name, w) * np.exp(1j * w * t[:, None]), w) / (2 * np.pi)


@cache
def peak(name):
    grid = np.linspace(0.1, 10, 1000)
    start = grid[abs(spectrum(name, grid)).argmax()]
    size = lambda w: -abs(spectrum(name, w))  # noqa: E731
    bounds = start - 0.02, start + 0.02
    return optimize.minimize_scalar(size, bounds=bounds, options={"xatol": 1e-12}).x


@cache
def _taps(name, scale, rate, reach):
    return np.conj(waveform(name, np.arange(-reach, reach + 1) / (scale * rate)))


def cwt(name, x, scales, rate, p, boundary, half_width):
    """Eq. 3 as a sum over the samples within `half_width` scales of each shift."""
    rows = []
    for scale in scales:
        reach = int(half_width * scale * rate)
        taps = scale**-p * _taps(name, scale, rate, reach)
        rows.append(signal.convolve(np.pad(x, reach, _PAD[boundary]), taps[::-1], "valid") / rate)
    return np.array(rows)


def squared_integral(name, low, high):
    """The integral of |spectrum|^2 dw / w: eq. 6 from 0 on, eq. 12 from w on, eq. 19 up to w."""
    density = lambda w: abs(spectrum(name, w)) ** 2 / w  # noqa: E731
    cuts = [peak(name) * r for r in (0.5, 0.88, 1, 1.12, 2, 20)]
    edges = [low, *(c for c in cuts if low < c < high), high]
    if name != "vr":
        edges = np.minimum(edges, 200)
    pieces = itertools.pairwise(edges)
    return sum(integrate.quad(density, a, b, epsabs=1e-30, epsrel=1e-12)[0] for a, b in pieces)


def oscillator_velocity(ground, rate, period, zeta):
    """Step an oscillator through the band-limited ground acceleration, 32 times per sample."""
    fine, omega = signal.resample(ground, 32 * len(ground)), 2 * np.pi / period
    system = [-1, 0], [1, 2 * zeta * omega, omega**2]
    return signal.lsim(system, fine, np.arange(len(fine)) / (32 * rate))[1][::32]


def pooled(power, hop, first, frames):
    """Hann-weighted means of periodic `power`, centred on `first + m * hop`."""
    window = signal.windows.hann(2 * hop, sym=False)
    index = first + hop * np.arange(frames)[:, None] + np.arange(-hop, hop)
    return np.take(power, index, -1, mode="wrap") @ window / window.sum()


def spread(mask, hop, first, times):
    """The mask (..., frames) at `times`, with frame m centred on `first + m * hop`."""
    position = np.clip((times - first) / hop, 0, mask.shape[-1] - 1)
    below = np.floor(position).astype(int)
    rising = signal.windows.hann(2 * hop, sym=False)[np.rint((position - below) * hop).astype(int)]
    return mask[..., below] * (1 - rising) + mask[..., np.ceil(position).astype(int)] * rising


@cache
def bank(name, frequencies, size):
    """The filters (J + 2, size) of rows at falling frequencies, and their weights (J + 2,)."""
    omega, centres = 2 * np.pi * fft.fftfreq(size), 2 * np.pi * np.asarray(frequencies)
    top, whole = abs(spectrum(name, peak(name))), squared_integral(name, 0, np.inf)
    with np.errstate(all="ignore"):
        rows = np.conj(spectrum(name, abs(omega) * peak(name) / centres[:, None])) / top
    rows = np.nan_to_num(rows) * (omega != 0)
    rows = np.where(omega > 0, rows, 0 if name in ANALYTIC else rows.conj())
    grid = np.geomspace(1e-6, 200, 200_001)
    with np.errstate(all="ignore"):
        density = np.nan_to_num(abs(spectrum(name, grid)) ** 2) / whole
    below = integrate.cumulative_simpson(density, x=np.log(grid), initial=0)
    above = integrate.cumulative_simpson(density[::-1], x=-np.log(grid[::-1]), initial=0)[::-1]
    residual = np.interp(abs(omega) * peak(name) / centres[0], grid, np.sqrt(abs(below)), left=0)
    scaling = np.interp(abs(omega) * peak(name) / centres[-1], grid, np.sqrt(abs(above)))
    gaps = np.pad(-np.diff(np.log(centres)), 1)
    weights = (gaps[1:] + gaps[:-1]) / 2 * top**2 / whole * (2 if name in ANALYTIC else 1)
    return np.vstack([residual, rows, scaling]), np.pad(weights, 1, constant_values=1)


def masked(x, mask, filters, weights, hop, first, boundary):
    """Extend `x` to the filters' size, mask its rows at the full rate, and apply the dual frame."""
    size = filters.shape[-1]
    before = (size - len(x)) // 2
    extended = np.pad(x, (before, size - before - len(x)), _PAD[boundary])
    rows = fft.ifft(fft.fft(extended) * filters) * spread(
        mask, hop, first, np.arange(size) - before
    )
    frame = weights @ abs(filters) ** 2
    frame = (frame + np.roll(frame[::-1], 1)) / 2
    return fft.ifft(weights @ (fft.fft(rows) * filters.conj()) / frame).real[before:][: len(x)]
