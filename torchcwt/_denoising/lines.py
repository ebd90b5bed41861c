"""Finding and subtracting spectral lines: mains hum, and the steady tones in a recording of noise.

A fitted sine is far narrower than any wavelet. The signal is cut into frames, least squares gives
each line's amplitude in each frame, and `tracking` smooths those. Frames are one *cycle* apart, and
four cycles long. A cycle is the reciprocal of the least distance between two lines, which for hum
is its period. Frequencies are in cycles per sample, and signals have the shape (T,).
"""

import math
from typing import NamedTuple

import numpy as np
import scipy

from . import blocks, tracking
from .noise_model import welch

_FRAME_CYCLES = 4
MIN_HUM_CYCLES = tracking.MIN_FRAMES + _FRAME_CYCLES
_BLOCK_CYCLES, _OVERLAP_CYCLES = 600, 100  # For mains hum, a block is about ten seconds.
_MAX_LINES = 100
_HUM_TOLERANCE = 0.01  # The true frequency of the mains may be off by this fraction.
_HUM_SEARCH_CYCLES = 100  # Over this many cycles, a drift hardly widens the lower harmonics.
_PADDING = 4  # Spectra in which a peak is sought have this many points for each bin.
_MAX_RESOLUTION = 2**15  # A recording's spectrum has at most half as many bins.
# A line is this many times above the median power on each side of it, which is taken from the first
# of these distances to the second, in bins. Noise reaches that with a probability of 1e-9.
_PROMINENCE, _SIDE_BINS = 30, (3, 19)
_FAINTEST_LINE = 1e-8  # A peak below this share of the strongest one's power is leakage from that.
# A cycle is at least the length of that spectrum's window over this number. With shorter ones, the
# fit could follow changes that are faster than the line is wide, and those belong to the signal.
_MAX_CYCLES_IN_RESOLUTION = 64
_MAX_GROWTH = 4  # A sine that exceeds this multiple of the recorded one belongs to the signal.


class Lines(NamedTuple):
    """The `frequencies` (lines,) and the `amplitudes` (lines,) of the tones in a recording."""

    frequencies: np.ndarray
    amplitudes: np.ndarray
    cycle: float

    @classmethod
    def of(cls, noise: np.ndarray) -> "Lines":
        size, unit = min(len(noise), _MAX_RESOLUTION), np.ptp(noise) or 1.0
        # Under the window, a slow tone has no mean, although it has one over the whole recording.
        offset = np.average(noise, weights=np.hanning(len(noise) + 2)[1:-1])
        fine = welch((noise - offset) / unit, size, _PADDING)
        peaks = _prominent_peaks(fine)
        frequencies = np.array([_vertex(fine, peak) for peak in peaks]) / (_PADDING * size)
        reach = _PADDING * _SIDE_BINS[0]
        powers = np.array([fine[peak - reach : peak + reach].sum() for peak in peaks])
        spacing = np.diff(frequencies, prepend=0).min(initial=1)
        cycle = max(1 / spacing, size / _MAX_CYCLES_IN_RESOLUTION)
        return cls(frequencies, 2 * unit * np.sqrt(powers / (_PADDING * size)), cycle)

    def subtract(self, x: np.ndarray, silent: np.ndarray) -> None:
        """Fit these lines to `x`, and subtract them in place where it is not `silent`."""

        def find(block: np.ndarray, part: slice) -> np.ndarray:
            limits = _MAX_GROWTH * self.amplitudes
            return _fit(block, silent[part], self.frequencies, self.cycle, limits)

        if len(self.frequencies) and len(x) >= self.cycle * (_FRAME_CYCLES / 2):
            blocks.subtract(x, find, *_block_sizes(self.cycle))


def subtract_hum(x: np.ndarray, silent: np.ndarray, nominal: float) -> None:
    """Subtract the harmonics of a frequency near `nominal` from `x`, in place."""

    def find(block: np.ndarray, part: slice) -> np.ndarray:
        if not np.ptp(block):
            return np.zeros_like(block)
        orders = np.arange(1, min(_MAX_LINES, int(0.5 / nominal * (1 + 1e-9))) + 1)
        frequency = _mains_frequency(block, nominal, orders)
        return _fit(block, silent[part], frequency * orders, 1 / nominal, None)

    if len(x) * nominal >= MIN_HUM_CYCLES:
        blocks.subtract(x, find, *_block_sizes(1 / nominal))


def _block_sizes(cycle: float) -> tuple[int, int]:
    return round(_BLOCK_CYCLES * cycle), round(_OVERLAP_CYCLES * cycle)


