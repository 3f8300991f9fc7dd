"""Reading rows of a store inside tasks, with every byte checked against its receipt."""

import bisect
import functools
import itertools
import json
import uuid
from collections import OrderedDict
from contextlib import suppress
from dataclasses import dataclass, field
from threading import Lock

import numpy as np

from qrff_dask.errors import StoreError
from qrff_dask.store.location import Location
from qrff_dask.store.manifest import DIGITS, Manifest, Run
from qrff_dask.store.shards import (
    chunk_digest,
    indexed_chunks,
    receipt_key,
    shard_index,
    shard_key,
)

_REMEMBERED_SHARDS = 2**14
_remembered: OrderedDict[tuple, list[tuple[int, int, str]]] = OrderedDict()
_remembering = Lock()


class Damage(StoreError):
    """A shard or its receipt is not what was written, as opposed to being out of reach."""


def read_receipt(location: Location, manifest: Manifest, run: Run, shard: int) -> tuple[dict, str]:
    """A receipt and its seal."""
    key = receipt_key(run, shard)
    text = location.get(key)
    receipt = {}
    with suppress(ValueError, TypeError):
        receipt = dict(json.loads(text or b""))
    belongs = (receipt.get("run"), receipt.get("shard")) == (run.name, shard)
    belongs &= all(isinstance(receipt.get(name), str) for name in ("input", *manifest.arrays))
    if not belongs or (run.seals and chunk_digest(text) != manifest.seal(run, shard)):
        fault = "is missing" if text is None else "is not the one that was written"
        raise _damage(location, manifest, "codes", shard, f"has a receipt, {key}, that {fault}")
    return receipt, chunk_digest(text)


def _damage(location: Location, manifest: Manifest, array: str, shard: int, what: str) -> Damage:
    return Damage(
        f"Shard {shard} of {location.url} ({shard_key(manifest, array, shard)}) {what}. Run the "
        "write or append that made it again to repair it, or restore it from a copy."
    )


@dataclass(frozen=True, eq=False)
class Reader:
    """The store as one manifest describes it. Make a new one for each call: it remembers.

    With `only`, just that run's rows are checked, and it need not be committed.
    """

    location: Location
    manifest: Manifest
    only: Run | None = None
    token: str = field(default_factory=lambda: uuid.uuid4().hex)

    def rows(self, array: str, start: int, stop: int) -> np.ndarray:
        height = self.manifest.chunk_rows
        data = self.chunks(array, np.arange(start // height, -(-stop // height)))
        return data[start % height :][: stop - start]

    def chunks(self, array: str, chunks: np.ndarray) -> np.ndarray:
        """The rows of the numbered chunks, which ascend. Labels come as text."""
        manifest = self.manifest
        height, per_shard = manifest.chunk_rows, manifest.shard_rows // manifest.chunk_rows
        pieces = {
            shard: self._pieces(array, shard) for shard in np.unique(chunks // per_shard).tolist()
        }
        data = np.empty((len(chunks), height, manifest.row_bytes(array)), np.uint8)
        breaks = np.flatnonzero((np.diff(chunks) != 1) | (chunks[1:] % per_shard == 0)) + 1
        requests = []
        for a, b in itertools.pairwise([0, *breaks, len(chunks)] if len(chunks) else []):
            shard, place = divmod(int(chunks[a]), per_shard)
            buffer = data[a:b].reshape(-1).data
            requests.append((shard_key(manifest, array, shard), place * data[0].size, buffer))
        self.location.read_into(requests)

        count = len(chunks) * height
        for chunk, rows in zip(chunks.tolist(), data, strict=True):
            top = chunk * height
            for start, stop, digests in pieces[chunk // per_shard]:
                if start < top + height and top < stop:
                    at = (chunk - start // height) * DIGITS
                    own = rows[max(0, start - top) : stop - top]
                    if chunk_digest(own) != digests[at : at + DIGITS]:
                        raise self.damage(array, chunk // per_shard, "has changed, or was swapped")
            if (spare := top + height - self._end) > 0:
                count -= spare
                if rows[-spare:].any() and not self._has_grown():
                    raise self.damage(array, chunk // per_shard, "has changed after its last row")

        dtype, tail = manifest.arrays[array]
        values = data.reshape(-1).view(dtype).reshape(-1, *tail)[:count]
        labels = array == "targets" and manifest.targets and manifest.targets.labels
        return np.array(labels, object)[values] if labels else values

    def damage(self, array: str, shard: int, what: str) -> Damage:
        return _damage(self.location, self.manifest, array, shard, what)

    @property
    def _end(self) -> int:
        return max(self.manifest.rows, self.only.stop if self.only else 0)

    def _has_grown(self) -> bool:
        """Whether an append, finished or not, explains bytes after the last row."""
        now = Manifest.read(self.location)
        return (now.pending.stop if now.pending else now.rows) > self._end

    def _pieces(self, array: str, shard: int) -> list[tuple[int, int, str]]:
        """(start, stop, digests) of each run in a shard whose receipts and index are in order."""
        key = self.token, array, shard
        with _remembering:
            if key in _remembered:
                return _remembered[key]
        manifest, pieces = self.manifest, []
        runs = (self.only,) if self.only else manifest.runs
        first = bisect.bisect_right(runs, shard * manifest.shard_rows, key=lambda run: run.stop)
        for run in itertools.takewhile(lambda run: shard in manifest.shards(run), runs[first:]):
            receipt, _ = read_receipt(self.location, manifest, run, shard)
            pieces.append((*manifest.span(run, shard), receipt[array]))
        self._check_index(array, shard, pieces[-1][1] - shard * manifest.shard_rows)
        with _remembering:
            _remembered[key] = pieces
            if len(_remembered) > _REMEMBERED_SHARDS:
                _remembered.popitem(last=False)
        return pieces

    def _check_index(self, array: str, shard: int, rows: int) -> None:
        index = functools.partial(shard_index, self.manifest, array)
        found = self.location.get(shard_key(self.manifest, array, shard), last=len(index(0)))
        if not found:
            raise self.damage(array, shard, "is missing" if found is None else "is empty")
        chunks = indexed_chunks(found) if len(found) == len(index(0)) else 0
        if chunks * self.manifest.chunk_rows < rows or found != index(chunks):
            raise self.damage(array, shard, "is truncated, or its index has changed")


def read_rows(array: str, offset: int, reader: Reader, start: int, stop: int) -> np.ndarray:
    """Rows of a selection that begins at row `offset` of the store."""
    return reader.rows(array, offset + start, offset + stop)
