"""Causal rows: finite minimum-phase filters with the magnitude of the ordinary ones."""

import math
from itertools import groupby

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from .._cyclic import reverse, wrap
from .design import BLEND, BLEND_EDGE, Bins, Design, Rows, nyquist_blend, squared
from .phase import circle, difference_gain, minimum_phase

# No causal filter is zero on a band (Paley-Wiener), so stop bands are lifted to this part of the
# peak. A lower floor would mean a longer delay.
_FLOOR = 5e-4
_CUT = 1e-5  # The taps that are dropped add up to this part of the peak.


def cepstrum_sizes(design: Design) -> np.ndarray:
    """For every row, an FFT size that its minimum-phase filter fits into twice."""
    centres = np.array([design.edge["residual"], *design.centres, design.edge["scaling"]])
    reach = design.profile.reach("wavelet", 1e-5)
    return 2 ** np.ceil(np.log2(8 * ((reach.behind + reach.ahead) / centres + 8 * BLEND)))


def grids(design: Design, sizes: np.ndarray, device: torch.device) -> tuple[Bins, ...]:
    """The bins that each run of rows is factorised on."""
    result = []
    for (kind, size), run in groupby(range(len(sizes)), lambda r: (design.kind(r), int(sizes[r]))):
        members = list(run)
        omega = circle(size)[: math.ceil(BLEND_EDGE * size)]
        window = nyquist_blend(omega)
        window[0] = 0.5 if design.is_real(members[0]) else 1  # A real row is added to its image.
        values = None if kind == "wavelet" else design.compensation(kind, omega).to(device)
        band = size, 0, len(omega), omega.to(device), window.to(device), values
        chunk = max(1, 2**20 // size)
        for start in members[::chunk]:
            result.append(Bins(start, min(start + chunk, members[-1] + 1), *band))
    return tuple(result)


def taps(
    design: Design, rows: Rows, grids: tuple[Bins, ...], lengths: list[int] | None
) -> tuple[Tensor, ...]:
    """Every row's impulse response, cut to `lengths` or else to where it has died out."""
    result = []
    for bins in grids:
        kind = design.kind(bins.start)
        if kind == "wavelet":
            index = slice(bins.start - 1, bins.stop - 1)
            centre, height = rows.centre[index, None], rows.height[index, None]
        else:
            centre = bins.omega.new_full((1, 1), design.edge[kind])
            height = bins.omega.new_full((1, 1), design.edge_gain[kind])
        responses = _factorise(design, rows, bins, centre, height)
        for i, row in enumerate(range(bins.start, bins.stop)):
            length = (
                lengths[row] if lengths else _length(responses[i] / height[i], kind != "scaling")
            )
            response = responses[i, : length - 1]
            # The zero at DC goes back in after the cut, so that the row keeps its zero mean.
            response = F.pad(response, (0, 1)) if kind == "scaling" else _difference(response)
            if kind == "wavelet":
                response = _align(design, rows, row - 1, response)
            result.append(response)
    return tuple(result)


def response(all_taps: tuple[Tensor, ...], bins: Bins) -> Tensor:
    """The filters as the engine takes them: (rows, width)."""
    folded = torch.stack([wrap(t, 0, bins.size) for t in all_taps[bins.start : bins.stop]])
    spectrum = torch.fft.fft(folded)[:, bins.low : bins.low + bins.width]
    return spectrum if folded.is_complex() else spectrum * bins.window


def group_delay(response: Tensor, omega: Tensor) -> Tensor:
    terms = _terms(response, omega)
    return ((terms * torch.arange(len(terms), device=terms.device)).sum() / terms.sum()).real


def _factorise(design: Design, rows: Rows, bins: Bins, centre: Tensor, height: Tensor) -> Tensor:
    """The impulse responses, all but the scaling row's without their zero at DC."""
    real = design.is_real(bins.start)
    magnitude = wrap(design.values(rows, bins).abs() * bins.window, 0, bins.size)
    power = squared(magnitude + reverse(magnitude) if real else magnitude)
    floor = (height * (1e-12 if design.minimum_phase else _FLOOR)).square()
    if design.kind(bins.start) == "scaling":
        power = power + floor
    else:
        zero = difference_gain(circle(bins.size, power.device)).square()
        power = power / zero + floor / (zero + (centre.clamp(max=2) / 2).square())
    responses = torch.fft.ifft(minimum_phase(power))[:, : bins.size // 2]
    return responses.real if real else responses


def _length(response: Tensor, differenced: bool) -> int:
    tail = (_difference(response)[:-1] if differenced else response).abs().flip(0).cumsum(0)
    return int((tail > _CUT).sum()) + 2


def _difference(response: Tensor) -> Tensor:
    return F.pad(response, (0, 1)) - F.pad(response, (1, 0))


def _terms(response: Tensor, omega: Tensor) -> Tensor:
    angle = -omega * torch.arange(len(response), dtype=omega.dtype, device=omega.device)
    return response * torch.complex(angle.cos(), angle.sin())


def _align(design: Design, rows: Rows, index: int, response: Tensor) -> Tensor:
    """Choose the free constant factor: a tone at the row's frequency keeps its phase if it can."""
    centre = rows.centre[index]
    wanted = design.wavelets(rows, slice(index, index + 1), centre[None])[0, 0]
    if design.profile.analytic:
        return response * (wanted * _terms(response, centre).sum().conj()).sgn()
    return response * wanted.real.sign() if design.minimum_phase else response
