"""Wavelets by name, other libraries' names included."""

import difflib
import math
import re
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from .base import Family, Formulas, Wavelet, formulas_of
from .families import DOG, FAMILIES, Morlet, Morse, Ricker

_NUMBER = r"(\d+\.?\d*|\.\d+)"
_PYWAVELETS = re.compile(rf"morl|mexh|gaus[1-8]|cmor{_NUMBER}-{_NUMBER}")
_BY_NAME: dict[str, Callable[[], Wavelet]] = {
    **{family.__name__.lower(): family for family in FAMILIES},
    "gmw": lambda: Morse(60, 3),  # As in ssqueezepy.
    "amor": Morlet,  # As in MATLAB.
}
_NEAREST = {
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
    """A wavelet of PyWavelets, with its time scale, size and sign. Its name alone stands for it.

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
        self._model()

    @property
    def analytic(self) -> bool:  # type: ignore[override]
        return self.name.startswith("cmor")

    @property
    def _shape(self) -> float:
        return self._model()[0].shape

    def _model(self) -> tuple[Formulas, float, float]:
        """It is `gain * model(t / stretch) / stretch`. Returns the model, stretch and gain."""
        model, stretch, gain = self._parts()
        formulas = formulas_of(model)
        assert formulas is not None
        return formulas, stretch, gain

    def _parts(self) -> tuple[Family, float, float]:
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
                f"wavelet={self.name!r} makes {omega0:.2g} radians in a standard deviation; choose "
                "B and C so that it makes from 1 to 10,000"
            )
        return Morlet(omega0), sigma, (4 * math.pi) ** -0.25

    def _spectrum(self, omega: Tensor, shape: Tensor) -> Tensor:
        model, stretch, gain = self._model()
        values = gain * model.spectrum(omega * stretch, shape)
        # A cosine has the bell at the negative frequency too.
        return values * -torch.expm1(-shape * omega) if self.name == "morl" else values

    def _peak(self, shape: Tensor) -> Tensor:
        model, stretch, _ = self._model()
        return model.peak(shape) / stretch


BUILT_IN = (*FAMILIES, PyWavelet)


def resolve(wavelet: Wavelet | str) -> Wavelet:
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
    hints = [hint for pattern, hint in _NEAREST.items() if re.fullmatch(pattern, name)]
    hints += [f"the nearest is {near!r}" for near in difflib.get_close_matches(name, names, 1)]
    raise ValueError(
        f"wavelet={wavelet!r} is unknown; pass one of {', '.join(map(repr, names))}"
        + (f". Here, {hints[0]}" if hints else "")
    )
