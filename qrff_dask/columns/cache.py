"""A bounded cache for what this process has read recently."""

import os
import threading
from collections import OrderedDict
from collections.abc import Hashable
from typing import Generic, TypeVar

Value = TypeVar("Value")


class LRUCache(Generic[Value]):
    """A thread-safe cache that keeps the most recently used values, up to a total size `limit`.

    A key must change whenever its value would. A forked child starts with an empty cache.
    """

    def __init__(self, limit: int) -> None:
        self.limit = limit
        self.clear()
        if hasattr(os, "register_at_fork"):
            # Another thread may hold the lock at the time of a fork, so the child needs a new one.
            os.register_at_fork(after_in_child=self.clear)

    def clear(self) -> None:
        self._entries: OrderedDict[Hashable, tuple[Value, int]] = OrderedDict()
        self.lock = threading.RLock()
        self.size = 0

    def get(self, key: Hashable) -> Value | None:
        with self.lock:
            if key not in self._entries:
                return None
            self._entries.move_to_end(key)
            return self._entries[key][0]

    def put(self, key: Hashable, value: Value, size: int) -> None:
        if size > self.limit:
            return
        with self.lock:
            self.size += size - self._entries.pop(key, (None, 0))[1]
            self._entries[key] = value, size
            while self.size > self.limit:
                self.size -= self._entries.popitem(last=False)[1][1]
