"""Finding a signal whose transform has given magnitudes."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .. import _checks
from .._layers.cwt import CWT
from .._layers.multirate import MultirateCWT
from .._layers.scalogram import Scalogram, pooled_power
from .._layers.transform import operator_of
from .blocks import joined, signals_at_once, unit_peak
from .grid import grid_of, require_phase
from .lbfgs import minimise
from .phase_gradient import first_guess

Invertible = CWT | MultirateCWT | Scalogram


class Retrieval:
    """Least squares on the magnitudes of one layer, for signals of one length."""

    def __init__(self, layer: Invertible, length: int) -> None:
        self._layer, self._length = layer, length
        self._operator, state = operator_of(layer)
        self._state = [tensor.detach() for tensor in state]
        times = layer.times(length) if isinstance(layer, MultirateCWT) else [layer.times(length)]
        self.columns = [len(own) for own in times]
        # Each band's first column and their spacing, in samples.
        self._axes = [
            (float(own[0]) * layer.sample_rate, _spacing(own * layer.sample_rate, length))
            for own in times
        ]

    def __call__(self, bands: Sequence[Tensor], iterations: int) -> Tensor:
        """Magnitudes (batch, rows, columns) to signals (batch, length)."""
        batch, like = len(bands[0]), bands[0]
        grid, rows = grid_of(self._layer).like(like), self._operator.rows
        # With the weights of the synthesis, the curvature is about 1 under any norm.
        weights = self._operator.bank.snapshot(self._state).weight[rows.start : rows.stop]
        weights = weights.to(like.dtype).to(like.device)[:, None].split(self._operator.output_rows)
        sizes = [(b * w.sqrt()).amax((1, 2)) for b, w in zip(bands, weights, strict=True)]
        peak = unit_peak(torch.stack(sizes, 1))
        bands = [band / peak[..., None] for band in bands]

        def loss(x: Tensor) -> Tensor:
            terms = zip(self._magnitudes(x), bands, weights, self._axes, strict=True)
            errors = [
                ((got - wanted).square() * weight).sum((1, 2)) * (spacing / 2)
                for got, wanted, weight, (_, spacing) in terms
            ]
            return torch.stack(errors).sum(0)

        start = first_guess(partial(self._resampled, bands), grid, batch, self._length)
        return minimise(loss, start, iterations) * peak

    def _magnitudes(self, x: Tensor) -> list[Tensor]:
        if isinstance(self._layer, Scalogram):
            return [(pooled_power(self._layer, x).clamp(min=0) + 1e-30).sqrt()]
        return [band.abs() for band in self._operator.transform(x, self._state)]

    def _resampled(self, bands: Sequence[Tensor], times: Tensor) -> Tensor:
        """The wavelet rows at these samples."""
        rows = []
        for band, (first, spacing) in zip(bands, self._axes, strict=True):
            last = band.shape[-1] - 1
            place = ((times - first) / spacing).clamp(0, last)
            left = place.long()
            share, left = (place - left).to(band), left.to(band.device)
            rows.append(torch.lerp(band[..., left], band[..., (left + 1).clamp(max=last)], share))
        joint = torch.cat(rows, 1)
        return joint[:, 1:-1] if self._operator.compensate else joint


def from_magnitude(
    layer: Invertible, magnitude: Any, length: int | None, iterations: int
) -> Tensor:
    """Documented in `functional`."""
    if not isinstance(layer, Invertible):
        raise TypeError(
            f"layer={layer!r} gives no magnitudes; pass a CWT, a MultirateCWT or a Scalogram"
        )
    require_phase(layer, "from_magnitude")
    if layer.negative_scales:
        raise ValueError("negative_scales=True is for complex signals; pass a layer without it")
    iterations = iterations and _checks.count("iterations", iterations)
    # Autograd finds the steps, whatever mode the caller is in.
    with torch.inference_mode(False), torch.no_grad():
        bands = _amplitudes(layer, magnitude)
        length = _length(layer, bands, length)
        retrieval, shape = Retrieval(layer, length), bands[0].shape[:-2]
        if (columns := [band.shape[-1] for band in bands]) != retrieval.columns:
            raise ValueError(
                f"magnitude has {', '.join(map(str, columns))} columns, but length={length} gives "
                f"{', '.join(map(str, retrieval.columns))}; pass the length of the signal"
            )
        if not shape.numel():
            return bands[0].new_empty(*shape, length)
        step = signals_at_once(length * len(layer.frequencies))
        parts = zip(*(b.reshape(-1, *b.shape[-2:]).split(step) for b in bands), strict=True)
        signals = joined((retrieval(part, iterations) for part in parts), 0, shape.numel())
        return signals.view(*shape, length)


def _spacing(times: Tensor, length: int) -> float:
    return float(times[1] - times[0]) if len(times) > 1 else length


def _amplitudes(layer: Invertible, magnitude: Any) -> list[Tensor]:
    rows, logarithmic = (
        operator_of(layer)[0].output_rows,
        isinstance(layer, Scalogram) and layer.log,
    )
    if isinstance(layer, MultirateCWT):
        bands = _checks.bands(magnitude, rows, "magnitude")
    else:
        bands = [_checks.with_rows("magnitude", magnitude, rows)]
    for band in bands:
        if band.is_complex():
            raise ValueError(
                f"magnitude is complex ({band.dtype}); pass its abs(), or invert it by ICWT"
            )
        if found := _checks.first_not_finite("magnitude", band):
            raise ValueError(f"{found}; fill them in")
        if band.numel() and not (band.is_meta or logarithmic) and band.min() < 0:
            raise ValueError(
                f"magnitude has negative values, down to {float(band.min()):.3g}; undo any "
                "logarithm, or pass magnitude.clamp(min=0)"
            )
    if not isinstance(layer, Scalogram):
        return bands
    values = (bands[0].exp() - layer.eps).clamp(min=0) if logarithmic else bands[0]
    return [values ** (1 / layer.power)]


def _length(layer: Invertible, bands: Sequence[Tensor], length: int | None) -> int:
    if length is not None:
        return _checks.count("length", length)
    axis, columns = operator_of(layer)[0].axis, bands[0].shape[-1]
    frames = isinstance(layer, Scalogram) and layer.n_frames
    untold = frames or (isinstance(layer, MultirateCWT) and not layer.compensate)
    if layer.signal_length and (untold or axis.columns(layer.signal_length) == columns):
        return layer.signal_length
    if untold:
        raise ValueError("length=None, and these magnitudes do not tell it; pass length=T")
    return axis.longest_with(columns)
