"""Networks that turn complex (batch, rows, frames) into a mask of the same shape."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

_POOLED = 4  # Frames for each step of the attention.


class MaskNetwork(nn.Module):
    """A real mask, by dilated convolutions."""

    def __init__(self, rows: int, channels: int) -> None:
        super().__init__()
        self.first = nn.Conv1d(3 * rows, channels, 1)
        self.blocks = Residual(channels, 5, (1, 2, 4, 8, 16, 32))
        self.last = nn.Conv1d(channels, rows, 1)

    def forward(self, c: Tensor) -> Tensor:
        hidden = self.blocks(self.first(_features(c).to(self.first.weight.dtype)))
        return 2 * self.last(hidden).to(c.real.dtype).sigmoid()


class AttentionNetwork(nn.Module):
    """A complex mask. At a coarser rate, each moment attends to those like it: the other beats."""

    def __init__(self, rows: int, channels: int) -> None:
        super().__init__()
        wide = 2 * channels
        self.first = nn.Sequential(nn.Conv1d(3 * rows, channels, 1), Residual(channels, 5, (1,)))
        self.coarse = nn.Sequential(
            nn.Conv1d(channels, wide, 2 * _POOLED, _POOLED, _POOLED // 2),
            Residual(wide, 3, (1, 2, 4, 8)),
            Likeness(wide),
            Residual(wide, 3, (1,)),
            nn.ConvTranspose1d(wide, channels, _POOLED, _POOLED),
        )
        self.last = nn.Sequential(Residual(channels, 5, (1, 2)), nn.Conv1d(channels, 2 * rows, 1))

    def forward(self, c: Tensor) -> Tensor:
        hidden, frames = self.first(_features(c).to(next(self.parameters()).dtype)), c.shape[-1]
        hidden = hidden + self.coarse(F.pad(hidden, (0, -frames % _POOLED)))[..., :frames]
        real, imag = self.last(hidden).to(c.real.dtype).chunk(2, 1)
        return torch.complex(2 * real.sigmoid(), imag.tanh())


class Residual(nn.ModuleList):
    """Convolutions that each add to their input."""

    def __init__(self, channels: int, size: int, dilations: tuple[int, ...]) -> None:
        super().__init__(
            nn.Sequential(
                nn.GroupNorm(1, channels),
                nn.GELU(),
                nn.Conv1d(channels, channels, size, padding="same", dilation=dilation),
            )
            for dilation in dilations
        )

    def forward(self, hidden: Tensor) -> Tensor:
        for block in self:
            hidden = hidden + block(hidden)
        return hidden


class Likeness(nn.Module):
    """Attention whose queries are its keys, in two heads."""

    def __init__(self, channels: int) -> None:
        super().__init__()
        self.norm = nn.LayerNorm(channels)
        self.key, self.value, self.out = (nn.Linear(channels, channels) for _ in range(3))

    def forward(self, hidden: Tensor) -> Tensor:
        steps = self.norm(hidden.mT)
        key, value = (
            f(steps).unflatten(-1, (2, -1)).transpose(1, 2) for f in (self.key, self.value)
        )
        mixed = F.scaled_dot_product_attention(key, key, value)
        return hidden + self.out(mixed.transpose(1, 2).flatten(2)).mT


def _features(c: Tensor) -> Tensor:
    size = c.abs() + 1e-3
    root = c * size.rsqrt()
    return torch.cat([size.log() / 2 + 1, root.real, root.imag], 1)
