"""Denoising by thresholding wavelet coefficients, with soft thresholds or the garrote."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, ClassVar, Literal, Self, overload

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from .. import _checks
from .._bank import measurements
from .._bank.design import abs_squared
from .._modes import outside_torch_modes
from .._threads import single_threaded
from .._warnings import warn
from .cwt import CWT
from .forward_layer import operator_of
from .layer import Layer
from .multirate import MultirateCWT
from .parameters import Trainable
from .sharding import distributed_like, gathered

_MAX_LOG_THRESHOLD = 60.0  # This keeps a threshold and its reciprocal within float32.
# Digital silence is where any of the rows with the widest bands is this far below its own peak.
_SILENCE_ROWS, _SILENCE_LEVEL = 8, 1e-5
# The median magnitude of real and of complex Gaussian noise, over its root mean square.
_MEDIAN_REAL, _MEDIAN_COMPLEX = 0.6744897501960817, math.sqrt(math.log(2))


class Shrinkage(Trainable, Layer):
    """Shrinks coefficients towards zero by a learnable threshold per row, and keeps their phase.

    It takes and returns the coefficients (..., rows, columns) of a `CWT`, or the tuple of a
    `MultirateCWT`. With the threshold t, "soft" multiplies c by 1 - t / |c|, and "garrote" by
    1 - (t / |c|)^2, which biases large coefficients less. Both give 0 where |c| is below t.

    Args:
        transform: The layer whose coefficients it takes. It is read once, and is not kept.
        mode: "garrote" or "soft".
        noise: The standard deviation of the white noise in the signal. See also `calibrate`.
        factor: Each threshold starts at this many times the noise's root mean square in its row.

    Example:
        >>> cwt, clean = CWT(), torch.sin(torch.arange(4000) / 10)
        >>> denoise = torch.nn.Sequential(cwt, Shrinkage(cwt, noise=0.3), ICWT(cwt))
        >>> bool((denoise(clean + 0.3 * torch.randn(4000)) - clean).std() < 0.1)
        True
    """

    _READ_ONLY = frozenset({"noise"})
    _ASSIGNABLE: ClassVar[Mapping[str, Callable[[str, Any], Any]]] = {
        "mode": partial(_checks.choice, allowed=("garrote", "soft")),
        "factor": _checks.positive,
    }
    rows: int

    @single_threaded()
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
        self.mode, self.factor = mode, factor
        self._band_rows = transform.band_rows if isinstance(transform, MultirateCWT) else None
        operator, state = operator_of(transform)
        bank, rows = operator.bank, operator.rows
        gains, bandwidths = outside_torch_modes(
            lambda: measurements.white_noise_response(bank, bank.detached_rows(state))
        )
        self._noise_gains, self._bandwidths = gains[rows].tolist(), bandwidths[rows].tolist()
        # These rows hold real values, although their tensor is complex.
        mixed = bank.analytic and not operator.negative_scales
        self._real_rows = [mixed and bank.design.is_real(row) for row in rows]
        thresholds = self.factor * _checks.positive("noise", noise) * gains[rows]
        self._initial_logs: list[float] = np.log(thresholds).tolist()
        self.log_threshold = nn.Parameter(torch.empty(len(rows), dtype=self._parameter_dtype()))
        self.reset_parameters()
        self._register_records()
        self._expose({"rows": len(rows)})

    @property
    def thresholds(self) -> Tensor:
        """The threshold (rows,) of each row, in the unit of the coefficients."""
        return gathered(self.log_threshold).clamp(-_MAX_LOG_THRESHOLD, _MAX_LOG_THRESHOLD).exp()

    @overload
    def forward(self, coefficients: Tensor) -> Tensor: ...
    @overload
    def forward(self, coefficients: Sequence[Tensor]) -> tuple[Tensor, ...]: ...
    def forward(self, coefficients: Any) -> Any:
        """Return the shrunk coefficients, in the shapes that they have."""
        bands = self._check_bands(coefficients)
        logs = self.log_threshold.to(_checks.real_dtype(bands[0]))
        logs = logs.clamp(-_MAX_LOG_THRESHOLD, _MAX_LOG_THRESHOLD)
        reciprocals = (-logs[:, None]).exp().split([c.shape[-2] for c in bands])
        shrunk = [self._shrink(*pair) for pair in zip(bands, reciprocals, strict=True)]
        if self._first_call.consume(bands[0]):
            _warn_if_all_removed(bands, shrunk)
        return shrunk[0] if self._band_rows is None else tuple(shrunk)

    @torch.no_grad()
    def calibrate(self, coefficients: Tensor | Sequence[Tensor], *, per_row: bool = False) -> Self:
        """Set the thresholds from the median magnitude of noisy coefficients, and return the layer.

        Digital silence does not count, such as padding or the extra columns of the full boundary.

        Args:
            coefficients: The transform of a noisy signal, or of noise alone.
            per_row: Whether to estimate each row's noise by itself. That suits coloured noise, but
                mistakes a steady tone for noise. By default the noise is taken to be white.
        """
        bands = self._check_bands(coefficients)
        for c in bands:
            if c.numel() == 0 or not c.isfinite().all():
                raise ValueError(
                    f"coefficients of shape {tuple(c.shape)} are empty or not all finite; "
                    "calibrate on a stretch of valid signal"
                )
        silence, medians = self._find_silence(bands), []
        for c in bands:
            # Each column takes the value of `silence` at its own centre.
            centres = (2 * torch.arange(c.shape[-1], device=c.device) + 1) * silence.shape[-1]
            silent = silence[..., centres // (2 * c.shape[-1])]
            magnitudes = c.abs() if silent.all() else c.abs().masked_fill(silent, math.nan)
            medians += _nanmedian(magnitudes.movedim(-2, 0).flatten(1)).tolist()
        complex_rows = ~np.array(self._real_rows) & bands[0].is_complex()
        levels = np.array(medians) / np.where(complex_rows, _MEDIAN_COMPLEX, _MEDIAN_REAL)
        if not per_row:  # The median is weighted by bandwidth, so that a few tones cannot sway it.
            noise = np.quantile(
                levels / self._noise_gains, 0.5, weights=self._bandwidths, method="inverted_cdf"
            )
            levels = noise * np.array(self._noise_gains)
        logs = np.log((self.factor * levels).clip(math.exp(-_MAX_LOG_THRESHOLD)))
        self.log_threshold.copy_(distributed_like(torch.from_numpy(logs), self.log_threshold))
        return self

    def extra_repr(self) -> str:
        return f"rows={len(self._noise_gains)}, mode={self.mode!r}"

    def __setattr__(self, name: str, value: Any) -> None:
        earlier = vars(self).get("factor")
        super().__setattr__(name, value)
        if name == "factor" and isinstance(earlier, float) and "factor" in vars(self):
            change = math.log(self.factor / earlier)
            self._initial_logs = [value + change for value in self._initial_logs]

    def _restore(self, state: dict[str, Any]) -> None:
        super()._restore(state)
        self._register_records()
        self._expose({"rows": len(self._noise_gains)})

    def _shrink(self, c: Tensor, reciprocal: Tensor) -> Tensor:
        """Shrink `c` (..., rows, columns), given the thresholds' `reciprocal` (rows, 1)."""

        def gain(squared_ratio: Tensor) -> Tensor:
            ratio = squared_ratio.clamp(min=1)
            return 1 - (ratio.rsqrt() if self.mode == "soft" else ratio.reciprocal())

        if not (c.is_complex() and torch.compiler.is_compiling()):
            return c * gain(abs_squared(c * reciprocal))
        # Inductor generates no code for complex numbers, and fails to add two complex tensors whose
        # size it does not know, as that of a multirate band.
        parts = torch.view_as_real(c.resolve_conj())
        squared_ratio = (parts * reciprocal[..., None]).square().sum(-1, keepdim=True)
        return torch.view_as_complex(parts * gain(squared_ratio))

    def _find_silence(self, bands: list[Tensor]) -> Tensor:
        """Return a mask (..., 1, columns) of digital silence.

        It looks at the rows with the widest bands, since those die out soonest after a sound.
        """
        rows = [row for c in bands for row in c.split(1, -2)]
        widest = [rows[i] for i in np.argsort(self._bandwidths)[::-1][:_SILENCE_ROWS]]
        columns, silent = max(row.shape[-1] for row in widest), []
        for row in widest:
            flat = row.abs().reshape(-1, 1, row.shape[-1])
            envelope = F.interpolate(F.max_pool1d(flat, 9, 1, 4), columns)
            silent.append(envelope <= _SILENCE_LEVEL * envelope.amax(-1, keepdim=True))
        return torch.stack(silent).any(0).view(*rows[0].shape[:-1], columns)

    def _initial_value(self, size: int) -> Tensor:
        return torch.tensor(self._initial_logs, dtype=torch.float64, device="cpu")

    def _check_bands(self, coefficients: Any) -> list[Tensor]:
        """Check the coefficients, and return them as a list of tensors (..., rows, columns)."""
        if self._band_rows is None:
            return [_checks.with_rows("coefficients", coefficients, (len(self._noise_gains),))]
        return _checks.multirate_bands(coefficients, self._band_rows)


def _nanmedian(values: Tensor) -> Tensor:
    """Return the median (rows,) of each row of `values` (rows, n), disregarding NaN.

    With a `dim`, `nanmedian` also returns indices, and so raises on CUDA in deterministic mode.
    """
    return torch.stack([row.nanmedian() for row in values])


def _warn_if_all_removed(bands: list[Tensor], shrunk: list[Tensor]) -> None:
    if not any(map(torch.any, shrunk)) and any(map(torch.any, bands)):
        largest = max(float(c.detach().abs().max()) for c in bands)
        warn(
            f"every coefficient is below its threshold (the largest is {largest:.1g}), so the "
            "output is all zeros; pass noise in the unit of the signal, or call calibrate"
        )
