"""The transform and its adjoint as differentiable operations that save nothing for backward."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor

from . import blocked
from . import program as plain
from .program import Filters, Program, gather, scatter

_Map = Callable[[Sequence[Tensor]], Sequence[Tensor]]


def analyse(program: Program, filters: Sequence[Tensor], x: Tensor, *, fixed: bool) -> list[Tensor]:
    """One period (batch, period) to the outputs. Only `fixed` filters get no gradient."""
    if fixed:
        return _apply(*_whole(program, filters), [x])
    bands = _apply(*_first_half(program), [x])
    filtered = [band * rows[:, None] for band, rows in zip(bands, filters, strict=True)]
    return _apply(*_second_half(program, None), filtered)


def synthesise(
    program: Program, filters: Sequence[Tensor], outputs: Sequence[Tensor], *, fixed: bool
) -> Tensor:
    """The adjoint of `analyse`."""
    if fixed:
        analysis, synthesis = _whole(program, filters)
        return _apply(synthesis, analysis, outputs)[0]
    render, collect = _second_half(program, None)
    gathering, scattering = _first_half(program)
    pairs = zip(_apply(collect, render, outputs), filters, strict=True)
    bands = [(band * rows[:, None].conj()).sum(1, keepdim=True) for band, rows in pairs]
    return _apply(scattering, gathering, bands)[0]


def _first_half(program: Program) -> tuple[_Map, _Map]:
    return lambda x: gather(program, x[0]), lambda bands: [scatter(program, bands)]


def _second_half(program: Program, filters: Filters) -> tuple[_Map, _Map]:
    render, collect = (
        (blocked.render, blocked.collect) if program.blocked else (plain.render, plain.collect)
    )
    return lambda bands: render(program, filters, bands), lambda c: collect(program, filters, c)


def _whole(program: Program, filters: Filters) -> tuple[_Map, _Map]:
    gathering, scattering = _first_half(program)
    render, collect = _second_half(program, filters)
    return lambda x: render(gathering(x)), lambda c: scattering(collect(c))


def _apply(forward: _Map, adjoint: _Map, tensors: Sequence[Tensor]) -> list[Tensor]:
    if tracing():  # A tracer differentiates the plain path itself.
        return list(forward(tensors))
    return list(_Linear.apply(forward, adjoint, *tensors))


class _Linear(torch.autograd.Function):
    """A linear map between tuples of tensors whose first axis is the batch."""

    @staticmethod
    def forward(forward: _Map, adjoint: _Map, *tensors: Tensor) -> tuple[Tensor, ...]:
        with no_autocast(tensors[0]):
            results = forward([t.resolve_conj() for t in tensors])
        # Forward-mode AD refuses an output that is a view.
        return tuple(result.detach() for result in results)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        ctx.forward_map, ctx.adjoint_map = inputs[:2]

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
        return None, None, *_Linear.apply(ctx.adjoint_map, ctx.forward_map, *grads)

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> tuple[Tensor, ...]:
        return _Linear.apply(ctx.forward_map, ctx.adjoint_map, *tangents[2:])

    @staticmethod
    def vmap(info: Any, dims: tuple[int | None, ...], *inputs: Any) -> tuple[Any, Any]:
        size = info.batch_size
        merged = [merge_batch(t, d, size) for t, d in zip(inputs[2:], dims[2:], strict=True)]
        results = _Linear.apply(*inputs[:2], *merged)
        return tuple(r.unflatten(0, (size, -1)) for r in results), (0,) * len(results)


def merge_batch(tensor: Tensor, dim: int | None, size: int) -> Tensor:
    """Fold the axis that vmap maps over into the batch."""
    stacked = tensor.expand(size, *tensor.shape) if dim is None else tensor.movedim(dim, 0)
    return stacked.flatten(0, 1)


def tracing() -> bool:
    return torch.compiler.is_compiling() or torch.jit.is_tracing()


def no_autocast(tensor: Tensor) -> AbstractContextManager[Any]:
    kind = tensor.device.type
    if kind == "meta" or not torch.is_autocast_enabled(kind):
        return nullcontext()
    return torch.autocast(kind, enabled=False)
