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
from .._modes import can_read, outside_torch_modes
from .._noise import levels as noise_levels
from .._noise.magnitudes import Magnitudes, NoiseRows
from .._operator.elementwise import shrink
from .._threads import single_threaded
from . import input_warnings
from .cwt import CWT
from .forward_layer import operator_of
from .layer import Layer
from .multirate import MultirateCWT
from .parameters import Trainable
from .sharding import distributed_like, gathered

_MAX_LOG_THRESHOLD = 60.0  # This keeps a threshold and its reciprocal within float32.
_LEAST_LEVEL = math.exp(-_MAX_LOG_THRESHOLD)  # This stands for a noise level of 0.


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
        log_row_noise: The same (rows,) for each row. Only `calibrate(per_row=True)` adds it.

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
    log_row_noise: Tensor
    # Pickles of earlier releases lack these.
    _two_sided: bool | None = None
    _spacing = 1.0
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
        gains, shares, bandwidths = outside_torch_modes(
            lambda: measurements.white_noise_response(bank, current)
        )
        # These are the fields of `NoiseRows`, which a pickle holds as plain numbers.
        self._noise_gains, self._shares = gains[rows].tolist(), shares[rows].tolist()
        self._noise_bandwidths = bandwidths[rows].tolist()
        self._spacing = operator.axis.sampling.rough_spacing(rows.start)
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
        self._description = self._noise_rows().describe()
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
                With an axis for each of the signals' and one more, (..., rows), it has a level for
                each row. Any of the leading axes may have the size 1.
        """
        bands = self._check_bands(coefficients)
        self._warn_if_rounded([self.log_threshold])
        logs = self.log_threshold.to(_checks.real_dtype(bands[0]))
        if noise is not None:
            logs = logs + self._log_level_ratios(noise, bands[0])
        logs = -logs.clamp(-_MAX_LOG_THRESHOLD, _MAX_LOG_THRESHOLD).expand(*bands[0].shape[:-2], -1)
        by_band = zip(bands, logs.split([c.shape[-2] for c in bands], -1), strict=True)
        shrunk = [shrink(c, own, 1 if self.mode == "soft" else 2) for c, own in by_band]
        if self._first_call.consume(bands[0]):
            has_scaling_row = self._frequencies[-1] == 0
            input_warnings.warn_if_all_removed(bands, shrunk, has_scaling_row, self._edge_columns)
        return shrunk[0] if self._band_rows is None else tuple(shrunk)

    def estimate_noise(
        self, coefficients: Tensor | Sequence[Tensor], *, per_row: bool = False
    ) -> Tensor:
        """Return the standard deviation (...) of the noise in each signal, with no gradient.

        The noise is taken to be white, up to where a low-pass filter has ended it. For such noise,
        the level is that from before the filter. Digital silence does not count, such as padding or
        the extra columns of the full boundary, and a signal that is all silence has the level 0.

        Args:
            coefficients: The transform's output, (..., rows, columns) or a tuple of such bands.
            per_row: Whether to return a level (..., rows) for each row. It is that of the white
                noise which would be as strong there. This suits coloured noise and hum, but any
                steady tone counts as noise, so it works best on a stretch of noise alone.

        Examples:
            >>> cwt, x = CWT(), torch.randn(2, 20_000) * torch.tensor([[1.0], [0.1]])
            >>> Shrinkage(cwt).estimate_noise(cwt(x)).round(decimals=1)
            tensor([1.0000, 0.1000])
        """
        bands, per_row = self._check_bands(coefficients), _checks.flag("per_row", per_row)
        levels = noise_levels.estimate(self._by_signal(bands), self._description, per_row)
        return levels.view([*self._signal_shape(bands[0]), *levels.shape[1:]])

    @torch.no_grad()
    def calibrate(self, coefficients: Tensor | Sequence[Tensor], *, per_row: bool = False) -> Self:
        """Set the thresholds for the noise in all these signals together, and return the layer.

        It estimates the noise as `estimate_noise` does.

        Args:
            coefficients: The transform of noisy signals, or of noise alone.
            per_row: Whether to estimate each row's noise by itself.
        """
        bands, per_row = self._check_bands(coefficients), _checks.flag("per_row", per_row)
        rows = NoiseRows.parse(self._description, bands[0].is_complex())
        magnitudes = Magnitudes.of(self._by_signal(bands), rows, per_row)
        if len(magnitudes.bands[0]) > 1:
            noise_levels.warn_if_levels_differ(magnitudes, rows, per_row)
        levels = noise_levels.NoiseLevels.of(magnitudes.joined(), rows)
        by_row, overall = (np.log(level[0].clip(_LEAST_LEVEL)) for level in levels)
        logs = np.log(self.factor * rows.gains) + (by_row if per_row else overall)
        self.log_threshold.copy_(distributed_like(torch.from_numpy(logs), self.log_threshold))
        self.log_noise.fill_(overall)
        self._set_row_noise(self.log_noise.new_tensor(by_row) if per_row else None)
        return self

    def reset_parameters(self) -> None:
        """Put the thresholds back to those for the first `noise` and the current `factor`."""
        self._set_row_noise(None)
        super().reset_parameters()

    def extra_repr(self) -> str:
        return f"rows={len(self._noise_gains)}, mode={self.mode!r}"

    def __setattr__(self, name: str, value: Any) -> None:
        earlier = vars(self).get("factor")
        super().__setattr__(name, value)
        if name == "factor" and isinstance(earlier, float) and "factor" in vars(self):
            change = math.log(self.factor / earlier)
            self._initial_logs = [value + change for value in self._initial_logs]

    def __getstate__(self) -> dict[str, Any]:
        state = super().__getstate__()
        del state["_description"]
        return state

    def _restore(self, state: dict[str, Any]) -> None:
        super()._restore(state)
        self._description = self._noise_rows().describe()
        if "log_noise" not in self._buffers:
            self.register_buffer("log_noise", self._implied_log_noise(self.log_threshold))
        self._register_metadata()
        self._expose({"rows": len(self._noise_gains)})

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any) -> None:
        logs = state_dict.get(prefix + "log_threshold")
        if isinstance(logs, Tensor) and logs.shape == self.log_threshold.shape:
            if prefix + "log_noise" not in state_dict:  # Formats 1 and 2 lack it.
                state_dict = {**state_dict, prefix + "log_noise": self._implied_log_noise(logs)}
            has_rows = prefix + "log_row_noise" in state_dict
            self._set_row_noise(self.log_noise.new_empty(logs.shape) if has_rows else None)
        super()._load_from_state_dict(state_dict, prefix, *rest)

    def _set_row_noise(self, logs: Tensor | None) -> None:
        """Set or remove the buffer. Some loaders cannot add a key that a checkpoint lacks."""
        self._buffers.pop("log_row_noise", None)
        if logs is not None:
            self.register_buffer("log_row_noise", logs)

    def _implied_log_noise(self, log_threshold: Any) -> Tensor:
        """Return the scalar logarithm of the noise level that thresholds (rows,) fit best."""
        logs, rows = gathered(log_threshold).detach(), self._noise_rows()
        if logs.is_meta:
            return logs.new_empty(())
        levels = np.array(logs.tolist()) - np.log(self.factor * rows.gains)
        return logs.new_tensor(noise_levels.weighted_median(levels, rows.shares))

    def _noise_rows(self) -> NoiseRows:
        lists = self._noise_gains, self._shares, self._noise_bandwidths, self._frequencies
        gains, shares, bandwidths, frequencies = map(np.array, lists)
        real = np.array(self._real_rows)
        return NoiseRows(gains, shares, bandwidths, frequencies, real, self._spacing)

    def _signal_shape(self, c: Tensor) -> torch.Size:
        """Return the leading axes of the signals whose coefficients are `c`."""
        two_sided = self._two_sided
        if two_sided is None:  # An old pickle. Only with two sides is a compensation row complex.
            complex_scaling_row = self._frequencies[-1] == 0 and not self._real_rows[-1]
            two_sided = complex_scaling_row and c.is_complex() and c.shape[-3:-2] == (2,)
        return c.shape[: -3 if two_sided and c.ndim > 2 else -2]

    def _by_signal(self, bands: list[Tensor]) -> list[Tensor]:
        """Give each band (..., rows, columns) the shape (signals, sides, rows, columns)."""
        shape = self._signal_shape(bands[0])
        sides = math.prod(bands[0].shape[len(shape) : -2])
        return [c.reshape(math.prod(shape), sides, *c.shape[-2:]) for c in bands]

    def _log_level_ratios(self, noise: Any, c: Tensor) -> Tensor:
        """Check `noise`, and return the logarithms (..., rows or 1) that scale the thresholds."""
        shape, dtype, n_rows = self._signal_shape(c), _checks.real_dtype(c), len(self._noise_gains)
        if isinstance(noise, int | float):
            levels = c.new_full((), _checks.number("noise", noise, 0), dtype=dtype)
        else:
            levels = torch.as_tensor(noise, device=None if isinstance(noise, Tensor) else "cpu")
        per_row = levels.ndim == len(shape) + 1 and levels.shape[-1] == n_rows
        leading = levels.shape[: levels.ndim - per_row]
        sizes = zip(leading, shape, strict=False)
        if len(leading) > len(shape) or any(own != 1 and own != size for own, size in sizes):
            raise ValueError(
                f"noise has shape {tuple(levels.shape)}, but the signals have {tuple(shape)}; pass "
                f"one level for each, or {(*shape, n_rows)} for each row, as estimate_noise gives "
                "them, with the size 1 on any axis whose signals share their levels"
            )
        if levels.is_cpu and can_read(levels) and not (levels >= 0).all():
            raise ValueError(f"noise has {float(levels.min()):g}; pass levels of 0 or more")
        logs = levels.to(dtype).to(c.device).clamp(min=_LEAST_LEVEL).log()
        logs = logs.reshape(*leading, *[1] * (c.ndim - 2 - len(leading)), n_rows if per_row else 1)
        if per_row and "log_row_noise" in self._buffers:
            return logs - self.log_row_noise
        return logs - self.log_noise

    def _own_tensors(self) -> dict[str, Tensor]:
        return {"log_threshold": self.log_threshold, "log_noise": self.log_noise}

    def _initial_value(self, name: str) -> Tensor:
        logs = torch.tensor(self._initial_logs, dtype=torch.float64, device="cpu")
        if name == "log_threshold":
            return logs
        return logs[0] - math.log(self.factor * self._noise_gains[0])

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
