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
from ._bank import measurements
from ._layers import input_warnings
from ._layers.cwt import CWT
from ._layers.forward_layer import ForwardLayer, operator_of
from ._layers.multirate import MultirateCWT
from ._layers.scalogram import Scalogram
from ._layers.single_rate import SingleRateLayer
from ._modes import on_cpu
from ._warnings import warn

try:
    from matplotlib.axes import Axes
    from matplotlib.colors import Colormap
except ImportError as error:
    raise ImportError("torchcwt.plot needs Matplotlib; run `pip install matplotlib`") from error

from ._canvas import Canvas, Colours, axes, label_log_axis, units_of
from ._timeline import Timeline

__all__ = ["coherence", "filter_bank", "scalogram", "synchrosqueezing"]

_Plottable = CWT | Scalogram | MultirateCWT | Synchrosqueezing


@on_cpu
def scalogram(
    layer: _Plottable,
    output: Tensor | np.ndarray | Sequence[Tensor],
    *,
    length: int | None = None,
    dynamic_range: float = 60.0,
    significance: ArrayLike | None = None,
    cone: bool = True,
    start: float = 0.0,
    times: ArrayLike | None = None,
    periods: bool = False,
    time_unit: str | None = None,
    frequency_unit: str | None = None,
    cmap: str | Colormap = "magma",
    colorbar: bool = True,
    ax: Axes | None = None,
) -> Axes:
    """Draw the wavelet rows in decibels over time and log frequency, with a colour bar.

    Args:
        layer: The layer that made `output`.
        output: Its output (rows, columns) for one signal, or the bands of a `MultirateCWT`.
        length: The signal's number of samples. A `MultirateCWT` and `n_frames` need it, unless
            there are `times`.
        dynamic_range: How many decibels below the largest value are shown.
        significance: Levels (J,) from `significance.power`. The power above them is outlined.
        cone: Whether to shade the columns that the signal's ends influence.
        start: The time of the first sample, such as a year.
        times: Instead of `start`, the time (T,) of each sample, as numbers, dates or durations.
        periods: Whether the vertical axis shows periods, rather than frequencies.
        time_unit: The unit of 1 / `sample_rate`, such as "years". By default it follows from any
            dates. Otherwise it is seconds, or samples if the sample rate is 1.
        frequency_unit: The unit of `sample_rate`. By default it is cycles per `time_unit`.
        cmap: A colour map of Matplotlib, or its name.
        colorbar: Whether to draw the colour bar.
        ax: The axes to draw on. By default it makes a new figure.
    """
    dynamic_range = _checks.positive("dynamic_range", dynamic_range)
    timeline = Timeline(layer.sample_rate, start, times)
    if length and timeline.length and length != timeline.length:
        raise ValueError(f"times has {timeline.length} values; pass one for each of {length=}")
    if isinstance(layer, MultirateCWT):
        length = _checks.count("length", length or timeline.length or layer.signal_length)
        columns, decibels = _multirate_image(
            layer, _checks.multirate_bands(output, layer.band_rows), length
        )
    else:
        values = _one_signal(torch.as_tensor(output), len(layer.row_frequencies))
        length, columns = _columns(layer, values, timeline, length)
        decibels = _decibels(layer, values)
    levels = None if significance is None else _row_levels(layer, significance)
    canvas = Canvas(layer, columns, timeline, (time_unit, frequency_unit), periods, ax)
    canvas.decibels(decibels, dynamic_range, Colours(cmap, colorbar))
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
    times: ArrayLike | None = None,
    periods: bool = False,
    time_unit: str | None = None,
    frequency_unit: str | None = None,
    cmap: str | Colormap = "magma",
    colorbar: bool = True,
    ax: Axes | None = None,
) -> Axes:
    """Draw one signal's `output` (J + 2, T), and any `ridges` (count, T) on top of it.

    The other options are those of `scalogram`.
    """
    dynamic_range = _checks.positive("dynamic_range", dynamic_range)
    values = _one_signal(torch.as_tensor(output), len(layer.row_frequencies))
    timeline = Timeline(layer.sample_rate, start, times)
    length, columns = _columns(layer, values, timeline)
    curves = torch.empty(0, length) if ridges is None else torch.as_tensor(ridges, device="cpu")
    if curves.shape[-1:] != (length,):
        raise ValueError(f"ridges has shape {tuple(curves.shape)}; pass (count, {length})")
    canvas = Canvas(layer, columns, timeline, (time_unit, frequency_unit), periods, ax)
    canvas.decibels(_decibels(layer, values), dynamic_range, Colours(cmap, colorbar))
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
    times: ArrayLike | None = None,
    periods: bool = False,
    time_unit: str | None = None,
    frequency_unit: str | None = None,
    cmap: str | Colormap = "viridis",
    colorbar: bool = True,
    ax: Axes | None = None,
) -> Axes:
    """Draw the coherence of one pair of signals. The other options are those of `scalogram`.

    Args:
        layer: The layer that made `output`.
        output: Its output (J, T).
        significance: Levels (J,) from `significance.coherence`. What is above them is outlined.
        arrows: Whether to show the phase where the coherence is significant, or else above 0.5. An
            arrow to the right means in phase, one to the left means in anti-phase, and one upwards
            means that x leads y by a quarter of a cycle.
    """
    values = _one_signal(torch.as_tensor(output), len(layer.frequencies))
    if not values.is_complex():
        raise ValueError(f"output is real ({values.dtype}); pass the layer's complex output")
    timeline = Timeline(layer.sample_rate, start, times)
    (length, columns), squared = _columns(layer, values, timeline), values.abs().square()
    levels = 0.5 if significance is None else _row_levels(layer, significance)
    canvas = Canvas(layer, columns, timeline, (time_unit, frequency_unit), periods, ax)
    canvas.coherence(squared, Colours(cmap, colorbar))
    if significance is not None:
        canvas.outline(squared - levels, "black")
    if arrows:
        canvas.arrows(values.angle(), squared > levels)
    if cone:
        canvas.cone(length)
    return canvas.ax


