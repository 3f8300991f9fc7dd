"""Zarr groups of small arrays, which hold feature maps and fitted models."""

import math
from collections.abc import Mapping

import numpy as np
import xxhash

from qrff_dask.aliases import Json
from qrff_dask.store.format.documents import array_document, group_document, number_type, trusting
from qrff_dask.store.location.base import Bytes, Location

Description = dict[str, Json]
"""A group's `folder`, its JSON `values`, and the type, shape and digest of its `arrays`."""


def write_group(location: Location, folder: str, state: Mapping[str, Json]) -> Description:
    """Write the arrays of `state`. Returns the description from which `read_group` restores it."""
    description: Description = {"folder": folder, "values": {}, "arrays": {}}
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
            "digest": xxhash.xxh3_64_hexdigest(data.data),
        }
    location.put_files(files)
    return description


def read_group(location: Location, description: Description) -> dict[str, Json]:
    def read(name: str) -> tuple[str, np.ndarray]:
        entry = description["arrays"][name]
        key = _chunk_key(description["folder"], name, len(entry["shape"]))
        dtype = number_type(entry["dtype"])
        size = math.prod(entry["shape"]) * dtype.itemsize
        with trusting(location, key):
            # Only what the file holds is read, so no claim of the metadata is ever allocated.
            data = (size > 0 and ".." not in key and location.get(key, size + 1)) or b""
            if len(data) != size:
                raise ValueError(f"it is missing, or is not {size:,} bytes long")
            if xxhash.xxh3_64_hexdigest(data) != entry["digest"]:
                raise ValueError("its bytes have changed")
            return name, np.frombuffer(data, dtype).reshape(entry["shape"]).copy()

    return dict(description["values"]) | dict(location.each(read, description["arrays"]))


def _chunk_key(folder: str, name: str, axes: int) -> str:
    return f"{folder}/{name}/c" + "/0" * axes
