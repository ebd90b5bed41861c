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

from torchcwt import CWT, ICWT, VR, Morlet

from ..common.tables import InputError
from .records import Record, Target


@dataclass
class Settings:
    """How a record is matched.

    Args:
        shortest: The shortest period to match, in seconds.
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
    """

    shortest: float = 0.05
    longest: float = 6.0
    damping: float = 0.05
    oscillators: int = 300
    omega0: float = 8
    voices_per_octave: float = 12
    knot_seconds: float = 0.25
    steps: int = 800
    learning_rate: float = 0.07
    worst_weight: float = 1.0
    arias_weight: float = 1.0
    smoothness_weight: float = 0.005


class ResponseSpectrum(nn.Module):
    """Acceleration to pseudo-acceleration (2, periods): the peaks overall, and on the samples."""

    def __init__(self, periods: np.ndarray, damping: float, dt: float) -> None:
        super().__init__()
        self.dt, self.omega = dt, nn.Buffer(torch.from_numpy(2 * np.pi / periods).float())
        # Short periods are followed between the samples, where the ground moves in straight lines.
        finer = 2 ** np.ceil(np.log2(16 * dt / periods)).clip(0).astype(int)
        self.finer = sorted(set(finer.tolist()), reverse=True)
        self.rows = nn.ModuleList(
            CWT(
                VR(damping),
                sample_rate=n / dt,
                scales=periods[finer == n],
                norm=0,
                compensate=False,
            )
            for n in self.finer
        )

    def forward(self, acceleration: Tensor) -> Tensor:
        peaks = []
        for n, rows in zip(self.finer, self.rows, strict=True):
            size = (len(acceleration) - 1) * n + 1
            ground = F.interpolate(
                acceleration[None, None], size, mode="linear", align_corners=True
            )[0, 0]
            # A VR row turns ground acceleration into relative velocity, so it turns ground
            # velocity into relative displacement.
            displacement = rows(((ground.cumsum(0) - ground / 2) * self.dt / n).float())
            with torch.no_grad():
                sizes = displacement.abs()
                places = torch.stack([sizes.argmax(1), n * sizes[:, ::n].argmax(1)], 1)
            peaks.append(displacement.gather(1, places).abs())
        return torch.cat(peaks).T * self.omega**2


class Adjustment(nn.Module):
    """The record with a gain on each wavelet row, which is piecewise linear in time."""

    def __init__(self, record: Record, settings: Settings) -> None:
        super().__init__()
        self.count = count = len(record.acceleration)
        lowest, highest = 0.7 / settings.longest, min(2 / settings.shortest, 0.47 / record.dt)
        self.cwt = CWT(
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
        self.coefficients = nn.Buffer(self.cwt(padded))
        self.coefficients[-1] = 0  # The scaling row holds any drift.
        rows, knots = (
            len(self.coefficients),
            math.ceil(size * record.dt / settings.knot_seconds) + 1,
        )
        self.level, self.detail = (
            nn.Parameter(torch.zeros(rows, 1)),
            nn.Parameter(torch.zeros(rows, knots)),
        )
        bins = torch.arange(1, size // 2 + 1, dtype=torch.float64)
        self.integrator = nn.Buffer(F.pad(-((2 * torch.sin(math.pi * bins / size)) ** -2), (1, 0)))
        # The ground starts and ends at rest.
        ramp = min(1.0, 2 * 1.5 / (count * record.dt))
        self.taper = nn.Buffer(
            F.pad(torch.from_numpy(signal.windows.tukey(count - 2, ramp)), (1, 1))
        )

    def forward(self) -> Tensor:
        size = self.coefficients.shape[-1]
        gains = F.interpolate((self.level + self.detail).exp()[None], size, mode="linear")[0]
        scaled = torch.view_as_complex(torch.view_as_real(self.coefficients) * gains[..., None])
        acceleration = self.icwt(scaled).double()
        displacement = torch.fft.irfft(torch.fft.rfft(acceleration) * self.integrator, size)
        # The second difference of a displacement that ends at rest integrates without drift.
        return F.pad(displacement[: self.count] * self.taper, (1, 1)).diff(n=2)


def match(record: Record, target: Target, settings: Settings) -> Record:
    _check(record, settings)
    periods = np.geomspace(settings.shortest, settings.longest, settings.oscillators)
    wanted = torch.from_numpy(target.at(periods)).float()
    spectrum = ResponseSpectrum(periods, settings.damping, record.dt)
    original = torch.from_numpy(record.acceleration / abs(record.acceleration).max())
    original = original * (wanted / spectrum(original)[0]).log().mean().exp()
    adjustment = Adjustment(record._replace(acceleration=original.numpy()), settings)
    optimiser = torch.optim.Adam(
        adjustment.parameters(), settings.learning_rate, betas=(0.9, 0.99), eps=1e-6
    )
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, settings.steps)
    for _ in (progress := trange(settings.steps, desc="matching", disable=None)):
        acceleration = adjustment()
        misfit = (spectrum(acceleration) / wanted).log()
        lag = _build_up(acceleration) - _build_up(original)
        loss = (
            _mean(misfit, 2)
            + settings.worst_weight * _mean(misfit, 10)
            + settings.arias_weight * _mean(lag, 4)
            + settings.smoothness_weight * adjustment.detail.square().mean()
        )
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
        schedule.step()
        progress.set_postfix(worst=f"{misfit[0].abs().max().item():.1%}", refresh=False)
    return record._replace(acceleration=adjustment().detach().numpy())


def _mean(values: Tensor, power: int) -> Tensor:
    """The power mean of the sizes, which for a high power follows the largest."""
    return torch.linalg.vector_norm(values.double(), power) / values.numel() ** (1 / power)


def _build_up(acceleration: Tensor) -> Tensor:
    return acceleration.square().cumsum(0) / acceleration.square().sum()


def _check(record: Record, settings: Settings) -> None:
    for name, value in vars(settings).items():
        if not (0 < value < math.inf or (value == 0 and name.endswith("weight"))):
            raise InputError(f"settings.{name}={value} is not valid; give a number above 0")
    duration = len(record.acceleration) * record.dt
    if not 2 * record.dt <= settings.shortest < settings.longest <= duration:
        raise InputError(
            f"settings.shortest={settings.shortest:g} and settings.longest={settings.longest:g} do "
            f"not suit this record; it can be matched from {2 * record.dt:g} to {duration:g} s"
        )
