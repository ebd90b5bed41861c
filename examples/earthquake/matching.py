"""Fit a smooth gain on each wavelet row of a record until its response spectrum is the target."""

import math
from dataclasses import dataclass

import numpy as np
import torch
import torch.nn.functional as F
from scipy import signal
from scipy.fft import next_fast_len
from torch import Tensor, nn
from tqdm import trange

from torchcwt import ICWT, Morlet, MultirateCWT

from ..common.text import InputError
from .records import Record, Target
from .spectrum import ResponseSpectrum

_PEAK_MARGIN = 0.12
_SCALINGS = 3
_KNEE = 0.85  # Of the limit. Below it, the limiter changes nothing.


@dataclass
class Settings:
    """How a record is matched.

    Args:
        shortest: The shortest period to match, in seconds. By default the shortest that the
            record resolves and the target has.
        longest: The longest period to match.
        damping: The oscillators' damping ratio.
        oscillators: How many periods the optimiser sees.
        omega0: The shape of the Morlet wavelet whose rows get the gains.
        voices_per_octave: Rows of gains per octave.
        knot_seconds: Time between the knots of a row's gain.
        steps: Steps of Adam.
        learning_rate: Its first rate, which falls to zero.
        worst_weight: Weight of the worst periods, beside that of the typical one.
        arias_weight: Weight of keeping the build-up of Arias intensity.
        smoothness_weight: Weight of keeping each gain constant in time.
        peak_weight: Weight of reaching the target's peak acceleration without the limiter.
    """

    shortest: float | None = None
    longest: float = 6.0
    damping: float = 0.05
    oscillators: int = 300
    omega0: float = 8
    voices_per_octave: float = 12
    knot_seconds: float = 0.25
    steps: int = 500
    learning_rate: float = 0.1
    worst_weight: float = 3.0
    arias_weight: float = 1.0
    smoothness_weight: float = 0.005
    peak_weight: float = 0.05

    def span(self, record: Record, target: Target) -> tuple[float, float]:
        """The shortest and the longest period to match."""
        return self.shortest or max(2 * record.dt, target.periods[0]), self.longest


