"""Whatever a caller passes as X or y, seen as `Rows`."""

import math
import mmap
import os
import sys
from typing import Any

import dask.array
import dask.core
import numpy as np
import pandas as pd
import scipy.sparse
from sklearn.utils import check_array

from qrff_dask import limits
from qrff_dask.engine.rows import Chunked, InMemory, Loadable, Rows
from qrff_dask.errors import InputError


def matrix_rows(X: Any) -> Rows:
    """X as rows of numbers. Nothing lazy is read; values are checked where they are used."""
    if isinstance(X, Rows):
        return X
    if isinstance(X, str | os.PathLike):
        raise InputError(
            f"Expected rows of numbers, got the path {os.fspath(X)!r}. Open it first, with "
            "read(path) for a data file or open_codes(path) for a store."
        )
    names = None
    if _is(X, "pandas", "DataFrame") or _is(X, "dask.dataframe", "DataFrame"):
        if all(isinstance(name, str) for name in X.columns):
            names = tuple(X.columns)
        X = _frame_values(X)
    rows = _lazy_rows(X, names) or _matrix_in_memory(X, names)
    if len(rows.tail) != 1 or rows.tail == (0,):
        raise InputError(
            f"X must have rows and at least one column, got shape {(rows.n, *rows.tail)}. "
            "Reshape your data to (rows, columns)."
        )
    if rows.dtype.kind not in "biufO":
        raise InputError(f"X must hold real numbers, got {rows.dtype}. Convert it first.")
    limits.within("columns", rows.tail[0], limits.COLUMNS, "Select or hash the columns first.")
    require_rows(rows.n)
    return rows


def require_rows(n: int | None) -> None:
    if n == 0:
        raise InputError("The input is empty: it has 0 rows, and at least 1 is required.")


def companion_rows(values: Any, n: int, name: str) -> Rows:
    """Targets or weights, counted, with one row for each of X's `n`."""
    if _is(values, "dask.dataframe", "Series") or _is(values, "dask.dataframe", "DataFrame"):
        values = values.to_dask_array()
    if scipy.sparse.issparse(values):
        raise InputError(f"{name} must be dense, got a sparse matrix. Use {name}.toarray().")
    rows = values if isinstance(values, Rows) else _lazy_rows(values, None)
    if rows is None:
        array = np.asarray(values)
        if array.ndim == 0:
            raise InputError(f"{name} must have a value for each row, got {values!r}.")
        rows = _in_memory(array, None)
    if len(rows.tail) > 1 or rows.tail == (0,):
        raise InputError(f"{name} must be 1-D or 2-D, got shape {(rows.n, *rows.tail)}.")
    rows = rows.counted()
    if rows.n != n:
        raise InputError(
            f"X has {n:,} rows but {name} has {rows.n:,}: inconsistent numbers of samples. "
            f"Give {name} one entry for each row."
        )
    return rows


def _is(value: Any, module: str, name: str) -> bool:
    """isinstance, without importing a library that the caller does not use."""
    return module in sys.modules and isinstance(value, getattr(sys.modules[module], name))


def _frame_values(frame: Any) -> Any:
    for name, dtype in frame.dtypes.items():
        if not pd.api.types.is_numeric_dtype(dtype) and dtype != np.dtype(object):
            raise InputError(
                f"Column {name!r} holds {dtype}, not numbers. Drop or encode it, or load the file "
                "with read(), which encodes text and dates."
            )
    if not all(isinstance(d, np.dtype) and d.kind in "iufc" for d in frame.dtypes):
        try:
            frame = frame.astype("float64")
        except (TypeError, ValueError) as error:
            raise InputError(f"X must hold numbers ({error}). Drop or encode the text.") from None
    return frame.to_numpy() if isinstance(frame, pd.DataFrame) else frame.to_dask_array()


def _matrix_in_memory(X: Any, names: tuple[str, ...] | None) -> Rows:
    try:
        if not (type(X) is np.ndarray and X.dtype.kind in "biuf" and X.ndim == 2 and X.size):
            X = np.ma.filled(X.astype(float), np.nan) if np.ma.is_masked(X) else X
            X = check_array(X, accept_sparse="csr", ensure_all_finite=False, ensure_min_samples=0)
    except ValueError as error:
        require_rows(0 if isinstance(X, list | np.ndarray) and np.size(X[:1]) == len(X) == 0 else 1)
        raise InputError(f"X must be a matrix of real numbers. {error}") from None
    return _in_memory(X, names)


def _in_memory(array: Any, names: tuple[str, ...] | None) -> Rows:
    sparse = scipy.sparse.issparse(array)
    n, *tail = array.shape
    return InMemory(
        n=n, tail=tuple(tail), dtype=array.dtype, sparse=sparse, names=names, array=array
    )


def _lazy_rows(X: Any, names: tuple[str, ...] | None) -> Rows | None:
    if isinstance(X, dask.array.Array) and X.ndim:
        if any(math.isnan(size) for size in X.shape[1:]):
            raise InputError("The number of columns is unknown. Call compute_chunk_sizes() first.")
        X = X.rechunk(dict.fromkeys(range(1, X.ndim), -1)) if math.prod(X.numblocks[1:]) > 1 else X
        return Chunked(
            n=None if math.isnan(X.shape[0]) else X.shape[0],
            tail=X.shape[1:],
            dtype=X.dtype,
            sparse=scipy.sparse.issparse(dask.array.utils.meta_from_array(X)),
            names=names,
            graph=dict(X.__dask_graph__()),
            keys=list(dask.core.flatten(X.__dask_keys__())),
            sizes=X.chunks[0],
        )
    load: Any
    if _is(X, "h5py", "Dataset"):
        load, origin = _read_hdf5, (os.path.abspath(X.file.filename), X.name)
    elif _is(X, "zarr", "Array"):
        load, origin = _read_zarr, _anchored(X)
    elif (
        isinstance(X, np.memmap) and isinstance(X.base, mmap.mmap) and X.filename and X.mode != "c"
    ):
        order = "C" if X.flags.c_contiguous else "F"
        layout: Any = (X.filename, X.dtype, "r", X.offset, X.shape, order)
        load, origin = _read_mapped, layout
    else:
        return None
    return Loadable(n=X.shape[0], tail=tuple(X.shape[1:]), dtype=X.dtype, load=load, origin=origin)


def _anchored(array: Any) -> Any:
    """A Zarr array by absolute path, since workers may have another working folder."""
    root = getattr(array.store, "root", None)
    if root is None or os.path.isabs(root):
        return array
    return sys.modules["zarr"].open_array(os.path.abspath(root), path=array.path, mode="r")


def _read_zarr(array: Any, start: int, stop: int) -> np.ndarray:
    return array[start:stop]


def _read_hdf5(where: tuple[str, str], start: int, stop: int) -> np.ndarray:
    import h5py

    with h5py.File(where[0], "r") as file:
        return file[where[1]][start:stop]


def _read_mapped(layout: tuple, start: int, stop: int) -> np.ndarray:
    return np.array(np.memmap(*layout)[start:stop])
