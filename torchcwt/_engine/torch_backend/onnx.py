"""The plain path for ONNX, which has no complex numbers: real and imaginary parts on axis 0."""

from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from ..._cyclic import take, wrap
from .sampler import Sampler


def exporting() -> bool:
    return torch.compiler.is_compiling() and torch.onnx.is_in_onnx_export()


def analyse(
    samplers: Sequence[Sampler], filters: Sequence[Tensor], x: Tensor, complex_output: bool
) -> list[Tensor]:
    """`x` is one period."""
    outputs: dict[int, list[Tensor]] = {}
    spectra = {}
    for sampler, rows in zip(samplers, filters, strict=True):
        group = sampler.group
        if group.segments not in spectra:
            piece = take(x, group.segments.start, group.segments.size)[:, None]
            mean, size = piece.mean(-1, keepdim=True), group.segments.size
            spectrum = _fft(torch.stack([piece - mean, torch.zeros_like(piece)]))
            spectra[group.segments] = spectrum + F.pad(
                size * mean[None], (0, size - 1, *[0] * 5, 1)
            )
        bins = _times(take(spectra[group.segments], group.low, group.width), rows, group.bins)
        if sampler.chirps is None:
            points = take(_fft(wrap(bins, group.low, group.points), inverse=True), 0, group.keep)
        else:
            chirp, after = sampler.chirps
            spread = _times(_fft(wrap(bins, 0, len(chirp))), chirp)
            points = _times(_fft(spread, inverse=True)[..., : group.keep], after)
        if group.band.real:
            points = torch.stack([points[0], torch.zeros_like(points[0])])
        outputs.setdefault(group.band.output, []).append(points)
    joined = [torch.cat(pieces, 2) for pieces in outputs.values()]
    return [_complex(pair) if complex_output else pair[0] for pair in joined]


def _complex(pair: Tensor) -> Tensor:
    return torch.view_as_complex(pair.movedim(0, -1).contiguous())


def _times(pair: Tensor, factor: Tensor, bins: slice = slice(None)) -> Tensor:
    (a, b), (c, d) = pair.unbind(), torch.view_as_real(factor)[..., bins, :].unbind(-1)
    return torch.stack([a * c - b * d, a * d + b * c])


def _fft(pair: Tensor, inverse: bool = False) -> Tensor:
    # In float32, onnxruntime is up to 0.4% off unless the size is a power of two.
    size = pair.shape[-1]
    values = _complex(pair.double() if size & (size - 1) else pair)
    result = torch.fft.ifft(values, norm="forward") if inverse else torch.fft.fft(values)
    return torch.view_as_real(result).movedim(-1, 0).to(pair.dtype)
