"""From the signal to the spectra of its segments, and back."""

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from ..._cyclic import overlap_add
from ..extension import Extension
from ..task import Group, Segments


class Spectra:
    """One way to cut the signal into segments, and the groups that read them.

    Attributes:
        members: The indices of those groups.
        bins: The length of a spectrum: only its positive half, if that is all they read.
    """

    def __init__(self, segments: Segments, groups: Sequence[Group]) -> None:
        self.segments = segments
        self.members = [i for i, group in enumerate(groups) if group.segments == segments]
        own, half = [groups[i] for i in self.members], segments.size // 2 + 1
        self._one_sided = all(group.low + group.width <= half for group in own)
        self.bins = half if self._one_sided else segments.size
        # Leave room for a few rows at once.
        self._weight = max(segments.size, *(4 * (g.points or g.width + g.keep) for g in own))

    def chunks(self, batch: int, most: int) -> Iterator[tuple[slice, range]]:
        """Signals and segments to work on together, for blocks of `most` complex numbers."""
        number, fit = self.segments.number, max(1, most // self._weight)
        for items in even_slices(batch, max(1, fit // number)):
            for span in even_slices(number, fit):
                yield items, range(number)[span]

    def transform(self, x: Tensor, extension: Extension, span: range) -> Tensor:
        """(batch, length) to (batch, 1, segments, bins)."""
        start, size, step, _ = self.segments
        pieces = extension.take(x, start + span.start * step, (len(span) - 1) * step + size)
        pieces = pieces[:, None] if len(span) == 1 else pieces.unfold(-1, size, step)
        # An offset goes round the FFT, which would spread its rounding over all bins.
        mean = pieces.mean(-1, keepdim=True).detach()
        spectra = (torch.fft.rfft if self._one_sided else torch.fft.fft)(pieces - mean)
        spectra[..., :1].add_(mean, alpha=size)
        return spectra[:, None]

    def add_adjoint(
        self, total: Tensor, spectra: Tensor, extension: Extension, span: range
    ) -> None:
        """Add the adjoint of `transform` to `total`."""
        start, size, step, _ = self.segments
        if self._one_sided:  # irfft counts every bin twice, but for DC and Nyquist.
            twice, last = 2 * spectra.real[..., :: max(size // 2, 1)], (size + 1) // 2
            ends = twice[..., :1], spectra[..., 1:last], twice[..., 1 : 2 - size % 2]
            pieces = torch.fft.irfft(torch.cat(ends, -1), n=size, norm="forward") / 2
        else:
            pieces = torch.fft.ifft(spectra, norm="forward").real
        extension.add(total, overlap_add(pieces[:, 0], step), start + span.start * step)


def even_slices(total: int, most: int) -> list[slice]:
    """The fewest equal parts of `total` that are at most `most`."""
    size = -(-total // -(-total // most))
    return [slice(start, start + size) for start in range(0, total, size)]
