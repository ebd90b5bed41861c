"""A distance between signals that compares their scalograms."""

from collections.abc import Sequence
from typing import Literal, Unpack, cast

import torch
from torch import Tensor, nn

from .. import _checks
from .._warnings import warn
from .._wavelets import Morlet, Wavelet
from . import cautions
from .lengths import Lengths
from .options import Options, chosen_by
from .scalogram import Scalogram
from .stored import Layer, check_next_call
from .transform import operator_of

_RESOLUTIONS = (Morlet(6), Morlet(12), Morlet(24))


class ScalogramLoss(Layer):
    """A multi-resolution distance between two signals (..., T) that disregards their phase.

    With A and B the amplitude scalograms of the two, each resolution gives
    ||A - B|| / (||A|| + ||B||), which follows the loud parts, plus the mean of |log A - log B|,
    which follows the quiet ones. The loss is the mean over the resolutions.

    Args:
        wavelets: One for each resolution.
        hop_lengths: One for each resolution.
        compensate: Whether to compare what lies above and below the wavelet rows too.
        eps: Added to the amplitudes. What is quieter than this hardly counts.
        reduction: "mean" or "sum" over the signals, or "none" for a loss per signal.
        options: Those of `CWT` from `sample_rate` on, except `learn`.

    Example:
        >>> loss = ScalogramLoss(sample_rate=16000, f_min=80)
        >>> x = torch.randn(2, 4000)
        >>> float(loss(-x, x)), bool(loss(2 * x, x) > 1)
        (0.0, True)
    """

    _FIXED = frozenset({"wavelets", "hop_lengths", "compensate", *Options.__annotations__})
    _chosen_by: str | None = None

    def __init__(
        self,
        wavelets: Sequence[Wavelet | str] = _RESOLUTIONS,
        *,
        hop_lengths: Sequence[int] = (32, 128, 512),
        compensate: bool = False,
        eps: float = 1e-5,
        reduction: Literal["mean", "sum", "none"] = "mean",
        **options: Unpack[Options],
    ) -> None:
        super().__init__()
        lists = isinstance(wavelets, list | tuple) and isinstance(hop_lengths, list | tuple)
        if not lists or len(wavelets) != len(hop_lengths) or not wavelets:
            raise ValueError(
                f"wavelets={wavelets!r} and hop_lengths={hop_lengths!r} do not pair up; pass two "
                "lists with one entry for each resolution"
            )
        if options.get("learn"):
            raise ValueError(
                f"learn={options['learn']!r} would let the loss learn to look away; leave it out"
            )
        self._chosen_by = chosen_by(options)
        self.eps = _checks.positive("eps", eps)
        self.reduction = _checks.choice("reduction", reduction, ("mean", "sum", "none"))
        self._scalograms = nn.ModuleList(
            Scalogram(wavelet, hop_length=hop, power=1, compensate=compensate, **options)
            for wavelet, hop in zip(wavelets, hop_lengths, strict=True)
        )

    def forward(
        self, input: Tensor, target: Tensor, lengths: Tensor | Sequence[int] | None = None
    ) -> Tensor:
        """Return the loss.

        Args:
            lengths: For a padded batch. Each signal gets the loss that it would get alone.
        """
        input = _checks.floating("input", _checks.widened(input))
        target = _checks.floating("target", _checks.widened(target))
        if input.shape != target.shape:
            raise ValueError(
                f"input has shape {tuple(input.shape)} and target {tuple(target.shape)}; "
                "crop or expand them to the same shape"
            )
        padded = None if lengths is None else Lengths(lengths, input.shape[:-1], input.shape[-1])
        if self._once.take(target):
            self._look(*(x if padded is None else padded.masked(x) for x in (input, target)))
        layers = cast(Sequence[Scalogram], self._scalograms)
        losses = [self._distance(layer, input, target, padded) for layer in layers]
        loss = torch.stack(losses).mean(0)
        return loss if self.reduction == "none" else getattr(loss, self.reduction)()

    def _distance(
        self, layer: Scalogram, input: Tensor, target: Tensor, padded: Lengths | None
    ) -> Tensor:
        if not torch.compiler.is_compiling():  # The loss checks, under its own arguments' names.
            check_next_call(layer, False)
        a, b = (layer(x, padded) + self.eps for x in (input, target))
        logs = (a.log() - b.log()).abs().flatten(input.ndim - 1).mean(-1)
        if padded is not None:
            columns = operator_of(layer)[0].axis.columns
            logs = logs * a.shape[-1] / padded.count(columns, a)
            a, b = padded.masked(a, columns), padded.masked(b, columns)
        flat = (v.flatten(input.ndim - 1) for v in (a - b, a, b))
        apart, size_a, size_b = (torch.linalg.vector_norm(v, dim=-1) for v in flat)
        return apart / (size_a + size_b) + logs

    @torch.no_grad()
    def _look(self, input: Tensor, target: Tensor) -> None:
        cautions.not_finite("input", input)
        cautions.not_finite("target", target)
        cautions.time_axis("target", target)
        layers = cast(Sequence[Scalogram], self._scalograms)
        if not target.isfinite().all():
            return
        first = layers[0]
        check_next_call(first, False)
        cautions.flattened("target", target, first(target).square(), 1, self.eps)
        if self._chosen_by:
            longest = max(operator_of(layer)[0].bank.longest for layer in layers)
            cautions.long_rows(self._chosen_by, longest, target.shape[-1], first.sample_rate)
        if first.compensate:
            return
        hertz = torch.cat([layer.frequencies for layer in layers])
        low, high = float(hertz.min()), float(hertz.max())
        signals = target.cpu().to(torch.complex128)
        energy = torch.fft.fft(signals - signals.mean(-1, keepdim=True)).abs().square()
        bins = torch.fft.fftfreq(target.shape[-1], 1 / first.sample_rate, device="cpu").abs()
        # Up to about 15% beyond its frequency, a row of the usual width takes half the power.
        seen, total = energy[..., (bins >= low / 1.15) & (bins <= high * 1.15)].sum(), energy.sum()
        if seen < total / 2:
            warn(
                f"{1 - seen / total:.0%} of the target's energy lies outside the rows of the loss, "
                f"from {low:.4g} to {high:.4g}, and hardly counts; pass compensate=True, or widen "
                "f_min and f_max"
            )
