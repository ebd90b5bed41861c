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

    The size of a value is its `nbytes`, if it has that.
    """

    def __init__(self) -> None:
        self._entries: OrderedDict[_Key, tuple[_Value, int]] = OrderedDict()
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        return Cache, ()

    @property
    def nbytes(self) -> int:
        return sum(size for _, size in self._entries.values())

    def get(self, key: _Key, build: Callable[[_Key], _Value]) -> _Value:
        """Return `build(key)`, which is called outside the caller's torch modes, and only once."""
        with self._lock:
            if (entry := self._entries.get(key)) is not None:
                self._entries.move_to_end(key)
                return entry[0]
        value = isolated(lambda: build(key))
        with self._lock:
            self._entries[key] = value, getattr(value, "nbytes", 0)
            while len(self._entries) > _ALWAYS_KEPT and (
                self.nbytes > MOST_BYTES or len(self._entries) > _MOST_ENTRIES
            ):
                self._entries.popitem(last=False)
        return value
