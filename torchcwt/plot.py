"""Pictures of coefficients and of filter banks. These need Matplotlib: the `plot` extra."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import ParamSpec

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from . import _checks
from ._bank import measures
from ._layers import cautions
from ._layers.cwt import CWT
from ._layers.multirate import MultirateCWT
from ._layers.scalogram import Scalogram
from ._layers.transform import operator_of
from ._modes import default_device

try:
    from matplotlib import ticker
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis
except ImportError as error:
    raise ImportError("torchcwt.plot needs Matplotlib; run `pip install matplotlib`") from error

__all__ = ["filter_bank", "scalogram"]

_P = ParamSpec("_P")
_Layer = CWT | Scalogram | MultirateCWT
_MOST_COLUMNS = 2000  # Beyond this, each column drawn is the largest of several.


def _on_cpu(draw: Callable[_P, Axes]) -> Callable[_P, Axes]:
    @functools.wraps(draw)
    def wrapped(*args: _P.args, **kwargs: _P.kwargs) -> Axes:
        with torch.no_grad(), default_device(torch.device("cpu")):
            return draw(*args, **kwargs)

    return wrapped


@_on_cpu
def scalogram(
    layer: _Layer,
    output: Tensor | np.ndarray | Sequence[Tensor],
    *,
    length: int | None = None,
    dynamic_range: float = 60.0,
    cone: bool = True,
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
        cone: Veil the part that the signal's ends reach.
        time_unit: That of 1 / `sample_rate`, such as "years". By default seconds, or samples.
        frequency_unit: By default cycles per `time_unit`.
        ax: Where to draw. By default a new figure.
    """
    dynamic_range = _checks.positive("dynamic_range", dynamic_range)
    operator, state = operator_of(layer)
    if isinstance(layer, MultirateCWT):
        length = _checks.count("length", length or layer.signal_length)
        times, decibels = _multirate_image(layer, _checks.bands(output, layer.band_rows), length)
    else:
        values = _one_signal(torch.as_tensor(output), len(operator.rows))
        if isinstance(layer, Scalogram) and layer.n_frames:
            length = _checks.count("length", length or layer.signal_length)
        length = (
            length or math.floor(values.shape[-1] * operator.axis.spacing) - operator.axis.extra
        )
        times, decibels = layer.times(length), _decibels(layer, values)
        if len(times) != values.shape[-1]:
            raise ValueError(
                f"length={length} gives {len(times)} columns, but output has {values.shape[-1]}; "
                "pass the length of the signal that was transformed"
            )
    step = math.ceil(len(times) / _MOST_COLUMNS)
    decibels = F.max_pool1d(decibels, step, ceil_mode=True)
    spacing = float(times[1] - times[0]) if len(times) > 1 else 1 / layer.sample_rate
    time_edges = float(times[0]) + spacing * (step * np.arange(decibels.shape[-1] + 1) - 0.5)
    frequencies, order = layer.frequencies.cpu().sort()
    top = float(decibels.nan_to_num(-math.inf).max().clamp(min=-600))

    ax = _axes(ax)
    image = decibels[order].clamp(min=top - dynamic_range).numpy()
    edges = _log_edges(frequencies.numpy())
    mesh = ax.pcolormesh(time_edges, edges, image, vmin=top - dynamic_range, vmax=top, cmap="magma")
    mesh.set_rasterized(True)
    ax.figure.colorbar(mesh, ax=ax, label="level (dB)", pad=0.01)
    if cone:
        # Where the first and the last sample have faded by e^2 in power, for a Morlet wavelet.
        sides = measures.sides(operator.bank, state, 0.15)
        behind, ahead = sides[:, 1:-1][:, order.numpy()] / layer.sample_rate
        heights, end = np.repeat(edges, 2)[1:-1], (length - 1) / layer.sample_rate
        start, stop = np.minimum(behind, end), np.maximum(end - ahead, np.minimum(behind, end))
        for outer, inner in (time_edges[0], start), (time_edges[-1], stop):
            ax.fill_betweenx(heights, outer, np.repeat(inner, 2), color="white", alpha=0.4, lw=0)
    time_unit, frequency_unit = _units(layer, time_unit, frequency_unit)
    ax.set(yscale="log", xlabel=f"time ({time_unit})", ylabel=f"frequency ({frequency_unit})")
    ax.set(xlim=time_edges[[0, -1]], ylim=edges[[0, -1]])
    _label_plainly(ax.yaxis)
    return ax


@_on_cpu
def filter_bank(
    layer: _Layer,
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
    ax = _axes(ax)
    ax.plot(frequencies, shares[1:-1].T, color="C0", lw=0.7)[0].set_label("wavelet rows")
    if layer.compensate:
        ax.plot(frequencies, shares[0], "--", color="C3", label="residual row")
        ax.plot(frequencies, shares[-1], "--", color="C2", label="scaling row")
    ax.plot(frequencies, shares[operator.rows].sum(0), color="black", label="sum")
    unit = _units(layer, time_unit, frequency_unit)[1]
    ax.set(xscale="log", xlabel=f"frequency ({unit})", ylabel="weighted power")
    ax.set(xlim=(frequencies[0] * 4, layer.sample_rate / 2), ylim=(0, 1.25 * ax.get_ylim()[1]))
    _label_plainly(ax.xaxis)
    ax.legend(loc="upper center", ncols=4, frameon=False, fontsize="small")
    return ax


def _axes(ax: Axes | None) -> Axes:
    from matplotlib import pyplot

    return pyplot.subplots(figsize=(8, 4), layout="constrained")[1] if ax is None else ax


def _units(layer: _Layer, time: str | None, frequency: str | None) -> tuple[str, str]:
    time = time or ("samples" if layer.sample_rate == 1 and frequency != "Hz" else "s")
    single = time if len(time) < 4 else time.removesuffix("s")
    return time, frequency or {"s": "Hz", "second": "Hz", "ms": "kHz"}.get(
        single, f"cycles per {single}"
    )


def _label_plainly(axis: Axis) -> None:
    """A logarithmic axis in plain numbers, and between the decades too if it has few of those."""

    def between_decades(value: float, _: float) -> str:
        decades, digit = np.ptp(np.log10(axis.get_view_interval())), f"{value:.1e}"[:3]
        return f"{value:g}" if decades < 1 or (decades < 2.5 and digit in ("2.0", "5.0")) else ""

    axis.set_major_formatter(ticker.FormatStrFormatter("%g"))
    axis.set_minor_formatter(between_decades)


def _one_signal(values: Tensor, rows: int) -> Tensor:
    values = _checks.with_rows("output", values, (rows,))
    if values.shape[:-2].numel() != 1:
        raise ValueError(f"output has shape {tuple(values.shape)}; pick one signal, as output[0]")
    cautions.not_finite("output", values)
    return values.reshape(values.shape[-2:]).cpu()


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


def _log_edges(centres: np.ndarray) -> np.ndarray:
    logs = np.log(centres)
    if len(logs) == 1:
        return np.exp(logs + np.array([-0.1, 0.1]))
    middles = (logs[1:] + logs[:-1]) / 2
    return np.exp([2 * logs[0] - middles[0], *middles, 2 * logs[-1] - middles[-1]])
