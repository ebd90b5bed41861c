"""What a wavelet is: a spectrum, and for a built-in one formulas in a shape parameter."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from .. import _checks


class Wavelet(ABC):
    """A mother wavelet, defined by its spectrum.

    Subclass it and give `spectrum`. The peak, the admissibility constant, the support and the
    scaling and residual filters are worked out numerically.

    Example:
        >>> class Cauchy(Wavelet):
        ...     def spectrum(self, omega):
        ...         return omega.clamp(min=0) ** 3 * torch.exp(-omega.abs())
        >>> CWT(Cauchy(), n_scales=8)(torch.randn(100)).shape
        torch.Size([10, 100])
    """

    analytic: ClassVar[bool | None] = None
    """True for a spectrum that is zero at negative frequencies, False for a real wavelet.
    With None it is read off `spectrum`; otherwise only positive frequencies are evaluated."""

    @abstractmethod
    def spectrum(self, omega: Tensor) -> Tensor:
        """Return the integral of psi(t) exp(-i omega t) dt at each element of float64 `omega`."""


class Family(Wavelet):
    """A built-in wavelet: formulas in a shape parameter that may be one number or one per row."""

    _shape_name: ClassVar[str]
    _causal: ClassVar[bool] = False

    @property
    def _shape(self) -> float:
        return float(getattr(self, self._shape_name))

    @property
    def _limits(self) -> tuple[float, float] | None:
        """The valid range of the shape, or None if it is not continuous."""
        return None

    @abstractmethod
    def _spectrum(self, omega: Tensor, shape: Tensor) -> Tensor:
        """The spectrum at positive `omega`."""

    @abstractmethod
    def _peak(self, shape: Tensor) -> Tensor:
        """Where the spectrum is largest."""

    def _shares(self, omega: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        """Eqs. 19 and 12 over the admissibility constant, if they have a closed form."""
        return None

    def spectrum(self, omega: Tensor) -> Tensor:
        device = omega.device if isinstance(omega, Tensor) else None
        omega = torch.as_tensor(omega, dtype=torch.float64, device=device)
        value = self._spectrum(omega.abs().clamp(min=1e-300), omega.new_tensor(self._shape))
        value = torch.where(omega == 0, 0, value)
        return torch.where(omega < 0, 0 if self.analytic else value.conj(), value)

    def _reshaped(self, shape: float) -> "Family":
        wavelet = copy.copy(self)
        object.__setattr__(wavelet, self._shape_name, shape)
        return wavelet

    def _formulas(self) -> "Formulas":
        functions = self._spectrum, self._peak, self._shares, self._reshaped
        return Formulas(self._shape, self._limits, self._causal, *functions)

    def _check(self, name: str, low: float, high: float) -> None:
        object.__setattr__(self, name, _checks.number(name, getattr(self, name), low, high))


@dataclass(frozen=True)
class Formulas:
    """The members of a `Family` that the filter bank uses, and users do not see."""

    shape: float
    limits: tuple[float, float] | None
    causal: bool
    spectrum: Callable[[Tensor, Tensor], Tensor]
    peak: Callable[[Tensor], Tensor]
    shares: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray] | None]
    reshaped: Callable[[float], Wavelet]


def formulas_of(wavelet: Wavelet) -> Formulas | None:
    """The built-in formulas, if they hold: a subclass may have overruled them."""
    if isinstance(wavelet, Family) and type(wavelet).spectrum is Family.spectrum:
        return wavelet._formulas()  # noqa: SLF001
    return None
