"""The axes that all pictures of a layer's rows share. It needs Matplotlib."""

import math

import numpy as np
import torch.nn.functional as F
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from torch import Tensor

from . import _checks
from ._bank import measures
from ._bank.design import CONE
from ._layers.transform import Transform, operator_of

_MOST_COLUMNS = 2000  # Beyond this, each column drawn stands for several.
_ARROWS = 14, 30  # At most, down and across.


class Canvas:
    """Time and log frequency. Its methods take a value for each wavelet row and column.

    Args:
        times: Of the columns, the first sample being at 0.
        start: The time to show for the first sample.
        units: Of time and of frequency, where they are given.
    """

    def __init__(
        self,
        layer: Transform,
        times: Tensor,
        start: float,
        units: tuple[str | None, str | None],
        ax: Axes | None,
    ) -> None:
        self._layer, self._start = layer, _checks.number("start", start)
        self._times, self._step = times.numpy() + start, math.ceil(len(times) / _MOST_COLUMNS)
        spacing = float(times[1] - times[0]) if len(times) > 1 else 1 / layer.sample_rate
        steps = self._step * np.arange(math.ceil(len(times) / self._step) + 1)
        self._time_edges = self._times[0] + spacing * (steps - 0.5)
        frequencies, self._order = layer.frequencies.cpu().sort()
        self._frequencies = frequencies.numpy()
        self._edges = _log_edges(self._frequencies)

        self.ax = ax = axes(ax)
        time_unit, frequency_unit = units_of(layer, *units)
        ax.set(yscale="log", xlabel=f"time ({time_unit})", ylabel=f"frequency ({frequency_unit})")
        ax.set(xlim=self._time_edges[[0, -1]], ylim=self._edges[[0, -1]])
        label_plainly(ax.yaxis)

    def decibels(self, levels: Tensor, dynamic_range: float) -> None:
        top = float(levels.nan_to_num(-math.inf).max().clamp(min=-600))
        image = self._pooled(levels).clip(min=top - dynamic_range)
        self._mesh(image, (top - dynamic_range, top), "magma", "level (dB)")

    def coherence(self, values: Tensor) -> None:
        self._mesh(self._pooled(values), (0, 1), "viridis", "coherence")

    def outline(self, excess: Tensor, colour: str) -> None:
        """Draw a contour around the values above 0."""
        values = self._pooled(excess.nan_to_num(-1e3).clamp(-1e3, 1e3))
        if min(values.shape) > 1 and values.min() < 0 < values.max():
            times = (self._time_edges[1:] + self._time_edges[:-1]) / 2
            self.ax.contour(times, self._frequencies, values, [0], colors=colour, linewidths=1.2)

    def curves(self, frequencies: Tensor) -> None:
        """(count, columns)."""
        shown = slice(None, None, self._step)
        self.ax.plot(self._times[shown], frequencies[:, shown].T, "--", color="cyan", lw=0.9)

    def arrows(self, angles: Tensor, shown: Tensor) -> None:
        steps = (math.ceil(size / most) for size, most in zip(angles.shape, _ARROWS, strict=True))
        rows, columns = (slice(step // 2, None, step) for step in steps)
        turns, kept = (t[self._order][rows, columns].numpy() for t in (angles, shown))
        x, y = np.meshgrid(self._times[columns], self._frequencies[rows])
        if kept.any():
            parts = np.cos(turns[kept]), np.sin(turns[kept])
            self.ax.quiver(x[kept], y[kept], *parts, pivot="mid", scale=45, width=0.003)

    def cone(self, length: int) -> None:
        """Veil where the first and the last sample have not faded by e^2 in power, for a Morlet."""
        (operator, state), rate = operator_of(self._layer), self._layer.sample_rate
        sides = measures.sides(operator.bank, state, CONE)
        behind, ahead = sides[:, 1:-1][:, self._order.numpy()] / rate
        heights, end = np.repeat(self._edges, 2)[1:-1], (length - 1) / rate
        first, last = np.minimum(behind, end), np.maximum(end - ahead, np.minimum(behind, end))
        for outer, inner in (self._time_edges[0], first), (self._time_edges[-1], last):
            border = np.repeat(inner, 2) + self._start
            self.ax.fill_betweenx(heights, outer, border, color="white", alpha=0.4, lw=0)

    def _pooled(self, values: Tensor) -> np.ndarray:
        return F.max_pool1d(values, self._step, ceil_mode=True)[self._order].numpy()

    def _mesh(
        self, image: np.ndarray, limits: tuple[float, float], colours: str, label: str
    ) -> None:
        mesh = self.ax.pcolormesh(self._time_edges, self._edges, image, cmap=colours)
        mesh.set(clim=limits, rasterized=True)
        self.ax.figure.colorbar(mesh, ax=self.ax, label=label, pad=0.01)


def axes(ax: Axes | None) -> Axes:
    from matplotlib import pyplot

    return pyplot.subplots(figsize=(8, 4), layout="constrained")[1] if ax is None else ax


def units_of(layer: Transform, time: str | None, frequency: str | None) -> tuple[str, str]:
    time = time or ("samples" if layer.sample_rate == 1 and frequency != "Hz" else "s")
    single = time if len(time) < 4 else time.removesuffix("s")
    return time, frequency or {"s": "Hz", "second": "Hz", "ms": "kHz"}.get(
        single, f"cycles per {single}"
    )


def label_plainly(axis: Axis) -> None:
    """A logarithmic axis in plain numbers, and between the decades too if it has few of those."""

    def between_decades(value: float, _: float) -> str:
        decades, digit = np.ptp(np.log10(axis.get_view_interval())), f"{value:.1e}"[:3]
        return f"{value:g}" if decades < 1 or (decades < 2.5 and digit in ("2.0", "5.0")) else ""

    axis.set_major_formatter(ticker.FormatStrFormatter("%g"))
    axis.set_minor_formatter(between_decades)


def _log_edges(centres: np.ndarray) -> np.ndarray:
    logs = np.log(centres)
    if len(logs) == 1:
        return np.exp(logs + np.array([-0.1, 0.1]))
    middles = (logs[1:] + logs[:-1]) / 2
    return np.exp([2 * logs[0] - middles[0], *middles, 2 * logs[-1] - middles[-1]])
