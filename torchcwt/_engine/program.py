"""The groups of one transform, and the plain way to run them: each group in one go."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._cyclic import overlap_add, take, wrap
from .group import Group, sample, unsample
from .layout import Frames


class Program(NamedTuple):
    period: int
    groups: tuple[Group, ...]
    complex_output: bool
    blocked: bool  # Planned for the CPU, with segments and interpolation.


def gather(program: Program, x: Tensor) -> list[Tensor]:
    """One period (batch, period) to each group's band, (batch, 1, segments, width)."""
    spectra: dict[tuple[Frames, bool], Tensor] = {}
    bands = []
    for group in program.groups:
        start, size, step, segments = frames = group.frames
        one_sided = _one_sided(group)
        if (frames, one_sided) not in spectra:
            pieces = take(x, start, (segments - 1) * step + size)
            pieces = pieces[:, None] if segments == 1 else pieces.unfold(-1, size, step)
            transform = torch.fft.rfft if one_sided else torch.fft.fft
            spectra[frames, one_sided] = transform(pieces[:, None])
        bands.append(take(spectra[frames, one_sided], group.low, group.width))
    return bands


def scatter(program: Program, bands: Sequence[Tensor]) -> Tensor:
    """The adjoint of `gather`."""
    spectra: dict[tuple[Frames, bool], Tensor] = {}
    for group, band in zip(program.groups, bands, strict=True):
        size, one_sided = group.frames.size, _one_sided(group)
        spectrum = wrap(band[:, 0], group.low, size // 2 + 1 if one_sided else size)
        earlier = spectra.get((group.frames, one_sided))
        spectra[group.frames, one_sided] = spectrum if earlier is None else earlier + spectrum
    x = bands[0].real.new_zeros(())
    for ((start, size, step, _), one_sided), spectrum in spectra.items():
        if one_sided:  # irfft counts every bin twice, but for DC and Nyquist.
            twice, last = 2 * spectrum.real[..., :: max(size // 2, 1)], (size + 1) // 2
            ends = twice[..., :1], spectrum[..., 1:last], twice[..., 1 : 2 - size % 2]
            pieces = torch.fft.irfft(torch.cat(ends, -1), n=size, norm="forward") / 2
        else:
            pieces = torch.fft.ifft(spectrum, norm="forward").real
        x = x + wrap(overlap_add(pieces, step), start, program.period)
    return x


def _one_sided(group: Group) -> bool:
    return group.low + group.width <= group.frames.size // 2 + 1


def render(program: Program, filters: Sequence[Tensor], bands: Sequence[Tensor]) -> list[Tensor]:
    """Each group's band and its filters (rows, width) to the outputs."""
    outputs: list[list[Tensor]] = [[] for _ in range(program.groups[-1].output + 1)]
    for group, rows, band in zip(program.groups, filters, bands, strict=True):
        columns = sample(group, band * rows[:, None])[:, :, 0]
        if program.complex_output and group.real:
            columns = torch.complex(columns, torch.zeros_like(columns))
        outputs[group.output].append(columns)
    return [torch.cat(pieces, 1) for pieces in outputs]


def collect(
    program: Program,
    outputs: Sequence[Tensor],
    filters: Sequence[Tensor] | None,
    bands: Sequence[Tensor] | None,
) -> tuple[list[Tensor], list[Tensor]]:
    """The adjoints of `render`: in its bands given `filters`, and in its filters given `bands`."""
    for_bands, for_filters = [], []
    for i, (group, rows) in enumerate(zip(program.groups, rows_of(program, outputs), strict=True)):
        spectra = unsample(group, (rows.real if group.real else rows)[:, :, None])
        if filters is not None:
            for_bands.append((spectra * filters[i][:, None].conj()).sum(1, keepdim=True))
        if bands is not None:
            for_filters.append((spectra * bands[i].conj()).sum((0, 2)))
    return for_bands, for_filters


def rows_of(program: Program, outputs: Sequence[Tensor]) -> list[Tensor]:
    """Views of the outputs, one per group."""
    views, used = [], [0] * len(outputs)
    for group in program.groups:
        views.append(outputs[group.output].narrow(1, used[group.output], group.rows))
        used[group.output] += group.rows
    return views
