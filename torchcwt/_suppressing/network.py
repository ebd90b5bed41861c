"""The network that turns a scalogram into the share of each value that is background.

Its input planes compare each log power with measures of its row's background, so the signal's unit
and the noise's colour drop out. A U-Net follows, which halves the rows three times and keeps all
frames. It has only convolutions, so it takes any number of rows and frames.
"""

from collections.abc import Callable
from itertools import pairwise

import torch
import torch.nn.functional as F
from torch import Tensor, nn

_SMOOTHING = 7  # Power is averaged over this many frames before its minima are sought.
# Windows of 2^n frames: that of a syllable, and that within which a pause is expected.
_SHORT, _LONG = 5, 7
_PLANES = 8
_MAX_LOG_RATIO, _LOG_UNIT = 15, 3  # The planes are clipped at the first, and divided by the second.
_WIDTHS = 16, 24, 40, 64  # The channels of each level of the U-Net.
# For each level, the dilations (rows, frames) of its layers on the way down and on the way up.
_DOWN: list[list[tuple[int, int]]] = [[], [(1, 1)], [(1, 2)], [(1, 4), (2, 12)]]
_UP = [[(1, 1)], [(1, 2)], [(3, 4)]]
# The result for a frame depends on this many frames to each side.
REACH = (
    _SMOOTHING // 2
    + 2**_LONG
    + 2 ** (_LONG - 1)
    + 1
    + sum(frames for level in (*_DOWN, *_UP) for _, frames in level)
)


class Network(nn.Module):
    """Maps power (batch, rows, frames) above 0 to shares of that shape, from 0 to 1."""

    def __init__(self) -> None:
        super().__init__()
        steps = [*pairwise(_WIDTHS)]
        self.first, self.last = nn.Conv2d(_PLANES, _WIDTHS[0], 3, 1, 1), nn.Conv2d(_WIDTHS[0], 1, 1)
        self.halve = nn.ModuleList(nn.Conv2d(a, b, (4, 1), (2, 1), (1, 0)) for a, b in steps)
        self.double_up = nn.ModuleList(nn.Conv2d(b, a, 1) for a, b in steps)
        self.down = nn.ModuleList(map(_Residuals, _WIDTHS, _DOWN))
        self.up = nn.ModuleList(map(_Residuals, _WIDTHS, _UP))
        self.whole_frame = nn.Conv2d(_WIDTHS[-1], _WIDTHS[-1], 1)

    def forward(self, power: Tensor, positions: Tensor) -> Tensor:
        """`positions` (rows,) tells each row's frequency, from about -1 to 1."""
        planes = _planes(power, positions).to(self.last.weight.dtype)
        n_rows, levels = planes.shape[2], []
        padded = F.pad(planes, (0, 0, 0, -n_rows % 2 ** len(self.halve)))
        h = self.first(padded.contiguous(memory_format=torch.channels_last)).relu()
        for layers, halve in zip(self.down, self.halve, strict=False):
            levels.append(h := layers(h))
            h = halve(h)
        h = self.down[-1](h + self.whole_frame(h.relu().mean(2, keepdim=True)))
        for i in reversed(range(len(levels))):
            doubled = F.interpolate(self.double_up[i](h), scale_factor=(2.0, 1.0))
            h = self.up[i](levels[i] + doubled)
        # Even without training, what stands out from its row's floor is kept.
        return (self.last(h)[:, 0, :n_rows] + 1 - planes[:, 0]).sigmoid()


class _Residuals(nn.ModuleList):
    def __init__(self, width: int, dilations: list[tuple[int, int]]) -> None:
        super().__init__(nn.Conv2d(width, width, 3, padding=d, dilation=d) for d in dilations)

    def forward(self, h: Tensor) -> Tensor:
        for layer in self:
            h = h + layer(h).relu()
        return h


def _planes(power: Tensor, positions: Tensor) -> Tensor:
    """Return the network's input (batch, planes, rows, frames)."""
    level, n = power.log(), 2**_LONG
    smooth = F.avg_pool1d(power, _SMOOTHING, 1, _SMOOTHING // 2, count_include_pad=False).log()
    # The past and the future have a floor each, so that one of them holds after a change.
    floors = _running(torch.minimum, smooth, _LONG, n, n)
    past, future = floors[..., : -n - 1], floors[..., n + 1 :]
    near = _centred_mean(_centred(torch.minimum, smooth, _SHORT), _SHORT)
    mean = _centred_mean(smooth, _LONG + 1)
    spread = _centred_mean((smooth - mean).abs(), _LONG)
    loudest = _centred(torch.maximum, smooth.amax(1, keepdim=True), _LONG + 1)
    floor = torch.minimum(past, future)
    ratios = level - floor, past - future, level - near, level - mean, smooth - floor
    planes = torch.stack([*ratios, 2 * spread, level - loudest + 2 * _LOG_UNIT], 1)
    scaled = planes.clamp(-_MAX_LOG_RATIO, _MAX_LOG_RATIO) / _LOG_UNIT
    return torch.cat([scaled, positions[:, None].expand_as(scaled[:, :1])], 1)


_Operation = Callable[[Tensor, Tensor], Tensor]


def _running(operation: _Operation, x: Tensor, doublings: int, before: int, after: int) -> Tensor:
    """Reduce each window of 2^`doublings` frames of `x` (batch, rows, frames), with held ends."""
    x = F.pad(x, (before, after), "replicate")
    for i in range(doublings):
        x = operation(x[..., : -(2**i)], x[..., 2**i :])
    return x


def _centred(operation: _Operation, x: Tensor, doublings: int) -> Tensor:
    half = 2 ** (doublings - 1)
    return _running(operation, x, doublings, half, half - 1)


def _centred_mean(x: Tensor, doublings: int) -> Tensor:
    return _centred(torch.add, x, doublings) / 2**doublings
