"""The FFT of one block that spans the signal, laid out for the groups of a dense plan."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ..._cache import Cache
from ..extension import Extension
from .dense_layout import RowGroup


class DenseSpectrum:
    """Turns signals into the slots of all groups that read one block, and applies the adjoint.

    The slots of those groups are concatenated, as (batch, n_slots). Those of one group have the
    shape (batch, 1, n_layers, ifft_size).

    Attributes:
        groups: The groups whose rows share their slots.
        small_groups: Consecutive groups after those, in which each row has slots of its own. These
            lie as the groups' filters do, so one product filters them all.
        small_slots: Where the slots of `small_groups` are.
    """

    def __init__(self, groups: Sequence[RowGroup], n_small: int, device: torch.device) -> None:
        n_large, self._device = len(groups) - n_small, device
        self.groups, self.small_groups = groups[:n_large], groups[n_large:]
        self._start, self._size, _, _ = groups[0].band_plans[0].blocks
        shared = [group.bins() for group in self.groups]
        bins = np.concatenate(
            [*shared, *(np.tile(g.bins(), g.shape[0]) for g in self.small_groups)]
        )
        self.n_slots, self._counts = len(bins), [*map(len, shared)]
        self.small_slots = slice(sum(self._counts), self.n_slots)
        # If each group's slots are the spectrum's first bins, they need no gather. If they are the
        # whole spectrum of a single group, the adjoint needs no scatter either.
        self._are_views = not n_small and all(np.array_equal(b, np.arange(len(b))) for b in shared)
        self._is_spectrum = self._are_views and self._counts == [self._size]
        self._bins = torch.from_numpy(bins).to(device)
        self._sample_indices: Cache[Extension, Tensor] = Cache(max_entries=4)

    def gather(self, spectrum: Tensor) -> tuple[list[Tensor], Tensor]:
        """Turn `spectrum` (batch, size) into the slots of each of `groups`, and `small_slots`."""
        if self._are_views:
            return self._shaped([spectrum[:, :count] for count in self._counts]), spectrum[:, :0]
        slots = torch.view_as_complex(torch.view_as_real(spectrum).index_select(1, self._bins))
        return self.split(slots), slots[:, self.small_slots]

    def split(self, slots: Tensor) -> list[Tensor]:
        """Return a view of `slots` for each of `groups`."""
        *parts, _ = slots.split([*self._counts, self.n_slots - sum(self._counts)], 1)
        return self._shaped(parts)

    def transform(self, x: Tensor, extension: Extension) -> Tensor:
        """Return the block's spectrum (batch, size) for the signals `x` (batch, length)."""
        index = self._samples(extension)
        block = (
            extension.read(x, self._start, self._size)
            if index is None
            else x.index_select(1, index)
        )
        # The mean bypasses the FFT, which would spread its rounding error over all bins.
        mean = block.mean(-1, keepdim=True)
        spectrum = torch.fft.fft(block - mean)
        spectrum.real[:, :1].add_(mean, alpha=self._size)
        return spectrum

    def add_adjoint(self, total: Tensor, slots: Tensor, extension: Extension) -> None:
        """Add the adjoint of `transform` and `gather` of `slots` to `total` (batch, length)."""
        spectrum = slots
        if not self._is_spectrum:
            spectrum = slots.new_zeros(len(slots), self._size)
            torch.view_as_real(spectrum).index_add_(1, self._bins, torch.view_as_real(slots))
        block = torch.fft.ifft(spectrum, norm="forward").real
        if (index := self._samples(extension)) is None:
            extension.add_adjoint(total, block, self._start)
        else:
            total.index_add_(1, index, block)

    def _shaped(self, parts: Sequence[Tensor]) -> list[Tensor]:
        pairs = zip(parts, self.groups, strict=True)
        return [part.unflatten(1, (1, group.n_layers, -1)) for part, group in pairs]

    def _samples(self, extension: Extension) -> Tensor | None:
        """Return which sample (size,) each of the block's is, if the signal is mirrored.

        One gather then replaces several copies. The indices are made on the device.
        """

        def build(extension: Extension) -> Tensor:
            index = torch.arange(extension.length, device=self._device)
            return extension.read(index, self._start, self._size)

        steps = {run.step for run in extension.runs}
        if steps != {1, -1} or extension.nonzero_length < extension.period:
            return None
        return self._sample_indices.get(extension, build)
