"""Wavelet coherence."""

from functools import partial
from typing import Any, Unpack

import torch
from scipy.fft import next_fast_len
from torch import Tensor

from .. import _checks
from .._bank.bank import with_float64
from .._layers import cautions
from .._layers.options import Options
from .._modes import eagerly
from .._wavelets import Wavelet
from .blocks import block_size, over_blocks, over_signals, unit_peak
from .grid import Grid, grid_of
from .layer import PhaseLayer

_SMOOTHING_NOISE = 1e-14  # Of a row's largest power: what the FFT's rounding spreads over it.


class Coherence(PhaseLayer):
    """The complex coherency of two signals: (..., T) and (..., T) to (..., J, T).

    Its squared size is the coherence, from 0 to 1. Its angle is how far `x` leads `y`. The spectra
    are smoothed in time by a Gaussian as long as each row's wavelet, and then over the rows.

    Args:
        wavelet: An analytic `Wavelet`, or the name of a built-in one.
        octaves: The whole width of the box that smooths over the rows.
        options: Those of `CWT` from `sample_rate` on, except `causal` and `negative_scales`.

    Example:
        >>> layer, t = Coherence(frequencies=[0.05]), torch.arange(1000.0)
        >>> c = layer(torch.cos(0.1 * torch.pi * t), torch.sin(0.1 * torch.pi * t))[0, 500]
        >>> round(float(c.abs()), 3), round(float(c.angle().rad2deg()))
        (1.0, 90)
    """

    octaves: float

    def __init__(
        self, wavelet: Wavelet | str = "morlet", *, octaves: float = 0.6, **options: Unpack[Options]
    ) -> None:
        own = {"octaves": _checks.number("octaves", octaves, 0)}
        super().__init__(wavelet, False, own, **options)

    def forward(self, x: Tensor, y: Tensor) -> Tensor:
        """Return the coherency. The leading axes of `x` and `y` broadcast."""
        a, b = self._real_signal("x", x), self._real_signal("y", y)
        shapes = f"x has shape {tuple(a.shape)} and y {tuple(b.shape)}"
        if a.shape[-1] != b.shape[-1]:
            raise ValueError(f"{shapes}; crop or resample them to the same times")
        try:
            shape = torch.broadcast_shapes(a.shape, b.shape)
        except RuntimeError:
            raise ValueError(
                f"{shapes}, which do not broadcast; for all pairs pass x[:, None] and y[None]"
            ) from None
        if self._first_look(a):
            cautions.not_finite("y", b)
        dtype = torch.promote_types(a.dtype, b.dtype)
        signals = [signal.to(dtype).expand(shape) for signal in (a, b)]
        result = eagerly(over_signals)(self._coherency, signals, 4 * len(self._operator.rows))
        return result if torch.float64 in (x.dtype, y.dtype) else result.to(torch.complex64)

    def _coherency(self, x: Tensor, y: Tensor) -> Tensor:
        """It smooths in float64, or a loud moment's rounding would bury the quiet ones."""
        (rows,) = self._operator.transform(
            torch.cat([x / unit_peak(x), y / unit_peak(y)]), self._state()
        )
        home = with_float64(x.device)
        grid = grid_of(self).like(torch.empty(0, dtype=torch.float64, device=home))
        count, length = rows.shape[1:]
        size, periodic = length, self.boundary == "periodic"
        if not periodic:
            size = next_fast_len(length + min(length, sum(self._operator.bank.reach)), real=True)

        step = block_size(rows, 2 * len(x) * size)
        blocks = zip(
            rows.split(step, 1), grid.height.split(step), grid.deviation.split(step), strict=True
        )
        spectra = over_blocks(partial(_smoothed, size=size, periodic=periodic), blocks, 2, count)

        box = _box(grid, self.octaves)
        # Below this, a row holds nothing but the rounding of the transform or of the smoothing.
        floor = _SMOOTHING_NOISE * (box @ spectra[:2].detach().amax(-1, keepdim=True))
        floor = floor + torch.finfo(x.dtype).eps ** 2 / 64

        def ratio(spectra: Tensor, box: Tensor) -> Tensor:
            return _ratio(box @ spectra, floor, x.dtype).to(x.device)

        columns = ((b, box) for b in spectra.split(block_size(rows, 2 * len(x) * count), -1))
        return over_blocks(ratio, columns, -1, length)

    def _defaults(self) -> dict[str, Any]:
        return {**super()._defaults(), "octaves": 0.6}


def _smoothed(rows: Tensor, height: Tensor, deviation: Tensor, size: int, periodic: bool) -> Tensor:
    """The rows of x and then y, to both powers and the cross spectrum's parts: (4, batch, J, T)."""
    planes = torch.view_as_real(rows).movedim(-1, 0).to(height.device)
    planes = planes.to(torch.float64, memory_format=torch.contiguous_format)
    (a, c), (b, d) = planes.unflatten(1, (2, rows.shape[0] // 2))
    products = a * a + b * b, c * c + d * d, a * c + b * d, b * c - a * d
    if not a.numel():  # FFT libraries refuse an empty batch.
        return torch.stack(products)
    lags = torch.arange(size, dtype=torch.float64, device=height.device)
    laps = torch.arange(-4, 4, device=height.device) if periodic else lags.new_tensor([-1, 0])
    kernel = (
        (-0.5 * ((lags + size * laps[:, None, None]) / deviation[:, None]).square()).exp().sum(0)
    )
    response = torch.fft.rfft(kernel / kernel.sum(-1, keepdim=True)) / height[:, None].square()
    smoothed = torch.fft.irfft(torch.fft.rfft(torch.stack(products), size) * response, size)
    return smoothed[..., : rows.shape[-1]]


def _box(grid: Grid, octaves: float) -> Tensor:
    """(J, J): how much of the box around each row lies nearest to each other row."""
    levels = grid.omega.log2()
    if len(levels) == 1 or not octaves:
        return torch.eye(len(levels), dtype=levels.dtype, device=levels.device)
    ordered = levels[grid.order]
    # A little wider than the end rows' own cells, which may be empty if rows coincide.
    ends = 1.5 * ordered[[0, -1]] - 0.5 * ordered[[1, -2]] + ordered.new_tensor([-1e-12, 1e-12])
    edges = torch.cat([ends[:1], (ordered[1:] + ordered[:-1]) / 2, ends[1:]])
    overlap = (edges - levels[:, None]).clamp(-octaves / 2, octaves / 2).diff()[:, grid.rank]
    return overlap / overlap.sum(1, keepdim=True)


def _ratio(spectra: Tensor, floor: Tensor, dtype: torch.dtype) -> Tensor:
    power, (real, imag) = spectra[:2].clamp(min=0) + floor, spectra[2:]
    # The margin keeps the size at most 1 through all later rounding.
    bound = (real * real + imag * imag) * (1 + 8 * torch.finfo(dtype).eps)
    scale = torch.maximum(power[0] * power[1], bound).rsqrt()
    return torch.complex((real * scale).to(dtype), (imag * scale).to(dtype))
