"""Turning the arrays that a caller passes into `Rows`, without reading those that are lazy."""

import math
import mmap
import os
import sys
from dataclasses import replace
from typing import Any

import numpy as np
from dask.highlevelgraph import HighLevelGraph
from dask.typing import Key

from qrff_dask import limits
from qrff_dask.aliases import Data, Values
from qrff_dask.engine.dask_internals import local_memory
from qrff_dask.engine.rows import (
    DaskRows,
    InMemoryRows,
    LoadableRows,
    Rows,
    as_row_array,
    is_instance,
    is_pydata_sparse,
    is_sparse,
)
from qrff_dask.engine.scheduler import runs_in_this_process
from qrff_dask.errors import InputError
from qrff_dask.formatting import size_text

# An HDF5 file that is open with one of these drivers can be opened again by its path.
_HDF5_PATH_DRIVERS = ("sec2", "stdio", "windows", "direct")
# A dataset that workers cannot open is loaded if it needs at most this fraction of the memory.
_MAX_LOADED_FRACTION = 0.25


def is_dask_array(value: object) -> bool:
    return is_instance(value, "dask.array", "Array")


def is_dask_frame(value: object) -> bool:
    """Return whether `value` is a Dask DataFrame or Series."""
    return is_instance(value, "dask.dataframe", "DataFrame", "Series")


def is_lazy(value: Data) -> bool:
    """Return whether tasks have to compute or read `value`."""
    if isinstance(value, Rows):
        return not isinstance(value, InMemoryRows)
    return is_dask_array(value) or is_dask_frame(value) or _is_on_disk(value)


def unwrapped(value: Data) -> Data:
    """Return the array inside an xarray, which may be lazy, and pydata/sparse's as SciPy's."""
    if is_instance(value, "xarray", "DataArray", "Variable"):
        value = value.data
    return as_row_array(value) if is_pydata_sparse(value) else value


def require_rows(n: int | None) -> None:
    if n == 0:
        raise InputError("The input is empty: it has 0 rows, and at least 1 is required.")


def matrix_rows(X: Data, names: tuple[str, ...] | None = None) -> Rows:
    """Return X as rows of numbers. Only its shape and type are checked here, not its values."""
    if isinstance(X, Rows):
        return X
    if _is_numpy_matrix(X):  # This shortcut keeps the prediction of a single row quick.
        rows: Rows = InMemoryRows.from_array(X, names)
    else:
        rows = replace(_convert_matrix(unwrapped(X)), names=names)
    limits.within("columns", rows.row_shape[0], limits.COLUMNS, "Select or hash the columns first.")
    return rows


def aligned_rows(values: Values, n: int, name: str) -> Rows:
    """Return targets or weights as counted rows, and check that they match the `n` rows of X."""
    if is_pydata_sparse(values):
        values = values.todense()
    values = _frame_to_dask_array(values) if is_dask_frame(values) else unwrapped(values)
    rows = values if isinstance(values, Rows) else _lazy_rows(values)
    if is_sparse(values) or (rows and rows.sparse):
        raise InputError(f"{name} must be dense, got a sparse matrix. Use {name}.toarray().")
    if rows is None:
        is_lazy_frame = is_instance(values, "polars", "LazyFrame")
        array = np.asarray(values.collect() if is_lazy_frame else values)
        if array.ndim == 0:
            raise InputError(f"{name} must have a value for each row, got {values!r}.")
        rows = InMemoryRows.from_array(array)
    if len(rows.row_shape) > 1 or rows.row_shape == (0,):
        raise InputError(f"{name} must be 1-D or 2-D, got shape {(rows.n, *rows.row_shape)}.")
    rows = rows.counted()
    if rows.n != n:
        raise InputError(
            f"X has {n:,} rows but {name} has {rows.n:,}: inconsistent numbers of samples. "
            f"Give {name} one entry for each row."
        )
    return rows


def frame_partitions(frame: Data) -> tuple[HighLevelGraph, list[Key]]:
    """Return a Dask frame's optimized graph, and the key of each of its partitions."""
    frame = frame.optimize()
    keys = list(frame.__dask_keys__())
    return HighLevelGraph.from_collections(keys[0][0], frame.__dask_graph__()), keys


def _is_numpy_matrix(X: Data) -> bool:
    """Return whether X is a plain array of numbers that needs no conversion or further check."""
    return type(X) is np.ndarray and X.ndim == 2 and X.size > 0 and X.dtype.kind in "biuf"


def _convert_matrix(X: Data) -> Rows:
    if isinstance(X, str | os.PathLike):
        raise InputError(
            f"Expected rows of numbers, got the path {os.fspath(X)!r}. Open it first, with "
            "read(path) for a data file or open_codes(path) for a store."
        )
    if is_instance(X, "pandas", "DataFrame") or is_instance(X, "dask.dataframe", "DataFrame"):
        X = _frame_to_numbers(X)
    rows = _lazy_rows(X) or InMemoryRows.from_array(X if _is_numpy_matrix(X) else _check_array(X))
    if len(rows.row_shape) != 1 or rows.row_shape == (0,):
        raise InputError(
            f"X must have rows and at least one column, got shape {(rows.n, *rows.row_shape)}. "
            "Reshape your data to (rows, columns)."
        )
    if rows.dtype.kind not in "biufO":
        raise InputError(f"X must hold real numbers, got {rows.dtype}. Convert it first.")
    require_rows(rows.n)
    return rows


