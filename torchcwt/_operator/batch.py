"""Between any leading axes, real or complex, and the engine's one batch of real signals."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True)
class Batch:
    """The signals of one call. Complex ones are stacked as all real parts, then all imaginary ones.

    Attributes:
        shape: Their leading axes.
        complex: Whether they are complex.
        signs: Whether the rows have an axis for positive and negative frequencies.
    """

    shape: Sequence[int]
    complex: bool
    signs: bool

    @classmethod
    def of_rows(cls, rows: Tensor, analytic: bool, signs: bool) -> "Batch":
        """The signals that `rows` invert to."""
        is_complex = signs or (rows.is_complex() and not analytic)
        return cls(rows.shape[: -3 if signs else -2], is_complex, signs)

    def stack_signals(self, x: Tensor) -> Tensor:
        return self._flatten(torch.stack([x.real, x.imag]) if self.complex else x, 1)

    def unstack_signals(self, x: Tensor) -> Tensor:
        parts = self._parts(x)
        return torch.complex(*parts) if self.complex else parts[0].contiguous()

    def stack_rows(self, rows: Tensor) -> Tensor:
        """Undo `unstack_rows`."""
        if self.signs:
            positive, mirror = rows[..., 0, :, :], rows[..., 1, :, :].conj()
            parts = (positive + mirror) / 2, (mirror - positive) * 0.5j
            return self._flatten(torch.stack(parts), 2)
        return self._flatten(torch.stack([rows.real, rows.imag]) if self.complex else rows, 2)

    def unstack_rows(self, rows: Tensor) -> Tensor:
        parts = self._parts(rows)
        if not self.signs:
            return torch.complex(*parts) if self.complex else parts[0]
        # The negative scales of a real signal are the conjugates of the positive ones.
        both = [torch.stack([part, part.conj()], -3) for part in parts]
        return both[0] + 1j * both[1] if self.complex else both[0]

    def unstack_power(self, power: Tensor) -> Tensor:
        parts = self._parts(power)
        if self.signs:
            return torch.stack([parts[0], parts[-1]], -3)
        return parts[0] + parts[1] if self.complex else parts[0]

    def _parts(self, y: Tensor) -> Sequence[Tensor]:
        shape = *self.shape, *y.shape[1:]
        if 0 in self.shape:
            y = y[:0]
        return y.reshape(2, *shape).unbind() if self.complex else [y.reshape(shape)]

    def _flatten(self, x: Tensor, axes: int) -> Tensor:
        flat = x.flatten(0, -axes - 1) if x.ndim > axes else x[None]
        if flat.shape[0]:
            return flat
        # FFT libraries refuse an empty batch. Unstacking drops the stand-in again.
        return torch.cat([flat, flat.new_zeros(1 + self.complex, *flat.shape[1:])])
