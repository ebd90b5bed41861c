"""The inverse transform."""

import math
from collections.abc import Sequence
from typing import Any, Literal

import torch
from torch import Tensor, nn

from . import _checks, _plan
from ._batch import flatten_batch, stack_parts, unstack_parts
from ._cache import Cache, cached, isolated
from ._cwt import CWT
from ._engine.autograd import synthesise
from ._engine.solve import System, solve
from ._filters.design import Rows
from ._multirate import MultirateCWT
from ._plan import CPU, Plan, Setting
from ._stream import InverseStream, Stream

_HOLE = 1e4  # A frame whose condition is above this is refused.
_DELICATE = 8  # Above this condition, dividing by S would amplify float32's rounding visibly.


class ICWT(nn.Module):
    """The inverse of a `CWT` or a `MultirateCWT`: its coefficients to (..., T).

    It uses the transform's own filter bank, learned or not. For edited coefficients it returns the
    signal whose transform is nearest to them in the least-squares sense.

    Args:
        transform: The layer to invert.
        method: "exact", or "quadrature" for the paper's sum over scales with no correction.

    Example:
        >>> cwt, x = CWT(), torch.randn(1000, dtype=torch.float64)
        >>> torch.allclose(ICWT(cwt)(cwt(x)), x, rtol=0, atol=1e-12)
        True
    """

    def __init__(
        self, transform: CWT | MultirateCWT, method: Literal["exact", "quadrature"] = "exact"
    ) -> None:
        super().__init__()
        if not isinstance(transform, CWT | MultirateCWT):
            raise TypeError(
                f"transform={transform!r} cannot be inverted; pass a CWT or a MultirateCWT"
            )
        if isinstance(transform, CWT) and transform.hop_length > 1:
            raise ValueError(
                f"hop_length={transform.hop_length} drops columns that the inverse needs; use "
                "hop_length=1, or MultirateCWT for fewer coefficients that still invert"
            )
        self.transform = transform
        self.method = _checks.choice("method", method, ("exact", "quadrature"))
        self._cache = Cache()
        self._oversample = transform._spacing.denominator
        mirrors = transform._bank.design.profile.mirrors and self._oversample == 1
        lopsided = transform.boundary == "symmetric" and not mirrors
        self._solved = self.method == "exact" and (transform.boundary == "zero" or lopsided)
        self._delicate = self._solved and transform.causal
        if self.method == "exact" and not transform.learn:
            self._delicate |= self._checked_condition() > _DELICATE
        length, like = transform.signal_length, torch.empty(1)
        if length is not None and not like.is_meta:
            setting = self._setting(like, length, None)._replace(batch=0)
            cached(self, "_build_dual", "signal", length, *setting)

    def forward(self, coefficients: Tensor | Sequence[Tensor], length: int | None = None) -> Tensor:
        """Return the signal.

        Args:
            coefficients: What the transform returned, edited or not.
            length: The signal's number of samples. By default the columns tell it, which they
                cannot for multirate bands without a residual row.
        """
        layer = self.transform
        if isinstance(layer, MultirateCWT):
            given = enumerate(_checks.bands(coefficients, layer.band_rows))
            bands = [self._checked(f"coefficients[{i}]", c, c.shape[-2]) for i, c in given]
            if length is None and not layer.compensate:
                raise ValueError("length=None, and these bands do not tell it; pass length=T")
        else:
            bands = [self._checked("coefficients", coefficients, len(layer._row_range))]
        size = (
            self._length(bands[0].shape[-1]) if length is None else _checks.count("length", length)
        )
        if layer.signal_length is not None and size == layer.signal_length and not self._solved:
            return self._invert(bands, "signal", layer.signal_length)
        if torch.compiler.is_dynamo_compiling():  # A graph holds neither a loop nor all lengths.
            return torch.compiler.disable(self._invert)(bands, "signal", size)
        return self._invert(bands, "signal", int(size))

    def stream(self) -> Stream:
        """Start coefficients that arrive in chunks. The boundary must be "zero" or "full"."""
        if isinstance(self.transform, MultirateCWT):
            raise ValueError("a MultirateCWT's rates depend on the whole length; stream a CWT")
        return InverseStream(self)

    def extra_repr(self) -> str:
        return "" if self.method == "exact" else f"method={self.method!r}"

    def state_dict(self, *args: Any, **kwargs: Any) -> Any:
        # A model holds the bank twice, here and in the transform. safetensors refuses aliases.
        state = super().state_dict(*args, **kwargs)
        prefix = kwargs.get("prefix", "")
        for name, _ in self.named_parameters():
            if not isinstance(state[prefix + name], nn.Parameter):
                state[prefix + name] = state[prefix + name].clone()
        return state

    def _checked_condition(self) -> float:
        layer = self.transform
        condition, place = map(float, isolated(lambda: layer._bank.condition(layer._bank.initial)))
        if not condition <= _HOLE:
            raise ValueError(
                f"the rows of {layer!r} leave a hole near frequency "
                f"{place * layer.sample_rate / (2 * math.pi):.4g}, where they cover "
                f"{1 / condition:.1e} of their best; add rows there (a larger n_scales or "
                "voices_per_octave) or use a wavelet with a wider band"
            )
        return condition

    def _checked(self, name: str, c: Any, rows: int) -> Tensor:
        layer = self.transform
        c = _checks.with_rows(name, c, (2, rows) if layer.negative_scales else (rows,))
        if layer._bank.design.profile.analytic and not c.is_complex():
            raise ValueError(
                f"{name} is real ({c.dtype}), but {layer.wavelet!r} gives complex coefficients; "
                "keep their phase, for example by multiplying them with a real mask"
            )
        if layer.check_finite:
            _checks.finite(name, c)
        return c

    def _length(self, columns: int) -> int:
        layer = self.transform
        extra = sum(layer._bank.support) if layer.boundary == "full" else 0
        if columns % self._oversample or columns // self._oversample <= extra:
            raise ValueError(
                f"coefficients has {columns} columns, but T samples give (T + {extra}) * "
                f"{self._oversample} with T of 1 or more; pass all the columns of the transform"
            )
        return columns // self._oversample - extra

    def _setting(self, like: Tensor, length: int, rows: Rows | None) -> Setting:
        setting, delicate = self.transform._setting(like, length), self._delicate
        if rows is not None and setting.cell and self.method == "exact":
            delicate |= bool(self.transform._bank.condition(rows)[0] > _DELICATE)
        promote = delicate and like.device.type != "mps"
        return setting._replace(dtype=torch.float64) if promote else setting

    def _build_dual(self, kind: str, size: int, *setting: Any) -> Any:
        """The weights and 1 / S of a fixed bank, or the bins to compute them on."""
        layer, (dtype, device, *_) = self.transform, setting
        bank, everything = layer._bank, range(layer._bank.design.count + 2)
        request = layer._request(layer._stretch(kind, size), everything, Setting(*setting))
        if layer.learn:
            return tuple(_plan.frame_bins(bank, request, Setting(*setting).home))
        frame = _plan.frame_function(bank, bank.initial, _plan.frame_bins(bank, request, CPU))
        return bank.initial.weight.to(dtype).to(device), frame.reciprocal().to(dtype).to(device)

    def _dual(self, kind: str, size: int, rows: Rows, setting: Setting) -> tuple[Tensor, Tensor]:
        dual = cached(self, "_build_dual", kind, size, *setting._replace(batch=0))
        if not self.transform.learn:
            return dual
        frame = _plan.frame_function(self.transform._bank, rows, dual)
        weight, dual = (t.to(setting.dtype).to(setting.device) for t in (rows.weight, 1 / frame))
        return weight, dual

    def _filters(self, plan: Plan, rows: Rows, weight: Tensor) -> tuple[list[Tensor], list[Tensor]]:
        """Those of the analysis, and those of the synthesis."""
        filters = list(_plan.filters_of(self.transform._bank, rows, plan))
        pairs = zip(filters, plan.spans, strict=True)
        return filters, [f * (weight[a:b, None] * spacing) for f, (a, b, spacing) in pairs]

    def _invert(self, bands: list[Tensor], kind: str, size: int) -> Tensor:
        layer = self.transform
        outputs = [self._stack(band) for band in bands]
        rows = layer._rows(layer._setting(outputs[0]).home)
        setting = self._setting(outputs[0], size, rows)
        plan = cached(layer, "_build_plan", kind, size, layer.compensate, *setting)
        self._check_columns(outputs, plan, size)
        dtype = torch.promote_types(outputs[0].dtype, setting.dtype)
        weight, dual = self._dual(kind, size, rows, setting)
        filters, weighted = self._filters(plan, rows, weight)
        period = plan.program.period
        y = synthesise(plan.program, weighted, [c.to(dtype) for c in outputs])

        def extend(x: Tensor) -> Tensor:
            return layer._extend(x, period)

        def restrict(y: Tensor) -> Tensor:
            return (
                y[:, :size] + y[:, size:].flip(-1) if layer.boundary == "symmetric" else y[:, :size]
            )

        def divide(y: Tensor, dual: Tensor) -> Tensor:
            return torch.fft.irfft(torch.fft.rfft(y) * dual, n=period)[:, :size]

        if self.method == "quadrature":
            x = restrict(y)
        elif self._solved and kind == "signal":
            if not layer.compensate:  # Missing rows count as zeros, which keeps the system whole.
                plan = cached(layer, "_build_plan", kind, size, True, *setting)
                filters, weighted = self._filters(plan, rows, weight)
            system = System(plan.program, extend, restrict, lambda r, d: divide(extend(r), d))
            x = solve(system, filters + weighted, dual, restrict(y))
        else:
            x = divide(extend(restrict(y)) if layer.boundary == "symmetric" else y, dual)
        like = self._no_samples(bands[0])
        parts = unstack_parts(x.to(_checks.real_dtype(like)), like.shape[:-1], like.is_complex())
        return torch.complex(*parts) if like.is_complex() else parts[0].contiguous()

    def _no_samples(self, c: Tensor) -> Tensor:
        """The output for `c`, were it to have no samples."""
        if self.transform.negative_scales:
            return c.new_empty(*c.shape[:-3], 0)
        dtype = _checks.real_dtype(c) if self.transform._bank.design.profile.analytic else c.dtype
        return c.new_empty(*c.shape[:-2], 0, dtype=dtype)

    def _stack(self, c: Tensor) -> Tensor:
        """Undo `Transform._arrange`."""
        layer = self.transform
        if layer.negative_scales:
            positive, mirror = c[..., 0, :, :], c[..., 1, :, :].conj()
            return flatten_batch(
                torch.stack([(positive + mirror) / 2, (mirror - positive) * 0.5j]), 2
            )
        return flatten_batch(c, 2) if layer._bank.design.profile.analytic else stack_parts(c, 2)

    def _check_columns(self, outputs: list[Tensor], plan: Plan, length: int) -> None:
        for group in plan.program.groups:
            columns = outputs[group.output].shape[-1]
            if columns != group.columns:
                name = "coefficients" if len(outputs) == 1 else f"coefficients[{group.output}]"
                raise ValueError(
                    f"{name} has {columns} columns, but length={length} gives {group.columns}; "
                    "pass the length of the signal that was transformed"
                )
