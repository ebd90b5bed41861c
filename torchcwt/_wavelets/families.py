"""The formulas of each wavelet family. Equation numbers are those of Masuda (2002)."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from scipy import special
from torch import Tensor

from .. import _checks
from .base import Family


@dataclass(frozen=True)
class Morlet(Family):
    """A Gaussian-windowed complex tone, corrected to zero mean and cut to positive frequencies.

    Args:
        omega0: Radians of the tone per standard deviation of the window. This is the shape.
    """

    omega0: float = 6.0
    analytic = True
    _shape_name = "omega0"

    def __post_init__(self) -> None:
        self._check("omega0", *self._limits)

    @property
    def _limits(self) -> tuple[float, float]:
        return 1.0, 1e4

    def _spectrum(self, omega: Tensor, shape: Tensor) -> Tensor:
        # Training evaluates and differentiates this at each step, so it makes few passes.
        offset = omega + -shape
        bell = (offset * offset).mul_(-0.5).exp_()
        return (bell * (omega * -shape).expm1_()).mul_(-((4 * math.pi) ** 0.25))

    def _peak(self, shape: Tensor) -> Tensor:
        # Newton's method solves omega (1 - exp(-omega omega0)) = omega0.
        peak = shape / -torch.expm1(-shape * shape)
        for _ in range(4):
            decay = torch.exp(-peak * shape)
            peak = peak - (peak * (1 - decay) - shape) / (1 + decay * (peak * shape - 1))
        return peak


@dataclass(frozen=True)
class Morse(Family):
    """The generalised Morse wavelet: omega^beta exp(-omega^gamma), scaled to a peak of 2.

    Args:
        beta: Order of the zero at DC. This is the shape.
        gamma: Steepness of the high-frequency side; 3 gives the most symmetric band.
    """

    beta: float = 20.0
    gamma: float = 3.0
    analytic = True
    _shape_name = "beta"

    def __post_init__(self) -> None:
        self._check("beta", *self._limits)
        self._check("gamma", 0.5, 100)

    @property
    def _limits(self) -> tuple[float, float]:
        return 0.5, 1e6

    def _spectrum(self, omega: Tensor, shape: Tensor) -> Tensor:
        # This works in logarithms, because omega^beta alone overflows.
        level = (self.gamma * torch.log(omega / self._peak(shape))).clamp(max=100)
        return 2 * torch.exp(shape / self.gamma * (level - torch.expm1(level)))

    def _peak(self, shape: Tensor) -> Tensor:
        return (shape / self.gamma) ** (1 / self.gamma)


@dataclass(frozen=True)
class Paul(Family):
    """The Paul wavelet: omega^order exp(-omega), scaled to unit energy.

    Args:
        order: Order of the zero at DC, not necessarily whole. This is the shape.
    """

    order: float = 4
    analytic = True
    _shape_name = "order"

    def __post_init__(self) -> None:
        self._check("order", *self._limits)

    @property
    def _limits(self) -> tuple[float, float]:
        return 0.5, 1e3

    def _spectrum(self, omega: Tensor, shape: Tensor) -> Tensor:
        level = shape * math.log(2) + (torch.log(2 * math.pi / shape) - torch.lgamma(2 * shape)) / 2
        return torch.exp(level + shape * torch.log(omega) - omega)

    def _peak(self, shape: Tensor) -> Tensor:
        return shape


@dataclass(frozen=True)
class Bump(Family):
    """A smooth spectrum that is exactly zero outside mu - sigma to mu + sigma.

    Args:
        mu: Centre of the band.
        sigma: Half its width, at most `mu`. This is the shape.
    """

    mu: float = 5.0
    sigma: float = 0.6
    analytic = True
    _shape_name = "sigma"

    def __post_init__(self) -> None:
        self._check("mu", 1e-3, 1e4)
        self._check("sigma", *self._limits)

    @property
    def _limits(self) -> tuple[float, float]:
        return self.mu / 1e3, self.mu

    def _spectrum(self, omega: Tensor, shape: Tensor) -> Tensor:
        # Outside the band the clamp gives exp(-999), which is 0 in float64.
        parabola = (1 - ((omega - self.mu) / shape).square()).clamp(min=1e-3)
        return torch.exp(1 - 1 / parabola)

    def _peak(self, shape: Tensor) -> Tensor:
        return torch.full_like(shape, self.mu)


@dataclass(frozen=True)
class DOG(Family):
    """The derivative of a Gaussian, (-d/dt)^order exp(-t^2 / 2) (eq. 24). Real.

    Args:
        order: The number of derivatives, and of vanishing moments.
    """

    order: int = 2
    analytic = False
    _shape_name = "order"

    def __post_init__(self) -> None:
        object.__setattr__(self, "order", _checks.count("order", self.order, maximum=100))

    def _spectrum(self, omega: Tensor, shape: Tensor) -> Tensor:
        magnitude = math.sqrt(2 * math.pi) * torch.exp(
            shape * torch.log(omega) - omega.square() / 2
        )
        return magnitude * (1, -1j, -1, 1j)[self.order % 4]

    def _peak(self, shape: Tensor) -> Tensor:
        return shape.sqrt()

    def _squared_compensation(self, omega: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        # Writing eqs. 35 and 34 as incomplete gamma functions avoids the cancellation in 1 - sum.
        return special.gammainc(self.order, omega**2), special.gammaincc(self.order, omega**2)


@dataclass(frozen=True, init=False, repr=False)
class Ricker(DOG):
    """The Mexican hat, (1 - t^2) exp(-t^2 / 2): minus `DOG(2)`. Real."""

    def __init__(self) -> None:
        super().__init__(2)

    def __repr__(self) -> str:
        return "Ricker()"

    def _spectrum(self, omega: Tensor, shape: Tensor) -> Tensor:
        return -super()._spectrum(omega, shape)


@dataclass(frozen=True)
class VR(Family):
    """The velocity response of a damped oscillator of period 1, reversed in time (eq. 36). Real.

    With `norm=0` a row is the relative velocity of the oscillator whose period is its scale.

    Args:
        zeta: The damping ratio. This is the shape.
    """

    zeta: float = 0.05
    analytic = False
    _shape_name = "zeta"
    _causal = True

    def __post_init__(self) -> None:
        self._check("zeta", *self._limits)

    @property
    def _limits(self) -> tuple[float, float]:
        return 1e-4, 0.999

    def _spectrum(self, omega: Tensor, shape: Tensor) -> Tensor:
        damping, detuning = 4 * math.pi * shape * omega, (2 * math.pi) ** 2 - omega.square()
        magnitude = omega / (damping.square() + detuning.square())
        return torch.complex(-magnitude * damping, magnitude * detuning)

    def _peak(self, shape: Tensor) -> Tensor:
        return torch.full_like(shape, 2 * math.pi)

    def _squared_compensation(self, omega: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        # These are eqs. 38 and 37. Each difference of two angles is computed as one angle, so that
        # small values keep their precision.
        cos, sin = 2 * self.zeta**2 - 1, 2 * self.zeta * math.sqrt(1 - self.zeta**2)
        ratio, total = (omega / (2 * math.pi)) ** 2, math.atan2(sin, cos)
        below, above = np.arctan2(ratio * sin, 1 + ratio * cos), np.arctan2(sin, ratio + cos)
        return below / total, above / total


FAMILIES = Morlet, Morse, Paul, Bump, DOG, Ricker, VR