def _check_array(X: Data) -> Data:
    """Return X as scikit-learn would convert it, with NaN for any masked values."""
    from sklearn.utils import check_array

    try:
        X = np.ma.filled(X.astype(float), np.nan) if np.ma.is_masked(X) else X
        return check_array(X, accept_sparse="csr", ensure_all_finite=False, ensure_min_samples=0)
    except ValueError as error:
        if isinstance(X, list) or (isinstance(X, np.ndarray) and X.ndim):
            require_rows(len(X))
        raise InputError(f"X must be a matrix of real numbers. {error}") from None


def _frame_to_numbers(frame: Data) -> Data:
    if not all(isinstance(d, np.dtype) and d.kind in "iufc" for d in frame.dtypes):
        try:
            frame = frame.astype("float64")
        except (TypeError, ValueError) as error:
            raise InputError(f"X must hold numbers ({error}). Drop or encode the text.") from None
    return frame.to_dask_array() if is_dask_frame(frame) else frame.to_numpy()


def _frame_to_dask_array(frame: Data) -> Data:
    """Return a Dask frame or series as a Dask array, in which text and categories are objects."""
    dtypes = list(frame.dtypes) if frame.ndim == 2 else [frame.dtype]
    if all(isinstance(dtype, np.dtype) for dtype in dtypes):
        return frame.to_dask_array()
    meta = np.empty((0, len(dtypes)) if frame.ndim == 2 else (0,), object)
    return frame.map_partitions(np.asarray, dtype=object, meta=meta, enforce_metadata=False)


def _lazy_rows(X: Data) -> Rows | None:
    """Return the rows of a Dask array or of an array on disk, and None for anything else."""
    if is_dask_array(X) and X.ndim:
        if any(math.isnan(size) for size in X.shape[1:]):
            raise InputError("The number of columns is unknown. Call compute_chunk_sizes() first.")
        X = X.rechunk(dict.fromkeys(range(1, X.ndim), -1)) if math.prod(X.numblocks[1:]) > 1 else X
        return DaskRows.from_array(X)
    return _rows_on_disk(X) if _is_on_disk(X) and X.ndim else None


def _is_on_disk(array: Data) -> bool:
    if isinstance(array, np.memmap):
        # A view of a memory map, or one that is copied on write, may differ from its file.
        return bool(isinstance(array.base, mmap.mmap) and array.filename and array.mode != "c")
    return is_instance(array, "h5py", "Dataset") or is_instance(array, "zarr", "Array")


def _rows_on_disk(array: Data) -> Rows:
    """Return the rows of a memory map, a Zarr array or an HDF5 dataset, for tasks to read."""
    load: Any
    origin: object
    if isinstance(array, np.memmap):
        order = "C" if array.flags.c_contiguous else "F"
        load = _read_memmap
        origin = (array.filename, array.dtype, "r", array.offset, array.shape, order)
    elif is_instance(array, "zarr", "Array"):
        load, origin = _read_slice, _zarr_by_absolute_path(array)
    elif path := _hdf5_path(array):
        load, origin = _read_hdf5, (path, array.name)
    elif runs_in_this_process():
        load, origin = _read_slice, array
    elif array.nbytes <= _MAX_LOADED_FRACTION * local_memory():
        return InMemoryRows.from_array(array[()])
    else:
        raise InputError(
            f"This HDF5 dataset of {size_text(array.nbytes)} has no path by which other processes "
            "can open it, and is too large to send them. Pass read(path_or_url, array=name)."
        )
    n, shape = array.shape[0], tuple(array.shape[1:])
    return LoadableRows(n=n, row_shape=shape, dtype=array.dtype, load=load, origin=origin)


def _hdf5_path(dataset: Data) -> str | None:
    """Return the path by which a task can open a dataset, or None if there is no such path."""
    if not dataset:
        raise InputError("This HDF5 dataset's file is closed. Open it again.")
    file = dataset.file
    if not (file.driver in _HDF5_PATH_DRIVERS and dataset.name and os.path.isfile(file.filename)):
        return None
    if file.mode != "r":
        file.flush()
    return os.path.abspath(file.filename)


def _zarr_by_absolute_path(array: Data) -> Data:
    """Open a Zarr array again if its path is relative, since workers may be in another folder."""
    root = getattr(array.store, "root", None)
    if root is None or os.path.isabs(root):
        return array
    return sys.modules["zarr"].open_array(os.path.abspath(root), path=array.path, mode="r")


def _read_slice(array: Data, start: int, stop: int) -> np.ndarray:
    return array[start:stop]


def _read_hdf5(path_and_name: tuple[str, str], start: int, stop: int) -> np.ndarray:
    import h5py

    path, name = path_and_name
    try:
        file = h5py.File(path, "r")
    except OSError:  # The caller has the file open for writing, and it has been flushed.
        file = h5py.File(path, "r", locking=False)
    with file:
        return file[name][start:stop]


def _read_memmap(arguments: tuple, start: int, stop: int) -> np.ndarray:
    return np.array(np.memmap(*arguments)[start:stop])
