"""Measurements of a bank's rows that need no signal, such as their delays. Times are in samples."""

import math
from collections.abc import Sequence
from itertools import groupby

import numpy as np
import torch
from torch import Tensor

from .._cyclic import reverse, wrap
from . import causal
from .bank import FilterBank
from .design import TAPER_DEVIATION, RowParameters, abs_squared
from .learning import FIXED_ROWS
from .support import continuous_support


def frequency_responses(
    bank: FilterBank, rows: RowParameters, which: range, size: int, *, allow_taper: bool = False
) -> Tensor:
    """Return the filters (len(which), size) on every bin of an FFT.

    They are cut sharply at Nyquist, unless `allow_taper` leaves that to the boundary.
    """
    blocks, device = [], rows.centre.device
    for _, run in groupby(which, bank.design.kind):
        members = list(run)
        span, real = range(members[0], members[-1] + 1), bank.design.is_real(members[0])
        n_bins = size if (bank.causal or allow_taper) and not real else size // 2 + 1
        bins = bank.bins(
            span, size, 0, n_bins, on_samples=True, device=device, allow_taper=allow_taper
        )
        values = wrap(bank.response(rows, bins).to(torch.complex128), 0, size)
        blocks.append((values + reverse(values).conj()) / 2 if real else values)
    return torch.cat(blocks)


def group_delays(bank: FilterBank, rows: RowParameters) -> Tensor:
    """Return the group delay (J,) of each wavelet row at its own frequency."""
    if rows.taps is not None:
        pairs = zip([*causal.each_row(rows.taps)][1:-1], rows.centre, strict=True)
        return torch.stack([causal.group_delay(*pair) for pair in pairs])
    step = 1e-6 * bank.design.properties.log_bandwidth
    around = rows.centre[:, None] * (1 + step * rows.centre.new_tensor([-1, 1]))
    below, above = bank.design.wavelet_filters(rows, slice(None), around).T
    return (below * above.conj()).angle() / (2 * step * rows.centre)


def frame_penalty(bank: FilterBank, rows: RowParameters) -> Tensor:
    """Return the mean over log frequency of the squared logarithm of the frame function."""
    frame = rows.frame_function
    if frame is None:
        frame = bank.design.frame_function(rows, *bank.design.log_grid())
    # The offset keeps the value and its gradient finite where the frame function is 0.
    return ((frame + 1e-6) / (1 + 1e-6)).log().square().mean()


def effective_lags(bank: FilterBank, parameters: Sequence[Tensor], tolerance: float) -> np.ndarray:
    """Return each row's lookback and lookahead (2, J + 2), for the cone of influence.

    Beyond each lag lies `tolerance` of the row's norm, including its ringing at Nyquist.
    """
    design, rows = bank.design, bank.detached_rows(parameters)
    if rows.taps is not None:
        tails = [abs_squared(row).flip(0).cumsum(0) for row in causal.each_row(rows.taps)]
        lookback = [int((tail > tolerance**2 * tail[-1]).sum()) - 1 for tail in tails]
        return np.array([lookback, [0] * len(lookback)], float)
    # A step in the spectrum at Nyquist leaves taps that fall as step / (2 pi lag).
    nyquist = rows.centre.new_tensor([math.pi])
    at_nyquist = design.wavelet_filters(rows, slice(None), nyquist)[:, 0] + 0j
    step = (at_nyquist if bank.analytic else 2 * at_nyquist.imag).abs().numpy()
    norms = white_noise_response(bank, rows)[0]
    ringing = (np.pad(step, 1) / (2 * math.pi * tolerance * norms)) ** 2
    if design.padded:
        ringing = ringing.clip(max=TAPER_DEVIATION * math.sqrt(-2 * math.log(tolerance)))
    quantized = bank.quantize(parameters)
    support = continuous_support(design, quantized if quantized.known else FIXED_ROWS, tolerance)
    lags = np.maximum(support.lags, ringing)
    # The two sides are measured on a coarse grid, so equal ones may differ by a step of it.
    return np.maximum(lags, lags[::-1]) if design.properties.time_symmetric else lags


def frame_terms(bank: FilterBank, rows: RowParameters) -> tuple[Tensor, Tensor]:
    """Return log-spaced frequencies (n,), and each row's term (J + 2, n) of the frame function."""
    omega, power = _power_on_log_grid(bank, rows)
    terms = power * rows.weight[:, None]
    terms[1:-1] /= 2 if bank.analytic else 1
    return omega, terms


def white_noise_response(bank: FilterBank, rows: RowParameters) -> tuple[np.ndarray, ...]:
    """Return what white noise of unit variance gives in each row.

    Returns:
        Three arrays (J + 2,): each row's root mean square, the fraction of the noise's power that
        it carries, and its equivalent noise bandwidth in cycles per sample.
    """
    omega, power = _power_on_log_grid(bank, rows)
    # The first point also stands for all lower frequencies, which only the scaling row passes.
    area = torch.trapezoid(power, omega) + power[:, 0] * omega[0]
    sidebands = np.array([2 if bank.design.is_real(row) else 1 for row in range(len(area))])
    mean_power = (area.numpy() * sidebands / (2 * math.pi)).clip(1e-300)
    peak_power = power.amax(1).numpy().clip(1e-300)
    return np.sqrt(mean_power), mean_power * rows.weight.numpy(), mean_power / peak_power


def noise_gains(bank: FilterBank, rows: RowParameters) -> tuple[np.ndarray, np.ndarray]:
    """Return how much of a noise's power in each cell of the log grid each row gets.

    Returns:
        The edges (n + 1,) of the cells from 0 to Nyquist, in radians, and the gains (J + 2, n).
    """
    omega, power = (t.numpy() for t in _power_on_log_grid(bank, rows))
    edges = np.concatenate([[0], (omega[1:] + omega[:-1]) / 2, [math.pi]])
    is_real = np.array([bank.design.is_real(row) for row in range(len(power))])
    return edges, power * np.where(is_real, 1, 0.5)[:, None]


def _power_on_log_grid(bank: FilterBank, rows: RowParameters) -> tuple[Tensor, Tensor]:
    """Return the frequencies (n,) of the log grid, and the squared filters (J + 2, n) there."""
    design, omega = bank.design, bank.design.log_grid()[0]
    residual = design.compensation("residual", omega)
    if rows.hole_filling is not None:
        residual += rows.hole_filling
    wavelets = design.wavelet_filters(rows, slice(None), omega).abs()
    return omega, torch.vstack([residual, wavelets, design.compensation("scaling", omega)]) ** 2
