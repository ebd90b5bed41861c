"""A differentiable response spectrum, from `VR` rows."""

from itertools import groupby
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from torchcwt import CWT, VR

_COLUMNS = 16  # In a period, at least.
_RIVALS = 8  # The largest peaks of each oscillator, any of which may be the largest after a step.
_RESOLVED = 5  # Samples in a period, from which the peak on the samples is matched too.
_MEMORY = 5  # Time constants of an oscillator that its gradient looks back.


class Peaks(NamedTuple):
    """Of pseudo-acceleration, with the periods along the last axis.

    Attributes:
        rivals: The largest few of each oscillator. The first are the response spectrum.
        on_samples: What a program finds that looks only at the samples, if they resolve the period.
    """

    rivals: Tensor
    on_samples: Tensor


class ResponseSpectrum(nn.Module):
    """Acceleration to pseudo-acceleration (2, periods): the peaks overall, and on the samples.

    The periods must be in rising order.
    """

    def __init__(self, periods: np.ndarray, damping: float, dt: float) -> None:
        super().__init__()
        octaves = groupby(periods, lambda period: int(np.ceil(np.log2(_COLUMNS * dt / period))))
        self.octaves = nn.ModuleList(
            Oscillators(np.array([*own]), damping, dt, 2.0**finer) for finer, own in octaves
        )

    def forward(self, acceleration: Tensor) -> Tensor:
        rivals, on_samples = self.peaks(acceleration)
        return torch.stack([rivals[0], on_samples])

    def peaks(self, acceleration: Tensor) -> Peaks:
        peaks = torch.cat([octave(acceleration) for octave in self.octaves]).T
        return Peaks(peaks[:-1], peaks[-1])


class Oscillators(nn.Module):
    """Those of one octave, with `rate` columns for each sample."""

    def __init__(self, periods: np.ndarray, damping: float, dt: float, rate: float) -> None:
        super().__init__()
        self.finer, hop = max(int(rate), 1), max(int(1 / rate), 1)
        self.step, omega = dt / self.finer, 2 * np.pi / periods[:, None]
        options: dict = {"norm": 0, "compensate": False, "hop_length": hop}
        self.rows = CWT(VR(damping), sample_rate=1 / self.step, scales=periods, **options)
        self.stiffness = nn.Buffer(torch.from_numpy(omega**2).float())
        resolved = (periods >= _RESOLVED * dt) & (rate >= 1)
        self.resolved, self.any_resolved = nn.Buffer(torch.from_numpy(resolved)), resolved.any()
        if self.finer > 1:
            lags = np.arange(_MEMORY / (damping * omega.min()), step=self.step)[::-1]
            damped = omega * np.sqrt(1 - damping**2)
            response = -self.step / damped * np.exp(-damping * omega * lags) * np.sin(damped * lags)
            self.response = nn.Buffer(torch.from_numpy(response).float())

    def forward(self, acceleration: Tensor) -> Tensor:
        # Between the samples the ground moves in straight lines.
        size = (len(acceleration) - 1) * self.finer + 1
        samples = acceleration[None, None]
        ground = F.interpolate(samples, size, mode="linear", align_corners=True).flatten()
        # A VR row turns ground acceleration into relative velocity, so it turns ground velocity
        # into relative displacement.
        velocity = ((ground.cumsum(0) - ground / 2) * self.step).float()
        displacement = self.rows(velocity if self.finer == 1 else velocity.detach())
        places, between = self._peaks(displacement.detach().abs())
        peaks = displacement.gather(1, places)
        if self.finer > 1:  # A peak of a short period depends on few samples, which is quicker.
            count = self.response.shape[1]
            index = places[..., None] + torch.arange(count, device=places.device)
            before = F.pad(ground.float(), (count - 1, 0)).gather(0, index.flatten())
            near = (before.view(index.shape) * self.response[:, None]).sum(-1)
            peaks = peaks + near - near.detach()
        return peaks.abs() * between * self.stiffness

    def _peaks(self, sizes: Tensor) -> tuple[Tensor, Tensor]:
        """The columns of all `Peaks`, and how much higher a parabola through each one goes."""
        rivals = _largest(sizes, _RIVALS)
        on_samples = rivals[:, :1]
        if self.finer > 1 and self.any_resolved:  # At the samples' own rate it is the largest.
            on_samples = self.finer * _largest(sizes[:, :: self.finer].contiguous(), 1)
        left, top, right = _around(sizes, rivals)
        bend = torch.maximum(2 * top - left - right, (left - right).abs()).clamp(min=1e-30)
        between = 1 + (left - right) / bend * (left - right) / (8 * top).clamp(min=1e-30)
        resolved = self.resolved[:, None]
        return (
            torch.cat([rivals, on_samples.where(resolved, rivals[:, :1])], 1),
            torch.cat([between, between[:, :1].where(~resolved, 1)], 1),
        )


def _largest(sizes: Tensor, count: int) -> Tensor:
    """The places of the largest peaks of each row. Only its highest stretches are searched."""
    width = max(min(2 * _COLUMNS, sizes.shape[1] // count), 1)
    stretches = F.pad(sizes, (0, max(-sizes.shape[1] % width, count - sizes.shape[1])))
    stretches = stretches.unflatten(1, (-1, width))
    best = stretches.amax(-1).topk(count).indices
    places = (best[..., None] * width + torch.arange(width, device=sizes.device)).flatten(1)
    left, top, right = _around(sizes, places)
    peaks = top * ((top >= left) & (top >= right) & (places < sizes.shape[1]))
    return places.gather(1, peaks.topk(count).indices).clamp(max=sizes.shape[1] - 1)


def _around(sizes: Tensor, places: Tensor) -> list[Tensor]:
    """The values before, at and after `places`."""
    return [sizes.gather(1, (places + side).clamp(0, sizes.shape[1] - 1)) for side in (-1, 0, 1)]
