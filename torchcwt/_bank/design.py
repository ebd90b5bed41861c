"""The float64 recipe of a filter bank, and its rows' responses on any FFT grid.

Rows are numbered as the layers return them: 0 is the residual row, 1 to J are the wavelet rows and
J + 1 is the scaling row. Frequencies are in radians per sample.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from .._cyclic import take
from .grid import trapezoid_steps
from .phase import circle, difference_gain, minimum_phase
from .profile import Kind, Profile, profile_of

# A spectrum cut off at Nyquist rings for ever, which only a periodic signal can absorb. Under
# padding the cut is an error function instead, whose kernel is a Gaussian this many samples wide.
BLEND = 64
BLEND_EDGE = 0.521  # In cycles per sample. From here on the error function is below 1e-16.
FILL_LEVEL = 0.1  # Where learned rows cover less than this, the residual row fills in.
CONE = 0.15  # The part of a filter's norm beyond Torrence and Compo's cone of influence.
TAIL = 2e-8  # The part of a filter, in frequency or in time, that float32 cannot see.


class Rows(NamedTuple):
    """The wavelet rows as they are now. Row j is gain[j] * conj(spectrum(scale[j] * omega))."""

    centre: Tensor
    scale: Tensor
    shape: Tensor | None
    gain: Tensor
    height: Tensor  # The filter's size at its centre.
    weight: Tensor  # In the synthesis. This one has the two compensation rows as well.
    coverage: Tensor | None = None  # The frame function on `Design.grid`, before any filling.
    fill: Tensor | None = None  # What the residual row gains on that grid, to fill the holes.
    taps: tuple[Tensor, ...] | None = None  # If causal: runs of rows, each (rows, taps).

    def to(self, device: torch.device) -> "Rows":
        """Move them in one copy. They must not have their taps yet."""
        if self.centre.device == device:
            return self
        fields = {name: t for name, t in zip(self._fields, self, strict=True) if torch.is_tensor(t)}
        moved = torch.cat([*fields.values()]).to(device).split([*map(len, fields.values())])
        return self._replace(**dict(zip(fields, moved, strict=True)))


class Bins(NamedTuple):
    """Rows of one kind on a band of an FFT, with all of their response that cannot be learned."""

    start: int
    stop: int
    size: int
    low: int
    width: int
    omega: Tensor  # Beyond `width`: bins past Nyquist, which a real row folds back.
    window: Tensor  # The cut at Nyquist, and the doubling of a real row's positive half.
    compensation: Tensor | None
    grid_places: Sequence[Tensor] | None  # Of the residual row's bins.

    def folded(self, values: Tensor, fill: float = 0.0) -> Tensor:
        """The part of `values` past Nyquist, at the `width` bins that it folds onto."""
        # An even FFT has a bin at Nyquist, which is its own image.
        past, after = values[..., self.width :].flip(-1), 1 - self.size % 2
        return F.pad(past, (self.width - after - past.shape[-1], after), value=fill)


class Design:
    """The formulas of the rows, for the initial frequencies and shapes or for learned ones.

    Attributes:
        shapes: Each row's shape parameter, unless all have the wavelet's own.
        shape_offsets: Their logarithms over the wavelet's own.
        figures: (4, rows): the peak, height, width and energy of each row's wavelet.
        narrowest: The least of those widths.
        reshaped: The profiles that `learning.reshaped` has looked up.
    """

    def __init__(
        self,
        profile: Profile,
        centres: np.ndarray,
        sample_rate: float,
        norm: str | float,
        *,
        padded: bool,
        shapes: np.ndarray | None = None,
    ) -> None:
        self.profile, self.centres = profile, centres
        self.sample_rate, self.norm = sample_rate, norm
        self.padded = padded  # The signal is padded rather than repeated, so filters must end.
        self.count = len(centres)
        self.steps = trapezoid_steps(centres, profile.width)
        self.minimum_phase = profile.causal
        self.edge = {"residual": float(centres.max()), "scaling": float(centres.min())}
        self.shapes, self.shape_offsets = shapes, np.zeros(self.count)
        self.reshaped: dict[float, Profile] = {}
        profiles = self.row_profiles()
        self.figures = torch.tensor(
            [[p.peak, p.height, p.width, p.energy] for p in profiles], dtype=torch.float64
        ).T
        self.narrowest = min(p.width for p in profiles)
        if shapes is not None and profile.formulas:
            self.shape_offsets = np.log(shapes / profile.formulas.shape)
        # A compensation row continues the wavelet row at its end.
        self.edge_profile = {
            "residual": profiles[centres.argmax()],
            "scaling": profiles[centres.argmin()],
        }
        self.edge_gain = {kind: self._edge_gain(kind) for kind in self.edge}
        # Log-spaced frequencies that resolve every ripple and hole of the frame function.
        self.grid_start = math.log(min(self.edge["scaling"], math.pi) / 16)
        span = math.log(math.pi) - self.grid_start
        self.grid_size = min(max(math.ceil(16 * span / self.narrowest), 256), 2**14)
        self.grid_step = span / (self.grid_size - 1)

    def row_profiles(self) -> list[Profile]:
        formulas = self.profile.formulas
        if self.shapes is None or formulas is None:
            return [self.profile] * self.count
        return [profile_of(formulas.reshaped(shape)) for shape in self.shapes.tolist()]

    def kind(self, row: int) -> Kind:
        return "residual" if row == 0 else "scaling" if row > self.count else "wavelet"

    def is_real(self, row: int) -> bool:
        return not self.profile.analytic or self.kind(row) != "wavelet"

    def height(
        self, centre: Tensor, peak: Tensor | float, size: Tensor | float, energy: Tensor | float
    ) -> Tensor:
        """The peak gain that `norm` asks of a row, given the `Profile` figures of its wavelet."""
        sides = 1 if self.profile.analytic else 2
        if self.norm == "amplitude":
            return torch.full_like(centre, 2 / sides)
        if isinstance(self.norm, str):
            return (2 * math.pi / (sides * energy * centre)).sqrt()
        return size * (peak / (centre * self.sample_rate)) ** (1 - self.norm)

    def rows(
        self,
        centre: Tensor,
        steps: Tensor,
        shape: Tensor | None,
        figures: Sequence[Tensor],
    ) -> Rows:
        """`figures` are the peak, height, width and energy of each row's wavelet, given `shape`."""
        p = self.profile
        peak, size, width, energy = figures
        height = self.height(centre, peak, size, energy)
        # da / a over the admissibility constant (eq. 7), with the norm divided out again.
        weight = (2 if p.analytic else 1) * steps / (width * height.square())
        weight = F.pad(weight, (1, 0), value=self.edge_gain["residual"] ** -2)
        weight = F.pad(weight, (0, 1), value=self.edge_gain["scaling"] ** -2)
        return Rows(centre, peak / centre, shape, height / size, height, weight)

    def bins(
        self,
        start: int,
        stop: int,
        size: int,
        low: int,
        width: int,
        *,
        whole: bool,
        padded: bool,
        device: torch.device,
    ) -> Bins:
        """`whole` says that the columns fall on samples, so that aliases may be folded."""
        kind, real, last = self.kind(start), self.is_real(start), low + width - 1
        if padded and real and whole and last == size // 2:
            last = max(last, min(math.floor(BLEND_EDGE * size), size - low))
        index = torch.arange(low, last + 1, dtype=torch.float64)
        omega = index.clamp(min=1e-100) * (2 * math.pi / size)
        window = nyquist_blend(omega) if padded else (torch.sign(size - 2 * index) + 1) / 2
        window = torch.where(index == 0, float(kind != "wavelet"), window * (2 if real else 1))
        values = None
        if kind != "wavelet":
            if self.minimum_phase:
                values = take(self._minimum_phase(kind, size, padded), low, len(omega))
            else:
                values = self.compensation(kind, omega)
            values = values.to(device)
        places = [t.to(device) for t in self.grid_places(omega)] if kind == "residual" else None
        tensors = omega.to(device), window.to(device), values, places
        return Bins(start, stop, size, low, width, *tensors)

    def compensation(self, kind: Kind, omega: Tensor) -> Tensor:
        share = self.edge_profile[kind].share(kind, omega.numpy() / self.edge[kind])
        return self.edge_gain[kind] * torch.from_numpy(np.sqrt(share))

    def values(self, rows: Rows, bins: Bins) -> Tensor:
        """The filters at `bins.omega`, uncut: (rows, bins)."""
        if bins.compensation is None:
            return self.wavelets(rows, slice(bins.start - 1, bins.stop - 1), bins.omega)
        if bins.grid_places is None or rows.fill is None:
            return bins.compensation[None]
        fill = interpolate(rows.fill, *bins.grid_places)
        phase = bins.compensation.sgn() if self.minimum_phase else None
        return (bins.compensation + (fill if phase is None else fill * phase))[None]

    def grid_places(self, omega: Tensor) -> tuple[Tensor, Tensor]:
        """For `interpolate`: the point of the `grid` below each frequency, and how far it is."""
        place = ((omega.log() - self.grid_start) / self.grid_step).clamp(0, self.grid_size - 1)
        left = place.floor().clamp(max=self.grid_size - 2)
        return torch.stack([left, left + 1]).long(), place - left

    def wavelets(self, rows: Rows, index: slice | Tensor, omega: Tensor) -> Tensor:
        argument, formulas = rows.scale[index, None] * omega, self.profile.formulas
        if formulas is None:
            spectrum = self.profile.spectrum(argument.flatten()).view(argument.shape)
        elif rows.shape is None:
            spectrum = formulas.spectrum(argument, argument.new_full((), formulas.shape))
        else:
            spectrum = formulas.spectrum(argument, rows.shape[index, None])
        return spectrum.conj() * rows.gain[index, None]

    def response(self, rows: Rows, bins: Bins) -> Tensor:
        """The filters as the engine takes them: (rows, width)."""
        values = self.values(rows, bins) * bins.window
        if values.shape[-1] == bins.width:
            return values
        return values[:, : bins.width] + bins.folded(values).conj()

    def grid(self) -> tuple[Tensor, Tensor]:
        """The frequencies of `Rows.coverage`, and the compensation rows' part of it."""
        omega = np.exp(self.grid_start + self.grid_step * np.arange(self.grid_size))
        shares = self.edge_profile["residual"].share("residual", omega / self.edge["residual"])
        shares += self.edge_profile["scaling"].share("scaling", omega / self.edge["scaling"])
        return torch.from_numpy(omega), torch.from_numpy(shares)

    def coverage(self, rows: Rows, omega: Tensor, compensation: Tensor) -> Tensor:
        """The frame function on the `grid`, whose last point is Nyquist."""
        total, chunk = compensation, max(1, 2**20 // self.grid_size)
        for first in range(0, self.count, chunk):
            index = slice(first, first + chunk)
            values = self.wavelets(rows, index, omega)
            power = squared(values)
            # Nyquist is its own negative: half of an analytic row is left, and a real one's cosine.
            end = power[:, -1:] / 2 if self.profile.analytic else values[:, -1:].real.square()
            power = torch.cat([power[:, :-1], end], 1) * rows.weight[1:-1][index, None]
            total = total + power.sum(0) / (2 if self.profile.analytic else 1)
        return total

    def _edge_gain(self, kind: str) -> float:
        if self.norm == "amplitude":
            return 1.0
        p, centre = self.edge_profile[kind], self.edge[kind]
        height = self.height(torch.tensor(centre, dtype=torch.float64), p.peak, p.height, p.energy)
        return float(height) * math.sqrt(p.width)

    def _minimum_phase(self, kind: Kind, size: int, padded: bool) -> Tensor:
        """A compensation row of a causal wavelet, on all the bins of an FFT."""
        length = self.edge_profile[kind].reach("wavelet", TAIL).behind / self.edge[kind] + 8 * BLEND
        finer = math.ceil(4 * length / size)
        omega = circle(finer * size)
        image = 2 * math.pi - omega
        near = nyquist_blend(omega) if padded else (omega <= math.pi).double()
        magnitude = near * self.compensation(kind, omega) + (1 - near) * self.compensation(
            kind, image
        )
        if kind == "scaling":
            return minimum_phase(magnitude.square())[::finer]
        rest = minimum_phase((magnitude / difference_gain(omega)).square())[::finer]
        return rest * (
            1 - torch.exp(-2j * math.pi / size * torch.arange(size, dtype=torch.float64))
        )


def nyquist_blend(omega: Tensor) -> Tensor:
    return torch.special.erfc((omega - math.pi) * (BLEND / math.sqrt(2))) / 2


def filling(coverage: Tensor) -> Tensor:
    """What the residual row gains in a hole. With it the frame function stays above 0.05."""
    return math.sqrt(FILL_LEVEL) * (1 - coverage / FILL_LEVEL).clamp(min=0).square()


def interpolate(on_grid: Tensor, around: Tensor, fraction: Tensor) -> Tensor:
    below, above = on_grid[around].unbind()
    return torch.lerp(below, above, fraction)


def squared(values: Tensor) -> Tensor:
    """|values|^2, smooth at 0."""
    return values.real.square() + values.imag.square() if values.is_complex() else values.square()
