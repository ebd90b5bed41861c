"""Converting between a user's tensors and the one batch of real signals that the engine takes."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor


class BatchLayout(NamedTuple):
    """The shape and type of the signals in one call.

    The leading axes are flattened into one batch axis. The transform is linear, so complex signals
    become twice as many real ones: first all real parts, and then all imaginary parts.

    Attributes:
        shape: The leading axes of the signals.
        complex: Whether the signals are complex.
        negative_scales: Whether the coefficients are (*shape, 2, rows, columns), with an axis for
            positive and negative frequencies, rather than (*shape, rows, columns).
    """

    shape: Sequence[int]
    complex: bool
    negative_scales: bool

    @classmethod
    def of_coefficients(cls, c: Tensor, analytic: bool, negative_scales: bool) -> "BatchLayout":
        """Return the layout of the signals that the coefficients `c` invert to."""
        is_complex = negative_scales or (c.is_complex() and not analytic)
        return cls(c.shape[: -3 if negative_scales else -2], is_complex, negative_scales)

    @property
    def complex_pairs(self) -> bool:
        """Whether pooling must combine real and imaginary parts before it takes their power."""
        return self.complex and self.negative_scales

    def stack_signals(self, x: Tensor) -> Tensor:
        """Turn signals (*shape, T) into real ones (batch, T)."""
        return self._flatten(torch.stack([x.real, x.imag]) if self.complex else x, 1)

    def unstack_signals(self, x: Tensor) -> Tensor:
        """Undo `stack_signals`."""
        parts = self._unflatten(x)
        return torch.complex(*parts) if self.complex else parts[0].contiguous()

    def stack_coefficients(self, c: Tensor) -> Tensor:
        """Turn a user's coefficients into those (batch, rows, columns) of the stacked signals."""
        if self.negative_scales:
            # For the signal a + ib, the two sides are Wa + i Wb and conj(Wa) + i conj(Wb).
            positive, mirrored = c[..., 0, :, :], c[..., 1, :, :].conj()
            parts = (positive + mirrored) / 2, (mirrored - positive) * 0.5j
            return self._flatten(torch.stack(parts), 2)
        return self._flatten(torch.stack([c.real, c.imag]) if self.complex else c, 2)

    def unstack_coefficients(self, c: Tensor) -> Tensor:
        """Undo `stack_coefficients`."""
        parts = self._unflatten(c)
        if not self.negative_scales:
            return torch.complex(*parts) if self.complex else parts[0]
        # The negative scales of a real signal are the conjugates of the positive ones.
        both = [torch.stack([part, part.conj()], -3) for part in parts]
        return both[0] + 1j * both[1] if self.complex else both[0]

    def unstack_power(self, power: Tensor) -> Tensor:
        """Give the pooled power (batch, rows, frames) the shape of a user's coefficients."""
        parts = self._unflatten(power)
        if self.negative_scales:  # A real signal has one part, with the same power on both sides.
            return torch.stack([parts[0], parts[-1]], -3)
        return parts[0] + parts[1] if self.complex else parts[0]

    def stack_masked(self, x: Tensor, mask: Tensor) -> tuple[Tensor, Tensor]:
        """Turn signals and their mask into real signals (batch, T) and masks (batch, rows, frames).

        With `negative_scales`, even a real signal has a complex result, and each part of the signal
        adds to both parts of that. So each part is masked twice.
        """
        signals = self.stack_signals(x)
        if not self.negative_scales:
            return signals, self._flatten(torch.stack([mask, mask]) if self.complex else mask, 2)
        positive, mirrored = mask[..., 0, :, :], mask[..., 1, :, :].conj()
        to_real, to_imaginary = (positive + mirrored) / 2 + 0j, (mirrored - positive) * 0.5j
        one_sided = self._replace(negative_scales=False)
        masks = [one_sided.stack_masked(x, part)[1] for part in (to_real, to_imaginary)]
        return torch.cat([signals, signals]), torch.cat(masks)

    def unstack_masked(self, y: Tensor) -> Tensor:
        """Turn the results (batch, T) for `stack_masked` into signals (*shape, T)."""
        if not self.negative_scales:
            return self.unstack_signals(y)
        real, imaginary = map(self.unstack_signals, y.chunk(2))
        return real + 1j * imaginary

    def _flatten(self, x: Tensor, kept_axes: int) -> Tensor:
        """Merge all but the last `kept_axes` axes into one."""
        n_leading = x.ndim - kept_axes
        flat = x if n_leading == 1 else x.flatten(0, n_leading - 1) if n_leading else x[None]
        if flat.shape[0]:
            return flat
        # FFT libraries refuse an empty batch, so it gets a dummy signal that `_unflatten` drops.
        return torch.cat([flat, flat.new_zeros(1 + self.complex, *flat.shape[1:])])

    def _unflatten(self, y: Tensor) -> Sequence[Tensor]:
        """Turn `y` (batch, ...) into one tensor (*shape, ...), or into two for complex signals."""
        if 0 in self.shape:
            y = y[:0]
        if self.complex:
            return y.reshape(2, *self.shape, *y.shape[1:]).unbind()
        return [y if len(self.shape) == 1 else y.reshape(*self.shape, *y.shape[1:])]
