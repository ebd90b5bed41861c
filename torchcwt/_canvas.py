"""The axes of time and log frequency that the pictures of a layer's rows share.

This module needs Matplotlib.
"""

import math
from typing import NamedTuple

import numpy as np
import torch.nn.functional as F
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.colors import Colormap
from torch import Tensor

from . import _checks
from ._bank import measurements
from ._bank.design import CONE_TOLERANCE
from ._layers.forward_layer import ForwardLayer, operator_of
from ._timeline import Timeline

_MAX_COLUMNS = 2000  # With more columns than this, each one drawn is the maximum of several.
_MAX_ARROWS = 14, 30  # These are the rows and the columns of the grid of phase arrows.
_CONE_POINTS = 200  # The edge of the cone of influence is drawn through so many points.


class Colours(NamedTuple):
    """The colour map of an image, and whether to draw a colour bar for it."""

    cmap: str | Colormap
    colorbar: bool


class Canvas:
    """Axes of time and log frequency. Unless they say otherwise, methods take (J, columns).

    Args:
        times: (columns,), the time of each column, with the first sample at 0.
        units: The units of time and of frequency, where the user gave them.
        periods: Whether the vertical axis shows periods. High frequencies are at the top anyway.
    """

    def __init__(
        self,
        layer: ForwardLayer,
        times: Tensor,
        timeline: Timeline,
        units: tuple[str | None, str | None],
        periods: bool,
        ax: Axes | None,
    ) -> None:
        self._layer, self._timeline = layer, timeline
        self._periods = _checks.flag("periods", periods)
        self._times, self._step = timeline.place(times), math.ceil(len(times) / _MAX_COLUMNS)
        spacing = float(times[1] - times[0]) if len(times) > 1 else 1 / layer.sample_rate
        steps = self._step * np.arange(math.ceil(len(times) / self._step) + 1)
        self._time_edges = timeline.place(float(times[0]) + spacing * (steps - 0.5))
        frequencies, self._order = layer.frequencies.detach().cpu().sort()
        self._frequencies = frequencies.numpy()
        self._heights = self._height(self._frequencies)
        self._edges = self._height(_log_edges(self._frequencies))

        self.ax = ax = axes(ax)
        time_unit, frequency_unit = units_of(layer, units[0] or timeline.unit(), units[1])
        label = f"period ({time_unit})" if periods else f"frequency ({frequency_unit})"
        timeline.label(ax, units[0], time_unit)
        ax.set(
            yscale="log", ylabel=label, xlim=self._time_edges[[0, -1]], ylim=self._edges[[0, -1]]
        )
        label_log_axis(ax.yaxis)

    def decibels(self, levels: Tensor, dynamic_range: float, colours: Colours) -> None:
        """Draw an image of `levels` in decibels, down to `dynamic_range` below the largest."""
        top = float(levels.nan_to_num(-math.inf).max().clamp(min=-600))
        image = self._downsample(levels).clip(min=top - dynamic_range)
        self._mesh(image, (top - dynamic_range, top), colours, "level (dB)")

    def coherence(self, values: Tensor, colours: Colours) -> None:
        """Draw an image of `values` from 0 to 1."""
        self._mesh(self._downsample(values), (0, 1), colours, "coherence")

    def outline(self, excess: Tensor, colour: str) -> None:
        """Draw a contour around the values above 0."""
        values = self._downsample(excess.nan_to_num(-1e3).clamp(-1e3, 1e3))
        if min(values.shape) > 1 and values.min() < 0 < values.max():
            times = (self._time_edges[1:] + self._time_edges[:-1]) / 2
            self.ax.contour(times, self._heights, values, [0], colors=colour, linewidths=1.2)

    def curves(self, frequencies: Tensor) -> None:
        """Draw a dashed line for each row of `frequencies` (count, columns)."""
        shown = slice(None, None, self._step)
        heights = self._height(frequencies[:, shown].T.numpy())
        self.ax.plot(self._times[shown], heights, "--", color="cyan", lw=0.9)

    def arrows(self, angles: Tensor, shown: Tensor) -> None:
        """Draw a sparse grid of arrows at the phase `angles`, where the mask `shown` is true."""
        steps = (
            math.ceil(size / limit) for size, limit in zip(angles.shape, _MAX_ARROWS, strict=True)
        )
        rows, columns = (slice(step // 2, None, step) for step in steps)
        phases, kept = (t[self._order][rows, columns].numpy() for t in (angles, shown))
        x, y = np.meshgrid(self._times[columns], self._heights[rows])
        if kept.any():
            parts = np.cos(phases[kept]), np.sin(phases[kept])
            self.ax.quiver(x[kept], y[kept], *parts, pivot="mid", scale=45, width=0.003)

    def cone(self, length: int) -> None:
        """Shade the columns that the signal's ends influence, by Torrence and Compo's measure."""
        (operator, state), rate = operator_of(self._layer), self._layer.sample_rate
        lags = measurements.effective_lags(operator.bank, state, CONE_TOLERANCE)
        edges = _log_edges(self._frequencies)
        frequencies = np.geomspace(edges[0], edges[-1], _CONE_POINTS)
        # In cycles, the lags change little from row to row, and so can be interpolated.
        cycles = lags[:, 1:-1][:, self._order.numpy()] / rate * self._frequencies
        lookback, lookahead = (
            np.interp(np.log(frequencies), np.log(self._frequencies), side) / frequencies
            for side in cycles
        )
        end, heights = (length - 1) / rate, self._height(frequencies)
        # Where the two sides would overlap, they meet at the place at which they first touch.
        meeting = end * lookback / np.maximum(lookback + lookahead, 1e-300)
        borders = np.minimum(lookback, meeting), np.maximum(end - lookahead, meeting)
        for outer, border in zip(self._time_edges[[0, -1]], borders, strict=True):
            inner = self._timeline.place(border)
            self.ax.fill_betweenx(heights, outer, inner, color="white", alpha=0.4, lw=0)

    def _height(self, frequencies: np.ndarray) -> np.ndarray:
        return 1 / frequencies if self._periods else frequencies

    def _downsample(self, values: Tensor) -> np.ndarray:
        """Sort the rows by frequency, and reduce the columns to at most `_MAX_COLUMNS`."""
        return F.max_pool1d(values, self._step, ceil_mode=True)[self._order].numpy()

    def _mesh(
        self, image: np.ndarray, limits: tuple[float, float], colours: Colours, label: str
    ) -> None:
        mesh = self.ax.pcolormesh(self._time_edges, self._edges, image, cmap=colours.cmap)
        mesh.set(clim=limits, rasterized=True)
        if _checks.flag("colorbar", colours.colorbar):
            self.ax.figure.colorbar(mesh, ax=self.ax, label=label, pad=0.01)


def axes(ax: Axes | None) -> Axes:
    """Return `ax`, or the axes of a new figure if it is None."""
    from matplotlib import pyplot

    return pyplot.subplots(figsize=(8, 4), layout="constrained")[1] if ax is None else ax


def units_of(layer: ForwardLayer, time: str | None, frequency: str | None) -> tuple[str, str]:
    """Return the names of the units of time and frequency, with defaults for any that is None."""
    time = time or ("samples" if layer.sample_rate == 1 and frequency != "Hz" else "s")
    single = time if len(time) < 4 else time.removesuffix("s")
    return time, frequency or {"s": "Hz", "second": "Hz", "ms": "kHz"}.get(
        single, f"cycles per {single}"
    )


def label_log_axis(axis: Axis) -> None:
    """Label a logarithmic axis in plain numbers, also between the decades if it spans few."""

    def between_decades(value: float, _: float) -> str:
        decades, digit = np.ptp(np.log10(axis.get_view_interval())), f"{value:.1e}"[:3]
        return f"{value:g}" if decades < 1 or (decades < 2.5 and digit in ("2.0", "5.0")) else ""

    axis.set_major_formatter(ticker.FormatStrFormatter("%g"))
    axis.set_minor_formatter(between_decades)


def _log_edges(centres: np.ndarray) -> np.ndarray:
    """Return the edges (J + 1,) halfway between ascending `centres` (J,), in log frequency."""
    logs = np.log(centres)
    if len(logs) == 1:
        return np.exp(logs + np.array([-0.1, 0.1]))
    middles = (logs[1:] + logs[:-1]) / 2
    return np.exp([2 * logs[0] - middles[0], *middles, 2 * logs[-1] - middles[-1]])
