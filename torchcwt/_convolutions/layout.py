"""Turning a bank's rows into the taps and the strides of a few convolutions.

Each row is sampled at a stride that is a power of two, and about as fast as its band is wide. A low
row reads a signal whose rate has been halved several times, so that it needs few taps. Consecutive
rows with one stride and a similar length form a group, which is one convolution.

A stride need not divide the hop. The frames' windows then fall on the points in a pattern that
repeats after a few frames, and that many frames are called a *cycle*. All times are in samples.
"""

import math
from collections.abc import Sequence
from itertools import groupby
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._bank import measurements
from .._bank.bank import FilterBank
from .._bank.design import RowParameters, abs_squared
from .._cyclic import reverse, take

_MAX_CYCLE_FRAMES = 16  # A signal is rounded up to whole cycles, so a long one wastes work.
# The filter that halves the rate passes up to an eighth of the rate that it reads, and stops from
# three eighths on, both to within 1e-6. It has this many taps on each side, under a Kaiser window.
HALVING_REACH, _HALVING_BETA = 17, 13.0
_BAND_LEVEL = 1e-6  # A row counts as empty above the frequency at which it has fallen to this.
# A filter is followed down to this fraction of its norm, since a logarithm shows its far tails, but
# at most so many times as far as its `Effort` asks.
_FINEST_TOLERANCE, _MAX_LENGTHENING = 1e-6, 1.3
_MAX_SIZE = 2**23
_MAX_CHUNK_VALUES = 2**17  # Each value takes about 150 bytes of workspace.


class Effort(NamedTuple):
    """How accurate the convolutions are made, at the price of their size.

    Attributes:
        tolerance: The fraction of a filter's norm that may be cut off at each end.
        ringing: How many samples of a filter's ringing at Nyquist are kept, at most.
        rate_factor: By how much the rows are sampled faster than they must be.
    """

    tolerance: float
    ringing: int
    rate_factor: float


class Taps(NamedTuple):
    """The weights (parts * rows, 1, n) of a convolution, with all real parts first.

    They lie `step` samples apart, from `before` samples before a point to `after` samples after it.
    """

    weights: Tensor
    before: int
    after: int


class GroupLayout(NamedTuple):
    """Rows whose points are `stride` samples apart, and which read every `step`-th sample.

    Attributes:
        rows: Which of the bank's J + 2 rows they are.
        dual: The taps of the inverse, for a transposed convolution, if they are needed.
    """

    rows: range
    stride: int
    step: int
    taps: Taps
    dual: Taps | None


def halving_taps() -> Tensor:
    """Return the low-pass filter (1, 1, 2 * HALVING_REACH + 1), whose gain at DC is 1."""
    lags = np.arange(-HALVING_REACH, HALVING_REACH + 1)
    taps = np.sinc(lags / 2) * np.kaiser(len(lags), _HALVING_BETA)
    return torch.from_numpy(taps / taps.sum())[None, None]


def frame_windows(hop: int, frames: range, times: range) -> Tensor:
    """Return the Hann windows (frames, times). That of frame m starts at the time m * hop."""
    phase = torch.tensor(times, dtype=torch.float64) / hop - torch.tensor(frames)[:, None]
    return torch.sin(phase * (math.pi / 2)).square() * ((phase > 0) & (phase < 2))


def lay_out(
    bank: FilterBank,
    parameters: Sequence[Tensor],
    which: range,
    hop: int,
    least_rates: np.ndarray,
    effort: Effort,
    *,
    with_dual: bool,
) -> list[GroupLayout]:
    """Sort the rows `which` into groups, given the `least_rates` (J + 2,) in points per hop."""
    rows, quantized = bank.detached_rows(parameters), bank.quantize(parameters)
    support = bank.support(quantized, effort.tolerance / 10)
    ringing = 0 if bank.design.padded else effort.ringing
    # The dual filters are longer than the rows, and no tail may wrap around the FFT.
    longest = max(np.max(support.lags), *bank.max_lags) * (1 + with_dual) + ringing
    size = 1 << math.ceil(4 * longest).bit_length()
    bank.check_size(size, _MAX_SIZE, "FFT bins to be turned into convolutions")
    responses = _Responses(bank, rows, size, with_dual)
    limit = np.maximum(*support.lags) * (1 + 3 * with_dual) + ringing
    lags = responses.lags(which, effort.tolerance).clip(max=np.ceil(limit[which, None, None]))

    most = _MAX_CYCLE_FRAMES * (hop & -hop)  # The second factor is the power of two in the hop.
    strides = _power_of_two(np.minimum(hop / (least_rates * effort.rate_factor), most))
    tops = bank.support(quantized, _BAND_LEVEL, in_time=False).high
    steps = np.minimum(strides, _power_of_two(0.25 / tops))
    octaves = np.log2(lags.sum((1, 2)) + 1).astype(int)
    groups = []
    for (stride, _), run in groupby(which, lambda row: (strides[row], octaves[row - which.start])):
        members = [*run]
        own = range(members[0], members[-1] + 1)
        step, stride = int(steps[own].min()), int(stride)
        reach = lags[own.start - which.start : own.stop - which.start].max(0).astype(int)
        taps = responses.taps(own, step, reach.tolist(), [step, stride])
        groups.append(GroupLayout(own, stride, step, taps[0], taps[1] if with_dual else None))
    return groups


