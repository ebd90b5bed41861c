"""Constants that are built once per length, dtype and device."""

import threading
from collections import Counter, OrderedDict
from collections.abc import Callable, Hashable
from typing import Any, Generic, TypeVar

from ._modes import isolated

_Key = TypeVar("_Key", bound=Hashable)
_Value = TypeVar("_Value")

MOST_BYTES = 2**25
_ALWAYS_KEPT = 3  # What one round trip can need at once, however large.


class Cache(Generic[_Key, _Value]):
    """Least recently used entries go first. It is safe across threads, and copies as empty.

    The size of a value is its `nbytes`, if it has that. Each device has a budget of its own, so
    that the replicas of `nn.DataParallel` do not evict one another's entries.
    """

    def __init__(self, most_entries: int = 32) -> None:
        self._most_entries = most_entries
        self._devices: dict[Hashable, OrderedDict[_Key, tuple[_Value, int]]] = {}
        self._sizes: Counter[Hashable] = Counter()
        self._pinned: dict[_Key, _Value] = {}
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        return Cache, (self._most_entries,)

    @property
    def nbytes(self) -> int:
        """Of what may be evicted."""
        return self._sizes.total()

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
            entry = value, getattr(value, "nbytes", 0)
            if entries.setdefault(key, entry) is entry:  # Another thread may have been quicker.
                self._sizes[device] += entry[1]
            while len(entries) > _ALWAYS_KEPT and (
                self._sizes[device] > MOST_BYTES or len(entries) > self._most_entries
            ):
                self._sizes[device] -= entries.popitem(last=False)[1][1]
        return value

    def pin(self, key: _Key, build: Callable[[_Key], _Value]) -> _Value:
        """As `get`, for an entry that is never evicted: a CUDA graph may hold its addresses."""
        if (value := self._pinned.get(key)) is None:
            value = self._pinned.setdefault(key, isolated(lambda: build(key)))
        return value
