"""Evaluating filtered bins at evenly spaced times, and the adjoint of that.

Usually this is an inverse FFT. If that is shorter than the range of bins, the bins are aliased onto
it first, which is how a hop is computed. For any other spacing it is Bluestein's chirp z-transform:
the identity j m = (j^2 + m^2 - (m - j)^2) / 2 turns the sum over bins j at point m into a
convolution with a chirp, which FFTs of a fast size compute.
"""

import numpy as np
import torch
from torch import Tensor

from ..._cyclic import take, wrap
from ..band_plan import BandPlan
from ..plan_spec import ExecutionTarget
from ..sizes import ceil_div, fast_length
from ..twiddles import filter_twiddle, phasor
from .upsampler import Upsampler, centre_bin


class Sampler:
    """Turns the filtered bins of one band into its points, or into its interpolated columns.

    Attributes:
        fft_size: The size of the inverse FFT, or of the chirp z-transform's FFTs.
        chirps: For a chirp z-transform, the spectrum (fft_size,) of the chirp that it convolves
            with, and the chirp (n_points,) that multiplies the result.
    """

    def __init__(self, band_plan: BandPlan, target: ExecutionTarget) -> None:
        self.band_plan = band_plan
        first_bin, n_bins, n_points = band_plan.first_bin, band_plan.n_bins, band_plan.n_points
        self.fft_size = size = band_plan.ifft_size or fast_length(n_bins + n_points - 1)
        self.chirps = self._irfft_weights = None
        self._upsampler = Upsampler(band_plan, target) if band_plan.is_interpolated else None

        def constant(array: np.ndarray) -> Tensor:
            dtype = target.dtype.to_complex() if np.iscomplexobj(array) else target.dtype
            return torch.from_numpy(array).to(dtype).to(target.device)

        if band_plan.is_chirp_z:
            cycles = band_plan.cycles_per_point / 2
            lags, points = np.arange(1 - n_bins, size + 1 - n_bins), np.arange(n_points)
            spectrum = np.fft.fft(np.roll(phasor(-(lags**2), cycles), 1 - n_bins), norm="forward")
            final_chirp = phasor(points * (points + 2 * first_bin), cycles)
            self.chirps = constant(spectrum), constant(final_chirp)
        elif band_plan.band.real and not self._upsampler and first_bin + n_bins <= size // 2 + 1:
            # The filter of a real row is doubled, and `irfft` counts all bins twice but for DC and
            # Nyquist. Those two are made real, as CUDA's `irfft` may not ignore an imaginary part.
            weights = np.full((size // 2 + 1, 2), 0.5)
            weights[[0, -1 if size % 2 == 0 else 0]] = 1, 0
            self._irfft_weights = constant(weights)

    @property
    def padded_layout(self) -> tuple[int, int]:
        """The index of the first bin, and the total length, of the `padded` input of `sample`."""
        if self.chirps is not None:
            return 0, self.fft_size
        if self._irfft_weights is not None:
            return self.band_plan.first_bin, len(self._irfft_weights)
        start = self.band_plan.first_bin % self.fft_size
        return start, ceil_div(start + self.band_plan.n_bins, self.fft_size) * self.fft_size

    def sample(self, bins: Tensor, *, padded: bool = False) -> Tensor:
        """Turn `bins` (..., n_bins) into (..., n_points), or (..., n_columns) if interpolated.

        With `padded`, the bins already lie among zeros as `padded_layout` says, which saves a copy.
        """
        plan, size = self.band_plan, self.fft_size
        first_bin = 0 if padded else plan.first_bin
        if self.chirps is not None:
            chirp_spectrum, final_chirp = self.chirps
            product = torch.fft.fft(bins, n=size) * chirp_spectrum
            points = torch.fft.ifft(product, norm="forward")[..., : plan.n_points] * final_chirp
        elif self._irfft_weights is not None:
            half = torch.view_as_real(wrap(bins, first_bin, size // 2 + 1)) * self._irfft_weights
            points = torch.fft.irfft(torch.view_as_complex(half), n=size, norm="forward")
        else:
            points = torch.fft.ifft(wrap(bins, first_bin, size), norm="forward")
        if self._upsampler is not None:
            columns = self._upsampler.interpolate(take(points, 0, plan.n_points))
            return columns.real if plan.band.real else columns
        return take(points.real if plan.band.real else points, 0, plan.n_points)

    def adjoint(self, points: Tensor) -> Tensor:
        """Apply the adjoint of `sample`, and return (..., n_bins). Missing points count as 0."""
        plan, size = self.band_plan, self.fft_size
        if self._upsampler is not None:
            points = self._upsampler.adjoint(points)
        if 0 in points.stride():  # Some versions of MKL refuse an expanded tensor.
            points = points.contiguous()
        if self.chirps is not None:
            chirp_spectrum, final_chirp = self.chirps
            product = torch.fft.fft(points * final_chirp.conj(), n=size) * chirp_spectrum.conj()
            return torch.fft.ifft(product, norm="forward")[..., : plan.n_bins]
        transform = torch.fft.fft if self._irfft_weights is None else torch.fft.rfft
        return take(transform(wrap(points, 0, size)), plan.first_bin, plan.n_bins)


def twiddle(band_plan: BandPlan, dtype: torch.dtype) -> Tensor:
    """Return `Plan.twiddle`. For a chirp z-transform it includes the chirp on the bins."""
    factors = filter_twiddle(band_plan, dtype, centre_bin(band_plan))
    if band_plan.is_chirp_z:
        factors *= phasor(np.arange(band_plan.n_bins) ** 2, band_plan.cycles_per_point / 2)
    return torch.from_numpy(factors)
