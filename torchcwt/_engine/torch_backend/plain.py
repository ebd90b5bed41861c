"""Each group in one go, in operations that a tracer can follow."""

import torch
from torch import Tensor

from .sampler import Sampler


def render(sampler: Sampler, filters: Tensor, bins: Tensor, complex_output: bool) -> Tensor:
    """A group's bins and its filters to its rows."""
    columns = sampler.sample(bins * filters[:, None])[:, :, 0]
    if complex_output and sampler.group.band.real:
        return torch.complex(columns, torch.zeros_like(columns))
    return columns


def collect(
    sampler: Sampler, rows: Tensor, filters: Tensor | None, bins: Tensor | None
) -> tuple[Tensor | None, Tensor | None]:
    """The adjoints of `render`: in its bins given `filters`, and in its filters given `bins`."""
    spectra = sampler.unsample((rows.real if sampler.group.band.real else rows)[:, :, None])
    return (
        None if filters is None else (spectra * filters[:, None].conj()).sum(1, keepdim=True),
        None if bins is None else (spectra * bins.conj()).sum((0, 2)),
    )
