"""The options of a match."""

import math
from dataclasses import dataclass

from ..common.text import InputError
from .records import Record, Target


@dataclass
class Settings:
    """How a record is matched.

    Args:
        shortest: The shortest period to match, in seconds. By default the shortest that the
            record resolves and the target has.
        longest: The longest period to match, in seconds.
        damping: The oscillators' damping ratio.
        oscillators: How many periods the optimiser sees at each step.
        omega0: The shape of the Morlet wavelet whose rows get the gains.
        voices_per_octave: The number of rows, and so of gains, in an octave.
        knot_seconds: The time between the knots of a row's gain.
        steps: The number of Adam steps.
        learning_rate: Adam's initial learning rate, which falls to zero.
        worst_weight: The weight in the loss of the worst periods, relative to the typical one.
        arias_weight: The weight of keeping the build-up of Arias intensity.
        smoothness_weight: The weight of keeping each gain constant in time.
        peak_weight: The weight of reaching the target's peak acceleration without the limiter.
    """

    shortest: float | None = None
    longest: float = 6.0
    damping: float = 0.05
    oscillators: int = 300
    omega0: float = 8
    voices_per_octave: float = 12
    knot_seconds: float = 0.25
    steps: int = 400
    learning_rate: float = 0.1
    worst_weight: float = 3.0
    arias_weight: float = 1.5
    smoothness_weight: float = 0.005
    peak_weight: float = 0.05

    def span(self, record: Record, target: Target) -> tuple[float, float]:
        """Return the shortest and the longest period to match."""
        return self.shortest or max(2 * record.dt, target.periods[0]), self.longest

    def check(self, record: Record, target: Target) -> None:
        """Refuse settings that are not positive, or periods that the record cannot hold."""
        for name, value in vars(self).items():
            unset = value is None or (value == 0 and name.endswith("weight"))
            if not (unset or 0 < value < math.inf):
                raise InputError(f"settings.{name}={value} is not valid; give a number above 0")
        shortest, longest = self.span(record, target)
        duration = len(record.acceleration) * record.dt
        if not 2 * record.dt <= shortest < longest <= duration:
            raise InputError(
                f"settings.shortest={shortest:g} and settings.longest={longest:g} do not suit this "
                f"record; it can be matched from {2 * record.dt:g} to {duration:g} s"
            )
