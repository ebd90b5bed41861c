"""A distance between signals that compares their scalograms at several resolutions.

It is the wavelet counterpart of the multi-resolution STFT loss.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, ClassVar, Literal, cast

import torch
from torch import Tensor, nn

from .. import _checks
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


@inherit_option_docs(CWT)
class ScalogramLoss(Layer):
    """A multi-resolution distance between two signals (..., T) that disregards their phase.

    Let A and B be the amplitude scalograms of the two signals. Each resolution gives
    ||A - B|| / (||A|| + ||B||), which follows the loud parts, plus the mean of |log A - log B|,
    which follows the quiet ones. The loss is the mean over the resolutions.

    The options from `sample_rate` on are those of `CWT`, and apply to every resolution. Where one
    has a default that depends on the wavelet, as `f_max` has, its attribute may be a tuple with a
    value for each resolution.

    Args:
        wavelets: The wavelet of each resolution. By default they are `Morlet(6)`, `Morlet(12)` and
            `Morlet(24)`.
        hop_lengths: The number of samples between frames, for each resolution.
        compensate: Whether to compare the frequencies above and below the wavelet rows too.
        eps: Is added to the amplitudes, so that what is quieter than this hardly counts.
        reduction: "mean" or "sum" over the signals, or "none" for the loss of each signal.

    Example:
        >>> loss = ScalogramLoss(sample_rate=16000, f_min=80)
        >>> x = torch.randn(2, 4000)
        >>> float(loss(-x, x)), bool(loss(2 * x, x) > 1)
        (0.0, True)
    """

    _READ_ONLY = frozenset({"wavelets", "hop_lengths", "compensate", *COMMON_OPTIONS})
    _ASSIGNABLE: ClassVar[Mapping[str, Callable[[str, Any], Any]]] = {
        "eps": _checks.positive,
        "reduction": partial(_checks.choice, allowed=("mean", "sum", "none")),
    }
    _lowest_row_option: str | None = None

    @explain_wrong_keywords(
        learn="training would move the filters to where the error is smallest; leave it out"
    )
    def __init__(
        self,
        wavelets: Sequence[Wavelet | str] | None = None,
        *,
        hop_lengths: Sequence[int] = (32, 128, 512),
        compensate: bool = False,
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
        self._scalograms = nn.ModuleList(
            Scalogram(wavelet, hop_length=hop, power=1, compensate=compensate, **options)
            for wavelet, hop in zip(wavelets, hop_lengths, strict=True)
        )
        self._expose(self._resolution_options())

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
        if self._first_call.consume(target):
            signals = (x if checked is None else checked.fill_padding(x) for x in (input, target))
            self._warn_of_inputs(*signals)
        losses = [self._distance(layer, input, target, checked) for layer in self._resolutions()]
        loss = torch.stack(losses).mean(0)
        return loss if self.reduction == "none" else getattr(loss, self.reduction)()

    def _restore(self, state: dict[str, Any]) -> None:
        super()._restore(state)
        self._expose(self._resolution_options())

    def _resolutions(self) -> Sequence[Scalogram]:
        return cast(Sequence[Scalogram], self._scalograms)

    def _resolution_options(self) -> dict[str, Any]:
        """Return the resolutions' options: one value if they agree, and otherwise one for each."""

        def of_each(name: str) -> tuple[Any, ...]:
            return tuple(getattr(layer, name) for layer in self._resolutions())

        options: dict[str, Any] = {"wavelets": of_each("wavelet")}
        options["hop_lengths"] = of_each("hop_length")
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
        if not torch.compiler.is_compiling():  # The loss warns itself, with its arguments' names.
            set_input_checks(layer, pending=False)
        a, b = (layer(x, lengths) + self.eps for x in (input, target))
        log_term = (a.log() - b.log()).abs().flatten(input.ndim - 1).mean(-1)
        if lengths is not None:
            n_frames = operator_of(layer)[0].axis.n_columns
            log_term = log_term * a.shape[-1] / lengths.column_counts(n_frames, a.device)
            a, b = lengths.fill_padding(a, n_frames), lengths.fill_padding(b, n_frames)
        flat = (v.flatten(input.ndim - 1) for v in (a - b, a, b))
        distance, norm_a, norm_b = (torch.linalg.vector_norm(v, dim=-1) for v in flat)
        return distance / (norm_a + norm_b) + log_term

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
        input_warnings.warn_if_below_eps("target", target, first(target).square(), 1, self.eps)
        if option := self._lowest_row_option:
            duration = max(operator_of(layer)[0].bank.longest_duration for layer in layers)
            input_warnings.warn_if_row_too_long(
                option, duration, target.shape[-1], first.sample_rate
            )
        if not first.compensate:
            frequencies = torch.cat([layer.frequencies for layer in layers])
            low, high = float(frequencies.min()), float(frequencies.max())
            _warn_if_outside_rows(target, low, high, first.sample_rate)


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
