"""The continuous wavelet transform and its exact inverse as PyTorch layers."""

from . import _legacy_pickles, export, functional, significance
from ._analysis.coherence import Coherence
from ._analysis.synchrosqueezing import Synchrosqueezing
from ._engine.backends import backend
from ._layers.apply_mask import ApplyMask
from ._layers.cwt import CWT
from ._layers.icwt import ICWT
from ._layers.loss import ScalogramLoss
from ._layers.multirate import MultirateCWT
from ._layers.scalogram import Scalogram
from ._layers.shrinkage import Shrinkage
from ._operator.mask_streams import MaskStream
from ._operator.streams import Stream
from ._suppressing.suppressor import NoiseSuppressor
from ._warnings import CWTWarning
from ._wavelets import DOG, VR, Bump, Morlet, Morse, Paul, PyWavelet, Ricker, Wavelet

__version__ = "0.1.0"

__all__ = [
    "CWT",
    "DOG",
    "ICWT",
    "VR",
    "ApplyMask",
    "Bump",
    "CWTWarning",
    "Coherence",
    "MaskStream",
    "Morlet",
    "Morse",
    "MultirateCWT",
    "NoiseSuppressor",
    "Paul",
    "PyWavelet",
    "Ricker",
    "Scalogram",
    "ScalogramLoss",
    "Shrinkage",
    "Stream",
    "Synchrosqueezing",
    "Wavelet",
    "backend",
    "export",
    "functional",
    "significance",
]

# Pickles and configs name a class by its module. Giving each public class this module lets the
# private ones be rearranged.
for _name in __all__:
    if isinstance(globals()[_name], type):
        globals()[_name].__module__ = __name__
_legacy_pickles.install()
