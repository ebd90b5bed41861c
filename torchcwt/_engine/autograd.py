"""The transform and its adjoint as differentiable operations.

Re <c, transform(x, h)> is linear in each of the coefficients c, the signal x and the filters h. Its
gradient in c is the transform, in x the adjoint, and in h what learning needs. The derivatives of
these are again such gradients, so one autograd function serves all three, to any order. It saves
an argument only if another one needs a gradient: with fixed filters, nothing but the filters.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._modes import differentiating, no_autocast
from .extension import Extension
from .plan import Plan

_Slots = Mapping[str, Sequence[Any]]


def analyse(
    plan: Plan, extension: Extension, filters: Sequence[Tensor], x: Tensor
) -> Sequence[Tensor]:
    """Signals (batch, length) to the outputs, each (batch, rows, columns)."""
    if not differentiating([x, *filters]):  # For a short signal, the rest would cost as much again.
        return plan.analyse(x, extension, filters)
    return _gradients(plan, extension, "c", {"x": [x], "h": filters})["c"]


def synthesise(
    plan: Plan, extension: Extension, filters: Sequence[Tensor], outputs: Sequence[Tensor]
) -> Tensor:
    """The adjoint of `analyse`."""
    return _gradients(plan, extension, "x", {"c": outputs, "h": filters})["x"][0]


def _gradients(plan: Plan, extension: Extension, wanted: str, given: _Slots) -> _Slots:
    names = "".join(name for name in "cxh" if name in given and wanted != name)
    call, tensors = _Call(plan, extension, wanted, names), [t for n in names for t in given[n]]
    if plan.task.target.traced:  # A tracer differentiates the ordinary operations itself.
        return call.evaluate(given)
    run = _Gradients.apply if differentiating(tensors) else _Gradients.forward
    return call.split(wanted, run(call, *tensors))


@dataclass(frozen=True)
class _Call:
    """Asks for the gradients in some of "c", "x" and "h", given the values of some."""

    plan: Plan
    extension: Extension
    wanted: str
    given: str

    def evaluate(self, given: _Slots) -> _Slots:
        results: dict[str, Sequence[Tensor]] = {}
        if "c" in self.wanted:
            results["c"] = self.plan.analyse(given["x"][0], self.extension, given["h"])
        if self.wanted != "c":
            filters = given["h"] if "x" in self.wanted else None
            x = given["x"][0] if "h" in self.wanted else None
            results["x"], results["h"] = self.plan.adjoints(given["c"], self.extension, filters, x)
        return results

    def gradients(self, wanted: str, given: _Slots) -> _Slots:
        return _gradients(self.plan, self.extension, wanted, given)

    def split(self, names: str, flat: Sequence[Any]) -> dict[str, Sequence[Any]]:
        sizes, slots = {"c": len(self.plan.shapes), "x": 1, "h": len(self.plan.groups)}, {}
        for name in names:
            slots[name], flat = flat[: sizes[name]], flat[sizes[name] :]
        return slots


class _Gradients(torch.autograd.Function):
    """Carries out a `_Call`. Its derivatives are other calls."""

    @staticmethod
    def forward(call: _Call, *tensors: Tensor) -> tuple[Tensor, ...]:
        given = call.split(call.given, [t.resolve_conj() for t in tensors])
        with no_autocast(tensors[0]):
            results = call.evaluate(given)
        # Detached, because autograd forbids editing a view that was made in here.
        return tuple(t.detach() for name in call.wanted for t in results[name])

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
        ctx.call, *tensors = inputs
        ctx.set_materialize_grads(False)
        ctx.outputs = [(t.shape, t.dtype, t.device) for t in output]
        needs = ctx.call.split(ctx.call.given, [t.requires_grad for t in tensors])
        ctx.varying = "".join(name for name, flags in needs.items() if any(flags))
        slots = ctx.call.split(ctx.call.given, tensors).items()
        ctx.save_for_backward(*(t if ctx.varying != name else None for name, s in slots for t in s))
        ctx.save_for_forward(*tensors)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor | None) -> tuple[Tensor | None, ...]:
        call = ctx.call
        saved = call.split(call.given, ctx.saved_tensors)
        totals: dict[str, Sequence[Tensor]] = {}
        filled = [
            torch.zeros(shape, dtype=dtype, device=device) if grad is None else grad
            for grad, (shape, dtype, device) in zip(grads, ctx.outputs, strict=True)
        ]
        for name, grad in call.split(call.wanted, filled).items():
            if others := ctx.varying.replace(name, ""):
                _accumulate(totals, call.gradients(others, {**saved, name: grad}))
        return None, *(t for name, s in saved.items() for t in totals.get(name, [None] * len(s)))

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> tuple[Tensor, ...]:
        call = ctx.call
        saved = call.split(call.given, ctx.saved_tensors)
        totals: dict[str, Sequence[Tensor]] = {}
        for name, tangent in call.split(call.given, tangents[1:]).items():
            if (others := call.wanted.replace(name, "")) and any(t is not None for t in tangent):
                moved = or_zeros(tangent, saved[name])
                _accumulate(totals, call.gradients(others, {**saved, name: moved}))
        return tuple(
            t
            for name in call.wanted
            for t in totals.get(name) or map(torch.zeros_like, saved[name])
        )

    @staticmethod
    def vmap(info: Any, dims: tuple[int | None, ...], *inputs: Any) -> tuple[Any, int]:
        call, size = inputs[0], info.batch_size
        tensors, axes = call.split(call.given, inputs[1:]), call.split(call.given, dims[1:])
        if "h" in call.wanted or any(axis is not None for axis in axes["h"]):
            results = [_Gradients.apply(*member) for member in members(inputs, dims, size)]
            return tuple(map(torch.stack, zip(*results, strict=True))), 0
        for name in call.given.replace("h", ""):
            mapped = zip(tensors[name], axes[name], strict=True)
            tensors[name] = [merge_batch(tensor, axis, size) for tensor, axis in mapped]
        merged = _Gradients.apply(call, *(t for slot in tensors.values() for t in slot))
        return tuple(t.unflatten(0, (size, -1)) for t in merged), 0


def _accumulate(totals: dict[str, Sequence[Tensor]], terms: _Slots) -> None:
    for name, term in terms.items():
        earlier = totals.get(name)
        totals[name] = [a + b for a, b in zip(earlier, term, strict=True)] if earlier else term


def or_zeros(tangents: Sequence[Tensor | None], primals: Sequence[Tensor]) -> list[Tensor]:
    return [torch.zeros_like(p) if t is None else t for t, p in zip(tangents, primals, strict=True)]


def merge_batch(tensor: Tensor, dim: int | None, size: int) -> Tensor:
    """Fold the axis that vmap maps over into the batch."""
    stacked = tensor.expand(size, *tensor.shape) if dim is None else tensor.movedim(dim, 0)
    return stacked.flatten(0, 1)


def members(inputs: Sequence[Any], dims: Sequence[int | None], size: int) -> list[list[Any]]:
    """The arguments of each call that vmap stands for. Filters have no batch to be folded into."""
    mapped = list(zip(inputs, dims, strict=True))
    return [[t if dim is None else t.select(dim, i) for t, dim in mapped] for i in range(size)]
