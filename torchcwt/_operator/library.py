"""The analysis and the inverse as `torch.library` operators, which `torch.compile` keeps whole.

Inductor generates no code for complex numbers, so tracing into the transform would only slow it
down, and tie it to one length. An exported program must run without this package, so it gets the
ordinary operations instead.
"""

import weakref
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from .._modes import exporting, ordinary_dispatch
from .inverse import Inverse

# A graph can hold a string but no object. Any living operator with that key will do.
_BY_KEY: dict[str, weakref.WeakSet[Inverse]] = {}


def register(key: str, inverse: Inverse) -> None:
    _BY_KEY.setdefault(key, weakref.WeakSet()).add(inverse)
    weakref.finalize(inverse, _forget, key)


def analyse(key: str, x: Tensor, state: Sequence[Tensor], paired: bool) -> Sequence[Tensor]:
    """`Analysis.__call__`, for Dynamo."""
    if _exporting():
        return _plain_analyse(x, list(state), key, paired)
    training = torch.is_grad_enabled() and any([t.requires_grad for t in state])  # noqa: C419
    return _analyse(x, list(state), key, paired, training)


def invert(
    key: str, outputs: Sequence[Tensor], length: int, state: Sequence[Tensor], exact: bool
) -> Tensor:
    """`Inverse.__call__`, for Dynamo."""
    function = _plain_invert if _exporting() else _invert
    return function(list(outputs), list(state), key, length, exact)


def _find(key: str) -> Inverse:
    return next(iter(_BY_KEY[key]))


def _forget(key: str) -> None:
    if not list(_BY_KEY.get(key, ())):
        _BY_KEY.pop(key, None)


def _exporting() -> bool:
    """Whether Dynamo is working for `torch.export`. It runs this function instead of tracing it."""
    from torch._dynamo.symbolic_convert import InstructionTranslator

    torch.compiler.allow_in_graph([_plain_analyse, _plain_invert])
    return bool(InstructionTranslator.current_tx().export)


# What `torch.compiler.assume_constant_result` sets. Calling it would import Dynamo too.
vars(_exporting)["_dynamo_marked_constant"] = True


def _operator(signature: str) -> Callable[[Callable[..., Any]], torch.library.CustomOpDef]:
    """The schemas are written out because torch 2.6 cannot read them from `list[Tensor]`."""
    name, bracket, rest = signature.partition("(")
    return torch.library.custom_op(f"torchcwt::{name}", mutates_args=(), schema=bracket + rest)


def _plain_analyse(x: Tensor, state: list[Tensor], key: str, paired: bool) -> list[Tensor]:
    with exporting():
        return [*_find(key).analysis(x, state, paired)]


def _plain_invert(
    outputs: list[Tensor], state: list[Tensor], key: str, length: int, exact: bool
) -> Tensor:
    with exporting():
        return _find(key)(outputs, length, state, exact)


@_operator("analyse(Tensor x, Tensor[] state, str key, bool paired, bool training) -> Tensor[]")
def _analyse(
    x: Tensor, state: list[Tensor], key: str, paired: bool, training: bool
) -> list[Tensor]:
    with ordinary_dispatch(), torch.no_grad():
        analysis = _find(key).analysis
        run = analysis.before_gradients if training else analysis
        return [t.contiguous() for t in run(x, state, paired)]


@_operator("invert(Tensor[] outputs, Tensor[] state, str key, SymInt length, bool exact) -> Tensor")
def _invert(
    outputs: list[Tensor], state: list[Tensor], key: str, length: int, exact: bool
) -> Tensor:
    with ordinary_dispatch(), torch.no_grad():
        return _find(key)(outputs, length, state, exact).contiguous()


@_operator(
    "analyse_adjoint(Tensor[] grads, Tensor? x, Tensor[] state, str key, SymInt length, "
    "bool paired) -> Tensor[]"
)
def _analyse_adjoint(
    grads: list[Tensor], x: Tensor | None, state: list[Tensor], key: str, length: int, paired: bool
) -> list[Tensor]:
    with ordinary_dispatch(), torch.no_grad():
        x = _like_signal(grads[0], length) if x is None else x
        grads = [grad.resolve_conj() for grad in grads]
        return [t.contiguous() for t in _find(key).analysis.gradients(grads, x, state, paired)]


