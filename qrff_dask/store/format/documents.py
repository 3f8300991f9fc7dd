"""The JSON documents of stores and models, and the groups of small arrays that they describe.

The root document, `zarr.json`, holds a checksum of itself and the digests of everything else. It
is written last, so writing it is what commits a change.

Zarr's metadata is written and read here without the zarr package, because importing that takes
longer than most checks of a store.
"""

import json
import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

import numpy as np
import xxhash

from qrff_dask import limits
from qrff_dask.aliases import Json
from qrff_dask.data.digests import digest
from qrff_dask.errors import StoreError
from qrff_dask.store.location.base import Bytes, Location

MAX_FORMAT_VERSION = 3  # What is written gets the oldest version that can hold it.
ROOT = "zarr.json"
MARKER = "ledger/zarr.json"  # This is written first, and says which kind of folder it is in.
REPLACING = "replacing"  # The root has this attribute while an overwrite swaps the other files.

# These are the two kinds of folder, as their attribute `format` names them.
CODES = "qrff-codes"
MODEL = "qrff-model"
KIND_NAMES = {CODES: "code store", MODEL: "model"}

Attributes = dict[str, Json]
GroupDescription = dict[str, Json]
"""A group's `folder`, its JSON `values`, and the type, shape and digest of its `arrays`."""

CHECKPOINT = "checkpoint"  # It stands where a model has the name of its class.


@contextmanager
def reporting_damage(location: Location, what: str) -> Iterator[None]:
    """Turn the errors that nonsense in saved data causes into "<what> of <location> is damaged"."""
    try:
        yield
    except (ValueError, KeyError, TypeError, AttributeError, IndexError, RecursionError) as error:
        raise StoreError(
            f"{what} of {location.url} is damaged ({type(error).__name__}: {error}). "
            "Restore it from a copy, or write it again."
        ) from None


def array_document(
    shape: tuple[int, ...],
    dtype: np.dtype,
    chunks: tuple[int, ...],
    dimensions: tuple[str, ...],
    inner_chunks: tuple[int, ...] | None = None,
) -> bytes:
    """Return the `zarr.json` of an uncompressed array, byte for byte as zarr would write it.

    With `inner_chunks` the array is sharded, and `chunks` is the shape of a shard.
    """
    little_endian = {"name": "bytes", "configuration": {"endian": "little"}}
    codec: Json = little_endian if dtype.itemsize > 1 else {"name": "bytes"}
    if inner_chunks:
        sharding = {
            "chunk_shape": inner_chunks,
            "codecs": [codec],
            "index_codecs": [little_endian],
            "index_location": "end",
        }
        codec = {"name": "sharding_indexed", "configuration": sharding}
    document = {
        "shape": shape,
        "data_type": dtype.name,
        "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": chunks}},
        "chunk_key_encoding": {"name": "default", "configuration": {"separator": "/"}},
        "fill_value": dtype.type(0).item(),
        "codecs": [codec],
        "attributes": {},
        **({"dimension_names": dimensions} if dimensions else {}),
        "zarr_format": 3,
        "node_type": "array",
        "storage_transformers": [],
    }
    return json.dumps(document, indent=2).encode()


def group_document(attributes: Attributes) -> bytes:
    document = {"zarr_format": 3, "node_type": "group", "attributes": attributes}
    return json.dumps(document, indent=1, sort_keys=True, allow_nan=False).encode()


def numeric_dtype(name: str) -> np.dtype:
    """Return the little-endian type that saved metadata names, if it is a type of number."""
    dtype = np.dtype(name).newbyteorder("<")
    if dtype.kind not in "biuf":
        raise ValueError(f"{name} is not a type of number")
    return dtype


def read_document(location: Location, key: str) -> dict[str, Json]:
    """Return the JSON object in a file, or an empty one if there is no such file."""
    text = location.get(key, limits.METADATA_BYTES + 1)
    if text is None:
        return {}
    with reporting_damage(location, key):
        limits.within("bytes of metadata", len(text), limits.METADATA_BYTES, "")
        return {**json.loads(text)}


def read_attributes(location: Location, key: str) -> Attributes:
    """Return the attributes in a `zarr.json`, which are empty if there is no such file."""
    document = read_document(location, key)
    with reporting_damage(location, key):
        return dict(document.get("attributes", {}))


def read_kind(location: Location) -> str | None:
    """Return `CODES` or `MODEL` if this package made the folder, even if it is unfinished."""
    return read_attributes(location, MARKER).get("format")


