"""Removing the background of a recording by a pretrained network between two wavelet layers."""

import math
from importlib.resources import files

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from .. import _checks
from .._layers import input_warnings
from .._layers.apply_mask import ApplyMask
from .._layers.layer import set_input_checks
from .._layers.scalogram import Scalogram
from .._modes import is_tracing, no_autocast
from .._wavelets import Morlet
from . import network

# The weights were trained for these rows and frames, in hertz and seconds.
_CYCLES, _ROWS_PER_OCTAVE, _LOWEST_ROW, _HOP = 20, 12, 48.0, 0.008
_HIGHEST_ROW = 0.42  # In cycles per sample. A higher row would be cut at Nyquist.
_USUAL_RATE, _LOWEST_AUDIO_RATE = 16_000, 4_000
_MIDDLE_ROW, _OCTAVES_PER_UNIT = 600.0, 3.0  # The network gets log frequencies on this scale.
# The floor of the power, for a signal whose peak is 1. It lies above float32's rounding errors.
_LEAST_POWER = 1e-12
_OFFSET_HOPS = 32  # The offset is a mean over this many hops to each side.
# Through the scalogram and the two filters of the mask, the lowest row reaches this many hops.
_FILTER_HOPS = 100
BLOCK_HOPS = 2500  # A long signal is cleaned in blocks of up to this many hops, with their context.


class NoiseSuppressor(nn.Module):
    """Keeps the events in signals (..., T), and removes their background, whatever its colour.

    A small network reads a `Scalogram`, and its mask goes to `ApplyMask`. It was trained on speech,
    animal calls and made-up sounds. An event is what rises above the quietest moments of the second
    before and after it, so a steady tone counts as background, and a second talker does not. An
    offset is kept, and the result does not depend on the signal's unit.

    Args:
        sample_rate: In hertz. Without it, or below 4 kHz, the samples are treated as those of
            16 kHz audio are. Events should then last from about 100 to 10,000 samples, with a pause
            of 1,000 samples or more in every 30,000.
        max_attenuation: How many decibels anything may be turned down, or None for no limit. With
            0 the input comes back exactly. It may be assigned later.
        pretrained: Whether to start from the package's weights, rather than from random ones.

    Attributes:
        network: The part that has the parameters. They are the same for all rates.
        hop_length: The number of samples from one frame to the next.
        context: A sample of the result depends on this many samples to each side. A block that
            starts at a multiple of `hop_length` and has this context gets the same result.

    Examples:
        >>> t = torch.arange(32_000) / 16_000
        >>> calls = torch.sin(3000 * t) * torch.sin(9 * t).clamp(min=0) ** 2
        >>> cleaned = NoiseSuppressor(sample_rate=16_000)(calls + 0.3 * torch.randn(32_000))
        >>> bool((cleaned - calls).std() < 0.1)
        True
    """

    positions: Tensor

    def __init__(
        self,
        *,
        sample_rate: float | None = None,
        max_attenuation: float | None = None,
        pretrained: bool = True,
    ) -> None:
        super().__init__()
        rate = None if sample_rate is None else _checks.positive("sample_rate", sample_rate)
        self.sample_rate, self.max_attenuation = rate, max_attenuation
        self._depth()
        rate = rate if rate and rate >= _LOWEST_AUDIO_RATE else _USUAL_RATE
        count = math.floor(_ROWS_PER_OCTAVE * math.log2(_HIGHEST_ROW * rate / _LOWEST_ROW)) + 1
        rows = _LOWEST_ROW * 2 ** (np.arange(count)[::-1] / _ROWS_PER_OCTAVE)
        self.hop_length = round(_HOP * rate)
        self.context = (network.REACH + _FILTER_HOPS + _OFFSET_HOPS) * self.hop_length
        self.scalogram = Scalogram(
            Morlet(_CYCLES), frequencies=rows / rate, hop_length=self.hop_length, compensate=True
        )
        self.apply_mask = ApplyMask(self.scalogram)
        for layer in self.scalogram, self.apply_mask:  # They would warn of a short signal.
            set_input_checks(layer, pending=False)
        self._first_call = input_warnings.FirstCallFlag()
        # The scaling row is given a place two octaves below the lowest wavelet.
        self.register_buffer("positions", positions_of([rate / 2, *rows, rows[-1] / 4]), False)
        with torch.random.fork_rng([], enabled=_checks.flag("pretrained", pretrained)):
            self.network = network.Network()
        if pretrained:
            self.network.load_state_dict(_weights(), assign=self.positions.is_meta)

    def forward(self, x: Tensor) -> Tensor:
        """Return the signals `x` (..., T) without their background, in the precision of `x`."""
        signals = _checks.floating("x", x)
        if signals.is_complex() or not signals.ndim:
            raise ValueError(f"x is {x.dtype} {tuple(x.shape)}; pass real signals (..., T)")
        if self._first_call.consume(signals):
            input_warnings.warn_if_not_finite("x", signals)
            input_warnings.warn_if_transposed("x", signals, "dim=-2 to functional.denoise")
        if not is_tracing() and not signals.numel():
            return signals.clone()
        flat, size = signals.reshape(-1, x.shape[-1]), BLOCK_HOPS * self.hop_length
        if is_tracing() or x.shape[-1] <= size + 2 * self.context:
            cleaned = flat - self._background(flat)
        else:
            cleaned = torch.empty_like(flat)
            for start in range(0, x.shape[-1], size):
                first = max(start - self.context, 0)
                block = flat[:, first : start + size + self.context]
                own = block - self._background(block)
                cleaned[:, start : start + size] = own[:, start - first :][:, :size]
        return cleaned.reshape(x.shape).to(x.dtype if x.is_floating_point() else cleaned.dtype)

    def extra_repr(self) -> str:
        options = {"sample_rate": self.sample_rate, "max_attenuation": self.max_attenuation}
        return ", ".join(f"{name}={v:g}" for name, v in options.items() if v is not None)

    def _background(self, x: Tensor) -> Tensor:
        """Return what is to be subtracted (batch, T) from `x` (batch, T)."""
        # The mean and the unit cancel in the end, so they need no gradient.
        centred = x - x.detach().mean(-1, keepdim=True)
        unit = centred.detach().abs().amax(-1, keepdim=True).clamp(min=torch.finfo(x.dtype).tiny)
        scaled = (centred / unit).to(_checks.real_dtype(self.positions))
        with no_autocast(x):
            varying = scaled - _offset(scaled, self.hop_length)
        power = self.scalogram(varying).clamp(min=_LEAST_POWER)
        share = self.network(power, self.positions.to(power.dtype))
        return unit * self.apply_mask(varying, self._depth() * share).to(x.dtype)

    def _depth(self) -> float:
        """Return the largest share of anything that may be removed."""
        if self.max_attenuation is None or self.max_attenuation == math.inf:
            return 1.0
        return float(1 - 10 ** (-_checks.number("max_attenuation", self.max_attenuation, 0) / 20))


