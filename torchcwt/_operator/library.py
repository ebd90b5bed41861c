"""The analysis and the inverse as `torch.library` operators, which `torch.compile` keeps whole.

Inductor generates no code for complex numbers, so tracing into the transform would only slow it
down, and tie it to one length. An exported program must run without this package, so it gets the
ordinary operations instead.
"""

import weakref
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._modes import ordinary_dispatch
from .inverse import Inverse

# A graph can hold a string but no object. Any living operator with that key will do.
_BY_KEY: dict[str, weakref.WeakSet[Inverse]] = {}


def register(key: str, inverse: Inverse) -> None:
    _BY_KEY.setdefault(key, weakref.WeakSet()).add(inverse)
    weakref.finalize(inverse, _forget, key)


def analyse(key: str, x: Tensor, parameters: Sequence[Tensor], paired: bool) -> Sequence[Tensor]:
    """`Analysis.__call__`, for Dynamo."""
    return (_plain_analyse if _exporting() else _analyse)(x, list(parameters), key, paired)


def invert(
    key: str, outputs: Sequence[Tensor], length: int, parameters: Sequence[Tensor], exact: bool
) -> Tensor:
    """`Inverse.__call__`, for Dynamo."""
    function = _plain_invert if _exporting() else _invert
    return function(list(outputs), list(parameters), key, length, exact)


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


def _plain_analyse(x: Tensor, parameters: list[Tensor], key: str, paired: bool) -> list[Tensor]:
    return [t.contiguous() for t in _find(key).analysis(x, parameters, paired)]


def _plain_invert(
    outputs: list[Tensor], parameters: list[Tensor], key: str, length: int, exact: bool
) -> Tensor:
    return _find(key)(outputs, length, parameters, exact).contiguous()


@torch.library.custom_op("torchcwt::analyse", mutates_args=())
def _analyse(x: Tensor, parameters: list[Tensor], key: str, paired: bool) -> list[Tensor]:
    with ordinary_dispatch(), torch.no_grad():
        return _plain_analyse(x, parameters, key, paired)


@torch.library.custom_op("torchcwt::invert", mutates_args=())
def _invert(
    outputs: list[Tensor], parameters: list[Tensor], key: str, length: int, exact: bool
) -> Tensor:
    with ordinary_dispatch(), torch.no_grad():
        return _plain_invert(outputs, parameters, key, length, exact)


@torch.library.custom_op("torchcwt::analyse_adjoint", mutates_args=())
def _analyse_adjoint(
    grads: list[Tensor], x: Tensor, parameters: list[Tensor], key: str, paired: bool
) -> list[Tensor]:
    with ordinary_dispatch(), torch.enable_grad():
        x, *parameters = inputs = [t.detach().requires_grad_() for t in (x, *parameters)]
        outputs = _plain_analyse(x, parameters, key, paired)
        return [t.contiguous() for t in torch.autograd.grad(outputs, inputs, grads)]


@torch.library.custom_op("torchcwt::invert_adjoint", mutates_args=())
def _invert_adjoint(
    grad: Tensor, outputs: list[Tensor], parameters: list[Tensor], key: str, exact: bool
) -> list[Tensor]:
    with ordinary_dispatch(), torch.enable_grad():
        inputs, count = [t.detach().requires_grad_() for t in (*outputs, *parameters)], len(outputs)
        x = _plain_invert(inputs[:count], inputs[count:], key, grad.shape[-1], exact)
        return [t.contiguous() for t in torch.autograd.grad(x, inputs, grad)]


@_analyse.register_fake
def _(x: Tensor, parameters: list[Tensor], key: str, paired: bool) -> list[Tensor]:
    analysis, length = _find(key).analysis, x.shape[-1]
    sampling = analysis.axis.sampling
    dtype = x.dtype.to_complex() if analysis.bank.analytic and not sampling.hop else x.dtype
    if sampling.own_extents is None:
        shapes = [(len(analysis.rows), analysis.axis.columns(length))]
    else:
        shapes = [(len(r), s.columns) for r, s in analysis.outputs(int(length), analysis.rows, ())]
    return [x.new_empty(x.shape[0], *shape, dtype=dtype) for shape in shapes]


@_invert.register_fake
def _(outputs: list[Tensor], parameters: list[Tensor], key: str, length: int, exact: bool) -> Any:
    return outputs[0].new_empty(outputs[0].shape[0], length, dtype=outputs[0].dtype.to_real())


@_analyse_adjoint.register_fake
def _(grads: list[Tensor], x: Tensor, parameters: list[Tensor], key: str, paired: bool) -> Any:
    return [t.new_empty(t.shape) for t in (x, *parameters)]


@_invert_adjoint.register_fake
def _(grad: Tensor, outputs: list[Tensor], parameters: list[Tensor], key: str, exact: bool) -> Any:
    return [t.new_empty(t.shape) for t in (*outputs, *parameters)]


def _save_analyse(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
    x, parameters, *ctx.options = inputs
    ctx.save_for_backward(x, *parameters)


def _analyse_backward(ctx: Any, grads: list[Tensor]) -> tuple[Any, ...]:
    x, *parameters = ctx.saved_tensors
    for_x, *for_parameters = _analyse_adjoint(grads, x, parameters, *ctx.options)
    return for_x, for_parameters, None, None


def _save_invert(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
    outputs, parameters, ctx.key, _, ctx.exact = inputs
    ctx.count = len(outputs)
    ctx.save_for_backward(*outputs, *parameters)


def _invert_backward(ctx: Any, grad: Tensor) -> tuple[Any, ...]:
    saved, count = list(ctx.saved_tensors), ctx.count
    grads = _invert_adjoint(grad, saved[:count], saved[count:], ctx.key, ctx.exact)
    return grads[:count], grads[count:], None, None, None


_analyse.register_autograd(_analyse_backward, setup_context=_save_analyse)
_invert.register_autograd(_invert_backward, setup_context=_save_invert)
