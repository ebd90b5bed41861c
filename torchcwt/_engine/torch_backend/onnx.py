"""The forward transform for export to ONNX, which has no complex numbers.

Here a complex tensor (...) is a real tensor (2, ...) of its real and imaginary parts, which is
called a pair. Only the FFTs see complex views, since the exporter can translate those.
"""

from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from ..._cyclic import take, wrap
from ..band_plan import OverlapSaveBlocks
from .sampler import Sampler


def analyse(
    samplers: Sequence[Sampler], filters: Sequence[Tensor], x: Tensor, complex_output: bool
) -> list[Tensor]:
    """Filter the extended signals `x` (batch, period), and return (batch, rows, columns) each."""
    outputs: dict[int, list[Tensor]] = {}
    spectra = {}
    for sampler, band_filters in zip(samplers, filters, strict=True):
        plan = sampler.band_plan
        if plan.blocks not in spectra:
            spectra[plan.blocks] = _spectrum(x, plan.blocks)
        bins = take(spectra[plan.blocks], plan.first_bin, plan.n_bins)
        bins = _multiply(bins, band_filters, plan.bin_slice)
        if sampler.chirps is None:  # Both branches are those of `Sampler.sample`, on pairs.
            points = _fft(wrap(bins, plan.first_bin, sampler.fft_size), inverse=True)
            points = take(points, 0, plan.n_points)
        else:
            chirp_spectrum, final_chirp = sampler.chirps
            product = _multiply(_fft(wrap(bins, 0, sampler.fft_size)), chirp_spectrum)
            points = _multiply(_fft(product, inverse=True)[..., : plan.n_points], final_chirp)
        if plan.band.real:
            points = torch.stack([points[0], torch.zeros_like(points[0])])
        outputs.setdefault(plan.band.output, []).append(points)
    pairs = [torch.cat(bands, 2) for bands in outputs.values()]
    return [_as_complex(pair) if complex_output else pair[0] for pair in pairs]


def _spectrum(x: Tensor, blocks: OverlapSaveBlocks) -> Tensor:
    """Return the FFT of the single block, as a pair (2, batch, 1, size)."""
    block = take(x, blocks.start, blocks.size)[:, None]
    # The mean bypasses the FFT, which would spread its rounding error over all bins.
    mean = block.mean(-1, keepdim=True)
    spectrum = _fft(torch.stack([block - mean, torch.zeros_like(block)]))
    to_real_part_of_dc = 0, blocks.size - 1, 0, 0, 0, 0, 0, 1
    return spectrum + F.pad(blocks.size * mean[None], to_real_part_of_dc)


def _as_complex(pair: Tensor) -> Tensor:
    """Turn a pair (2, ...) into a complex tensor (...)."""
    return torch.view_as_complex(pair.movedim(0, -1).contiguous())


def _multiply(pair: Tensor, factor: Tensor, bins: slice = slice(None)) -> Tensor:
    """Multiply a pair by the complex `factor[..., bins]`."""
    (a, b), (c, d) = pair.unbind(), torch.view_as_real(factor)[..., bins, :].unbind(-1)
    return torch.stack([a * c - b * d, a * d + b * c])


def _fft(pair: Tensor, inverse: bool = False) -> Tensor:
    """Transform a pair along its last axis, with no normalisation in either direction."""
    # In float32, onnxruntime is up to 0.4% off unless the size is a power of two.
    size = pair.shape[-1]
    values = _as_complex(pair.double() if size & (size - 1) else pair)
    result = torch.fft.ifft(values, norm="forward") if inverse else torch.fft.fft(values)
    return torch.view_as_real(result).movedim(-1, 0).to(pair.dtype)
