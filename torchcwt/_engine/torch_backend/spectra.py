"""The FFTs of a signal's blocks, and their adjoint."""

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from ..._cyclic import overlap_add
from ..band_plan import BandPlan, OverlapSaveBlocks
from ..extension import Extension
from ..sizes import ceil_div


class BlockSpectra:
    """One way to cut the signal into blocks, which several bands may share.

    Attributes:
        readers: The indices of the band plans that use these blocks.
        n_bins: The length of a spectrum. It has only the positive half if they read no more.
    """

    def __init__(self, blocks: OverlapSaveBlocks, band_plans: Sequence[BandPlan]) -> None:
        self.blocks = blocks
        self.readers = [i for i, plan in enumerate(band_plans) if plan.blocks == blocks]
        plans, half = [band_plans[i] for i in self.readers], blocks.size // 2 + 1
        self._one_sided = all(plan.first_bin + plan.n_bins <= half for plan in plans)
        self.n_bins = half if self._one_sided else blocks.size
        # The workspace of a block leaves room to work on four rows at once.
        longest_row = max(plan.ifft_size or plan.n_bins + plan.n_points for plan in plans)
        self._workspace_per_block = max(blocks.size, 4 * longest_row)

    def chunks(self, batch_size: int, workspace: int) -> Iterator[tuple[slice, range]]:
        """Yield the signals and the blocks to work on together, in `workspace` complex numbers."""
        n_blocks, at_once = self.blocks.n_blocks, max(1, workspace // self._workspace_per_block)
        for signals in even_slices(batch_size, max(1, at_once // n_blocks)):
            for blocks in even_slices(n_blocks, at_once):
                yield signals, range(n_blocks)[blocks]

    def transform(self, x: Tensor, extension: Extension, which: range) -> Tensor:
        """Return the spectra (batch, 1, len(which), n_bins) of blocks of `x` (batch, length)."""
        start, size, step, _ = self.blocks
        samples = extension.read(x, start + which.start * step, (len(which) - 1) * step + size)
        blocks = samples[:, None] if len(which) == 1 else samples.unfold(-1, size, step)
        # The mean bypasses the FFT, which would spread its rounding error over all bins.
        mean = blocks.mean(-1, keepdim=True).detach()
        spectra = (torch.fft.rfft if self._one_sided else torch.fft.fft)(blocks - mean)
        spectra[..., :1].add_(mean, alpha=size)
        return spectra[:, None]

    def add_adjoint(
        self, total: Tensor, spectra: Tensor, extension: Extension, which: range
    ) -> None:
        """Apply the adjoint of `transform` to `spectra`, and add it to `total` (batch, length)."""
        start, size, step, _ = self.blocks
        if (
            self._one_sided
        ):  # `irfft` counts every bin twice but DC and Nyquist, so they are doubled.
            doubled = 2 * spectra.real[..., :: max(size // 2, 1)]
            dc, nyquist = doubled[..., :1], doubled[..., 1 : 2 - size % 2]
            half = torch.cat([dc, spectra[..., 1 : (size + 1) // 2], nyquist], -1)
            blocks = torch.fft.irfft(half, n=size, norm="forward") / 2
        else:
            blocks = torch.fft.ifft(spectra, norm="forward").real
        extension.add_adjoint(total, overlap_add(blocks[:, 0], step), start + which.start * step)


def even_slices(total: int, max_size: int) -> list[slice]:
    """Cut `total` items into the fewest slices of at most `max_size`, of about equal size."""
    size = ceil_div(total, ceil_div(total, max_size))
    return [slice(start, start + size) for start in range(0, total, size)]
