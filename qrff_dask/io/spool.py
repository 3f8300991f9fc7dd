"""Random access to what can only be read from its start, such as a compressed file.

Tasks come in any order, and starting afresh for each would take quadratic time. So each process
unpacks a stream once, as far as it is asked, into a temporary file that has no name.
"""

import io
import os
import tempfile
import threading
import weakref
from collections.abc import Callable, Hashable, Iterator
from typing import Any, TypeAlias

import dask
import pyarrow as pa

from qrff_dask.columns.recent import Recent

FRAME_BYTES = 2**20
_KEPT = 32

Frames: TypeAlias = Iterator[bytes] | Iterator[pa.Buffer]


class Spool:
    """The byte strings of an iterator, by number."""

    def __init__(self, frames: Frames) -> None:
        self._frames = frames
        self._index: list[tuple[int, int, int]] = []
        self._lock = threading.Lock()
        if folder := dask.config.get("temporary-directory", None):
            os.makedirs(folder, exist_ok=True)
        self._file = tempfile.TemporaryFile(dir=folder or None)  # noqa: SIM115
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


_spools: Recent[Spool] = Recent(_KEPT)  # Each counts as 1.


def spooled(key: Hashable, frames: Callable[[], Frames]) -> Spool:
    """This process's spool of `frames()`. `key` must change when the contents do."""
    with _spools.lock:
        spool = _spools.get(key)
        if spool is None or spool.failure:
            _spools.put(key, spool := Spool(frames()), 1)
        return spool


def whole_frames(pieces: Iterator[bytes]) -> Iterator[bytes]:
    """The same bytes in frames of `FRAME_BYTES`, but for the last."""
    held = bytearray()
    for piece in pieces:
        held += piece
        while len(held) >= FRAME_BYTES:
            yield bytes(held[:FRAME_BYTES])
            del held[:FRAME_BYTES]
    if held:
        yield bytes(held)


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
