"""Constants that are built once per length, dtype and device."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from concurrent.futures import ThreadPoolExecutor
from itertools import count
from typing import Any, TypeVar

import torch
from torch import Tensor

_T = TypeVar("_T")

MOST_BYTES = 2**25
_MOST_ENTRIES = 32
_ALWAYS_KEPT = 3  # What one round trip can need at once, however long the signal.


def isolated(build: Callable[[], _T]) -> _T:
    """Call `build` outside the caller's torch modes.

    A constant made under inference mode, a tracer, torch.func or `torch.device` is unfit for later
    calls. These are local to a thread, so a new thread is free of them. It is the last resort,
    because its own OpenMP team would slow the caller's for a while.
    """
    if _tensors_are_plain():
        with torch.inference_mode(False):
            return build()
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(build).result()


def _tensors_are_plain() -> bool:
    if torch.compiler.is_compiling() or torch.jit.is_tracing():
        return False
    try:
        torch.zeros(1, dtype=torch.float32).numpy()
    except (RuntimeError, TypeError):
        return False
    return True


class Cache:
    """Least recently used entries go first. It is safe across threads, and copies as empty."""

    def __init__(self) -> None:
        self._entries: OrderedDict[Hashable, tuple[Any, int]] = OrderedDict()
        self._lock = threading.Lock()
        self._pins: dict[Hashable, str] = {}
        self._names = count()

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Cache, ()

    @property
    def bytes(self) -> int:
        return sum(size for _, size in self._entries.values())

    def get(self, key: Hashable, build: Callable[[], _T]) -> _T:
        with self._lock:
            if key in self._entries:
                self._entries.move_to_end(key)
                return self._entries[key][0]
        value = isolated(build)
        with self._lock:
            self._entries[key] = value, _bytes(value)
            while len(self._entries) > _ALWAYS_KEPT and (
                self.bytes > MOST_BYTES or len(self._entries) > _MOST_ENTRIES
            ):
                self._entries.popitem(last=False)
        return value

    def pin(self, key: Hashable, build: Callable[[], Any]) -> str:
        """Keep the entry for good, as the attribute whose name is returned."""
        value = self.get(key, build)
        with self._lock:
            if key not in self._pins:
                self._pins[key] = f"pinned_{next(self._names)}"
                setattr(self, self._pins[key], value)
            return self._pins[key]


def cached(owner: Any, method: str, *key: Any) -> Any:
    """Return `owner.method(*key)`, from `owner._cache` after the first call."""
    if torch.compiler.is_dynamo_compiling():
        # Dynamo runs `_pin` instead of tracing it, then reads and guards a plain attribute.
        return getattr(owner._cache, _pin(owner, method, *key))
    return owner._cache.get((method, *key), lambda: getattr(owner, method)(*key))


def _pin(owner: Any, method: str, *key: Any) -> str:
    return owner._cache.pin((method, *key), lambda: getattr(owner, method)(*key))


# What `torch.compiler.assume_constant_result` sets. Calling it would import Dynamo too.
_pin._dynamo_marked_constant = True  # type: ignore[attr-defined]


def _bytes(value: Any) -> int:
    if isinstance(value, Tensor):
        return value.nbytes
    return sum(map(_bytes, value)) if isinstance(value, tuple | list) else 0
