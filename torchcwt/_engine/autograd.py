"""The transform and its adjoint as differentiable operations.

Re <c, transform(x, h)> is linear in each of the coefficients c, the signal x and the filters h. Its
gradient in c is the transform, in x the adjoint, and in h what learning needs. The derivatives of
these are again such gradients, so one autograd function serves all three, to any order. It saves
an argument only if another one needs a gradient: with fixed filters, nothing but the filters.
"""

from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from . import blocked, pairs
from . import program as plain
from .program import Program, gather, scatter

_Slots = Mapping[str, Sequence[Any]]


def analyse(program: Program, filters: Sequence[Tensor], x: Tensor) -> Sequence[Tensor]:
    """One period (batch, period) to the outputs, each (batch, rows, columns)."""
    if pairs.exporting_to_onnx():
        return pairs.analyse(program, filters, x)
    return _gradients(program, "c", {"x": [x], "h": filters})["c"]


def synthesise(program: Program, filters: Sequence[Tensor], outputs: Sequence[Tensor]) -> Tensor:
    """The adjoint of `analyse`."""
    return _gradients(program, "x", {"c": outputs, "h": filters})["x"][0]


def _gradients(program: Program, wanted: str, given: _Slots) -> _Slots:
    if tracing():  # A tracer differentiates the plain path itself.
        return _evaluate(program, wanted, given)
    names = "".join(name for name in "cxh" if name in given and wanted != name)
    call = _Call(program, wanted, names)
    return call.split(wanted, _Gradients.apply(call, *(t for name in names for t in given[name])))


def _evaluate(program: Program, wanted: str, given: _Slots) -> _Slots:
    bands = gather(program, given["x"][0]) if wanted != "x" else None
    results: dict[str, Sequence[Tensor]] = {}
    if bands is not None and "c" in wanted:
        render = blocked.render if program.blocked else plain.render
        results["c"] = render(program, given["h"], bands)
    if wanted != "c":
        collect = blocked.collect if program.blocked else plain.collect
        filters = given["h"] if "x" in wanted else None
        sums, results["h"] = collect(program, given["c"], filters, bands if "h" in wanted else None)
        if filters is not None:
            results["x"] = [scatter(program, sums)]
    return results


@dataclass(frozen=True)
class _Call:
    program: Program
    wanted: str
    given: str

    def split(self, names: str, flat: Sequence[Any]) -> dict[str, Sequence[Any]]:
        groups = self.program.groups
        sizes, slots = {"c": groups[-1].output + 1, "x": 1, "h": len(groups)}, {}
        for name in names:
            slots[name], flat = flat[: sizes[name]], flat[sizes[name] :]
        return slots


class _Gradients(torch.autograd.Function):
    @staticmethod
    def forward(call: _Call, *tensors: Tensor) -> tuple[Tensor, ...]:
        given = call.split(call.given, [t.resolve_conj() for t in tensors])
        with no_autocast(tensors[0]):
            results = _evaluate(call.program, call.wanted, given)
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
                _accumulate(totals, _gradients(call.program, others, {**saved, name: grad}))
        return None, *(t for name, s in saved.items() for t in totals.get(name, [None] * len(s)))

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> tuple[Tensor, ...]:
        call = ctx.call
        saved = call.split(call.given, ctx.saved_tensors)
        totals: dict[str, Sequence[Tensor]] = {}
        for name, tangent in call.split(call.given, tangents[1:]).items():
            if (others := call.wanted.replace(name, "")) and any(t is not None for t in tangent):
                moved = or_zeros(tangent, saved[name])
                _accumulate(totals, _gradients(call.program, others, {**saved, name: moved}))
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


def tracing() -> bool:
    return torch.compiler.is_compiling() or torch.jit.is_tracing()


def no_autocast(tensor: Tensor) -> AbstractContextManager[Any]:
    kind = tensor.device.type
    if kind == "meta" or not torch.is_autocast_enabled(kind):
        return nullcontext()
    return torch.autocast(kind, enabled=False)
