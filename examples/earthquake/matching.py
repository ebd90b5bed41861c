"""Fit a smooth gain on each wavelet row of a record until its response spectrum is the target."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor
from tqdm import trange

from .adjustment import Adjustment
from .records import Record, Target
from .settings import Settings
from .spectrum import ResponseSpectrum

_PEAK_MARGIN = 0.12
_SCALINGS = 3
_COMBS = 3  # Of interleaved periods, which take turns, so that no notch hides between two.
_SOFTNESS = 0.5  # At first, peaks within about this log ratio of the largest are raised with it...
_SOFT_STEPS = 0.7  # ...and after this part of the steps, the largest alone.


class Comb:
    """Some periods, and how far a record's response there is from the target, in log ratios."""

    def __init__(self, periods: np.ndarray, target: Target, damping: float, dt: float) -> None:
        self.periods = periods
        self._spectrum = ResponseSpectrum(periods, damping, dt)
        self._wanted = torch.from_numpy(target.at(periods)).float()

    def lack(self, acceleration: Tensor) -> Tensor:
        return (self._wanted / self._spectrum(acceleration)[0]).log()

    def misfits(self, acceleration: Tensor, softness: float) -> tuple[Tensor, Tensor]:
        """That of both kinds of largest peak, and the excess of the lesser ones.

        Where the largest peak passes from one moment to another, the spectrum has a notch. Raising
        either peak would overshoot beside it, so only a third can fill it. While `softness` is
        above 0, the gradient of a shortfall therefore goes to all peaks that come near the largest.
        """
        peaks = self._spectrum.peaks(acceleration)
        rivals, on_samples = ((values.clamp(min=1e-30) / self._wanted).log() for values in peaks)
        misfit = torch.stack([rivals[0], on_samples])
        if softness > 0:
            soft = ((rivals.detach() / softness).softmax(0) * rivals).sum(0)
            misfit = torch.where(misfit < 0, misfit.detach() + (soft - soft.detach()), misfit)
        return misfit, rivals[1:].relu()


def match(record: Record, target: Target, settings: Settings) -> Record:
    settings.check(record, target)
    periods = np.geomspace(*settings.span(record, target), _COMBS * settings.oscillators)
    combs = [Comb(periods[k::_COMBS], target, settings.damping, record.dt) for k in range(_COMBS)]
    original = torch.from_numpy(record.acceleration / abs(record.acceleration).max())
    original = original * combs[0].lack(original).mean().exp()
    limit = target.peak and target.peak * (1 + _PEAK_MARGIN)
    scaled = record._replace(acceleration=original.numpy())
    adjustment = Adjustment(scaled, replace(settings, shortest=periods[0]), limit)
    _scale_rows(adjustment, combs[0])
    optimiser = torch.optim.Adam(
        adjustment.parameters(), settings.learning_rate, betas=(0.9, 0.99), eps=1e-6
    )
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, settings.steps)
    build_up = _build_up(original)
    for step in (progress := trange(settings.steps, desc="matching", disable=None)):
        acceleration, taken = adjustment.limited()
        softness = _SOFTNESS * (1 - step / (_SOFT_STEPS * settings.steps))
        misfit, excess = combs[step % _COMBS].misfits(acceleration, softness)
        lag = _build_up(acceleration) - build_up
        loss = (
            _mean(misfit, 2)
            + _mean(excess, 2)
            + settings.worst_weight * _mean(torch.cat([misfit, excess]), 10)
            + settings.arias_weight * _mean(lag, 4)
            + settings.smoothness_weight * adjustment.detail.square().mean()
        )
        if target.peak is not None:
            lack = (1 - _PEAK_MARGIN / 2 - acceleration.abs().max() / target.peak).relu()
            # The baseline comes after the limiter, and may add to a peak.
            beyond = (acceleration.abs() / target.peak - 1 - _PEAK_MARGIN).relu().sum()
            loss = loss + settings.peak_weight * (taken.square().sum() + lack) + beyond
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
        schedule.step()
        progress.set_postfix(worst=f"{misfit[0].abs().max().item():.1%}", refresh=False)
    return record._replace(acceleration=adjustment().detach().numpy())


@torch.no_grad()
def _scale_rows(adjustment: Adjustment, comb: Comb) -> None:
    """The classical start: scale each row by what the oscillator of its period lacks."""
    own = -adjustment.cwt.row_frequencies.clamp(min=1e-9).log().numpy()
    for _ in range(_SCALINGS):
        lack = np.interp(own, np.log(comb.periods), comb.lack(adjustment()).numpy())
        adjustment.level.add_(torch.from_numpy(lack)[:, None])


def _mean(values: Tensor, power: int) -> Tensor:
    """The power mean of the sizes, which for a high power follows the largest."""
    return torch.linalg.vector_norm(values.double(), power) / values.numel() ** (1 / power)


def _build_up(acceleration: Tensor) -> Tensor:
    return acceleration.square().cumsum(0) / acceleration.square().sum()
