"""The wavelet families and their formulas."""

from .base import Wavelet
from .families import DOG, VR, Bump, Morlet, Morse, Paul, Ricker
from .names import PyWavelet

__all__ = ["DOG", "VR", "Bump", "Morlet", "Morse", "Paul", "PyWavelet", "Ricker", "Wavelet"]
