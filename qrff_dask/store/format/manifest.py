"""The manifest: what the root document of a code store says about its rows.

A store has the array `codes`, and perhaps `targets`. Their rows are cut into shards, which are
files that one task writes, and each shard into chunks, which are the least that is read. Each
write or append is a run of consecutive rows. A run may begin and end in the middle of a shard.
"""

import dataclasses
import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from qrff_dask import limits
from qrff_dask.errors import StoreError, whole_number
from qrff_dask.store.format.documents import (
    CODES,
    ROOT,
    GroupDescription,
    array_document,
    numeric_dtype,
    read_root,
    reporting_damage,
    write_root,
)
from qrff_dask.store.location.base import Location

DIGEST_LENGTH = 16  # A digest has this many hexadecimal digits. Several are stored end to end.


class StoreMismatchError(StoreError):
    """The store was written from other input or with other settings."""

    @classmethod
    def from_difference(cls, url: str, difference: str) -> Self:
        return cls(
            f"{url} was written from different input or settings: {difference}. Nothing was "
            "changed. Choose another path, or pass overwrite=True (--overwrite) to replace it."
        )

    @classmethod
    def from_replacement(cls, url: str) -> Self:
        return cls(f"{url} was replaced since it was opened. Open it again.")


@dataclass(frozen=True)
class Run:
    """One write or append, of the rows from `start` to `stop`.

    `inputs` is the digest of all its input, and `seals` holds the digest of each of its receipts.
    Both are empty until the run is committed.
    """

    name: str
    start: int
    stop: int
    inputs: str = ""
    seals: str = ""


@dataclass(frozen=True)
class TargetFormat:
    """How y is stored. `tail` is a row's shape. Text is stored as positions in `labels`."""

    dtype: str
    tail: list[int]
    labels: list[str] | None = None


@dataclass(frozen=True)
class Manifest:
    """A store's layout and runs. The fields' names are those of the attributes on disk.

    The rows of the committed `runs` are the store. `pending` was begun and is not yet committed.
    """

    bytes_per_row: int
    chunk_rows: int
    shard_rows: int
    fingerprint: str
    encoder: GroupDescription
    targets: TargetFormat | None
    runs: tuple[Run, ...] = ()
    pending: Run | None = None
    format_version: int = 1

    @property
    def rows(self) -> int:
        return self.runs[-1].stop if self.runs else 0

    @property
    def chunks_per_shard(self) -> int:
        return self.shard_rows // self.chunk_rows

    @property
    def labels(self) -> list[str] | None:
        return self.targets.labels if self.targets else None

    @property
    def arrays(self) -> dict[str, tuple[np.dtype, tuple[int, ...]]]:
        """The type and the shape of a row, by the name of each sharded array."""
        arrays: dict[str, tuple[np.dtype, tuple[int, ...]]] = {
            "codes": (np.dtype(np.uint8), (self.bytes_per_row,))
        }
        if self.targets:
            arrays["targets"] = numeric_dtype(self.targets.dtype), tuple(self.targets.tail)
        return arrays

    def row_bytes(self, array: str) -> int:
        dtype, tail = self.arrays[array]
        return dtype.itemsize * math.prod(tail)

    def chunk_bytes(self, array: str) -> int:
        return self.chunk_rows * self.row_bytes(array)

    def shards(self, run: Run) -> range:
        """Return the numbers of the shards in which a run has rows."""
        return range(run.start // self.shard_rows, -(-run.stop // self.shard_rows))

    def rows_in_shard(self, run: Run, shard: int) -> tuple[int, int]:
        """Return the start and stop, within the store, of the rows that a run has in a shard."""
        return max(run.start, shard * self.shard_rows), min(run.stop, (shard + 1) * self.shard_rows)

    def array_documents(self) -> dict[str, bytes]:
        """Return each array's `zarr.json` by its key. Only other Zarr readers rely on these."""
        return {
            f"{name}/zarr.json": array_document(
                shape=(self.rows, *tail),
                dtype=dtype,
                chunks=(self.shard_rows, *tail),
                dimensions=("row", "byte" if name == "codes" else "target")[: 1 + len(tail)],
                inner_chunks=(self.chunk_rows, *tail),
            )
            for name, (dtype, tail) in self.arrays.items()
        }

    def write(self, location: Location) -> None:
        content = dataclasses.asdict(self) | {"rows": self.rows, "complete": bool(self.runs)}
        write_root(location, CODES, content, self.format_version)

    @classmethod
    def read(cls, location: Location) -> Self:
        """Read and validate the manifest of a store, which may be unfinished."""
        root = read_root(location, CODES)
        with reporting_damage(location, ROOT):
            manifest = cls(
                bytes_per_row=whole_number("bytes_per_row", root["bytes_per_row"], 1, 2**25),
                chunk_rows=whole_number("chunk_rows", root["chunk_rows"], 1, 2**16),
                shard_rows=whole_number("shard_rows", root["shard_rows"], 1, 2**20),
                fingerprint=root["fingerprint"],
                encoder=root["encoder"],
                targets=root["targets"] and TargetFormat(**root["targets"]),
                runs=tuple(Run(**run) for run in root["runs"]),
                pending=root["pending"] and Run(**root["pending"]),
                format_version=root["format_version"],
            )
            manifest.validate()
        return manifest

    @classmethod
    def read_complete(cls, location: Location) -> Self:
        """Read the manifest, and refuse a store whose first write has not ended."""
        manifest = cls.read(location)
        if not manifest.runs:
            raise StoreError(
                f"{location.url} is unfinished. Run the same write_codes or `qrff encode` again "
                "to resume; `qrff info` shows how far it has come."
            )
        return manifest

    def validate(self) -> None:
        """Raise `ValueError` if the layout is impossible or the runs do not follow each other."""
        if self.shard_rows % self.chunk_rows:
            raise ValueError("a shard is not a whole number of chunks")
        for name in self.arrays:
            whole_number("a shard's size", self.row_bytes(name) * self.shard_rows, 1, 2**31)
        if self.labels:
            limits.within("labels", len(self.labels), limits.CLASSES, "")
        end = 0
        for run in (*self.runs, *filter(None, [self.pending])):
            sealed = run is self.pending or len(run.seals) == DIGEST_LENGTH * len(self.shards(run))
            if not (run.name.isalnum() and end == run.start < run.stop and sealed):
                raise ValueError(f"the run at row {run.start} does not follow from the one before")
            end = run.stop


def nth_digest(digests: str, n: int) -> str:
    """Return one of several digests that are stored end to end."""
    return digests[n * DIGEST_LENGTH : (n + 1) * DIGEST_LENGTH]
