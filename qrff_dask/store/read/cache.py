"""Each worker's cache of a remote store, which lasts for one fit.

Training reads small chunks in random order, and a request to an object store costs far more than
a chunk's bytes. So the cache fetches the whole piece, of about 2 MiB, around each wanted chunk.

The pieces lie in slots of one scratch file. The file has no name, so a kill leaves nothing behind,
and the operating system keeps it in memory while there is room. When it is full, a prefetch evicts
the newest pieces. The next epoch then finds the older ones still there, whereas evicting the oldest
would keep nothing that is about to be read. What finds no slot is read straight from the store.
The cache checks nothing: the reader checks all bytes, wherever they come from.
"""

import os
import shutil
import tempfile
import threading
import time
import weakref
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import suppress
from dataclasses import dataclass, field
from typing import IO, NamedTuple, Self

import dask.config
import dask.utils

from qrff_dask.engine.dask_internals import local_memory
from qrff_dask.engine.scheduler import current_client, current_worker, resources
from qrff_dask.errors import InputError
from qrff_dask.store.location.base import ByteRange, Location, coalesce
from qrff_dask.store.location.local import find_mount

PIECE_BYTES = 2**21
_LIMIT_SETTING = "qrff.cache-limit"
_DEFAULT_LIMIT = "32 GiB"
_DOWNLOAD_THREADS = 16
_MAX_REQUEST_BYTES = 2**25 + PIECE_BYTES  # This is enough for a whole shard.
_MAX_MEMORY_SHARE = 0.25  # Downloads under way may take this, and so may a scratch file on tmpfs.
_MAX_LARGE_PIECE_SHARE = 0.9  # The rest of the cache is kept for targets and receipts.
_MIN_SLOT_BYTES = 2**12
_MAX_IDLE_SECONDS = 600.0  # After this long without a read, the fit's client is taken to be dead.


class Limits(NamedTuple):
    """The most bytes that each process may keep in all its caches, and fetch in one request."""

    total_bytes: int
    request_bytes: int

    @classmethod
    def from_config(cls) -> Self:
        """Return the limits that follow from Dask's configuration and the workers' memory."""
        setting, available = dask.config.get(_LIMIT_SETTING, _DEFAULT_LIMIT), resources()
        try:
            total_bytes = dask.utils.parse_bytes(setting)
        except (ValueError, AttributeError):
            raise InputError(
                f"Dask's setting {_LIMIT_SETTING} must be a size such as '8 GiB', or 0, "
                f"got {setting!r}."
            ) from None
        worker_memory = available.memory * available.threads // available.workers
        # A response is in memory twice while it is put together.
        request_bytes = int(worker_memory * _MAX_MEMORY_SHARE) // (2 * _DOWNLOAD_THREADS)
        return cls(total_bytes, min(request_bytes, _MAX_REQUEST_BYTES))


