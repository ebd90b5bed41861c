"""The filter bank that a transform and its inverse share."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from .._cache import Cache
from .._stored import StoredModule
from . import causal as causal_rows
from . import learning
from .design import BLEND, TAIL, Bins, Design, Rows, filling, squared
from .extents import Cell, Extents, extents, unbounded

MOST_PADDING = 2**26
_MARGIN = 1.3  # Takes tails that fall exponentially from 2e-8 to below 1e-10.
_PARAMETERS = {"scales": "log_frequency_ratio", "shape": "log_shape_ratio"}


class Constants(NamedTuple):
    """What a learned bank needs on the device to turn its parameters into rows."""

    anchors: learning.Anchors
    grids: tuple[Bins, ...]


class FilterBank(StoredModule):
    """Holds a recipe and the learned parameters. Filters are derived from them, never stored.

    Attributes:
        reach: How many samples a column looks back and ahead, as far as float32 can tell.
        support: The same with a margin: the zeros that are added after and before a signal.
    """

    def __init__(self, design: Design, *, causal: bool, learn: Sequence[str]) -> None:
        super().__init__()
        self.design, self.causal, self.learn = design, causal, tuple(learn)
        self.initial = design.rows(torch.from_numpy(design.centres), torch.from_numpy(design.steps))
        self._cache = Cache()
        self._check_gains()
        room = learning.ROOM if learn else 1
        if causal:
            sizes = causal_rows.cepstrum_sizes(design)
            self._check_padding(sizes.max() * room / 4)
            grids = causal_rows.grids(design, sizes, torch.device("cpu"))
            taps = causal_rows.taps(design, self.initial, grids, None)
            self.initial = self.initial._replace(taps=taps)
            self.lengths = [room * len(row) for row in taps]
            self.reach = self.support = max(self.lengths) - 1, 0
        else:
            behind, ahead = (room * side.max() for side in extents(design, (), TAIL)[2:4])
            self.reach = math.ceil(behind), math.ceil(ahead)
            self.support = math.ceil(_MARGIN * behind), math.ceil(_MARGIN * ahead)
            if design.linear or design.minimum_phase:
                self._check_padding(sum(self.support))

    def add_parameters(self) -> None:
        for name in self.learn:
            start = torch.zeros(self.design.count, dtype=self._parameter_dtype())
            self.register_parameter(_PARAMETERS[name], nn.Parameter(start))

    def _initial_value(self, parameter: Tensor) -> Tensor:
        return torch.zeros_like(parameter)

    def named_modules(
        self, memo: Any = None, prefix: str = "", remove_duplicate: bool = True
    ) -> Any:
        # Listed under both a transform and its inverse, the bank would have its parameters swapped
        # twice by `torch.func.functional_call`, which then fails to put the originals back.
        return super().named_modules(memo, prefix, remove_duplicate=True)

    def offsets(self) -> dict[str, Tensor]:
        return {name: getattr(self, _PARAMETERS[name]) for name in self.learn}

    def cell(self) -> Cell | None:
        """Roughly where the rows are, or None if finding out would stall a device."""
        if not self.learn:
            return ()
        if any(p.device.type != "cpu" for p in self.offsets().values()):
            return None
        try:
            return self._cell()
        except RuntimeError:  # Under torch.func.vmap a tensor has no values of its own.
            return None

    @torch.no_grad()
    def _cell(self) -> Cell:
        values = learning.bounded(self.design, self.initial.centre, self.offsets())
        steps = {n: (v / learning.STEP[n]).nan_to_num(0).round() for n, v in values.items()}
        return tuple((name, tuple(step.long().tolist())) for name, step in steps.items())

    def constants(self, device: torch.device) -> Constants:
        sizes = 2 ** np.ceil(np.log2(self.lengths) + 1) if self.causal else np.empty(0)
        anchors = learning.anchors(self.design, device)
        return Constants(anchors, causal_rows.grids(self.design, sizes, device))

    def rows(self, constants: Constants | None) -> Rows:
        """The rows now. A fixed bank needs no constants."""
        if constants is None:
            return self.initial
        rows = learning.rows(self.design, constants.anchors, self.offsets())
        if not self.causal:
            return rows
        return rows._replace(
            taps=causal_rows.taps(self.design, rows, constants.grids, self.lengths)
        )

    def extents(self, cell: Cell | None, tolerance: float, *, timed: bool = True) -> Extents:
        if not self.causal:
            return extents(self.design, cell, tolerance, timed=timed)
        zeros = np.zeros(len(self.lengths))
        return Extents(zeros, zeros + 1, np.array(self.lengths) - 1.0, zeros, zeros == 0)

    @torch.no_grad()
    def sides(self, tolerance: float) -> np.ndarray:
        """(2, rows): the lags behind and ahead beyond which `tolerance` of a row's norm lies."""
        design, rows = self.design, self._snapshot()
        if rows.taps is not None:
            tails = [squared(row).flip(0).cumsum(0) for row in rows.taps]
            behind = [int((tail > tolerance**2 * tail[-1]).sum()) - 1 for tail in tails]
            return np.array([behind, [0] * len(behind)], float)
        # A step in the spectrum at Nyquist leaves taps that fall as step / (2 pi lag).
        edge = design.wavelets(rows, slice(None), rows.centre.new_tensor([math.pi]))[:, 0] + 0j
        step = (edge if design.profile.analytic else 2 * edge.imag).abs().numpy()
        ringing = (np.pad(step, 1) / (2 * math.pi * tolerance * self.white_noise()[0])) ** 2
        if design.linear:
            ringing = ringing.clip(max=BLEND * math.sqrt(-2 * math.log(tolerance)))
        return np.maximum(unbounded(design, self._cell(), tolerance)[2:4], ringing)

    @torch.no_grad()
    def shares(self) -> tuple[Tensor, Tensor]:
        """Log-spaced frequencies, and on them every row's term of the frame function."""
        power, omega = self._power()
        terms = power * self._snapshot().weight[:, None]
        terms[1:-1] /= 2 if self.design.profile.analytic else 1
        return omega, terms

    @torch.no_grad()
    def white_noise(self) -> tuple[np.ndarray, np.ndarray]:
        """Each row's root mean square for unit white noise, and its share of that noise's band."""
        (power, omega), design = self._power(), self.design
        # The first point also stands for all that is below it, which only the scaling row passes.
        area = torch.trapezoid(power, omega) + power[:, 0] * omega[0]
        sides = np.array([2 if design.is_real(row) else 1 for row in range(len(area))])
        mean = (area.numpy() * sides / (2 * math.pi)).clip(1e-300)
        return np.sqrt(mean), mean * self._snapshot().weight.numpy()

    def _power(self) -> tuple[Tensor, Tensor]:
        design, rows, omega = self.design, self._snapshot(), self.design.grid()[0]
        residual = design.compensation("residual", omega)
        if rows.coverage is not None:
            residual += design.edge_gain["residual"] * filling(rows.coverage)
        wavelets = design.wavelets(rows, slice(None), omega).abs()
        return torch.vstack([residual, wavelets, design.compensation("scaling", omega)]) ** 2, omega

    def _snapshot(self) -> Rows:
        """The rows now, on the CPU."""
        if not self.learn or any(p.is_meta for p in self.offsets().values()):
            return self.initial
        return self.rows(self.constants(torch.device("cpu")))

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
        linear = blend and self.design.linear and not self.causal
        where = rows.start, rows.stop, size, *band
        build = partial(self.design.bins, *where, whole=whole, linear=linear, device=device)
        if self.learn and self.design.kind(rows.start) != "wavelet":
            # Training makes a new plan at most steps, but these rows stay as they are.
            bins = self._cache.get((*where, whole, linear, device), build)
        else:
            bins = build()
        if self.causal and band[0] == 0:
            bins.window[0] = 1  # The taps themselves say whether they pass DC.
        return bins

    def response(self, rows: Rows, bins: Bins) -> Tensor:
        """The filters on `bins`; for a real row, twice the positive half."""
        if rows.taps is None:
            return self.design.response(rows, bins)
        return causal_rows.response(rows.taps, bins)

    def condition(self, rows: Rows) -> tuple[Tensor, Tensor]:
        """The frame function's largest value over its smallest, and where the smallest is."""
        if rows.coverage is None:
            coverage = self.design.coverage(rows, *self.design.grid())
        else:
            coverage = rows.coverage + filling(rows.coverage).square()
        place = self.design.grid_start + self.design.grid_step * coverage.argmin()
        return coverage.max() / coverage.min(), place.exp()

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
