"""A distance between signals that compares their scalograms at several resolutions.

It is the wavelet counterpart of the multi-resolution STFT loss.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, ClassVar, Literal, cast

import torch
from torch import Tensor, nn

from .. import _checks
from .._modes import is_compiling
from .._warnings import warn
from .._wavelets import Morlet, Wavelet
from . import input_warnings
from .bank_options import lowest_row_option
from .cwt import CWT
from .forward_layer import operator_of
from .layer import Layer, set_input_checks
from .lengths import Lengths
from .options import (
    COMMON_OPTIONS,
    BoundaryName,
    Norm,
    Numbers,
    Shapes,
    common_options,
    explain_wrong_keywords,
    inherit_option_docs,
)
from .scalogram import Scalogram

_DEFAULT_WAVELETS = (Morlet(6), Morlet(12), Morlet(24))
# A row of the usual bandwidth still takes half the power of a tone this factor away from it.
_ROW_BANDWIDTH = 1.15
_MAX_DYNAMIC_RANGE = 300
_MAX_INPUT_OVER_UNIT = 1e12  # The sum of many squares of this still fits into float32.


@inherit_option_docs(CWT)
class ScalogramLoss(Layer):
    """A multi-resolution distance between two signals (..., T) that disregards their phase.

    Let A and B be the amplitude scalograms of the two signals, each plus a small floor. Every
    resolution gives the linear term ||A - B|| / (||A|| + ||B||), which follows the loud parts, plus
    the logarithmic term, the mean of |log A - log B|, which follows the quiet ones. The loss is the
    mean over the resolutions.

    The options from `sample_rate` on are those of `CWT`, and apply to every resolution. Where one
    has a default that depends on the wavelet, as `f_max` has, its attribute may be a tuple with a
    value for each resolution.

    Args:
        wavelets: The wavelet of each resolution. By default they are `Morlet(6)`, `Morlet(12)` and
            `Morlet(24)`.
        hop_lengths: The number of samples between frames, for each resolution.
        compensate: Whether to compare the frequencies above and below the wavelet rows too.
        weights: The factors of the linear and of the logarithmic term.
        dynamic_range: Puts the floor this many decibels below the largest value in each target's
            scalogram, so that the loss does not depend on the signals' unit. Start with 30.
        eps: The floor without `dynamic_range`, and for a target of zeros. What is quieter than the
            floor hardly counts.
        reduction: "mean" or "sum" over the signals, or "none" for the loss of each signal.

    Examples:
        >>> loss = ScalogramLoss(sample_rate=16000, f_min=80)
        >>> x = torch.randn(2, 4000)
        >>> float(loss(-x, x)), bool(loss(2 * x, x) > 1)
        (0.0, True)
    """

    _READ_ONLY = frozenset(
        {"wavelets", "hop_lengths", "compensate", "weights", "dynamic_range", *COMMON_OPTIONS}
    )
    _ASSIGNABLE: ClassVar[Mapping[str, Callable[[str, Any], Any]]] = {
        "eps": _checks.positive,
        "reduction": partial(_checks.choice, allowed=("mean", "sum", "none")),
    }
    # Pickles of earlier releases lack these.
    _lowest_row_option: str | None = None
    _term_weights = (1.0, 1.0)
    _dynamic_range: float | None = None

    @explain_wrong_keywords(
        learn="training would move the filters to where the error is smallest; leave it out"
    )
    def __init__(
        self,
        wavelets: Sequence[Wavelet | str] | None = None,
        *,
        hop_lengths: Sequence[int] = (32, 128, 512),
        compensate: bool = False,
        weights: Sequence[float] = (1, 1),
        dynamic_range: float | None = None,
        eps: float = 1e-5,
        reduction: Literal["mean", "sum", "none"] = "mean",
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
        causal: bool = False,
        signal_length: int | None = None,
        check_finite: bool = False,
    ) -> None:
        super().__init__()
        options = common_options(locals())
        # The default is not in the signature, because a config file could not store those objects.
        wavelets = _DEFAULT_WAVELETS if wavelets is None else wavelets
        are_lists = isinstance(wavelets, list | tuple) and isinstance(hop_lengths, list | tuple)
        if not are_lists or len(wavelets) != len(hop_lengths) or not wavelets:
            raise ValueError(
                f"wavelets={wavelets!r} and hop_lengths={hop_lengths!r} do not pair up; pass two "
                "lists with one entry for each resolution"
            )
        self._lowest_row_option = lowest_row_option(options)
        self.eps, self.reduction = eps, reduction
        self._term_weights = _check_weights(weights)
        if dynamic_range is not None:
            decibels = _checks.positive("dynamic_range", dynamic_range)
            self._dynamic_range = _checks.number("dynamic_range", decibels, 0, _MAX_DYNAMIC_RANGE)
        # A validation pass often comes before training, so the gradient has a check of its own.
        self._first_gradient_call = input_warnings.FirstCallFlag()
        self._scalograms = nn.ModuleList(
            Scalogram(wavelet, hop_length=hop, power=1, compensate=compensate, **options)
            for wavelet, hop in zip(wavelets, hop_lengths, strict=True)
        )
        self._expose(self._readable_options())

    def forward(
        self, input: Tensor, target: Tensor, lengths: Tensor | Sequence[int] | None = None
    ) -> Tensor:
        """Return the loss, as a scalar or, with `reduction="none"`, in the shape (...).

        Args:
            input: The signals (..., T).
            target: The signals to compare them with, of the same shape.
            lengths: For a padded batch, each signal's number of samples. A signal gets the loss
                that it would get alone.
        """
        input = _checks.floating("input", _checks.widen_large_integers(input))
        target = _checks.floating("target", _checks.widen_large_integers(target))
        if input.shape != target.shape:
            raise ValueError(
                f"input has shape {tuple(input.shape)} and target {tuple(target.shape)}; "
                "crop or expand them to the same shape"
            )
        checked = None if lengths is None else Lengths(lengths, input.shape[:-1], input.shape[-1])

        def unpadded() -> list[Tensor]:
            return [x if checked is None else checked.fill_padding(x) for x in (input, target)]

        if self._dynamic_range is not None:
            unit = _common_unit(*unpadded())
            input, target = input / unit, target / unit
        if self._first_call.consume(target):
            self._warn_of_inputs(*unpadded())
        if input.requires_grad and self._first_gradient_call.consume(input):
            _warn_if_no_gradient(*unpadded())
        losses = [self._distance(layer, input, target, checked) for layer in self._resolutions()]
        loss = torch.stack(losses).mean(0)
        return loss if self.reduction == "none" else getattr(loss, self.reduction)()

    def extra_repr(self) -> str:
        shown = [] if self._term_weights == (1, 1) else [f"weights={self._term_weights}"]
        if self._dynamic_range is not None:
            shown.append(f"dynamic_range={self._dynamic_range:g}")
        return ", ".join(shown)

    def __getstate__(self) -> dict[str, Any]:
        state = super().__getstate__()
        del state["_first_gradient_call"]
        return state

    def _restore(self, state: dict[str, Any]) -> None:
        super()._restore({**state, "_first_gradient_call": input_warnings.FirstCallFlag()})
        self._expose(self._readable_options())

    def _resolutions(self) -> Sequence[Scalogram]:
        return cast(Sequence[Scalogram], self._scalograms)

    def _readable_options(self) -> dict[str, Any]:
        """Return the read-only options. Where the resolutions differ, there is a value for each."""

        def of_each(name: str) -> tuple[Any, ...]:
            return tuple(getattr(layer, name) for layer in self._resolutions())

        options: dict[str, Any] = {
            "wavelets": of_each("wavelet"),
            "hop_lengths": of_each("hop_length"),
            "weights": self._term_weights,
            "dynamic_range": self._dynamic_range,
        }
        for name in (
            *("compensate", "sample_rate", "f_min", "f_max", "n_scales", "norm", "boundary"),
            *("negative_scales", "causal", "signal_length", "check_finite"),
        ):
            values = of_each(name)
            options[name] = values[0] if len(set(values)) == 1 else values
        return options

    def _distance(
        self, layer: Scalogram, input: Tensor, target: Tensor, lengths: Lengths | None
    ) -> Tensor:
        """Return the loss (...) of one resolution for each pair of signals (..., T)."""
        if not is_compiling():  # The loss warns itself, with its arguments' names.
            set_input_checks(layer, pending=False)
        a, b = layer(input, lengths), layer(target, lengths)
        first_axis, n_frames = input.ndim - 1, operator_of(layer)[0].axis.n_columns
        floor = self._floor(b, first_axis)
        a, b = a + floor, b + floor

        def linear_term() -> Tensor:
            real = [v if lengths is None else lengths.fill_padding(v, n_frames) for v in (a, b)]
            flat = (v.flatten(first_axis) for v in (real[0] - real[1], *real))
            distance, norm_a, norm_b = (torch.linalg.vector_norm(v, dim=-1) for v in flat)
            return distance / (norm_a + norm_b)

        def log_term() -> Tensor:
            mean = (a.log() - b.log()).abs().flatten(first_axis).mean(-1)
            if lengths is None:
                return mean
            return mean * a.shape[-1] / lengths.column_counts(n_frames, a.device)

        terms = [
            term() if weight == 1 else weight * term()
            for term, weight in zip((linear_term, log_term), self._term_weights, strict=True)
            if weight
        ]
        return sum(terms[1:], terms[0])

    def _floor(self, scalogram: Tensor, first_axis: int) -> Tensor | float:
        """Return the floor for each target, which broadcasts with its `scalogram`.

        The axes from `first_axis` on belong to one signal.
        """
        if self._dynamic_range is None:
            return self.eps
        peak = scalogram.amax(tuple(range(first_axis, scalogram.ndim)), keepdim=True)
        floor = peak * 10 ** (-self._dynamic_range / 20)
        return torch.where(floor > 0, floor, self.eps)

    @torch.no_grad()
    def _warn_of_inputs(self, input: Tensor, target: Tensor) -> None:
        input_warnings.warn_if_not_finite("input", input)
        input_warnings.warn_if_not_finite("target", target)
        input_warnings.warn_if_transposed("target", target)
        if not target.isfinite().all():
            return
        layers = self._resolutions()
        first = layers[0]
        set_input_checks(first, pending=False)
        scalogram = first(target)
        if self._dynamic_range is None:
            input_warnings.warn_if_below_eps("target", target, scalogram.square(), 1, self.eps)
        if self._term_weights[1]:
            self._warn_if_floor_below_rounding(target, scalogram)
        if option := self._lowest_row_option:
            duration = max(operator_of(layer)[0].bank.longest_duration for layer in layers)
            input_warnings.warn_if_row_too_long(
                option, duration, target.shape[-1], first.sample_rate
            )
        if not first.compensate:
            frequencies = torch.cat([layer.frequencies for layer in layers])
            low, high = float(frequencies.min()), float(frequencies.max())
            _warn_if_outside_rows(target, low, high, first.sample_rate)

    def _warn_if_floor_below_rounding(self, target: Tensor, scalogram: Tensor) -> None:
        """Warn if the logarithmic term would compare the rounding errors in a quiet `scalogram`."""
        frames = scalogram.flatten(target.ndim - 1)
        rounding = torch.finfo(frames.dtype).eps * target.abs().amax(-1, keepdim=True)
        floor = self._floor(frames, frames.ndim - 1)
        # A floor that is a little too low does no harm as long as nothing is that quiet.
        harmful = (floor < rounding) & ((frames < rounding) | (floor < rounding / 100))
        if not harmful.any():
            return
        option, remedy = f"eps={self.eps:g}", "pass dynamic_range, such as 30, or raise eps"
        size = f"{float(rounding.max()):.1g}"
        if self._dynamic_range is not None:
            option, remedy = f"the floor of dynamic_range={self._dynamic_range:g}", "lower it"
            size += " of its peak"
        warn(
            f"{option} is below the target's rounding error of about {size}, so where the target "
            f"is silent the loss compares rounding errors; {remedy}"
        )


@torch.no_grad()
def _common_unit(input: Tensor, target: Tensor) -> Tensor:
    """Return a unit (..., 1) in which the power of both signals (..., T) fits into their dtype.

    With `dynamic_range` the loss is the same in any unit, so this one needs no gradient. A target
    of zeros keeps its unit, because its floor is `eps`.
    """
    own, other = (x.abs().amax(-1, keepdim=True) for x in (target, input))
    unit = torch.maximum(own, other / _MAX_INPUT_OVER_UNIT)
    return torch.where((own > 0) & unit.isfinite(), unit, 1)


def _check_weights(weights: Any) -> tuple[float, float]:
    linear, log = (
        _checks.number("weights", w, 0) for w in _checks.pair("weights", weights, "term")
    )
    if not linear and not log:
        raise ValueError(f"weights={weights!r} makes the loss 0; give one term a weight above 0")
    return linear, log


def _warn_if_no_gradient(input: Tensor, target: Tensor) -> None:
    """Warn if a signal of `input` (..., T) is all zeros, although its target is not."""
    if (target.any(-1) & ~input.any(-1)).any():
        warn(
            "input has a signal that is all zeros, where magnitudes have no gradient, so it will "
            "never change; start from faint noise, and do not initialise a last layer with zeros"
        )


def _warn_if_outside_rows(target: Tensor, low: float, high: float, sample_rate: float) -> None:
    """Warn if most energy of `target` (..., T), its mean aside, is outside `low` to `high`."""
    signals = target.cpu().to(torch.complex128)
    energy = torch.fft.fft(signals - signals.mean(-1, keepdim=True)).abs().square()
    frequency = torch.fft.fftfreq(target.shape[-1], 1 / sample_rate, device="cpu").abs()
    covered = (frequency >= low / _ROW_BANDWIDTH) & (frequency <= high * _ROW_BANDWIDTH)
    inside, total = energy[..., covered].sum(), energy.sum()
    if inside < total / 2:
        warn(
            f"{1 - inside / total:.0%} of the target's energy lies outside the rows of the loss, "
            f"from {low:.4g} to {high:.4g}, and hardly counts; pass compensate=True, or widen "
            "f_min and f_max"
        )
