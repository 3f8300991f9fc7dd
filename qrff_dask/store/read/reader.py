"""Reading rows of a store inside tasks, with every byte checked against its receipt."""

import bisect
import functools
import itertools
import uuid
from collections import OrderedDict
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import numpy as np

from qrff_dask.errors import StoreError
from qrff_dask.store.format.manifest import DIGITS, Manifest, Mismatch, Run
from qrff_dask.store.format.receipts import Damage, damage_to, receipt_in
from qrff_dask.store.format.shards import (
    Receipt,
    chunk_digest,
    index_span,
    indexed_chunks,
    receipt_span,
    shard_index,
    shard_key,
)
from qrff_dask.store.location.base import Location, Span
from qrff_dask.store.read.allowance import PIECE_BYTES, Allowance
from qrff_dask.store.read.cache import PieceCache, Request, cache_for, release

_REMEMBERED_SHARDS = 2**15


class _Known(NamedTuple):
    """A shard's receipts with their rows, and the arrays whose index has been found in order."""

    receipts: list[tuple[int, int, Receipt]]
    indexed: set[str]


# Used without a lock, which a fork could leave held: each single call on it is atomic.
_remembered: OrderedDict[tuple[str, int], _Known] = OrderedDict()


@dataclass(frozen=True, eq=False)
class Reader:
    """The store as one manifest describes it. Make a new one for each call: it remembers.

    With `only`, just that run's rows are checked, and it need not be committed.
    """

    location: Location
    manifest: Manifest
    only: Run | None = None
    token: str = field(default_factory=lambda: uuid.uuid4().hex)
    allowance: Allowance | None = None

    @contextmanager
    def caching(self) -> Iterator[Self]:
        """A reader for many passes, whose tasks keep pieces of a far store until the block ends."""
        if not self.location.is_far or self.allowance:
            yield self
            return
        reader = replace(self, token=uuid.uuid4().hex, allowance=Allowance.configured())
        try:
            yield reader
        finally:
            release(reader.token)

    def prefetch(self, arrays: Iterable[str], chunks: np.ndarray, stream: int) -> None:
        """Start to fetch the chunks that `stream` reads next, if this reader caches.

        A store that does not fit the cache is cheap to read only if each stream announces its
        chunks so, and goes on to their neighbours.
        """
        if cache := self._cache():
            shards, pieces = self._shards(chunks), []
            for array in arrays:
                pieces += [request.piece for request in self._requests(array, chunks)]
                pieces += self._records(array, {shard: self._known(shard) for shard in shards})
            cache.announce(pieces, stream)

    def rows(self, array: str, start: int, stop: int) -> np.ndarray:
        height = self.manifest.chunk_rows
        data = self.chunks(array, np.arange(start // height, -(-stop // height)))
        return data[start % height :][: stop - start]

    def chunks(self, array: str, chunks: np.ndarray) -> np.ndarray:
        """The rows of the numbered chunks, which ascend. Labels come as text."""
        try:
            return self._chunks(array, chunks)
        except Damage:
            if not self.only and self._was_replaced():
                raise Mismatch.replaced(self.location.url) from None
            raise

    def _was_replaced(self) -> bool:
        """A repair or an append leaves the first run's name and input as they were."""
        with suppress(StoreError):
            now, then = Manifest.read(self.location).runs[:1], self.manifest.runs[:1]
            return [(r.name, r.inputs) for r in now] != [(r.name, r.inputs) for r in then]
        return False

    def _chunks(self, array: str, chunks: np.ndarray) -> np.ndarray:
        manifest = self.manifest
        data = np.empty((len(chunks), manifest.chunk_rows, manifest.row_bytes(array)), np.uint8)
        known = {shard: self._known(shard) for shard in self._shards(chunks)}
        records = self._read(self._requests(array, chunks), data, self._records(array, known))
        checked = {shard: self._checked(array, shard, known[shard], records) for shard in known}
        count = self._check_rows(array, chunks, data, checked)
        dtype, tail = manifest.arrays[array]
        values = data.reshape(-1).view(dtype).reshape(-1, *tail)[:count]
        labels = array == "targets" and manifest.targets and manifest.targets.labels
        return np.array(labels, object)[values] if labels else values

    def _damage(self, array: str, shard: int, what: str) -> Damage:
        return damage_to(self.location, self.manifest, array, shard, what)

    def _cache(self) -> PieceCache | None:
        return cache_for(self.token, self.location, self.allowance) if self.allowance else None

    def _shards(self, chunks: np.ndarray) -> list[int]:
        return np.unique(chunks // self.manifest.shard_chunks).tolist()

    def _known(self, shard: int) -> _Known | None:
        return _remembered.get((self.token, shard))

    def _runs(self, shard: int) -> Iterator[Run]:
        manifest = self.manifest
        runs = (self.only,) if self.only else manifest.runs
        first = bisect.bisect_right(runs, shard * manifest.shard_rows, key=lambda run: run.stop)
        return itertools.takewhile(lambda run: shard in manifest.shards(run), runs[first:])

    def _requests(self, array: str, chunks: np.ndarray) -> list[Request]:
        """One for each stretch of neighbours within a piece."""
        manifest = self.manifest
        size = manifest.chunk_rows * manifest.row_bytes(array)
        per_piece = max(1, PIECE_BYTES // size)
        shards, places = np.divmod(chunks, manifest.shard_chunks)
        starts = np.flatnonzero((np.diff(chunks, prepend=-2) != 1) | (places % per_piece == 0))
        counts = np.diff(starts, append=len(chunks))
        keys = {shard: shard_key(manifest, array, shard) for shard in self._shards(chunks)}
        requests = []
        for shard, place, count in np.c_[shards[starts], places[starts], counts].tolist():
            first = place - place % per_piece
            last = min(first + per_piece, self._chunks_in(shard))
            piece = Span(keys[shard], first * size, (last - first) * size)
            requests.append(Request(Span(keys[shard], place * size, count * size), piece))
        return requests

    def _chunks_in(self, shard: int) -> int:
        manifest = self.manifest
        chunks = -(-self._end // manifest.chunk_rows) - shard * manifest.shard_chunks
        return min(chunks, manifest.shard_chunks)

    def _records(self, array: str, known: dict[int, _Known | None]) -> list[Span]:
        """The receipts and indexes that have yet to be checked."""
        spans = []
        for shard, seen in known.items():
            if not seen:
                spans += [receipt_span(self.manifest, run, shard) for run in self._runs(shard)]
            if not (seen and array in seen.indexed):
                spans.append(index_span(self.manifest, array, shard, self._chunks_in(shard)))
        return spans

    def _read(
        self, requests: list[Request], data: np.ndarray, records: list[Span]
    ) -> dict[str, bytes | None]:
        """Fill `data`, and return the `records` by key. All go out together."""
        edges = itertools.accumulate((request.span.size for request in requests), initial=0)
        flat = data.reshape(-1).data
        buffers = [flat[a:b] for a, b in itertools.pairwise(edges)]
        texts = [memoryview(bytearray(span.size)) for span in records]
        wanted = [*requests, *(Request(span, span) for span in records)]
        if cache := self._cache():
            counts = cache.read_into(wanted, buffers + texts)
        else:
            counts = self.location.read_into([request.span for request in wanted], buffers + texts)
        return {
            span.key: None if count is None else bytes(text[:count])
            for span, text, count in zip(records, texts, counts[len(requests) :], strict=True)
        }

    def _checked(
        self, array: str, shard: int, known: _Known | None, records: dict[str, bytes | None]
    ) -> _Known:
        manifest = self.manifest
        if not known:
            known = _Known([], set())
            for run in self._runs(shard):
                text = records[receipt_span(manifest, run, shard).key]
                receipt = receipt_in(text, self.location, manifest, run, shard)
                known.receipts.append((*manifest.span(run, shard), receipt))
            _remembered[self.token, shard] = known
            if len(_remembered) > _REMEMBERED_SHARDS:
                _remembered.popitem(last=False)
        if array not in known.indexed:
            expected = shard_index(manifest, array, self._chunks_in(shard))
            if records[shard_key(manifest, array, shard)] != expected:
                self._check_index(array, shard, known.receipts[-1][1] - shard * manifest.shard_rows)
            known.indexed.add(array)
        return known

    def _check_index(self, array: str, shard: int, rows: int) -> None:
        """For an index that is not where it was expected, as after someone's append."""
        index = functools.partial(shard_index, self.manifest, array)
        key, length = shard_key(self.manifest, array, shard), len(index(0))
        if not (size := self.location.size(key)):
            raise self._damage(array, shard, "is missing" if size is None else "is empty")
        found = self.location.get(key, length, max(0, size - length)) or b""
        chunks = indexed_chunks(found) if len(found) == length else 0
        whole = size == index_span(self.manifest, array, shard, chunks).offset + length
        if chunks * self.manifest.chunk_rows < rows or found != index(chunks) or not whole:
            raise self._damage(array, shard, "is truncated, or its index has changed")

    def _check_rows(
        self, array: str, chunks: np.ndarray, data: np.ndarray, known: dict[int, _Known]
    ) -> int:
        """Returns how many of the rows are no padding."""
        height, per_shard, end = self.manifest.chunk_rows, self.manifest.shard_chunks, self._end
        count = len(chunks) * height
        for chunk, rows in zip(chunks.tolist(), data, strict=True):
            top, shard = chunk * height, chunk // per_shard
            for start, stop, receipt in known[shard].receipts:
                if start < top + height and top < stop:
                    at = (chunk - start // height) * DIGITS
                    own = rows[max(0, start - top) : stop - top]
                    if chunk_digest(own) != receipt[array][at : at + DIGITS]:
                        raise self._damage(array, shard, "has changed, or was swapped")
            if (spare := top + height - end) > 0:
                count -= spare
                if rows[-spare:].any() and not self._has_grown():
                    raise self._damage(array, shard, "has changed after its last row")
        return count

    @property
    def _end(self) -> int:
        return max(self.manifest.rows, self.only.stop if self.only else 0)

    def _has_grown(self) -> bool:
        """Whether an append, finished or not, explains bytes after the last row."""
        now = Manifest.read(self.location)
        return (now.pending.stop if now.pending else now.rows) > self._end


def read_rows(array: str, offset: int, reader: Reader, start: int, stop: int) -> np.ndarray:
    """Rows of a selection that begins at row `offset` of the store."""
    return reader.rows(array, offset + start, offset + stop)
