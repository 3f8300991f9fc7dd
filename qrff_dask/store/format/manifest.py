"""What a code store's root document says: its layout and the runs that wrote its rows."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from qrff_dask import limits
from qrff_dask.errors import StoreError, whole_number
from qrff_dask.store.format.documents import (
    CODES,
    array_document,
    number_type,
    read_root,
    trusting,
    write_root,
)
from qrff_dask.store.format.groups import Description
from qrff_dask.store.location.base import Location

DIGITS = 16  # Of one digest.


class Mismatch(StoreError):
    """The store was written from other input or with other settings."""

    @classmethod
    def of(cls, url: str, difference: str) -> "Mismatch":
        return cls(
            f"{url} was written from different input or settings: {difference}. Nothing was "
            "changed. Choose another path, or pass overwrite=True (--overwrite) to replace it."
        )

    @classmethod
    def replaced(cls, url: str) -> "Mismatch":
        return cls(f"{url} was replaced since it was opened. Open it again.")


@dataclass(frozen=True)
class Run:
    """One write or append of rows `start` to `stop`.

    When it is committed, `inputs` digests all its input and `seals` each of its receipts in turn.
    """

    name: str
    start: int
    stop: int
    inputs: str = ""
    seals: str = ""


@dataclass(frozen=True)
class Targets:
    """How y is stored. With `labels`, the numbers are positions in that list."""

    dtype: str
    tail: list[int]
    labels: list[str] | None = None


@dataclass(frozen=True)
class Manifest:
    """The rows of `runs` are the store. `pending` is a run that was begun and not committed."""

    bytes_per_row: int
    chunk_rows: int
    shard_rows: int
    fingerprint: str
    encoder: Description
    targets: Targets | None
    runs: tuple[Run, ...] = ()
    pending: Run | None = None
    format_version: int = 1

    @property
    def rows(self) -> int:
        return self.runs[-1].stop if self.runs else 0

    @property
    def shard_chunks(self) -> int:
        return self.shard_rows // self.chunk_rows

    @property
    def arrays(self) -> dict[str, tuple[np.dtype, tuple[int, ...]]]:
        """The type and the row shape of each sharded array."""
        arrays: dict[str, tuple[np.dtype, tuple[int, ...]]] = {
            "codes": (np.dtype(np.uint8), (self.bytes_per_row,))
        }
        if self.targets:
            arrays["targets"] = number_type(self.targets.dtype), tuple(self.targets.tail)
        return arrays

    def row_bytes(self, array: str) -> int:
        dtype, tail = self.arrays[array]
        return dtype.itemsize * math.prod(tail)

    def shards(self, run: Run) -> range:
        return range(run.start // self.shard_rows, -(-run.stop // self.shard_rows))

    def span(self, run: Run, shard: int) -> tuple[int, int]:
        """The rows that a run has in a shard."""
        return max(run.start, shard * self.shard_rows), min(run.stop, (shard + 1) * self.shard_rows)

    def seal(self, run: Run, shard: int) -> str:
        return run.seals[DIGITS * (shard - self.shards(run).start) :][:DIGITS]

    def array_documents(self) -> dict[str, bytes]:
        return {
            f"{name}/zarr.json": array_document(
                (self.rows, *tail),
                dtype,
                (self.shard_rows, *tail),
                ("row", "byte" if name == "codes" else "target")[: 1 + len(tail)],
                (self.chunk_rows, *tail),
            )
            for name, (dtype, tail) in self.arrays.items()
        }

    def write(self, location: Location) -> None:
        content = dataclasses.asdict(self) | {"rows": self.rows, "complete": bool(self.runs)}
        write_root(location, CODES, content, self.format_version)

    @classmethod
    def read(cls, location: Location) -> Self:
        root = read_root(location, CODES)
        with trusting(location, "zarr.json"):
            manifest = cls(
                bytes_per_row=whole_number("bytes_per_row", root["bytes_per_row"], 1, 2**25),
                chunk_rows=whole_number("chunk_rows", root["chunk_rows"], 1, 2**16),
                shard_rows=whole_number("shard_rows", root["shard_rows"], 1, 2**20),
                fingerprint=root["fingerprint"],
                encoder=root["encoder"],
                targets=root["targets"] and Targets(**root["targets"]),
                runs=tuple(Run(**run) for run in root["runs"]),
                pending=root["pending"] and Run(**root["pending"]),
                format_version=root["format_version"],
            )
            manifest.check()
        return manifest

    def check(self) -> None:
        if self.shard_rows % self.chunk_rows:
            raise ValueError("a shard is not a whole number of chunks")
        for name in self.arrays:
            whole_number("a shard's size", self.row_bytes(name) * self.shard_rows, 1, 2**31)
        if self.targets and self.targets.labels:
            limits.within("labels", len(self.targets.labels), limits.CLASSES, "")
        end = 0
        for run in (*self.runs, *filter(None, [self.pending])):
            sealed = run is self.pending or len(run.seals) == DIGITS * len(self.shards(run))
            if not (run.name.isalnum() and end == run.start < run.stop and sealed):
                raise ValueError(f"the run at row {run.start} does not follow from the one before")
            end = run.stop

    def require_complete(self, location: Location) -> None:
        if not self.runs:
            raise StoreError(
                f"{location.url} is unfinished. Run the same write_codes or `qrff encode` again "
                "to resume; `qrff info` shows how far it has come."
            )
