"""The float64 formulas of a filter bank, which give its rows' responses on any FFT's bins.

Rows are numbered as the layers return them. Row 0 is the residual row, which passes what lies above
the wavelet rows. Rows 1 to J are the wavelet rows, and row J + 1 is the scaling row, which passes
what lies below them. The first and the last are together called the compensation rows.

Frequencies are in radians per sample. Equation numbers are those of Masuda (2002); see
docs/reference/method.md.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from .._cyclic import take
from .minimum_phase import fft_frequencies, first_difference_gain, minimum_phase_spectrum
from .row_frequencies import trapezoid_steps
from .wavelet_properties import RowKind, WaveletProperties, properties_of

# A spectrum that is cut off sharply at Nyquist has an endless impulse response, which only a
# periodic signal can absorb. For a padded signal the spectrum is tapered by an error function
# instead. In time, that multiplies the ringing by a Gaussian whose deviation is this many samples.
TAPER_DEVIATION = 64
TAPER_END = 0.521  # From this frequency on, in cycles per sample, the taper is below 1e-16.
# Where the frame function of learned rows falls below this level, the residual row fills the hole.
HOLE_LEVEL = 0.1
# This fraction of a filter's norm lies beyond Torrence and Compo's cone of influence.
CONE_TOLERANCE = 0.15
# This fraction of a filter, in frequency or in time, is too small to show in float32.
FLOAT32_TOLERANCE = 2e-8
_CPU_CHUNK_VALUES, _DEVICE_CHUNK_VALUES = 2**16, 2**18


class RowParameters(NamedTuple):
    """The current values that define the wavelet rows.

    The filter of row j is gain[j] * conj(spectrum(scale[j] * omega)).

    Attributes:
        centre: (J,), the frequency at which each filter peaks.
        scale: (J,), in samples.
        shape: (J,), the shape parameters, or None if all rows have the wavelet's own.
        gain: (J,), the factor that gives each filter its norm.
        peak_gain: (J,), the magnitude of each filter at its centre.
        weight: (J + 2,), the weight of each row in the inverse, the compensation rows included.
        frame_function: For learned rows, the frame function on `FilterDesign.log_grid` before its
            holes are filled.
        hole_filling: For learned rows, what is added to the residual filter on that grid.
        taps: For causal rows, the impulse responses of all J + 2 rows. Each tensor holds some
            consecutive rows, and has the shape (rows, taps).
    """

    centre: Tensor
    scale: Tensor
    shape: Tensor | None
    gain: Tensor
    peak_gain: Tensor
    weight: Tensor
    frame_function: Tensor | None = None
    hole_filling: Tensor | None = None
    taps: tuple[Tensor, ...] | None = None

    def to(self, device: torch.device) -> "RowParameters":
        """Move all fields to `device` in a single copy. `taps` must still be None."""
        if self.centre.device == device:
            return self
        fields = {name: t for name, t in zip(self._fields, self, strict=True) if torch.is_tensor(t)}
        moved = torch.cat([*fields.values()]).to(device).split([*map(len, fields.values())])
        return self._replace(**dict(zip(fields, moved, strict=True)))


class FrequencyBins(NamedTuple):
    """A range of an FFT's bins for consecutive rows of one kind, and the constants on those bins.

    Attributes:
        start_row: The first of the rows.
        stop_row: The row after the last.
        omega: The frequencies of the `n_bins` bins. Those of any bins past Nyquist follow, if the
            rows are real and the taper reaches there. Such bins alias onto the others.
        window: For each of `omega`, the cut or taper at Nyquist. For real rows it is doubled,
            because they are computed from the positive frequencies alone.
        compensation: For a compensation row, its filter at `omega`.
        grid_positions: For the residual row, where `omega` lies on `FilterDesign.log_grid`.
    """

    start_row: int
    stop_row: int
    fft_size: int
    first_bin: int
    n_bins: int
    omega: Tensor
    window: Tensor
    compensation: Tensor | None
    grid_positions: Sequence[Tensor] | None

    def row_chunks(self) -> Iterator["FrequencyBins"]:
        """Split the rows, so that evaluating each part takes a bounded amount of memory."""
        n_values = _CPU_CHUNK_VALUES if self.omega.is_cpu else _DEVICE_CHUNK_VALUES
        step = max(1, n_values // self.n_bins)
        for start in range(self.start_row, self.stop_row, step):
            yield self._replace(start_row=start, stop_row=min(start + step, self.stop_row))

    def aliased(self, values: Tensor, fill: float = 0.0) -> Tensor:
        """Move the part of `values` (..., len(omega)) past Nyquist to the bins it aliases onto.

        The result has the shape (..., n_bins), and holds `fill` at the other bins.
        """
        past_nyquist = values[..., self.n_bins :].flip(-1)
        after = 1 - self.fft_size % 2  # An even FFT has a bin at Nyquist, which is its own alias.
        before = self.n_bins - after - past_nyquist.shape[-1]
        return F.pad(past_nyquist, (before, after), value=fill)


class FilterDesign:
    """The formulas of the rows, for their initial frequencies and shapes or for learned ones.

    Args:
        properties: Those of the wavelet.
        centres: (J,), the initial frequency of each wavelet row.
        sample_rate: Only a numeric `norm` depends on it.
        norm: As the layers take it.
        padded: Whether the signal is padded rather than repeated, so that filters must be finite.
        shapes: (J,), each row's shape parameter, or None if all have the wavelet's own.

    Attributes:
        log_steps: (J,), each row's weight in the trapezoid rule over log frequency.
        shape_offsets: (J,), the logarithm of each row's shape over the wavelet's own.
        wavelet_constants: (4, J), the `peak`, `peak_magnitude`, `log_bandwidth` and `energy` of
            each row's wavelet.
        edge_centre: For each compensation row, the frequency of the wavelet row that it continues.
        edge_properties: The properties of that row's wavelet.
        edge_gain: For each compensation row, its gain in its pass band.
        properties_by_shape: A cache for `learning.properties_at_shape`.
        support_by_shape: A cache for `support.continuous_support`.
    """

    def __init__(
        self,
        properties: WaveletProperties,
        centres: np.ndarray,
        sample_rate: float,
        norm: str | float,
        *,
        padded: bool,
        shapes: np.ndarray | None = None,
    ) -> None:
        self.properties, self.centres, self.shapes = properties, centres, shapes
        self.sample_rate, self.norm, self.padded = sample_rate, norm, padded
        self.n_scales = len(centres)
        self.log_steps = trapezoid_steps(centres, properties.log_bandwidth)
        # The compensation rows of a causal wavelet must be causal too.
        self.minimum_phase = properties.causal
        self.shape_offsets = np.zeros(self.n_scales)
        if shapes is not None and properties.family:
            self.shape_offsets = np.log(shapes / properties.family._shape)
        self.properties_by_shape: dict[float, WaveletProperties] = {}
        self.support_by_shape: dict[tuple[float, ...], list[float]] = {}

        per_row = self.row_properties()
        self.wavelet_constants = torch.tensor(
            [[p.peak, p.peak_magnitude, p.log_bandwidth, p.energy] for p in per_row],
            dtype=torch.float64,
        ).T
        self.min_log_bandwidth = min(p.log_bandwidth for p in per_row)
        self.edge_centre = {"residual": float(centres.max()), "scaling": float(centres.min())}
        self.edge_properties = {
            "residual": per_row[centres.argmax()],
            "scaling": per_row[centres.argmin()],
        }
        self.edge_gain = {kind: self._edge_gain(kind) for kind in self.edge_centre}

        # The log grid is fine enough to resolve every ripple and hole of the frame function.
        self.grid_start = math.log(min(self.edge_centre["scaling"], math.pi) / 16)
        span = math.log(math.pi) - self.grid_start
        self.grid_size = min(max(math.ceil(16 * span / self.min_log_bandwidth), 256), 2**14)
        self.grid_step = span / (self.grid_size - 1)

    def row_properties(self) -> list[WaveletProperties]:
        """Return the properties of each wavelet row's wavelet, at its initial shape."""
        family = self.properties.family
        if self.shapes is None or family is None:
            return [self.properties] * self.n_scales
        return [properties_of(family._with_shape(shape)) for shape in self.shapes.tolist()]

    def kind(self, row: int) -> RowKind:
        return "residual" if row == 0 else "scaling" if row > self.n_scales else "wavelet"

    def is_real(self, row: int) -> bool:
        return not self.properties.analytic or self.kind(row) != "wavelet"

    def row_parameters(
        self, centre: Tensor, log_steps: Tensor, shape: Tensor | None, constants: Sequence[Tensor]
    ) -> RowParameters:
        """Return the parameters of rows with these frequencies and shapes. All tensors are (J,).

        `constants` are the four of `wavelet_constants`, for the given `shape`.
        """
        peak, peak_magnitude, log_bandwidth, energy = constants
        peak_gain = self._peak_gain(centre, peak, peak_magnitude, energy)
        # The weight is da / a over the admissibility constant (eq. 7), with the norm divided out.
        sides = 2 if self.properties.analytic else 1
        weight = sides * log_steps / (log_bandwidth * peak_gain.square())
        weight = F.pad(weight, (1, 0), value=self.edge_gain["residual"] ** -2)
        weight = F.pad(weight, (0, 1), value=self.edge_gain["scaling"] ** -2)
        gain = peak_gain / peak_magnitude
        return RowParameters(centre, peak / centre, shape, gain, peak_gain, weight)

    def bins(
        self,
        rows: range,
        fft_size: int,
        first_bin: int,
        n_bins: int,
        *,
        on_samples: bool,
        tapered: bool,
        device: torch.device,
    ) -> FrequencyBins:
        """Precompute what `response` needs to evaluate `rows`, all of one kind, on some bins.

        Args:
            on_samples: Whether the output is read only at the times of samples. Then frequencies
                past Nyquist cannot be told from their aliases, and are added to them.
            tapered: Whether the spectrum is tapered at Nyquist, rather than cut.
        """
        kind, real = self.kind(rows.start), self.is_real(rows.start)
        last_bin = first_bin + n_bins - 1
        if tapered and real and on_samples and last_bin == fft_size // 2:
            last_bin = max(last_bin, min(math.floor(TAPER_END * fft_size), fft_size - first_bin))
        index = torch.arange(first_bin, last_bin + 1, dtype=torch.float64)
        omega = index.clamp(min=1e-100) * (2 * math.pi / fft_size)
        window = nyquist_taper(omega) if tapered else (torch.sign(fft_size - 2 * index) + 1) / 2
        window = torch.where(index == 0, float(kind != "wavelet"), window * (2 if real else 1))
        compensation = positions = None
        if kind != "wavelet":
            if self.minimum_phase:
                spectrum = self._causal_compensation(kind, fft_size, tapered)
                compensation = take(spectrum, first_bin, len(omega)).to(device)
            else:
                compensation = self.compensation(kind, omega).to(device)
        if kind == "residual":
            positions = [t.to(device) for t in self.grid_positions(omega)]
        tensors = omega.to(device), window.to(device), compensation, positions
        return FrequencyBins(rows.start, rows.stop, fft_size, first_bin, n_bins, *tensors)

    def response(self, rows: RowParameters, bins: FrequencyBins) -> Tensor:
        """Return the filters (rows, n_bins) on `bins`. Those of real rows are doubled."""
        values = self._uncut_response(rows, bins) * bins.window
        if values.shape[-1] == bins.n_bins:
            return values
        return values[:, : bins.n_bins] + bins.aliased(values).conj()

    def wavelet_filters(self, rows: RowParameters, index: slice | Tensor, omega: Tensor) -> Tensor:
        """Return the filters (rows, n) of the wavelet rows `index`, which counts from 0 to J - 1.

        `omega` holds positive frequencies, and has the shape (n,) or (rows, n).
        """
        argument, family = rows.scale[index, None] * omega, self.properties.family
        if family is None:
            spectrum = self.properties.spectrum(argument.flatten()).view(argument.shape)
        elif rows.shape is None:
            spectrum = family._spectrum(argument, argument.new_full((), family._shape))
        else:
            spectrum = family._spectrum(argument, rows.shape[index, None])
        return spectrum.conj() * rows.gain[index, None]

    def compensation(self, kind: RowKind, omega: Tensor) -> Tensor:
        """Return the zero-phase filter (n,) of the residual or the scaling row at `omega` (n,)."""
        return self.edge_gain[kind] * torch.from_numpy(np.sqrt(self._squared(kind, omega.numpy())))

    def log_grid(self) -> tuple[Tensor, Tensor]:
        """Return log-spaced frequencies up to Nyquist, on which the frame function is watched.

        The second result is the compensation rows' part of the frame function. Both have the shape
        (grid_size,).
        """
        omega = np.exp(self.grid_start + self.grid_step * np.arange(self.grid_size))
        compensation = self._squared("residual", omega) + self._squared("scaling", omega)
        return torch.from_numpy(omega), torch.from_numpy(compensation)

    def grid_positions(self, omega: Tensor) -> tuple[Tensor, Tensor]:
        """Locate the frequencies `omega` (...) on the log grid, for `interpolate`.

        Returns:
            The indices (2, ...) of the grid points below and above each frequency, and the
            fraction (...) of the way from the one to the other.
        """
        position = ((omega.log() - self.grid_start) / self.grid_step).clamp(0, self.grid_size - 1)
        below = position.floor().clamp(max=self.grid_size - 2)
        return torch.stack([below, below + 1]).long(), position - below

    def frame_function(self, rows: RowParameters, omega: Tensor, compensation: Tensor) -> Tensor:
        """Return the frame function (grid_size,), given the two results of `log_grid`."""
        total, chunk = compensation, max(1, 2**20 // self.grid_size)
        analytic = self.properties.analytic
        for first in range(0, self.n_scales, chunk):
            index = slice(first, first + chunk)
            values = self.wavelet_filters(rows, index, omega)
            power = abs_squared(values)
            # The last point is Nyquist, which is its own negative. There an analytic row keeps half
            # of its power, and a real row keeps the real part of its filter.
            nyquist = power[:, -1:] / 2 if analytic else values[:, -1:].real.square()
            power = torch.cat([power[:, :-1], nyquist], 1) * rows.weight[1:-1][index, None]
            total = total + power.sum(0) / (2 if analytic else 1)
        return total

    def _squared(self, kind: RowKind, omega: np.ndarray) -> np.ndarray:
        """Return the square of a compensation row's filter, for a gain of 1."""
        return self.edge_properties[kind].squared_compensation(kind, omega / self.edge_centre[kind])

    def _uncut_response(self, rows: RowParameters, bins: FrequencyBins) -> Tensor:
        """Return the filters (rows, len(bins.omega)), without the cut or taper at Nyquist."""
        if bins.compensation is None:
            index = slice(bins.start_row - 1, bins.stop_row - 1)
            return self.wavelet_filters(rows, index, bins.omega)
        if bins.grid_positions is None or rows.hole_filling is None:
            return bins.compensation[None]
        filling = interpolate(rows.hole_filling, *bins.grid_positions)
        if self.minimum_phase:
            filling = filling * bins.compensation.sgn()
        return (bins.compensation + filling)[None]

    def _peak_gain(
        self,
        centre: Tensor,
        peak: Tensor | float,
        peak_magnitude: Tensor | float,
        energy: Tensor | float,
    ) -> Tensor:
        """Return the gain that `norm` asks of rows at `centre`, given their wavelet's constants."""
        sides = 1 if self.properties.analytic else 2
        if self.norm == "amplitude":
            return torch.full_like(centre, 2 / sides)
        if isinstance(self.norm, str):
            return (2 * math.pi / (sides * energy * centre)).sqrt()
        return peak_magnitude * (peak / (centre * self.sample_rate)) ** (1 - self.norm)

    def _edge_gain(self, kind: str) -> float:
        if self.norm == "amplitude":
            return 1.0
        wavelet = self.edge_properties[kind]
        centre = torch.tensor(self.edge_centre[kind], dtype=torch.float64)
        peak_gain = self._peak_gain(centre, wavelet.peak, wavelet.peak_magnitude, wavelet.energy)
        return float(peak_gain) * math.sqrt(wavelet.log_bandwidth)

    def _causal_compensation(self, kind: RowKind, fft_size: int, tapered: bool) -> Tensor:
        """Return the minimum-phase filter (fft_size,) of a causal wavelet's compensation row."""
        lookback = self.edge_properties[kind].time_support("wavelet", FLOAT32_TOLERANCE).lookback
        length = lookback / self.edge_centre[kind] + 8 * TAPER_DEVIATION
        # The cepstrum needs an FFT that is several times as long as the filter.
        oversampling = math.ceil(4 * length / fft_size)
        omega = fft_frequencies(oversampling * fft_size)
        window = nyquist_taper(omega) if tapered else (omega <= math.pi).double()
        positive = self.compensation(kind, omega)
        negative = self.compensation(kind, 2 * math.pi - omega)
        magnitude = window * positive + (1 - window) * negative
        if kind == "scaling":
            return minimum_phase_spectrum(magnitude.square())[::oversampling]
        without_zero = minimum_phase_spectrum((magnitude / first_difference_gain(omega)).square())
        index = torch.arange(fft_size, dtype=torch.float64)
        return without_zero[::oversampling] * (1 - torch.exp(-2j * math.pi / fft_size * index))


def nyquist_taper(omega: Tensor) -> Tensor:
    """Return a smooth step at each of `omega`, which falls from 1 to 0 around Nyquist."""
    return torch.special.erfc((omega - math.pi) * (TAPER_DEVIATION / math.sqrt(2))) / 2


def hole_filling(frame_function: Tensor) -> Tensor:
    """Return what to add to the residual filter so that the frame function stays above 0.05."""
    return math.sqrt(HOLE_LEVEL) * (1 - frame_function / HOLE_LEVEL).clamp(min=0).square()


def interpolate(on_grid: Tensor, neighbours: Tensor, fraction: Tensor) -> Tensor:
    """Interpolate `on_grid` (grid_size,) linearly, at `FilterDesign.grid_positions`."""
    below, above = on_grid[neighbours].unbind()
    return torch.lerp(below, above, fraction)


def abs_squared(values: Tensor) -> Tensor:
    """Return |values|^2. Unlike `abs().square()`, it is differentiable at 0."""
    return values.real.square() + values.imag.square() if values.is_complex() else values.square()
