"""The engine's steps that work on a transform's output, for the layers that apply them."""

from .._engine.compression import compress
from .._engine.shrinking import noise_part, shrink

__all__ = ["compress", "noise_part", "shrink"]
