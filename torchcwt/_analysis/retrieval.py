"""Phase retrieval: finding a signal whose transform has given magnitudes.

A first estimate comes from the user, or else from `phase_gradient` and from the scaling row, whose
signs are chosen to make it smooth. L-BFGS then lowers the squared error of the magnitudes.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from .. import _checks
from .._layers.cwt import CWT
from .._layers.forward_layer import operator_of
from .._layers.multirate import MultirateCWT
from .._layers.scalogram import Scalogram, added_before_log, pooled_power
from .analytic_layer import require_analytic
from .chunks import concatenate, peak_scale, signals_at_once
from .lbfgs import minimise
from .phase_gradient import initial_signal
from .row_table import row_table

MagnitudeLayer = CWT | MultirateCWT | Scalogram
# A scaling row that changes sign and has less of the energy than this is left to the iteration.
_MIN_SCALING_SHARE = 0.01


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

    def __call__(self, bands: Sequence[Tensor], init: Tensor | None, iterations: int) -> Tensor:
        """Return signals (batch, length), given each band's magnitudes (batch, rows, columns).

        `init` (batch, length) holds the signals to start from, if there are any.
        """
        like, rows = bands[0], self._operator.rows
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

        if init is None:
            start = self._first_estimate(bands)
        elif init.is_meta or (is_given := init.any(-1, keepdim=True)).all():
            start = init / peak
        else:  # Magnitudes have no gradient at a signal of zeros.
            start = torch.where(is_given, init / peak, self._first_estimate(bands))
        return minimise(loss, start, iterations) * peak

    def _first_estimate(self, bands: Sequence[Tensor]) -> Tensor:
        """Return signals (batch, length) that roughly have the magnitudes `bands`."""
        table = row_table(self._layer, bands[0])
        x = initial_signal(partial(self._wavelet_rows, bands), table, len(bands[0]), self._length)
        if not self._operator.compensate:
            return x
        magnitude = bands[-1][:, -1] / float(self._layer.filters(1).detach()[-1].abs())
        signs = _smoothest_signs(magnitude)
        times = torch.arange(self._length, dtype=torch.float64, device="cpu")
        low = _interpolate(signs * magnitude, times, *self._time_grids[-1])
        is_offset = (signs > 0).all(-1) & (magnitude.amin(-1) > magnitude.amax(-1) / 10)
        counts = is_offset | (low.square().sum(-1) > _MIN_SCALING_SHARE * x.square().sum(-1))
        return x + counts[:, None] * low

    def _magnitudes(self, x: Tensor) -> list[Tensor]:
        """Return each band's magnitudes (batch, rows, columns) for the signals `x` (batch, T)."""
        if isinstance(self._layer, Scalogram):
            return [(pooled_power(self._layer, x).clamp(min=0) + 1e-30).sqrt()]
        return [band.abs() for band in self._operator.transform(x, self._state)]

    def _wavelet_rows(self, bands: Sequence[Tensor], times: Tensor) -> Tensor:
        """Return the wavelet rows (batch, J, n) of `bands` at `times` (n,)."""
        grids = zip(bands, self._time_grids, strict=True)
        rows = torch.cat([_interpolate(band, times, *grid) for band, grid in grids], 1)
        return rows[:, 1:-1] if self._operator.compensate else rows


def from_magnitude(
    layer: MagnitudeLayer, magnitude: Any, length: int | None, iterations: int, init: Tensor | None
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
        if length is None and init is not None and init.ndim:
            length = init.shape[-1]
        length = _length(layer, bands, length)
        retrieval, shape = PhaseRetrieval(layer, length), bands[0].shape[:-2]
        if (columns := [band.shape[-1] for band in bands]) != retrieval.columns:
            raise ValueError(
                f"magnitude has {', '.join(map(str, columns))} columns, but length={length} gives "
                f"{', '.join(map(str, retrieval.columns))}; pass the length of the signal"
                + ("" if init is None else ", and an init of that length")
            )
        if init is not None:
            init = _check_init(init, (*shape, length)).to(bands[0])
        if not shape.numel():
            return bands[0].new_empty(*shape, length)
        step = signals_at_once(length * len(layer.frequencies))
        parts = [*zip(*(b.reshape(-1, *b.shape[-2:]).split(step) for b in bands), strict=True)]
        starts = [None] * len(parts) if init is None else init.reshape(-1, length).split(step)
        pieces = (retrieval(*each, iterations) for each in zip(parts, starts, strict=True))
        return concatenate(pieces, 0, shape.numel()).view(*shape, length)


def _check_init(init: Tensor, shape: Sequence[int]) -> Tensor:
    """Check the signals to start from, and return them expanded to `shape`, which is (..., T)."""
    if init.is_complex():
        raise ValueError(f"init is complex ({init.dtype}); pass a real signal, or init.real")
    sizes = zip(init.shape[-2::-1], shape[-2::-1], strict=False)
    fits = 0 < init.ndim <= len(shape) and init.shape[-1] == shape[-1]
    if not fits or any(own not in (1, size) for own, size in sizes):
        raise ValueError(
            f"init has shape {tuple(init.shape)}, but the result has {tuple(shape)}; pass a signal "
            "of that length for each set of magnitudes, or one for all"
        )
    if found := _checks.describe_not_finite("init", init):
        raise ValueError(f"{found}; fill them in")
    return init.detach().expand(shape)


def _interpolate(values: Tensor, times: Tensor, first: float, spacing: float) -> Tensor:
    """Interpolate `values` (..., columns) linearly at `times` (n,), and return (..., n).

    The columns lie at the times `first`, `first + spacing` and so on.
    """
    last = values.shape[-1] - 1
    position = ((times - first) / spacing).clamp(0, last)
    left = position.long()
    fraction, left = (position - left).to(values), left.to(values.device)
    return torch.lerp(values[..., left], values[..., (left + 1).clamp(max=last)], fraction)


def _smoothest_signs(magnitude: Tensor) -> Tensor:
    """Return the signs (batch, n) that make a smooth real row of its `magnitude` (batch, n).

    The sign changes at a minimum if that lowers the second differences. The magnitudes cannot tell
    a row from its negative, so the one with a positive sum is chosen.
    """
    if magnitude.shape[-1] < 4:
        return torch.ones_like(magnitude)
    a, b, c, d = magnitude.unfold(-1, 4, 1).unbind(-1)
    as_is = (a - 2 * b + c).abs() + (b - 2 * c + d).abs()
    flipped = (a - 2 * b - c).abs() + (b + 2 * c - d).abs()
    flips = F.pad((c < a) & (b <= d) & (flipped < as_is), (2, 1))
    signs = 1 - 2 * (flips.cumsum(-1) % 2).to(magnitude.dtype)
    return torch.where((signs * magnitude).sum(-1, keepdim=True) < 0, -signs, signs)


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
    values = (bands[0].exp() - added_before_log(layer)).clamp(min=0) if logarithmic else bands[0]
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
