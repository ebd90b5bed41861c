"""Wavelet coherence: the smoothed cross spectrum of two signals over their smoothed powers.

The smoothing follows Torrence and Webster (1999): a Gaussian in time, and a box over the rows.
"""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, ClassVar

import torch
import torch.nn.functional as F
from scipy.fft import next_fast_len
from torch import Tensor

from .. import _checks
from .._bank.bank import device_with_float64
from .._layers import input_warnings
from .._layers.cwt import CWT
from .._layers.options import (
    BoundaryName,
    Learn,
    Norm,
    Numbers,
    Shapes,
    common_options,
    explain_wrong_keywords,
    inherit_option_docs,
)
from .._modes import without_compile
from .._wavelets import Wavelet
from .analytic_layer import UNSUPPORTED_OPTIONS, AnalyticLayer
from .chunks import chunk_size, map_chunks, map_signals, peak_scale
from .row_table import RowTable, row_table

# Smoothing by FFTs spreads a rounding error of this fraction of a row's largest power over the row.
_SMOOTHING_ERROR = 1e-14
# A row is silent where its signal is constant for this many of its standard deviations either way.
_SILENT_DEVIATIONS = 2


@inherit_option_docs(CWT)
class Coherence(AnalyticLayer):
    """The complex coherency of two signals, from (..., T) and (..., T) to (..., J, T).

    Its squared magnitude is the coherence, from 0 to 1, and its angle is how far `x` leads `y`. The
    spectra are smoothed in time by a Gaussian as long as each row's wavelet, and then over the
    rows. It is 0 where either signal is constant for as long as the row's wavelet lasts. The
    options from `sample_rate` on are those of `CWT`.

    Args:
        wavelet: An analytic `Wavelet`, or the name of a built-in one.
        octaves: The whole width of the average over neighbouring rows. A wider average lowers the
            coherence that chance gives.

    Examples:
        >>> layer, t = Coherence(frequencies=[0.05]), torch.arange(1000.0)
        >>> c = layer(torch.cos(0.1 * torch.pi * t), torch.sin(0.1 * torch.pi * t))[0, 500]
        >>> round(float(c.abs()), 3), round(float(c.angle().rad2deg()))
        (1.0, 90)
    """

    _USUAL_VALUES: ClassVar[Mapping[str, Any]] = {"octaves": 0.6}
    octaves: float

    @explain_wrong_keywords(**UNSUPPORTED_OPTIONS)
    def __init__(
        self,
        wavelet: Wavelet | str = "morlet",
        *,
        octaves: float = 0.6,
        sample_rate: float = 1.0,
        f_min: float | None = None,
        f_max: float | None = None,
        n_scales: int | None = None,
        voices_per_octave: float | None = None,
        frequencies: Numbers | None = None,
        scales: Numbers | None = None,
        shapes: Shapes | None = None,
        norm: Norm = "amplitude",
        boundary: BoundaryName | None = None,
        learn: Learn | Sequence[Learn] = (),
        signal_length: int | None = None,
        check_finite: bool = False,
    ) -> None:
        own = {"octaves": _checks.number("octaves", octaves, 0)}
        super().__init__(wavelet, common_options(locals()), compensate=False, own_options=own)

    def forward(self, x: Tensor, y: Tensor) -> Tensor:
        """Return the coherency (..., J, T) of `x` and `y` (..., T). Leading axes broadcast."""
        a, b = self._check_real_signal("x", x), self._check_real_signal("y", y)
        shapes = f"x has shape {tuple(a.shape)} and y {tuple(b.shape)}"
        if a.shape[-1] != b.shape[-1]:
            raise ValueError(f"{shapes}; crop or resample them to the same times")
        try:
            shape = torch.broadcast_shapes(a.shape, b.shape)
        except RuntimeError:
            raise ValueError(
                f"{shapes}, which do not broadcast; for all pairs pass x[:, None] and y[None]"
            ) from None
        if self._warn_on_first_call(a):
            input_warnings.warn_if_not_finite("y", b)
            # A row that outlasts the signals reads as coherent, so here a default one warns too.
            if not self._fixed_options.get("lowest_row_option"):
                duration = self._operator.bank.longest_duration
                input_warnings.warn_if_row_too_long("f_min", duration, a.shape[-1], 1, default=True)
        dtype = torch.promote_types(a.dtype, b.dtype)
        signals = [signal.to(dtype).expand(shape) for signal in (a, b)]
        workspace_rows = 4 * len(self._operator.rows)  # Each row has four smoothed spectra.
        result = without_compile(map_signals)(self._coherency, signals, workspace_rows)
        return result if torch.float64 in (x.dtype, y.dtype) else result.to(torch.complex64)

    def _coherency(self, x: Tensor, y: Tensor) -> Tensor:
        """Return the coherency (batch, J, T) of `x` and `y` (batch, T).

        The smoothing is in float64. Otherwise the rounding error of a loud moment would be larger
        than the quiet moments.
        """
        both = torch.cat([x / peak_scale(x), y / peak_scale(y)])
        (rows,) = self._operator.transform(both, self._state())
        float64 = torch.empty(0, dtype=torch.float64, device=device_with_float64(x.device))
        table, (n_rows, length) = row_table(self, float64), rows.shape[1:]
        fft_size, periodic = length, self.boundary == "periodic"
        if not periodic:
            padding = min(length, sum(self._operator.bank.max_lags))
            fft_size = next_fast_len(length + padding, real=True)

        step = chunk_size(rows, 2 * len(x) * fft_size)
        by_row = rows.split(step, 1), table.peak_gain.split(step), table.deviation.split(step)
        smooth = partial(_smooth_in_time, fft_size=fft_size, periodic=periodic)
        spectra = map_chunks(smooth, zip(*by_row, strict=True), 2, n_rows)

        box = _box_matrix(table, self.octaves)
        # Below this floor, a row holds only rounding errors of the transform or of the smoothing.
        floor = _SMOOTHING_ERROR * (box @ spectra[:2].detach().amax(-1, keepdim=True))
        floor = floor + torch.finfo(x.dtype).eps ** 2 / 64

        # In silence a row holds only the far tails of its filter, which are alike for both signals.
        silence = self._silence(both).unflatten(0, (2, len(x))).amax(0)[:, None].to(box.device)
        reach = _SILENT_DEVIATIONS * table.deviation.detach()[:, None]

        def finish(spectra: Tensor, box: Tensor, silence: Tensor) -> Tensor:
            return _normalise(box @ spectra, floor, silence <= reach, x.dtype).to(x.device)

        size = chunk_size(rows, 2 * len(x) * n_rows)
        by_column = zip(spectra.split(size, -1), silence.split(size, -1), strict=True)
        return map_chunks(finish, ((chunk, box, own) for chunk, own in by_column), -1, length)

    def _silence(self, x: Tensor) -> Tensor:
        """Return the distance (batch, columns) of each column from a change in `x` (batch, T)."""
        axis, x = self._operator.axis, x.detach()
        columns, first = axis.n_columns(x.shape[-1]), 0
        if self.boundary == "periodic":
            x, first = x.repeat(1, 3), columns
        elif self.boundary in ("zero", "full"):
            first = 1 - round(axis.origin)
            x = F.pad(x, (first, columns + 2 - first - x.shape[-1]))
            first = 1
        return _distance_to_change(x)[:, first : first + columns]


