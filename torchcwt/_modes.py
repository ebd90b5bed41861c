"""Detecting and leaving torch's modes: tracers, torch.func, inference mode and autocast."""

import functools
import inspect
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from contextvars import ContextVar
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor
from torch.autograd import forward_ad

_P = ParamSpec("_P")
_T = TypeVar("_T")
_EXPORTING = ContextVar("exporting", default=False)
_EAGER = ContextVar("eager", default=False)


def is_tracing() -> bool:
    """Return whether a tracer is recording the operations, which it will differentiate itself."""
    return _is_compiling() or torch.jit.is_tracing() or _EXPORTING.get()


def in_onnx_export() -> bool:
    return _is_compiling() and torch.onnx.is_in_onnx_export()


def freezes_for_onnx() -> bool:
    """Return whether the filters become constants of an ONNX model.

    That takes ordinary Python, which the exporter runs at its first attempt and Dynamo does not.
    """
    return not torch.compiler.is_dynamo_compiling() and not _EXPORTING.get() and in_onnx_export()


def outside_tracing(build: Callable[[], _T]) -> _T:
    """Like `outside_torch_modes`, but transforms also run there as they do eagerly."""

    def eagerly() -> _T:
        token = _EAGER.set(True)
        try:
            return build()
        finally:
            _EAGER.reset(token)

    return outside_torch_modes(eagerly)


def _is_compiling() -> bool:
    """Torch's flag is set for all threads while it exports."""
    return torch.compiler.is_compiling() and (
        torch.compiler.is_dynamo_compiling() or not _EAGER.get()
    )


@contextmanager
def exporting() -> Iterator[None]:
    """Make `is_tracing` true. Torch 2.6 does not tell the code that Dynamo runs for an export."""
    token = _EXPORTING.set(True)
    try:
        yield
    finally:
        _EXPORTING.reset(token)


def is_exporting() -> bool:
    """Return whether `torch.export` records the operations. `torch.compile` sees only operators."""
    return _is_compiling() or _EXPORTING.get()


def fixed_length(length: int | torch.SymInt) -> int:
    """Return a length that a plan is made for. ONNX would drop a dynamic one in silence."""
    if isinstance(length, torch.SymInt) and torch.onnx.is_in_onnx_export():
        raise ValueError(
            "the time axis is dynamic, but in ONNX this layer takes FFTs of one length; make only "
            "the batch dynamic, or use Scalogram and ApplyMask, which take any length"
        )
    return int(length)


def assert_traced_length(x: Tensor, size: int) -> Tensor:
    """Return `x` (..., size), in such a way that a `torch.jit.trace` fails for another size."""
    return x.unflatten(-1, (1, size)).squeeze(-2) if torch.jit.is_tracing() else x


def in_func_transform() -> bool:
    """Return whether a torch.func transform or forward-mode autograd is active.

    Torch has no public way to ask this.
    """
    active = torch._C._are_functorch_transforms_active()  # noqa: SLF001
    return active or forward_ad._current_level >= 0  # noqa: SLF001


def in_dispatch_mode() -> bool:
    """Return whether a dispatch mode, such as that of fake tensors, must see every operation."""
    return bool(torch._C._len_torch_dispatch_stack())  # noqa: SLF001


def can_read(x: Tensor) -> bool:
    """Return whether a check may look at the values of `x`, since nothing records the call."""
    if is_tracing() or in_func_transform() or in_dispatch_mode() or x.is_meta:
        return False
    return not (x.is_cuda and torch.cuda.is_current_stream_capturing())


def needs_autograd(tensors: Iterable[Tensor]) -> bool:
    """Return whether a computation on `tensors` may be differentiated, in either mode."""
    return (
        torch.is_grad_enabled() and any(t.requires_grad for t in tensors)
    ) or in_func_transform()


def default_device(device: torch.device) -> AbstractContextManager[Any]:
    """Return a context in which new tensors are made on `device`, whatever the default is."""
    # In torch 2.6, `get_default_device` fails once the default has been set back to None.
    return nullcontext() if torch.empty(0).device == device else device


def on_cpu(function: Callable[_P, _T]) -> Callable[_P, _T]:
    """Decorate a function so that it makes its tensors on the CPU and records no gradient."""

    @functools.wraps(function)
    def wrapped(*args: _P.args, **kwargs: _P.kwargs) -> _T:
        with torch.no_grad(), default_device(torch.device("cpu")):
            return function(*args, **kwargs)

    return wrapped


def outside_torch_modes(build: Callable[[], _T]) -> _T:
    """Call `build` with none of the caller's torch modes active, and return its result.

    A constant that is made under inference mode, a tracer, torch.func or `torch.device` cannot be
    used in later calls, and selective activation checkpointing would expect every later call to
    make it again. These modes are local to a thread, so a new thread is free of them. That is
    the last resort, because the new thread's OpenMP threads slow down the caller's for a while.
    """
    if not is_tracing() and not in_dispatch_mode() and _tensors_are_plain():
        with torch.inference_mode(False):
            return build()
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(build).result()


@contextmanager
def ordinary_dispatch() -> Iterator[None]:
    """Enable autograd and lazy conjugation inside a `torch.library` operator.

    Without this, `conj()` would silently do nothing under a dispatch mode, such as that of the
    compiler's first run.
    """
    core = torch._C  # noqa: SLF001 (torch has no public way)
    names = "Conjugate", "Negative", "ZeroTensor", "ADInplaceOrView", "AutogradFunctionality"
    with ExitStack() as stack:
        for name in names:
            key = getattr(core.DispatchKey, name)
            stack.enter_context(core._SetExcludeDispatchKeyGuard(key, False))  # noqa: SLF001
        yield


def custom_op(signature: str) -> Callable[[Callable[..., Any]], torch.library.CustomOpDef]:
    """Define an operator. Its schema is written out, as torch 2.6 cannot infer `list[Tensor]`.

    The operators keep tensors in caches or read them on the CPU, which a CUDA graph forbids. The
    tag makes `torch.compile(mode="reduce-overhead")` leave them out of its graphs.
    """
    name, bracket, rest = signature.partition("(")
    options: dict[str, Any] = {"mutates_args": (), "schema": bracket + rest}
    has_tags = "tags" in inspect.signature(torch.library.custom_op).parameters
    if has_tags and hasattr(torch.Tag, "cudagraph_unsafe"):
        options["tags"] = (torch.Tag.cudagraph_unsafe,)
    return torch.library.custom_op(f"torchcwt::{name}", **options)


def without_compile(function: Callable[..., _T]) -> Callable[..., _T]:
    """Return `function` so that `torch.compile` runs it eagerly instead of tracing it.

    This is for code whose control flow depends on the values or the lengths of tensors.
    """
    return torch.compiler.disable(function) if torch.compiler.is_dynamo_compiling() else function


def no_autocast(tensor: Tensor) -> AbstractContextManager[Any]:
    """Return a context that disables autocast on the device of `tensor`."""
    kind = tensor.device.type
    if kind == "meta" or not torch.is_autocast_enabled(kind):
        return nullcontext()
    return torch.autocast(kind, enabled=False)


def _tensors_are_plain() -> bool:
    """Return whether a new tensor is an ordinary CPU tensor, which no mode has wrapped or moved."""
    try:
        torch.zeros(1, dtype=torch.float32).numpy()
    except (RuntimeError, TypeError):
        return False
    return True
