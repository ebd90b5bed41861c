"""The base class of the layers that transform a signal."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor

from .. import _checks
from .._bank.bank import CPU, MAX_CONDITION, FilterBank
from .._bank.wavelet_properties import WaveletProperties, properties_of
from .._modes import is_compiling, outside_torch_modes
from .._operator.operator import WaveletOperator
from .._threads import single_threaded
from .._time.axis import TimeAxis
from .._time.boundaries import BOUNDARIES, Boundary
from .._time.sampling import Sampling
from .._wavelets.base import Wavelet
from .._wavelets.names import resolve
from . import bank_options, input_warnings
from .checkpoint_options import CheckpointOptions
from .options import COMMON_OPTIONS, BoundaryName, Learn, Norm
from .parameters import BankParameters
from .row_descriptions import RowDescriptions
from .stream_checks import SignalChecks

_MAX_LENGTH = 2**32
# These options may be assigned later, and the operator is then built again.
_OPERATOR_OPTIONS = "compensate", "negative_scales", "signal_length"
READ_ONLY_OPTIONS = frozenset(
    {"wavelet", "hop_length", "oversample", "n_frames", "pad_value", *COMMON_OPTIONS}
    - {*_OPERATOR_OPTIONS, "check_finite"}
)
# `repr` shows an option only if its value is not the usual one.
_USUAL_COMMON_VALUES = {
    "sample_rate": 1,
    "norm": "amplitude",
    "boundary": "symmetric",
    "learn": (),
    "negative_scales": False,
    "causal": False,
    "check_finite": False,
    "signal_length": None,
}


class ForwardLayer(RowDescriptions):
    """Checks a layer's options and signals, and builds its `WaveletOperator`.

    Args:
        wavelet: A `Wavelet`, or the name of a built-in one.
        options: The layer's `common_options`.
        compensate: Whether the output has the residual and the scaling row.
        own_options: The subclass's own read-only options, which it has checked.
    """

    _READ_ONLY = READ_ONLY_OPTIONS
    _ASSIGNABLE: ClassVar[Mapping[str, Callable[[str, Any], Any]]] = {
        "compensate": _checks.flag,
        "negative_scales": _checks.flag,
        "check_finite": _checks.flag,
        "signal_length": lambda name, n: None if n is None else _checks.count(name, n, 2**28),
    }
    _USUAL_VALUES: ClassVar[Mapping[str, Any]] = {}  # Those of a subclass's own options.

    wavelet: Wavelet
    sample_rate: float
    f_min: float  # These two are the initial frequencies, which training does not change.
    f_max: float
    n_scales: int
    norm: Norm
    boundary: BoundaryName
    causal: bool
    learn: tuple[Learn, ...]

    @single_threaded()
    def __init__(
        self,
        wavelet: Wavelet | str,
        options: Mapping[str, Any],
        *,
        compensate: bool,
        own_options: Mapping[str, Any],
    ) -> None:
        super().__init__()
        self.compensate, self.negative_scales = compensate, options.get("negative_scales", False)
        self.check_finite, self.signal_length = options["check_finite"], options["signal_length"]
        resolved = resolve(wavelet)
        properties = outside_torch_modes(lambda: properties_of(resolved))
        _check_negative_scales(self.negative_scales, properties)
        fixed = {**bank_options.check_options(properties, options), "wavelet": resolved}
        self._fixed_options = fixed = {**fixed, **own_options}
        attributes = "wavelet", "sample_rate", "norm", "boundary", "causal", "learn", *own_options
        vars(self).update({name: fixed[name] for name in attributes})
        self._expose(self._row_summary())
        bank = outside_torch_modes(lambda: bank_options.build_bank(properties, fixed))
        self._bank = self._make_parameters(bank)
        self._buffer_prototype = _checks.floating("layer", torch.empty(0))
        self._build_operator(bank)

    def extra_repr(self) -> str:
        shown = [repr(self.wavelet), *(f"{k}={v:g}" for k, v in self._row_summary().items())]
        if shapes := self._fixed_options.get("shapes"):
            shown.append(f"shapes={min(shapes):g} to {max(shapes):g}")
        for name, usual in {**_USUAL_COMMON_VALUES, **self._USUAL_VALUES}.items():
            if getattr(self, name) != usual:
                shown.append(f"{name}={getattr(self, name)!r}")
        return ", ".join(shown)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.extra_repr()})"

    def __setattr__(self, name: str, value: Any) -> None:
        rebuild = name in _OPERATOR_OPTIONS and "_operator" in vars(self)
        if rebuild and name == "negative_scales":
            _check_negative_scales(_checks.flag(name, value), self._operator.bank.design.properties)
        super().__setattr__(name, value)
        if rebuild:
            self._build_operator(self._operator.bank)

    def __getstate__(self) -> dict[str, Any]:
        state = super().__getstate__()
        del state["_operator"], state["_buffer_names"]
        state["_buffers"] = {k: t for k, t in self._buffers.items() if k not in self._buffer_names}
        state["_modules"] = {k: module for k, module in self._modules.items() if k != "_bank"}
        if not self._buffer_names:  # Then nothing ties the pickle to a device.
            state["_buffer_prototype"] = torch.empty_like(self._buffer_prototype, device=CPU)
        return {**state, "_bank_parameters": self._bank.by_name()}

    @single_threaded()
    def _restore(self, state: dict[str, Any]) -> None:
        stored = state.pop("_bank_parameters")
        super()._restore(state)
        fixed = self._fixed_options
        bank = outside_torch_modes(
            lambda: bank_options.build_bank(properties_of(fixed["wavelet"]), fixed)
        )
        parameters = self._make_parameters(bank).train(self.training)
        parameters.adopt(stored)
        self._modules = {"_bank": parameters, **self._modules}
        self._build_operator(bank)
        self._expose(self._row_summary())

    def _refuses_assignment(self, name: str, value: Any) -> bool:
        """Allow an assignment during construction, and one that repeats the option's value."""
        if "_operator" not in vars(self):
            return False
        if name not in self._fixed_options or name not in vars(self):
            return super()._refuses_assignment(name, value)
        if name == "wavelet" and isinstance(value, str):
            value = resolve(value)
        elif name == "learn":
            value = bank_options.check_learn(value, self._operator.bank.design.properties)
        elif name == "boundary" and value is None:
            return super()._refuses_assignment(name, value)
        return bool(value != self._fixed_options[name])

    def _row_summary(self) -> dict[str, float]:
        frequencies = self._fixed_options["frequencies"]
        return {"f_min": min(frequencies), "f_max": max(frequencies), "n_scales": len(frequencies)}

    def _make_parameters(self, bank: FilterBank) -> BankParameters:
        boundary = self._fixed_options["boundary"]
        options = outside_torch_modes(lambda: CheckpointOptions(bank, boundary))
        return BankParameters(bank.n_scales, bank.learn, options)

    def _sampling(self, bank: FilterBank, boundary: Boundary) -> Sampling:
        """Return where this kind of layer samples its rows."""
        raise NotImplementedError

    @single_threaded()
    def _build_operator(self, bank: FilterBank) -> None:
        """Build the operator for the current options, and register its filters as buffers."""
        boundary = BOUNDARIES[self._fixed_options["boundary"]]
        sampling = outside_torch_modes(lambda: self._sampling(bank, boundary))
        self._operator = WaveletOperator(
            bank,
            TimeAxis(bank, boundary, sampling),
            compensate=bool(self.compensate),
            negative_scales=bool(self.negative_scales),
            signal_length=self.signal_length,
        )
        self._register_filters()

    def _check_chunk(self, name: str, x: Tensor) -> Tensor:
        """Check samples (..., n), which may be none, and return them in floating point."""
        x = _checks.floating(name, x)
        if x.ndim == 0:
            raise ValueError(f"{name} has shape (); pass a tensor whose last axis is time")
        if x.is_complex() and self._operator.bank.analytic and not self.negative_scales:
            raise ValueError(
                f"{name} is complex ({x.dtype}), and the analytic wavelet {self.wavelet!r} would "
                f"lose its negative frequencies; pass negative_scales=True, or {name}.real"
            )
        if not is_compiling() and x.shape[-1] > _MAX_LENGTH:
            raise ValueError(
                f"{name} has {x.shape[-1]} samples, and the limit is {_MAX_LENGTH}; cut it into "
                "pieces, or push them into stream()"
            )
        if self.check_finite:
            _checks.finite(name, x)
        return x

    def _check_signal(self, x: Tensor, name: str = "x") -> Tensor:
        """Check whole signals (..., T), and return them in the precision they are computed in."""
        x = self._check_chunk(name, _checks.widen_large_integers(x))
        if x.shape[-1] == 0:
            raise ValueError(f"{name} has shape {tuple(x.shape)}, so no samples; pass at least one")
        return x

    def _warn_on_first_call(self, x: Tensor) -> bool:
        """At the first eager call, warn if `x` (..., T) looks wrong. Return whether it was that."""
        if not self._first_call.consume(x):
            return False
        input_warnings.warn_if_not_finite("x", x)
        input_warnings.warn_if_transposed("x", x)
        self._warn_if_too_short(x.shape[-1])
        return True

    def _warn_if_too_short(self, length: int) -> None:
        if option := self._fixed_options.get("lowest_row_option"):
            duration = self._operator.bank.longest_duration
            input_warnings.warn_if_row_too_long(option, duration, length, self.sample_rate)