def _distance_to_change(x: Tensor) -> Tensor:
    """Return each sample's distance (..., T) from the nearest that differs from a neighbour."""
    index, far = torch.arange(x.shape[-1], device=x.device), 2**40
    changed = x != torch.cat([x[..., :1], x[..., :-1]], -1)
    changed = changed | changed.roll(-1, -1)
    before = torch.where(changed, index, -far).cummax(-1).values
    after = torch.where(changed, index, far).flip(-1).cummin(-1).values.flip(-1)
    return torch.minimum(index - before, after - index)


def _smooth_in_time(
    rows: Tensor, peak_gain: Tensor, deviation: Tensor, fft_size: int, periodic: bool
) -> Tensor:
    """Form the spectra of two signals, and convolve each row with a Gaussian.

    Args:
        rows: (2 * batch, rows, T), the coefficients of x followed by those of y.
        peak_gain: (rows,), which is divided out so that the norm has no effect.
        deviation: (rows,), the Gaussians' standard deviations in samples.

    Returns:
        (4, batch, rows, T): the power of x, that of y, and the real and the imaginary part of their
        cross spectrum.
    """
    device = peak_gain.device
    parts = torch.view_as_real(rows).movedim(-1, 0).to(device)
    parts = parts.to(torch.float64, memory_format=torch.contiguous_format)
    (a, c), (b, d) = parts.unflatten(1, (2, rows.shape[0] // 2))  # x is a + ib, and y is c + id.
    spectra = torch.stack([a * a + b * b, c * c + d * d, a * c + b * d, b * c - a * d])
    if not a.numel():  # FFT libraries refuse an empty batch.
        return spectra
    # The Gaussian is summed over several periods, since it may be longer than a periodic signal.
    lags = torch.arange(fft_size, dtype=torch.float64, device=device)
    periods = torch.arange(-4, 4, device=device) if periodic else torch.arange(-1, 1, device=device)
    distances = (lags + fft_size * periods[:, None, None]) / deviation[:, None]
    gaussian = (-0.5 * distances.square()).exp().sum(0)
    response = (
        torch.fft.rfft(gaussian / gaussian.sum(-1, keepdim=True)) / peak_gain[:, None].square()
    )
    smoothed = torch.fft.irfft(torch.fft.rfft(spectra, fft_size) * response, fft_size)
    return smoothed[..., : rows.shape[-1]]


def _box_matrix(table: RowTable, octaves: float) -> Tensor:
    """Return the matrix (J, J) that averages over a box of `octaves` around each row.

    Each row stands for the log frequencies that are nearest to it, and is weighted by how much of
    the box those cover.
    """
    levels = table.omega.log2()
    if len(levels) == 1 or not octaves:
        return torch.eye(len(levels), dtype=levels.dtype, device=levels.device)
    ordered = levels[table.order]
    # The ends are widened a little, since the end rows' intervals are empty if rows coincide.
    first = 1.5 * ordered[:1] - 0.5 * ordered[1:2] - 1e-12
    last = 1.5 * ordered[-1:] - 0.5 * ordered[-2:-1] + 1e-12
    edges = torch.cat([first, (ordered[1:] + ordered[:-1]) / 2, last])
    overlap = (edges - levels[:, None]).clamp(-octaves / 2, octaves / 2).diff()[:, table.rank]
    return overlap / overlap.sum(1, keepdim=True)


def _normalise(spectra: Tensor, floor: Tensor, has_sound: Tensor, dtype: torch.dtype) -> Tensor:
    """Divide the cross spectrum by the root of both powers, from (4, ...) to complex (...).

    The result is 0 where the mask `has_sound` (...) is false.
    """
    power, (real, imag) = spectra[:2].clamp(min=0) + floor, spectra[2:]
    # The margin keeps the magnitude at most 1 through all later rounding.
    bound = (real * real + imag * imag) * (1 + 8 * torch.finfo(dtype).eps)
    scale = torch.maximum(power[0] * power[1], bound).rsqrt() * has_sound
    return torch.complex((real * scale).to(dtype), (imag * scale).to(dtype))
