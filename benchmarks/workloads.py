"""The signals and the rows that are timed, and their correct transform."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

OMEGA0 = 6.0


class Workload(NamedTuple):
    """A batch of signals, and the Morlet rows to transform them with."""

    name: str
    batch: int
    samples: int
    rate: float
    f_min: float
    f_max: float
    rows: int

    @property
    def options(self) -> dict[str, Any]:
        band = {"f_min": self.f_min, "f_max": self.f_max}
        return {"sample_rate": self.rate, "n_scales": self.rows, **band}

    @property
    def scales(self) -> np.ndarray:
        """The scale (rows,) of each row, in samples."""
        return OMEGA0 * self.rate / (2 * math.pi * np.geomspace(self.f_max, self.f_min, self.rows))

    def signal(self, device: torch.device) -> Tensor:
        """Return white noise (batch, samples), which is the same every time."""
        generator = torch.Generator().manual_seed(0)
        return torch.randn(self.batch, self.samples, generator=generator).to(device)

    def filters(self, size: int) -> Tensor:
        """Return the float64 Morlet filters (rows, size) on an FFT's bins, from their formula."""
        omega = self.scales[:, None] * (2 * math.pi / size * np.arange(size))
        values = 2 * np.exp(-((omega - OMEGA0) ** 2) / 2) * -np.expm1(-omega * OMEGA0)
        return torch.from_numpy(values * (np.sign(size - 2 * np.arange(size)) + 1) / 2)

    def expected(self, x: Tensor, boundary: str) -> Tensor:
        """Return the transform (rows, period) of the first signal of `x`, in float64 on the CPU."""
        one = x[0].detach().cpu().double()
        period = torch.cat([one, one.flip(0)]) if boundary == "symmetric" else one
        return torch.fft.ifft(torch.fft.fft(period) * self.filters(len(period)))


EEG = Workload("eeg", 64, 1024, 256, 2, 80, 64)
AUDIO = Workload("audio", 8, 16_000, 16_000, 50, 5000, 96)
LONG = Workload("long", 1, 100_000, 1000, 1, 300, 300)
SHORT = Workload("short", 1, 256, 256, 4, 80, 32)
PRIME = Workload("prime", 8, 16_001, 16_000, 50, 5000, 96)
MAIN = EEG, AUDIO, LONG
OTHERS = (
    Workload("epochs", 704, 1000, 250, 4, 40, 30),
    Workload("beats", 512, 256, 360, 2, 100, 64),
    Workload("leads", 12, 5003, 500, 0.5, 100, 80),
    Workload("bearings", 32, 2048, 12_000, 100, 4000, 128),
    Workload("music", 2, 220_500, 44_100, 32, 12_000, 108),
    Workload("single", 1, 4096, 1000, 5, 300, 64),
)


def error(got: Tensor, expected: Tensor, limit: float, what: str) -> float:
    """Return the relative L2 error of the worst row of `got` (..., columns).

    Above `limit` it stops the benchmark, so that no wrong result is ever timed.
    """
    difference = got.detach().cpu() - expected
    worst = float((difference.norm(dim=-1) / expected.norm(dim=-1)).max())
    if not worst <= limit:
        raise SystemExit(f"{what} is wrong: relative error {worst:.1e}, above {limit:.0e}")
    return worst
