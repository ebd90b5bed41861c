"""The transform, its inverse and masking as `torch.library` operators, for `torch.compile`.

Inductor generates no code for complex numbers, so tracing into the transform would only slow it
down, and would tie the graph to one length. An exported program must run without this package, so
it gets the ordinary operations instead.

Signals are real (batch, T), and outputs and masks are (batch, rows, columns). `ForwardTransform`
and `InverseTransform` describe the other arguments.
"""

import weakref
from collections.abc import Sequence
from itertools import compress
from typing import Any

import torch
from torch import Tensor

from .._engine.abstract_plan import Wanted
from .._masking import masked_inverse
from .._modes import custom_op, dynamo_exports, exporting, ordinary_dispatch, run_while_tracing
from .explicit_gradients import ExplicitGradients

# A graph can hold a string but no object, so the operators find their transforms by a key. All
# transforms with one key compute the same, so any that is still alive will do.
_BY_KEY: dict[str, weakref.WeakSet[ExplicitGradients]] = {}


def register(key: str, transforms: ExplicitGradients) -> None:
    """Make `transforms` available under `key`, for as long as the caller keeps it alive."""
    _BY_KEY.setdefault(key, weakref.WeakSet()).add(transforms)
    weakref.finalize(transforms, _forget, key)


def analyse(key: str, x: Tensor, state: Sequence[Tensor], complex_pairs: bool) -> Sequence[Tensor]:
    """Call the `ForwardTransform` from code that Dynamo traces."""
    if _is_exporting():
        return _analyse_for_export(x, list(state), key, complex_pairs)
    training = torch.is_grad_enabled() and any([t.requires_grad for t in state])  # noqa: C419
    return _analyse(x, list(state), key, complex_pairs, training)


def invert(
    key: str, outputs: Sequence[Tensor], length: int, state: Sequence[Tensor], exact: bool
) -> Tensor:
    """Call the `InverseTransform` from code that Dynamo traces."""
    function = _invert_for_export if _is_exporting() else _invert
    return function(list(outputs), list(state), key, length, exact)


def apply_mask(key: str, x: Tensor, mask: Tensor, state: Sequence[Tensor]) -> Tensor:
    """Call `masked_inverse.apply` from code that Dynamo traces."""
    function = _apply_mask_for_export if _is_exporting() else _apply_mask
    return function(x, mask, list(state), key)


def _find(key: str) -> ExplicitGradients:
    return next(iter(_BY_KEY[key]))


def _forget(key: str) -> None:
    if not list(_BY_KEY.get(key, ())):
        _BY_KEY.pop(key, None)


def _is_exporting() -> bool:
    """Return `dynamo_exports()`, and keep Dynamo out of the functions that serve an export."""
    torch.compiler.allow_in_graph([_analyse_for_export, _invert_for_export, _apply_mask_for_export])
    return dynamo_exports()


run_while_tracing(_is_exporting)


def _analyse_for_export(
    x: Tensor, state: list[Tensor], key: str, complex_pairs: bool
) -> list[Tensor]:
    with exporting():
        return [*_find(key).forward(x, state, complex_pairs)]


def _invert_for_export(
    outputs: list[Tensor], state: list[Tensor], key: str, length: int, exact: bool
) -> Tensor:
    with exporting():
        return _find(key).inverse(outputs, length, state, exact)


def _apply_mask_for_export(x: Tensor, mask: Tensor, state: list[Tensor], key: str) -> Tensor:
    with exporting():
        return masked_inverse.apply(_find(key).mask_plans, x, mask, state)


@custom_op(
    "analyse(Tensor x, Tensor[] state, str key, bool complex_pairs, bool training) -> Tensor[]"
)
def _analyse(
    x: Tensor, state: list[Tensor], key: str, complex_pairs: bool, training: bool
) -> list[Tensor]:
    with ordinary_dispatch(), torch.no_grad():
        transforms = _find(key)
        run = transforms.forward_for_training if training else transforms.forward
        return [t.contiguous() for t in run(x, state, complex_pairs)]


