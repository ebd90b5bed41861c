"""Pictures of coefficients and of filter banks. These need Matplotlib: the `plot` extra."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from . import _checks
from ._analysis.coherence import Coherence
from ._analysis.synchrosqueezing import Synchrosqueezing
from ._bank import measures
from ._layers import cautions
from ._layers.cwt import CWT
from ._layers.multirate import MultirateCWT
from ._layers.scalogram import Scalogram
from ._layers.transform import Transform, operator_of
from ._layers.uniform import UniformTransform
from ._modes import on_cpu

try:
    from matplotlib.axes import Axes
except ImportError as error:
    raise ImportError("torchcwt.plot needs Matplotlib; run `pip install matplotlib`") from error

from ._canvas import Canvas, axes, label_plainly, units_of

__all__ = ["coherence", "filter_bank", "scalogram", "synchrosqueezing"]

_Layer = CWT | Scalogram | MultirateCWT | Synchrosqueezing


@on_cpu
def scalogram(
    layer: _Layer,
    output: Tensor | np.ndarray | Sequence[Tensor],
    *,
    length: int | None = None,
    dynamic_range: float = 60.0,
    significance: ArrayLike | None = None,
    cone: bool = True,
    start: float = 0.0,
    time_unit: str | None = None,
    frequency_unit: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the wavelet rows in decibels over time and log frequency, with a colour bar.

    Args:
        layer: The layer that made `output`.
        output: Its output for one signal.
        length: The signal's number of samples. A `MultirateCWT` and `n_frames` need it.
        dynamic_range: Decibels shown below the largest value.
        significance: Outline where the power is above these levels, from `significance.power`.
        cone: Veil the part that the signal's ends reach.
        start: The time of the first sample, such as a year.
        time_unit: That of 1 / `sample_rate`, such as "years". By default seconds, or samples.
        frequency_unit: By default cycles per `time_unit`.
        ax: Where to draw. By default a new figure.
    """
    dynamic_range = _checks.positive("dynamic_range", dynamic_range)
    if isinstance(layer, MultirateCWT):
        length = _checks.count("length", length or layer.signal_length)
        times, decibels = _multirate_image(layer, _checks.bands(output, layer.band_rows), length)
    else:
        values = _one_signal(torch.as_tensor(output), len(layer.row_frequencies))
        (length, times), decibels = _columns(layer, values, length), _decibels(layer, values)
    levels = None if significance is None else _row_levels(layer, significance)
    canvas = Canvas(layer, times, start, (time_unit, frequency_unit), ax)
    canvas.decibels(decibels, dynamic_range)
    if levels is not None:
        canvas.outline(decibels - 10 * levels.log10(), "black")
    if cone:
        canvas.cone(length)
    return canvas.ax


