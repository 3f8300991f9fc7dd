"""Zarr's metadata, and the documents that say what a folder is."""

import json
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from qrff_dask import limits
from qrff_dask.aliases import Json
from qrff_dask.data.digests import digest
from qrff_dask.errors import StoreError
from qrff_dask.store.location.base import PARTIAL, Location

VERSION = 2  # The newest format. What is written has the oldest one that can hold it.
CODES, MODEL = "qrff-codes", "qrff-model"
ROOT, MARK = "zarr.json", "ledger/zarr.json"
REPLACING = "replacing"  # The root's attribute while the files below it are being exchanged.
_KINDS = {CODES: "code store", MODEL: "model"}
_OF_THE_FILE_SYSTEM = {"lost+found", ".snapshot", ".zfs"}  # In an empty mount point.

Attributes = dict[str, Json]


def array_document(
    shape: tuple[int, ...],
    dtype: np.dtype,
    chunks: tuple[int, ...],
    dimensions: tuple[str, ...],
    inner_chunks: tuple[int, ...] | None = None,
) -> bytes:
    """The `zarr.json` of an uncompressed array, sharded if it has inner chunks.

    It is spelt out here, as zarr spells it, because importing zarr takes longer than most checks.
    """
    little = {"name": "bytes", "configuration": {"endian": "little"}}
    codec: Json = little if dtype.itemsize > 1 else {"name": "bytes"}
    if inner_chunks:
        sharding = {
            "chunk_shape": inner_chunks,
            "codecs": [codec],
            "index_codecs": [little],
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


def number_type(name: str) -> np.dtype:
    dtype = np.dtype(name).newbyteorder("<")
    if dtype.kind not in "biuf":
        raise ValueError(f"{name} is not a type of number")
    return dtype


def group_document(attributes: Attributes) -> bytes:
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


def document_at(location: Location, key: str) -> dict[str, Json] | None:
    text = location.get(key, limits.METADATA_BYTES + 1)
    if text is None:
        return None
    with trusting(location, key):
        limits.within("bytes of metadata", len(text), limits.METADATA_BYTES, "")
        return {**json.loads(text)}


def attributes_at(location: Location, key: str) -> Attributes | None:
    document = document_at(location, key)
    with trusting(location, key):
        return None if document is None else dict(document.get("attributes", {}))


def write_root(location: Location, kind: str, content: Attributes, version: int = 1) -> None:
    attributes = {"format": kind, "format_version": version, **content}
    location.put(ROOT, group_document(attributes | {"checksum": digest(attributes)}))
    location.check()  # A writer that took over just then may not have seen this root.


def read_root(location: Location, kind: str) -> Attributes:
    attributes = attributes_at(location, ROOT) or {}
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
    if REPLACING in attributes:
        raise StoreError(
            f"{location.url} is unfinished: another writer is at work on replacing it, or was cut "
            "short. If it has ended, run that call again with overwrite=True (--overwrite)."
        )
    with trusting(location, ROOT):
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
    return (attributes_at(location, MARK) or {}).get("format")


def is_vacant(location: Location) -> bool:
    """Whether nothing is there, or only a first write that was cut short."""
    names = set(location.names()) - _OF_THE_FILE_SYSTEM
    if names != {"ledger"} or not set(location.names("ledger")) <= {"partial", "writers"}:
        return not names
    scratch_only = all(key.startswith(f"{PARTIAL}/") for key in location.keys("ledger"))
    return scratch_only and location.size("") is None  # Else it is a file called "ledger".


def require_ours(location: Location, kind: str) -> bool:
    """Refuse a folder that is neither vacant nor ours. Returns whether it is marked as ours."""
    if kind_at(location) == kind:
        return True
    if is_vacant(location):
        return False
    if kind_at(location) == kind:  # Another writer has just begun.
        return True
    raise StoreError(
        f"{location.url} exists and is not a {_KINDS[kind]} of qrff_dask, so it is left alone. "
        "Choose another path, or remove it yourself."
    )


def mark_as_ours(location: Location, kind: str, **more: Json) -> None:
    if not require_ours(location, kind):
        try:
            location.put(MARK, group_document({"format": kind, **more}))
        except StoreError:
            if kind_at(location) != kind:  # Else a faster writer swept this attempt away.
                raise