@custom_op("invert(Tensor[] outputs, Tensor[] state, str key, SymInt length, bool exact) -> Tensor")
def _invert(
    outputs: list[Tensor], state: list[Tensor], key: str, length: int, exact: bool
) -> Tensor:
    with ordinary_dispatch(), torch.no_grad():
        return _find(key).inverse(outputs, length, state, exact).contiguous()


@custom_op(
    "analyse_adjoint(Tensor[] grads, Tensor? x, Tensor[] state, str key, SymInt length, "
    "bool complex_pairs) -> Tensor[]"
)
def _analyse_adjoint(
    grads: list[Tensor],
    x: Tensor | None,
    state: list[Tensor],
    key: str,
    length: int,
    complex_pairs: bool,
) -> list[Tensor]:
    with ordinary_dispatch(), torch.no_grad():
        x = _dummy_signals(grads[0], length) if x is None else x
        grads = [grad.resolve_conj() for grad in grads]
        found = _find(key).forward_gradients(grads, x, state, complex_pairs)
        return [t.contiguous() for t in found]


@custom_op(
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
        found = _find(key).inverse_gradients(grad, outputs, x, state, exact)
        return [t.contiguous() for t in found]


@custom_op("apply_mask(Tensor x, Tensor mask, Tensor[] state, str key) -> Tensor")
def _apply_mask(x: Tensor, mask: Tensor, state: list[Tensor], key: str) -> Tensor:
    with ordinary_dispatch(), torch.no_grad():
        return masked_inverse.apply(_find(key).mask_plans, x, mask, state).contiguous()


@custom_op(
    "apply_mask_adjoint(Tensor grad, Tensor x, Tensor mask, Tensor[] state, str key, bool[] wanted)"
    " -> Tensor[]"
)
def _apply_mask_adjoint(
    grad: Tensor, x: Tensor, mask: Tensor, state: list[Tensor], key: str, wanted: list[bool]
) -> list[Tensor]:
    with ordinary_dispatch(), torch.no_grad():
        found = _find(key).mask_gradients(grad, x, mask, state, Wanted(*wanted))
        return [t.resolve_conj().contiguous() for t in found]


def _dummy_signals(output: Tensor, length: int) -> Tensor:
    """Return signals (batch, length) that take no memory, and whose values mean nothing."""
    return output.new_empty((), dtype=output.dtype.to_real()).expand(output.shape[0], length)


def _empty_outputs(key: str, x: Tensor, columns: Sequence[int]) -> list[Tensor]:
    """Return an uninitialised output (batch, rows, n) for each n in `columns`."""
    plans = _find(key).plans
    sampling = plans.axis.sampling
    dtype = x.dtype.to_complex() if plans.bank.analytic and not sampling.pooled else x.dtype
    shapes = zip(sampling.rows_by_tensor(plans.rows), columns, strict=True)
    return [x.new_empty(x.shape[0], len(rows), count, dtype=dtype) for rows, count in shapes]


def _empty_parameter_grads(key: str, state: list[Tensor]) -> list[Tensor]:
    return [t.new_empty(t.shape) for t in state] if _find(key).learned else []


@_analyse.register_fake
def _(
    x: Tensor, state: list[Tensor], key: str, complex_pairs: bool, training: bool
) -> list[Tensor]:
    plans, length = _find(key).plans, x.shape[-1]
    full_rate = plans.axis.n_columns(length)
    if plans.axis.sampling.band_limits is None:
        return _empty_outputs(key, x, [full_rate])
    if isinstance(length, int):
        return _empty_outputs(
            key, x, [grid.size for _, grid in plans.time_grids(length, plans.rows)]
        )
    # Multirate bands have as many columns as some fast FFT size, which the compiler cannot express
    # in a symbolic length. Only the residual row is at the full rate.
    groups, context = plans.axis.sampling.rows_by_tensor(plans.rows), torch.library.get_ctx()
    columns = [context.new_dynamic_size(min=1) if rows.start else full_rate for rows in groups]
    return _empty_outputs(key, x, columns)


@_invert.register_fake
def _(outputs: list[Tensor], state: list[Tensor], key: str, length: int, exact: bool) -> Tensor:
    x = _dummy_signals(outputs[0], length + _find(key).plans.axis.extra_samples)
    return x.new_empty(x.shape)


@_analyse_adjoint.register_fake
def _(
    grads: list[Tensor],
    x: Tensor | None,
    state: list[Tensor],
    key: str,
    length: int,
    complex_pairs: bool,
) -> list[Tensor]:
    x = _dummy_signals(grads[0], length)
    return [x.new_empty(x.shape), *_empty_parameter_grads(key, state)]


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
    return [*_empty_outputs(key, grad, columns), *_empty_parameter_grads(key, state)]


@_apply_mask.register_fake
def _(x: Tensor, mask: Tensor, state: list[Tensor], key: str) -> Tensor:
    return x.new_empty(x.shape)


@_apply_mask_adjoint.register_fake
def _(
    grad: Tensor, x: Tensor, mask: Tensor, state: list[Tensor], key: str, wanted: list[bool]
) -> list[Tensor]:
    return [t.new_empty(t.shape) for t in compress([x, mask, *state], _per_input(wanted, state))]


def _per_input(wanted: Sequence[bool], state: Sequence[Tensor]) -> list[bool]:
    """Spell out the fields of `Wanted` for the signals, the mask and each tensor of `state`."""
    flags = Wanted(*wanted)
    return [flags.x, flags.mask, *[flags.filters] * len(state)]


def _save_analyse(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
    x, state, ctx.key, ctx.complex_pairs, _ = inputs
    ctx.length, transforms = x.shape[-1], _find(ctx.key)
    needs_x = transforms.learned or transforms.plans.axis.sampling.pooled
    ctx.save_for_backward(x if needs_x else None, *state)


def _analyse_backward(ctx: Any, grads: list[Tensor]) -> tuple[Any, ...]:
    x, *state = ctx.saved_tensors
    grad_x, *grad_state = _analyse_adjoint(grads, x, state, ctx.key, ctx.length, ctx.complex_pairs)
    return grad_x, grad_state or [None] * len(state), None, None, None


def _save_invert(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    outputs, state, ctx.key, _, ctx.exact = inputs
    ctx.columns, ctx.state_size = [c.shape[-1] for c in outputs], len(state)
    ctx.save_for_backward(*state, *([output, *outputs] if _find(ctx.key).learned else [None]))


def _invert_backward(ctx: Any, grad: Tensor) -> tuple[Any, ...]:
    saved, n_outputs = list(ctx.saved_tensors), len(ctx.columns)
    state, (x, *outputs) = saved[: ctx.state_size], saved[ctx.state_size :]
    grads = _invert_adjoint(grad, outputs, x, state, ctx.key, ctx.columns, ctx.exact)
    return grads[:n_outputs], grads[n_outputs:] or [None] * len(state), None, None, None


def _save_apply_mask(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    x, mask, state, ctx.key = inputs
    training = _find(ctx.key).learned and any(t.requires_grad for t in state)
    ctx.wanted = [*Wanted(x=x.requires_grad, mask=mask.requires_grad, filters=training)]
    ctx.save_for_backward(x, mask, *state)


def _apply_mask_backward(ctx: Any, grad: Tensor) -> tuple[Any, ...]:
    x, mask, *state = ctx.saved_tensors
    found = iter(_apply_mask_adjoint(grad, x, mask, state, ctx.key, ctx.wanted))
    grads = [next(found) if wanted else None for wanted in _per_input(ctx.wanted, state)]
    return grads[0], grads[1], grads[2:], None


_apply_mask.register_autograd(_apply_mask_backward, setup_context=_save_apply_mask)
_analyse.register_autograd(_analyse_backward, setup_context=_save_analyse)
_invert.register_autograd(_invert_backward, setup_context=_save_invert)
