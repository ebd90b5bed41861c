"""Phase retrieval: finding a signal whose transform has given magnitudes.

A first estimate comes from `phase_gradient`. L-BFGS then lowers the squared error of the
magnitudes.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .. import _checks
from .._layers.cwt import CWT
from .._layers.forward_layer import operator_of
from .._layers.multirate import MultirateCWT
from .._layers.scalogram import Scalogram, pooled_power
from .analytic_layer import require_analytic
from .chunks import concatenate, peak_scale, signals_at_once
from .lbfgs import minimise
from .phase_gradient import initial_signal
from .row_table import row_table

MagnitudeLayer = CWT | MultirateCWT | Scalogram


class PhaseRetrieval:
    """Least squares on the magnitudes of one layer, for signals of one length.

    Attributes:
        columns: The number of columns in each of the layer's output tensors.
    """

    def __init__(self, layer: MagnitudeLayer, length: int) -> None:
        self._layer, self._length = layer, length
        self._operator, state = operator_of(layer)
        self._state = [tensor.detach() for tensor in state]
        times = layer.times(length) if isinstance(layer, MultirateCWT) else [layer.times(length)]
        self.columns = [len(band_times) for band_times in times]
        # For each band, this holds the time of its first column and their spacing, in samples.
        self._time_grids = [
            (
                float(band_times[0]) * layer.sample_rate,
                _spacing(band_times * layer.sample_rate, length),
            )
            for band_times in times
        ]

    def __call__(self, bands: Sequence[Tensor], iterations: int) -> Tensor:
        """Return signals (batch, length), given each band's magnitudes (batch, rows, columns)."""
        batch, like = len(bands[0]), bands[0]
        table, rows = row_table(self._layer, like), self._operator.rows
        # With the weights of the synthesis, the curvature is about 1 under any norm.
        weights = self._operator.bank.detached_rows(self._state).weight[rows.start : rows.stop]
        weights = weights.to(like.dtype).to(like.device)[:, None].split(self._operator.output_rows)
        peaks = [(b * w.sqrt()).amax((1, 2)) for b, w in zip(bands, weights, strict=True)]
        peak = peak_scale(torch.stack(peaks, 1))
        bands = [band / peak[..., None] for band in bands]

        def loss(x: Tensor) -> Tensor:
            terms = zip(self._magnitudes(x), bands, weights, self._time_grids, strict=True)
            errors = [
                ((got - wanted).square() * weight).sum((1, 2)) * (spacing / 2)
                for got, wanted, weight, (_, spacing) in terms
            ]
            return torch.stack(errors).sum(0)

        start = initial_signal(partial(self._interpolate, bands), table, batch, self._length)
        return minimise(loss, start, iterations) * peak

    def _magnitudes(self, x: Tensor) -> list[Tensor]:
        """Return each band's magnitudes (batch, rows, columns) for the signals `x` (batch, T)."""
        if isinstance(self._layer, Scalogram):
            return [(pooled_power(self._layer, x).clamp(min=0) + 1e-30).sqrt()]
        return [band.abs() for band in self._operator.transform(x, self._state)]

    def _interpolate(self, bands: Sequence[Tensor], times: Tensor) -> Tensor:
        """Interpolate the wavelet rows linearly at `times` (n,), and return (batch, J, n)."""
        rows = []
        for band, (first, spacing) in zip(bands, self._time_grids, strict=True):
            last = band.shape[-1] - 1
            position = ((times - first) / spacing).clamp(0, last)
            left = position.long()
            fraction, left = (position - left).to(band), left.to(band.device)
            rows.append(
                torch.lerp(band[..., left], band[..., (left + 1).clamp(max=last)], fraction)
            )
        all_rows = torch.cat(rows, 1)
        return all_rows[:, 1:-1] if self._operator.compensate else all_rows


def from_magnitude(
    layer: MagnitudeLayer, magnitude: Any, length: int | None, iterations: int
) -> Tensor:
    """Implement `functional.from_magnitude` for tensors. See there for the arguments."""
    if not isinstance(layer, MagnitudeLayer):
        raise TypeError(
            f"layer={layer!r} gives no magnitudes; pass a CWT, a MultirateCWT or a Scalogram"
        )
    require_analytic(layer, "from_magnitude")
    if layer.negative_scales:
        raise ValueError("negative_scales=True is for complex signals; pass a layer without it")
    iterations = iterations and _checks.count("iterations", iterations)
    # The iteration needs autograd, even if the caller is in inference mode.
    with torch.inference_mode(False), torch.no_grad():
        bands = _amplitudes(layer, magnitude)
        length = _length(layer, bands, length)
        retrieval, shape = PhaseRetrieval(layer, length), bands[0].shape[:-2]
        if (columns := [band.shape[-1] for band in bands]) != retrieval.columns:
            raise ValueError(
                f"magnitude has {', '.join(map(str, columns))} columns, but length={length} gives "
                f"{', '.join(map(str, retrieval.columns))}; pass the length of the signal"
            )
        if not shape.numel():
            return bands[0].new_empty(*shape, length)
        step = signals_at_once(length * len(layer.frequencies))
        parts = zip(*(b.reshape(-1, *b.shape[-2:]).split(step) for b in bands), strict=True)
        signals = concatenate((retrieval(part, iterations) for part in parts), 0, shape.numel())
        return signals.view(*shape, length)


def _spacing(times: Tensor, length: int) -> float:
    """Return the step between `times` (n,). A single column stands for the whole signal."""
    return float(times[1] - times[0]) if len(times) > 1 else length


def _amplitudes(layer: MagnitudeLayer, magnitude: Any) -> list[Tensor]:
    """Check the user's magnitudes, and return amplitudes (..., rows, columns) for each band.

    For a `Scalogram`, that means undoing its options `log` and `power`.
    """
    rows = operator_of(layer)[0].output_rows
    logarithmic = isinstance(layer, Scalogram) and layer.log
    if isinstance(layer, MultirateCWT):
        bands = _checks.multirate_bands(magnitude, rows, "magnitude")
    else:
        bands = [_checks.with_rows("magnitude", magnitude, rows)]
    for band in bands:
        if band.is_complex():
            raise ValueError(
                f"magnitude is complex ({band.dtype}); pass its abs(), or invert it by ICWT"
            )
        if found := _checks.describe_not_finite("magnitude", band):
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


def _length(layer: MagnitudeLayer, bands: Sequence[Tensor], length: int | None) -> int:
    """Return the checked `length`, or by default the longest that gives the bands' columns."""
    if length is not None:
        return _checks.count("length", length)
    axis, columns = operator_of(layer)[0].axis, bands[0].shape[-1]
    fixed_frame_count = isinstance(layer, Scalogram) and layer.n_frames
    ambiguous = fixed_frame_count or (isinstance(layer, MultirateCWT) and not layer.compensate)
    if layer.signal_length and (ambiguous or axis.n_columns(layer.signal_length) == columns):
        return layer.signal_length
    if ambiguous:
        raise ValueError("length=None, and these magnitudes do not determine it; pass length=T")
    return axis.max_length_of(columns)
