"""Finding the noise in one block, by mixing what five wavelet transforms take for noise.

No one wavelet suits steps, spikes and tones alike. So each transform thresholds the block, and the
results are mixed by the weights that minimise Stein's unbiased risk estimate (SURE). That needs to
know how much of the noise each result follows, which is measured by adding a little of a known
noise, the probe (Ramani, Blu and Unser 2008). The mix then gives Wiener gains for a second result
from each transform, and all ten are mixed again.
"""

import math
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
import scipy
import torch
from torch import Tensor

from .._bank import measurements
from .._bank.design import abs_squared
from .._layers.cwt import CWT
from .._layers.forward_layer import operator_of
from .._layers.multirate import MultirateCWT
from .._wavelets import DOG, Morlet

# These constants are fitted to the first table of `python -m benchmarks.denoising`.
_REAL_ROWS: dict[str, Any] = {"f_min": 0.001, "f_max": 0.4, "voices_per_octave": 2}
_MORLET_VOICES = {5: 4, 11: 7, 28: 16}  # For each number of cycles, enough rows to leave no ripple.
# The thresholds are these multiples of the noise's root mean square. Real rows have longer tails
# than complex ones, and so need more.
_REAL_FACTOR, _COMPLEX_FACTOR = 3.2, 2.2
_PROBE_STEP = 0.3  # This much of the probe is added. Less makes the estimate of the error noisier.
# A short block gets more probes, until they have so many samples together or are so many.
_PROBE_SAMPLES, _MAX_PROBES = 8192, 8
_RIDGE = 1e-4  # This share of the results' mean energy keeps the weights of similar ones apart.


class _Transform:
    """A transform whose coefficients, of all rows and bands, are one axis of n values."""

    def __init__(self, layer: CWT | MultirateCWT) -> None:
        self._operator, bank = operator_of(layer)[0], operator_of(layer)[0].bank
        self.factor = _COMPLEX_FACTOR if bank.analytic else _REAL_FACTOR
        self._edges, self._gains = measurements.noise_gains(bank, bank.initial_rows)

    def forward(self, x: Tensor) -> tuple[Tensor, list[torch.Size]]:
        """Return the coefficients (batch, n) of `x` (batch, T), and the shape of each band."""
        bands = self._operator.transform(x, ())
        flat = [band.flatten(1) for band in bands]
        return flat[0] if len(flat) == 1 else torch.cat(flat, 1), [b.shape[1:] for b in bands]

    def inverse(self, c: Tensor, shapes: Sequence[torch.Size], length: int) -> Tensor:
        pieces = zip(c.split([shape.numel() for shape in shapes], 1), shapes, strict=True)
        return self._operator.invert(
            [p.unflatten(1, shape) for p, shape in pieces], length, (), True
        )

    def noise_power(
        self, spectrum: np.ndarray, levels: Tensor, shapes: Sequence[torch.Size]
    ) -> Tensor:
        """Return the noise's mean power (n,) in each coefficient, for `levels` (T,) or (1,)."""
        cells = _power_between(spectrum, self._edges)
        by_row = torch.from_numpy(self._gains @ cells).float().clamp(min=1e-12)
        powers = []
        for own, (_, columns) in zip(by_row.split([s[0] for s in shapes]), shapes, strict=True):
            times = torch.arange(columns) * len(levels) // columns
            powers.append(torch.outer(own, levels[times].square()).flatten())
        return torch.cat(powers)


@cache
def _transforms() -> list[_Transform]:
    """Return two real wavelets for steps and spikes, and three complex ones for oscillations."""
    real = [CWT(DOG(order), **_REAL_ROWS) for order in (1, 3)]
    analytic = [MultirateCWT(Morlet(n), voices_per_octave=v) for n, v in _MORLET_VOICES.items()]
    return [_Transform(layer) for layer in real] + [_Transform(layer) for layer in analytic]


def find_noise(
    x: Tensor, spectrum: np.ndarray, levels: Tensor, silent: Tensor, seed: int
) -> Tensor:
    """Return the noise (T,) in the float32 block `x` (T,).

    Args:
        spectrum: That of a `NoiseModel`.
        levels: The noise's level at each sample (T,), or at all of them (1,).
        silent: (T,), the samples that are known to have no noise.
        seed: That of the probes.
    """
    length = len(x)
    probes = _probes(length, spectrum, seed) * levels * ~silent
    batch, found, kept = torch.cat([x[None], x + _PROBE_STEP * probes]), [], []
    for transform in _transforms():
        c, shapes = transform.forward(batch)
        noise = transform.noise_power(spectrum, levels, shapes)
        share = torch.div(transform.factor**2 * noise, abs_squared(c)).clamp_(max=1).square_()
        share[:, -shapes[-1][1] :] = 0  # The scaling row is kept.
        found.append(transform.inverse(c * share, shapes, length) * ~silent)
        kept.append((transform, c, noise))
    pilot = batch - _mix(torch.stack(found), probes)
    for transform, c, noise in kept:
        estimate, shapes = transform.forward(pilot)
        share = torch.div(noise, abs_squared(estimate).add_(noise))
        found.append(transform.inverse(c.mul_(share), shapes, length) * ~silent)
    return _mix(torch.stack(found), probes)[0]


def _power_between(spectrum: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Return the noise's power (n,) between the frequencies `edges` (n + 1,), in radians."""
    integral = np.cumsum(np.pad(spectrum[1:] + spectrum[:-1], (1, 0))) / (2 * len(spectrum) - 2)
    return np.diff(np.interp(edges, np.linspace(0, math.pi, len(spectrum)), integral))


def _probes(length: int, spectrum: np.ndarray, seed: int) -> Tensor:
    """Return noises (count, length) that have exactly this spectrum, and random phases."""
    count = min(math.ceil(_PROBE_SAMPLES / length), _MAX_PROBES)
    edges = (np.arange(length // 2 + 2) - 0.5) * (2 * math.pi / length)
    magnitudes = length * np.sqrt(_power_between(spectrum, edges).clip(0) / 2)
    phases = np.random.default_rng(seed).uniform(0, 2 * math.pi, (count, len(magnitudes)))
    return torch.from_numpy(np.fft.irfft(magnitudes * np.exp(1j * phases), length)).float()


def _mix(found: Tensor, probes: Tensor) -> Tensor:
    """Return the mix (1 + count, T) of the k estimates of the noise that has the least SURE.

    `found` (k, 1 + count, T) has each estimate for the block, and for the block with each of the
    `probes` (count, T). For the estimates r and the true noise n, the error of the weights w is
    |w r|^2 - 2 w <r, n> plus a constant, and the probes give <r, n>.
    """
    own, changes = found[:, 0].double(), (found[:, 1:] - found[:, :1]).flatten(1).double()
    followed = (changes @ probes.flatten().double()).numpy() / (_PROBE_STEP * len(probes))
    gram = (own @ own.T).numpy()
    if not (energy := np.trace(gram) / len(gram)):
        return found[0]
    root = np.linalg.cholesky(gram / energy + _RIDGE * np.eye(len(gram)))
    weights = scipy.optimize.nnls(root.T, np.linalg.solve(root, followed / energy))[0]
    weights /= max(weights.sum(), 1)  # More than all that was found cannot be noise.
    return torch.einsum("k,kbt->bt", torch.from_numpy(weights).float(), found)
