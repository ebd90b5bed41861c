"""The continuous wavelet transform and its exact inverse as PyTorch layers."""

from . import functional
from ._cwt import CWT
from ._icwt import ICWT
from ._loss import ScalogramLoss
from ._multirate import MultirateCWT
from ._scalogram import Scalogram
from ._shrinkage import Shrinkage
from ._stream import Stream
from ._wavelets import DOG, VR, Bump, Morlet, Morse, Paul, Ricker, Wavelet

__version__ = "0.1.0"

__all__ = [
    "CWT",
    "DOG",
    "ICWT",
    "VR",
    "Bump",
    "Morlet",
    "Morse",
    "MultirateCWT",
    "Paul",
    "Ricker",
    "Scalogram",
    "ScalogramLoss",
    "Shrinkage",
    "Stream",
    "Wavelet",
    "functional",
]