@_operator(
    "invert_adjoint(Tensor grad, Tensor[] outputs, Tensor? x, Tensor[] state, str key, "
    "SymInt[] columns, bool exact) -> Tensor[]"
)
def _invert_adjoint(
    grad: Tensor,
    outputs: list[Tensor],
    x: Tensor | None,
    state: list[Tensor],
    key: str,
    columns: list[int],
    exact: bool,
) -> list[Tensor]:
    with ordinary_dispatch(), torch.no_grad():
        return [t.contiguous() for t in _find(key).gradients(grad, outputs, x, state, exact)]


def _like_signal(rows: Tensor, length: int) -> Tensor:
    return rows.new_empty((), dtype=rows.dtype.to_real()).expand(rows.shape[0], length)


def _like_outputs(key: str, x: Tensor, columns: Sequence[int]) -> list[Tensor]:
    analysis = _find(key).analysis
    sampling = analysis.axis.sampling
    dtype = x.dtype.to_complex() if analysis.bank.analytic and not sampling.hop else x.dtype
    shapes = zip(sampling.groups(analysis.rows), columns, strict=True)
    return [x.new_empty(x.shape[0], len(rows), count, dtype=dtype) for rows, count in shapes]


def _like_parameters(key: str, state: list[Tensor]) -> list[Tensor]:
    return [t.new_empty(t.shape) for t in state] if _learned(key) else []


def _learned(key: str) -> bool:
    return bool(_find(key).analysis.bank.learn)


@_analyse.register_fake
def _(x: Tensor, state: list[Tensor], key: str, paired: bool, training: bool) -> list[Tensor]:
    analysis, length = _find(key).analysis, x.shape[-1]
    full_rate = analysis.axis.columns(length)
    if analysis.axis.sampling.own_extents is None:
        return _like_outputs(key, x, [full_rate])
    if isinstance(length, int):
        outputs = analysis.outputs(length, analysis.rows, ())
        return _like_outputs(key, x, [shifts.columns for _, shifts in outputs])
    # No formula that the compiler knows gives the FFT sizes that reduced rates come from.
    groups, context = analysis.axis.sampling.groups(analysis.rows), torch.library.get_ctx()
    columns = [context.new_dynamic_size(min=1) if rows.start else full_rate for rows in groups]
    return _like_outputs(key, x, columns)


@_invert.register_fake
def _(outputs: list[Tensor], state: list[Tensor], key: str, length: int, exact: bool) -> Tensor:
    like = _like_signal(outputs[0], length + _find(key).analysis.axis.extra)
    return like.new_empty(like.shape)


@_analyse_adjoint.register_fake
def _(
    grads: list[Tensor], x: Tensor | None, state: list[Tensor], key: str, length: int, paired: bool
) -> list[Tensor]:
    like = _like_signal(grads[0], length)
    return [like.new_empty(like.shape), *_like_parameters(key, state)]


@_invert_adjoint.register_fake
def _(
    grad: Tensor,
    outputs: list[Tensor],
    x: Tensor | None,
    state: list[Tensor],
    key: str,
    columns: list[int],
    exact: bool,
) -> list[Tensor]:
    return [*_like_outputs(key, grad, columns), *_like_parameters(key, state)]


def _save_analyse(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
    x, state, ctx.key, ctx.paired, _ = inputs
    ctx.length, analysis = x.shape[-1], _find(ctx.key).analysis
    ctx.save_for_backward(x if analysis.bank.learn or analysis.axis.sampling.hop else None, *state)


def _analyse_backward(ctx: Any, grads: list[Tensor]) -> tuple[Any, ...]:
    x, *state = ctx.saved_tensors
    for_x, *for_state = _analyse_adjoint(grads, x, state, ctx.key, ctx.length, ctx.paired)
    return for_x, for_state or [None] * len(state), None, None, None


def _save_invert(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    outputs, state, ctx.key, _, ctx.exact = inputs
    ctx.columns, ctx.states = [c.shape[-1] for c in outputs], len(state)
    ctx.save_for_backward(*state, *([output, *outputs] if _learned(ctx.key) else [None]))


def _invert_backward(ctx: Any, grad: Tensor) -> tuple[Any, ...]:
    saved, count = list(ctx.saved_tensors), len(ctx.columns)
    state, (x, *outputs) = saved[: ctx.states], saved[ctx.states :]
    grads = _invert_adjoint(grad, outputs, x, state, ctx.key, ctx.columns, ctx.exact)
    return grads[:count], grads[count:] or [None] * len(state), None, None, None


_analyse.register_autograd(_analyse_backward, setup_context=_save_analyse)
_invert.register_autograd(_invert_backward, setup_context=_save_invert)
