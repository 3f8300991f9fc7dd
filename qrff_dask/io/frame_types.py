"""Recognizes the frames of any library, and inspects them without importing one that is unused."""

import math
import re
import sys
from collections.abc import Hashable, Sequence
from typing import Any, TypeAlias

import numpy as np

from qrff_dask.columns.names import SAVED_INDEX_PATTERN, unique_names
from qrff_dask.engine.rows import is_instance

Frame: TypeAlias = Any
"""A pandas, polars, Arrow or Dask table, or another that narwhals knows."""


def is_pandas(value: object) -> bool:
    return is_instance(value, "pandas", "DataFrame")


def is_dask(value: object) -> bool:
    return is_instance(value, "dask.dataframe", "DataFrame")


def _is_arrow(value: object) -> bool:
    return any(is_instance(value, "pyarrow", name) for name in ("Table", "RecordBatch"))


def is_frame(value: object) -> bool:
    """Return whether a value is a frame. Arrays and plain values do not import narwhals."""
    if is_pandas(value) or is_dask(value) or _is_arrow(value):
        return True
    if hasattr(value, "ndim") or type(value).__module__.startswith(("builtins", "qrff_dask")):
        return False
    import narwhals as nw

    return isinstance(nw.from_native(value, pass_through=True), nw.DataFrame | nw.LazyFrame)


def _as_narwhals(frame: Frame) -> Any:
    """Return a frame that is neither pandas' nor Dask's as a narwhals frame, lazy or not."""
    import narwhals as nw

    if _is_arrow(frame):
        frame = sys.modules["pyarrow"].table(frame).rename_columns(unique_names(frame.column_names))
    return nw.from_native(frame)


def _collect(frame: Frame) -> Any:
    """Return a frame that is neither pandas' nor Dask's as a narwhals frame in memory."""
    frame = _as_narwhals(frame)
    return frame.collect() if hasattr(frame, "collect") else frame


def column_names(frame: Frame) -> list[Hashable]:
    """Return the labels of a frame's columns, which need not be text."""
    if is_pandas(frame) or is_dask(frame):
        return frame.columns.tolist()
    return getattr(frame, "column_names", None) or _as_narwhals(frame).collect_schema().names()


def without_saved_index(frame: Frame) -> Frame:
    """Return the frame without the column that pandas' index becomes in Arrow and in Parquet."""
    if is_pandas(frame) or is_dask(frame):
        return frame
    index = [name for name in column_names(frame) if re.fullmatch(SAVED_INDEX_PATTERN, str(name))]
    return _as_narwhals(frame).drop(index).to_native() if index else frame


def as_arrow(frame: Frame) -> Any:
    """Return a frame that is neither pandas' nor Dask's as an Arrow table of usable types."""
    import narwhals as nw
    import pyarrow as pa

    if not isinstance(frame, pa.Table):
        frame = _collect(frame)
        # Arrow has no integers of 128 bits.
        wide = [c for c in frame.iter_columns() if c.dtype in (nw.Int128, nw.UInt128)]
        frame = frame.with_columns(column.cast(nw.Float64) for column in wide) if wide else frame
        frame = frame.to_arrow()
    for position, kind in enumerate(frame.schema.types):
        if pa.types.is_dictionary(kind) and isinstance(kind.value_type, pa.BaseExtensionType):
            chunks = [chunk.dictionary_decode() for chunk in frame.column(position).chunks]
            column = pa.chunked_array(chunks, kind.value_type)
            frame = frame.set_column(position, frame.column_names[position], column)
    return frame


def is_numeric(frame: Frame) -> bool:
    """Return whether every column holds numbers or booleans, even if as Python objects."""
    if not (is_pandas(frame) or is_dask(frame)):
        import narwhals as nw

        kinds = _as_narwhals(frame).collect_schema().dtypes()
        return all(kind.is_numeric() or kind == nw.Boolean for kind in kinds)
    from pandas.api.types import is_numeric_dtype

    others = [i for i, kind in enumerate(frame.dtypes) if not is_numeric_dtype(kind)]
    if not others:
        return True
    if any(frame.dtypes.iloc[i] != np.dtype(object) for i in others):
        return False
    objects = frame.iloc[:, others]
    try:
        (objects.head(npartitions=1, n=-1) if is_dask(frame) else objects).astype("float64")
    except (TypeError, ValueError):
        return False
    return True


def numeric_values(frame: Frame) -> np.ndarray:
    """Return a numeric frame that is neither pandas' nor Dask's as a matrix, with NaN for null."""
    import narwhals as nw

    frame = _collect(frame)
    all_float32 = all(kind == nw.Float32 for kind in frame.schema.dtypes())
    # The columns are taken by position, because narwhals takes some names for patterns.
    columns = [_as_floats(column, all_float32) for column in frame.iter_columns()]
    if not columns:
        return np.empty((len(frame), 0))
    return np.column_stack(columns)


def _as_floats(column: Any, single: bool) -> np.ndarray:
    import narwhals as nw

    if is_instance(native := column.to_native(), "pyarrow", "ChunkedArray"):
        # Arrow's safe cast refuses to round a large integer.
        return native.cast("float32" if single else "float64", safe=False).to_numpy()
    return column.cast(nw.Float32 if single else nw.Float64).to_numpy()


def python_rows(frame: Frame, max_cells: int) -> Sequence[Sequence[object]] | None:
    """Return the rows as Python values, or None if the frame is lazy or has too many cells."""
    if is_dask(frame) or not hasattr(frame, "shape") or math.prod(frame.shape) > max_cells:
        return None
    if is_pandas(frame):
        return frame.to_numpy(object).tolist()
    try:
        return _as_narwhals(frame).rows()
    except (OverflowError, ValueError):  # Python's own types cannot hold some times.
        return None
