"""Reading the rows of a store inside tasks, with every byte checked against its receipt.

The first read from a shard's file also fetches its receipts and its index, in the same batch of
requests. The process remembers what it has checked, so later reads fetch only their chunks.
"""

import bisect
import itertools
import uuid
from collections import OrderedDict
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Self

import numpy as np

from qrff_dask.engine.rows import LoadableRows
from qrff_dask.errors import InputError, StoreError
from qrff_dask.store.format.documents import digest_bytes
from qrff_dask.store.format.manifest import Manifest, Run, StoreMismatchError, nth_digest
from qrff_dask.store.format.shards import DamagedShardError, Shard
from qrff_dask.store.location.base import ByteRange, Location
from qrff_dask.store.read import cache
from qrff_dask.store.read.cache import RangeRequest

_MAX_REMEMBERED_FILES = 2**16

_ChunkDigests = list[tuple[int, int, str]]
"""For each run in a shard's file: the start and stop of its rows, and its chunks' digests."""

# The keys are a reader's token, an array and a shard's number. There is no lock, which a fork could
# leave held. None is needed, because each single call on the dictionary is atomic.
_remembered: OrderedDict[tuple[str, str, int], _ChunkDigests] = OrderedDict()


@dataclass(frozen=True, eq=False)
class StoreReader:
    """A reader of the store that `manifest` describes.

    Make a new one for each call, since processes remember under its `token` what it has checked.
    With `only_run`, just that run's rows are checked, and the run need not be committed.
    """

    location: Location
    manifest: Manifest
    only_run: Run | None = None
    token: str = field(default_factory=lambda: uuid.uuid4().hex)
    cache_limits: cache.Limits | None = None

    @contextmanager
    def caching(self) -> Iterator[Self]:
        """Yield a reader for many passes, whose tasks cache a remote store until the block ends."""
        if not self.location.is_remote:
            yield self
            return
        reader = replace(self, token=uuid.uuid4().hex, cache_limits=cache.Limits.from_config())
        try:
            yield reader
        finally:
            cache.release(reader.token)

    def prefetch(self, arrays: Iterable[str], chunks: np.ndarray, stream: int) -> None:
        """Start to fetch the chunks that one sequence of reads needs next, if this reader caches.

        `stream` numbers that sequence. A store that does not fit the cache is cheap to read only
        if each stream prefetches its chunks, and goes on from them to their neighbours.
        """
        if piece_cache := self._cache():
            pieces: list[ByteRange] = []
            for array in arrays:
                pieces += [request.piece for request in self._chunk_requests(array, chunks)]
                pieces += self._metadata_ranges(array, self._recall(array, chunks))
            piece_cache.prefetch(pieces, stream)

    def rows(self, array: str, start: int, stop: int) -> np.ndarray:
        """Return a range of rows of "codes" or "targets"."""
        height = self.manifest.chunk_rows
        data = self.chunks(array, np.arange(start // height, -(-stop // height)))
        return data[start % height :][: stop - start]

    def chunks(self, array: str, chunks: np.ndarray) -> np.ndarray:
        """Return the rows of the chunks with these ascending numbers. Labels come as text."""
        manifest, known = self.manifest, self._recall(array, chunks)
        data = np.empty((len(chunks), manifest.chunk_rows, manifest.row_bytes(array)), np.uint8)
        metadata = self._metadata_ranges(array, known)
        files = self._read(self._chunk_requests(array, chunks), data, metadata)
        try:
            digests = {n: known[n] or self._check_metadata(array, n, files) for n in known}
            n_rows = self._check_chunks(array, chunks, data, digests)
        except DamagedShardError:
            if not self.only_run and self._store_was_replaced():
                raise StoreMismatchError.from_replacement(self.location.url) from None
            raise
        dtype, tail = manifest.arrays[array]
        values = data.reshape(-1).view(dtype).reshape(-1, *tail)[:n_rows]
        if array == "targets" and manifest.labels:
            return np.array(manifest.labels, object)[values]
        return values

    @property
    def _n_rows(self) -> int:
        return max(self.manifest.rows, self.only_run.stop if self.only_run else 0)

    def _cache(self) -> cache.PieceCache | None:
        limits = self.cache_limits
        return cache.for_fit(self.token, self.location, limits) if limits else None

    def _shard(self, number: int) -> Shard:
        return Shard(self.location, self.manifest, number)

    def _chunks_in_shard(self, number: int) -> int:
        per_shard = self.manifest.chunks_per_shard
        return min(per_shard, -(-self._n_rows // self.manifest.chunk_rows) - number * per_shard)

    def _runs_in_shard(self, number: int) -> Iterator[Run]:
        manifest = self.manifest
        runs = (self.only_run,) if self.only_run else manifest.runs
        first = bisect.bisect_right(runs, number * manifest.shard_rows, key=lambda run: run.stop)
        return itertools.takewhile(lambda run: number in manifest.shards(run), runs[first:])

    def _recall(self, array: str, chunks: np.ndarray) -> dict[int, _ChunkDigests | None]:
        """Return what is remembered, if anything, of each shard that holds one of the chunks."""
        numbers = np.unique(chunks // self.manifest.chunks_per_shard).tolist()
        return {number: _remembered.get((self.token, array, number)) for number in numbers}

    def _chunk_requests(self, array: str, chunks: np.ndarray) -> list[RangeRequest]:
        """Return one request for each stretch of consecutive chunks within a piece of a shard."""
        size = self.manifest.chunk_bytes(array)
        per_piece = max(1, cache.PIECE_BYTES // size)
        shards, positions = np.divmod(chunks, self.manifest.chunks_per_shard)
        starts = np.flatnonzero((np.diff(chunks, prepend=-2) != 1) | (positions % per_piece == 0))
        lengths = np.diff(starts, append=len(chunks))
        keys = {number: self._shard(number).key(array) for number in np.unique(shards).tolist()}
        requests = []
        for number, position, length in np.c_[shards[starts], positions[starts], lengths].tolist():
            piece_start = position - position % per_piece
            piece_length = min(per_piece, self._chunks_in_shard(number) - piece_start)
            wanted = ByteRange(keys[number], position * size, length * size)
            piece = ByteRange(keys[number], piece_start * size, piece_length * size)
            requests.append(RangeRequest(wanted, piece))
        return requests

    def _metadata_ranges(
        self, array: str, known: dict[int, _ChunkDigests | None]
    ) -> list[ByteRange]:
        """Return the ranges of the receipts and indexes that have yet to be checked."""
        ranges: list[ByteRange] = []
        for shard in (self._shard(number) for number in known if not known[number]):
            ranges += map(shard.receipt_range, self._runs_in_shard(shard.number))
            ranges.append(shard.index_range(array, self._chunks_in_shard(shard.number)))
        return ranges

    def _read(
        self, chunk_requests: list[RangeRequest], data: np.ndarray, metadata: list[ByteRange]
    ) -> dict[str, bytes]:
        """Read chunks into `data`, and return those of the `metadata` that exist, by their keys."""
        edges = itertools.accumulate((request.wanted.size for request in chunk_requests), initial=0)
        flat = data.reshape(-1).data
        texts = [memoryview(bytearray(part.size)) for part in metadata]
        buffers = [flat[a:b] for a, b in itertools.pairwise(edges)] + texts
        requests = chunk_requests + [RangeRequest(part, part) for part in metadata]
        if piece_cache := self._cache():
            counts = piece_cache.read_into(requests, buffers)
        else:
            counts = self.location.read_into([request.wanted for request in requests], buffers)
        found = zip(metadata, texts, counts[len(chunk_requests) :], strict=True)
        return {part.key: bytes(text[:count]) for part, text, count in found if count is not None}

    def _check_metadata(self, array: str, number: int, files: dict[str, bytes]) -> _ChunkDigests:
        """Check a shard's receipts and index, and remember the digests of its chunks."""
        shard, digests = self._shard(number), []
        for run in self._runs_in_shard(number):
            receipt = shard.parse_receipt(run, files.get(shard.receipt_range(run).key))
            start, stop = self.manifest.rows_in_shard(run, number)
            digests.append((start, stop, receipt[array]))
        if files.get(shard.key(array)) != shard.index(array, self._chunks_in_shard(number)):
            # This need not be damage: an append since the manifest was read moves the index.
            shard.check_index(array, min_rows=stop - shard.first_row)
        _remembered[self.token, array, number] = digests
        if len(_remembered) > _MAX_REMEMBERED_FILES:
            _remembered.popitem(last=False)
        return digests

    def _check_chunks(
        self, array: str, chunks: np.ndarray, data: np.ndarray, digests: dict[int, _ChunkDigests]
    ) -> int:
        """Check each chunk against its receipts. Return how many of the rows are not padding."""
        height, per_shard = self.manifest.chunk_rows, self.manifest.chunks_per_shard
        n_rows, end = len(chunks) * height, self._n_rows
        for chunk, rows in zip(chunks.tolist(), data, strict=True):
            top, number = chunk * height, chunk // per_shard
            for start, stop, expected in digests[number]:
                if start < top + height and top < stop:
                    found = digest_bytes(rows[max(0, start - top) : stop - top].data)
                    if found != nth_digest(expected, chunk - start // height):
                        raise self._shard(number).damage_error(array, "has changed, or was swapped")
            if (padding := top + height - end) > 0:
                n_rows -= padding
                if rows[-padding:].any() and not self._store_has_grown():
                    raise self._shard(number).damage_error(array, "has changed after its last row")
        return n_rows

    def _store_has_grown(self) -> bool:
        """Return whether an append, finished or not, explains bytes after the last row."""
        current = Manifest.read(self.location)
        return (current.pending.stop if current.pending else current.rows) > self._n_rows

    def _store_was_replaced(self) -> bool:
        """Return whether the first run has another name or input, as only an overwrite causes."""
        with suppress(StoreError):
            now, then = Manifest.read(self.location).runs[:1], self.manifest.runs[:1]
            return [(r.name, r.inputs) for r in now] != [(r.name, r.inputs) for r in then]
        return False


@dataclass(frozen=True)
class StoreView:
    """The rows `span` of an open store. The view is `whole` unless it was sliced from another."""

    location: Location
    manifest: Manifest
    span: range
    whole: bool = True

    @property
    def labels(self) -> list[str] | None:
        """The distinct targets, where they are known without reading them."""
        return self.manifest.labels if self.whole else None

    def reader(self) -> StoreReader:
        return StoreReader(self.location, self.manifest)

    def rows(self, array: str) -> LoadableRows:
        """Return the "codes" or the "targets" as lazy rows, which each task reads for itself."""
        from qrff_dask.engine.inputs import require_rows  # `qrff verify` need not wait for this.

        if array not in self.manifest.arrays:
            raise InputError(f"{self.location.url} has no targets. Write it with y= (or --target).")
        require_rows(len(self.span))
        dtype, tail = self.manifest.arrays[array]
        if array == "targets" and self.manifest.labels:
            dtype = np.dtype(object)
        load = partial(_load_rows, array, self.span.start)
        return LoadableRows(
            n=len(self.span), row_shape=tail, dtype=dtype, load=load, origin=self.reader()
        )


def _load_rows(array: str, offset: int, reader: StoreReader, start: int, stop: int) -> np.ndarray:
    return reader.rows(array, offset + start, offset + stop)