class Adjustment(nn.Module):
    """The record with a complex gain on each wavelet row, which is piecewise linear in time.

    Gains are too smooth to lower a single peak, so a limiter rounds off what nears `limit`.
    """

    def __init__(
        self, record: Record, shortest: float, limit: float | None, settings: Settings
    ) -> None:
        super().__init__()
        self.limit = limit
        self.count = count = len(record.acceleration)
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
        bins = torch.arange(1, size // 2 + 1, dtype=torch.float64)
        self.integrator = nn.Buffer(F.pad(-((2 * torch.sin(math.pi * bins / size)) ** -2), (1, 0)))
        # The ground starts and ends at rest.
        ramp = min(1.0, 2 * 1.5 / (count * record.dt))
        self.taper = nn.Buffer(
            F.pad(torch.from_numpy(signal.windows.tukey(count - 2, ramp)), (1, 1))
        )

    def forward(self) -> tuple[Tensor, Tensor]:
        """The acceleration, and the part of its limit that the limiter took off each sample."""
        modulus, turn = (self.level + self.detail[0]).exp(), self.detail[1]
        parts = torch.stack([modulus * turn.cos(), modulus * turn.sin()])
        gains = parts.split(self.cwt.band_rows, 1)
        scaled = [
            band * torch.complex(*F.interpolate(gain, band.shape[-1], mode="linear"))
            for band, gain in zip(self.bands, gains, strict=True)
        ]
        size = len(acceleration := self.icwt(scaled).double())
        taken = torch.zeros_like(acceleration)
        if self.limit is not None:
            over = (acceleration.abs() / self.limit - _KNEE).relu()
            taken = over - (1 - _KNEE) * torch.tanh(over / (1 - _KNEE))
            acceleration = acceleration - self.limit * acceleration.sign() * taken
        displacement = torch.fft.irfft(torch.fft.rfft(acceleration) * self.integrator, size)
        # The second difference of a displacement that ends at rest integrates without drift.
        return F.pad(displacement[: self.count] * self.taper, (1, 1)).diff(n=2), taken


def match(record: Record, target: Target, settings: Settings) -> Record:
    _check(record, target, settings)
    periods = np.geomspace(*settings.span(record, target), settings.oscillators)
    wanted = torch.from_numpy(target.at(periods)).float()
    spectrum = ResponseSpectrum(periods, settings.damping, record.dt)
    original = torch.from_numpy(record.acceleration / abs(record.acceleration).max())
    original = original * (wanted / spectrum(original)[0]).log().mean().exp()
    limit = target.peak and target.peak * (1 + _PEAK_MARGIN)
    adjustment = Adjustment(
        record._replace(acceleration=original.numpy()), periods[0], limit, settings
    )
    _scale_rows(adjustment, spectrum, periods, wanted)
    optimiser = torch.optim.Adam(
        adjustment.parameters(), settings.learning_rate, betas=(0.9, 0.99), eps=1e-6
    )
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, settings.steps)
    for _ in (progress := trange(settings.steps, desc="matching", disable=None)):
        acceleration, taken = adjustment()
        misfit = (spectrum(acceleration) / wanted).log()
        misfit, excess = misfit[:2], misfit[2:].relu()
        lag = _build_up(acceleration) - _build_up(original)
        loss = (
            _mean(misfit, 2)
            + _mean(excess, 2)
            + settings.worst_weight * _mean(torch.cat([misfit, excess]), 10)
            + settings.arias_weight * _mean(lag, 4)
            + settings.smoothness_weight * adjustment.detail.square().mean()
        )
        if target.peak is not None:
            lack = (1 - _PEAK_MARGIN / 2 - acceleration.abs().max() / target.peak).relu()
            # The taper comes after the limiter, and may add to a peak near the start.
            beyond = (acceleration.abs() / target.peak - 1 - _PEAK_MARGIN).relu().sum()
            loss = loss + settings.peak_weight * (taken.square().sum() + lack) + beyond
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
        schedule.step()
        progress.set_postfix(worst=f"{misfit[0].abs().max().item():.1%}", refresh=False)
    return record._replace(acceleration=adjustment()[0].detach().numpy())


@torch.no_grad()
def _scale_rows(
    adjustment: Adjustment, spectrum: ResponseSpectrum, periods: np.ndarray, wanted: Tensor
) -> None:
    """The classical start: scale each row by what the oscillator of its period lacks."""
    own = -adjustment.cwt.row_frequencies.clamp(min=1e-9).log().numpy()
    for _ in range(_SCALINGS):
        lack = (wanted / spectrum(adjustment()[0])[0]).log().numpy()
        adjustment.level.add_(torch.from_numpy(np.interp(own, np.log(periods), lack))[:, None])


def _mean(values: Tensor, power: int) -> Tensor:
    """The power mean of the sizes, which for a high power follows the largest."""
    return torch.linalg.vector_norm(values.double(), power) / values.numel() ** (1 / power)


def _build_up(acceleration: Tensor) -> Tensor:
    return acceleration.square().cumsum(0) / acceleration.square().sum()


def _check(record: Record, target: Target, settings: Settings) -> None:
    for name, value in vars(settings).items():
        unset = value is None or (value == 0 and name.endswith("weight"))
        if not (unset or 0 < value < math.inf):
            raise InputError(f"settings.{name}={value} is not valid; give a number above 0")
    (shortest, longest), duration = (
        settings.span(record, target),
        len(record.acceleration) * record.dt,
    )
    if not 2 * record.dt <= shortest < longest <= duration:
        raise InputError(
            f"settings.shortest={shortest:g} and settings.longest={longest:g} do not suit this "
            f"record; it can be matched from {2 * record.dt:g} to {duration:g} s"
        )