def positions_of(frequencies: list[float]) -> Tensor:
    """Return the network's measure (rows,) of the rows' `frequencies` in hertz."""
    return torch.tensor([math.log2(f / _MIDDLE_ROW) / _OCTAVES_PER_UNIT for f in frequencies])


def _weights() -> dict[str, Tensor]:
    with (files(__package__) / "weights.npz").open("rb") as file:
        return {name: torch.from_numpy(v) for name, v in np.load(file, allow_pickle=False).items()}


def _offset(x: Tensor, hop: int) -> Tensor:
    """Return the running mean (batch, T) of `x` (batch, T), which a mask must not modulate.

    It is taken at the frame rate, under a Hann window, and interpolated linearly.
    """
    pair = torch.stack([x, torch.ones_like(x)], 1).flatten(0, 1)[:, None]
    sums = F.avg_pool1d(F.pad(pair, (hop, 2 * hop)), hop)
    angles = torch.linspace(0, math.pi, 2 * _OFFSET_HOPS + 2, dtype=x.dtype, device=x.device)[1:-1]
    smooth = F.conv1d(sums, angles.sin().square()[None, None], padding=_OFFSET_HOPS)
    means = smooth[::2, 0] / smooth[1::2, 0]  # The i-th is for the sample i * hop - hop.
    index = torch.arange(x.shape[-1], device=x.device)
    frames = torch.div(index, hop, rounding_mode="trunc")
    before, after = (means.index_select(1, frames + i) for i in (1, 2))
    return before + (after - before) * ((index - frames * hop).to(x.dtype) / hop)
