"""Each wavelet family's formulas."""

from .base import Wavelet
from .families import DOG, VR, Bump, Morlet, Morse, Paul, Ricker

__all__ = ["DOG", "VR", "Bump", "Morlet", "Morse", "Paul", "Ricker", "Wavelet"]
