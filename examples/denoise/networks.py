"""Networks that turn complex coefficients (batch, rows, frames) into a mask of the same shape."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

_ATTENTION_STRIDE = 4  # The attention runs at one step for this many frames.


class MaskNetwork(nn.Module):
    """Predicts a real mask from 0 to 2, by dilated convolutions."""

    def __init__(self, rows: int, channels: int) -> None:
        super().__init__()
        self.first = nn.Conv1d(3 * rows, channels, 1)
        self.blocks = Residual(channels, 5, (1, 2, 4, 8, 16, 32))
        self.last = nn.Conv1d(channels, rows, 1)

    def forward(self, c: Tensor) -> Tensor:
        hidden = self.blocks(self.first(_features(c).to(self.first.weight.dtype)))
        return 2 * self.last(hidden).to(c.real.dtype).sigmoid()


class AttentionNetwork(nn.Module):
    """Predicts a complex mask. Attention at a coarser rate lets each beat draw on similar ones."""

    def __init__(self, rows: int, channels: int) -> None:
        super().__init__()
        wide = 2 * channels
        self.first = nn.Sequential(nn.Conv1d(3 * rows, channels, 1), Residual(channels, 5, (1,)))
        self.coarse = nn.Sequential(
            nn.Conv1d(
                channels, wide, 2 * _ATTENTION_STRIDE, _ATTENTION_STRIDE, _ATTENTION_STRIDE // 2
            ),
            Residual(wide, 3, (1, 2, 4, 8)),
            Likeness(wide),
            Residual(wide, 3, (1,)),
            nn.ConvTranspose1d(wide, channels, _ATTENTION_STRIDE, _ATTENTION_STRIDE),
        )
        self.last = nn.Sequential(Residual(channels, 5, (1, 2)), nn.Conv1d(channels, 2 * rows, 1))

    def forward(self, c: Tensor) -> Tensor:
        hidden, frames = self.first(_features(c).to(next(self.parameters()).dtype)), c.shape[-1]
        hidden = hidden + self.coarse(F.pad(hidden, (0, -frames % _ATTENTION_STRIDE)))[..., :frames]
        real, imag = self.last(hidden).to(c.real.dtype).chunk(2, 1)
        return torch.complex(2 * real.sigmoid(), imag.tanh())


class Residual(nn.ModuleList):
    """Residual blocks with one convolution each, which keep the shape (batch, channels, frames)."""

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
    """Self-attention on (batch, channels, frames), in two heads.

    Its queries are its keys, so each frame attends to the frames that resemble it.
    """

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
    """Turn complex (batch, rows, frames) into real features (batch, 3 * rows, frames).

    They are the log magnitude, and the real and imaginary parts with their magnitude compressed.
    """
    size = c.abs() + 1e-3
    root = c * size.rsqrt()
    return torch.cat([size.log() / 2 + 1, root.real, root.imag], 1)
