"""Telling and leaving torch's modes: tracers, torch.func, inference mode and autocast."""

import functools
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


def tracing() -> bool:
    """Whether a tracer is recording ordinary operations, which it will differentiate itself."""
    return torch.compiler.is_compiling() or torch.jit.is_tracing() or _EXPORTING.get()


@contextmanager
def exporting() -> Iterator[None]:
    """Make `tracing` true. In torch 2.6, nothing tells code that Dynamo runs for an export."""
    token = _EXPORTING.set(True)
    try:
        yield
    finally:
        _EXPORTING.reset(token)


def same_size_only(x: Tensor, size: int) -> Tensor:
    """Make `torch.jit.trace` record that the last axis has this size, so that another one fails."""
    return x.unflatten(-1, (1, size)).squeeze(-2) if torch.jit.is_tracing() else x


def transforming() -> bool:
    """Whether torch.func or forward-mode autograd is at work. torch has no public way to ask."""
    active = torch._C._are_functorch_transforms_active()  # noqa: SLF001
    return active or forward_ad._current_level >= 0  # noqa: SLF001


def intercepted() -> bool:
    """Whether a dispatch mode, such as that of fake tensors, expects to see every operation."""
    return bool(torch._C._len_torch_dispatch_stack())  # noqa: SLF001


def differentiating(tensors: Iterable[Tensor]) -> bool:
    """Whether anything follows a computation on `tensors` for its derivatives."""
    return (torch.is_grad_enabled() and any(t.requires_grad for t in tensors)) or transforming()


def default_device(device: torch.device) -> AbstractContextManager[Any]:
    """Make new tensors on `device`, whatever `torch.set_default_device` says."""
    # In torch 2.6, `get_default_device` fails once the default has been set back to None.
    return nullcontext() if torch.empty(0).device == device else device


def on_cpu(function: Callable[_P, _T]) -> Callable[_P, _T]:
    """For a function that works things out on the CPU, and gives no gradient."""

    @functools.wraps(function)
    def wrapped(*args: _P.args, **kwargs: _P.kwargs) -> _T:
        with torch.no_grad(), default_device(torch.device("cpu")):
            return function(*args, **kwargs)

    return wrapped


def isolated(build: Callable[[], _T]) -> _T:
    """Call `build` outside the caller's torch modes.

    A constant made under inference mode, a tracer, torch.func or `torch.device` is unfit for later
    calls. These are local to a thread, so a new thread is free of them. It is the last resort,
    because its own OpenMP team would slow the caller's for a while.
    """
    if not tracing() and _tensors_are_plain():
        with torch.inference_mode(False):
            return build()
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(build).result()


@contextmanager
def ordinary_dispatch() -> Iterator[None]:
    """Inside a `torch.library` operator, bring back autograd and lazy conjugation.

    Under a dispatch mode, such as the compiler's first run, `conj()` would silently do nothing.
    """
    core = torch._C  # noqa: SLF001 (torch has no public way)
    names = "Conjugate", "Negative", "ZeroTensor", "ADInplaceOrView", "AutogradFunctionality"
    with ExitStack() as stack:
        for name in names:
            key = getattr(core.DispatchKey, name)
            stack.enter_context(core._SetExcludeDispatchKeyGuard(key, False))  # noqa: SLF001
        yield


def eagerly(function: Callable[..., _T]) -> Callable[..., _T]:
    """For code that depends on values or lengths, which `torch.compile` is to leave alone."""
    return torch.compiler.disable(function) if torch.compiler.is_dynamo_compiling() else function


def no_autocast(tensor: Tensor) -> AbstractContextManager[Any]:
    kind = tensor.device.type
    if kind == "meta" or not torch.is_autocast_enabled(kind):
        return nullcontext()
    return torch.autocast(kind, enabled=False)


def _tensors_are_plain() -> bool:
    try:
        torch.zeros(1, dtype=torch.float32).numpy()
    except (RuntimeError, TypeError):
        return False
    return True
