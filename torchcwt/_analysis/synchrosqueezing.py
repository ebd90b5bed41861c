"""The synchrosqueezed transform, its inverse, and its ridges and modes."""

import math
from typing import Any, Unpack

import numpy as np
import torch
from torch import Tensor

from .. import _checks
from .._bank.bank import Bank
from .._layers.cwt import CWT
from .._layers.options import Options
from .._layers.transform import narrowed, operator_of
from .._modes import eagerly, isolated
from .._wavelets import Wavelet
from . import ridges as tracking
from .blocks import over_signals, unit_peak
from .grid import grid_of
from .layer import PhaseLayer
from .reassign import squeeze


class Synchrosqueezing(PhaseLayer):
    """The CWT with each value moved to its instantaneous frequency: (..., T) to (..., J + 2, T).

    The output is complex, and its real parts add up to the signal. The first and the last row hold
    what lies above and below the others.

    Args:
        wavelet: An analytic `Wavelet`, or the name of a built-in one.
        order: 1, or 2 to follow fast sweeps, which is worse where two modes share a row.
        options: Those of `CWT` from `sample_rate` on, except `causal` and `negative_scales`.

    Example:
        >>> layer, t = Synchrosqueezing(sample_rate=1000), torch.arange(2000) / 1000
        >>> s = layer(torch.cos(2 * torch.pi * 47 * t) + torch.cos(2 * torch.pi * 130 * t))
        >>> layer.ridges(s, count=2)[:, 1000].round()
        tensor([ 47., 130.])
    """

    order: int

    def __init__(
        self, wavelet: Wavelet | str = "morlet", *, order: int = 1, **options: Unpack[Options]
    ) -> None:
        if options.get("boundary") == "full":
            raise ValueError(
                "boundary='full' adds columns that belong to no sample; use boundary='zero'"
            )
        super().__init__(wavelet, True, {"order": _checks.count("order", order, 2)}, **options)

    def forward(self, x: Tensor) -> Tensor:
        self._first_look(signal := self._real_signal("x", x))
        return narrowed(eagerly(over_signals)(self._squeeze, [signal], len(self._operator.rows)), x)

    def inverse(self, s: Tensor) -> Tensor:
        """The signal: (..., J + 2, T) to (..., T)."""
        return self._output(s).real.sum(-2)

    def ridges(self, s: Tensor, count: int = 1, penalty: float | None = None) -> Tensor:
        """The frequencies of the `count` strongest curves, low to high: (..., count, T).

        Args:
            penalty: The cost of a jump of one octave between two samples, against that of the
                negative log power of each. By default 50 times the square of the samples in a
                cycle of the strongest row, which gives the same ridge at any sample rate.
        """
        s, frequencies = self._output(s), self.frequencies
        count = _checks.count("count", count, len(frequencies))
        penalty = None if penalty is None else _checks.number("penalty", penalty, 0)
        rows = s.reshape(s.shape[:-2].numel(), *s.shape[-2:])[:, 1:-1]
        cycles = self._operator.bank.snapshot(self._bank.values()).centre / (2 * math.pi)
        path = eagerly(tracking.paths)(rows, cycles, count, penalty)
        found = tracking.refined(rows, frequencies.to(s.real.dtype).to(s.device), path)
        return found.sort(1).values.reshape(*s.shape[:-2], count, s.shape[-1])

    def modes(self, s: Tensor, ridges: Tensor, width: float = 0.25) -> Tensor:
        """The signal within `width` octaves on either side of each ridge: (..., count, T)."""
        rows, width = self._output(s).real[..., 1:-1, :], _checks.positive("width", width)
        ridges = _checks.floating("ridges", ridges).to(rows)
        try:
            shape = torch.broadcast_shapes(ridges.shape, (*s.shape[:-2], 1, s.shape[-1]))
        except RuntimeError:
            shape = None
        if shape is None or ridges.ndim < 2 or shape[-1] != s.shape[-1]:
            raise ValueError(
                f"ridges has shape {tuple(ridges.shape)}, and s has {tuple(s.shape)}; pass "
                "(..., count, T) frequencies, as `ridges` gives them"
            )
        frequencies = self.frequencies.to(rows.dtype).to(rows.device)
        return tracking.modes(rows, frequencies, ridges.expand(shape), width)

    def __getstate__(self) -> dict[str, Any]:
        state = super().__getstate__()
        del state["_slopes"], state["_low_pass"], state["_log_step"]
        return state

    def _squeeze(self, x: Tensor) -> Tensor:
        grid, peak = grid_of(self).like(x), unit_peak(x)
        # A value that is not finite has no row to go to. It spoils its signal by the weights.
        scaled, scale = (x / peak).nan_to_num(0, 0, 0), peak + 0 * x.detach().abs().amax(-1, True)
        (rows,), slopes = self._operator.transform(scaled, self._state()), None
        if self._slopes is not None:
            (slopes,) = self._slopes.transform(scaled, self._bank.values())
        s = squeeze(rows, slopes, grid._replace(weight=grid.weight * scale), self._log_step)
        rest = x - s[:, 0].real
        low = self._low_pass.transform(rest, ())[0][:, -1].real
        s[:, 0], s[:, -1] = rest - low, low
        return s

    def _output(self, s: Tensor) -> Tensor:
        s = _checks.with_rows("s", s, (len(self._operator.rows),))
        if not s.is_complex():
            raise ValueError(f"s is real ({s.dtype}); pass the layer's complex output")
        return s

    def _connect(self, bank: Bank) -> None:
        super()._connect(bank)
        logs = np.log(bank.design.centres)
        steps = np.diff(logs)
        even = not bank.learn and len(steps) and np.ptp(steps) < 1e-9 * abs(steps).min()
        self._log_step = float(steps.mean()) if even else None
        self._slopes = isolated(self._operator.slopes) if self._design["order"] == 2 else None
        # The rows leave next to nothing in the middle of their band, so there the rest is split.
        middle = min(math.exp((logs.min() + logs.max()) / 2) / (2 * math.pi), 0.5)
        splitter = CWT(frequencies=[middle], boundary=self._design["boundary"])
        self._low_pass = operator_of(splitter)[0]

    def _defaults(self) -> dict[str, Any]:
        return {**super()._defaults(), "order": 1}