def _mains_frequency(x: np.ndarray, nominal: float, orders: np.ndarray) -> float:
    """Return the frequency whose harmonics stand out most from the power around them."""
    size = min(len(x), scipy.fft.next_fast_len(round(_HUM_SEARCH_CYCLES / nominal)))
    power = welch((x - x.mean()) / np.ptp(x), size, _PADDING)
    bins = nominal * _PADDING * size
    floors = [np.median(power[round((k - 0.5) * bins) : round((k + 0.5) * bins)]) for k in orders]
    tried = 1 + _HUM_TOLERANCE * np.linspace(-1.2, 1.2, 2401)
    at = np.outer(tried * bins, orders)
    at = np.minimum(at, _PADDING * size - at)  # A harmonic beyond Nyquist is mirrored.
    ratios = np.interp(at, np.arange(len(power)), power) / (np.array(floors) + 1e-30)
    return float(nominal * tried[(np.log1p(ratios) / np.sqrt(orders)).sum(1).argmax()])


def _prominent_peaks(fine: np.ndarray) -> np.ndarray:
    """Return the indices, in rising order, of the lines in a padded spectrum (n,)."""
    near, far = (_PADDING * bins for bins in _SIDE_BINS)
    mirrored = np.concatenate([fine, fine[-2 : -2 - far : -1]])
    is_peak = fine == scipy.ndimage.maximum_filter1d(fine, 2 * near + 1, mode="mirror")
    peaks = np.flatnonzero(is_peak & (fine > _FAINTEST_LINE * fine.max()))
    found = []
    for peak in peaks[peaks > near] if len(fine) > far else []:
        sides = mirrored[max(peak - far, 0) : peak - near], mirrored[peak + near : peak + far]
        # Near DC the lower side is short, and the hump of a slow drift could pass for a line.
        prominence = _PROMINENCE if peak >= far else _PROMINENCE**2
        if fine[peak] > prominence * max(np.sort(side)[len(side) // 2] for side in sides):
            found.append(peak)
    return np.sort(sorted(found, key=lambda peak: -fine[peak])[:_MAX_LINES]).astype(int)


def _vertex(power: np.ndarray, peak: int) -> float:
    """Return the position of a peak between the points, by a parabola through the logarithms."""
    if peak == len(power) - 1:
        return peak
    before, at, after = np.log(power[peak - 1 : peak + 2] + 1e-300)
    return float(peak + (after - before) / (2 * (2 * at - before - after) + 1e-300))


def _fit(
    x: np.ndarray,
    silent: np.ndarray,
    frequencies: np.ndarray,
    cycle: float,
    limits: np.ndarray | None,
) -> np.ndarray:
    """Return the sum (T,) of the lines in one block.

    `limits` (lines,) has their largest credible amplitudes, or is None for harmonics of any size.
    """
    hop, unit = min(round(cycle), len(x) // _FRAME_CYCLES), np.ptp(x)
    n_hops = len(x) // hop
    n_frames = n_hops - _FRAME_CYCLES + 1
    has_silence = silent[: n_hops * hop].reshape(-1, hop).any(1)
    usable = np.convolve(has_silence, np.ones(_FRAME_CYCLES), "valid") == 0
    if not unit or not usable.any():
        return np.zeros_like(x)
    hops = ((x[: n_hops * hop] - x.mean()) / unit).reshape(-1, hop)
    pieces = np.split(_least_squares(frequencies, _FRAME_CYCLES * hop), _FRAME_CYCLES)
    z = np.sum([hops[i : i + n_frames] @ piece for i, piece in enumerate(pieces)], 0).view(complex)
    carriers = np.exp(2j * math.pi * hop * np.outer(np.arange(n_hops + 1), frequencies))
    tracks = tracking.follow(z / carriers[:n_frames], usable, harmonic=limits is None)

    # The amplitudes are for the frames' centres. They are held out to the block's ends, where the
    # phases go on at their last rate.
    edges = ((_FRAME_CYCLES // 2, _FRAME_CYCLES // 2 + 1), (0, 0))
    phases = np.pad(tracks.phases, edges, "reflect", reflect_type="odd")
    amplitudes = np.pad(tracks.amplitudes, edges, "edge") * np.exp(1j * phases)
    if limits is not None:
        amplitudes *= (limits / np.maximum(unit * np.abs(amplitudes), limits)) ** 2
    waves = np.exp(-2j * math.pi * np.outer(np.arange(hop), frequencies)).view(float).T
    at_start, at_end = (
        (a * carriers).view(float) @ waves for a in (amplitudes[:-1], amplitudes[1:])
    )
    found = at_start + (at_end - at_start) * (np.arange(hop) / hop)
    return unit * found.ravel()[: len(x)] * ~silent


def _least_squares(frequencies: np.ndarray, size: int) -> np.ndarray:
    """Return the matrix (size, 2 * lines) that takes a frame to its lines' complex amplitudes.

    The fit is weighted by a Hann window, and includes an offset. It is damped, because the sine of
    a line at Nyquist is zero.
    """
    times = np.arange(size)
    waves = np.exp(-2j * math.pi * np.outer(times, frequencies)).view(float)
    basis = np.column_stack([waves, np.ones(size)])
    weighted = basis.T * np.sin((times + 0.5) * (math.pi / size)) ** 2
    gram = weighted @ basis + 1e-5 * size * np.eye(basis.shape[1])
    return np.linalg.solve(gram, weighted)[:-1].T
