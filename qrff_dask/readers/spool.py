"""Random access to what can only be read from its start, such as a compressed file.

Tasks come in any order, and starting afresh for each would take quadratic time. So each process
unpacks a stream once, as far as it is asked, into a temporary file that has no name.
"""

import io
import tempfile
import threading
import weakref
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import dask
import pyarrow as pa

FRAME_BYTES = 2**20
_KEPT = 32


class Spool:
    """The byte strings of an iterator, by number."""

    def __init__(self, frames: Iterator[Any]) -> None:
        self._frames = frames
        self._index: list[tuple[int, int, int]] = []
        self._lock = threading.Lock()
        self._file = tempfile.TemporaryFile(dir=dask.config.get("temporary-directory", None))  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        self.failure: BaseException | None = None

    def frame(self, number: int) -> bytes:
        """The frame, or no bytes past the last."""
        with self._lock:
            while len(self._index) <= number and self._extend():
                pass
            if number >= len(self._index):
                return b""
            start, stored, size = self._index[number]
            self._file.seek(start)
            data = self._file.read(stored)
        return pa.decompress(data, size, "lz4", asbytes=True)

    def size(self) -> int:
        self.frame(2**62)
        return sum(size for _, _, size in self._index)

    def _extend(self) -> bool:
        # An iterator that has failed looks as if it had ended, which would cut the data short.
        if self.failure:
            raise self.failure
        try:
            data = next(self._frames, None)
            if data is not None:
                start = self._file.seek(0, io.SEEK_END)
                self._index.append((start, self._file.write(pa.compress(data, "lz4")), len(data)))
        except BaseException as error:
            self.failure = error
            raise
        return data is not None


_spools: OrderedDict[Hashable, Spool] = OrderedDict()
_spools_lock = threading.Lock()


def spooled(key: Hashable, frames: Callable[[], Iterator[Any]]) -> Spool:
    """This process's spool of `frames()`. `key` must change when the contents do."""
    with _spools_lock:
        if key not in _spools or _spools[key].failure:
            _spools[key] = Spool(frames())
        _spools.move_to_end(key)
        if len(_spools) > _KEPT:
            _spools.popitem(last=False)
        return _spools[key]


class SpoolFile(io.RawIOBase):
    """A spool whose frames are `FRAME_BYTES` long, as a file."""

    def __init__(self, spool: Spool) -> None:
        self._spool, self._position = spool, 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        if whence != io.SEEK_SET:
            offset += self._position if whence == io.SEEK_CUR else self._spool.size()
        self._position = offset
        return offset

    def readinto(self, buffer: Any) -> int:
        number, start = divmod(self._position, FRAME_BYTES)
        data = self._spool.frame(number)[start : start + len(buffer)]
        buffer[: len(data)] = data
        self._position += len(data)
        return len(data)
