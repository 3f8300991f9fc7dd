"""Whatever array a caller passes as X or y, seen as `Rows`."""

import math
import os
from dataclasses import replace

import numpy as np
from dask.core import flatten
from dask.highlevelgraph import HighLevelGraph
from dask.typing import Key

from qrff_dask import limits
from qrff_dask.aliases import Data, Values
from qrff_dask.engine.chunked import Chunked, from_pydata
from qrff_dask.engine.loading import is_loadable, loadable_rows
from qrff_dask.engine.ordering import is_dask_frame
from qrff_dask.engine.rows import InMemory, Rows, is_instance, is_sparse
from qrff_dask.errors import InputError


def unwrapped(value: Data) -> Data:
    """The array inside an xarray, which may be lazy, and pydata/sparse as SciPy's."""
    if any(is_instance(value, "xarray", name) for name in ("DataArray", "Variable")):
        value = value.data
    return from_pydata(value) if is_instance(value, "sparse", "SparseArray") else value


def is_lazy(value: Data) -> bool:
    """Whether tasks have to compute or read it."""
    if isinstance(value, Rows):
        return not isinstance(value, InMemory)
    return is_instance(value, "dask.array", "Array") or is_dask_frame(value) or is_loadable(value)


def matrix_rows(X: Data, names: tuple[str, ...] | None = None) -> Rows:
    """X as rows of numbers. Nothing lazy is read; values are checked where they are used."""
    if isinstance(X, Rows):
        return X
    if type(X) is np.ndarray and X.ndim == 2 and X.size and X.dtype.kind in "biuf":
        rows: Rows = InMemory(n=len(X), tail=X.shape[1:], dtype=X.dtype, names=names, array=X)
    else:
        rows = replace(_any_matrix(unwrapped(X)), names=names)
    limits.within("columns", rows.tail[0], limits.COLUMNS, "Select or hash the columns first.")
    return rows


def require_rows(n: int | None) -> None:
    if n == 0:
        raise InputError("The input is empty: it has 0 rows, and at least 1 is required.")


def companion_rows(values: Values, n: int, name: str) -> Rows:
    """Targets or weights, counted, with one row for each of X's `n`."""
    if is_instance(values, "sparse", "SparseArray"):
        values = values.todense()
    values = _dask_values(values) if is_dask_frame(values) else unwrapped(values)
    rows = values if isinstance(values, Rows) else _lazy_rows(values)
    if is_sparse(values) or (rows and rows.sparse):
        raise InputError(f"{name} must be dense, got a sparse matrix. Use {name}.toarray().")
    if rows is None:
        array = np.asarray(
            values.collect() if is_instance(values, "polars", "LazyFrame") else values
        )
        if array.ndim == 0:
            raise InputError(f"{name} must have a value for each row, got {values!r}.")
        rows = InMemory.of(array)
    if len(rows.tail) > 1 or rows.tail == (0,):
        raise InputError(f"{name} must be 1-D or 2-D, got shape {(rows.n, *rows.tail)}.")
    rows = rows.counted()
    if rows.n != n:
        raise InputError(
            f"X has {n:,} rows but {name} has {rows.n:,}: inconsistent numbers of samples. "
            f"Give {name} one entry for each row."
        )
    return rows


def partitions(frame: Data) -> tuple[HighLevelGraph, list[Key]]:
    """A Dask frame's graph, and the key of each partition."""
    frame = frame.optimize()
    keys = list(flatten(frame.__dask_keys__()))
    return HighLevelGraph.from_collections(keys[0][0], frame.__dask_graph__()), keys


def _any_matrix(X: Data) -> Rows:
    if isinstance(X, str | os.PathLike):
        raise InputError(
            f"Expected rows of numbers, got the path {os.fspath(X)!r}. Open it first, with "
            "read(path) for a data file or open_codes(path) for a store."
        )
    if is_instance(X, "pandas", "DataFrame") or is_instance(X, "dask.dataframe", "DataFrame"):
        X = _frame_values(X)
    rows = _lazy_rows(X) or _matrix_in_memory(X)
    if len(rows.tail) != 1 or rows.tail == (0,):
        raise InputError(
            f"X must have rows and at least one column, got shape {(rows.n, *rows.tail)}. "
            "Reshape your data to (rows, columns)."
        )
    if rows.dtype.kind not in "biufO":
        raise InputError(f"X must hold real numbers, got {rows.dtype}. Convert it first.")
    require_rows(rows.n)
    return rows


def _frame_values(frame: Data) -> Data:
    if not all(isinstance(d, np.dtype) and d.kind in "iufc" for d in frame.dtypes):
        try:
            frame = frame.astype("float64")
        except (TypeError, ValueError) as error:
            raise InputError(f"X must hold numbers ({error}). Drop or encode the text.") from None
    return frame.to_dask_array() if is_dask_frame(frame) else frame.to_numpy()


def _dask_values(frame: Data) -> Data:
    """As NumPy would hold a Dask frame or series: text and categories become objects."""
    dtypes = list(frame.dtypes) if frame.ndim == 2 else [frame.dtype]
    if all(isinstance(dtype, np.dtype) for dtype in dtypes):
        return frame.to_dask_array()
    meta = np.empty((0, *([len(dtypes)] if frame.ndim == 2 else [])), object)
    return frame.map_partitions(np.asarray, dtype=object, meta=meta, enforce_metadata=False)


def _matrix_in_memory(X: Data) -> Rows:
    if type(X) is np.ndarray and X.dtype.kind in "biuf" and X.ndim == 2 and X.size:
        return InMemory.of(X)
    from sklearn.utils import check_array

    try:
        X = np.ma.filled(X.astype(float), np.nan) if np.ma.is_masked(X) else X
        X = check_array(X, accept_sparse="csr", ensure_all_finite=False, ensure_min_samples=0)
    except ValueError as error:
        require_rows(0 if isinstance(X, list | np.ndarray) and np.size(X[:1]) == len(X) == 0 else 1)
        raise InputError(f"X must be a matrix of real numbers. {error}") from None
    return InMemory.of(X)


def _lazy_rows(X: Data) -> Rows | None:
    if is_instance(X, "dask.array", "Array") and X.ndim:
        if any(math.isnan(size) for size in X.shape[1:]):
            raise InputError("The number of columns is unknown. Call compute_chunk_sizes() first.")
        X = X.rechunk(dict.fromkeys(range(1, X.ndim), -1)) if math.prod(X.numblocks[1:]) > 1 else X
        return Chunked.of(X)
    return loadable_rows(X) if is_loadable(X) and X.ndim else None
