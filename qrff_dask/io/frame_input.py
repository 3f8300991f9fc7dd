"""Opens a frame as an input. One in memory is cut into spans, and a Dask frame's are partitions."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from dask.task_spec import TaskRef

from qrff_dask import limits
from qrff_dask.columns import inputs
from qrff_dask.columns.inputs import LoadedSpan, LoadRequest, Origin, ReadRequest, Span, SplitInput
from qrff_dask.columns.kinds.number import SAVED_INDEX
from qrff_dask.columns.messages import FeatureNotice, listed, option_hint
from qrff_dask.columns.names import find_columns
from qrff_dask.engine.inputs import frame_partitions
from qrff_dask.engine.rows import split_range
from qrff_dask.io.arrow_input import ArrowInput, as_column, flattened, infer_layout, serialized
from qrff_dask.io.frame_types import Frame, as_arrow, column_names, is_dask, is_pandas

_CELL_BYTES = 8  # A cell takes this much as a typed column.


class FrameOrigin(str, Origin):
    """A frame's name in messages. Its size counts as unknown, so that its parts are not cached."""


@dataclass(frozen=True, kw_only=True)
class InMemoryFrameInput(ArrowInput):
    """A frame in memory. A span is its first row's index, and its rows as a flat Arrow table."""

    in_memory = True

    def load(self, span: Span, wanted: LoadRequest) -> LoadedSpan:
        return LoadedSpan(len(span[1]), self.columns_of(span, wanted.columns, span[1]))

    def name_row(self, span: Span, row: int) -> str:
        return f"{self.origin}, row {span[0] + row:,} (from 0)"


@dataclass(frozen=True, kw_only=True)
class DaskFrameInput(ArrowInput):
    """A Dask frame. A span is a reference to a partition, which becomes that partition in a task.

    `fields` are the names of the flattened fields, and `levels` are the positions of the levels of
    the index that count as columns.
    """

    fields: tuple[str, ...]
    levels: tuple[int, ...]

    def load(self, span: Span, wanted: LoadRequest) -> LoadedSpan:
        table = _from_pandas(span, self.levels)
        fields = table.columns
        if tuple(table.column_names) != self.fields:  # Its dictionaries have other keys.
            found = dict(zip(table.column_names, fields, strict=True))
            fields = [found.get(name, pa.nulls(len(span))) for name in self.fields]
        return LoadedSpan(len(span), self.columns_of(span, wanted.columns, fields))

    def name_row(self, span: Span, row: int) -> str:
        where = "a partition" if is_pandas(span) else f"partition {span.key[-1]}"
        return f"{self.origin}, row {row:,} (from 0) of {where}"


