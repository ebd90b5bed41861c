"""Thresholding in the wavelet domain."""

import math
from collections.abc import Sequence
from typing import Any, Literal, Self, overload

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from .. import _checks
from .._bank import measures
from .._bank.design import squared
from .._modes import isolated
from .._warnings import warn
from .cwt import CWT
from .multirate import MultirateCWT
from .stored import Layer, Trainable
from .transform import operator_of

_LOG_LIMIT = 60.0  # Keeps a threshold and its reciprocal within float32.
_WIDEST_ROWS, _SILENT = 8, 1e-5  # Silence is where one of these is this far below its own peak.
# The median size of Gaussian noise over its root mean square.
_MEDIAN_REAL, _MEDIAN_COMPLEX = 0.6744897501960817, math.sqrt(math.log(2))


class Shrinkage(Trainable, Layer):
    """Shrinks coefficients towards zero by a learnable threshold per row, and keeps their phase.

    With threshold t, "soft" multiplies c by 1 - t / |c| and "garrote" by 1 - (t / |c|)^2, which
    biases large coefficients less. Both give 0 where |c| is below t.

    Args:
        transform: The layer whose coefficients it takes. It is read once, and not kept.
        mode: "garrote" or "soft".
        noise: The standard deviation of white noise in the signal. See also `calibrate`.
        factor: A threshold starts at this many times the noise's root mean square in its row.

    Example:
        >>> cwt, clean = CWT(), torch.sin(torch.arange(4000) / 10)
        >>> denoise = torch.nn.Sequential(cwt, Shrinkage(cwt, noise=0.3), ICWT(cwt))
        >>> bool((denoise(clean + 0.3 * torch.randn(4000)) - clean).std() < 0.1)
        True
    """

    _FIXED = frozenset({"noise"})

    def __init__(
        self,
        transform: CWT | MultirateCWT,
        *,
        mode: Literal["garrote", "soft"] = "garrote",
        noise: float = 0.01,
        factor: float = 2.0,
    ) -> None:
        super().__init__()
        if not isinstance(transform, CWT | MultirateCWT):
            raise TypeError(
                f"transform={transform!r} has no coefficients; pass a CWT or MultirateCWT"
            )
        self.mode = _checks.choice("mode", mode, ("garrote", "soft"))
        self.factor = _checks.positive("factor", factor)
        self._band_rows = transform.band_rows if isinstance(transform, MultirateCWT) else None
        operator, state = operator_of(transform)
        bank, rows = operator.bank, operator.rows
        gains, widths = isolated(lambda: measures.white_noise(bank, bank.snapshot(state)))
        self._gains, self._widths = gains[rows].tolist(), widths[rows].tolist()
        mixed = bank.analytic and not operator.signs
        self._real_rows = [mixed and bank.design.is_real(row) for row in rows]
        self._start = np.log(self.factor * _checks.positive("noise", noise) * gains[rows]).tolist()
        self.log_threshold = nn.Parameter(torch.empty(len(rows), dtype=self._parameter_dtype()))
        self.reset_parameters()

    @property
    def thresholds(self) -> Tensor:
        """One per row, in the unit of the coefficients."""
        return self.log_threshold.clamp(-_LOG_LIMIT, _LOG_LIMIT).exp()

    @overload
    def forward(self, coefficients: Tensor) -> Tensor: ...
    @overload
    def forward(self, coefficients: Sequence[Tensor]) -> tuple[Tensor, ...]: ...
    def forward(self, coefficients: Any) -> Any:
        bands = self._bands(coefficients)
        logs = self.log_threshold.to(_checks.real_dtype(bands[0])).clamp(-_LOG_LIMIT, _LOG_LIMIT)
        reciprocals = (-logs[:, None]).exp()
        shrunk = []
        for c, reciprocal in zip(
            bands, reciprocals.split([c.shape[-2] for c in bands]), strict=True
        ):
            excess = squared(c * reciprocal).clamp(min=1)
            shrunk.append(
                c * (1 - (excess.rsqrt() if self.mode == "soft" else excess.reciprocal()))
            )
        if (
            self._once.take(bands[0])
            and not any(map(torch.any, shrunk))
            and any(map(torch.any, bands))
        ):
            largest = max(float(c.detach().abs().max()) for c in bands)
            warn(
                f"every coefficient is below its threshold (the largest is {largest:.1g}), so the "
                "output is all zeros; pass noise in the unit of the signal, or call calibrate"
            )
        return shrunk[0] if self._band_rows is None else tuple(shrunk)

    @torch.no_grad()
    def calibrate(self, coefficients: Tensor | Sequence[Tensor], *, per_row: bool = False) -> Self:
        """Set the thresholds from the median size of noisy coefficients, and return the layer.

        Digital silence does not count, such as padding or the extra columns of the full boundary.

        Args:
            coefficients: Of a noisy signal, or of noise alone.
            per_row: Estimate each row's noise by itself, which suits coloured noise but mistakes a
                steady tone for it. By default the noise is taken to be white.
        """
        medians, complex_rows = [], ~np.array(self._real_rows)
        bands = self._bands(coefficients)
        for c in bands:
            if c.numel() == 0 or not c.isfinite().all():
                raise ValueError(
                    f"coefficients of shape {tuple(c.shape)} are empty or not all finite; "
                    "calibrate on a stretch of valid signal"
                )
        silent = self._silence(bands)
        for c in bands:
            places = (2 * torch.arange(c.shape[-1], device=c.device) + 1) * silent.shape[-1]
            own = silent[..., places // (2 * c.shape[-1])]
            sizes = c.abs() if own.all() else c.abs().masked_fill(own, math.nan)
            medians += sizes.movedim(-2, 0).flatten(1).nanmedian(1).values.tolist()
            complex_rows = complex_rows & c.is_complex()
        levels = np.array(medians) / np.where(complex_rows, _MEDIAN_COMPLEX, _MEDIAN_REAL)
        if not per_row:  # A row's vote is its share of the band, so a few tones cannot sway it.
            noise = np.quantile(
                levels / self._gains, 0.5, weights=self._widths, method="inverted_cdf"
            )
            levels = noise * np.array(self._gains)
        values = np.log((self.factor * levels).clip(math.exp(-_LOG_LIMIT)))
        self.log_threshold.copy_(torch.from_numpy(values))
        return self

    def extra_repr(self) -> str:
        return f"rows={len(self._gains)}, mode={self.mode!r}"

    def _silence(self, bands: list[Tensor]) -> Tensor:
        """(..., 1, columns): where a wide row, which is short in time, has died out."""
        rows = [row for c in bands for row in c.split(1, -2)]
        widest = [rows[i] for i in np.argsort(self._widths)[::-1][:_WIDEST_ROWS]]
        columns, silent = max(row.shape[-1] for row in widest), []
        for row in widest:
            flat = row.abs().reshape(-1, 1, row.shape[-1])
            level = F.interpolate(F.max_pool1d(flat, 9, 1, 4), columns)
            silent.append(level <= _SILENT * level.amax(-1, keepdim=True))
        return torch.stack(silent).any(0).view(*rows[0].shape[:-1], columns)

    def _initial_value(self, parameter: Tensor) -> Tensor:
        return parameter.new_tensor(self._start)

    def _bands(self, coefficients: Any) -> list[Tensor]:
        if self._band_rows is None:
            return [_checks.with_rows("coefficients", coefficients, (len(self._gains),))]
        return _checks.bands(coefficients, self._band_rows)
