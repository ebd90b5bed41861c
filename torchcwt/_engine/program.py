"""The groups of one transform, and the plain way to run them: each group in one go."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._cyclic import overlap_add, take, wrap
from .group import Group, sample, unsample
from .layout import Frames

Filters = Sequence[Tensor] | None
"""Per group, (rows, width). None if the bands are filtered already and have an axis of rows."""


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
        one_sided = group.low + group.width <= size // 2 + 1
        if (frames, one_sided) not in spectra:
            pieces = take(x, start, (segments - 1) * step + size)
            pieces = pieces[:, None] if segments == 1 else pieces.unfold(-1, size, step)
            transform = torch.fft.rfft if one_sided else torch.fft.fft
            spectra[frames, one_sided] = transform(pieces[:, None])
        bands.append(take(spectra[frames, one_sided], group.low, group.width))
    return bands


def scatter(program: Program, bands: Sequence[Tensor]) -> Tensor:
    """The adjoint of `gather`."""
    spectra: dict[Frames, Tensor] = {}
    for group, band in zip(program.groups, bands, strict=True):
        spectrum = wrap(band[:, 0], group.low, group.frames.size)
        earlier = spectra.get(group.frames)
        spectra[group.frames] = spectrum if earlier is None else earlier + spectrum
    x = bands[0].real.new_zeros(())
    for frames, spectrum in spectra.items():
        pieces = torch.fft.ifft(spectrum, norm="forward").real
        x = x + wrap(overlap_add(pieces, frames.step), frames.start, program.period)
    return x


def render(program: Program, filters: Filters, bands: Sequence[Tensor]) -> list[Tensor]:
    """Each group's band to the outputs, each (batch, rows, columns)."""
    outputs: list[list[Tensor]] = [[] for _ in range(program.groups[-1].output + 1)]
    for i, (group, band) in enumerate(zip(program.groups, bands, strict=True)):
        rows = sample(group, band if filters is None else band * filters[i][:, None])[:, :, 0]
        if program.complex_output and group.real:
            rows = torch.complex(rows, torch.zeros_like(rows))
        outputs[group.output].append(rows)
    return [torch.cat(pieces, 1) for pieces in outputs]


def collect(program: Program, filters: Filters, outputs: Sequence[Tensor]) -> list[Tensor]:
    """The adjoint of `render`."""
    bands = []
    for i, (group, rows) in enumerate(zip(program.groups, rows_of(program, outputs), strict=True)):
        band = unsample(group, (rows.real if group.real else rows)[:, :, None])
        if filters is not None:
            band = (band * filters[i][:, None].conj()).sum(1, keepdim=True)
        bands.append(band)
    return bands


def rows_of(program: Program, outputs: Sequence[Tensor]) -> list[Tensor]:
    """Views of the outputs, one per group."""
    views, used = [], [0] * len(outputs)
    for group in program.groups:
        views.append(outputs[group.output].narrow(1, used[group.output], group.rows))
        used[group.output] += group.rows
    return views
