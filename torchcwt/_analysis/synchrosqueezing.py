"""The synchrosqueezed transform, its inverse, and its ridges and modes.

Synchrosqueezing sharpens a CWT by moving each coefficient along the axis of rows, to the frequency
at which its phase turns. Nothing moves in time, so each column keeps its sum, and the signal can
still be recovered.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from .. import _checks
from .._bank.bank import FilterBank
from .._layers.cwt import CWT
from .._layers.forward_layer import operator_of, output_precision
from .._layers.options import (
    BoundaryName,
    Learn,
    Norm,
    Numbers,
    Shapes,
    common_options,
    explain_wrong_keywords,
    inherit_option_docs,
)
from .._modes import outside_torch_modes, without_compile
from .._wavelets import Wavelet
from . import ridges as ridge_extraction
from .analytic_layer import UNSUPPORTED_OPTIONS, AnalyticLayer
from .chunks import map_signals, peak_scale
from .reassign import squeeze
from .row_table import cpu_table, row_table, summed_gain


@inherit_option_docs(CWT)
class Synchrosqueezing(AnalyticLayer):
    """The CWT with each value moved to its instantaneous frequency: (..., T) to (..., J + 2, T).

    The output is complex, and the real parts of its rows add up to the signal. The first and the
    last row hold the frequencies above and below the others. The options from `sample_rate` on are
    those of `CWT`, but `norm` does not change the output.

    Args:
        wavelet: An analytic `Wavelet`, or the name of a built-in one.
        order: 1, or 2 to follow fast sweeps. Order 2 is exact for a linear sweep, and is worse
            where two tones share a row.
        boundary: What lies beyond the signal's ends: "symmetric", which is the default, "reflect",
            "periodic", "zero" or "edge".

    Examples:
        >>> layer, t = Synchrosqueezing(sample_rate=1000), torch.arange(2000) / 1000
        >>> s = layer(torch.cos(2 * torch.pi * 47 * t) + torch.cos(2 * torch.pi * 130 * t))
        >>> layer.ridges(s, count=2)[:, 1000].round()
        tensor([ 47., 130.])
    """

    _USUAL_VALUES: ClassVar[Mapping[str, Any]] = {"order": 1}
    order: int

    @explain_wrong_keywords(**UNSUPPORTED_OPTIONS)
    def __init__(
        self,
        wavelet: Wavelet | str = "morlet",
        *,
        order: int = 1,
        sample_rate: float = 1.0,
        f_min: float | None = None,
        f_max: float | None = None,
        n_scales: int | None = None,
        voices_per_octave: float | None = None,
        frequencies: Numbers | None = None,
        scales: Numbers | None = None,
        shapes: Shapes | None = None,
        norm: Norm = "amplitude",
        boundary: BoundaryName | None = None,
        learn: Learn | Sequence[Learn] = (),
        signal_length: int | None = None,
        check_finite: bool = False,
    ) -> None:
        if boundary == "full":
            raise ValueError(
                "boundary='full' adds columns that belong to no sample; use boundary='zero'"
            )
        own = {"order": _checks.count("order", order, 2)}
        super().__init__(wavelet, common_options(locals()), compensate=True, own_options=own)

    def forward(self, x: Tensor) -> Tensor:
        """Return the synchrosqueezed transform (..., J + 2, T) of the real signals `x` (..., T)."""
        signal = self._check_real_signal("x", x)
        self._warn_on_first_call(signal)
        s = without_compile(map_signals)(self._squeeze, [signal], len(self._operator.rows))
        return output_precision(s, x)

    def inverse(self, s: Tensor) -> Tensor:
        """Return the signals (..., T), given the layer's output `s` (..., J + 2, T)."""
        return self._check_output(s).real.sum(-2)

    def ridges(self, s: Tensor, count: int = 1, penalty: float | None = None) -> Tensor:
        """Return the frequencies (..., count, T) of the strongest curves, from low to high.

        A ridge has a value in every column, even where its tone has ended and only noise is left.
        The amplitude of its mode tells where that is. Where two curves cross, they change places.

        Args:
            s: The layer's output (..., J + 2, T).
            count: The number of curves.
            penalty: The cost of a jump of one octave between two samples, where each sample costs
                its negative log power. By default it is 50 times the square of the samples in a
                cycle of the strongest row, which gives the same ridge at any sample rate. It is
                lower in the rows far above that one, and for a clear sweep that it would lose.
        """
        s, frequencies = self._check_output(s), self.frequencies
        count = _checks.count("count", count, len(frequencies))
        penalty = None if penalty is None else _checks.number("penalty", penalty, 0)
        batch = s.reshape(s.shape[:-2].numel(), *s.shape[-2:])
        paths = without_compile(self._find_paths)(batch, count, penalty)
        frequencies, table = frequencies.to(s.real.dtype).to(s.device), row_table(self, s.real)
        found = ridge_extraction.refine(batch[:, 1:-1], frequencies, paths, table)
        return found.sort(1).values.reshape(*s.shape[:-2], count, s.shape[-1])

    def modes(
        self, s: Tensor, ridges: Tensor, width: float | None = None, *, analytic: bool = False
    ) -> Tensor:
        """Return the part (..., count, T) of the signal that lies around each ridge.

        What lies near several ridges goes to the nearest, so the modes count nothing twice.
        Near `f_min` and `f_max` the wavelet rows hold only a part of a tone, and a mode is scaled
        up by what they lack at its ridge.

        Args:
            s: The layer's output (..., J + 2, T).
            ridges: Frequencies (..., count, T), such as those from the method `ridges`.
            width: How many octaves on either side of a ridge belong to it. By default it follows
                the wavelet's bandwidth, and is 0.25 for the default wavelet.
            analytic: Whether to return complex modes. Their real part is the mode, their `abs()`
                is its amplitude, and their `angle()` is its phase.
        """
        rows = self._check_output(s)[..., 1:-1, :]
        ridges = _checks.floating("ridges", ridges).to(rows.real)
        try:
            shape = torch.broadcast_shapes(ridges.shape, (*s.shape[:-2], 1, s.shape[-1]))
        except RuntimeError:
            shape = None
        if shape is None or ridges.ndim < 2 or shape[-1] != s.shape[-1]:
            raise ValueError(
                f"ridges has shape {tuple(ridges.shape)}, and s has {tuple(s.shape)}; pass "
                "(..., count, T) frequencies, as `ridges` gives them"
            )
        frequencies = self.frequencies.to(ridges.dtype).to(ridges.device)
        if width is None:
            widths = ridge_extraction.mode_widths(row_table(self, ridges))
        else:
            widths = torch.full_like(frequencies, _checks.positive("width", width))
        parts = rows if _checks.flag("analytic", analytic) else rows.real
        sums = ridge_extraction.modes(parts, frequencies, ridges.expand(shape), widths)
        gains = without_compile(summed_gain)(self, ridges)
        return sums * ridge_extraction.completion(ridges, *gains)

    def __getstate__(self) -> dict[str, Any]:
        state = super().__getstate__()
        del state["_derivatives"], state["_low_pass"], state["_log_step"]
        return state

    def _squeeze(self, x: Tensor) -> Tensor:
        """Return the output (batch, J + 2, T) for the signals `x` (batch, T)."""
        table, peak = row_table(self, x), peak_scale(x)
        # A value that is not finite has no row to go to, so it is replaced by 0. It still makes its
        # signal's output NaN, because `scale` becomes NaN.
        normalised = (x / peak).nan_to_num(0, 0, 0)
        scale = peak + 0 * x.detach().abs().amax(-1, keepdim=True)
        (rows,), derivatives = self._operator.transform(normalised, self._state()), None
        if self._derivatives is not None:
            (derivatives,) = self._derivatives.transform(normalised, self._bank.values())
        s = squeeze(rows, derivatives, table._replace(weight=table.weight * scale), self._log_step)
        # What the wavelet rows leave of the signal goes to the first and the last row.
        remainder = x - s[:, 0].real
        low = self._low_pass.transform(remainder, ())[0][:, -1].real
        s[:, 0], s[:, -1] = remainder - low, low
        return s

    @torch.no_grad()
    def _find_paths(self, s: Tensor, count: int, penalty: float | None) -> Tensor:
        """Return the row indices (batch, count, T) of the ridges in `s` (batch, J + 2, T)."""
        bank = self._operator.bank
        table = cpu_table(bank, bank.detached_rows(self._bank.values()))
        return ridge_extraction.find_paths(s, table, count, penalty)

    def _check_output(self, s: Tensor) -> Tensor:
        """Check that `s` is a complex output (..., J + 2, T) of this layer."""
        s = _checks.with_rows("s", s, (len(self._operator.rows),))
        if not s.is_complex():
            raise ValueError(f"s is real ({s.dtype}); pass the layer's complex output")
        return s

    def _build_operator(self, bank: FilterBank) -> None:
        super()._build_operator(bank)
        logs = np.log(bank.design.centres)
        steps = np.diff(logs)
        evenly_spaced = not bank.learn and len(steps) and np.ptp(steps) < 1e-9 * abs(steps).min()
        self._log_step = float(steps.mean()) if evenly_spaced else None
        second_order = self._fixed_options["order"] == 2
        self._derivatives = (
            outside_torch_modes(self._operator.derivatives) if second_order else None
        )
        # The remainder is almost zero in the middle of the rows' band, so it is split there. The
        # scaling row of a transform with one row at that frequency is the low-pass filter.
        middle = min(math.exp((logs.min() + logs.max()) / 2) / (2 * math.pi), 0.5)
        splitter = CWT(frequencies=[middle], boundary=self._fixed_options["boundary"])
        self._low_pass = operator_of(splitter)[0]
