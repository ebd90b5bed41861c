"""Wavelet power averaged over frames: a front end with the shape of a spectrogram."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from numbers import Real
from typing import Any, ClassVar, Literal

import torch
from torch import Tensor, nn

from .. import _checks
from .._bank.bank import FilterBank
from .._cache import Cache
from .._convolutions.freezing import InexactError
from .._modes import freezes_for_onnx, without_compile
from .._operator.elementwise import compress
from .._operator.operator import WaveletOperator
from .._operator.streams import Stream
from .._operator.windowing import ForwardWindowing, Windowing
from .._time import fixed_frame_count
from .._time.axis import TimeAxis
from .._time.boundaries import Boundary
from .._time.sampling import PooledSampling, Sampling
from .._wavelets import Wavelet
from . import input_warnings
from .cwt import CWT
from .forward_layer import READ_ONLY_OPTIONS, device_of, output_precision, stored_parameters
from .frozen import FrozenScalogram
from .options import (
    MAX_HOP,
    BoundaryName,
    Learn,
    Norm,
    Numbers,
    Shapes,
    common_options,
    explain_wrong_keywords,
    inherit_option_docs,
)
from .relative_floor import RelativeFloor, in_own_unit
from .single_rate import SingleRateLayer
from .stream_checks import PowerChecks

# A subclass that was written for an earlier release may use these names for something else.
_LATER_OPTIONS = {"pad_value": 0, "dynamic_range": None}


@inherit_option_docs(CWT)
class Scalogram(SingleRateLayer):
    """Wavelet power averaged over frames, from (..., T) to real (..., J, ceil(T / hop_length)).

    Let W be a row of the `CWT`. Frame m is the mean of |W|^2 under a Hann window of 2 * hop_length
    samples that is centred on sample m * hop_length, raised to power / 2. In a causal layer the
    window ends on that sample instead. Where a window passes an end of the signal, W is that of the
    extended signal. The options from `sample_rate` on are those of `CWT`.

    Args:
        wavelet: A `Wavelet`, or the name of a built-in one.
        hop_length: The number of samples between frames.
        n_frames: Instead of `hop_length`, the number of frames for a signal of any length.
        compensate: Whether to add a residual row and a scaling row, which hold the frequencies
            above and below the wavelet rows.
        power: The exponent of the amplitude: 2 gives power, and 1 gives amplitude.
        log: Whether to return the natural logarithm of the result plus `eps`.
        eps: Keeps the logarithm of silence finite.
        dynamic_range: If it is given, every value is raised to at least so many decibels below its
            signal's largest one, and `eps` is not used. The signal's unit then changes the result
            only by a factor, or with `log` by a constant. A silent signal gives 0, or log(1e-10).
            This needs the whole signal, so it rules out `causal` and streams.
        pad_value: What fills the frames after a signal's end, in a call with `lengths`. It is a
            number, or "silence" for the value of a silent frame. With `log`, 0 is loud.

    Examples:
        >>> layer = Scalogram(sample_rate=16000, f_min=50, n_scales=64, hop_length=160, log=True)
        >>> layer(torch.randn(4, 16000)).shape
        torch.Size([4, 64, 100])
    """

    _READ_ONLY = READ_ONLY_OPTIONS | {"dynamic_range"}
    _USUAL_VALUES: ClassVar[Mapping[str, Any]] = {
        "hop_length": 1,
        "n_frames": None,
        "compensate": False,
        "power": 2,
        "log": False,
        "eps": 1e-10,
        "dynamic_range": None,
        "pad_value": 0,
    }
    _ASSIGNABLE: ClassVar[Mapping[str, Callable[[str, Any], Any]]] = {
        **SingleRateLayer._ASSIGNABLE,  # noqa: SLF001
        "power": _checks.positive,
        "log": _checks.flag,
        "eps": _checks.positive,
    }
    hop_length: int
    n_frames: int | None = None
    dynamic_range: float | None
    pad_value: float | Literal["silence"]

    @explain_wrong_keywords()
    def __init__(
        self,
        wavelet: Wavelet | str = "morlet",
        *,
        hop_length: int = 1,
        n_frames: int | None = None,
        compensate: bool = False,
        power: float = 2.0,
        log: bool = False,
        eps: float = 1e-10,
        dynamic_range: float | None = None,
        pad_value: float | Literal["silence"] = 0,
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
        negative_scales: bool = False,
        learn: Learn | Sequence[Learn] = (),
        causal: bool = False,
        signal_length: int | None = None,
        check_finite: bool = False,
    ) -> None:
        hop_length = _checks.count("hop_length", hop_length, MAX_HOP)
        own: dict[str, Any] = {"hop_length": hop_length}
        if pad_value := _check_pad_value(pad_value):
            own["pad_value"] = pad_value
        if n_frames is not None:
            own["n_frames"] = n_frames = _checks.count("n_frames", n_frames, MAX_HOP)
            if hop_length > 1 or causal:
                other = f"hop_length={hop_length}" if hop_length > 1 else "causal=True"
                raise ValueError(
                    f"n_frames={n_frames} takes the hop from the length of the whole signal, which "
                    f"conflicts with {other}; leave out one of them"
                )
        if dynamic_range is not None:
            own["dynamic_range"] = _checks.positive("dynamic_range", dynamic_range)
            if causal:
                raise ValueError(_needs_whole_signal(dynamic_range, "causal=True"))
        super().__init__(wavelet, common_options(locals()), compensate=compensate, own_options=own)
        self.power, self.log, self.eps = power, log, eps
        self._expose(_LATER_OPTIONS)

    def forward(self, x: Tensor, lengths: Tensor | Sequence[int] | None = None) -> Tensor:
        """Return the frames (..., rows, frames).

        Args:
            x: The signals (..., T).
            lengths: For a padded batch, each signal's number of samples. A signal gets the frames
                that it would get alone, and then `pad_value`.
        """
        frozen = self._frozen_form()
        if frozen is None and freezes_for_onnx():
            frozen = self._for_onnx(x, padded=lengths is not None)
        if frozen is not None:
            return frozen(x, lengths)
        if lengths is not None:
            return without_compile(self._forward_padded)(x, lengths)
        signal = self._check_signal(x)
        hop_is_known = self._n_frames is None or signal.shape[-1] == self.signal_length
        scaled, unit = in_own_unit(signal) if self._floor else (signal, None)
        power = (self._power if hop_is_known else without_compile(self._power))(scaled)
        self._warn_of_input(signal, power)
        return output_precision(self._compress(power, unit), x)

    @property
    def power_weights(self) -> Tensor:
        """The factors (rows,) that turn each row's power into its share of the mean square.

        Multiply an output with `power=2` and no `log` by `power_weights[:, None]`, and sum some
        rows, and any two sides, to get the signal's power in their band. This holds for every
        `norm`. The factors have the layer's dtype and device, and follow learned rows.
        """
        rows = self._operator.rows
        weights = self._rows().weight[rows.start : rows.stop] / (1 + self.negative_scales)
        return weights.to(self._buffer_prototype.dtype).to(device_of(self))

    def times(self, length: int) -> Tensor:
        """Return the time (frames,) of each frame for a signal of `length` samples.

        The first sample is at time 0, and the unit is 1 / `sample_rate`.
        """
        if self._n_frames is None:
            return super().times(length)
        axis, index = self._operator.axis, torch.arange(self._n_frames, device="cpu").double()
        step = (_checks.count("length", length) + axis.extra_samples) / self._n_frames
        return (axis.origin + step * index) / self.sample_rate

    def output_lengths(self, lengths: Tensor | Sequence[int] | int) -> Tensor:
        """Return how many frames signals of these `lengths` give, as int64 of the same shape."""
        counts = super().output_lengths(lengths)
        return counts if self._n_frames is None else torch.full_like(counts, self._n_frames)

    def stream(self, lookahead: int | None = None) -> Stream:
        """Start a signal that arrives in chunks.

        Args:
            lookahead: Return each frame as soon as so many samples beyond its time are in. It is
                then the frame that the layer gives for the signal up to there. By default the
                stream waits as long as the filters need, and gives the frames of the whole signal.
        """
        if self._n_frames is not None:
            raise ValueError(f"n_frames={self._n_frames} needs the whole signal; use hop_length")
        return Stream(self, lookahead)

    def __getstate__(self) -> dict[str, Any]:
        state = super().__getstate__()
        del state["_operators_by_hop"]
        return state

    def _restore(self, state: dict[str, Any]) -> None:
        super()._restore(state)
        self._expose(_LATER_OPTIONS)

    @property
    def _n_frames(self) -> int | None:
        """The option `n_frames`. A subclass may use the public attribute for something else."""
        return self._fixed_options.get("n_frames")

    @property
    def _floor(self) -> RelativeFloor | None:
        decibels = self._fixed_options.get("dynamic_range")
        return None if decibels is None else RelativeFloor(decibels, self.power / 2, self.log)

    def _windowing(self, lookahead: int | None) -> Windowing:
        if self._floor:
            raise ValueError(_needs_whole_signal(self._floor.decibels, "a stream"))
        check_unit, operator = partial(self._warn_if_below_eps, "chunk"), self._operator
        checks = PowerChecks(
            self._check_chunk, self._warn_if_too_short, check_unit, operator.bank.longest_duration
        )
        return ForwardWindowing(
            operator,
            self._bank.values,
            checks,
            lambda power: self._compress(checks.power(power)),
            lookahead,
        )

    def _freeze(self, length: int | None = None) -> FrozenScalogram:
        operator, n_frames, length = self._operator, None, length or self.signal_length
        if self._n_frames is not None:
            if length is None:
                raise ValueError(
                    f"n_frames={self._n_frames} takes the hop from the signal's length, which an "
                    "export must know; fix that length and set signal_length, or use hop_length"
                )
            operator, n_frames = self._operator_for(length), (self._n_frames, length)
        compression = self.power / 2, self.eps if self.log else None
        pad_value = self._fixed_options.get("pad_value", 0)
        parameters = stored_parameters(self)
        return FrozenScalogram(operator, parameters, compression, self._floor, pad_value, n_frames)

    def _for_onnx(self, x: Tensor, padded: bool) -> nn.Module | None:
        """Return the convolutions, or None if only FFTs of this one length give the result."""
        length = x.shape[-1] if isinstance(x.shape[-1], int) else None
        try:
            return self._freeze_on(x.device, length)
        except InexactError:
            if length is None or padded:
                raise
            return None

    def _power(self, x: Tensor, *, detach_parameters: bool = False) -> Tensor:
        """Return the mean power (..., rows, frames) of the checked signals `x` (..., T)."""
        operator = self._operator_for(x.shape[-1])
        # Any buffers are laid out for the layer's own operator alone.
        state = self._state() if operator is self._operator or operator.bank.learn else []
        (power,) = operator.transform(
            x, [t.detach() for t in state] if detach_parameters else state
        )
        if self._n_frames is None:
            return power
        duration = x.shape[-1] + operator.axis.extra_samples
        return fixed_frame_count.resample(power, duration, self._n_frames)

    def _forward_padded(self, given: Tensor, given_lengths: Any) -> Tensor:
        """Implement `forward` for a padded batch, in one call if that is accurate enough."""
        x, lengths = self._check_padded(given, given_lengths)
        if not lengths.per_signal:
            return self._compress(self._power(x))
        n_columns, power = self._operator.axis.n_columns, None
        x, unit = in_own_unit(lengths.fill_padding(x)) if self._floor else (x, None)
        if self._n_frames is None:
            power = self._operator.pool_padded(x, lengths.per_signal, self._bank.values())
        if power is None:
            size = self._n_frames or n_columns(x.shape[-1])
            power = lengths.map_by_length(lambda n, signals: self._power(signals[:, :n]), [x], size)
        self._warn_of_input(x, power)
        if self._n_frames:
            return output_precision(self._compress(power, unit), given)
        if self._floor:  # The padding must not count as the largest value.
            power = lengths.fill_padding(power, n_columns)
        result = output_precision(self._compress(power, unit), given)
        fill = self._fixed_options.get("pad_value", 0)
        if fill == "silence":
            if self._floor:
                return result
            fill = self._compress(power.new_zeros(())).to(result.dtype)
        return lengths.fill_padding(result, n_columns, fill)

    def _warn_of_input(self, x: Tensor, power: Tensor) -> None:
        if self._warn_on_first_call(x):
            self._warn_if_below_eps("x", x, power)

    def _warn_if_below_eps(self, name: str, x: Tensor, power: Tensor) -> None:
        if self.log and not self._floor:
            input_warnings.warn_if_below_eps(name, x, power, self.power, self.eps)

    def _compress(self, power: Tensor, unit: Tensor | None = None) -> Tensor:
        """Apply the options `power` and `log` to the mean power, which this may overwrite.

        With a `dynamic_range`, `unit` (...) is what the signals have been divided by.
        """
        if (floor := self._floor) and unit is not None:
            return floor.apply(power, unit)
        return compress(power, self.power / 2, self.eps if self.log else None)

    def _operator_for(self, length: int) -> WaveletOperator:
        """With `n_frames`, the hop depends on the length, and each hop has its own operator."""
        own, n_frames = self._operator, self._n_frames
        if n_frames is None or length == self.signal_length:
            return own

        def build(hop: int) -> WaveletOperator:
            return own.with_axis(
                TimeAxis(own.bank, own.axis.boundary, PooledSampling(own.bank, hop))
            )

        hop = fixed_frame_count.hop_for(length + own.axis.extra_samples, n_frames)
        return self._operators_by_hop.get(hop, build)

    def _build_operator(self, bank: FilterBank) -> None:
        self._operators_by_hop: Cache[int, WaveletOperator] = Cache(max_entries=8)
        super()._build_operator(bank)

    def _sampling(self, bank: FilterBank, boundary: Boundary) -> Sampling:
        hop = self._fixed_options["hop_length"]
        if self._n_frames is not None and self.signal_length is not None:
            duration = self.signal_length + sum(boundary.extra_samples(*bank.padding))
            hop = fixed_frame_count.hop_for(duration, self._n_frames)
        return PooledSampling(bank, hop)


def _needs_whole_signal(dynamic_range: float, conflict: str) -> str:
    return (
        f"dynamic_range={dynamic_range:g} refers to the largest value of the whole signal, which "
        f"{conflict} cannot wait for; leave it out, and set a fixed floor by log=True and eps"
    )


def _check_pad_value(value: Any) -> float | Literal["silence"]:
    if isinstance(value, str) and value == "silence":
        return "silence"
    if isinstance(value, Real) and not isinstance(value, bool):
        return float(value)  # Infinity and NaN are useful too.
    raise ValueError(f"pad_value={value!r} is not valid; pass a number, or 'silence'")


def fixed_frames(layer: Scalogram) -> int | None:
    """Return the option `n_frames`, even if a subclass uses that attribute for something else."""
    return layer._n_frames  # noqa: SLF001


def added_before_log(layer: Scalogram) -> float:
    """Return `eps`, or 0 if `dynamic_range` takes its place."""
    return 0.0 if layer._floor else layer.eps  # noqa: SLF001


def pooled_power(layer: Scalogram, x: Tensor) -> Tensor:
    """Return (..., rows, frames) before `power` and `log`, differentiable in `x` alone."""
    return layer._power(x, detach_parameters=True)  # noqa: SLF001
