"""Denoising by thresholding wavelet coefficients, with soft thresholds or the garrote."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, ClassVar, Literal, Self, overload

import numpy as np
import torch
from torch import Tensor, nn

from .. import _checks
from .._bank import measurements
from .._bank.design import abs_squared
from .._modes import can_read, outside_torch_modes, without_compile
from .._threads import single_threaded
from .._warnings import warn
from . import input_warnings, noise_levels
from .cwt import CWT
from .forward_layer import operator_of
from .layer import Layer
from .multirate import MultirateCWT
from .parameters import Trainable
from .sharding import distributed_like, gathered

_MAX_LOG_THRESHOLD = 60.0  # This keeps a threshold and its reciprocal within float32.
_MAX_LEVEL_RATIO = 2  # One set of thresholds serves signals whose noise differs by this factor.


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

    Attributes:
        rows: The number of rows.
        log_threshold: The parameter (rows,), which is the logarithm of the `thresholds`.
        log_noise: A scalar buffer, the logarithm of the noise level that the thresholds are for.

    Examples:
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
    log_noise: Tensor
    # Pickles of earlier releases lack these two.
    _two_sided = False
    _edge_columns: Sequence[int] | None = None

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
        current = outside_torch_modes(lambda: bank.detached_rows(state))
        gains, bandwidths = outside_torch_modes(
            lambda: measurements.white_noise_response(bank, current)
        )
        # `NoiseRows` describes these lists, which a pickle holds as plain numbers.
        self._noise_gains, self._bandwidths = gains[rows].tolist(), bandwidths[rows].tolist()
        cycles = [centre / (2 * math.pi) for centre in current.centre.tolist()]
        self._frequencies = [math.sqrt(max(cycles) / 2), *cycles, 0.0][rows.start : rows.stop]
        self._two_sided = operator.negative_scales
        if transform.boundary in ("zero", "full"):
            self._edge_columns = outside_torch_modes(lambda: _edge_columns(transform))
        mixed = bank.analytic and not operator.negative_scales
        self._real_rows = [mixed and bank.design.is_real(row) for row in rows]
        thresholds = self.factor * _checks.positive("noise", noise) * gains[rows]
        self._initial_logs: list[float] = np.log(thresholds).tolist()
        self.log_threshold = nn.Parameter(torch.empty(len(rows), dtype=self._parameter_dtype()))
        self.register_buffer("log_noise", self.log_threshold.detach().new_empty(()))
        self.reset_parameters()
        self._register_metadata()
        self._expose({"rows": len(rows)})

    @property
    def thresholds(self) -> Tensor:
        """The threshold (rows,) of each row, in the unit of the coefficients."""
        return gathered(self.log_threshold).clamp(-_MAX_LOG_THRESHOLD, _MAX_LOG_THRESHOLD).exp()

    @overload
    def forward(self, coefficients: Tensor, noise: Tensor | float | None = None) -> Tensor: ...
    @overload
    def forward(
        self, coefficients: Sequence[Tensor], noise: Tensor | float | None = None
    ) -> tuple[Tensor, ...]: ...
    def forward(self, coefficients: Any, noise: Any = None) -> Any:
        """Return the shrunk coefficients, in the shapes that they have.

        Args:
            coefficients: The transform's output, (..., rows, columns) or a tuple of such bands.
            noise: The standard deviation (...) of each signal's noise, as from `estimate_noise`.
                A signal's thresholds are scaled by its level over the one that they were set for.
        """
        bands = self._check_bands(coefficients)
        logs = self.log_threshold.to(_checks.real_dtype(bands[0]))
        if noise is not None:
            logs = logs + (self._log_levels(noise, bands[0]) - self.log_noise)
        logs = logs.clamp(-_MAX_LOG_THRESHOLD, _MAX_LOG_THRESHOLD)
        reciprocals = (-logs[..., None]).exp().split([c.shape[-2] for c in bands], -2)
        shrunk = [self._shrink(*pair) for pair in zip(bands, reciprocals, strict=True)]
        if self._first_call.consume(bands[0]):
            has_scaling_row = self._frequencies[-1] == 0
            input_warnings.warn_if_all_removed(bands, shrunk, has_scaling_row, self._edge_columns)
        return shrunk[0] if self._band_rows is None else tuple(shrunk)

    def estimate_noise(self, coefficients: Tensor | Sequence[Tensor]) -> Tensor:
        """Return the standard deviation (...) of the noise in each signal, with no gradient.

        The noise is taken to be white, up to where a low-pass filter has ended it. For such noise,
        the level is that from before the filter. Digital silence does not count, such as padding or
        the extra columns of the full boundary, and a signal that is all silence has the level 0.

        Args:
            coefficients: The transform's output, (..., rows, columns) or a tuple of such bands.

        Examples:
            >>> cwt, x = CWT(), torch.randn(2, 20_000) * torch.tensor([[1.0], [0.1]])
            >>> Shrinkage(cwt).estimate_noise(cwt(x)).round(decimals=1)
            tensor([1.0000, 0.1000])
        """
        return without_compile(self._estimate_noise)(self._check_bands(coefficients))

    @torch.no_grad()
    def calibrate(self, coefficients: Tensor | Sequence[Tensor], *, per_row: bool = False) -> Self:
        """Set the thresholds for the noise in all these signals together, and return the layer.

        It estimates the noise as `estimate_noise` does.

        Args:
            coefficients: The transform of noisy signals, or of noise alone.
            per_row: Whether to estimate each row's noise by itself. That suits coloured noise, but
                mistakes a steady tone for noise, so it works best on a stretch of noise alone.
        """
        bands, rows = self._check_bands(coefficients), self._noise_rows()
        magnitudes, is_complex = self._noise_magnitudes(bands), bands[0].is_complex()
        if len(magnitudes[0]) > 1:
            each = noise_levels.white_level(
                noise_levels.row_levels(magnitudes, rows, is_complex), rows
            )
            _warn_if_levels_differ(each, max(c.shape[-1] for c in bands))
        pooled = [m.transpose(0, 1).flatten(1)[None] for m in magnitudes]
        levels = noise_levels.row_levels(pooled, rows, is_complex)
        (noise,) = noise_levels.white_level(levels, rows)
        thresholds = self.factor * rows.gains * (levels[0] if per_row else noise)
        logs = np.log(thresholds.clip(math.exp(-_MAX_LOG_THRESHOLD)))
        self.log_threshold.copy_(distributed_like(torch.from_numpy(logs), self.log_threshold))
        self.log_noise.fill_(math.log(max(noise, math.exp(-_MAX_LOG_THRESHOLD))))
        return self

    def reset_parameters(self) -> None:
        """Put the thresholds back to those for the first `noise` and the current `factor`."""
        super().reset_parameters()
        self.log_noise.copy_(self._initial_value(self.log_noise.shape))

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
        if "_frequencies" not in state:
            self._frequencies = _frequencies_from_bandwidths(self._bandwidths)
        if "log_noise" not in self._buffers:
            self.register_buffer("log_noise", self._implied_log_noise(self.log_threshold))
        self._register_metadata()
        self._expose({"rows": len(self._noise_gains)})

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any) -> None:
        logs = state_dict.get(prefix + "log_threshold")
        fits = isinstance(logs, Tensor) and logs.shape == self.log_threshold.shape
        if fits and prefix + "log_noise" not in state_dict:  # Formats 1 and 2 lack it.
            state_dict = {**state_dict, prefix + "log_noise": self._implied_log_noise(logs)}
        super()._load_from_state_dict(state_dict, prefix, *rest)

    def _implied_log_noise(self, log_threshold: Any) -> Tensor:
        """Return the scalar logarithm of the noise level that thresholds (rows,) fit best."""
        logs, rows = gathered(log_threshold).detach(), self._noise_rows()
        if logs.is_meta:
            return logs.new_empty(())
        levels = np.array(logs.tolist()) - np.log(self.factor * rows.gains)
        return logs.new_tensor(noise_levels.weighted_median(levels, rows.bandwidths))

    def _noise_rows(self) -> noise_levels.NoiseRows:
        lists = self._noise_gains, self._bandwidths, self._frequencies, self._real_rows
        return noise_levels.NoiseRows(*map(np.array, lists))

    def _signal_shape(self, c: Tensor) -> torch.Size:
        """Return the leading axes of the signals whose coefficients are `c`."""
        return c.shape[: -3 if self._two_sided and c.ndim > 2 else -2]

    def _noise_magnitudes(self, bands: list[Tensor]) -> list[Tensor]:
        """Check that the noise in `bands` can be measured, and return their `noise_magnitudes`."""
        for c in bands:
            if c.numel() == 0 or not c.isfinite().all():
                raise ValueError(
                    f"coefficients of shape {tuple(c.shape)} are empty or not all finite; "
                    "measure the noise on a stretch of valid signal"
                )
        count = self._signal_shape(bands[0]).numel()
        by_signal = [c.reshape(count, -1, *c.shape[-2:]) for c in bands]
        return noise_levels.noise_magnitudes(by_signal, self._noise_rows())

    @torch.no_grad()
    def _estimate_noise(self, bands: list[Tensor]) -> Tensor:
        like, rows = bands[0], self._noise_rows()
        result = like.new_zeros(self._signal_shape(like), dtype=_checks.real_dtype(like))
        if like.is_meta or not result.numel():
            return result
        levels = noise_levels.row_levels(self._noise_magnitudes(bands), rows, like.is_complex())
        white = torch.from_numpy(noise_levels.white_level(levels, rows))
        return result.copy_(white.to(result.dtype).view(result.shape))

    def _log_levels(self, noise: Any, c: Tensor) -> Tensor:
        """Check the argument `noise`, and return its logarithm (..., 1) for the rows of `c`."""
        shape, dtype = self._signal_shape(c), _checks.real_dtype(c)
        if isinstance(noise, int | float):
            levels = c.new_full((), _checks.number("noise", noise, 0), dtype=dtype)
        else:
            levels = torch.as_tensor(noise, device=None if isinstance(noise, Tensor) else "cpu")
        sizes = zip(levels.shape, shape, strict=False)
        if levels.ndim > len(shape) or any(own not in (1, size) for own, size in sizes):
            raise ValueError(
                f"noise has shape {tuple(levels.shape)}, but the signals have {tuple(shape)}; pass "
                "one level for each, as estimate_noise gives them"
            )
        if levels.is_cpu and can_read(levels) and not (levels >= 0).all():
            raise ValueError(f"noise has {float(levels.min()):g}; pass levels of 0 or more")
        logs = levels.to(dtype).to(c.device).clamp(min=math.exp(-_MAX_LOG_THRESHOLD)).log()
        return logs.reshape(*levels.shape, *[1] * (c.ndim - 1 - levels.ndim))

    def _shrink(self, c: Tensor, reciprocal: Tensor) -> Tensor:
        """Shrink `c` (..., rows, columns), given the thresholds' `reciprocal` (..., rows, 1)."""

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

    def _initial_value(self, shape: torch.Size) -> Tensor:
        logs = torch.tensor(self._initial_logs, dtype=torch.float64, device="cpu")
        return logs if shape else logs[0] - math.log(self.factor * self._noise_gains[0])

    def _check_bands(self, coefficients: Any) -> list[Tensor]:
        """Check the coefficients, and return them as a list of tensors (..., rows, columns)."""
        if self._band_rows is None:
            return [_checks.with_rows("coefficients", coefficients, (len(self._noise_gains),))]
        return _checks.multirate_bands(coefficients, self._band_rows)


