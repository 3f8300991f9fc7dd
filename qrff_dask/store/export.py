"""Writing results for other programs, so that a file is either the old one or the whole new one."""

import os
import shutil
import uuid
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO, TYPE_CHECKING

import dask.array
import numpy as np
from dask.task_spec import TaskRef

from qrff_dask.aliases import StorageOptions
from qrff_dask.engine.events import Stage
from qrff_dask.engine.graph import Graph
from qrff_dask.errors import InputError, StoreError
from qrff_dask.facts import size_text
from qrff_dask.store.format.documents import (
    REPLACING,
    ROOT,
    Attributes,
    attributes_at,
    document_at,
    is_vacant,
)
from qrff_dask.store.format.owned import keys_like, remove_from
from qrff_dask.store.location import Local, Location, locate
from qrff_dask.store.location.base import PARTIAL
from qrff_dask.store.location.remote import Remote
from qrff_dask.store.write.replacing import exchange

if TYPE_CHECKING:  # It is slow to import, and most results are no Zarr.
    import zarr
    from zarr.abc.store import Store

MARK: Attributes = {"format": "qrff-results"}
_ARRAY_FILES = r"zarr\.json|(c/)?\d+(/\d+)*"


def require_space(path: str, size: int) -> None:
    """An object store has no size to compare with."""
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


def _unfinished_name() -> str:
    return f".{uuid.uuid4().hex[:8]}.partial"


def _aside(location: Location) -> Location:
    """A new place from which files can move to `location`."""
    name = _unfinished_name()
    return (
        location.sibling(name) if location.has_siblings() else location.below(f"{PARTIAL}/{name}")
    )


@contextmanager
def _tidying() -> Iterator[None]:
    try:
        yield
    except StoreError as error:
        warnings.warn(f"A temporary file stays behind. {error}", stacklevel=1)


@contextmanager
def replacing_file(path: str, options: StorageOptions) -> Iterator[IO[bytes]]:
    if os.path.isdir(path):
        raise InputError(f"{path} is a folder, so it is left alone. Choose another path.")
    location = locate(path, options)
    aside = location.sibling(_unfinished_name())
    try:
        with aside.create() as file:
            yield file
        location.adopt(aside, [""])
    finally:
        with _tidying():
            aside.remove("")


@contextmanager
def replacing_zarr(path: str, options: StorageOptions) -> Iterator["Store"]:
    """A Zarr store to create one array or group in, with `MARK` as its attributes.

    It replaces an earlier result's own files, and nothing else.
    """
    location = locate(path, options)
    earlier = attributes_at(location, ROOT) or {}
    if earlier.get("format") != MARK["format"] and not is_vacant(location):
        raise InputError(f"{path} exists and is not an earlier result. Choose another path.")
    aside = _aside(location)
    try:
        yield _zarr_store(aside)
        old_folders = earlier.get(REPLACING) or _array_folders(location)
        new = [key for key in aside.keys("") if key != ROOT]
        exchange(
            location,
            aside,
            kind=MARK["format"],
            folders={*old_folders, *(key.partition("/")[0] for key in new)},
            old=[key for name in old_folders for key in keys_like(location, name, _ARRAY_FILES)],
            new=new,
        )
    finally:
        with _tidying():
            remove_from(aside, [""], aside.keys(""))
            location.prune("ledger")


def _zarr_store(location: Location) -> "Store":
    import fsspec
    import zarr

    if not isinstance(location, Remote):
        return zarr.storage.LocalStore(location.url)
    files, root = location.connect()
    return zarr.storage.FsspecStore.from_mapper(fsspec.FSMap(root, files))


def _array_folders(location: Location) -> list[str]:
    """Those of an earlier result: its chunks if it is an array, or else its columns."""
    root = document_at(location, ROOT) or {}
    if root.get("node_type") != "group":
        return ["c"] if root else []
    members = {name: document_at(location, f"{name}/{ROOT}") or {} for name in location.names()}
    return [name for name, found in members.items() if found.get("dimension_names") == ["row"]]


def write_matrix(store: "Store", matrix: dask.array.Array) -> None:
    """A matrix of regular chunks, each written by one task."""
    import zarr

    array = zarr.create_array(
        store,
        shape=matrix.shape,
        dtype=matrix.dtype,
        chunks=tuple(map(int, matrix.chunksize)),
        compressors=None,
        attributes=MARK,
    )
    graph = Graph(matrix.__dask_graph__())
    tasks = [
        graph.add(_write, array, place, TaskRef((matrix.name, *place)), count=1)
        for place in np.ndindex(matrix.numblocks)
    ]
    with Stage("Gram", len(tasks), "blocks") as stage:
        graph.compute(tasks, stage)
    if array.nchunks_initialized != len(tasks):
        raise InputError("The workers wrote where this process cannot see. Use shared storage.")


def _write(array: "zarr.Array", place: tuple[int, ...], block: np.ndarray) -> None:
    array.with_config({"write_empty_chunks": True}).blocks[place] = block
