"""The filter bank that a transform and its inverse share."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._cache import Cache
from .._modes import default_device, isolated, tracing, transforming
from . import causal as causal_rows
from . import learning
from .design import CONE, TAIL, Bins, Design, Rows, filling
from .extents import Cell, Extents, extents, unbounded

CPU = torch.device("cpu")
WITHOUT_FLOAT64 = {"mps"}
MOST_PADDING = 2**26
_MARGIN = 1.3  # Takes tails that fall exponentially from 2e-8 to below 1e-10.


class Bank:
    """The filters of all rows. It never changes: a learned bank is given its parameters.

    `parameters` are always one tensor for each name in `learn`.

    Attributes:
        initial: The rows before any training.
        reach: How many samples a column looks back and ahead, as far as float32 can tell.
        support: The same with a margin: the padding before and after a signal.
    """

    def __init__(self, design: Design, *, causal: bool, learn: Sequence[str]) -> None:
        self.design, self.causal, self.learn = design, causal, tuple(learn)
        self.count, self.analytic = design.count, design.profile.analytic
        centres, steps = torch.from_numpy(design.centres), torch.from_numpy(design.steps)
        shapes = None if design.shapes is None else torch.from_numpy(design.shapes)
        self.initial = design.rows(centres, steps, shapes, design.figures.unbind())
        self._learners: Cache[torch.device, learning.Learner] = Cache()
        self._taps: Cache[torch.device, causal_rows.LearnedTaps] = Cache()
        self._extents: Cache[tuple[Cell | None, float, bool], Extents] = Cache()
        self._limits = {name: learning.limits(design, name) for name in learn}
        self._compensation: Cache[tuple[Any, ...], Bins] = Cache()
        self._check_gains()
        room = learning.ROOM if learn else 1
        if causal:
            sizes = causal_rows.cepstrum_sizes(design)
            self._check_padding(max(sizes) * room / 4)
            taps, lengths = causal_rows.initial_taps(design, self.initial, sizes)
            self.initial = self.initial._replace(taps=taps)
            self._lengths = [room * length for length in lengths]
            self.reach = self.support = max(self._lengths) - 1, 0
        else:
            behind, ahead = (room * side.max() for side in extents(design, (), TAIL).lags)
            self.reach = math.ceil(behind), math.ceil(ahead)
            self.support = math.ceil(_MARGIN * behind), math.ceil(_MARGIN * ahead)
            if design.padded or design.minimum_phase:
                self._check_padding(sum(self.support))

    def on_host(self, parameters: Sequence[Tensor]) -> Sequence[Tensor]:
        """The parameters on the CPU, in one read, unless they have no values.

        The rows are a few numbers each. They choose the plan, and are quickest to work out there.
        """
        if not self.learn or tracing() or parameters[0].device.type in ("cpu", "meta"):
            return parameters
        return torch.stack([*parameters]).cpu().unbind()

    def rows(
        self,
        parameters: Sequence[Tensor],
        device: torch.device | None = None,
        *,
        filled: bool = True,
    ) -> Rows:
        """The rows now. Learned ones are on `device`, which by default is their parameters'.

        Without `filled`, the residual row is not needed, and nor is the frame function.
        """
        if not self.learn:
            return self.initial
        home = with_float64(parameters[0].device)
        learner = self._learners.get(home, lambda d: learning.Learner(self.design, self.learn, d))
        with default_device(home):
            rows = learner.rows([p.to(home) for p in parameters], filled)
        rows = rows.to(device := with_float64(device or home))
        if not self.causal:
            return rows
        taps = self._taps.get(
            device, lambda d: causal_rows.LearnedTaps(self.design, self._lengths, d)
        )
        return rows._replace(taps=taps(rows))

    @torch.no_grad()
    def snapshot(self, parameters: Sequence[Tensor]) -> Rows:
        """The rows now, on the CPU and with no gradient."""
        return self.initial if any(p.is_meta for p in parameters) else self.rows(parameters, CPU)

    def cell(self, parameters: Sequence[Tensor]) -> Cell | None:
        """Roughly where the rows are, or None if the parameters have no values to read."""
        if not self.learn:
            return ()
        try:
            # Under torch.func, torch 2.6 gives values only one by one.
            values = np.array(
                [[*map(float, p.detach())] if transforming() else p.tolist() for p in parameters]
            )
        except RuntimeError:  # On `meta`, or under torch.func.vmap.
            return None
        cell = []
        for name, value in zip(self.learn, np.nan_to_num(values, posinf=0, neginf=0), strict=True):
            steps = learning.reflected(value, *self._limits[name]) / learning.STEP[name]
            cell.append((name, tuple(steps.round().astype(int).tolist())))
        return tuple(cell)

    def extents(self, cell: Cell | None, tolerance: float, *, timed: bool = True) -> Extents:
        if not self.causal:
            return self._extents.get(
                (cell, tolerance, timed),
                lambda _: extents(self.design, cell, tolerance, timed=timed),
            )
        zeros = np.zeros(len(self._lengths))
        return Extents(zeros, zeros + 1, np.array(self._lengths) - 1.0, zeros, zeros == 0)

    def bins(
        self,
        rows: range,
        size: int,
        band: tuple[int, int],
        *,
        whole: bool,
        device: torch.device,
        blend: bool = True,
    ) -> Bins:
        """`band` is the first bin and how many. Without `blend`, Nyquist is a plain cut."""
        padded = blend and self.design.padded and not self.causal
        where = rows.start, rows.stop, size, *band

        def build(_: object = None) -> Bins:
            bins = self.design.bins(*where, whole=whole, padded=padded, device=device)
            if self.causal and band[0] == 0:
                bins.window[0] = 1  # The taps themselves say whether they pass DC.
            return bins

        if self.learn and self.design.kind(rows.start) != "wavelet":
            # Training makes a new plan at most steps, but these rows stay as they are.
            return self._compensation.get((*where, whole, padded), build, device)
        return build()

    def is_tiled(self, row: int) -> bool:
        """Whether `Tiles` can stand in for `response`, to evaluate many learned rows at once."""
        return bool(self.learn) and not self.causal and self.design.kind(row) == "wavelet"

    def response(self, rows: Rows, bins: Bins) -> Tensor:
        """The filters on `bins`; for a real row, twice the positive half."""
        if rows.taps is None:
            return self.design.response(rows, bins)
        return causal_rows.response(rows.taps, bins)

    def condition(self, rows: Rows) -> tuple[float, float]:
        """The frame function's largest value over its smallest, and where the smallest is."""
        if rows.coverage is None:
            coverage = self.design.coverage(rows, *self.design.grid())
        else:
            coverage = (rows.coverage + filling(rows.coverage).square()).detach()
        place = self.design.grid_start + self.design.grid_step * int(coverage.argmin())
        return float(coverage.max() / coverage.min()), math.exp(place)

    @cached_property
    def longest(self) -> float:
        """The samples under the longest wavelet row, between the e-folding times of its power.

        An oscillator's response is what it is however long it rings, so that counts as 0.
        """
        if self.design.minimum_phase:
            return 0.0
        behind, ahead = isolated(lambda: unbounded(self.design, (), CONE)).lags
        return float((behind + ahead)[1:-1].max())

    @cached_property
    def initial_high(self) -> np.ndarray:
        """The top of each row's band before any training, in cycles per sample."""
        return self.extents((), TAIL).high

    @cached_property
    def initial_condition(self) -> tuple[float, float]:
        return isolated(lambda: self.condition(self.initial))

    def _check_gains(self) -> None:
        height = self.initial.height
        if not 1e-15 < height.min() <= height.max() < 1e15:
            raise ValueError(
                f"norm={self.design.norm!r} gives rows gains from {height.min():.1e} to "
                f"{height.max():.1e}, beyond what float32 can invert; use norm='amplitude'"
            )

    def _check_padding(self, samples: float) -> None:
        if samples > MOST_PADDING:
            rate = self.design.sample_rate
            lowest = self.design.edge["scaling"] * rate / (2 * math.pi)
            raise ValueError(
                f"the lowest row (f_min={lowest:g} at sample_rate={rate:g}) needs {samples:.3g} "
                f"samples of padding, and the limit is {MOST_PADDING}; raise f_min, or resample "
                "the signal to a lower rate"
            )


def with_float64(device: torch.device) -> torch.device:
    """`device` if it has float64, and otherwise the CPU."""
    return CPU if device.type in WITHOUT_FLOAT64 else device
