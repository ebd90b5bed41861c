"""Pooled wavelet power: a front end with the shape of a spectrogram."""

import math
from fractions import Fraction
from functools import cache
from itertools import groupby
from typing import Any, Unpack

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from . import _checks, _plan
from ._engine.autograd import no_autocast
from ._engine.layout import Shifts
from ._filters.extents import extents
from ._options import Options
from ._plan import Plan, Request, Setting
from ._transform import Stretch
from ._uniform import MOST_HOP, UniformTransform
from ._wavelets import Wavelet

_BLOCK = 2**18  # Longer recordings are transformed this many samples at a time.


class Scalogram(UniformTransform):
    """Wavelet power, averaged over frames: (..., T) to real (..., J, ceil(T / hop_length)).

    Frame m is the mean of |W|^2 under a Hann window of 2 * hop_length samples centred on sample
    m * hop_length, raised to power / 2. In a causal layer the window ends on that sample instead.
    Where a window passes an end of the signal, W is that of the extended signal.

    Args:
        wavelet: A `Wavelet`, or the name of a built-in one.
        hop_length: Samples per frame.
        power: 2 for power, 1 for amplitude.
        log: Return the natural logarithm of the result plus `eps`.
        eps: Keeps the logarithm of silence finite.
        options: Those of `CWT` from `sample_rate` on.

    Example:
        >>> layer = Scalogram(sample_rate=16000, f_min=50, n_scales=64, hop_length=160, log=True)
        >>> layer(torch.randn(4, 16000)).shape
        torch.Size([4, 64, 100])
    """

    def __init__(
        self,
        wavelet: Wavelet | str = "morlet",
        *,
        hop_length: int = 1,
        power: float = 2.0,
        log: bool = False,
        eps: float = 1e-10,
        **options: Unpack[Options],
    ) -> None:
        super().__init__(wavelet, **options)
        self.hop_length = _checks.count("hop_length", hop_length, MOST_HOP)
        self.power = _checks.positive("power", power)
        self.log = _checks.flag("log", log)
        self.eps = _checks.positive("eps", eps)
        self._spacing = Fraction(self.hop_length)
        self._prebuild()

    def forward(self, x: Tensor) -> Tensor:
        return self._call(x)

    def _defaults(self) -> dict[str, Any]:
        return {**super()._defaults(), "hop_length": 1, "power": 2, "log": False, "eps": 1e-10}

    @property
    def _overhang(self) -> tuple[int, int]:
        half = self.hop_length - 1
        return (2 * half, 0) if self.causal else (half, half)

    def _no_columns(self, x: Tensor) -> Tensor:
        return super()._no_columns(x).real

    def _block_frames(self, length: int) -> int | None:
        """Frames per block, or None if the signal is short enough for one go."""
        block = max(_BLOCK, 4 * sum(self._margins))
        return -(-block // self.hop_length) if length > 2 * block else None

    def _prepare(self, length: int, setting: Setting) -> None:
        if self._block_frames(length) is None:
            super()._prepare(length, setting)

    def _transform(self, x: Tensor, length: int | None) -> Tensor:
        length = length or int(x.shape[-1])
        step = self._block_frames(length)
        if step is None:
            return self._compute(x, "signal", length)
        origin, frames = self._origin_and_columns(length)

        def block(first: int) -> Tensor:
            start = origin + first * self.hop_length - self._margins[0]
            window = self._extended(x, start, start + self._window_length(step))
            return self._window(window, frames - first, step)

        head, rest = block(0), range(step, frames, step)
        if head.requires_grad:  # Assigning would copy the whole gradient once for each block.
            return torch.cat([head, *map(block, rest)], -1)
        # Hundreds of small blocks, kept until the end, would splinter the heap.
        result = F.pad(head, (0, frames - step))
        for first in rest:
            result[..., first : first + step] = block(first)
        return result

    def _extended(self, x: Tensor, start: int, stop: int) -> Tensor:
        """A stretch of the extended signal that passes each end by less than its length."""
        length = x.shape[-1]
        before, after = max(-start, 0), max(stop - length, 0)
        inside = x[..., start + before : stop - after]
        if self._bank.design.linear:
            return F.pad(inside, (before, stop - start - before - inside.shape[-1]))
        if self.boundary == "periodic":
            return torch.cat([x[..., length - before :], inside, x[..., :after]], -1)
        return torch.cat([x[..., :before].flip(-1), inside, x[..., length - after :].flip(-1)], -1)

    def _request(self, stretch: Stretch, rows: range, setting: Setting) -> Request:
        # |W|^2 is made of beats between two frequencies of the band, and for a real W also of their
        # sums. It is sampled so fast that no beat above 1e-4 aliases into the window's main lobe.
        design = self._bank.design
        band = cache(lambda level: extents(design, setting.cell, level, timed=False))
        if design.profile.analytic:
            beats = band(1e-2).high - band(1e-2).low, band(1e-4).high - band(0.5).low
        else:
            beats = 2 * band(1e-3).high, band(1e-4).high + band(0.5).high
        spread = np.maximum(*beats)[1:-1]
        wanted = (spread * self.hop_length + 4).tolist()
        rates = [_points_per_hop(math.ceil(n), self.hop_length, self.causal) for n in wanted]
        first = Fraction(stretch.origin - self._overhang[0] - 1)
        outputs, shifts = [-1], []
        for output, (rate, run) in enumerate(groupby(rates)):
            outputs += [output for _ in run]
            shifts.append(
                Shifts(first, Fraction(self.hop_length, rate), (stretch.columns + 1) * rate)
            )
        return Request(*stretch[:2], rows, _plan.extents_for(self._bank, setting), outputs, shifts)

    def _build_plan(self, kind: str, size: int, compensate: bool, *setting: Any) -> Plan:
        plan = super()._build_plan(kind, size, compensate, *setting)
        dtype, device = setting[:2]
        spacings = {
            g.output: span[2] for g, span in zip(plan.program.groups, plan.spans, strict=True)
        }
        windows = []
        for spacing in spacings.values():
            rate = round(self.hop_length / spacing)
            halves = torch.hann_window(2 * rate, dtype=torch.float64).view(2, rate) / rate
            if plan.program.complex_output:  # The real and imaginary parts lie side by side.
                halves = halves.repeat_interleave(2, 1)
            windows.append(halves.to(dtype).to(device))
        return plan._replace(tables=tuple(windows))

    def _finish(self, outputs: list[Tensor], plan: Plan) -> Tensor:
        pooled = []
        for output, window in zip(outputs, plan.tables, strict=True):
            squares = _square(torch.view_as_real(output) if output.is_complex() else output)
            if output.is_complex():
                squares = squares.flatten(-2) if plan.program.complex_output else squares.sum(-1)
            hops = squares.unflatten(-1, (squares.shape[-1] // window.shape[1], window.shape[1]))
            with no_autocast(hops):
                pooled.append(F.linear(hops, window))
        halves = torch.cat(pooled, -3)
        frames = halves[..., :-1, 0] + halves[..., 1:, 1]
        if self.power != 2:  # A root has no finite slope at 0.
            floor = 1e-30 if frames.dtype == torch.float32 else 1e-200
            frames = torch.where(frames <= floor, 0, frames.clamp(min=floor) ** (self.power / 2))
        return (frames + self.eps).log() if self.log else frames


def _square(x: Tensor) -> Tensor:
    # The backward of this is one pass over memory, and that of `square` is three.
    return F.mse_loss(x, x.new_zeros(()).expand_as(x), reduction="none")


@cache
def _points_per_hop(least: int, hop: int, on_samples: bool) -> int:
    """The next rate of 8, 12, 16, 24, ..., or the next divisor of `hop`, and at most `hop`."""
    least = max(least, 8)
    if on_samples:  # Points between samples would be interpolated from later ones.
        return hop // next(step for step in range(max(hop // least, 1), 0, -1) if hop % step == 0)
    power = 2 ** math.ceil(math.log2(least))
    rate = 3 * power // 4 if 3 * power // 4 >= least else power
    return hop if rate > 0.75 * hop else rate