def open_frame(
    frame: Frame, request: ReadRequest, *, label: str = "The frame", copy: bool = True
) -> SplitInput:
    """Return a frame as an input. With `copy`, later changes to the frame do not reach it."""
    if is_dask(frame):
        levels = _wanted_levels(frame, request)
        # Only the values of a column of objects show what it holds.
        objects = any(kind == np.dtype(object) for kind in frame.dtypes)
        first = frame.get_partition(0).compute() if objects else _empty_like(frame)
        table = _from_pandas(first, levels)
        attributes = _input_attributes(frame, table, request, label)
        graph, keys = frame_partitions(frame)
        lazy = DaskFrameInput(**attributes, fields=tuple(table.column_names), levels=levels)
        return SplitInput(lazy, [TaskRef(key) for key in keys], graph)
    if is_pandas(frame):
        table = _from_pandas(frame, _wanted_levels(frame, request))
    else:
        table = flattened(as_arrow(frame))
    input = InMemoryFrameInput(**_input_attributes(frame, table, request, label))
    height = max(1, inputs.CHUNK_BYTES // (_CELL_BYTES * max(1, len(input.names))))
    spans = [(start, table[start:stop]) for start, stop in split_range(0, len(table), height)]
    if copy:  # A slice would also carry its whole parent to a worker.
        spans = [(start, pa.ipc.open_stream(serialized(rows)).read_all()) for start, rows in spans]
    return SplitInput(input, spans)


def _input_attributes(
    frame: Frame, table: pa.Table, request: ReadRequest, label: str
) -> dict[str, Any]:
    """Return the attributes of a frame's input. `table` has its columns as Arrow fields."""
    remedy = "Pass the frame as an array."
    limits.within("columns", table.num_columns, inputs.MAX_TABLE_COLUMNS, remedy)
    trained = request.trained.names if request.trained else None
    layout = infer_layout(table.schema, lambda i: [table.column(i)], trained)
    names = layout["names"]
    if len(names) > 1 and table.column_names[0] in ("", "Unnamed: 0"):
        layout["ignored"][0] = SAVED_INDEX
    labels, types = column_names(frame), table.schema.types
    return layout | {
        "origin": FrameOrigin(label),
        "format": "frame",
        "decimal": request.options.decimal or ".",
        "named": labels != list(range(len(labels))) or len(names) != len(labels),
        "markers": request.markers,
        "categorical_dtypes": frozenset(
            position
            for position, source in enumerate(layout["sources"])
            if pa.types.is_dictionary(types[source.field])
        ),
        "notices": () if request.trained else _notices(frame, table, names, request),
    }


def _notices(frame: Frame, table: pa.Table, names: Sequence[str], request: ReadRequest) -> tuple:
    """Return notices about categories that are read as numbers, and about an unused index."""
    asked = {name for column in request.named_columns for name in find_columns(column, names)}
    coded = [
        field
        for field in table.schema
        if pa.types.is_dictionary(field.type)
        and pa.types.is_primitive(field.type.value_type)
        and field.type.value_type not in (pa.bool_(), pa.null())
        and field.name not in asked
    ]
    notices = []
    if coded:
        named = [field.name for field in coded]
        # A learned map takes such numbers as categories, but it takes dates as times all the same.
        kind = str if any(pa.types.is_temporal(f.type.value_type) for f in coded) else FeatureNotice
        notices.append(
            kind(
                f"The categories of {listed(named)} are numbers or dates, and were read as such, "
                "as from a file. To keep them categories, use read() with "
                f"{option_hint('categorical', named)}."
            )
        )
    if levels := [name for name in _level_names(frame) if name and name not in names]:
        notices.append(f"Left out the index {listed(levels)}. To use it, call reset_index().")
    return tuple(notices)


def _empty_like(frame: Frame) -> pd.DataFrame:
    from dask.dataframe.utils import make_meta

    return make_meta(frame)


def _level_names(frame: Frame) -> list[str]:
    """Return the names of the levels of a frame's index, with "" for a level without one."""
    if not (is_pandas(frame) or is_dask(frame)):
        return []
    index = (_empty_like(frame) if is_dask(frame) else frame).index
    return ["" if name is None else str(name) for name in index.names]


def _wanted_levels(frame: Frame, request: ReadRequest) -> tuple[int, ...]:
    """Return the levels of the index that the caller or training names, and so are columns."""
    wanted = set(request.named_columns)
    if trained := request.trained:
        wanted |= {column.name for column in trained.typed_columns} | {trained.target or ""}
    wanted -= {"", *map(str, frame.columns)}
    return tuple(level for level, name in enumerate(_level_names(frame)) if name in wanted)


def _from_pandas(frame: pd.DataFrame, levels: Sequence[int]) -> pa.Table:
    """Convert a frame to Arrow. Arrow's own way refuses repeated names and mixed values."""
    series = [column for _, column in frame.items()]
    series += [frame.index.get_level_values(level).to_series() for level in levels]
    names = [str(column.name) for column in series]
    return flattened(pa.table([_from_series(column) for column in series], names=names))


def _from_series(series: pd.Series) -> pa.Array:
    if isinstance(series.dtype, pd.CategoricalDtype):
        values = _from_series(series.cat.categories.to_series())
        codes = series.cat.codes.to_numpy()
        if isinstance(values, pa.ChunkedArray):
            values = values.combine_chunks()
        return pa.DictionaryArray.from_arrays(pa.array(codes, mask=codes < 0), values)
    if isinstance(series.dtype, pd.PeriodDtype):
        series = series.dt.to_timestamp()
    elif isinstance(series.dtype, pd.SparseDtype):
        series = series.sparse.to_dense()
    if series.dtype != np.dtype(object) and not isinstance(series.dtype, pd.IntervalDtype):
        try:
            return pa.array(series, from_pandas=True)
        except (pa.ArrowException, TypeError, ValueError):
            pass
    cells = zip(series.tolist(), series.isna().tolist(), strict=True)
    return as_column([None if null else value for value, null in cells])
