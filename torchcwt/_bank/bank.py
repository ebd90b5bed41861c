"""The filter bank that a transform and its inverse share."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._cache import Cache
from .._modes import default_device, in_func_transform, is_tracing, outside_torch_modes
from . import causal as causal_filters
from . import learning
from .design import (
    CONE_TOLERANCE,
    FLOAT32_TOLERANCE,
    FilterDesign,
    FrequencyBins,
    RowParameters,
    hole_filling,
)
from .learning import FIXED_ROWS, UNKNOWN_ROWS, QuantizedParameters
from .support import Support, continuous_support, sampled_support

CPU = torch.device("cpu")
WITHOUT_FLOAT64 = {"mps"}
MAX_PADDING = 2**26
_MAX_CEPSTRUM_BINS = 2**26  # This is for all causal rows together, which then take about a minute.
MAX_CONDITION = 1e4  # Above this condition number, the rows leave a hole in the spectrum.
# This factor on the lags takes tails that fall exponentially from 2e-8 to below 1e-10.
_PADDING_MARGIN = 1.3


class ReadParameters(NamedTuple):
    """A layer's state, as `FilterBank.read` returns it.

    Attributes:
        tensors: What to compute the rows from, so that gradients reach the parameters.
        values: The same values on the CPU, for decisions that depend on them.
    """

    tensors: Sequence[Tensor]
    values: Sequence[Tensor]


class FilterBank:
    """A `FilterDesign` that may also be causal or learned.

    The bank itself never changes. A method that depends on training takes `parameters`, which
    holds one tensor (J,) for each name in `learn`, and is empty for a fixed bank.

    Attributes:
        n_scales: J, the number of wavelet rows. There are J + 2 rows in all.
        initial_rows: The rows before any training.
        max_lags: How many samples before and after its own time any column depends on, to the
            precision of float32.
        padding: The same with a safety margin. A padded signal gets this much on each side.
    """

    def __init__(self, design: FilterDesign, *, causal: bool, learn: Sequence[str]) -> None:
        self.design, self.causal, self.learn = design, causal, tuple(learn)
        self.n_scales, self.analytic = design.n_scales, design.properties.analytic
        self.initial_rows = design.row_parameters(
            torch.from_numpy(design.centres),
            torch.from_numpy(design.log_steps),
            None if design.shapes is None else torch.from_numpy(design.shapes),
            design.wavelet_constants.unbind(),
        )
        self._parametrizations: Cache[torch.device, learning.Parametrization] = Cache()
        self._learned_taps: Cache[torch.device, causal_filters.LearnedTaps] = Cache()
        self._supports: Cache[tuple[QuantizedParameters, float, bool], Support] = Cache()
        self._compensation_bins: Cache[tuple[Any, ...], FrequencyBins] = Cache()
        self._parameter_ranges = {name: learning.parameter_range(design, name) for name in learn}
        self._check_gains()
        headroom = learning.SUPPORT_HEADROOM if learn else 1
        if causal:
            sizes = causal_filters.cepstrum_sizes(design)
            self._check_padding(max(sizes) * headroom / 4)
            self.check_size(sum(sizes), _MAX_CEPSTRUM_BINS, "FFT bins to make the rows causal")
            taps, tap_counts = causal_filters.initial_taps(design, self.initial_rows, sizes)
            self.initial_rows = self.initial_rows._replace(taps=taps)
            self._tap_counts = [headroom * count for count in tap_counts]
            self.max_lags = self.padding = max(self._tap_counts) - 1, 0
        else:
            lags = sampled_support(design, FIXED_ROWS, FLOAT32_TOLERANCE).lags
            before, after = (headroom * side.max() for side in lags)
            self.max_lags = math.ceil(before), math.ceil(after)
            self.padding = math.ceil(_PADDING_MARGIN * before), math.ceil(_PADDING_MARGIN * after)
            if design.padded or design.minimum_phase:
                self._check_padding(sum(self.padding))

    def read(self, parameters: Sequence[Tensor]) -> "ReadParameters":
        """Copy the parameters' values to the CPU in one transfer, unless they have none.

        The plan depends on those values. This is the only time that a call waits for a GPU.
        """
        if not self.learn or is_tracing() or parameters[0].device.type in ("cpu", "meta"):
            return ReadParameters(parameters, parameters)
        stacked = torch.stack([*parameters])
        if stacked.device.type in WITHOUT_FLOAT64:  # The rows are computed on the CPU anyway.
            return ReadParameters(moved := stacked.cpu().unbind(), moved)
        return ReadParameters(parameters, stacked.detach().cpu().unbind())

    def rows(
        self,
        parameters: Sequence[Tensor],
        device: torch.device | None = None,
        *,
        fill_holes: bool = True,
    ) -> RowParameters:
        """Return the current rows, which are differentiable in the parameters.

        Args:
            device: Where learned rows should be. By default it is that of the parameters.
            fill_holes: Pass False to save time if neither the residual row nor the frame function
                is needed.
        """
        if not self.learn:
            return self.initial_rows
        rows = self._learned_rows(parameters, fill_holes)
        device = device_with_float64(device or rows.centre.device)
        rows = rows.to(device)
        if not self.causal:
            return rows
        taps = self._learned_taps.get(
            device, lambda d: causal_filters.LearnedTaps(self.design, self._tap_counts, d)
        )
        return rows._replace(taps=taps(rows))

    @torch.no_grad()
    def detached_rows(self, parameters: Sequence[Tensor]) -> RowParameters:
        """Return the current rows on the CPU, with no gradient."""
        if any(p.is_meta for p in parameters):
            return self.initial_rows
        return self.rows(parameters, CPU)

    def quantize(self, parameters: Sequence[Tensor]) -> QuantizedParameters:
        """Round the parameters, to tell roughly where the rows are."""
        if not self.learn:
            return FIXED_ROWS
        try:
            if in_func_transform():  # There, torch 2.6 gives values only one by one.
                values = np.array([[*map(float, p.detach())] for p in parameters])
            else:
                values = np.array([p.tolist() for p in parameters])
        except RuntimeError:  # The parameters are on `meta`, or are mapped over by vmap.
            return UNKNOWN_ROWS
        steps = {}
        for name, value in zip(self.learn, np.nan_to_num(values, posinf=0, neginf=0), strict=True):
            value = learning.reflect_into(value, *self._parameter_ranges[name])
            rounded = (value / learning.QUANTIZATION_STEP[name]).round()
            steps[name] = tuple(rounded.astype(int).tolist())
        return QuantizedParameters(steps.get("scales"), steps.get("shape"))

    def support(
        self, quantized: QuantizedParameters, tolerance: float, *, in_time: bool = True
    ) -> Support:
        """Return the rows' `sampled_support`. Causal rows cover all frequencies, and are finite."""
        if not self.causal:
            return self._supports.get(
                (quantized, tolerance, in_time),
                lambda _: sampled_support(self.design, quantized, tolerance, in_time=in_time),
            )
        lookback = np.array(self._tap_counts) - 1.0
        zeros, ones = np.zeros_like(lookback), np.ones_like(lookback)
        return Support(zeros, ones, lookback, zeros, ones.astype(bool))

    def highest_beat(self, quantized: QuantizedParameters, level: float) -> np.ndarray:
        """Return the highest frequency (J + 2,) in the product of each row with its conjugate.

        That is the largest distance, in cycles per sample, between two frequencies whose gains
        multiply to `level` times the square of the peak. A real row also has the negative ones.
        """
        real = np.array([self.design.is_real(row) for row in range(self.n_scales + 2)])
        beats = []
        for gain in {min(level**share, 0.5) for share in (0, 0.25, 0.5)}:
            a, b = (self.support(quantized, g, in_time=False) for g in (gain, level / gain))
            beats.append(
                np.where(real, a.high + b.high, np.maximum(a.high - b.low, b.high - a.low))
            )
        return np.max(beats, 0)

    def bins(
        self,
        rows: range,
        fft_size: int,
        first_bin: int,
        n_bins: int,
        *,
        on_samples: bool,
        device: torch.device,
        allow_taper: bool = True,
    ) -> FrequencyBins:
        """Return `FilterDesign.bins`. With `allow_taper` False, the cut at Nyquist is sharp."""
        tapered = allow_taper and self.design.padded and not self.causal
        location = rows, fft_size, first_bin, n_bins

        def build(_: object = None) -> FrequencyBins:
            bins = self.design.bins(
                *location, on_samples=on_samples, tapered=tapered, device=device
            )
            if self.causal and first_bin == 0:
                bins.window[0] = 1  # The taps themselves decide whether a row passes DC.
            return bins

        if self.learn and self.design.kind(rows.start) != "wavelet":
            # Training makes a new plan at most steps, but the bins of these rows stay the same.
            return self._compensation_bins.get((*location, on_samples, tapered), build, device)
        return build()

    def is_packed(self, row: int) -> bool:
        """Return whether a row is evaluated together with others, by `PackedBins`."""
        return bool(self.learn) and not self.causal and self.design.kind(row) == "wavelet"

    def response(self, rows: RowParameters, bins: FrequencyBins) -> Tensor:
        """Return the filters (rows, n_bins) on `bins`. Those of real rows are doubled."""
        if rows.taps is None:
            return self.design.response(rows, bins)
        return causal_filters.response(rows.taps, bins)

    def condition(self, rows: RowParameters) -> tuple[float, float]:
        """Return the frame function's maximum over its minimum, and the frequency of the latter."""
        if rows.frame_function is None:
            frame = self.design.frame_function(rows, *self.design.log_grid())
        else:
            frame = (rows.frame_function + hole_filling(rows.frame_function).square()).detach()
        log_frequency = self.design.grid_start + self.design.grid_step * int(frame.argmin())
        return float(frame.max() / frame.min()), math.exp(log_frequency)

    def current_condition(self, rows: RowParameters, values: Sequence[Tensor]) -> float:
        """Return the condition number of learned `rows`, without waiting for their device.

        `values` are the parameters on the CPU, from which the rows are computed again if need be.
        """
        if not rows.centre.is_cpu:
            rows = self._learned_rows([t.detach() for t in values], fill_holes=True)
        return self.condition(rows)[0]

    @cached_property
    def initial_condition(self) -> tuple[float, float]:
        return outside_torch_modes(lambda: self.condition(self.initial_rows))

    @cached_property
    def longest_duration(self) -> float:
        """The duration of the longest wavelet row in samples, between its power's e-folding times.

        It is 0 for a causal wavelet, because an oscillator's response is meaningful even if it
        rings for longer than the signal lasts.
        """
        if self.design.minimum_phase:
            return 0.0
        support = outside_torch_modes(
            lambda: continuous_support(self.design, FIXED_ROWS, CONE_TOLERANCE)
        )
        return float((support.lookback + support.lookahead)[1:-1].max())

    @cached_property
    def half_octaves(self) -> np.ndarray:
        """(J + 2,), the half octave that each row starts in. The compensation rows are apart."""
        labels = np.floor(2 * np.log2(self.design.centres))
        return np.pad(labels, 1, constant_values=labels.max() + 1)

    @cached_property
    def initial_high(self) -> np.ndarray:
        """(J + 2,), the top of each row's band before any training, in cycles per sample."""
        return self.support(FIXED_ROWS, FLOAT32_TOLERANCE).high

    def _learned_rows(self, parameters: Sequence[Tensor], fill_holes: bool) -> RowParameters:
        """Return the rows without any taps, on the parameters' device if that has float64."""
        source = device_with_float64(parameters[0].device)
        parametrization = self._parametrizations.get(
            source, lambda d: learning.Parametrization(self.design, self.learn, d)
        )
        with default_device(source):
            return parametrization.rows([p.to(source) for p in parameters], fill_holes)

    def _check_gains(self) -> None:
        gain = self.initial_rows.peak_gain
        if not 1e-15 < gain.min() <= gain.max() < 1e15:
            raise ValueError(
                f"norm={self.design.norm!r} gives rows gains from {gain.min():.1e} to "
                f"{gain.max():.1e}, beyond what float32 can invert; use norm='amplitude'"
            )

    def _check_padding(self, samples: float) -> None:
        self.check_size(samples, MAX_PADDING, "samples of padding")

    def check_size(self, size: float, limit: int, what: str) -> None:
        """Refuse a `size` above `limit` that the lowest row causes. `what` names its unit."""
        if size > limit:
            rate = self.design.sample_rate
            lowest = self.design.edge_centre["scaling"] * rate / (2 * math.pi)
            raise ValueError(
                f"the lowest row (f_min={lowest:g} at sample_rate={rate:g}) needs {size:.3g} "
                f"{what}, and the limit is {limit}; raise f_min, or resample the signal to a lower "
                "rate"
            )


def device_with_float64(device: torch.device) -> torch.device:
    """Return `device` if it has float64, and otherwise the CPU."""
    return CPU if device.type in WITHOUT_FLOAT64 else device
