"""The filtering and its adjoint, as operations that can be differentiated to any order.

Consider the scalar Re <outputs, analyse(signal, filters)>. It is linear in each of its three
arguments. Its gradient with respect to

- the outputs is the forward transform of the signal,
- the signal is the adjoint transform of the outputs,
- the filters is what learning needs.

Each of these depends on the other two arguments. Its derivatives are again such gradients, with one
argument replaced by the incoming gradient or tangent. So a single autograd function, which calls
itself, serves them all. It saves an argument only if another one needs a gradient. With fixed
filters, it saves nothing but the filters.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._modes import needs_autograd, no_autocast
from .abstract_plan import Plan
from .extension import Extension

_ARGUMENTS = "outputs", "signal", "filters"
# Maps some of those names to lists, such as of their tensors. The list for "signal" has one item.
_ByArgument = Mapping[str, Sequence[Any]]


def analyse(
    plan: Plan, extension: Extension, filters: Sequence[Tensor], x: Tensor
) -> Sequence[Tensor]:
    """Filter the signals `x` (batch, length), and return outputs (batch, rows, columns)."""
    if not needs_autograd([x, *filters]):  # For a short signal, the general way doubles the time.
        return plan.analyse(x, extension, filters)
    return _gradients(plan, extension, ["outputs"], {"signal": [x], "filters": filters})["outputs"]


def synthesise(
    plan: Plan, extension: Extension, filters: Sequence[Tensor], outputs: Sequence[Tensor]
) -> Tensor:
    """Apply the adjoint of `analyse` to `outputs`, and return signals (batch, length)."""
    given = {"outputs": outputs, "filters": filters}
    return _gradients(plan, extension, ["signal"], given)["signal"][0]


def _gradients(
    plan: Plan, extension: Extension, wanted: Sequence[str], given: _ByArgument
) -> _ByArgument:
    """Return the scalar's gradients with respect to the `wanted` arguments, differentiably."""
    needed = [name for name in _ARGUMENTS if name in given and _others(wanted, name)]
    call = _GradientCall(plan, extension, wanted, needed)
    if plan.spec.target.traced:  # A tracer differentiates the ordinary operations itself.
        return call.evaluate(given)
    tensors = [tensor for name in needed for tensor in given[name]]
    run = _TrilinearGradients.apply if needs_autograd(tensors) else _TrilinearGradients.forward
    return call.unflatten(wanted, run(call, *tensors))


@dataclass(frozen=True)
class _GradientCall:
    """The arguments of `_TrilinearGradients` that are not tensors.

    Attributes:
        wanted: The names of the arguments whose gradients it returns.
        given: The names of the arguments whose tensors it takes.
    """

    plan: Plan
    extension: Extension
    wanted: Sequence[str]
    given: Sequence[str]

    def evaluate(self, given: _ByArgument) -> _ByArgument:
        """Compute the gradients by the plan, outside autograd."""
        plan, results = self.plan, dict[str, Sequence[Any]]()
        if "outputs" in self.wanted:
            results["outputs"] = plan.analyse(given["signal"][0], self.extension, given["filters"])
        filters = given["filters"] if "signal" in self.wanted else None
        x = given["signal"][0] if "filters" in self.wanted else None
        if filters is not None or x is not None:
            grads = plan.analyse_backward(given["outputs"], self.extension, filters, x)
            results["signal"], results["filters"] = [grads.x], grads.filters
        return results

    def unflatten(self, names: Sequence[str], flat: Sequence[Any]) -> dict[str, Sequence[Any]]:
        """Split a flat list, which has an item for each tensor of these arguments, by argument."""
        plan, by_argument = self.plan, {}
        sizes = {
            "outputs": len(plan.output_shapes),
            "signal": 1,
            "filters": len(plan.filter_shapes),
        }
        for name in names:
            by_argument[name], flat = flat[: sizes[name]], flat[sizes[name] :]
        return by_argument


