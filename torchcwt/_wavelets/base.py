"""The base classes of wavelets.

A `Wavelet` is defined by its spectrum alone. A built-in one is a `Family`, whose formulas take a
shape parameter as a tensor, so that each row can have its own and training can differentiate it.
Equation numbers are those of Masuda (2002); see docs/reference/method.md.
"""

import copy
from abc import ABC, abstractmethod
from typing import ClassVar, cast

import numpy as np
import torch
from torch import Tensor

from .. import _checks


class Wavelet(ABC):
    """A mother wavelet, defined by its spectrum.

    Subclass it and give `spectrum`. The peak, the admissibility constant, the support and the
    scaling and residual filters are worked out numerically.

    Examples:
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
    """A built-in wavelet, with formulas in one shape parameter.

    Its members start with an underscore to keep them out of the public wavelets' interface. The
    filter bank uses them, and pyproject.toml tells the linter so.

    Attributes:
        _shape_name: The name of the field that is the shape parameter.
        _causal: Whether the filter of a row looks only into the past.
    """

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
        """Return the spectrum at the positive frequencies `omega`. `shape` broadcasts with them."""

    @abstractmethod
    def _peak(self, shape: Tensor) -> Tensor:
        """Return the frequency at which the spectrum is largest, for each element of `shape`."""

    def _squared_compensation(self, omega: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        """Return the squared residual and scaling filters at `omega`, if they have a closed form.

        They are eqs. 19 and 12, divided by the admissibility constant.
        """
        return None

    def spectrum(self, omega: Tensor) -> Tensor:
        device = omega.device if isinstance(omega, Tensor) else None
        omega = torch.as_tensor(omega, dtype=torch.float64, device=device)
        value = self._spectrum(omega.abs().clamp(min=1e-300), omega.new_tensor(self._shape))
        value = torch.where(omega == 0, 0, value)
        return torch.where(omega < 0, 0 if self.analytic else value.conj(), value)

    def _with_shape(self, shape: float) -> "Family":
        """Return a copy of this wavelet with another shape parameter."""
        wavelet = copy.copy(self)
        object.__setattr__(wavelet, self._shape_name, shape)
        return wavelet

    def _check(self, name: str, low: float, high: float) -> None:
        """Check that the field `name` of a frozen dataclass is in range, and make it a float."""
        object.__setattr__(self, name, _checks.number(name, getattr(self, name), low, high))


def family_of(wavelet: Wavelet) -> Family | None:
    """Return a built-in wavelet, or None if the wavelet or a subclass has its own `spectrum`."""
    is_built_in = isinstance(wavelet, Family) and type(wavelet).spectrum is Family.spectrum
    return cast(Family, wavelet) if is_built_in else None