def write_root(location: Location, kind: str, content: Attributes, version: int = 1) -> None:
    """Commit a change, by writing the root document with `content` among its attributes."""
    attributes = {"format": kind, "format_version": version, **content}
    location.put(ROOT, group_document(attributes | {"checksum": digest(attributes)}))
    location.check_lease()  # A writer that took over just then may not have seen this root.


def read_root(location: Location, kind: str) -> Attributes:
    """Return the root's attributes, after checking its kind, its version and its checksum."""
    attributes = read_attributes(location, ROOT)
    found, wanted = attributes.get("format"), KIND_NAMES[kind]
    if found != kind:
        if isinstance(found, str) and found in KIND_NAMES:
            problem = f"is a {KIND_NAMES[found]}, not a {wanted}. Check the order of the paths"
        elif read_kind(location) == kind:
            problem = "is unfinished: it has no zarr.json. Run the call that writes it again"
        elif location.names():
            problem = f"is not a {wanted} of qrff_dask. Check the path"
        else:
            problem = f"holds no {wanted}: there is nothing there. Check the path"
        raise StoreError(f"{location.url} {problem}.")
    if REPLACING in attributes:
        raise StoreError(
            f"{location.url} is unfinished: another writer is at work on replacing it, or was cut "
            "short. If it has ended, run that call again with overwrite=True (--overwrite)."
        )
    with reporting_damage(location, ROOT):
        if (version := attributes["format_version"]) > MAX_FORMAT_VERSION:
            raise StoreError(
                f"{location.url} has format version {version}, newer than the "
                f"{MAX_FORMAT_VERSION} that this release reads. Upgrade qrff_dask."
            )
        if attributes.pop("checksum") != digest(attributes):
            raise ValueError("its checksum does not match")
    return attributes


def write_group(location: Location, folder: str, state: Mapping[str, Json]) -> GroupDescription:
    """Write the arrays of `state` as a Zarr group, and return its description for the root.

    Each array is one chunk. The values that are not arrays are kept in the description itself.
    """
    description: GroupDescription = {"folder": folder, "values": {}, "arrays": {}}
    files: dict[str, list[Bytes]] = {f"{folder}/zarr.json": [group_document({})]}
    for name, value in state.items():
        if not isinstance(value, np.ndarray):
            description["values"][name] = value
            continue
        data = np.ascontiguousarray(value, value.dtype.newbyteorder("<")).ravel().view(np.uint8)
        chunks = tuple(max(1, size) for size in value.shape)
        dimensions = tuple(f"{name}_{axis}" for axis in range(value.ndim))
        document = array_document(value.shape, value.dtype, chunks, dimensions)
        files[f"{folder}/{name}/zarr.json"] = [document]
        if value.size:
            files[_chunk_key(folder, name, value.ndim)] = [data.data]
        description["arrays"][name] = {
            "dtype": value.dtype.name,
            "shape": list(value.shape),
            "digest": digest_bytes(data.data),
        }
    location.put_files(files)
    return description


def read_group(location: Location, description: GroupDescription) -> dict[str, Json]:
    """Return the state that `write_group` wrote, after checking each array's digest."""

    def read_array(name: str) -> tuple[str, np.ndarray]:
        entry = description["arrays"][name]
        key = _chunk_key(description["folder"], name, len(entry["shape"]))
        dtype = numeric_dtype(entry["dtype"])
        size = math.prod(entry["shape"]) * dtype.itemsize
        with reporting_damage(location, key):
            # Damaged metadata must neither lead out of the folder nor make us allocate a huge
            # array, so the file is read first, and only then compared with the size it should have.
            data = (size > 0 and ".." not in key and location.get(key, size + 1)) or b""
            if len(data) != size:
                raise ValueError(f"it is missing, or is not {size:,} bytes long")
            if digest_bytes(data) != entry["digest"]:
                raise ValueError("its bytes have changed")
            return name, np.frombuffer(data, dtype).reshape(entry["shape"]).copy()

    values = dict(description["values"])
    return values | dict(location.map_requests(read_array, description["arrays"]))


def _chunk_key(folder: str, name: str, ndim: int) -> str:
    return f"{folder}/{name}/c" + "/0" * ndim


def digest_bytes(data: Bytes) -> str:
    """Return the digest of some bytes, as 16 hexadecimal digits."""
    return xxhash.xxh3_64_hexdigest(data)


def not_a_model(location: Location, name: str) -> StoreError:
    """Return the error for a checkpoint, or for a class that only a later release has."""
    return StoreError(
        f"{location.url} holds a {name!r}, which is not a model that this release loads. "
        "Check the path, or upgrade qrff_dask."
    )
