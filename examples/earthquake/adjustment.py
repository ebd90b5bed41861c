"""The model that changes a record: gains on wavelet rows, a limiter and a baseline correction."""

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

_KNEE = 0.85  # Below this fraction of its limit, the limiter changes nothing.
_TAPER_SECONDS = 1.0  # The acceleration fades in and out over this time.
_SECONDS_PER_DEGREE = 12.0  # The baseline's polynomial gains a degree in no less than this time.


class Baseline(nn.Module):
    """Tapers an acceleration (count,), and subtracts the polynomial that makes the ground drift.

    The low moments of the result are zero. Because the first two are, the velocity and the
    displacement end at zero.

    Args:
        count: The number of samples.
        dt: The time step in seconds.
        longest: The longest period that is matched, which the polynomial must leave alone.
    """

    def __init__(self, count: int, dt: float, longest: float) -> None:
        super().__init__()
        taper = signal.windows.tukey(count, min(1.0, 2 * _TAPER_SECONDS / (count * dt)))
        # The degree grows with the record, or the displacement of a long one could wander.
        degree = min(
            3 + math.ceil(count * dt / max(2 * longest, _SECONDS_PER_DEGREE)), max(count // 8, 1)
        )
        moments = np.polynomial.legendre.legvander(np.linspace(-1, 1, count), degree).T
        shapes = moments * taper
        self.taper = nn.Buffer(torch.from_numpy(taper))
        self.shapes = nn.Buffer(torch.from_numpy(shapes))
        self.amounts = nn.Buffer(torch.from_numpy(np.linalg.pinv(moments @ shapes.T) @ shapes))

    def forward(self, acceleration: Tensor) -> Tensor:
        return acceleration * self.taper - (self.amounts @ acceleration) @ self.shapes


class Adjustment(nn.Module):
    """Applies a complex gain to each wavelet row of a record, which is piecewise linear in time.

    The gains are too smooth to lower a single peak, so a limiter rounds off the peaks that come
    near `limit`.

    Attributes:
        level: (rows, 1), the logarithm of each row's constant gain.
        detail: (2, rows, knots), the log magnitude and the phase of the gain that varies in time.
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
        self.detail = nn.Parameter(torch.zeros(2, rows, knots))
        self.baseline = Baseline(count, record.dt, settings.longest)

    def forward(self) -> Tensor:
        """Return the adjusted acceleration (samples,)."""
        return self.limited()[0]

    def limited(self) -> tuple[Tensor, Tensor]:
        """Return the adjusted acceleration (samples,), and how much the limiter removed from it.

        The latter has the same shape, and is a fraction of the limit.
        """
        modulus, phase = (self.level + self.detail[0]).exp(), self.detail[1]
        parts = torch.stack([modulus * phase.cos(), modulus * phase.sin()])
        gains = parts.split(self.cwt.band_rows, 1)
        scaled = [
            band * torch.complex(*F.interpolate(gain, band.shape[-1], mode="linear"))
            for band, gain in zip(self.bands, gains, strict=True)
        ]
        acceleration = self.icwt(scaled)[: len(self.baseline.taper)].double()
        removed = torch.zeros_like(acceleration)
        if self.limit is not None:
            over = (acceleration.abs() / self.limit - _KNEE).relu()
            removed = over - (1 - _KNEE) * torch.tanh(over / (1 - _KNEE))
            acceleration = acceleration - self.limit * acceleration.sign() * removed
        return self.baseline(acceleration), removed
