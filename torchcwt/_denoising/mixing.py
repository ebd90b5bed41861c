"""Finding the noise in one block, by mixing what five wavelet transforms take for noise.

No one wavelet suits steps, spikes and tones alike. So each transform thresholds the block, and the
results are mixed by the weights that minimise Stein's unbiased risk estimate (SURE). That needs to
know how much of the noise each result follows, which is measured by adding a little of a known
noise, the probe (Ramani, Blu and Unser 2008). The mix then gives Wiener gains for a second result
from each transform, and all ten are mixed again. A long block takes its weights from an excerpt.
"""

import math
from collections.abc import Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import scipy
import torch
from torch import Tensor

from .._bank import measurements
from .._layers.cwt import CWT
from .._layers.forward_layer import operator_of
from .._layers.multirate import MultirateCWT
from .._operator.elementwise import noise_part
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
# A long block gets its weights from an excerpt of this length, if that is at most half of it.
# With 8,192 samples the weights scatter so much that a steady tone can lose 1 dB.
_EXCERPT = 12288
_MIN_LENGTH_FOR_EXCERPT = 2 * _EXCERPT
_EXCERPT_STEPS = 8  # The excerpt starts at a multiple of its length over this number.
# SURE takes the noise's energy to be the expected one. If it is larger by chance, all weights come
# out too small. So they are scaled towards a sum of 1, by up to this many standard deviations.
_DEVIATIONS = 2
_LEAST_POWER = 1e-30  # A power of 0 would give 0 / 0 in digital silence.


class BlockNoise(NamedTuple):
    """What is known of the noise in a block.

    Attributes:
        spectrum: That of a `NoiseModel`.
        levels: The noise's level at each sample (T,), or at all of them (1,).
        sounding: (T,), which is 0 for the samples that are known to have no noise, and else 1.
        exact: Whether to take the exact inverse. The quadrature takes half as long. Its gain is up
            to 7% off in a narrow band, which costs 0.02 dB in white noise, and 0.14 dB in blue.
    """

    spectrum: np.ndarray
    levels: Tensor
    sounding: Tensor
    exact: bool = True

    def during(self, part: slice) -> "BlockNoise":
        levels = self.levels if len(self.levels) == 1 else self.levels[part]
        return self._replace(levels=levels, sounding=self.sounding[part])


class _Transform:
    """A transform whose coefficients are a list of bands, each (batch, rows, columns)."""

    def __init__(self, layer: CWT | MultirateCWT) -> None:
        self._operator, bank = operator_of(layer)[0], operator_of(layer)[0].bank
        self._edges, self._gains = measurements.noise_gains(bank, bank.initial_rows)
        factor = _COMPLEX_FACTOR if bank.analytic else _REAL_FACTOR
        # The scaling row is kept by the thresholds, since it holds any trend.
        self._factors = np.append(np.full(len(self._gains) - 1, factor**2), 0)

    def forward(self, x: Tensor) -> list[Tensor]:
        return self._operator.transform(x, ())

    def noise_in(
        self, bands: Sequence[Tensor], noise: BlockNoise, pilot: Tensor | None = None
    ) -> Tensor:
        """Return the noise (batch, T) by thresholds, or by the gains of a `pilot` (batch, T)."""
        by_row = self._gains @ _power_between(noise.spectrum, self._edges)
        by_row = by_row * self._factors if pilot is None else by_row
        levels, parts = noise.levels.square(), []
        powers = torch.from_numpy(by_row[:, None]).float()
        if len(levels) == 1:
            powers = (powers * levels).clamp(min=_LEAST_POWER)
        pilots = [None] * len(bands) if pilot is None else self.forward(pilot)
        for c, own, e in zip(bands, powers.split(self._operator.output_rows), pilots, strict=True):
            if len(levels) > 1:
                times = torch.arange(c.shape[-1]) * len(levels) // c.shape[-1]
                own = (own * levels[times]).clamp_(min=_LEAST_POWER)
            parts.append(noise_part(c, own, e))
        inverse = self._operator.invert(parts, len(noise.sounding), (), noise.exact)
        return inverse * noise.sounding


@cache
def _transforms() -> list[_Transform]:
    """Return two real wavelets for steps and spikes, and three complex ones for oscillations."""
    real = [CWT(DOG(order), **_REAL_ROWS) for order in (1, 3)]
    analytic = [MultirateCWT(Morlet(n), voices_per_octave=v) for n, v in _MORLET_VOICES.items()]
    return [_Transform(layer) for layer in real] + [_Transform(layer) for layer in analytic]


