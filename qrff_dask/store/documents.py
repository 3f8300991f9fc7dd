"""Zarr metadata, the root document that says what a folder is, and groups of small arrays."""

import json
import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import xxhash
import zarr
from zarr.codecs import BytesCodec, ShardingCodec

from qrff_dask import limits
from qrff_dask.coding.saving import State, digest
from qrff_dask.errors import StoreError
from qrff_dask.store.location import Location

VERSION = 2  # The newest format. What is written has the oldest one that can hold it.
CODES, MODEL = "qrff-codes", "qrff-model"
_KINDS = {CODES: "code store", MODEL: "model"}


def array_document(
    shape: tuple[int, ...],
    dtype: Any,
    chunks: tuple[int, ...],
    dimensions: tuple[str, ...],
    inner_chunks: tuple[int, ...] | None = None,
) -> bytes:
    """The `zarr.json` of an uncompressed array, sharded if it has inner chunks."""
    plain = BytesCodec(endian="little")
    files: dict[str, Any] = {}
    zarr.create_array(
        files,
        shape=shape,
        dtype=dtype,
        chunks=chunks,
        serializer=ShardingCodec(chunk_shape=inner_chunks, codecs=[plain], index_codecs=[plain])
        if inner_chunks
        else plain,
        compressors=None,
        dimension_names=dimensions,
    )
    return files["zarr.json"].to_bytes()


def group_document(attributes: dict[str, Any]) -> bytes:
    document = {"zarr_format": 3, "node_type": "group", "attributes": attributes}
    return json.dumps(document, indent=1, sort_keys=True, allow_nan=False).encode()


@contextmanager
def trusting(location: Location, what: str) -> Iterator[None]:
    """Turn whatever nonsense in saved metadata causes into a StoreError."""
    try:
        yield
    except (ValueError, KeyError, TypeError, AttributeError, IndexError, RecursionError) as error:
        raise StoreError(
            f"{what} of {location.url} is damaged ({type(error).__name__}: {error}). "
            "Restore it from a copy, or write it again."
        ) from None


def attributes_at(location: Location, key: str) -> dict[str, Any] | None:
    size = location.size(key)
    if size is None:
        return None
    with trusting(location, key):
        limits.within("bytes of metadata", size, limits.METADATA_BYTES, "")
        return dict(json.loads(location.get(key) or b"").get("attributes", {}))


def write_root(location: Location, kind: str, content: dict[str, Any], version: int = 1) -> None:
    attributes = {"format": kind, "format_version": version, **content}
    location.put("zarr.json", group_document(attributes | {"checksum": digest(attributes)}))


def read_root(location: Location, kind: str) -> dict[str, Any]:
    attributes = attributes_at(location, "zarr.json") or {}
    found = attributes.get("format")
    if found != kind:
        if isinstance(found, str) and found in _KINDS:
            problem = f"is a {_KINDS[found]}, not a {_KINDS[kind]}. Check the order of the paths"
        elif kind_at(location) == kind:
            problem = "is unfinished: it has no zarr.json. Run the call that writes it again"
        elif location.names():
            problem = f"is not a {_KINDS[kind]} of qrff_dask. Check the path"
        else:
            problem = f"holds no {_KINDS[kind]}: there is nothing there. Check the path"
        raise StoreError(f"{location.url} {problem}.")
    with trusting(location, "zarr.json"):
        if (version := attributes["format_version"]) > VERSION:
            raise StoreError(
                f"{location.url} has format version {version}, newer than the {VERSION} that this "
                "release reads. Upgrade qrff_dask."
            )
        if attributes.pop("checksum") != digest(attributes):
            raise ValueError("its checksum does not match")
    return attributes


def kind_at(location: Location) -> str | None:
    """CODES or MODEL if this package made the folder, even if it never got far."""
    return (attributes_at(location, "ledger/zarr.json") or {}).get("format")


def is_vacant(location: Location) -> bool:
    """Whether nothing is there, or only a first write that was cut short."""
    names = location.names()
    return not names or (names == ["ledger"] and location.names("ledger") == ["partial"])


def require_ours(location: Location, kind: str) -> None:
    if kind_at(location) != kind and not is_vacant(location):
        raise StoreError(
            f"{location.url} exists and is not a {_KINDS[kind]} of qrff_dask, so it is left "
            "alone. Choose another path, or remove it yourself."
        )


def write_group(location: Location, folder: str, state: Mapping[str, Any]) -> dict[str, Any]:
    """Write the arrays of `state`. Returns the description from which `read_group` restores it."""
    description: dict[str, Any] = {"folder": folder, "values": {}, "arrays": {}}
    location.put(f"{folder}/zarr.json", group_document({}))
    for name, value in state.items():
        if not isinstance(value, np.ndarray):
            description["values"][name] = value
            continue
        data = np.ascontiguousarray(value, value.dtype.newbyteorder("<")).ravel().view(np.uint8)
        chunks = tuple(max(1, size) for size in value.shape)
        dimensions = tuple(f"{name}_{axis}" for axis in range(value.ndim))
        document = array_document(value.shape, value.dtype, chunks, dimensions)
        location.put(f"{folder}/{name}/zarr.json", document)
        if value.size:
            location.put(f"{folder}/{name}/c" + "/0" * value.ndim, data)
        description["arrays"][name] = {
            "dtype": value.dtype.name,
            "shape": list(value.shape),
            "digest": xxhash.xxh3_64_hexdigest(data.data),
        }
    return description


def read_group(location: Location, description: dict[str, Any]) -> State:
    state = dict(description["values"])
    for name, entry in description["arrays"].items():
        key = f"{description['folder']}/{name}/c" + "/0" * len(entry["shape"])
        dtype = number_type(entry["dtype"])
        size = math.prod(entry["shape"]) * dtype.itemsize
        with trusting(location, key):
            # Sizes are compared first, so that no claim of the metadata is ever allocated.
            if ".." in key or (location.size(key) or 0) != size:
                raise ValueError(f"it is missing, or is not {size:,} bytes long")
            data = location.get(key) or b""
            if xxhash.xxh3_64_hexdigest(data) != entry["digest"]:
                raise ValueError("its bytes have changed")
            state[name] = np.frombuffer(data, dtype).reshape(entry["shape"]).copy()
    return state


def number_type(name: str) -> np.dtype:
    dtype = np.dtype(name).newbyteorder("<")
    if dtype.kind not in "biuf":
        raise ValueError(f"{name} is not a type of number")
    return dtype
