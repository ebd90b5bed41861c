"""A distance between signals that compares their scalograms."""

from collections.abc import Sequence
from typing import Literal, Unpack

import torch
from torch import Tensor, nn

from .. import _checks
from .._wavelets import Morlet, Wavelet
from .options import Options
from .scalogram import Scalogram
from .stored import Layer

_RESOLUTIONS = (Morlet(6), Morlet(12), Morlet(24))


class ScalogramLoss(Layer):
    """A multi-resolution distance between two signals (..., T) that disregards their phase.

    With A and B the amplitude scalograms of the two, each resolution gives
    ||A - B|| / (||A|| + ||B||), which follows the loud parts, plus the mean of |log A - log B|,
    which follows the quiet ones. The loss is the mean over the resolutions.

    Args:
        wavelets: One for each resolution.
        hop_lengths: One for each resolution.
        eps: Added to the amplitudes. What is quieter than this hardly counts.
        reduction: "mean" or "sum" over the signals, or "none" for a loss per signal.
        options: Those of `CWT` from `sample_rate` on, except `learn`.

    Example:
        >>> loss = ScalogramLoss(sample_rate=16000, f_min=80)
        >>> x = torch.randn(2, 4000)
        >>> float(loss(-x, x)), bool(loss(2 * x, x) > 1)
        (0.0, True)
    """

    def __init__(
        self,
        wavelets: Sequence[Wavelet | str] = _RESOLUTIONS,
        *,
        hop_lengths: Sequence[int] = (32, 128, 512),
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
        self.eps = _checks.positive("eps", eps)
        self.reduction = _checks.choice("reduction", reduction, ("mean", "sum", "none"))
        self._scalograms = nn.ModuleList(
            Scalogram(wavelet, hop_length=hop, power=1, **options)
            for wavelet, hop in zip(wavelets, hop_lengths, strict=True)
        )

    def forward(self, input: Tensor, target: Tensor) -> Tensor:
        input, target = _checks.floating("input", input), _checks.floating("target", target)
        if input.shape != target.shape:
            raise ValueError(
                f"input has shape {tuple(input.shape)} and target {tuple(target.shape)}; "
                "crop or expand them to the same shape"
            )
        losses = []
        for scalogram in self._scalograms:
            a, b = (scalogram(x).flatten(input.ndim - 1) + self.eps for x in (input, target))
            apart, size_a, size_b = (torch.linalg.vector_norm(v, dim=-1) for v in (a - b, a, b))
            losses.append(apart / (size_a + size_b) + (a.log() - b.log()).abs().mean(-1))
        loss = torch.stack(losses).mean(0)
        return loss if self.reduction == "none" else getattr(loss, self.reduction)()