def find_noise(x: Tensor, noise: BlockNoise, seed: int) -> Tensor:
    """Return the noise (T,) in the float32 block `x` (T,). `seed` is that of the probes."""
    if len(x) < _MIN_LENGTH_FOR_EXCERPT:
        return _probed(x, noise, seed)[0]
    part, noise = _strongest_excerpt(x, noise), noise._replace(exact=False)
    return _with_weights(x, noise, *_probed(x[part], noise.during(part), seed)[1:])


def _probed(x: Tensor, noise: BlockNoise, seed: int) -> tuple[Tensor, np.ndarray, np.ndarray]:
    """Return the noise (T,) in `x` (T,), and the weights (5,) and (10,) of the two mixes."""
    probes = _probes(len(x), noise.spectrum, seed) * noise.levels * noise.sounding
    batch = torch.cat([x[None], x + _PROBE_STEP * probes])
    pairs = [(transform, transform.forward(batch)) for transform in _transforms()]
    found = [transform.noise_in(bands, noise) for transform, bands in pairs]
    mixed, first = _mix(torch.stack(found), probes)
    pilot = batch - mixed
    found += [transform.noise_in(bands, noise, pilot) for transform, bands in pairs]
    mixed, second = _mix(torch.stack(found), probes)
    return mixed[0], first, second


def _with_weights(x: Tensor, noise: BlockNoise, first: np.ndarray, second: np.ndarray) -> Tensor:
    """Return the noise (T,) in `x` (T,), given the weights (5,) and (10,) of the two mixes."""
    transforms, n = _transforms(), len(first)
    # Most weights are 0, and a result that has no weight is not computed.
    thresholded, filtered = np.flatnonzero(first + second[:n]), np.flatnonzero(second[n:])
    bands = {k: transforms[k].forward(x[None]) for k in {*thresholded, *filtered}}
    pilot, total = x[None].clone(), torch.zeros_like(x[None])
    for k in thresholded:
        found = transforms[k].noise_in(bands[k], noise)
        pilot.sub_(found, alpha=first[k])
        total.add_(found, alpha=second[k])
    for k in filtered:
        total.add_(transforms[k].noise_in(bands[k], noise, pilot), alpha=second[n + k])
    return total[0]


def _strongest_excerpt(x: Tensor, noise: BlockNoise) -> slice:
    """Return the excerpt of `x` (T,) with the most signal, as any weights suit pure noise."""
    step = _EXCERPT // _EXCERPT_STEPS
    sizes = x.unfold(0, step, step).std(1) * noise.sounding.unfold(0, step, step).mean(1)
    start = int(sizes.unfold(0, _EXCERPT_STEPS, 1).sum(1).argmax()) * step
    return slice(start, start + _EXCERPT)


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


def _mix(found: Tensor, probes: Tensor) -> tuple[Tensor, np.ndarray]:
    """Return the mix (1 + count, T) of k estimates with the least SURE, and its weights (k,).

    `found` (k, 1 + count, T) has each estimate for the block, and for the block with each of the
    `probes` (count, T). For the estimates r and the true noise n, the error of the weights w is
    |w r|^2 - 2 w <r, n> plus a constant, and the probes give <r, n>.
    """
    own, changes = found[:, 0].double(), (found[:, 1:] - found[:, :1]).flatten(1).double()
    followed = (changes @ probes.flatten().double()).numpy() / (_PROBE_STEP * len(probes))
    gram = (own @ own.T).numpy()
    if not (energy := np.trace(gram) / len(gram)):
        return found[0], np.zeros(len(found))
    root = np.linalg.cholesky(gram / energy + _RIDGE * np.eye(len(gram)))
    weights = scipy.optimize.nnls(root.T, np.linalg.solve(root, followed / energy))[0]
    power = torch.fft.rfft(probes[0].double()).abs().square()
    scatter = float(power.norm() / (power.sum() + 1e-300))  # That of the noise's energy, relative.
    # A sum above 1 is scaled down too, since no more than all that was found can be noise.
    weights /= max(weights.sum(), 1 / (1 + _DEVIATIONS * scatter))
    return torch.einsum("k,kbt->bt", torch.from_numpy(weights).float(), found), weights
