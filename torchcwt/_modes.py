"""Detecting and leaving torch's modes: tracers, torch.func, inference mode and autocast."""

import functools
import inspect
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from contextvars import Context, ContextVar
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor
from torch.autograd import forward_ad

_P = ParamSpec("_P")
_T = TypeVar("_T")
_EXPORTING = ContextVar("exporting", default=False)
_WORKS_FOR_COMPILER = ContextVar("works_for_compiler", default=False)


def is_tracing() -> bool:
    """Return whether a tracer is recording the operations, which it will differentiate itself."""
    return is_compiling() or torch.jit.is_tracing() or _EXPORTING.get()


def in_onnx_export() -> bool:
    return is_compiling() and torch.onnx.is_in_onnx_export()


def freezes_for_onnx() -> bool:
    """Return whether the filters become constants of an ONNX model.

    That takes ordinary Python, which the exporter runs at its first attempt and Dynamo does not.
    """
    return not torch.compiler.is_dynamo_compiling() and not _EXPORTING.get() and in_onnx_export()


def is_compiling() -> bool:
    """Return whether `torch.compile` or `torch.export` traces the code of this thread.

    Torch's own flag is set in all threads. The one that is traced also has fake tensors.
    """
    if torch.compiler.is_dynamo_compiling():
        return True
    if not torch.compiler.is_compiling():
        return False
    core = torch._C  # noqa: SLF001 (torch has no public way)
    fake_mode = core._get_dispatch_mode(core._TorchDispatchModeKey.FAKE)  # noqa: SLF001
    return fake_mode is not None or _WORKS_FOR_COMPILER.get()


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
    return is_compiling() or _EXPORTING.get()


def dynamo_exports() -> bool:
    """Return whether Dynamo works for `torch.export`. Dynamo runs this instead of tracing it."""
    from torch._dynamo.symbolic_convert import InstructionTranslator

    return bool(InstructionTranslator.current_tx().export)


def run_while_tracing(function: Callable[..., Any]) -> None:
    """Make Dynamo call `function` and take its result for a constant, instead of tracing it.

    `torch.compiler.assume_constant_result` does the same, but slows down the import of the package.
    """
    vars(function)["_dynamo_marked_constant"] = True


run_while_tracing(dynamo_exports)


def records_for_export() -> bool:
    """Return whether the operations become a program that runs without this Python code."""
    return dynamo_exports() if torch.compiler.is_dynamo_compiling() else is_tracing()


def fixed_length(length: int | torch.SymInt) -> int:
    """Return a length that a plan is made for. ONNX would drop a dynamic one in silence."""
    if isinstance(length, torch.SymInt) and in_onnx_export():
        raise ValueError(
            "the time axis is dynamic, but in ONNX this layer takes FFTs of one length; make only "
            "the batch dynamic, or use Scalogram and ApplyMask, which take any length"
        )
    return int(length)


def assert_traced_length(x: Tensor, size: int) -> Tensor:
    """Return `x` (..., size), in such a way that a `torch.jit.trace` fails for another size.

    The older exporter to ONNX is such a trace. It has no FFT, so it is refused here.
    """
    if not torch.jit.is_tracing():
        return x
    if torch.onnx.is_in_onnx_export():
        raise ValueError(
            "torch.onnx.export with dynamo=False, which is the default before torch 2.9, cannot "
            "translate this layer; pass dynamo=True"
        )
    return x.unflatten(-1, (1, size)).squeeze(-2)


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


def outside_tracing(build: Callable[[], _T]) -> _T:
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
        return pool.submit(Context().run, build).result()


def outside_torch_modes(build: Callable[[], _T]) -> _T:
    """Like `outside_tracing`, but `build` still makes its plans for a compiler that is at work."""
    if not is_compiling():
        return outside_tracing(build)

    def for_compiler() -> _T:
        _WORKS_FOR_COMPILER.set(True)  # This runs in a context of its own.
        return build()

    return outside_tracing(for_compiler)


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