class _Responses:
    """The impulse responses of the rows on a period of `size` samples, and perhaps of their duals.

    They are computed a few rows at a time, since a slow wavelet needs a long period.
    """

    def __init__(self, bank: FilterBank, rows: RowParameters, size: int, with_dual: bool) -> None:
        self._bank, self._rows, self._size = bank, rows, size
        self._frame_function = None
        if with_dual:
            chunks = self._chunks(range(bank.n_scales + 2))
            total = sum(
                rows.weight[r.start : r.stop] @ abs_squared(self._filters(r)) for r in chunks
            )
            assert isinstance(total, Tensor)
            self._frame_function = (total + reverse(total)) / 2

    def lags(self, which: range, tolerance: float) -> np.ndarray:
        """Return how far each response is kept into the past and the future: (rows, kinds, 2)."""
        found, half = [], self._size // 2
        for chunk in self._chunks(which):
            power = abs_squared(self._in_time(chunk))
            sides = torch.stack([power[..., 1:half], power[..., half + 1 :].flip(-1)], -2)
            tails = sides.flip(-1).cumsum(-1) / power.sum(-1)[..., None, None]
            asked, finest = ((tails > t**2).sum(-1) for t in (tolerance, _FINEST_TOLERANCE))
            found.append(torch.minimum(finest, (_MAX_LENGTHENING * asked).ceil()).maximum(asked))
        return torch.cat(found).numpy()

    def taps(
        self, which: range, step: int, reach: Sequence[Sequence[int]], gains: Sequence[int]
    ) -> list[Taps]:
        """Return each kind of response, times its gain, at every `step`-th lag in its `reach`."""
        lags = [[step * math.ceil(lag / step) for lag in pair] for pair in reach]
        pieces: list[list[Tensor]] = [[] for _ in lags]
        for chunk in self._chunks(which):
            for kind, values in enumerate(self._in_time(chunk).unbind(1)):
                before, after = lags[kind]
                kept = take(values, -after, before + after + 1)[:, ::step].flip(-1)
                # The tails that are cut off would let an offset in, so their sum is put back.
                bump = torch.hann_window(kept.shape[1] + 2, False, dtype=torch.float64)[1:-1]
                missing = values.sum(1, keepdim=True) / step - kept.sum(1, keepdim=True)
                pieces[kind].append(gains[kind] * (kept + missing * bump / bump.sum()))
        parts = [[t.real, t.imag][: 1 + self._bank.analytic] for t in map(torch.cat, pieces)]
        return [Taps(torch.cat(own)[:, None], *pair) for own, pair in zip(parts, lags, strict=True)]

    def _in_time(self, which: range) -> Tensor:
        """Return (rows, kinds, size), where the kinds are the row's own filter and any dual one."""
        kinds = [filters := self._filters(which)]
        if self._frame_function is not None:
            weight = self._rows.weight[which.start : which.stop, None]
            kinds.append(filters * weight / self._frame_function)
        return torch.fft.ifft(torch.stack(kinds, 1))

    def _filters(self, which: range) -> Tensor:
        arguments = self._bank, self._rows, which, self._size
        return measurements.frequency_responses(*arguments, allow_taper=True)

    def _chunks(self, which: range) -> list[range]:
        count = max(_MAX_CHUNK_VALUES // self._size, 1)
        return [which[i : i + count] for i in range(0, len(which), count)]


def _power_of_two(values: np.ndarray) -> np.ndarray:
    """Round down to a power of two, but to at least 1."""
    return 2 ** np.log2(values.clip(min=1)).astype(int)
