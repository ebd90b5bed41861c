"""The modules that run the convolutions. No size in them depends on the batch or on the length.

Both take real signals `x` (batch, T), and `lengths` (batch, 1) with each one's number of samples.
Their time starts at `anchor`, the sample at which the first frame's window starts, and they work on
a whole number of cycles from there, with a margin on both sides. `layout` explains the terms.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from .._modes import is_tracing
from .._time.axis import TimeAxis
from .layout import HALVING_REACH, GroupLayout, frame_windows, halving_taps

# Taps that add up to less than this share of their magnitudes have no gain at DC but rounding
# error, which is below 1e-7. The share of the scaling row is above 0.4.
_ROUNDING_OF_TAPS = 1e-5


class _Group(nn.Module):
    """The taps of some rows, and the frames' windows on their points."""

    taps: Tensor
    dual: Tensor
    windows: Tensor

    def __init__(self, layout: GroupLayout, windows: Tensor) -> None:
        super().__init__()
        self.stride, self.step, self.n_rows = layout.stride, layout.step, len(layout.rows)
        self.lags = layout.taps.before, layout.taps.after
        self.dual_lags = (layout.dual.before, layout.dual.after) if layout.dual else (0, 0)
        self.register_buffer("taps", layout.taps.weights)
        self.register_buffer("windows", windows)
        if layout.dual:
            self.register_buffer("dual", layout.dual.weights)

    def points(self, signal: Tensor, margins: Sequence[int]) -> Tensor:
        """Return the rows (batch, parts, rows, points) of `signal` (batch, 1, n).

        The signal is at this group's step, and has `margins` of so many samples beyond the cycles.
        """
        before, after = (
            margins[0] - self.lags[0],
            margins[1] - self.lags[1] + self.stride - self.step,
        )
        signal = _crop(signal, -1, before // self.step, after // self.step)
        points = _convolve(signal, self.taps, [self.stride // self.step])
        return points.unflatten(1, (len(self.taps) // self.n_rows, self.n_rows))

    def gains_at_dc(self) -> Tensor:
        """Return the points (parts, rows, 1) of a signal that is 1 everywhere."""
        sums = self.taps.sum(-1)
        is_rounding = sums.abs() < _ROUNDING_OF_TAPS * self.taps.abs().sum(-1)
        return sums.masked_fill(is_rounding, 0).unflatten(0, (-1, self.n_rows))


class _Convolutions(nn.Module):
    """Extends the signals, and halves their rate as often as any group needs.

    Attributes:
        cycle: The number of samples after which all groups' points meet the frames alike.
        smear: How many samples at each end the halving spoils, or the doubling needs.
    """

    halving: Tensor

    def __init__(self, axis: TimeAxis, layouts: Sequence[GroupLayout]) -> None:
        super().__init__()
        self.boundary, self.hop, self.extra = axis.boundary, axis.sampling.hop, axis.extra_samples
        before, after = axis.sampling.window_lags
        self.anchor = axis.origin - (before - after) // 2 - self.hop
        self.cycle = math.lcm(self.hop, *(layout.stride for layout in layouts))
        self.largest_step = max(layout.step for layout in layouts)
        self.smear = HALVING_REACH * self.largest_step * (self.largest_step > 1)
        self.register_buffer("halving", halving_taps())

    def _margin(self, samples: int) -> int:
        """Add the `smear` to a margin, and round it up to whole samples at every rate."""
        return -(-(samples + self.smear) // self.largest_step) * self.largest_step

    def _extended(self, x: Tensor, lengths: Tensor, start: int, count: int) -> Tensor:
        """Return (batch, 1, count), the samples of the extended signals from `start` on."""
        times = torch.arange(count, device=x.device) + (self.anchor + start)
        return self.boundary.gather(x, times, lengths)[:, None]

    def _at_all_rates(self, extended: Tensor) -> dict[int, Tensor]:
        """Return the signals (batch, 1, count) by their step, each as (batch, 1, count / step)."""
        signals = {1: extended}
        while (step := max(signals)) < self.largest_step:
            signals[2 * step] = _convolve(signals[step], self.halving, [2], HALVING_REACH)
        return signals


class PowerConvolutions(_Convolutions):
    """Computes the mean power of a `Scalogram`."""

    def __init__(self, axis: TimeAxis, layouts: Sequence[GroupLayout]) -> None:
        super().__init__(axis, layouts)
        # The last window of a cycle goes on for a hop, which is rounded up to all groups' points.
        stride = max(layout.stride for layout in layouts)
        self.overhang = -(-self.hop // stride) * stride
        self.groups = [_Group(layout, self._mean_windows(layout)) for layout in layouts]
        self.parts = nn.ModuleList(self.groups)
        self.margins = [self._margin(max(g.lags[side] for g in self.groups)) for side in (0, 1)]

    def forward(self, x: Tensor, lengths: Tensor, complex_pairs: bool) -> Tensor:
        """Return (batch, rows, frames). `ForwardTransform` describes `complex_pairs`."""
        n_frames = (x.shape[-1] + self.extra + self.hop - 1) // self.hop
        # With one cycle to spare, an exporter never takes their number for the constant 1.
        n_cycles = (x.shape[-1] + self.extra + self.cycle - 1) // self.cycle + (
            self.cycle > self.hop
        )
        count = n_cycles * self.cycle + self.overhang + sum(self.margins)
        extended = self._extended(x, lengths, -self.margins[0], count)
        # An offset bypasses the taps, whose rounding errors would let it into every row. It is the
        # value nearest to 0 in the signal's range, so digital silence stays exact.
        offset = extended.amin(2, True).clamp(min=0) + extended.amax(2, True).clamp(max=0)
        signals, sums = self._at_all_rates(extended - offset), []
        for group in self.groups:
            points = group.points(signals[group.step], self.margins)
            if group is self.groups[-1]:  # Only the last row can be the scaling row.
                points = points + offset[..., None] * group.gains_at_dc()
            if complex_pairs:
                a, b = points.chunk(2)
                turned = torch.stack([-b[:, 1], b[:, 0]], 1)
                points = torch.cat([a + turned, a - turned])
            stride = [1, self.cycle // group.stride]
            sums.append(_convolve(points * points, group.windows, stride))
        by_cycle = torch.cat(sums, 2)  # This is (batch, frames in a cycle, rows, cycles).
        if self.cycle == self.hop:
            return by_cycle[:, 0]
        frames = by_cycle.movedim(1, 3).flatten(2)
        return frames.index_select(2, torch.arange(n_frames, device=x.device))

    def _mean_windows(self, layout: GroupLayout) -> Tensor:
        """Return the weights (frames, parts, 1, points) that average the frames of one cycle."""
        times = range(0, self.cycle + self.overhang, layout.stride)
        windows = frame_windows(self.hop, range(self.cycle // self.hop), times)[:, None, None]
        parts = len(layout.taps.weights) // len(layout.rows)
        return (windows / windows.sum(-1, keepdim=True)).repeat(1, parts, 1, 1)


class MaskConvolutions(_Convolutions):
    """Applies a mask. As in `masked_inverse`, the mask's mean bypasses the filters.

    Args:
        mask_rows: For each of the J + 2 rows, the row of the mask that it takes.
    """

    mask_rows: Tensor

    def __init__(self, axis: TimeAxis, layouts: Sequence[GroupLayout], mask_rows: Tensor) -> None:
        super().__init__(axis, layouts)
        self.groups = [_Group(layout, self._spreading(layout.stride)) for layout in layouts]
        self.parts = nn.ModuleList(self.groups)
        self.register_buffer("mask_rows", mask_rows)
        # The result is built up on the cycles from this time on, which hold the signal and `smear`.
        self.start = (-self.anchor - self.smear) // self.cycle * self.cycle
        # A group's points must go on for so many cycles before and after those.
        self.extra_cycles = [
            [-(-max(lag, g.stride) // self.cycle) for lag in g.dual_lags[::-1]] for g in self.groups
        ]
        pairs = [*zip(self.groups, self.extra_cycles, strict=True)]
        self.margins = [
            self._margin(max(extra[side] * self.cycle + group.lags[side] for group, extra in pairs))
            for side in (0, 1)
        ]

    def forward(self, x: Tensor, lengths: Tensor, mask: Tensor, n_frames: Tensor) -> Tensor:
        """Return the masked signals (batch, T).

        Args:
            mask: (batch, parts, rows, frames), with a second part if it is complex.
            n_frames: (batch, 1), how many of its frames each signal has.
        """
        offset, cycle = -self.anchor - self.start, self.cycle
        n_cycles = (x.shape[-1] + offset + self.smear + cycle - 1) // cycle
        count = n_cycles * cycle + sum(self.margins)
        extended = self._extended(x, lengths, self.start - self.margins[0], count)
        signals = self._at_all_rates(extended)
        most = [max(extra[side] for extra in self.extra_cycles) for side in (0, 1)]
        frames = self._frames(mask, n_frames, self.start // cycle - most[0], n_cycles + sum(most))
        mean = frames[:, 0].mean((1, 2, 3))[:, None]
        frames = torch.cat([frames[:, :1] - mean[..., None, None, None], frames[:, 1:]], 1)
        sums: dict[int, Tensor] = {}
        by_group = frames.index_select(2, self.mask_rows).split([g.n_rows for g in self.groups], 2)
        for group, extra, own in zip(self.groups, self.extra_cycles, by_group, strict=True):
            margins = [margin - n * cycle for margin, n in zip(self.margins, extra, strict=True)]
            points = group.points(signals[group.step], margins)
            spread = _crop(own, -2, most[0] - extra[0], most[1] - extra[1]) @ group.windows
            masked = _product(points, spread.flatten(3))
            y = _convolve(masked, group.dual, [group.stride // group.step], transposed=True)
            before = extra[0] * cycle + group.dual_lags[0]
            after = extra[1] * cycle + group.dual_lags[1] - group.stride + group.step
            y = _crop(y, -1, before // group.step, after // group.step)
            sums[group.step] = sums[group.step] + y if group.step in sums else y
        step, y = self.largest_step, sums[self.largest_step]
        while step := step // 2:
            y = _convolve(y, 2 * self.halving, [2], HALVING_REACH, transposed=True, extra=1)
            y = y + sums[step] if step in sums else y
        return (
            y[:, 0].index_select(1, torch.arange(x.shape[-1], device=x.device) + offset) + mean * x
        )

    def _spreading(self, stride: int) -> Tensor:
        """Return the windows (frames + 1, points) that meet a cycle, from the one before it on."""
        frames, times = range(-1, self.cycle // self.hop), range(0, self.cycle, stride)
        return frame_windows(self.hop, frames, times)

    def _frames(self, mask: Tensor, n_frames: Tensor, first: int, count: int) -> Tensor:
        """Return the frames (batch, parts, rows, count, frames + 1) that meet `count` cycles."""
        per_cycle, device = self.cycle // self.hop, mask.device
        starts = (torch.arange(count, device=device) + first) * per_cycle
        columns = []
        for frame in range(-1, per_cycle):
            index = torch.minimum((starts + frame).clamp(min=0), n_frames - 1)[:, None, None]
            columns.append(mask.gather(3, index.expand(*mask.shape[:3], -1)))
        return torch.stack(columns, -1)


def _convolve(
    x: Tensor,
    weights: Tensor,
    stride: list[int],
    padding: int = 0,
    *,
    transposed: bool = False,
    extra: int = 0,
) -> Tensor:
    """Convolve `x` (batch, channels, ...) in full float32. `extra` is torch's `output_padding`.

    By default cuDNN rounds to TF32, which has 10 bits. Its public switch acts on all threads, and
    torch's private function takes the choice for one call.
    """
    n = len(stride)
    options = weights, None, stride, [padding] * n, [1] * n, transposed, [extra] * n, 1
    if is_tracing():
        return torch.convolution(x, *options)
    cudnn = torch.backends.cudnn
    return torch._convolution(  # noqa: SLF001
        x, *options, cudnn.benchmark, cudnn.deterministic, cudnn.enabled, allow_tf32=False
    )


def _crop(x: Tensor, dim: int, before: int, after: int) -> Tensor:
    """Remove the first `before` and the last `after` elements of an axis."""
    view = x.narrow(dim, before, x.shape[dim] - before - after)
    # An exporter would ask whether the view is contiguous, and so fix a dynamic batch of 1.
    return view.clone(memory_format=torch.contiguous_format) if is_tracing() else view


def _product(points: Tensor, mask: Tensor) -> Tensor:
    """Multiply tensors (batch, parts, rows, n), and return (batch, parts * rows, n)."""
    if mask.shape[1] == 1:
        return torch.cat([part * mask[:, 0] for part in points.unbind(1)], 1)
    (a, b), (c, d) = points.unbind(1), mask.unbind(1)
    return torch.cat([a * c - b * d, a * d + b * c], 1)
