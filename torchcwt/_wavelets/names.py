"""Looking up a wavelet by its name, which may be one that another library uses."""

import difflib
import math
import re
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from .base import Family, Wavelet
from .families import DOG, FAMILIES, Morlet, Morse, Ricker

_NUMBER = r"(\d+\.?\d*|\.\d+)"
_PYWAVELETS = re.compile(rf"morl|mexh|gaus[1-8]|cmor{_NUMBER}-{_NUMBER}")
_BY_NAME: dict[str, Callable[[], Wavelet]] = {
    **{family.__name__.lower(): family for family in FAMILIES},
    "gmw": lambda: Morse(60, 3),  # As in ssqueezepy.
    "amor": Morlet,  # As in MATLAB.
}
# For names that other libraries know and this one does not, the advice that the error gives.
_HINTS = {
    r"cmor.*": "give its bandwidth and centre, as in 'cmor1.5-1.0'",
    r"cgau\d*|cmhat|hhhat|cauchy": "the nearest is Morse(beta, gamma), short and analytic",
    r"(shan|fbsp|meyr|meyer).*": "the nearest is 'bump', whose band has hard ends too",
    r"gaus.*": "DOG(order) is a Gaussian's derivative of any order",
    r"mexican.?hat|marr": "the nearest is 'ricker'",
    r"morlet2|gabor|cmorlet": "the nearest is Morlet(omega0)",
    r"haar|dmey|(db|sym|coif|bior|rbio)[\d.]*": "that is a discrete wavelet, and the nearest "
    "continuous one is DOG(order), with as many vanishing moments",
}


@dataclass(frozen=True)
class PyWavelet(Family):
    """A wavelet of PyWavelets, with the time scale, the amplitude and the sign that it has there.

    A layer also accepts the name alone.

    Args:
        name: "morl", "mexh", "gaus1" to "gaus8", or "cmorB-C" with numbers for B and C.
    """

    name: str

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or not _PYWAVELETS.fullmatch(self.name):
            raise ValueError(
                f"name={self.name!r} is unknown; pass 'morl', 'mexh', 'gaus1' to 'gaus8' or one "
                "like 'cmor1.5-1.0'"
            )
        self._base_wavelet()

    @property
    def analytic(self) -> bool:  # type: ignore[override]
        return self.name.startswith("cmor")

    @property
    def _shape(self) -> float:
        return self._base_wavelet()[0]._shape

    def _base_wavelet(self) -> tuple[Family, float, float]:
        """Return `(base, stretch, gain)`. This wavelet is `gain * base(t / stretch) / stretch`."""
        if self.name == "morl":
            return Morlet(5), 1, math.pi**0.25 / 2
        if self.name == "mexh":
            return Ricker(), 1, 2 / (math.sqrt(3) * math.pi**0.25)
        if self.name.startswith("gaus"):
            order = int(self.name[4:])
            sign = (-1) ** (order + order // 2)
            return DOG(order), 0.5**0.5, sign * (0.5**0.5 / math.gamma(order + 0.5)) ** 0.5
        bandwidth, centre = map(float, self.name[4:].split("-"))
        sigma = math.sqrt(bandwidth / 2)
        if not 1 <= (omega0 := 2 * math.pi * centre * sigma) <= 1e4:
            raise ValueError(
                f"wavelet={self.name!r} turns by {omega0:.2g} radians in a standard deviation of "
                "its envelope; choose B and C so that this is from 1 to 10,000"
            )
        return Morlet(omega0), sigma, (4 * math.pi) ** -0.25

    def _spectrum(self, omega: Tensor, shape: Tensor) -> Tensor:
        base, stretch, gain = self._base_wavelet()
        values = gain * base._spectrum(omega * stretch, shape)
        # "morl" is real, so the Gaussian around its negative frequency contributes too.
        return values * -torch.expm1(-shape * omega) if self.name == "morl" else values

    def _peak(self, shape: Tensor) -> Tensor:
        base, stretch, _ = self._base_wavelet()
        return base._peak(shape) / stretch


BUILT_IN = (*FAMILIES, PyWavelet)


def resolve(wavelet: Wavelet | str) -> Wavelet:
    """Return the wavelet that a name stands for, or a `Wavelet` as it is."""
    if isinstance(wavelet, Wavelet):
        return wavelet
    if not isinstance(wavelet, str):
        raise TypeError(
            f"wavelet={wavelet!r} is not a wavelet; pass a name such as 'morlet' or an instance "
            "such as Morlet(6)"
        )
    name = wavelet.lower()
    if name in _BY_NAME:
        return _BY_NAME[name]()
    if _PYWAVELETS.fullmatch(name):
        return PyWavelet(name)
    names = [*_BY_NAME, "morl", "mexh", "gaus1", "cmor1.5-1.0"]
    hints = [hint for pattern, hint in _HINTS.items() if re.fullmatch(pattern, name)]
    hints += [f"the nearest is {near!r}" for near in difflib.get_close_matches(name, names, 1)]
    raise ValueError(
        f"wavelet={wavelet!r} is unknown; pass one of {', '.join(map(repr, names))}"
        + (f". Here, {hints[0]}" if hints else "")
    )
