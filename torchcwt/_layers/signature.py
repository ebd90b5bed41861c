"""The options that learned parameters are relative to, as numbers that a state dict can hold.

They are logarithms and small codes, which survive a cast, and an average of several state dicts.
"""

import cmath
import math
import zlib

import numpy as np
import torch
from torch import Tensor

from .._bank.bank import Bank
from .._warnings import warn

_SHOWN = "sample_rate", "f_min", "f_max"


class Signature:
    """By option, the numbers that stand for it. Their order is part of the stored format."""

    def __init__(self, bank: Bank, boundary: str) -> None:
        design, profile = bank.design, bank.design.profile
        logs = np.log(design.centres * (design.sample_rate / (2 * math.pi)))
        between = (logs - logs.min()) / (np.ptp(logs) or 1)
        phase = cmath.rect(1, np.angle(profile.relative(np.ones(1))[0]))
        figures = math.log(profile.peak), math.log(profile.width), float(profile.analytic)
        named = isinstance(design.norm, str)
        self._options: dict[str, list[float]] = {
            "wavelet": [*figures, phase.real, phase.imag],
            "sample_rate": [math.log(design.sample_rate)],
            "f_min": [logs.min()],
            "f_max": [logs.max()],
            "frequencies": [between.mean(), between @ np.linspace(0, 1, len(logs)) / len(logs)],
            "shapes": [design.shape_offsets.mean(), design.shape_offsets[0]],
            "norm": [_code(str(design.norm)), 0.0] if named else [0.0, float(design.norm)],
            "boundary": [_code(boundary)],
            "causal": [float(bank.causal)],
        }

    def tensor(self) -> Tensor:
        values = [value for values in self._options.values() for value in values]
        return torch.tensor(values, dtype=torch.float64, device="cpu")

    def compare(self, stored: Tensor, name: str) -> None:
        """Warn if `stored` comes from a layer with other options."""
        if stored.is_meta or not stored.is_floating_point() or stored.shape != self.tensor().shape:
            return
        tolerance, numbers = max(1e-5, 2 * torch.finfo(stored.dtype).eps), iter(stored.tolist())
        differences = []
        for option, ours in self._options.items():
            theirs = [next(numbers) for _ in ours]
            if not np.allclose(theirs, ours, tolerance, tolerance):
                values = f" ({math.exp(theirs[0]):.5g}, here {math.exp(ours[0]):.5g})"
                differences.append(option + values if option in _SHOWN else option)
        if differences:
            warn(
                f"{name} was saved from a layer with another {', '.join(differences)}. The "
                "parameters are relative to those, so they give other filters here; build the "
                "layer with the options that it was trained with"
            )


def _code(name: str) -> float:
    return 1 + zlib.crc32(name.encode()) % 61
