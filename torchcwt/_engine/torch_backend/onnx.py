"""The transform and its adjoint by FFTs, for export to ONNX, which has no complex numbers.

This serves `CWT` and `ICWT` at one length. A `Scalogram` comes here only if it has a row that rings
for too long at Nyquist to be a convolution.

Here a complex tensor (...) is a real tensor (2, ...) of its real and imaginary parts, which is
called a pair. Only the FFTs see complex views, since the exporter can translate those.
"""

from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from ..._cyclic import take, wrap
from ..band_plan import OverlapSaveBlocks
from ..extension import Extension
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
    return [as_complex(pair) if complex_output else pair[0] for pair in pairs]


def adjoint(
    samplers: Sequence[Sampler],
    filters: Sequence[Tensor],
    by_band: Sequence[Tensor],
    extension: Extension,
) -> Tensor:
    """Apply the adjoint of `analyse` and of the extension, and return (batch, length).

    `by_band` has each band's pair, with its first two axes merged: (2 * batch, rows, columns).
    """
    spectra: dict[OverlapSaveBlocks, Tensor] = {}
    for sampler, band_filters, columns in zip(samplers, filters, by_band, strict=True):
        plan, points = sampler.band_plan, columns.unflatten(0, (2, -1))
        if plan.band.real:
            points = torch.stack([points[0], torch.zeros_like(points[0])])
        if sampler.chirps is None:  # Both branches are those of `Sampler.adjoint`, on pairs.
            bins = take(_fft(wrap(points, 0, sampler.fft_size)), plan.first_bin, plan.n_bins)
        else:
            chirp_spectrum, final_chirp = sampler.chirps
            points = wrap(_multiply(points, final_chirp, conjugate=True), 0, sampler.fft_size)
            product = _multiply(_fft(points), chirp_spectrum, conjugate=True)
            bins = _fft(product, inverse=True)[..., : plan.n_bins]
        bins = _multiply(bins, band_filters, plan.bin_slice, conjugate=True).sum(2)
        spectrum = wrap(bins, plan.first_bin, plan.blocks.size)
        spectra[plan.blocks] = (
            spectrum + spectra[plan.blocks] if plan.blocks in spectra else spectrum
        )
    blocks = [(own.start, _fft(spectrum, inverse=True)[0]) for own, spectrum in spectra.items()]
    total = blocks[0][1].new_zeros(blocks[0][1].shape[0], extension.length)
    for start, block in blocks:
        extension.add_adjoint(total, block, start)
    return total


def filter_spectrum(y: Tensor, gains: Tensor) -> Tensor:
    """Multiply the spectrum of `y` (batch, n) by the real `gains` (n // 2 + 1,): (batch, n)."""
    size = y.shape[-1]
    both_sides = torch.cat([gains, gains[1 : (size + 1) // 2].flip(0)])
    spectrum = _fft(torch.stack([y, torch.zeros_like(y)]))
    return _fft(spectrum * both_sides, inverse=True)[0] / size


def as_pair(c: Tensor) -> Tensor:
    """Turn a real or a complex tensor (...) into a pair (2, ...)."""
    if c.is_complex():
        return torch.view_as_real(c).movedim(-1, 0)
    return torch.stack([c, torch.zeros_like(c)])


def _spectrum(x: Tensor, blocks: OverlapSaveBlocks) -> Tensor:
    """Return the FFT of the single block, as a pair (2, batch, 1, size)."""
    block = take(x, blocks.start, blocks.size)[:, None]
    # The mean bypasses the FFT, which would spread its rounding error over all bins.
    mean = block.mean(-1, keepdim=True)
    spectrum = _fft(torch.stack([block - mean, torch.zeros_like(block)]))
    to_real_part_of_dc = 0, blocks.size - 1, 0, 0, 0, 0, 0, 1
    return spectrum + F.pad(blocks.size * mean[None], to_real_part_of_dc)


def as_complex(pair: Tensor) -> Tensor:
    """Turn a pair (2, ...) into a complex tensor (...)."""
    return torch.view_as_complex(pair.movedim(0, -1).contiguous())


def _multiply(
    pair: Tensor, factor: Tensor, bins: slice = slice(None), *, conjugate: bool = False
) -> Tensor:
    """Multiply a pair by the complex `factor[..., bins]`, or by its conjugate."""
    (a, b), (c, d) = pair.unbind(), torch.view_as_real(factor)[..., bins, :].unbind(-1)
    d = -d if conjugate else d
    return torch.stack([a * c - b * d, a * d + b * c])


def _fft(pair: Tensor, inverse: bool = False) -> Tensor:
    """Transform a pair along its last axis, with no normalisation in either direction."""
    # In float32, onnxruntime is up to 0.4% off unless the size is a power of two.
    size = pair.shape[-1]
    values = as_complex(pair.double() if size & (size - 1) else pair)
    result = torch.fft.ifft(values, norm="forward") if inverse else torch.fft.fft(values)
    return torch.view_as_real(result).movedim(-1, 0).to(pair.dtype)
