"""The bytes of one shard and of its receipt.

Zarr's own chunk I/O reads a missing chunk as zeros and never syncs a write, so shards, whose
layout is only chunks end to end and then an index, are written and read here.
"""

import json
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import xxhash

from qrff_dask.coding.tiles import aligned_rows
from qrff_dask.store.location import Location
from qrff_dask.store.manifest import Manifest, Run

_NO_CHUNK = 2**64 - 1


def shard_key(manifest: Manifest, array: str, shard: int) -> str:
    return f"{array}/c/{shard}" + "/0" * len(manifest.arrays[array][1])


def receipt_key(run: Run, shard: int) -> str:
    return f"ledger/receipts/{run.name}/{shard}.json"


def shard_index(manifest: Manifest, array: str, chunks: int) -> bytes:
    """The index that ends a shard of so many chunks."""
    size = manifest.chunk_rows * manifest.row_bytes(array)
    index = np.full((manifest.shard_rows // manifest.chunk_rows, 2), _NO_CHUNK, "<u8")
    index[:chunks, 0], index[:chunks, 1] = np.arange(chunks) * size, size
    return index.tobytes()


def indexed_chunks(index: bytes) -> int:
    """How many chunks an index of the right length claims."""
    return int(np.sum(np.frombuffer(index, "<u8")[::2] != _NO_CHUNK))


def chunk_digest(data: Any) -> str:
    return xxhash.xxh3_64_hexdigest(data)


def write_shard(
    location: Location,
    manifest: Manifest,
    run: Run,
    shard: int,
    arrays: dict[str, Iterable[np.ndarray]],
    input_digest: str,
) -> str:
    """Write a run's rows of one shard, and then the receipt. Returns the receipt's seal.

    Each array comes in parts, cut between chunks, which may be computed while others are written.
    """
    start, stop = (row - shard * manifest.shard_rows for row in manifest.span(run, shard))
    # Rows of other runs share the shard after an append. Their own receipts keep judging them.
    rows = min(manifest.shard_rows, max(manifest.rows, run.stop) - shard * manifest.shard_rows)
    chunks = -(-rows // manifest.chunk_rows)
    receipt: dict[str, Any] = {"run": run.name, "shard": shard, "input": input_digest}

    def contents(name: str, key: str) -> Iterator[Any]:
        width, height, row = manifest.row_bytes(name), manifest.chunk_rows, start
        shared = (location.get(key) or b"") if stop - start < rows else b""
        yield shared[: start * width].ljust(start * width, b"\0")
        digests: list[str] = []
        for part in arrays[name]:
            data = np.ascontiguousarray(part).reshape(len(part), -1).view(np.uint8)
            digests += [chunk_digest(data[cut]) for cut in aligned_rows(row, len(data), height)]
            row += len(data)
            yield data.ravel()
        receipt[name] = "".join(digests)
        yield shared[stop * width : rows * width].ljust((chunks * height - stop) * width, b"\0")
        yield shard_index(manifest, name, chunks)

    for name in arrays:
        key = shard_key(manifest, name, shard)
        location.put_parts(key, contents(name, key))
    text = json.dumps(receipt).encode()
    location.put(receipt_key(run, shard), text)
    return chunk_digest(text)
