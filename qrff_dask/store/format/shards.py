"""The bytes of one shard and of its receipt.

Zarr's own chunk I/O reads a missing chunk as zeros and never syncs a write, so shards, whose
layout is only chunks end to end and then an index, are written and read here.
"""

import json
from collections.abc import Iterable, Iterator

import numpy as np
import xxhash

from qrff_dask.aliases import Json
from qrff_dask.store.format.manifest import DIGITS, Manifest, Run
from qrff_dask.store.format.owned import RECEIPTS
from qrff_dask.store.location.base import Bytes, Location, Span

_NO_CHUNK = 2**64 - 1
_INDEX_ENTRY_BYTES = 16
_RECEIPT_FRAME_BYTES = 512  # More than all of a receipt but its chunks' digests.

Receipt = dict[str, Json]


def shard_key(manifest: Manifest, array: str, shard: int) -> str:
    return f"{array}/c/{shard}" + "/0" * len(manifest.arrays[array][1])


def receipt_span(manifest: Manifest, run: Run, shard: int) -> Span:
    """One that holds all of a receipt."""
    digests = len(manifest.arrays) * manifest.shard_chunks * DIGITS
    return Span(f"{RECEIPTS}/{run.name}/{shard}.json", 0, _RECEIPT_FRAME_BYTES + digests)


def index_span(manifest: Manifest, array: str, shard: int, chunks: int) -> Span:
    """The index of a shard of so many chunks, and one byte more to show that the file ends."""
    offset = chunks * manifest.chunk_rows * manifest.row_bytes(array)
    size = manifest.shard_chunks * _INDEX_ENTRY_BYTES + 1
    return Span(shard_key(manifest, array, shard), offset, size)


def shard_index(manifest: Manifest, array: str, chunks: int) -> bytes:
    """The index that ends a shard of so many chunks."""
    size = manifest.chunk_rows * manifest.row_bytes(array)
    index = np.full((manifest.shard_chunks, 2), _NO_CHUNK, "<u8")
    index[:chunks, 0], index[:chunks, 1] = np.arange(chunks) * size, size
    return index.tobytes()


def indexed_chunks(index: bytes) -> int:
    """How many chunks an index of the right length claims."""
    return int(np.sum(np.frombuffer(index, "<u8")[::2] != _NO_CHUNK))


def chunk_digest(data: bytes | np.ndarray) -> str:
    return xxhash.xxh3_64_hexdigest(data if isinstance(data, bytes) else data.data)


def write_shard(
    location: Location,
    manifest: Manifest,
    run: Run,
    shard: int,
    arrays: dict[str, Iterable[np.ndarray]],
    input_digest: str,
) -> str:
    """Write a run's rows of one shard, with their receipt. Returns the receipt's seal.

    Each array comes in parts, cut between chunks, which may be computed while others are written.
    """
    start, stop = (row - shard * manifest.shard_rows for row in manifest.span(run, shard))
    # Rows of other runs share the shard after an append. Their own receipts keep judging them.
    rows = min(manifest.shard_rows, max(manifest.rows, run.stop) - shard * manifest.shard_rows)
    chunks = -(-rows // manifest.chunk_rows)
    receipt: Receipt = {"run": run.name, "shard": shard, "input": input_digest}

    def contents(name: str, key: str) -> Iterator[Bytes]:
        width, height, row = manifest.row_bytes(name), manifest.chunk_rows, start
        shared = (location.get(key) or b"") if stop - start < rows else b""
        yield shared[: start * width].ljust(start * width, b"\0")
        digests: list[str] = []
        for part in arrays[name]:
            data = np.ascontiguousarray(part).reshape(len(part), -1).view(np.uint8)
            tops = range(-(row % height), len(data), height)
            digests += [chunk_digest(data[max(0, top) : top + height]) for top in tops]
            row += len(data)
            yield data.ravel().data
        receipt[name] = "".join(digests)
        yield shared[stop * width : rows * width].ljust((chunks * height - stop) * width, b"\0")
        yield shard_index(manifest, name, chunks)

    def receipt_text() -> Iterator[Bytes]:
        yield json.dumps(receipt).encode()  # By now it has all the digests.

    keys = {name: shard_key(manifest, name, shard) for name in arrays}
    files = {key: contents(name, key) for name, key in keys.items()}
    location.put_files(files | {receipt_span(manifest, run, shard).key: receipt_text()})
    return chunk_digest(json.dumps(receipt).encode())
