"""A worker's copies of pieces of a far store, for the length of one fit.

The pieces lie in one scratch file that has no name, so a kill leaves nothing behind, and that the
operating system keeps in memory while there is room. When it is full, the pieces that came last
make way for those that are announced: an epoch then finds the earlier ones still there, where
dropping the oldest would keep nothing that is about to be read. What finds no room is read exactly
and directly. Readers check the bytes, wherever they come from.
"""

import os
import threading
import time
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import suppress
from dataclasses import dataclass, field
from typing import NamedTuple

from qrff_dask.engine.scheduler import current_client
from qrff_dask.store.location.base import Location, Span, joined
from qrff_dask.store.read.allowance import DOWNLOADS_AT_ONCE, PIECE_BYTES, Allowance

_SMALLEST_ROOM = 2**12
_FOR_LARGE_PIECES = 0.9  # The rest is kept for targets and receipts, which small requests fetch.
_IDLE_SECONDS = 600.0  # After this a worker takes the fit's client to be dead.


class Request(NamedTuple):
    """The bytes that are wanted, and the piece around them that is worth fetching."""

    span: Span
    piece: Span


@dataclass
class _Copy:
    """A place in the scratch file. `size` is set once the piece is there."""

    offset: int
    size: int | None = None
    readers: int = 0
    download: Future[None] = field(default_factory=Future)


def _room_for(piece: Span) -> int:
    return max(_SMALLEST_ROOM, 1 << (piece.size - 1).bit_length())


class PieceCache:
    def __init__(self, location: Location, allowance: Allowance) -> None:
        self.bytes_used, self.last_used = 0, time.monotonic()
        self.closed = threading.Event()
        self._location, self._allowance = location, allowance
        self._lock = threading.Lock()
        self._copies: dict[int, dict[Span, _Copy]] = defaultdict(dict)  # By room, oldest first.
        self._announced: dict[int, set[Span]] = {}
        self._downloads = ThreadPoolExecutor(DOWNLOADS_AT_ONCE)
        self._file, self._limit = allowance.scratch_file()

    def announce(self, pieces: Iterable[Span], stream: int) -> None:
        """Start to fetch what `stream` reads next, and keep that until it announces again."""
        with self._lock:
            self._announced[stream] = wanted = set(pieces)
            self._admit(wanted, keep=set().union(*self._announced.values()))

    def read_into(
        self, requests: Sequence[Request], buffers: Sequence[memoryview]
    ) -> list[int | None]:
        """As a location's."""
        pieces = {request.piece for request in requests}
        with self._lock:
            self._admit(pieces, keep=None)
            held = {p: copy for p in pieces if (copy := self._copies[_room_for(p)].get(p))}
            for copy in held.values():
                copy.readers += 1
        try:
            wait({copy.download for copy in held.values()})
            counts = [
                self._read(held.get(request.piece), request, buffer)
                for request, buffer in zip(requests, buffers, strict=True)
            ]
        finally:
            with self._lock:
                for copy in held.values():
                    copy.readers -= 1
        # A download that failed is made again here, where its error has someone to go to.
        if missed := [place for place, count in enumerate(counts) if count is None]:
            spans, rest = [requests[i].span for i in missed], [buffers[i] for i in missed]
            for place, count in zip(missed, self._location.read_into(spans, rest), strict=True):
                counts[place] = count
        return counts

    def _read(self, copy: _Copy | None, request: Request, buffer: memoryview) -> int | None:
        if copy is None or copy.size is None or self._file is None:
            return None
        skipped = request.span.offset - request.piece.offset
        there = buffer[: max(0, copy.size - skipped)]
        return os.preadv(self._file.fileno(), [there], copy.offset + skipped)

    def _admit(self, pieces: set[Span], keep: set[Span] | None) -> None:
        """Find room for the pieces and fetch them. With `keep`, any others may make way."""
        self.last_used = time.monotonic()
        new: dict[Span, _Copy] = {}
        for room, copies in [(room, self._copies[room]) for room in set(map(_room_for, pieces))]:
            wanted = sorted(p for p in pieces if _room_for(p) == room and _lacks(copies.get(p)))
            places = self._places(room, copies, keep)
            for piece in wanted:
                place = copies[piece].offset if piece in copies else next(places, None)
                if place is not None:
                    new[piece] = _Copy(place)
            copies.update({piece: new[piece] for piece in wanted if piece in new})
        for whole, members in joined(new, self._allowance.request_bytes):
            download = self._downloads.submit(self._download, whole, {p: new[p] for p in members})
            for piece in members:
                new[piece].download = download

    def _places(
        self, room: int, copies: dict[Span, _Copy], keep: set[Span] | None
    ) -> Iterator[int]:
        limit: float = self._limit
        if limit and self._file:  # Other workers on this host may have taken space since.
            disk = os.fstatvfs(self._file.fileno())
            limit = min(limit, disk.f_bavail * disk.f_frsize)
        if room >= PIECE_BYTES:
            limit *= _FOR_LARGE_PIECES
        others = sum(cache.bytes_used for cache in list(_caches.values()) if cache is not self)
        while others + self.bytes_used + room <= limit:
            self.bytes_used += room
            yield self.bytes_used - room
        if keep is not None:
            for piece in reversed(list(copies)):
                if (
                    piece not in keep
                    and not copies[piece].readers
                    and copies[piece].download.done()
                ):
                    yield copies.pop(piece).offset

    def _download(self, whole: Span, copies: dict[Span, _Copy]) -> None:
        if self.closed.is_set():
            return
        data = self._location.get(whole.key, whole.size, whole.offset)
        if data is not None and self._file is not None:
            for piece, copy in copies.items():
                own = memoryview(data)[piece.offset - whole.offset :][: piece.size]
                if os.pwrite(self._file.fileno(), own, copy.offset) == len(own):
                    copy.size = len(own)

    def close(self) -> None:
        """Downloads that have not begun are dropped. The file goes with its last reader."""
        with self._lock:
            self._limit = 0
            for copies in self._copies.values():
                copies.clear()
            self.closed.set()
            self._downloads.shutdown(wait=False)

    def __del__(self) -> None:
        if self._file:
            self._file.close()


