"""A cache for constants that are built once for each length, dtype and device."""

import threading
from collections import Counter, OrderedDict
from collections.abc import Callable, Hashable
from typing import Any, Generic, TypeVar

from ._modes import outside_torch_modes

_Key = TypeVar("_Key", bound=Hashable)
_Value = TypeVar("_Value")

MAX_BYTES = 2**25
_MIN_ENTRIES = 3  # One round trip can need this many at once, so they stay however large they are.


class Cache(Generic[_Key, _Value]):
    """A thread-safe least-recently-used cache. A copy or a pickle of it is empty.

    The size of a value is its `nbytes` attribute, or 0 if it has none. Each device has a budget of
    its own, so that the replicas of `nn.DataParallel` do not evict one another's entries.
    """

    def __init__(self, max_entries: int = 32) -> None:
        self._max_entries = max_entries
        self._devices: dict[Hashable, OrderedDict[_Key, tuple[_Value, int]]] = {}
        self._sizes: Counter[Hashable] = Counter()
        self._pinned: dict[_Key, _Value] = {}
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        return Cache, (self._max_entries,)

    @property
    def nbytes(self) -> int:
        """The total size of the entries that may be evicted, over all devices."""
        return self._sizes.total()

    def get(self, key: _Key, build: Callable[[_Key], _Value], device: Hashable = None) -> _Value:
        """Return the value for `key`, and call `build(key)` to make it if it is missing.

        `build` runs outside the caller's torch modes, so that the value is fit for any later call.
        """
        with self._lock:
            entries = self._devices.get(device)
            if entries is None:
                entries = self._devices[device] = OrderedDict()
            if (entry := entries.get(key)) is not None:
                entries.move_to_end(key)
                return entry[0]
        value = outside_torch_modes(lambda: build(key))
        with self._lock:
            entry = value, getattr(value, "nbytes", 0)
            if entries.setdefault(key, entry) is entry:  # Another thread may have been quicker.
                self._sizes[device] += entry[1]
            while len(entries) > _MIN_ENTRIES and (
                self._sizes[device] > MAX_BYTES or len(entries) > self._max_entries
            ):
                self._sizes[device] -= entries.popitem(last=False)[1][1]
        return value

    def pin(self, key: _Key, build: Callable[[_Key], _Value]) -> _Value:
        """Like `get`, but the entry is never evicted, as a CUDA graph may hold its addresses."""
        if (value := self._pinned.get(key)) is None:
            value = self._pinned.setdefault(key, outside_torch_modes(lambda: build(key)))
        return value
