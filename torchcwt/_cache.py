"""Constants that are built once per length, dtype and device."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any, Generic, TypeVar

from ._modes import isolated

_Key = TypeVar("_Key", bound=Hashable)
_Value = TypeVar("_Value")

MOST_BYTES = 2**25
_MOST_ENTRIES = 32
_ALWAYS_KEPT = 3  # What one round trip can need at once, however large.


class Cache(Generic[_Key, _Value]):
    """Least recently used entries go first. It is safe across threads, and copies as empty.

    The size of a value is its `nbytes`, if it has that. Each device has a budget of its own, so
    that the replicas of `nn.DataParallel` do not evict one another's entries.
    """

    def __init__(self) -> None:
        self._devices: dict[Hashable, OrderedDict[_Key, tuple[_Value, int]]] = {}
        self._pinned: dict[_Key, _Value] = {}
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        return Cache, ()

    @property
    def nbytes(self) -> int:
        """Of what may be evicted."""
        return sum(map(_total, self._devices.values()))

    def get(self, key: _Key, build: Callable[[_Key], _Value], device: Hashable = None) -> _Value:
        """Return `build(key)`, which is called outside the caller's torch modes, and only once."""
        with self._lock:
            entries = self._devices.get(device)
            if entries is None:
                entries = self._devices[device] = OrderedDict()
            if (entry := entries.get(key)) is not None:
                entries.move_to_end(key)
                return entry[0]
        value = isolated(lambda: build(key))
        with self._lock:
            entries[key] = value, getattr(value, "nbytes", 0)
            while len(entries) > _ALWAYS_KEPT and (
                _total(entries) > MOST_BYTES or len(entries) > _MOST_ENTRIES
            ):
                entries.popitem(last=False)
        return value

    def pin(self, key: _Key, build: Callable[[_Key], _Value]) -> _Value:
        """As `get`, for an entry that is never evicted: a CUDA graph may hold its addresses."""
        if (value := self._pinned.get(key)) is None:
            value = self._pinned.setdefault(key, isolated(lambda: build(key)))
        return value


def _total(entries: OrderedDict[Any, tuple[Any, int]]) -> int:
    return sum(size for _, size in entries.values())
