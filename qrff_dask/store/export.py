"""Writing results for other programs, so that a file is either the old one or the whole new one."""

import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import IO, Any

import dask.array
import numpy as np
import zarr
from dask.task_spec import TaskRef

from qrff_dask.engine.events import Stage
from qrff_dask.engine.graph import Graph
from qrff_dask.errors import InputError
from qrff_dask.facts import size_text
from qrff_dask.store.documents import attributes_at
from qrff_dask.store.location import Local, locate

MARK: dict[str, Any] = {"format": "qrff-results"}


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


@contextmanager
def _aside(path: str, options: dict[str, Any]) -> Iterator[Any]:
    """A place beside `path` that takes its name if the block ends well."""
    location = locate(path, options)
    aside = location.sibling(f".{uuid.uuid4().hex[:8]}.partial")
    try:
        if isinstance(location, Local):
            os.makedirs(os.path.dirname(location.url), exist_ok=True)
        yield aside
        if aside.size("") is not None:
            location._files.mv(aside.url, location.url)
        elif isinstance(location, Local):
            location.remove()
            os.rename(aside.url, location.url)
        else:
            location.take_over(aside)
    finally:
        with suppress(OSError):
            aside.remove()


@contextmanager
def replacing_file(path: str, options: dict[str, Any]) -> Iterator[IO[bytes]]:
    if os.path.isdir(path):
        raise InputError(f"{path} is a folder, so it is left alone. Choose another path.")
    with _aside(path, options) as aside, aside._files.open(aside.url, "wb") as file:
        yield file


@contextmanager
def replacing_zarr(path: str, options: dict[str, Any]) -> Iterator[Any]:
    """A Zarr store to create one array or group in, with `MARK` as its attributes.

    It replaces an earlier result, and nothing else.
    """
    location = locate(path, options)
    if location.names() and attributes_at(location, "zarr.json") != MARK:
        raise InputError(f"{path} exists and is not an earlier result. Choose another path.")
    with _aside(path, options) as aside:
        if isinstance(aside, Local):
            yield zarr.storage.LocalStore(aside.url)
        else:
            yield zarr.storage.FsspecStore.from_url(aside.url, storage_options=options)


def write_matrix(store: Any, matrix: dask.array.Array) -> None:
    """A matrix of regular chunks, each written by one task."""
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


def _write(array: Any, place: tuple[int, ...], block: np.ndarray) -> None:
    array.with_config({"write_empty_chunks": True}).blocks[place] = block
