"""The properties of a wavelet that the filter bank needs, measured from its spectrum.

Measuring them numerically lets a user's wavelet work as a built-in one does. Frequencies here are
ratios to the wavelet's peak frequency, and times are in radians of that frequency. Equation
numbers are those of Masuda (2002); see docs/reference/method.md.
"""

import math
from functools import lru_cache
from typing import Literal, NamedTuple

import numpy as np
import scipy  # It imports `scipy.optimize` at its first use.
import torch
from scipy import fft, special
from torch import Tensor

from .._wavelets.base import Wavelet, family_of
from .._wavelets.names import BUILT_IN

RowKind = Literal["residual", "wavelet", "scaling"]

# A user's spectrum may be this fraction of its peak where it should be zero, such as at DC.
_NEGLIGIBLE = 1e-4
_GAUSS_NODES, _GAUSS_WEIGHTS = special.roots_legendre(4)
# A filter is truncated at this multiple of the lag that holds 99% of its energy.
_MAX_TAIL_RATIO = 128


class TimeSupport(NamedTuple):
    """How far a filter reads into the past and into the future."""

    lookback: float
    lookahead: float
    finite: bool  # False if the tails had to be truncated before they were small enough.


class WaveletProperties:
    """The measured properties of one wavelet at scale 1.

    Attributes:
        family: The wavelet if it is a built-in one, whose formulas are known, and otherwise None.
        peak: The frequency at which the spectrum is largest, in radians per unit of time.
        peak_magnitude: The magnitude of the spectrum there.
        log_bandwidth: The equivalent bandwidth in log frequency. It is the admissibility constant
            (eq. 6) divided by the square of `peak_magnitude`.
        energy: The integral of the squared `normalised_spectrum` over positive frequencies.
        analytic: Whether the spectrum is zero at negative frequencies. If not, the wavelet is real.
        time_symmetric: Whether reversing time only conjugates or negates the wavelet.
        zero_phase: Whether the spectrum is real.
        causal: Whether the wavelet is zero on one side in time.
    """

    def __init__(self, wavelet: Wavelet) -> None:
        self.wavelet, self.family = wavelet, family_of(wavelet)
        self.causal = bool(self.family and self.family._causal)
        self.peak = self._find_peak()
        self.peak_magnitude = float(abs(self._evaluate(np.array([self.peak]))[0]))
        self._panel_edges = self._choose_panels()
        values = self.normalised_spectrum(np.exp(self._panel_edges))
        self._magnitudes = abs(values)
        self._check_admissible()
        self.analytic = self._is_analytic()

        starts, stops = self._panel_edges[:-1], self._panel_edges[1:]
        panels = self._integrate(starts, stops)
        self.log_bandwidth = float(panels.sum())
        self.energy = float(self._integrate(starts, stops, power=1).sum())
        self._integral_below = np.append(0, panels.cumsum())
        self._integral_above = np.append(panels[::-1].cumsum()[::-1], 0)

        phase = values[len(values) // 2]
        constant_phase = abs((values / phase).imag).max() < 1e-13
        real_or_imaginary = abs((phase**2).imag) < 1e-13
        self.time_symmetric = bool(constant_phase and (self.analytic or real_or_imaginary))
        self.zero_phase = bool(abs(values.imag).max() < 1e-16)
        self._frequency_supports: dict[tuple[RowKind, float], tuple[float, float]] = {}
        self._time_supports: dict[tuple[RowKind, float], TimeSupport] = {}

    def spectrum(self, omega: Tensor) -> Tensor:
        """Return the wavelet's spectrum at each element of `omega`, in double precision.

        A user's formula may overflow far from its peak, so values that are not finite become 0.
        """
        values = torch.as_tensor(self.wavelet.spectrum(omega), device=omega.device)
        if values.shape != omega.shape:
            raise ValueError(
                f"wavelet={self.wavelet!r} returned shape {tuple(values.shape)} for frequencies of "
                f"shape {tuple(omega.shape)}; make `spectrum` work element by element"
            )
        values = values.to(torch.promote_types(values.dtype, torch.float64))
        return torch.where(values.isfinite(), values, 0)

    def normalised_spectrum(self, ratio: np.ndarray) -> np.ndarray:
        """Return the spectrum, scaled so that it peaks at `ratio` 1 with a magnitude of 1."""
        return self._evaluate(ratio * self.peak) / self.peak_magnitude

    def squared_compensation(self, kind: RowKind, ratio: np.ndarray) -> np.ndarray:
        """Return the squared residual (eq. 19) or scaling (eq. 12) filter at `ratio` (n,).

        The two add up to 1.
        """
        if self.family:
            closed_form = self.family._squared_compensation(ratio * self.peak)
            if closed_form is not None:
                residual, scaling = closed_form
                return scaling if kind == "scaling" else residual
        chunks = np.array_split(ratio, 1 + len(ratio) // 2**15)
        integrals = [self._partial_integral(kind, chunk) for chunk in chunks]
        return np.concatenate(integrals) / self.log_bandwidth

    def frequency_support(self, kind: RowKind, tolerance: float) -> tuple[float, float]:
        """Return the frequencies outside which a filter is below `tolerance` times its peak."""
        if kind == "residual":
            return 0.0, math.inf
        if (kind, tolerance) not in self._frequency_supports:
            magnitudes = self._magnitudes
            if kind == "scaling":
                magnitudes = np.sqrt(self._integral_above / self.log_bandwidth)
            inside = np.flatnonzero(magnitudes > tolerance)
            edges = np.concatenate([[0], np.exp(self._panel_edges), [math.inf]])
            low, high = float(edges[inside[0]]), float(edges[inside[-1] + 2])
            self._frequency_supports[kind, tolerance] = low, high
        return self._frequency_supports[kind, tolerance]

    def time_support(self, kind: RowKind, tolerance: float) -> TimeSupport:
        """Return the lags beyond which each tail is `tolerance` times the L2 norm (eq. 23)."""
        if (kind, tolerance) not in self._time_supports:
            self._time_supports[kind, tolerance] = self._measure_time_support(kind, tolerance)
        return self._time_supports[kind, tolerance]

    def _evaluate(self, omega: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return self.spectrum(torch.from_numpy(omega)).detach().resolve_conj().numpy()

    def _find_peak(self) -> float:
        if self.family:
            return float(self.family._peak(torch.tensor(self.family._shape, dtype=torch.float64)))
        omega = np.geomspace(1e-8, 1e8, 2**16)
        magnitudes = abs(self._evaluate(omega))
        best = int(magnitudes.argmax())
        if not magnitudes[best] > 0:
            raise ValueError(
                f"wavelet={self.wavelet!r} is not admissible: its spectrum is zero or not finite "
                "at every positive frequency; give it a band above 0"
            )
        found = scipy.optimize.minimize_scalar(
            lambda step: -abs(self._evaluate(omega[best] * np.exp([step]))[0]),
            bounds=(-1e-3, 1e-3),
            options={"xatol": 1e-12},
        )
        return float(omega[best] * math.exp(found.x))

    def _choose_panels(self) -> np.ndarray:
        """Return the edges of the quadrature's panels, in log frequency.

        The panels are narrow at the peak, however sharp it is, and wide in the tails.
        """
        steps = np.geomspace(1e-6, 10, 200)
        half_width = steps[np.argmax(abs(self.normalised_spectrum(np.exp(steps))) < 0.6)]
        return half_width * np.sinh(np.linspace(-1, 1, 4097) * math.asinh(40 / half_width))

    def _check_admissible(self) -> None:
        for where, magnitude, remedy in (
            ("at frequency 0", self._magnitudes[0], "remove its mean"),
            ("at high frequencies", self._magnitudes[-1], "make it decay"),
        ):
            if magnitude > _NEGLIGIBLE:
                raise ValueError(
                    f"wavelet={self.wavelet!r} is not admissible: its spectrum {where} is "
                    f"{magnitude:.2g} of its peak, so the admissibility integral diverges; {remedy}"
                )

    def _is_analytic(self) -> bool:
        if self.wavelet.analytic is not None:
            return self.wavelet.analytic
        ratio = np.exp(self._panel_edges)
        negative = self.normalised_spectrum(-ratio)
        if abs(negative).max() <= _NEGLIGIBLE:
            return True
        if abs(negative - self.normalised_spectrum(ratio).conj()).max() <= _NEGLIGIBLE:
            return False
        raise ValueError(
            f"wavelet={self.wavelet!r} is neither analytic (zero at negative frequencies) nor real "
            "(conjugate there); set `analytic = True` or `False` on the class, and only its "
            "positive frequencies are used"
        )

    def _integrate(self, start: np.ndarray, stop: np.ndarray, power: int = 0) -> np.ndarray:
        """Integrate |spectrum|^2 ratio^power over log ratio, by Gauss-Legendre quadrature.

        `start`, `stop` and the result have one element for each interval.
        """
        half = (stop - start) / 2
        ratio = np.exp((start + half)[:, None] + half[:, None] * _GAUSS_NODES)
        squares = abs(self.normalised_spectrum(ratio.ravel()).reshape(ratio.shape)) ** 2
        return half * (squares * ratio**power * _GAUSS_WEIGHTS).sum(1)

    def _partial_integral(self, kind: RowKind, ratio: np.ndarray) -> np.ndarray:
        """Integrate up to `ratio` for the residual row, and from it for the scaling row.

        Each is summed from its own small end, so that its square root is accurate there too.
        """
        edges = self._panel_edges
        log_ratio = np.log(ratio.clip(1e-300)).clip(edges[0], edges[-1])
        panel = (np.searchsorted(edges, log_ratio) - 1).clip(0)
        if kind == "residual":
            return self._integral_below[panel] + self._integrate(edges[panel], log_ratio)
        return self._integral_above[panel + 1] + self._integrate(log_ratio, edges[panel + 1])

    def _measure_time_support(self, kind: RowKind, tolerance: float) -> TimeSupport:
        """Compute the impulse response by ever longer FFTs, until its tails fit into one."""
        top = min(
            self.frequency_support("wavelet" if kind == "wavelet" else "scaling", 1e-9)[1], 12
        )
        time_step, size = math.pi / (2 * top), 2**10
        while True:
            ratio = np.linspace(0, 2 * top, size // 2 + 1)
            if kind == "wavelet":
                values = np.append(0, self.normalised_spectrum(ratio[1:]).conj())
            else:  # The residual filter tends to 1. That part is an impulse, which has no length.
                values = np.sqrt(self.squared_compensation(kind, ratio)) - (kind == "residual")
            values = values * special.erfc((ratio / top - 1.5) * 8.5)
            one_sided = kind == "wavelet" and self.analytic
            power = abs(fft.ifft(values, size) if one_sided else fft.irfft(values)) ** 2
            power /= power.sum()
            sides = np.stack([power[: size // 2], power[: size // 2 - 1 : -1]])
            tail_energy = sides[:, ::-1].cumsum(1)
            lags = (tail_energy > tolerance**2).sum(1) + 1
            max_lag = _MAX_TAIL_RATIO * ((tail_energy > 1e-2).sum(1).max() + 1)
            finite = bool(lags.max() <= min(size // 4, max_lag))
            if finite or size // 4 > max_lag or size >= 2**22:
                lookback, lookahead = lags.clip(max=max_lag) * time_step
                return TimeSupport(float(lookback), float(lookahead), finite)
            size *= 4


_cached_properties = lru_cache(maxsize=256)(WaveletProperties)


def properties_of(wavelet: Wavelet) -> WaveletProperties:
    """Return the properties of a wavelet, from a cache if it is a built-in one.

    A user's wavelet may be mutable, or compare equal to another that has a different spectrum.
    """
    return _cached_properties(wavelet) if type(wavelet) in BUILT_IN else WaveletProperties(wavelet)
