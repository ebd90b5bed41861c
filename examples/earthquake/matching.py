"""Spectral matching: fitting smooth gains on a record's wavelet rows, by gradient descent.

The loss is the difference between the record's response spectrum and the target. Further terms keep
the build-up of its energy, keep the gains smooth, and hold its peak near the target's.
"""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor
from tqdm import trange

from .adjustment import Adjustment
from .records import Record, Target
from .settings import Settings
from .spectrum import ResponseSpectrum

_PEAK_MARGIN = 0.12  # The peak acceleration may exceed the target's by this fraction.
_INITIAL_SCALINGS = 3
# So many interleaved sets of periods take turns, so that no notch stays hidden between two periods.
_COMBS = 3
# At first, the peaks within about this log ratio of an oscillator's largest are raised with it. The
# softness falls to 0 over this fraction of the steps.
_INITIAL_SOFTNESS, _SOFT_FRACTION = 0.5, 0.7


class Comb:
    """One set of oscillator periods, at which a record's response is compared with the target.

    The methods take an acceleration (samples,), and return logarithms of ratios.
    """

    def __init__(self, periods: np.ndarray, target: Target, damping: float, dt: float) -> None:
        self.periods = periods
        self._spectrum = ResponseSpectrum(periods, damping, dt)
        self._wanted = torch.from_numpy(target.at(periods)).float()

    def lack(self, acceleration: Tensor) -> Tensor:
        """Return how far (periods,) the response spectrum falls short of the target."""
        return (self._wanted / self._spectrum(acceleration)[0]).log()

    def misfits(self, acceleration: Tensor, softness: float) -> tuple[Tensor, Tensor]:
        """Return the misfit (2, periods) of the largest peaks, and the excess of the lesser ones.

        The two misfits are those of the peak overall and of the peak on the samples. The excess has
        the shape (peaks - 1, periods), and is 0 for a peak that is below the target.

        Where the largest peak passes from one moment to another, the spectrum has a notch. Raising
        either peak would overshoot beside it, so only a third can fill it. While `softness` is
        above 0, the gradient of a shortfall therefore goes to all peaks that come near the largest.
        """
        peaks = self._spectrum.peaks(acceleration)
        largest, on_samples = ((values.clamp(min=1e-30) / self._wanted).log() for values in peaks)
        misfit = torch.stack([largest[0], on_samples])
        if softness > 0:
            soft = ((largest.detach() / softness).softmax(0) * largest).sum(0)
            misfit = torch.where(misfit < 0, misfit.detach() + (soft - soft.detach()), misfit)
        return misfit, largest[1:].relu()


def match(record: Record, target: Target, settings: Settings) -> Record:
    """Return the record, changed so that its response spectrum matches the target."""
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
        acceleration, removed = adjustment.limited()
        softness = _INITIAL_SOFTNESS * (1 - step / (_SOFT_FRACTION * settings.steps))
        misfit, excess = combs[step % _COMBS].misfits(acceleration, softness)
        arias_gap = _build_up(acceleration) - build_up
        loss = (
            _power_mean(misfit, 2)
            + _power_mean(excess, 2)
            + settings.worst_weight * _power_mean(torch.cat([misfit, excess]), 10)
            + settings.arias_weight * _power_mean(arias_gap, 4)
            + settings.smoothness_weight * adjustment.detail.square().mean()
        )
        if target.peak is not None:
            too_low = (1 - _PEAK_MARGIN / 2 - acceleration.abs().max() / target.peak).relu()
            # The baseline comes after the limiter, and may add to a peak.
            too_high = (acceleration.abs() / target.peak - 1 - _PEAK_MARGIN).relu().sum()
            loss = loss + settings.peak_weight * (removed.square().sum() + too_low) + too_high
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
        schedule.step()
        progress.set_postfix(worst=f"{misfit[0].abs().max().item():.1%}", refresh=False)
    return record._replace(acceleration=adjustment().detach().numpy())


@torch.no_grad()
def _scale_rows(adjustment: Adjustment, comb: Comb) -> None:
    """Start as the classical method does: scale each row by the shortfall at its own period."""
    log_periods = -adjustment.cwt.row_frequencies.clamp(min=1e-9).log().numpy()
    for _ in range(_INITIAL_SCALINGS):
        lack = np.interp(log_periods, np.log(comb.periods), comb.lack(adjustment()).numpy())
        adjustment.level.add_(torch.from_numpy(lack)[:, None])


def _power_mean(values: Tensor, power: int) -> Tensor:
    """Return the power mean of all the magnitudes, which for a high power follows the largest."""
    return torch.linalg.vector_norm(values.double(), power) / values.numel() ** (1 / power)


def _build_up(acceleration: Tensor) -> Tensor:
    """Return the cumulative energy (samples,), as a fraction of its total."""
    return acceleration.square().cumsum(0) / acceleration.square().sum()
