"""What the forward layers share: their options, their axes, and the way into the engine."""

import math
from collections.abc import Callable, Sequence
from fractions import Fraction
from typing import Any, NamedTuple, Self

import torch
import torch.nn.functional as F
from numpy.typing import ArrayLike
from torch import Tensor, nn

from . import _checks, _plan
from ._batch import stack_parts, unstack_parts
from ._cache import Cache, cached, isolated
from ._engine.autograd import analyse, tracing
from ._engine.layout import Shifts
from ._engine.planner import fast_length
from ._filters import causal as causal_rows
from ._filters.bank import Constants, FilterBank
from ._filters.design import Design, Rows
from ._filters.grid import row_frequencies
from ._filters.profile import profile_of
from ._options import Boundary, Learn, Norm, checked_boundary, checked_learn
from ._plan import CPU, Plan, Request, Setting
from ._wavelets import Wavelet, resolve

_USUAL_BATCH = 8


class Stretch(NamedTuple):
    """The stretch of time that one call transforms."""

    period: int
    occupied: int
    origin: int  # Time of the first column.
    columns: int


class Transform(nn.Module):
    compensate = False
    _spacing = Fraction(1)  # Samples per column.

    def __init__(
        self,
        wavelet: Wavelet | str,
        *,
        sample_rate: float = 1.0,
        f_min: float | None = None,
        f_max: float | None = None,
        n_scales: int | None = None,
        voices_per_octave: float | None = None,
        frequencies: ArrayLike | None = None,
        scales: ArrayLike | None = None,
        norm: Norm = "amplitude",
        boundary: Boundary | None = None,
        negative_scales: bool = False,
        learn: Learn | Sequence[Learn] = (),
        causal: bool = False,
        signal_length: int | None = None,
        check_finite: bool = False,
    ) -> None:
        super().__init__()
        self.wavelet = resolve(wavelet)
        self.sample_rate = _checks.positive("sample_rate", sample_rate)
        if isinstance(norm, str):
            self.norm: Norm = _checks.choice("norm", norm, ("amplitude", "energy"))
        else:
            self.norm = _checks.number("norm", norm)
        self.negative_scales = _checks.flag("negative_scales", negative_scales)
        self.causal = _checks.flag("causal", causal)
        self.check_finite = _checks.flag("check_finite", check_finite)
        self.signal_length = (
            None if signal_length is None else _checks.count("signal_length", signal_length, 2**28)
        )
        profile = isolated(lambda: profile_of(self.wavelet))
        self.boundary = checked_boundary(boundary, profile, self.causal)
        self.learn = checked_learn(learn, profile)
        if self.negative_scales and not profile.analytic:
            raise ValueError(
                f"negative_scales=True has no meaning for the real wavelet {self.wavelet!r}, "
                "which takes complex input as it is; leave it out"
            )
        hertz = row_frequencies(
            profile,
            self.sample_rate,
            f_min=f_min,
            f_max=f_max,
            n_scales=n_scales,
            voices_per_octave=voices_per_octave,
            frequencies=frequencies,
            scales=scales,
        )
        centres = hertz * (2 * math.pi / self.sample_rate)
        linear = self.boundary in ("zero", "full")
        self._bank = isolated(
            lambda: FilterBank(
                Design(profile, centres, self.sample_rate, self.norm, linear=linear),
                causal=self.causal,
                learn=self.learn,
            )
        )
        self._bank.add_parameters()
        self._cache = Cache()

    @property
    def frequencies(self) -> Tensor:
        """Where each wavelet row's filter peaks, in the unit of `sample_rate`. float64, (J,)."""
        return self._rows().centre * (self.sample_rate / (2 * math.pi))

    @property
    def scales(self) -> Tensor:
        """Each wavelet row's scale, in the unit of time that `sample_rate` implies."""
        return self._rows().scale / self.sample_rate

    @property
    def shapes(self) -> Tensor | None:
        """Each wavelet row's shape parameter, such as `omega0`, or None unless it is learned."""
        return self._rows().shape

    @property
    def delays(self) -> Tensor:
        """How late each wavelet row shows a burst at its frequency (group delay), as a time."""
        rows = self._rows()
        if rows.taps is not None:
            pairs = zip(rows.taps[1:-1], rows.centre, strict=True)
            samples = torch.stack([causal_rows.group_delay(*pair) for pair in pairs])
        else:
            step = 1e-6 * self._bank.design.profile.width
            around = rows.centre[:, None] * (1 + step * rows.centre.new_tensor([-1, 1]))
            below, above = self._bank.design.wavelets(rows, slice(None), around).T
            samples = (below * above.conj()).angle() / (2 * step * rows.centre)
        return samples / self.sample_rate

    def filters(self, length: int) -> Tensor:
        """Each row's frequency response at `fftfreq(length)`: complex128, (rows, length)."""
        length, rows = _checks.count("length", length), self._rows()
        return _plan.two_sided(self._bank, rows, self._row_range, length, rows.centre.device)

    def frame_bounds(self, length: int) -> tuple[float, float]:
        """The least and the largest weighted sum of the squared filters. Both are 1 if tight."""
        stretch = self._stretch("signal", _checks.count("length", length))
        frame = self._frame_function(stretch, self._row_range)
        return float(frame.min()), float(frame.max())

    def frame_penalty(self) -> Tensor:
        """A differentiable scalar that is 0 for a tight frame and grows with holes and pile-ups.

        It is the mean over log frequency of the squared logarithm of the frame function.
        """
        rows, design = self._rows(), self._bank.design
        coverage = design.coverage(rows, *design.grid()) if rows.coverage is None else rows.coverage
        # The offset keeps the value and its gradient finite where a hole is complete.
        penalty = ((coverage + 1e-6) / (1 + 1e-6)).log().square().mean()
        like = next(self.parameters(), None)
        return penalty.float() if like is None else penalty.to(like.dtype).to(like.device)

    def extra_repr(self) -> str:
        hertz = self._bank.design.centres * (self.sample_rate / (2 * math.pi))
        shown = [repr(self.wavelet), f"f_min={hertz.min():g}", f"f_max={hertz.max():g}"]
        shown.append(f"n_scales={len(hertz)}")
        for name, default in self._defaults().items():
            if getattr(self, name) != default:
                shown.append(f"{name}={getattr(self, name)!r}")
        return ", ".join(shown)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.extra_repr()})"

    def _defaults(self) -> dict[str, Any]:
        flags = dict.fromkeys(("negative_scales", "causal", "check_finite"), False)
        usual = {"sample_rate": 1, "norm": "amplitude", "boundary": "symmetric", "learn": ()}
        return {**usual, **flags, "signal_length": None}

    @property
    def _row_range(self) -> range:
        count = self._bank.design.count
        return range(count + 2) if self.compensate else range(1, count + 1)

    @property
    def _overhang(self) -> tuple[int, int]:
        """How many samples before and after its own time a column pools over."""
        return 0, 0

    @property
    def _margins(self) -> tuple[int, int]:
        """How many samples before and after its own time a column depends on."""
        (behind, ahead), (before, after) = self._bank.reach, self._overhang
        return behind + before + self._ringing, ahead + after + self._ringing

    @property
    def _ringing(self) -> int:
        """Where a window is cut from a long signal, the margin for rows that end at Nyquist."""
        return 0 if self._bank.design.linear else 2**14

    def _origin_and_columns(self, length: int) -> tuple[int, int]:
        behind, ahead = self._bank.support if self.boundary == "full" else (0, 0)
        return -ahead, math.ceil((length + behind + ahead) / self._spacing)

    def _stretch(self, kind: str, size: int) -> Stretch:
        """A whole "signal" of `size` samples, all shifts of a "period" of that many, or `size`
        columns in a "window" that brings its own margins."""
        if kind == "period":
            return Stretch(size, size, 0, math.ceil(size / self._spacing))
        if kind == "window":
            step = self._spacing.numerator
            period = step * fast_length(-(-self._window_length(size) // step))
            return Stretch(period, period, self._margins[0], size)
        padded = size + sum(self._bank.support) + sum(self._overhang)
        if self.boundary == "zero":
            padded = fast_length(padded)
        period = {"periodic": size, "symmetric": 2 * size}.get(self.boundary, padded)
        occupied = size if self._bank.design.linear else period
        return Stretch(period, occupied, *self._origin_and_columns(size))

    def _window_length(self, columns: int) -> int:
        return math.ceil((columns - 1) * self._spacing) + 1 + sum(self._margins)

    def _request(self, stretch: Stretch, rows: range, setting: Setting) -> Request:
        shifts = Shifts(Fraction(stretch.origin), self._spacing, stretch.columns)
        extents = _plan.extents_for(self._bank, setting)
        return Request(*stretch[:2], rows, extents, [0] * len(extents.low), [shifts])

    def _build_plan(self, kind: str, size: int, compensate: bool, *setting: Any) -> Plan:
        rows = range(self._bank.design.count + 2) if compensate else self._row_range
        request = self._request(self._stretch(kind, size), rows, Setting(*setting))
        return _plan.build(self._bank, request, Setting(*setting))

    def _build_constants(self, device: torch.device) -> Constants:
        return self._bank.constants(device)

    @torch.no_grad()
    def _frame_function(self, stretch: Stretch, which: range) -> Tensor:
        request = self._request(stretch, which, Setting(torch.float64, CPU, 0, self._bank.cell()))
        parts = _plan.frame_bins(self._bank, request, CPU)
        return _plan.frame_function(self._bank, self._rows(CPU), parts)

    def _rows(self, device: torch.device | None = None) -> Rows:
        if not self.learn:
            return self._bank.rows(None)
        if device is None:
            device = Setting(torch.float64, next(self.parameters()).device, 0, None).home
        return self._bank.rows(cached(self, "_build_constants", device))

    def _setting(self, x: Tensor, length: int | None = None) -> Setting:
        """For the stacked signals or coefficients `x`."""
        dtype = _checks.real_dtype(x)
        if tracing() or x.device.type != "cpu":
            return Setting(dtype, x.device, 0, None if self.learn else ())
        batch = 1 if len(x) < 3 else _USUAL_BATCH if len(x) < 24 else 64
        if length is not None and length == self.signal_length:
            batch = _USUAL_BATCH
        return Setting(dtype, x.device, batch, self._bank.cell())

    def _prebuild(
        self, dtype: torch.dtype | None = None, device: torch.device | None = None
    ) -> None:
        if self.signal_length is not None:
            like = torch.empty(1, dtype=dtype, device=device)
            if not like.is_meta:
                self._prepare(self.signal_length, self._setting(like, self.signal_length))

    def _prepare(self, length: int, setting: Setting) -> None:
        cached(self, "_build_plan", "signal", length, self.compensate, *setting)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        super()._apply(fn, recurse)
        if self.signal_length is not None:
            moved = fn(torch.empty(0, dtype=torch.float32, device="cpu"))
            self._prebuild(moved.dtype, moved.device)
        return self

    def _checked(self, x: Tensor, name: str = "x") -> Tensor:
        x = _checks.floating(name, x)
        if x.ndim == 0:
            raise ValueError(f"{name} has shape (); pass a tensor whose last axis is time")
        if x.is_complex() and self._bank.design.profile.analytic and not self.negative_scales:
            raise ValueError(
                f"{name} is complex ({x.dtype}), and the analytic wavelet {self.wavelet!r} would "
                f"lose its negative frequencies; pass negative_scales=True, or {name}.real"
            )
        if self.check_finite:
            _checks.finite(name, x)
        return x

    def _no_columns(self, x: Tensor) -> Tensor:
        """The output for `x`, were it to have no columns."""
        signs = [2] if self.negative_scales else []
        dtype = x.dtype.to_complex() if self._bank.design.profile.analytic else x.dtype
        return x.new_empty(*x.shape[:-1], *signs, len(self._row_range), 0, dtype=dtype)

    def _call(self, x: Tensor) -> Any:
        x = self._checked(x)
        if x.shape[-1] == 0:
            raise ValueError(f"x has shape {tuple(x.shape)}, so no samples; pass at least one")
        if self.signal_length is not None and x.shape[-1] == self.signal_length:
            return self._transform(x, self.signal_length)
        if torch.compiler.is_dynamo_compiling():  # A graph would hold for one length only.
            return torch.compiler.disable(self._transform)(x, None)
        return self._transform(x, None)

    def _transform(self, x: Tensor, length: int | None) -> Any:
        return self._compute(x, "signal", length or int(x.shape[-1]))

    def _compute(self, x: Tensor, kind: str, size: int) -> Any:
        """The layer's output for the `_stretch` of this kind and size."""
        signals = stack_parts(x, 1)
        setting = self._setting(signals, size if kind == "signal" else None)
        plan = cached(self, "_build_plan", kind, size, self.compensate, *setting)
        filters = _plan.filters_of(self._bank, self._rows(setting.home), plan)
        period = self._extend(signals, plan.program.period, kind)
        outputs = analyse(plan.program, filters, period)
        return self._finish([self._arrange(output, x) for output in outputs], plan)

    def _finish(self, outputs: list[Tensor], plan: Plan) -> Any:
        return outputs[0]

    def _extend(self, x: Tensor, period: int, kind: str = "signal") -> Tensor:
        if self.boundary == "symmetric" and kind == "signal":
            return torch.cat([x, x.flip(-1)], -1)
        return x if x.shape[-1] == period else F.pad(x, (0, period - x.shape[-1]))

    def _arrange(self, output: Tensor, x: Tensor) -> Tensor:
        """From the engine's output for `stack_parts(x)` to the axes of `x`."""
        parts = unstack_parts(output, x.shape[:-1], x.is_complex())
        if not self.negative_scales:
            return torch.complex(*parts) if x.is_complex() else parts[0]
        # The negative scales of a real signal are the conjugates of the positive ones.
        both = [torch.stack([part, part.conj()], -3) for part in parts]
        return both[0] + 1j * both[1] if x.is_complex() else both[0]