def _lacks(copy: _Copy | None) -> bool:
    return copy is None or (copy.size is None and copy.download.done() and not copy.readers)


_caches: dict[str, PieceCache] = {}
_ended: set[str] = set()
_registering = threading.Lock()


def _start_afresh() -> None:
    """A forked child has none of the threads that fill the caches or hold the lock."""
    global _registering
    _registering = threading.Lock()
    _caches.clear()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_start_afresh)


def cache_for(token: str, location: Location, allowance: Allowance) -> PieceCache | None:
    """This process's cache for one fit. None once that has ended."""
    with _registering:
        if token not in _caches and token not in _ended:
            _caches[token] = PieceCache(location, allowance)
            threading.Thread(target=_expire, args=(token, _caches[token]), daemon=True).start()
        return _caches.get(token)


def _expire(token: str, cache: PieceCache) -> None:
    while not cache.closed.wait(_IDLE_SECONDS / 4):
        if time.monotonic() - cache.last_used > _IDLE_SECONDS:
            _caches.pop(token, None)
            cache.close()


def _release_here(token: str) -> None:
    with _registering:
        _ended.add(token)
        if cache := _caches.pop(token, None):
            cache.close()


def release(token: str) -> None:
    """Free a fit's caches everywhere, without waiting for any worker."""
    _release_here(token)
    if client := current_client():
        from distributed import fire_and_forget

        with suppress(Exception):  # A cluster that has closed holds nothing, and says so elsewhere.
            for worker in client.nthreads():
                place = {"workers": [worker], "allow_other_workers": True, "pure": False}
                fire_and_forget(client.submit(_release_here, token, **place))
