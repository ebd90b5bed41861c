"""The ways in which a record may change: gains on its wavelet rows, a limiter and a baseline."""

import math

import numpy as np
import torch
import torch.nn.functional as F
from scipy import signal
from scipy.fft import next_fast_len
from torch import Tensor, nn

from torchcwt import ICWT, Morlet, MultirateCWT

from .records import Record
from .settings import Settings

_KNEE = 0.85  # Of the limit. Below it, the limiter changes nothing.
_RAMP = 1.0  # Seconds over which the acceleration fades in and out.
_DRIFT = 12.0  # Seconds for each degree of the baseline, at least.


class Baseline(nn.Module):
    """Tapers an acceleration, and takes off the polynomial that makes the ground drift.

    What is left has no low moments. Without the first two, velocity and displacement end at zero.
    """

    def __init__(self, count: int, dt: float, longest: float) -> None:
        super().__init__()
        taper = signal.windows.tukey(count, min(1.0, 2 * _RAMP / (count * dt)))
        # The degree grows with the record, or the displacement of a long one could wander.
        degree = min(3 + math.ceil(count * dt / max(2 * longest, _DRIFT)), max(count // 8, 1))
        moments = np.polynomial.legendre.legvander(np.linspace(-1, 1, count), degree).T
        shapes = moments * taper
        self.taper = nn.Buffer(torch.from_numpy(taper))
        self.shapes = nn.Buffer(torch.from_numpy(shapes))
        self.amounts = nn.Buffer(torch.from_numpy(np.linalg.pinv(moments @ shapes.T) @ shapes))

    def forward(self, acceleration: Tensor) -> Tensor:
        return acceleration * self.taper - (self.amounts @ acceleration) @ self.shapes


class Adjustment(nn.Module):
    """The record with a complex gain on each wavelet row, which is piecewise linear in time.

    Gains are too smooth to lower a single peak, so a limiter rounds off what nears `limit`.
    """

    def __init__(self, record: Record, settings: Settings, limit: float | None = None) -> None:
        super().__init__()
        self.limit = limit
        count, shortest = len(record.acceleration), settings.shortest or 2 * record.dt
        lowest, highest = 0.7 / settings.longest, min(2 / shortest, 0.47 / record.dt)
        self.cwt = MultirateCWT(
            Morlet(settings.omega0),
            sample_rate=1 / record.dt,
            f_min=lowest,
            f_max=highest,
            voices_per_octave=settings.voices_per_octave,
            boundary="periodic",
        )
        self.icwt = ICWT(self.cwt)
        size = next_fast_len(count + round(3 / lowest / record.dt), real=True)
        padded = F.pad(torch.from_numpy(record.acceleration).float(), (0, size - count))
        self.bands = self.cwt(padded)
        self.bands[-1].zero_()  # The scaling row holds any drift.
        rows, seconds = sum(self.cwt.band_rows), size * record.dt
        knots = math.ceil(seconds / settings.knot_seconds) + 1
        self.level = nn.Parameter(torch.zeros(rows, 1))
        self.detail = nn.Parameter(torch.zeros(2, rows, knots))  # Log size, and phase.
        self.baseline = Baseline(count, record.dt, settings.longest)

    def forward(self) -> Tensor:
        return self.limited()[0]

    def limited(self) -> tuple[Tensor, Tensor]:
        """The acceleration, and the part of its limit that the limiter took off each sample."""
        modulus, turn = (self.level + self.detail[0]).exp(), self.detail[1]
        parts = torch.stack([modulus * turn.cos(), modulus * turn.sin()])
        gains = parts.split(self.cwt.band_rows, 1)
        scaled = [
            band * torch.complex(*F.interpolate(gain, band.shape[-1], mode="linear"))
            for band, gain in zip(self.bands, gains, strict=True)
        ]
        acceleration = self.icwt(scaled)[: len(self.baseline.taper)].double()
        taken = torch.zeros_like(acceleration)
        if self.limit is not None:
            over = (acceleration.abs() / self.limit - _KNEE).relu()
            taken = over - (1 - _KNEE) * torch.tanh(over / (1 - _KNEE))
            acceleration = acceleration - self.limit * acceleration.sign() * taken
        return self.baseline(acceleration), taken
