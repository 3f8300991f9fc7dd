"""The bytes of a shard, and the receipts that vouch for them.

A shard is its chunks end to end, and then an index of them. It is written and read here, because
Zarr's own code reads a missing chunk as zeros, which are valid codes, and never syncs a write.

With each shard a run writes a receipt: a small JSON file with the digest of the input rows, and the
digest of the run's rows in each chunk. The digest of the receipt itself is its seal, and a commit
puts the run's seals into the root document. So the root vouches for the receipts, and they for
every byte in its position. A shard that is missing, changed or swapped with another is noticed.
After an append two runs can share a shard, and then each has a receipt for its own rows.
"""

import json
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from qrff_dask.aliases import Json
from qrff_dask.errors import StoreError
from qrff_dask.store.format.documents import digest_bytes
from qrff_dask.store.format.manifest import DIGEST_LENGTH, Manifest, Run, nth_digest
from qrff_dask.store.format.ownership import RECEIPTS
from qrff_dask.store.location.base import ByteRange, Bytes, Location

_NO_CHUNK = 2**64 - 1  # Zarr's index gives this offset and size to a chunk that is not stored.
_INDEX_ENTRY_BYTES = 16
_MAX_RECEIPT_HEADER_BYTES = 512  # This is more than all of a receipt but its chunks' digests.

Receipt = dict[str, Json]


class DamagedShardError(StoreError):
    """A shard or its receipt is not what was written, as opposed to being out of reach."""


@dataclass(frozen=True)
class Shard:
    """The shard with this `number` in each array of a store: its files and their receipts."""

    location: Location
    manifest: Manifest
    number: int

    @property
    def first_row(self) -> int:
        return self.number * self.manifest.shard_rows

    def key(self, array: str) -> str:
        return f"{array}/c/{self.number}" + "/0" * len(self.manifest.arrays[array][1])

    def damage_error(self, array: str, problem: str) -> DamagedShardError:
        return DamagedShardError(
            f"Shard {self.number} of {self.location.url} ({self.key(array)}) {problem}. Run the "
            "write or append that made it again to repair it, or restore it from a copy."
        )

    def index(self, array: str, n_chunks: int) -> bytes:
        """Return the index, of offsets and sizes, that ends a file of `n_chunks` chunks."""
        size = self.manifest.chunk_bytes(array)
        index = np.full((self.manifest.chunks_per_shard, 2), _NO_CHUNK, "<u8")
        index[:n_chunks, 0], index[:n_chunks, 1] = np.arange(n_chunks) * size, size
        return index.tobytes()

    def index_range(self, array: str, n_chunks: int) -> ByteRange:
        """Return where that index lies, with one byte more to show that the file ends there."""
        size = self.manifest.chunks_per_shard * _INDEX_ENTRY_BYTES
        return ByteRange(self.key(array), n_chunks * self.manifest.chunk_bytes(array), size + 1)

    def check_index(self, array: str, min_rows: int) -> None:
        """Check that the file ends in a valid index, for any size that holds `min_rows`."""
        key, index_bytes = self.key(array), self.manifest.chunks_per_shard * _INDEX_ENTRY_BYTES
        size = self.location.size(key)
        if not size:
            raise self.damage_error(array, "is missing" if size is None else "is empty")
        offset = size - index_bytes
        n_chunks, excess = divmod(offset, self.manifest.chunk_bytes(array))
        if (
            excess
            or not min_rows <= n_chunks * self.manifest.chunk_rows <= self.manifest.shard_rows
            or self.location.get(key, index_bytes, offset) != self.index(array, n_chunks)
        ):
            raise self.damage_error(array, "is truncated, or its index has changed")

    def receipt_range(self, run: Run) -> ByteRange:
        """Return a range that is sure to hold all of a run's receipt."""
        digests = len(self.manifest.arrays) * self.manifest.chunks_per_shard * DIGEST_LENGTH
        key = f"{RECEIPTS}/{run.name}/{self.number}.json"
        return ByteRange(key, 0, _MAX_RECEIPT_HEADER_BYTES + digests)

    def parse_receipt(self, run: Run, text: bytes | None) -> Receipt:
        """Return the receipt in `text`, if it is this shard's and matches any seal of the run."""
        receipt = {}
        with suppress(ValueError, TypeError):
            receipt = dict(json.loads(text or b""))
        valid = (receipt.get("run"), receipt.get("shard")) == (run.name, self.number)
        valid &= all(isinstance(receipt.get(key), str) for key in ("input", *self.manifest.arrays))
        if run.seals:
            seal = nth_digest(run.seals, self.number - self.manifest.shards(run).start)
            valid &= digest_bytes(text or b"") == seal
        if not valid:
            key = self.receipt_range(run).key
            problem = "is missing" if text is None else "is not the one that was written"
            raise self.damage_error("codes", f"has a receipt, {key}, that {problem}")
        return receipt

    def write(self, run: Run, arrays: dict[str, Iterable[np.ndarray]], input_digest: str) -> str:
        """Write a run's rows and their receipt, and return the receipt's seal.

        Each array comes in parts that are cut between chunks. They may be computed lazily, while
        earlier parts are being written.
        """
        manifest, height = self.manifest, self.manifest.chunk_rows
        start, stop = (row - self.first_row for row in manifest.rows_in_shard(run, self.number))
        n_rows = min(manifest.shard_rows, max(manifest.rows, run.stop) - self.first_row)
        n_chunks = -(-n_rows // height)
        receipt: Receipt = {"run": run.name, "shard": self.number, "input": input_digest}

        def file_parts(array: str) -> Iterator[Bytes]:
            # Other runs' rows are copied unchecked, since their own receipts still vouch for them.
            old = (self.location.get(self.key(array)) or b"") if stop - start < n_rows else b""
            width, row, digests = manifest.row_bytes(array), start, []
            yield old[: start * width].ljust(start * width, b"\0")
            for part in arrays[array]:
                data = np.ascontiguousarray(part).reshape(len(part), -1).view(np.uint8)
                for top in range(-(row % height), len(data), height):
                    digests.append(digest_bytes(data[max(0, top) : top + height].data))
                row += len(data)
                yield data.ravel().data
            receipt[array] = "".join(digests)
            later_rows = old[stop * width : n_rows * width]
            yield later_rows.ljust((n_chunks * height - stop) * width, b"\0")
            yield self.index(array, n_chunks)

        def receipt_parts() -> Iterator[Bytes]:
            yield json.dumps(receipt).encode()  # This file comes last, so all digests are in.

        files = {self.key(array): file_parts(array) for array in arrays}
        self.location.put_files(files | {self.receipt_range(run).key: receipt_parts()})
        return digest_bytes(json.dumps(receipt).encode())


def shards_with_receipts(location: Location, run: Run) -> set[int]:
    """Return the numbers of the shards for which a run has written a receipt."""
    names = location.names(f"{RECEIPTS}/{run.name}")
    return {int(found[1]) for name in names if (found := re.fullmatch(r"(\d+)\.json", name))}