@on_cpu
def filter_bank(
    layer: _Plottable | Coherence,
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
    terms = measurements.frame_terms(operator.bank, operator.bank.detached_rows(state))
    omega, weighted_power = (t.numpy() for t in terms)
    frequencies = omega * layer.sample_rate / (2 * math.pi)
    ax = axes(ax)
    ax.plot(frequencies, weighted_power[1:-1].T, color="C0", lw=0.7)[0].set_label("wavelet rows")
    if layer.compensate:
        ax.plot(frequencies, weighted_power[0], "--", color="C3", label="residual row")
        ax.plot(frequencies, weighted_power[-1], "--", color="C2", label="scaling row")
    ax.plot(frequencies, weighted_power[operator.rows].sum(0), color="black", label="sum")
    unit = units_of(layer, time_unit, frequency_unit)[1]
    ax.set(xscale="log", xlabel=f"frequency ({unit})", ylabel="weighted power")
    ax.set(xlim=(frequencies[0] * 4, layer.sample_rate / 2), ylim=(0, 1.25 * ax.get_ylim()[1]))
    label_log_axis(ax.xaxis)
    ax.legend(loc="upper center", ncols=4, frameon=False, fontsize="small")
    return ax


def _row_levels(layer: ForwardLayer, significance: ArrayLike) -> Tensor:
    """Check the significance levels (J,), and return them as (J, 1)."""
    levels, count = torch.as_tensor(significance, device="cpu"), len(layer.frequencies)
    if levels.shape != (count,):
        raise ValueError(
            f"significance has shape {tuple(levels.shape)}; pass a level for each of the {count} "
            "wavelet rows, as torchcwt.significance gives them"
        )
    return levels[:, None]


def _columns(
    layer: SingleRateLayer, values: Tensor, timeline: Timeline, length: int | None = None
) -> tuple[int, Tensor]:
    """Return the signal's length, and the time (columns,) of each column of `values`."""
    length = length or timeline.length
    if isinstance(layer, Scalogram) and layer.n_frames:
        length = _checks.count("length", length or layer.signal_length)
    length = length or operator_of(layer)[0].axis.max_length_of(values.shape[-1])
    if len(times := layer.times(length)) != values.shape[-1]:
        if timeline.length:
            raise ValueError(
                f"times has {length} values, which give {len(times)} columns, but output has "
                f"{values.shape[-1]}; pass one time for each sample of the signal"
            )
        raise ValueError(
            f"length={length} gives {len(times)} columns, but output has {values.shape[-1]}; "
            "pass the length of the signal that was transformed"
        )
    return length, times


def _one_signal(values: Tensor, rows: int) -> Tensor:
    """Check that `values` (..., rows, columns) is one signal's, and return (rows, columns)."""
    values = _checks.with_rows("output", values, (rows,))
    if values.shape[:-2].numel() != 1:
        raise ValueError(f"output has shape {tuple(values.shape)}; pick one signal, as output[0]")
    input_warnings.warn_if_not_finite("output", values)
    return values.detach().reshape(values.shape[-2:]).cpu()


def _decibels(layer: _Plottable, values: Tensor) -> Tensor:
    """Turn a layer's output (rows, columns) into its wavelet rows (J, columns) in decibels."""
    values = values[1:-1] if layer.compensate else values
    is_signed = (
        layer.log if isinstance(layer, Scalogram) else not operator_of(layer)[0].bank.analytic
    )
    if not is_signed and not values.is_complex() and (values < 0).any():
        warn(
            f"output is real and goes down to {float(values.min()):.3g}, which this layer's output "
            "and its magnitude never do, so the colours are wrong; pass the layer's own output, "
            "and draw values that are already in decibels with Matplotlib's pcolormesh"
        )
    if isinstance(layer, Scalogram):
        return (values if layer.log else values.log()) * (20 / layer.power / math.log(10))
    return 20 * values.abs().log10()


def _multirate_image(
    layer: MultirateCWT, bands: list[Tensor], length: int
) -> tuple[Tensor, Tensor]:
    """Return the times (columns,) of the fastest band, and all wavelet rows there in decibels.

    The slower bands are resampled by taking the nearest column.
    """
    axes = layer.times(length)
    times, rows = max(axes, key=len), []
    for band, own, count in zip(bands, axes, layer.band_rows, strict=True):
        nearest = torch.bucketize(times, (own[1:] + own[:-1]) / 2)
        rows.append(_one_signal(band, count)[:, nearest])
    return times, _decibels(layer, torch.cat(rows))
