"""What can be told about a bank's rows without a signal. Times are in samples."""

import math
from collections.abc import Sequence
from itertools import groupby

import numpy as np
import torch
from torch import Tensor

from .._cyclic import reverse, wrap
from . import causal
from .bank import Bank
from .design import BLEND, Rows, squared
from .extents import unbounded


def responses(bank: Bank, rows: Rows, which: range, size: int) -> Tensor:
    """The filters on every bin of an FFT, with the plain cut at Nyquist."""
    blocks, device = [], rows.centre.device
    for _, run in groupby(which, bank.design.kind):
        members = list(run)
        real = bank.design.is_real(members[0])
        band = 0, size if bank.causal and not real else size // 2 + 1
        span = range(members[0], members[-1] + 1)
        bins = bank.bins(span, size, band, whole=True, device=device, blend=False)
        values = wrap(bank.response(rows, bins).to(torch.complex128), 0, size)
        blocks.append((values + reverse(values).conj()) / 2 if real else values)
    return torch.cat(blocks)


def delays(bank: Bank, rows: Rows) -> Tensor:
    """Each wavelet row's group delay at its own frequency."""
    if rows.taps is not None:
        pairs = zip([*causal.each_row(rows.taps)][1:-1], rows.centre, strict=True)
        return torch.stack([causal.group_delay(*pair) for pair in pairs])
    step = 1e-6 * bank.design.profile.width
    around = rows.centre[:, None] * (1 + step * rows.centre.new_tensor([-1, 1]))
    below, above = bank.design.wavelets(rows, slice(None), around).T
    return (below * above.conj()).angle() / (2 * step * rows.centre)


def frame_penalty(bank: Bank, rows: Rows) -> Tensor:
    """The mean over log frequency of the squared logarithm of the frame function."""
    design = bank.design
    coverage = design.coverage(rows, *design.grid()) if rows.coverage is None else rows.coverage
    # The offset keeps the value and its gradient finite where a hole is complete.
    return ((coverage + 1e-6) / (1 + 1e-6)).log().square().mean()


def sides(bank: Bank, parameters: Sequence[Tensor], tolerance: float) -> np.ndarray:
    """(2, rows): the lags behind and ahead beyond which `tolerance` of a row's norm lies."""
    design, rows = bank.design, bank.snapshot(parameters)
    if rows.taps is not None:
        tails = [squared(row).flip(0).cumsum(0) for row in causal.each_row(rows.taps)]
        behind = [int((tail > tolerance**2 * tail[-1]).sum()) - 1 for tail in tails]
        return np.array([behind, [0] * len(behind)], float)
    # A step in the spectrum at Nyquist leaves taps that fall as step / (2 pi lag).
    edge = design.wavelets(rows, slice(None), rows.centre.new_tensor([math.pi]))[:, 0] + 0j
    step = (edge if bank.analytic else 2 * edge.imag).abs().numpy()
    ringing = (np.pad(step, 1) / (2 * math.pi * tolerance * white_noise(bank, rows)[0])) ** 2
    if design.padded:
        ringing = ringing.clip(max=BLEND * math.sqrt(-2 * math.log(tolerance)))
    lags = np.maximum(unbounded(design, bank.cell(parameters) or (), tolerance).lags, ringing)
    # The two sides are measured on a coarse grid, and may differ by a step of it.
    return np.maximum(lags, lags[::-1]) if design.profile.mirrors else lags


def frame_terms(bank: Bank, rows: Rows) -> tuple[Tensor, Tensor]:
    """Log-spaced frequencies, and on them every row's term of the frame function."""
    power, omega = _power(bank, rows)
    terms = power * rows.weight[:, None]
    terms[1:-1] /= 2 if bank.analytic else 1
    return omega, terms


def white_noise(bank: Bank, rows: Rows) -> tuple[np.ndarray, np.ndarray]:
    """Each row's root mean square for unit white noise, and its share of that noise's band."""
    power, omega = _power(bank, rows)
    # The first point also stands for all that is below it, which only the scaling row passes.
    area = torch.trapezoid(power, omega) + power[:, 0] * omega[0]
    halves = np.array([2 if bank.design.is_real(row) else 1 for row in range(len(area))])
    mean = (area.numpy() * halves / (2 * math.pi)).clip(1e-300)
    return np.sqrt(mean), mean * rows.weight.numpy()


def _power(bank: Bank, rows: Rows) -> tuple[Tensor, Tensor]:
    design, omega = bank.design, bank.design.grid()[0]
    residual = design.compensation("residual", omega)
    if rows.fill is not None:
        residual += rows.fill
    wavelets = design.wavelets(rows, slice(None), omega).abs()
    return torch.vstack([residual, wavelets, design.compensation("scaling", omega)]) ** 2, omega
