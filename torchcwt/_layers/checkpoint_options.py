"""A summary of a learned layer's options, which its state dict holds beside the parameters.

The parameters are relative to the initial rows, so they mean something else in a layer with other
options. The summary lets loading warn of that. It consists of logarithms and small codes, so it
survives a cast to half precision, and the averaging of several state dicts.
"""

import cmath
import math
import zlib

import numpy as np
import torch
from torch import Tensor

from .._bank.bank import FilterBank
from .._warnings import warn

_STORED_AS_LOGARITHM = "sample_rate", "f_min", "f_max"  # So a warning can give their values.


class CheckpointOptions:
    """Holds a few numbers for each option. Their order is part of the stored format."""

    def __init__(self, bank: FilterBank, boundary: str) -> None:
        design, wavelet = bank.design, bank.design.properties
        logs = np.log(design.centres * (design.sample_rate / (2 * math.pi)))
        positions = (logs - logs.min()) / (np.ptp(logs) or 1)
        ramp = np.linspace(0, 1, len(logs))
        phase = cmath.rect(1, np.angle(wavelet.normalised_spectrum(np.ones(1))[0]))
        band = math.log(wavelet.peak), math.log(wavelet.log_bandwidth)
        norm = design.norm
        self._numbers: dict[str, list[float]] = {
            "wavelet": [*band, float(wavelet.analytic), phase.real, phase.imag],
            "sample_rate": [math.log(design.sample_rate)],
            "f_min": [logs.min()],
            "f_max": [logs.max()],
            "frequencies": [positions.mean(), positions @ ramp / len(logs)],
            "shapes": [design.shape_offsets.mean(), design.shape_offsets[0]],
            "norm": [_code(norm), 0.0] if isinstance(norm, str) else [0.0, float(norm)],
            "boundary": [_code(boundary)],
            "causal": [float(bank.causal)],
        }

    def tensor(self) -> Tensor:
        """Return the numbers as one vector on the CPU, in float32, which all devices have."""
        values = [value for values in self._numbers.values() for value in values]
        return torch.tensor(values, dtype=torch.float32, device="cpu")

    def warn_if_different(self, stored: Tensor, name: str) -> None:
        """Warn if `stored`, which came with the parameter `name`, summarises other options."""
        if stored.is_meta or not stored.is_floating_point() or stored.shape != self.tensor().shape:
            return
        tolerance, numbers = max(1e-5, 2 * torch.finfo(stored.dtype).eps), iter(stored.tolist())
        differences = []
        for option, ours in self._numbers.items():
            theirs = [next(numbers) for _ in ours]
            if not np.allclose(theirs, ours, tolerance, tolerance):
                values = f" ({math.exp(theirs[0]):.5g}, here {math.exp(ours[0]):.5g})"
                differences.append(option + values if option in _STORED_AS_LOGARITHM else option)
        if differences:
            warn(
                f"{name} was saved from a layer with another {', '.join(differences)}. The "
                "parameters are relative to those, so they give other filters here; build the "
                "layer with the options that it was trained with"
            )


def _code(name: str) -> float:
    """Hash a name to a whole number so small that half precision holds it exactly."""
    return 1 + zlib.crc32(name.encode()) % 61
