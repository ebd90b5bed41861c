"""What the forward layers share: their options, their operator, and what they tell of it."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import torch
from torch import Tensor

from .. import _checks
from .._bank import measures
from .._bank.bank import CPU, Bank
from .._bank.design import Rows
from .._bank.profile import Profile, profile_of
from .._modes import default_device, isolated
from .._operator import boundaries
from .._operator.axis import Axis
from .._operator.operator import Operator
from .._operator.sampling import Sampling
from .._wavelets.base import Wavelet
from .._wavelets.names import resolve
from . import cautions, recipe
from .options import (
    Boundary,
    Learn,
    Norm,
    Options,
    checked_learn,
    refuse_unknown,
)
from .signature import Signature
from .stored import Layer, Offsets

# Options that may be assigned later, and that the operator depends on.
_RECONNECTING = "compensate", "negative_scales", "signal_length"
FIXED_OPTIONS = frozenset(
    {"wavelet", "hop_length", "oversample", "n_frames", *Options.__annotations__}
    - {*_RECONNECTING, "check_finite"}
)
_SHOWN = "wavelet", "sample_rate", "norm", "boundary", "causal", "learn"  # As attributes.
_BUFFERS = {
    "residual": "residual_filter",
    "wavelet": "wavelet_filters",
    "scaling": "scaling_filter",
}


class Transform(Layer):
    """A forward layer. It has an operator, which it builds from its options.

    `_design` holds the options that cannot change. `_bank` holds the parameters, under the name
    that state dicts have for them. `_like` is empty, and has the dtype and device for the buffers.
    """

    _FIXED = FIXED_OPTIONS
    wavelet: Wavelet
    sample_rate: float
    norm: Norm
    boundary: Boundary
    causal: bool
    learn: tuple[Learn, ...]

    def __init__(
        self,
        wavelet: Wavelet | str,
        compensate: bool,
        own: Mapping[str, float],
        /,
        *,
        negative_scales: bool = False,
        signal_length: int | None = None,
        check_finite: bool = False,
        **options: Any,
    ) -> None:
        super().__init__()
        refuse_unknown(type(self).__name__, options)
        self.compensate = _checks.flag("compensate", compensate)
        self.negative_scales = _checks.flag("negative_scales", negative_scales)
        self.check_finite = _checks.flag("check_finite", check_finite)
        self.signal_length = (
            None if signal_length is None else _checks.count("signal_length", signal_length, 2**28)
        )
        resolved = resolve(wavelet)
        profile = isolated(lambda: profile_of(resolved))
        _check_signs(self.negative_scales, profile)
        self._design = {**recipe.checked(profile, **options), "wavelet": resolved, **own}
        vars(self).update({name: self._design[name] for name in (*_SHOWN, *own)})
        bank = isolated(lambda: recipe.bank(self._design, profile))
        self._bank = self._offsets(bank)
        self._like = _checks.floating("layer", torch.empty(0))
        self._connect(bank)

    @property
    def frequencies(self) -> Tensor:
        """Where each wavelet row's filter peaks, in the unit of `sample_rate`. float64, (J,)."""
        return _in_proportion(
            self._design["frequencies"], self._rows().centre, self._operator.bank.initial.centre
        )

    @property
    def row_frequencies(self) -> Tensor:
        """One for each output row: Nyquist for the residual row, and 0 for the scaling row."""
        frequencies = self.frequencies
        if not self._operator.compensate:
            return frequencies
        ends = frequencies.new_tensor([self.sample_rate / 2, 0])
        return torch.cat([ends[:1], frequencies, ends[1:]])

    @property
    def scales(self) -> Tensor:
        """Each wavelet row's scale, in the unit of time that `sample_rate` implies."""
        scales = self._rows().scale
        if "scales" not in self._design:
            return scales / self.sample_rate
        return _in_proportion(self._design["scales"], scales, self._operator.bank.initial.scale)

    @property
    def shapes(self) -> Tensor | None:
        """Each wavelet row's shape parameter, such as `omega0`, if it is given or learned."""
        shapes = self._rows().shape
        return None if shapes is None else shapes.clone()

    @property
    def delays(self) -> Tensor:
        """How late each wavelet row shows a burst at its frequency (group delay), as a time."""
        return measures.delays(self._operator.bank, self._rows()) / self.sample_rate

    def filters(self, length: int) -> Tensor:
        """Each row's frequency response at `fftfreq(length)`: complex128, (rows, length)."""
        length, operator = _checks.count("length", length), self._operator
        with default_device(CPU):
            return measures.responses(operator.bank, self._rows(), operator.rows, length)

    def frame_bounds(self, length: int) -> tuple[float, float]:
        """The least and the largest weighted sum of the squared filters. Both are 1 if tight."""
        length, operator = _checks.count("length", length), self._operator
        frame = operator.frame_function(length, operator.rows, self._bank.values())
        return float(frame.min()), float(frame.max())

    def frame_penalty(self) -> Tensor:
        """A differentiable scalar that is 0 for a tight frame and grows with holes and pile-ups.

        It is the mean over log frequency of the squared logarithm of the frame function.
        """
        bank, parameters = self._operator.bank, self._bank.values()
        with default_device(CPU):
            penalty = measures.frame_penalty(bank, bank.rows(parameters))
        if not parameters:
            return penalty.float()
        return penalty.to(parameters[0].dtype).to(parameters[0].device)

    def extra_repr(self) -> str:
        hertz = self._design["frequencies"]
        shown = [repr(self.wavelet), f"f_min={min(hertz):g}", f"f_max={max(hertz):g}"]
        shown.append(f"n_scales={len(hertz)}")
        if shapes := self._design.get("shapes"):
            shown.append(f"shapes={min(shapes):g} to {max(shapes):g}")
        for name, default in self._defaults().items():
            if getattr(self, name) != default:
                shown.append(f"{name}={getattr(self, name)!r}")
        return ", ".join(shown)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.extra_repr()})"

    def __setattr__(self, name: str, value: Any) -> None:
        connected = name in _RECONNECTING and "_operator" in vars(self)
        if connected and name == "negative_scales":
            _check_signs(value, self._operator.bank.design.profile)
        super().__setattr__(name, value)
        if connected:
            self._connect(self._operator.bank)

    def __getstate__(self) -> dict[str, Any]:
        state = super().__getstate__()
        del state["_operator"], state["_buffer_names"]
        state["_buffers"] = {k: t for k, t in self._buffers.items() if k not in self._buffer_names}
        state["_modules"] = {k: module for k, module in self._modules.items() if k != "_bank"}
        if not self._buffer_names:  # Then nothing ties the pickle to a device.
            state["_like"] = torch.empty(0, dtype=self._like.dtype, device=CPU)
        return {**state, "_offsets": self._bank.named()}

    def _restore(self, state: dict[str, Any]) -> None:
        parameters = state.pop("_offsets")
        super()._restore(state)
        bank = isolated(lambda: recipe.bank(self._design, profile_of(self._design["wavelet"])))
        offsets = self._offsets(bank).train(self.training)
        for name, parameter in parameters.items():
            setattr(offsets, name, parameter)
        self._modules = {"_bank": offsets, **self._modules}
        self._connect(bank)

    def _changes(self, name: str, value: Any) -> bool:
        if "_operator" not in vars(self):
            return False
        if name not in self._design or name not in vars(self):
            return super()._changes(name, value)
        if name == "wavelet" and isinstance(value, str):
            value = resolve(value)
        elif name == "learn":
            value = checked_learn(value, self._operator.bank.design.profile)
        elif name == "boundary" and value is None:
            return super()._changes(name, value)
        return bool(value != self._design[name])

    def _offsets(self, bank: Bank) -> Offsets:
        return Offsets(
            bank.count, bank.learn, isolated(lambda: Signature(bank, self._design["boundary"]))
        )

    def _defaults(self) -> dict[str, Any]:
        flags = dict.fromkeys(("negative_scales", "causal", "check_finite"), False)
        usual = {"sample_rate": 1, "norm": "amplitude", "boundary": "symmetric", "learn": ()}
        return {**usual, **flags, "signal_length": None}

    def _sampling(self, bank: Bank, boundary: boundaries.Boundary) -> Sampling:
        raise NotImplementedError

    def _connect(self, bank: Bank) -> None:
        boundary = boundaries.BOUNDARIES[self._design["boundary"]]
        self._operator = Operator(
            bank,
            Axis(bank, boundary, isolated(lambda: self._sampling(bank, boundary))),
            compensate=bool(self.compensate),
            signs=bool(self.negative_scales),
            usual_length=self.signal_length,
        )
        for name in _BUFFERS.values():
            self._buffers.pop(name, None)
        buffers = self._operator.buffers(self._like)
        self._buffer_names = [_BUFFERS[kind] for kind in buffers]
        for name, buffer in zip(self._buffer_names, buffers.values(), strict=True):
            self.register_buffer(name, buffer, persistent=False)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """A cast would round the filters, so they are built again for wherever `fn` leads."""
        kept = {name: self._buffers.pop(name) for name in self._buffer_names}
        try:
            super()._apply(fn, recurse)
        finally:
            self._buffers.update(kept)
        before, self._like = self._like, _checks.floating("layer", fn(self._like.detach()))
        if kept and (before.dtype, before.device) != (self._like.dtype, self._like.device):
            self._connect(self._operator.bank)
        return self

    def _state(self) -> list[Tensor]:
        """The tensors that the operator is given: parameters, or else any buffers."""
        return self._bank.values() or [getattr(self, name) for name in self._buffer_names]

    def _rows(self) -> Rows:
        return self._operator.bank.rows(self._bank.values())

    def _checked(self, name: str, x: Tensor) -> Tensor:
        x = _checks.floating(name, x)
        if x.ndim == 0:
            raise ValueError(f"{name} has shape (); pass a tensor whose last axis is time")
        if x.is_complex() and self._operator.bank.analytic and not self.negative_scales:
            raise ValueError(
                f"{name} is complex ({x.dtype}), and the analytic wavelet {self.wavelet!r} would "
                f"lose its negative frequencies; pass negative_scales=True, or {name}.real"
            )
        if self.check_finite:
            _checks.finite(name, x)
        return x

    def _signal(self, x: Tensor, name: str = "x") -> Tensor:
        """`x` in the precision that it is computed in, which for large integers is double."""
        x = self._checked(name, _checks.widened(x))
        if x.shape[-1] == 0:
            raise ValueError(f"{name} has shape {tuple(x.shape)}, so no samples; pass at least one")
        return x

    def _first_look(self, x: Tensor) -> bool:
        """Warn of what makes the result misleading, if this is the first eager call."""
        if not self._once.take(x):
            return False
        cautions.not_finite("x", x)
        cautions.time_axis("x", x)
        if option := self._design.get("chosen_by"):
            cautions.long_rows(option, self._operator.bank.longest, x.shape[-1], self.sample_rate)
        return True


def narrowed(output: Tensor, x: Tensor) -> Tensor:
    """In single precision, if `x` holds integers."""
    if x.is_floating_point() or x.is_complex():
        return output
    return output.to(torch.complex64 if output.is_complex() else torch.float32)


def _in_proportion(given: Sequence[float], now: Tensor, initial: Tensor) -> Tensor:
    """Exactly the values that were given, until the rows move."""
    return now.new_tensor(given) * (now / initial.to(now.device))


def _check_signs(negative_scales: bool, profile: Profile) -> None:
    if negative_scales and not profile.analytic:
        raise ValueError(
            f"negative_scales=True has no meaning for the real wavelet {profile.wavelet!r}, "
            "which takes complex input as it is; leave it out"
        )


def operator_of(layer: Transform) -> tuple[Operator, Sequence[Tensor]]:
    """A layer's operator and its state: the one way in, for the rest of the package."""
    return layer._operator, layer._state()  # noqa: SLF001
