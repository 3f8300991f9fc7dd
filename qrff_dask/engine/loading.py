"""Arrays on disk, from which each task reads its own rows: HDF5, Zarr and memory maps."""

import mmap
import os
import sys
from typing import Any

import numpy as np

from qrff_dask.aliases import Data
from qrff_dask.engine.rows import InMemory, Loadable, Rows, is_instance
from qrff_dask.engine.scheduler import local_memory, runs_here
from qrff_dask.errors import InputError
from qrff_dask.facts import size_text

_PATH_DRIVERS = ("sec2", "stdio", "windows", "direct")
_MEMORY_SHARE = 0.25  # Of this process's, for a dataset that no other process can open.


def is_loadable(array: Data) -> bool:
    if isinstance(array, np.memmap):
        return bool(isinstance(array.base, mmap.mmap) and array.filename and array.mode != "c")
    return is_instance(array, "h5py", "Dataset") or is_instance(array, "zarr", "Array")


def loadable_rows(array: Data) -> Rows:
    load: Any
    origin: object
    if isinstance(array, np.memmap):
        order = "C" if array.flags.c_contiguous else "F"
        load = _read_mapped
        origin = (array.filename, array.dtype, "r", array.offset, array.shape, order)
    elif is_instance(array, "zarr", "Array"):
        load, origin = _read_range, _anchored(array)
    elif path := _hdf5_path(array):
        load, origin = _read_hdf5, (path, array.name)
    elif runs_here():
        load, origin = _read_range, array
    elif array.nbytes <= _MEMORY_SHARE * local_memory():
        return InMemory.of(array[()])
    else:
        raise InputError(
            f"This HDF5 dataset of {size_text(array.nbytes)} has no path by which other processes "
            "can open it, and is too large to send them. Pass read(path_or_url, array=name)."
        )
    tail = tuple(array.shape[1:])
    return Loadable(n=array.shape[0], tail=tail, dtype=array.dtype, load=load, origin=origin)


def _hdf5_path(dataset: Data) -> str | None:
    """None for a file object, a file in memory or a dataset without a name."""
    if not dataset:
        raise InputError("This HDF5 dataset's file is closed. Open it again.")
    file = dataset.file
    if file.driver not in _PATH_DRIVERS or not dataset.name or not os.path.isfile(file.filename):
        return None
    if file.mode != "r":
        file.flush()
    return os.path.abspath(file.filename)


def _anchored(array: Data) -> Data:
    """A Zarr array by absolute path, since workers may have another working folder."""
    root = getattr(array.store, "root", None)
    if root is None or os.path.isabs(root):
        return array
    return sys.modules["zarr"].open_array(os.path.abspath(root), path=array.path, mode="r")


def _read_range(array: Data, start: int, stop: int) -> np.ndarray:
    return array[start:stop]


def _read_hdf5(where: tuple[str, str], start: int, stop: int) -> np.ndarray:
    import h5py

    try:
        file = h5py.File(where[0], "r")
    except OSError:  # The caller has it open for writing, and it was flushed.
        file = h5py.File(where[0], "r", locking=False)
    with file:
        return file[where[1]][start:stop]


def _read_mapped(layout: tuple, start: int, stop: int) -> np.ndarray:
    return np.array(np.memmap(*layout)[start:stop])
