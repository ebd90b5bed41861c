"""What the filter bank needs to know about a wavelet, measured from its spectrum.

Frequencies here are relative to the wavelet's peak, and times are in radians of that frequency.
"""

import math
from functools import lru_cache
from typing import Literal, NamedTuple

import numpy as np
import torch
from scipy import fft, optimize, special
from torch import Tensor

from .._wavelets.base import Wavelet, formulas_of
from .._wavelets.names import BUILT_IN

Kind = Literal["residual", "wavelet", "scaling"]

_NEGLIGIBLE = 1e-4  # Of the peak: what a user's spectrum may leave at DC or on the wrong side.
_NODES, _WEIGHTS = special.roots_legendre(4)
_LONGEST = 128  # Times the core of a filter. A tail that goes on beyond this is cut off.


class Reach(NamedTuple):
    """How far a filter looks into the past and the future."""

    behind: float
    ahead: float
    compact: bool  # False if the tails had to be cut off before they were small enough.


class Profile:
    """The figures of one wavelet.

    Attributes:
        peak: The frequency of the peak at scale 1, in radians per unit of time.
        height: The size of the spectrum there.
        width: The admissibility constant (eq. 6) over height squared: the band in log frequency.
        energy: The integral of the squared spectrum above frequency 0, with both peaks at 1.
        mirrors: Whether reversing time only conjugates or negates the wavelet.
        zero_phase: Whether it conjugates it, so that the spectrum is real.
        causal: Whether it is zero on one side in time.
    """

    def __init__(self, wavelet: Wavelet) -> None:
        self.wavelet, self.formulas = wavelet, formulas_of(wavelet)
        self.causal = bool(self.formulas and self.formulas.causal)
        self.peak = self._find_peak()
        self.height = float(abs(self._at(np.array([self.peak]))[0]))
        # Panels in log frequency: fine at the peak, however narrow it is, and wide in the tails.
        steps = np.geomspace(1e-6, 10, 200)
        core = steps[np.argmax(abs(self.relative(np.exp(steps))) < 0.6)]
        self._edges = core * np.sinh(np.linspace(-1, 1, 4097) * math.asinh(40 / core))
        values = self.relative(np.exp(self._edges))
        self._sizes = abs(values)
        self._check_admissible()
        self.analytic = self._is_analytic()
        panels = self._integrate(self._edges[:-1], self._edges[1:])
        self.width = float(panels.sum())
        self.energy = float(self._integrate(self._edges[:-1], self._edges[1:], power=1).sum())
        self._below = np.append(0, panels.cumsum())
        self._above = np.append(panels[::-1].cumsum()[::-1], 0)
        phase = values[len(values) // 2]
        in_phase = abs((values / phase).imag).max() < 1e-13
        self.mirrors = bool(in_phase and (self.analytic or abs((phase**2).imag) < 1e-13))
        self.zero_phase = bool(abs(values.imag).max() < 1e-16)
        self._bands: dict[tuple[Kind, float], tuple[float, float]] = {}
        self._reaches: dict[tuple[Kind, float], Reach] = {}

    def spectrum(self, omega: Tensor) -> Tensor:
        """The spectrum at positive `omega`. A user's formula may overflow far from its peak."""
        values = torch.as_tensor(self.wavelet.spectrum(omega), device=omega.device)
        if values.shape != omega.shape:
            raise ValueError(
                f"wavelet={self.wavelet!r} returned shape {tuple(values.shape)} for frequencies of "
                f"shape {tuple(omega.shape)}; make `spectrum` work element by element"
            )
        values = values.to(torch.promote_types(values.dtype, torch.float64))
        return torch.where(values.isfinite(), values, 0)

    def relative(self, ratio: np.ndarray) -> np.ndarray:
        return self._at(ratio * self.peak) / self.height

    def share(self, kind: Kind, ratio: np.ndarray) -> np.ndarray:
        """The squared residual (eq. 19) or scaling (eq. 12) filter. The two add up to 1."""
        closed = self.formulas.shares(ratio * self.peak) if self.formulas else None
        if closed is not None:
            return closed[kind == "scaling"]
        pieces = np.array_split(ratio, 1 + len(ratio) // 2**15)
        return np.concatenate([self._share(kind, piece) for piece in pieces]) / self.width

    def band(self, kind: Kind, tolerance: float) -> tuple[float, float]:
        """Outside these frequencies the filter is below `tolerance` of its peak."""
        if kind == "residual":
            return 0.0, math.inf
        if (kind, tolerance) not in self._bands:
            sizes = self._sizes if kind == "wavelet" else np.sqrt(self._above / self.width)
            inside = np.flatnonzero(sizes > tolerance)
            edges = np.concatenate([[0], np.exp(self._edges), [math.inf]])
            self._bands[kind, tolerance] = float(edges[inside[0]]), float(edges[inside[-1] + 2])
        return self._bands[kind, tolerance]

    def reach(self, kind: Kind, tolerance: float) -> Reach:
        """The effective support (eq. 23): each tail beyond it is `tolerance` of the L2 norm."""
        if (kind, tolerance) not in self._reaches:
            self._reaches[kind, tolerance] = self._measure_reach(kind, tolerance)
        return self._reaches[kind, tolerance]

    def _at(self, omega: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return self.spectrum(torch.from_numpy(omega)).detach().resolve_conj().numpy()

    def _find_peak(self) -> float:
        if self.formulas:
            return float(self.formulas.peak(torch.tensor(self.formulas.shape, dtype=torch.float64)))
        omega = np.geomspace(1e-8, 1e8, 2**16)
        sizes = abs(self._at(omega))
        best = int(sizes.argmax())
        if not sizes[best] > 0:
            raise ValueError(
                f"wavelet={self.wavelet!r} is not admissible: its spectrum is zero or not finite "
                "at every positive frequency; give it a band above 0"
            )
        found = optimize.minimize_scalar(
            lambda step: -abs(self._at(omega[best] * np.exp([step]))[0]),
            bounds=(-1e-3, 1e-3),
            options={"xatol": 1e-12},
        )
        return float(omega[best] * math.exp(found.x))

    def _check_admissible(self) -> None:
        for place, size, remedy in (
            ("at frequency 0", self._sizes[0], "remove its mean"),
            ("at high frequencies", self._sizes[-1], "make it decay"),
        ):
            if size > _NEGLIGIBLE:
                raise ValueError(
                    f"wavelet={self.wavelet!r} is not admissible: its spectrum {place} is "
                    f"{size:.2g} of its peak, so the integral of eq. 6 diverges; {remedy}"
                )

    def _is_analytic(self) -> bool:
        if self.wavelet.analytic is not None:
            return self.wavelet.analytic
        ratio = np.exp(self._edges)
        negative = self.relative(-ratio)
        if abs(negative).max() <= _NEGLIGIBLE:
            return True
        if abs(negative - self.relative(ratio).conj()).max() <= _NEGLIGIBLE:
            return False
        raise ValueError(
            f"wavelet={self.wavelet!r} is neither analytic (zero at negative frequencies) nor real "
            "(conjugate there); set `analytic = True` or `False` on the class, and only its "
            "positive frequencies are used"
        )

    def _integrate(self, start: np.ndarray, stop: np.ndarray, power: int = 0) -> np.ndarray:
        """The integral of |spectrum|^2 ratio^power over log ratio, by Gauss-Legendre."""
        half = (stop - start) / 2
        ratio = np.exp((start + half)[:, None] + half[:, None] * _NODES)
        squares = abs(self.relative(ratio.ravel()).reshape(ratio.shape)) ** 2
        return half * (squares * ratio**power * _WEIGHTS).sum(1)

    def _share(self, kind: Kind, ratio: np.ndarray) -> np.ndarray:
        # Each is summed from its own small end, so its square root is accurate there too.
        place = np.log(ratio.clip(1e-300)).clip(self._edges[0], self._edges[-1])
        panel = (np.searchsorted(self._edges, place) - 1).clip(0)
        if kind == "residual":
            return self._below[panel] + self._integrate(self._edges[panel], place)
        return self._above[panel + 1] + self._integrate(place, self._edges[panel + 1])

    def _measure_reach(self, kind: Kind, tolerance: float) -> Reach:
        top = min(self.band("wavelet" if kind == "wavelet" else "scaling", 1e-9)[1], 12)
        step, size = math.pi / (2 * top), 2**10
        while True:
            ratio = np.linspace(0, 2 * top, size // 2 + 1)
            if kind == "wavelet":
                values = np.append(0, self.relative(ratio[1:]).conj())
            else:  # The residual filter is an impulse, which has no length, minus the rest.
                values = np.sqrt(self.share(kind, ratio)) - (kind == "residual")
            values = values * special.erfc((ratio / top - 1.5) * 8.5)
            one_sided = kind == "wavelet" and self.analytic
            power = abs(fft.ifft(values, size) if one_sided else fft.irfft(values)) ** 2
            power /= power.sum()
            sides = np.stack([power[: size // 2], power[: size // 2 - 1 : -1]])
            tails = sides[:, ::-1].cumsum(1)
            behind, ahead = (tails > tolerance**2).sum(1) + 1
            longest = _LONGEST * ((tails > 1e-2).sum(1).max() + 1)
            if max(behind, ahead) <= min(size // 4, longest):
                return Reach(float(behind * step), float(ahead * step), True)
            if size // 4 > longest or size >= 2**22:
                return Reach(
                    float(min(behind, longest) * step), float(min(ahead, longest) * step), False
                )
            size *= 4


_built_in = lru_cache(maxsize=256)(Profile)


def profile_of(wavelet: Wavelet) -> Profile:
    # A user's wavelet may be mutable, or equal to another that has a different spectrum.
    return _built_in(wavelet) if type(wavelet) in BUILT_IN else Profile(wavelet)
