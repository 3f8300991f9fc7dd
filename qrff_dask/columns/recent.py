"""What this process has read lately, kept within a bound to save reading it again."""

import os
import threading
from collections import OrderedDict
from collections.abc import Hashable
from typing import Generic, TypeVar

Value = TypeVar("Value")


class Recent(Generic[Value]):
    """The values last used, with sizes of up to `limit` in all.

    A key must change when its value would. A forked child starts with none.
    """

    def __init__(self, limit: int) -> None:
        self.limit = limit
        self.clear()
        if hasattr(os, "register_at_fork"):
            os.register_at_fork(after_in_child=self.clear)  # A thread may have held the lock.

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