class _TrilinearGradients(torch.autograd.Function):
    """Runs a `_GradientCall` on its flattened tensors. Its derivatives are other such calls."""

    @staticmethod
    def forward(call: _GradientCall, *tensors: Tensor) -> tuple[Tensor, ...]:
        given = call.unflatten(call.given, [t.resolve_conj() for t in tensors])
        with no_autocast(tensors[0]):
            results = call.evaluate(given)
        # The results are detached, because autograd forbids editing a view that was made in here.
        return tuple(t.detach() for name in call.wanted for t in results[name])

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
        ctx.call, *tensors = inputs
        ctx.set_materialize_grads(False)
        ctx.result_types = [(t.shape, t.dtype, t.device) for t in output]
        given = ctx.call.unflatten(ctx.call.given, tensors).items()
        ctx.need_grad = [name for name, own in given if any(t.requires_grad for t in own)]
        ctx.save_for_backward(
            *(None if ctx.need_grad == [name] else t for name, own in given for t in own)
        )
        ctx.save_for_forward(*tensors)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor | None) -> tuple[Tensor | None, ...]:
        call = ctx.call
        saved = call.unflatten(call.given, ctx.saved_tensors)
        grads_or_zeros = [
            torch.zeros(shape, dtype=dtype, device=device) if grad is None else grad
            for grad, (shape, dtype, device) in zip(grads, ctx.result_types, strict=True)
        ]
        totals = _sum_terms(call, saved, call.unflatten(call.wanted, grads_or_zeros), ctx.need_grad)
        flat = (t for name, own in saved.items() for t in totals.get(name, [None] * len(own)))
        return None, *flat

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> tuple[Tensor, ...]:
        call = ctx.call
        saved = call.unflatten(call.given, ctx.saved_tensors)
        moving = {
            name: tangents_or_zeros(own, saved[name])
            for name, own in call.unflatten(call.given, tangents[1:]).items()
            if any(tangent is not None for tangent in own)
        }
        totals = _sum_terms(call, saved, moving, call.wanted)
        return tuple(
            tangent
            for name in call.wanted
            for tangent in totals.get(name) or map(torch.zeros_like, saved[name])
        )

    @staticmethod
    def vmap(info: Any, dims: tuple[int | None, ...], *inputs: Any) -> tuple[Any, int]:
        call, size = inputs[0], info.batch_size
        tensors, axes = call.unflatten(call.given, inputs[1:]), call.unflatten(call.given, dims[1:])
        if "filters" in call.wanted or any(axis is not None for axis in axes["filters"]):
            # Filters have no batch axis to merge the mapped axis into, so this runs as a loop.
            results = [_TrilinearGradients.apply(*each) for each in unbind_vmap(inputs, dims, size)]
            return tuple(map(torch.stack, zip(*results, strict=True))), 0
        for name in _others(call.given, "filters"):
            mapped = zip(tensors[name], axes[name], strict=True)
            tensors[name] = [merge_into_batch(tensor, axis, size) for tensor, axis in mapped]
        merged = _TrilinearGradients.apply(call, *(t for own in tensors.values() for t in own))
        return tuple(t.unflatten(0, (size, -1)) for t in merged), 0


def _others(names: Sequence[str], excluded: str) -> list[str]:
    return [name for name in names if name != excluded]


def _sum_terms(
    call: _GradientCall, saved: _ByArgument, replacements: _ByArgument, wanted: Sequence[str]
) -> _ByArgument:
    """Apply the product rule: sum the `wanted` gradients, with each argument replaced in turn."""
    totals: dict[str, Sequence[Tensor]] = {}
    for replaced, tensors in replacements.items():
        if not (others := _others(wanted, replaced)):
            continue
        terms = _gradients(call.plan, call.extension, others, {**saved, replaced: tensors})
        for name in others:
            earlier, term = totals.get(name), terms[name]
            totals[name] = [a + b for a, b in zip(earlier, term, strict=True)] if earlier else term
    return totals


def tangents_or_zeros(tangents: Sequence[Tensor | None], primals: Sequence[Tensor]) -> list[Tensor]:
    return [torch.zeros_like(p) if t is None else t for t, p in zip(tangents, primals, strict=True)]


def merge_into_batch(tensor: Tensor, dim: int | None, size: int) -> Tensor:
    """Merge the axis `dim` that vmap maps over into the first axis: (size * batch, ...)."""
    stacked = tensor.expand(size, *tensor.shape) if dim is None else tensor.movedim(dim, 0)
    return stacked.flatten(0, 1)


def unbind_vmap(inputs: Sequence[Any], dims: Sequence[int | None], size: int) -> list[list[Any]]:
    """Return the arguments of each of the `size` calls that one call under vmap stands for."""
    mapped = list(zip(inputs, dims, strict=True))
    return [[t if dim is None else t.select(dim, i) for t, dim in mapped] for i in range(size)]