def _edge_columns(transform: CWT | MultirateCWT) -> list[int]:
    """Return, for each row, how many columns at the full rate show the step at a padded end."""
    operator, state = operator_of(transform)
    lags = measurements.effective_lags(operator.bank, state, 1e-6).max(0)[operator.rows]
    return [math.ceil((lag - operator.axis.origin) / operator.axis.spacing) for lag in lags]


def _frequencies_from_bandwidths(bandwidths: Sequence[float]) -> list[float]:
    """Estimate `NoiseRows.frequencies` for rows from high to low, for a pickle that lacks them."""
    shares = np.array(bandwidths)
    frequencies = (shares[::-1].cumsum()[::-1] - shares / 2) / 2
    frequencies[-1] *= shares.sum() < 0.95  # Only with compensation do the rows cover everything.
    return [*map(float, frequencies)]


def _warn_if_levels_differ(levels: np.ndarray, columns: int) -> None:
    """Warn if the signals' noise `levels` (signals,) differ by more than estimates scatter."""
    low, high = levels.min(where=levels > 0, initial=math.inf), levels.max()
    if high > low * _MAX_LEVEL_RATIO * math.exp(8 / math.sqrt(columns)):
        warn(
            f"the signals' noise levels range from {low:.2g} to {high:.2g}, and calibrate sets one "
            "level for all, which deletes weak signals or leaves strong noise; call "
            "shrinkage(c, noise=shrinkage.estimate_noise(c)) instead"
        )