def output_precision(output: Tensor, x: Tensor) -> Tensor:
    """Return `output` in single precision if `x` holds integers, however it was computed."""
    if x.is_floating_point() or x.is_complex():
        return output
    return output.to(torch.complex64 if output.is_complex() else torch.float32)


def operator_of(layer: ForwardLayer) -> tuple[WaveletOperator, Sequence[Tensor]]:
    """Return a layer's operator and its state. The rest of the package gets them only here."""
    return layer._operator, layer._state()  # noqa: SLF001


def device_of(layer: ForwardLayer) -> torch.device:
    """Return the device that a layer was built on or moved to, even if it holds no tensors."""
    device = layer._buffer_prototype.device  # noqa: SLF001
    return torch.device("cpu") if device.type == "meta" else device


def stream_checks(layer: ForwardLayer) -> SignalChecks:
    """Return the checks for the samples of one new stream through a layer."""
    return SignalChecks(layer._check_chunk, layer._warn_if_too_short)  # noqa: SLF001


def stored_parameters(layer: ForwardLayer) -> Sequence[Tensor]:
    """Return `BankParameters.stored_values` of a layer."""
    return layer._bank.stored_values()  # noqa: SLF001


def check_signals(layer: ForwardLayer, x: Tensor) -> Tensor:
    """Check signals (..., T) as a layer does, and return them in the precision of its work."""
    return layer._check_signal(x)  # noqa: SLF001


@single_threaded()
def check_condition(layer: ForwardLayer) -> None:
    """Refuse a fixed layer that cannot be inverted. Learned rows fill their own holes."""
    bank = operator_of(layer)[0].bank
    condition, weakest_omega = (1.0, 0.0) if bank.learn else bank.initial_condition
    if not condition <= MAX_CONDITION:
        frequency = weakest_omega * layer.sample_rate / (2 * math.pi)
        raise ValueError(
            f"the rows of {layer!r} leave a hole near frequency {frequency:.4g}, where their "
            f"summed power is {1 / condition:.1e} of its maximum; add rows there (a larger "
            "n_scales or voices_per_octave) or use a wavelet with a wider band"
        )


def _check_negative_scales(negative_scales: bool, properties: WaveletProperties) -> None:
    if negative_scales and not properties.analytic:
        raise ValueError(
            f"negative_scales=True has no meaning for the real wavelet {properties.wavelet!r}, "
            "which takes complex input as it is; leave it out"
        )