@on_cpu
def synchrosqueezing(
    layer: Synchrosqueezing,
    output: Tensor | np.ndarray,
    ridges: Tensor | np.ndarray | None = None,
    *,
    dynamic_range: float = 40.0,
    cone: bool = True,
    start: float = 0.0,
    time_unit: str | None = None,
    frequency_unit: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw a squeezed transform as `scalogram` would, and over it any `ridges` (count, T)."""
    dynamic_range = _checks.positive("dynamic_range", dynamic_range)
    values = _one_signal(torch.as_tensor(output), len(layer.row_frequencies))
    length, times = _columns(layer, values, None)
    curves = torch.empty(0, length) if ridges is None else torch.as_tensor(ridges, device="cpu")
    if curves.shape[-1:] != (length,):
        raise ValueError(f"ridges has shape {tuple(curves.shape)}; pass (count, {length})")
    canvas = Canvas(layer, times, start, (time_unit, frequency_unit), ax)
    canvas.decibels(_decibels(layer, values), dynamic_range)
    canvas.curves(curves.detach().reshape(-1, length))
    if cone:
        canvas.cone(length)
    return canvas.ax


@on_cpu
def coherence(
    layer: Coherence,
    output: Tensor | np.ndarray,
    *,
    significance: ArrayLike | None = None,
    arrows: bool = True,
    cone: bool = True,
    start: float = 0.0,
    time_unit: str | None = None,
    frequency_unit: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the coherence of one pair of signals. The other options are those of `scalogram`.

    Args:
        significance: Outline where it is above these levels, from `significance.coherence`.
        arrows: Show the phase where it is significant, or else above 0.5. To the right is in
            phase, to the left in anti-phase, and upwards x leads y by a quarter of a cycle.
    """
    values = _one_signal(torch.as_tensor(output), len(layer.frequencies))
    if not values.is_complex():
        raise ValueError(f"output is real ({values.dtype}); pass the layer's complex output")
    (length, times), squared = _columns(layer, values, None), values.abs().square()
    levels = 0.5 if significance is None else _row_levels(layer, significance)
    canvas = Canvas(layer, times, start, (time_unit, frequency_unit), ax)
    canvas.coherence(squared)
    if significance is not None:
        canvas.outline(squared - levels, "black")
    if arrows:
        canvas.arrows(values.angle(), squared > levels)
    if cone:
        canvas.cone(length)
    return canvas.ax


@on_cpu
def filter_bank(
    layer: _Layer | Coherence,
    *,
    time_unit: str | None = None,
    frequency_unit: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw each row's weighted squared filter over log frequency, and their sum.

    The sum is the frame function: 1 where the frame is tight, and 0 in a hole. The units are as in
    `scalogram`.
    """
    operator, state = operator_of(layer)
    terms = measures.frame_terms(operator.bank, operator.bank.snapshot(state))
    omega, shares = (t.numpy() for t in terms)
    frequencies = omega * layer.sample_rate / (2 * math.pi)
    ax = axes(ax)
    ax.plot(frequencies, shares[1:-1].T, color="C0", lw=0.7)[0].set_label("wavelet rows")
    if layer.compensate:
        ax.plot(frequencies, shares[0], "--", color="C3", label="residual row")
        ax.plot(frequencies, shares[-1], "--", color="C2", label="scaling row")
    ax.plot(frequencies, shares[operator.rows].sum(0), color="black", label="sum")
    unit = units_of(layer, time_unit, frequency_unit)[1]
    ax.set(xscale="log", xlabel=f"frequency ({unit})", ylabel="weighted power")
    ax.set(xlim=(frequencies[0] * 4, layer.sample_rate / 2), ylim=(0, 1.25 * ax.get_ylim()[1]))
    label_plainly(ax.xaxis)
    ax.legend(loc="upper center", ncols=4, frameon=False, fontsize="small")
    return ax


def _row_levels(layer: Transform, significance: ArrayLike) -> Tensor:
    levels, count = torch.as_tensor(significance, device="cpu"), len(layer.frequencies)
    if levels.shape != (count,):
        raise ValueError(
            f"significance has shape {tuple(levels.shape)}; pass a level for each of the {count} "
            "wavelet rows, as torchcwt.significance gives them"
        )
    return levels[:, None]


def _columns(layer: UniformTransform, values: Tensor, length: int | None) -> tuple[int, Tensor]:
    """The signal's length, and the time of each column."""
    if isinstance(layer, Scalogram) and layer.n_frames:
        length = _checks.count("length", length or layer.signal_length)
    length = length or operator_of(layer)[0].axis.longest_with(values.shape[-1])
    if len(times := layer.times(length)) != values.shape[-1]:
        raise ValueError(
            f"length={length} gives {len(times)} columns, but output has {values.shape[-1]}; "
            "pass the length of the signal that was transformed"
        )
    return length, times


def _one_signal(values: Tensor, rows: int) -> Tensor:
    values = _checks.with_rows("output", values, (rows,))
    if values.shape[:-2].numel() != 1:
        raise ValueError(f"output has shape {tuple(values.shape)}; pick one signal, as output[0]")
    cautions.not_finite("output", values)
    return values.detach().reshape(values.shape[-2:]).cpu()


def _decibels(layer: _Layer, values: Tensor) -> Tensor:
    values = values[1:-1] if layer.compensate else values
    if isinstance(layer, Scalogram):
        return (values if layer.log else values.log()) * (20 / layer.power / math.log(10))
    return 20 * values.abs().log10()


def _multirate_image(
    layer: MultirateCWT, bands: list[Tensor], length: int
) -> tuple[Tensor, Tensor]:
    """All bands on the times of the fastest, each column taken from the nearest point."""
    axes = layer.times(length)
    times, rows = max(axes, key=len), []
    for band, own, count in zip(bands, axes, layer.band_rows, strict=True):
        nearest = torch.bucketize(times, (own[1:] + own[:-1]) / 2)
        rows.append(_one_signal(band, count)[:, nearest])
    return times, _decibels(layer, torch.cat(rows))