def _open_scratch_file(max_bytes: int) -> tuple[IO[bytes], int]:
    """Return a nameless file, and the size to which it may grow."""
    worker = current_worker()
    folder = worker.local_directory if worker else dask.config.get("temporary-directory", None)
    folder = os.path.realpath(folder or tempfile.gettempdir())
    os.makedirs(folder, exist_ok=True)
    max_bytes = min(max_bytes, shutil.disk_usage(folder).free // 2)
    if find_mount(folder).fstype in ("tmpfs", "ramfs"):
        max_bytes = min(max_bytes, int(local_memory() * _MAX_MEMORY_SHARE))
    return tempfile.TemporaryFile(dir=folder, buffering=0), max_bytes


class RangeRequest(NamedTuple):
    """The bytes that are wanted, and the piece around them that a cache should fetch."""

    wanted: ByteRange
    piece: ByteRange


@dataclass
class _Slot:
    """The part of the scratch file that holds one piece. `size` is set once the piece is there."""

    offset: int
    size: int | None = None
    download: Future[None] = field(default_factory=Future)


def _slot_bytes(piece: ByteRange) -> int:
    """Return the size of a piece's slot. It is a power of two, so that slots can be reused."""
    return max(_MIN_SLOT_BYTES, 1 << (piece.size - 1).bit_length())


class PieceCache:
    """The pieces of one store that one process holds. Several threads may use it at once."""

    def __init__(self, location: Location, limits: Limits) -> None:
        self.bytes_used, self.last_used = 0, time.monotonic()
        self.closed = threading.Event()
        self._location, self._request_bytes = location, limits.request_bytes
        self._lock = threading.Lock()
        self._slots: dict[ByteRange, _Slot] = {}  # The oldest comes first.
        self._pinned: dict[int, set[ByteRange]] = {}
        self._downloads = ThreadPoolExecutor(_DOWNLOAD_THREADS)
        self._file, self._max_bytes = _open_scratch_file(limits.total_bytes)
        weakref.finalize(self, self._file.close)  # Threads may still use the file after `close`.

    def prefetch(self, pieces: Iterable[ByteRange], stream: int) -> None:
        """Start to fetch what a stream of reads needs next, and keep it until its next prefetch."""
        with self._lock:
            self._pinned[stream] = set(pieces)
            self._fetch(self._pinned[stream], may_evict=True)

    def read_into(
        self, requests: Sequence[RangeRequest], buffers: Sequence[memoryview]
    ) -> list[int | None]:
        """Read like `Location.read_into`, but from the cached pieces where possible."""
        with self._lock:
            self._fetch({request.piece for request in requests}, may_evict=False)
            slots = [self._slots.get(request.piece) for request in requests]
        wait({slot.download for slot in slots if slot})
        counts = list(map(self._read_slot, slots, requests, buffers))
        # What a failed download missed is read directly too, so that the caller gets any error.
        if misses := [i for i, count in enumerate(counts) if count is None]:
            ranges, unfilled = [requests[i].wanted for i in misses], [buffers[i] for i in misses]
            for i, count in zip(misses, self._location.read_into(ranges, unfilled), strict=True):
                counts[i] = count
        return counts

    def _read_slot(
        self, slot: _Slot | None, request: RangeRequest, buffer: memoryview
    ) -> int | None:
        if slot is None or slot.size is None:
            return None
        skipped = request.wanted.offset - request.piece.offset
        available = buffer[: max(0, slot.size - skipped)]
        count = os.preadv(self._file.fileno(), [available], slot.offset + skipped)
        # If another thread has evicted the piece meanwhile, these bytes may be its successor's.
        return count if self._slots.get(request.piece) is slot else None

    def _fetch(self, pieces: set[ByteRange], may_evict: bool) -> None:
        """Find slots for the pieces that are not cached, and start to download into them."""
        self.last_used = time.monotonic()
        free = {size: self._free_offsets(size, may_evict) for size in set(map(_slot_bytes, pieces))}
        new: dict[ByteRange, _Slot] = {}
        for piece in sorted(pieces):
            if slot := self._slots.get(piece):
                if slot.download.done() and slot.size is None:  # The download failed, so try again.
                    new[piece] = slot
            elif (offset := next(free[_slot_bytes(piece)], None)) is not None:
                new[piece] = self._slots[piece] = _Slot(offset)
        for merged, members in coalesce(new, self._request_bytes):
            download = self._downloads.submit(self._download, merged, {p: new[p] for p in members})
            for piece in members:
                new[piece].download = download

    def _free_offsets(self, size: int, may_evict: bool) -> Iterator[int]:
        """Yield offsets for slots of this size: first by growing the file, then by evicting."""
        disk = os.fstatvfs(self._file.fileno())  # Other workers may have taken space meanwhile.
        limit: float = min(self._max_bytes, disk.f_bavail * disk.f_frsize)
        if size >= PIECE_BYTES:
            limit *= _MAX_LARGE_PIECE_SHARE
        others = sum(cache.bytes_used for cache in list(_caches.values()) if cache is not self)
        while others + self.bytes_used + size <= limit:
            self.bytes_used += size
            yield self.bytes_used - size
        if may_evict:
            pinned = set().union(*self._pinned.values())
            for piece, slot in reversed(list(self._slots.items())):
                if piece not in pinned and _slot_bytes(piece) == size and slot.download.done():
                    yield self._slots.pop(piece).offset

    def _download(self, merged: ByteRange, slots: dict[ByteRange, _Slot]) -> None:
        if self.closed.is_set():
            return
        if (data := self._location.get(merged.key, merged.size, merged.offset)) is not None:
            for piece, slot in slots.items():
                part = memoryview(data)[piece.offset - merged.offset :][: piece.size]
                if os.pwrite(self._file.fileno(), part, slot.offset) == len(part):
                    slot.size = len(part)

    def close(self) -> None:
        """Drop all pieces and waiting downloads."""
        with self._lock:
            self._max_bytes = 0
            self._slots.clear()
            self.closed.set()
            self._downloads.shutdown(wait=False)


# The tasks of a fit find their process's cache here, by the token of the fit's reader.
_caches: dict[str, PieceCache] = {}
_released_tokens: set[str] = set()
_registry_lock = threading.Lock()


def _reset_after_fork() -> None:
    """Start afresh in a forked child, which lacks the threads that fill caches or hold the lock."""
    global _registry_lock
    _registry_lock = threading.Lock()
    _caches.clear()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_reset_after_fork)


def for_fit(token: str, location: Location, limits: Limits) -> PieceCache | None:
    """Return this process's cache for a fit, made at first use, unless the fit has ended."""
    with _registry_lock, suppress(OSError):  # Without a scratch file there is no cache.
        if token not in _caches and token not in _released_tokens and hasattr(os, "preadv"):
            cache = _caches[token] = PieceCache(location, limits)
            threading.Thread(target=_close_when_idle, args=(token, cache), daemon=True).start()
    return _caches.get(token)


def _close_when_idle(token: str, cache: PieceCache) -> None:
    while not cache.closed.wait(_MAX_IDLE_SECONDS / 4):
        if time.monotonic() - cache.last_used > _MAX_IDLE_SECONDS:
            _caches.pop(token, None)
            cache.close()


def _release_in_this_process(token: str) -> None:
    with _registry_lock:
        _released_tokens.add(token)
        if cache := _caches.pop(token, None):
            cache.close()


def release(token: str) -> None:
    """Free a fit's cache here and on every worker, without waiting for the workers."""
    _release_in_this_process(token)
    if client := current_client():
        from distributed import fire_and_forget

        with suppress(Exception):  # A closed cluster holds no caches, and is reported elsewhere.
            for worker in client.nthreads():
                options = {"workers": [worker], "allow_other_workers": True, "pure": False}
                fire_and_forget(client.submit(_release_in_this_process, token, **options))
