"""From one period of the signal to the bins that each group reads, and back."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..._cyclic import overlap_add, take, wrap
from ..task import Group, Segments


def gather(groups: Sequence[Group], x: Tensor) -> list[Tensor]:
    """(batch, period) to each group's bins, (batch, 1, segments, width)."""
    spectra: dict[tuple[Segments, bool], Tensor] = {}
    bins = []
    for group in groups:
        start, size, step, number = segments = group.segments
        one_sided = _one_sided(group)
        if (segments, one_sided) not in spectra:
            pieces = take(x, start, (number - 1) * step + size)
            pieces = pieces[:, None] if number == 1 else pieces.unfold(-1, size, step)
            transform = torch.fft.rfft if one_sided else torch.fft.fft
            spectra[segments, one_sided] = transform(pieces[:, None])
        bins.append(take(spectra[segments, one_sided], group.low, group.width))
    return bins


def scatter(groups: Sequence[Group], bins: Sequence[Tensor], period: int) -> Tensor:
    """The adjoint of `gather`."""
    spectra: dict[tuple[Segments, bool], Tensor] = {}
    for group, values in zip(groups, bins, strict=True):
        size, one_sided = group.segments.size, _one_sided(group)
        spectrum = wrap(values[:, 0], group.low, size // 2 + 1 if one_sided else size)
        earlier = spectra.get((group.segments, one_sided))
        spectra[group.segments, one_sided] = spectrum if earlier is None else earlier + spectrum
    x = bins[0].real.new_zeros(())
    for ((start, size, step, _), one_sided), spectrum in spectra.items():
        if one_sided:  # irfft counts every bin twice, but for DC and Nyquist.
            twice, last = 2 * spectrum.real[..., :: max(size // 2, 1)], (size + 1) // 2
            ends = twice[..., :1], spectrum[..., 1:last], twice[..., 1 : 2 - size % 2]
            pieces = torch.fft.irfft(torch.cat(ends, -1), n=size, norm="forward") / 2
        else:
            pieces = torch.fft.ifft(spectrum, norm="forward").real
        x = x + wrap(overlap_add(pieces, step), start, period)
    return x


def _one_sided(group: Group) -> bool:
    return group.low + group.width <= group.segments.size // 2 + 1
