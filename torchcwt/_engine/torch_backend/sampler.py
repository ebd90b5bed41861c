"""From the filtered bins of a group of rows to its columns and back, in ordinary operations."""

import numpy as np
import torch
from torch import Tensor

from ..._cyclic import take, wrap
from ..phases import phasor, shift
from ..planner import fast_length
from ..task import Group, Target
from .upsampler import Upsampler, centre_of


class Sampler:
    """The constants that carry out one group.

    Attributes:
        halves: Turns the bins of a real row into the input of `irfft`.
        chirps: The spectrum of the chirp, and the factor that follows it.
    """

    def __init__(self, group: Group, target: Target) -> None:
        self.group, band, low, width = group, group.band, group.low, group.width
        points, keep = group.points, group.keep
        self.halves = self.chirps = None
        self._upsampler = Upsampler(group, target) if group.factor > 1 else None

        def constant(array: np.ndarray) -> Tensor:
            kind = target.dtype.to_complex() if np.iscomplexobj(array) else target.dtype
            return torch.from_numpy(array).to(kind).to(target.device)

        if not points:
            # Bluestein: j m = (j^2 + m^2 - (m - j)^2) / 2 makes the sum a convolution.
            rate, size = group.rate / 2, fast_length(width + keep - 1)
            lags, columns = np.arange(1 - width, size + 1 - width), np.arange(keep)
            chirp = np.fft.fft(np.roll(phasor(-(lags**2), rate), 1 - width), norm="forward")
            self.chirps = constant(chirp), constant(phasor(columns * (columns + 2 * low), rate))
        elif band.real and group.factor == 1 and low + width <= points // 2 + 1:
            # The ends are made real here because CUDA's irfft may not ignore an imaginary part.
            weights = np.full((points // 2 + 1, 2), 0.5)
            weights[[0, -1 if points % 2 == 0 else 0]] = 1, 0
            self.halves = constant(weights)

    @property
    def padding(self) -> tuple[int, int]:
        """Where `sample` puts the bins among zeros, and how long it makes the whole."""
        group = self.group
        if self.chirps is not None:
            return 0, len(self.chirps[0])
        if self.halves is not None:
            return group.low, len(self.halves)
        start = group.low % group.points
        return start, -(-(start + group.width) // group.points) * group.points

    def sample(self, bins: Tensor, *, padded: bool = False) -> Tensor:
        """(..., segments, width) to the sum over bins at each point, or column if it interpolates.

        `padded` says that the bins lie among their zeros already.
        """
        group = self.group
        low = 0 if padded else group.low
        if self.chirps is not None:
            chirp, after = self.chirps
            spread = torch.fft.fft(bins, n=chirp.shape[0]) * chirp
            points = torch.fft.ifft(spread, norm="forward")[..., : group.keep] * after
        elif self.halves is not None:
            half = torch.view_as_real(wrap(bins, low, group.points // 2 + 1)) * self.halves
            points = torch.fft.irfft(torch.view_as_complex(half), n=group.points, norm="forward")
        else:
            # Sampling below the full rate is aliasing: bins a multiple of `points` apart add up.
            points = torch.fft.ifft(wrap(bins, low, group.points), norm="forward")
        if self._upsampler is not None:
            columns = self._upsampler.up(take(points, 0, group.keep))
            return columns.real if group.band.real else columns
        return take(points.real if group.band.real else points, 0, group.keep)

    def unsample(self, points: Tensor) -> Tensor:
        """The adjoint of `sample`. Missing points count as zeros."""
        group = self.group
        if self._upsampler is not None:
            points = self._upsampler.down(points)
        if 0 in points.stride():  # Some versions of MKL refuse an expanded tensor.
            points = points.contiguous()
        if self.chirps is not None:
            chirp, after = self.chirps
            spread = torch.fft.fft(points * after.conj(), n=chirp.shape[0]) * chirp.conj()
            return torch.fft.ifft(spread, norm="forward")[..., : group.width]
        transform = torch.fft.fft if self.halves is None else torch.fft.rfft
        return take(transform(wrap(points, 0, group.points)), group.low, group.width)


def twiddle(group: Group, dtype: torch.dtype) -> Tensor:
    factor = shift(group, dtype, centre_of(group))
    if not group.points:
        factor *= phasor(np.arange(group.width) ** 2, group.rate / 2)
    return torch.from_numpy(factor)
