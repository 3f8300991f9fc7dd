"""Telling frames of any library from other data, and looking at them without converting them."""

import re
import sys
from collections.abc import Hashable, Sequence
from typing import Any, TypeAlias

import numpy as np

from qrff_dask.columns.names import INDEX_COLUMN, distinct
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
    if is_pandas(value) or is_dask(value) or _is_arrow(value):
        return True
    if hasattr(value, "ndim") or type(value).__module__.startswith(("builtins", "qrff_dask")):
        return False
    import narwhals as nw

    return isinstance(nw.from_native(value, pass_through=True), nw.DataFrame | nw.LazyFrame)


def bridged(frame: Frame) -> Any:
    """A narwhals frame, lazy or not, of one that is neither pandas' nor Dask's."""
    import narwhals as nw

    if _is_arrow(frame):
        frame = sys.modules["pyarrow"].table(frame).rename_columns(distinct(frame.column_names))
    return nw.from_native(frame)


def collected(frame: Frame) -> Any:
    """As `bridged`, with the rows in memory."""
    frame = bridged(frame)
    return frame.collect() if hasattr(frame, "collect") else frame


def column_names(frame: Frame) -> list[Hashable]:
    """As the frame has them, so not always as text."""
    if is_pandas(frame) or is_dask(frame):
        return frame.columns.tolist()
    return getattr(frame, "column_names", None) or bridged(frame).collect_schema().names()


def without_saved_index(frame: Frame) -> Frame:
    """pandas' index becomes a column in Arrow, and in what is read from its Parquet files."""
    if is_pandas(frame) or is_dask(frame):
        return frame
    index = [name for name in column_names(frame) if re.fullmatch(INDEX_COLUMN, str(name))]
    return bridged(frame).drop(index).to_native() if index else frame


def as_arrow(frame: Frame) -> Any:
    """A frame that is neither pandas' nor Dask's, in types that Arrow can carry."""
    import narwhals as nw
    import pyarrow as pa

    if not isinstance(frame, pa.Table):
        frame = collected(frame)
        wide = [
            column for column in frame.iter_columns() if column.dtype in (nw.Int128, nw.UInt128)
        ]
        frame = frame.with_columns(column.cast(nw.Float64) for column in wide) if wide else frame
        frame = frame.to_arrow()
    for place, kind in enumerate(frame.schema.types):
        if pa.types.is_dictionary(kind) and isinstance(kind.value_type, pa.BaseExtensionType):
            chunks = [chunk.dictionary_decode() for chunk in frame.column(place).chunks]
            column = pa.chunked_array(chunks, kind.value_type)
            frame = frame.set_column(place, frame.column_names[place], column)
    return frame


def is_numeric(frame: Frame) -> bool:
    """Whether every column holds numbers or booleans, be it as Python objects."""
    if not (is_pandas(frame) or is_dask(frame)):
        import narwhals as nw

        kinds = bridged(frame).collect_schema().dtypes()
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
    """The matrix of a numeric frame that is neither pandas' nor Dask's, with NaN for null."""
    import narwhals as nw

    frame = collected(frame)
    single = all(kind == nw.Float32 for kind in frame.schema.dtypes())
    # By position: narwhals takes some names for patterns.
    columns = [c.cast(nw.Float32 if single else nw.Float64) for c in frame.iter_columns()]
    if not columns:
        return np.empty((len(frame), 0))
    return np.column_stack([column.to_numpy() for column in columns])


def python_rows(frame: Frame, most: int) -> Sequence[Sequence[object]] | None:
    """The rows as Python values, if the frame is in memory and has at `most` so many cells."""
    if is_dask(frame) or not hasattr(frame, "shape") or frame.shape[0] * frame.shape[1] > most:
        return None
    if is_pandas(frame):
        return frame.to_numpy(object).tolist()
    try:
        return bridged(frame).rows()
    except (OverflowError, ValueError):  # Times that Python's own cannot hold.
        return None
