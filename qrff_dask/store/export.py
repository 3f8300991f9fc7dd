"""Writing results for other programs, as single files or as plain Zarr.

A result is written under a temporary name and then moved into place, so that a reader finds either
the earlier result or the whole new one.
"""

import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO, TYPE_CHECKING

import dask.array
import numpy as np
from dask.task_spec import TaskRef

from qrff_dask.aliases import Json, StorageOptions
from qrff_dask.engine.events import Stage
from qrff_dask.engine.graph import Graph
from qrff_dask.errors import InputError, StoreError, warn
from qrff_dask.formatting import size_text
from qrff_dask.store.format.documents import REPLACING, ROOT, read_attributes, read_document
from qrff_dask.store.format.ownership import is_vacant
from qrff_dask.store.location import Local, Location, locate
from qrff_dask.store.location.base import PARTIAL
from qrff_dask.store.location.remote import Remote
from qrff_dask.store.write.replacing import swap_files

if TYPE_CHECKING:  # zarr is slow to import, and most results do not need it.
    import zarr
    from zarr.abc.store import Store

RESULT_ATTRIBUTES: dict[str, Json] = {"format": "qrff-results"}  # These mark a result as ours.
_RESULT_KEYS = r"[^/]+/(zarr\.json|(c/)?\d+(/\d+)*)"


def require_space(path: str, size: int) -> None:
    """Refuse a result of `size` bytes that the disk cannot hold. Object stores are not checked."""
    location = locate(path)
    if isinstance(location, Local):
        folder = location.url
        while not os.path.isdir(folder):
            folder = os.path.dirname(folder)
        if size > (free := shutil.disk_usage(folder).free):
            raise InputError(
                f"The result would take {size_text(size)}, and {folder} has {size_text(free)} "
                "free. Use fewer rows, or write it somewhere larger."
            )


@contextmanager
def replacing_file(path: str, options: StorageOptions) -> Iterator[IO[bytes]]:
    """Yield a new file, which replaces `path` if the block succeeds."""
    if os.path.isdir(path):
        raise InputError(f"{path} is a folder, so it is left alone. Choose another path.")
    location = locate(path, options)
    temporary = location.sibling(_temporary_suffix())
    try:
        with temporary.open_for_writing() as file:
            yield file
        location.take_files(temporary, [""])
    finally:
        with _warning_of_leftovers():
            temporary.remove("")


@contextmanager
def replacing_zarr(path: str, options: StorageOptions) -> Iterator["Store"]:
    """Yield a Zarr store in which to create one array or group, with `RESULT_ATTRIBUTES`.

    If the block succeeds, that replaces the files of an earlier result at `path`, and no others.
    """
    location, kind = locate(path, options), RESULT_ATTRIBUTES["format"]
    earlier = read_attributes(location, ROOT)
    if earlier.get("format") != kind and not is_vacant(location):
        raise InputError(f"{path} exists and is not an earlier result. Choose another path.")
    if location.can_have_siblings():
        temporary = location.sibling(_temporary_suffix())
    else:
        temporary = location.below(f"{PARTIAL}/{_temporary_suffix()}")
    try:
        yield _zarr_store(temporary)
        old_folders = earlier.get(REPLACING) or _result_folders(location)
        new_folders = set(temporary.names()) - {ROOT}
        swap_files(location, temporary, kind, old_folders, new_folders, _RESULT_KEYS)
    finally:
        with _warning_of_leftovers():
            temporary.remove(*temporary.keys(""))
            temporary.prune("")
            location.prune("ledger")


def _temporary_suffix() -> str:
    return f".{uuid.uuid4().hex[:8]}.partial"


@contextmanager
def _warning_of_leftovers() -> Iterator[None]:
    try:
        yield
    except StoreError as error:
        warn(f"A temporary file stays behind. {error}")


def _zarr_store(location: Location) -> "Store":
    import fsspec
    import zarr

    if not isinstance(location, Remote):
        return zarr.storage.LocalStore(location.url)
    fs, root = location.connect()
    return zarr.storage.FsspecStore.from_mapper(fsspec.FSMap(root, fs))


def _result_folders(location: Location) -> list[str]:
    """Return the folders of an earlier result: an array's chunks, or a group's columns."""
    root = read_document(location, ROOT)
    if root.get("node_type") != "group":
        return ["c"] if root else []
    members = {name: read_document(location, f"{name}/{ROOT}") for name in location.names()}
    return [name for name, member in members.items() if member.get("dimension_names") == ["row"]]


def write_matrix(store: "Store", matrix: dask.array.Array) -> None:
    """Write a Dask matrix of regular chunks as a Zarr array, with one task for each chunk."""
    import zarr

    array = zarr.create_array(
        store,
        shape=matrix.shape,
        dtype=matrix.dtype,
        chunks=tuple(map(int, matrix.chunksize)),
        compressors=None,
        attributes=RESULT_ATTRIBUTES,
    )
    graph = Graph(matrix.__dask_graph__())
    tasks = [
        graph.add(_write_chunk, array, index, TaskRef((matrix.name, *index)), count=1)
        for index in np.ndindex(matrix.numblocks)
    ]
    with Stage("Gram", len(tasks), "blocks") as stage:
        graph.compute(tasks, stage)
    if array.nchunks_initialized != len(tasks):
        raise InputError("The workers wrote where this process cannot see. Use shared storage.")


def _write_chunk(array: "zarr.Array", index: tuple[int, ...], block: np.ndarray) -> None:
    array.with_config({"write_empty_chunks": True}).blocks[index] = block
