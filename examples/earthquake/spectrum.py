"""A differentiable response spectrum, whose oscillators are the rows of a `VR` wavelet."""

from itertools import groupby
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from torchcwt import CWT, VR

_MIN_COLUMNS = 16  # Each oscillator's period has at least this many columns.
# So many peaks of each oscillator are tracked, as any may be the largest after a step.
_N_PEAKS = 8
_RESOLVED_SAMPLES = 5  # From so many samples in a period, the peak on the samples is matched too.
# The gradient of a peak looks back this many of the oscillator's time constants.
_GRADIENT_MEMORY = 5


class Peaks(NamedTuple):
    """Peaks of the oscillators' pseudo-acceleration.

    Attributes:
        rivals: (peaks, periods), the largest few peaks of each oscillator in descending order. The
            first row is the response spectrum.
        on_samples: (periods,), the peak that a program finds if it looks only at the samples. Where
            those do not resolve the period, it is the largest peak.
    """

    rivals: Tensor
    on_samples: Tensor


class ResponseSpectrum(nn.Module):
    """Turns an acceleration (samples,) into pseudo-accelerations (2, periods).

    The first row is the peak overall, and the second is the peak on the samples. The periods must
    be in ascending order.
    """

    def __init__(self, periods: np.ndarray, damping: float, dt: float) -> None:
        super().__init__()
        octaves = groupby(periods, lambda period: int(np.ceil(np.log2(_MIN_COLUMNS * dt / period))))
        self.octaves = nn.ModuleList(
            Oscillators(np.array([*own]), damping, dt, 2.0**finer) for finer, own in octaves
        )

    def forward(self, acceleration: Tensor) -> Tensor:
        rivals, on_samples = self.peaks(acceleration)
        return torch.stack([rivals[0], on_samples])

    def peaks(self, acceleration: Tensor) -> Peaks:
        """Return each oscillator's largest few peaks for an acceleration (samples,)."""
        peaks = torch.cat([octave(acceleration) for octave in self.octaves]).T
        return Peaks(peaks[:-1], peaks[-1])


class Oscillators(nn.Module):
    """The oscillators of one octave, whose response has `rate` columns for each sample."""

    def __init__(self, periods: np.ndarray, damping: float, dt: float, rate: float) -> None:
        super().__init__()
        self.finer, hop = max(int(rate), 1), max(int(1 / rate), 1)
        self.step, omega = dt / self.finer, 2 * np.pi / periods[:, None]
        options: dict = {"norm": 0, "compensate": False, "hop_length": hop}
        self.rows = CWT(VR(damping), sample_rate=1 / self.step, scales=periods, **options)
        self.stiffness = nn.Buffer(torch.from_numpy(omega**2).float())
        resolved = (periods >= _RESOLVED_SAMPLES * dt) & (rate >= 1)
        self.resolved, self.any_resolved = nn.Buffer(torch.from_numpy(resolved)), resolved.any()
        if self.finer > 1:
            lags = np.arange(_GRADIENT_MEMORY / (damping * omega.min()), step=self.step)[::-1]
            damped = omega * np.sqrt(1 - damping**2)
            response = -self.step / damped * np.exp(-damping * omega * lags) * np.sin(damped * lags)
            self.response = nn.Buffer(torch.from_numpy(response).float())

    def forward(self, acceleration: Tensor) -> Tensor:
        """Turn an acceleration (samples,) into (periods, peaks + 1), which holds the `Peaks`."""
        # Between the samples the ground moves in straight lines.
        size = (len(acceleration) - 1) * self.finer + 1
        samples = acceleration[None, None]
        ground = F.interpolate(samples, size, mode="linear", align_corners=True).flatten()
        # A VR row turns ground acceleration into relative velocity, so it turns ground velocity
        # into relative displacement.
        velocity = ((ground.cumsum(0) - ground / 2) * self.step).float()
        displacement = self.rows(velocity if self.finer == 1 else velocity.detach())
        positions, overshoot = self._peaks(displacement.detach().abs())
        peaks = displacement.gather(1, positions)
        if self.finer > 1:
            # A peak of a short period depends on few samples, so its gradient is quicker to take by
            # a direct convolution with those.
            count = self.response.shape[1]
            index = positions[..., None] + torch.arange(count, device=positions.device)
            before = F.pad(ground.float(), (count - 1, 0)).gather(0, index.flatten())
            near = (before.view(index.shape) * self.response[:, None]).sum(-1)
            peaks = peaks + near - near.detach()
        return peaks.abs() * overshoot * self.stiffness

    def _peaks(self, magnitudes: Tensor) -> tuple[Tensor, Tensor]:
        """Locate the `Peaks` in `magnitudes` (periods, columns).

        Returns:
            Their columns (periods, peaks + 1), and for each the factor by which a parabola through
            it and its neighbours rises above it.
        """
        rivals = _largest(magnitudes, _N_PEAKS)
        on_samples = rivals[:, :1]
        if self.finer > 1 and self.any_resolved:  # Otherwise it is the largest peak.
            on_samples = self.finer * _largest(magnitudes[:, :: self.finer].contiguous(), 1)
        left, top, right = _around(magnitudes, rivals)
        curvature = torch.maximum(2 * top - left - right, (left - right).abs()).clamp(min=1e-30)
        overshoot = 1 + (left - right) / curvature * (left - right) / (8 * top).clamp(min=1e-30)
        resolved = self.resolved[:, None]
        return (
            torch.cat([rivals, on_samples.where(resolved, rivals[:, :1])], 1),
            torch.cat([overshoot, overshoot[:, :1].where(~resolved, 1)], 1),
        )


def _largest(magnitudes: Tensor, count: int) -> Tensor:
    """Return the columns (rows, count) of the largest peaks in `magnitudes` (rows, columns).

    To save time, only the stretches with the highest maxima are searched.
    """
    width = max(min(2 * _MIN_COLUMNS, magnitudes.shape[1] // count), 1)
    stretches = F.pad(
        magnitudes, (0, max(-magnitudes.shape[1] % width, count - magnitudes.shape[1]))
    )
    stretches = stretches.unflatten(1, (-1, width))
    best = stretches.amax(-1).topk(count).indices
    positions = (best[..., None] * width + torch.arange(width, device=magnitudes.device)).flatten(1)
    left, top, right = _around(magnitudes, positions)
    peaks = top * ((top >= left) & (top >= right) & (positions < magnitudes.shape[1]))
    return positions.gather(1, peaks.topk(count).indices).clamp(max=magnitudes.shape[1] - 1)


def _around(magnitudes: Tensor, positions: Tensor) -> list[Tensor]:
    """Return the values (rows, n) before, at and after the columns `positions` (rows, n)."""
    return [
        magnitudes.gather(1, (positions + side).clamp(0, magnitudes.shape[1] - 1))
        for side in (-1, 0, 1)
    ]
