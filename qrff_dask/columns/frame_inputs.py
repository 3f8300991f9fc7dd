"""Frames as inputs: those in memory are cut into spans, and Dask's are read by partition."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
from dask.task_spec import TaskRef

from qrff_dask import limits
from qrff_dask.columns import inputs
from qrff_dask.columns.frames import Frame, as_arrow, column_names, is_dask, is_pandas
from qrff_dask.columns.inputs import TABLE_COLUMNS, Divided, Loaded, Span, Wanted
from qrff_dask.columns.kinds.number import SAVED_INDEX
from qrff_dask.columns.matching import lookup
from qrff_dask.columns.nested import Typed, column_of, flattened, layout_of
from qrff_dask.columns.options import spelt
from qrff_dask.columns.request import ReadRequest
from qrff_dask.columns.wording import listed
from qrff_dask.engine.inputs import partitions
from qrff_dask.engine.rows import spans

_CELL_BYTES = 8


class FrameOrigin(NamedTuple):
    label: str
    size: float = math.inf

    def __str__(self) -> str:
        return self.label

    def check(self) -> None:
        """There is no file that could change."""


@dataclass(frozen=True, kw_only=True)
class FrameInMemory(Typed):
    """A span is the number of its first row, and its rows as a flat Arrow table."""

    in_memory = True

    def load(self, span: Span, wanted: Wanted) -> Loaded:
        return Loaded(len(span[1]), self.columns_of(span, wanted.columns, span[1].column))

    def place(self, span: Span, row: int) -> str:
        return f"{self.origin}, row {span[0] + row:,} (from 0)"


@dataclass(frozen=True, kw_only=True)
class DaskFrame(Typed):
    """A span refers to a partition, and is that partition within a task.

    `fields` are the names of the flat fields, and `levels` those of the index that are among them.
    """

    fields: tuple[str, ...]
    levels: tuple[int, ...]

    def load(self, span: Span, wanted: Wanted) -> Loaded:
        table = _from_pandas(span, self.levels)
        if tuple(table.column_names) != self.fields:  # Dictionaries with other keys.
            found = dict(zip(table.column_names, table.columns, strict=True))
            columns = [found.get(name, pa.nulls(len(span))) for name in self.fields]
            table = pa.table(columns, names=self.fields)
        return Loaded(len(span), self.columns_of(span, wanted.columns, table.column))

    def place(self, span: Span, row: int) -> str:
        where = "a partition" if is_pandas(span) else f"partition {span.key[-1]}"
        return f"{self.origin}, row {row:,} (from 0) of {where}"


def open_frame(
    frame: Frame, request: ReadRequest, *, label: str = "The frame", copy: bool = True
) -> Divided:
    """With `copy`, later changes to a frame in memory do not reach the spans."""
    if is_dask(frame):
        levels = _wanted_levels(frame, request)
        # Only its values show what a column of objects holds.
        objects = any(kind == np.dtype(object) for kind in frame.dtypes)
        first = frame.get_partition(0).compute() if objects else _empty(frame)
        table = _from_pandas(first, levels)
        about = _described(frame, table, request, label)
        graph, keys = partitions(frame)
        lazy = DaskFrame(**about, fields=tuple(table.column_names), levels=levels)
        return Divided(lazy, [TaskRef(key) for key in keys], graph)
    if is_pandas(frame):
        table = _from_pandas(frame, _wanted_levels(frame, request))
    else:
        table = flattened(as_arrow(frame))
    input = FrameInMemory(**_described(frame, table, request, label))
    height = max(1, inputs.CHUNK_BYTES // (_CELL_BYTES * max(1, len(input.names))))
    pieces = ((start, table[start:stop]) for start, stop in spans(0, len(table), height))
    return Divided(input, [(start, _copied(rows) if copy else rows) for start, rows in pieces])


def _described(frame: Frame, table: pa.Table, request: ReadRequest, label: str) -> dict[str, Any]:
    """The arguments of a frame's input."""
    limits.within("columns", table.num_columns, TABLE_COLUMNS, "Pass the frame as an array.")
    trained = request.trained.names if request.trained else None
    names, leaves, ignored = layout_of(table.schema, lambda i: [table.column(i)], trained=trained)
    if len(names) > 1 and table.column_names[0] in ("", "Unnamed: 0"):
        ignored[0] = SAVED_INDEX
    labels = column_names(frame)
    return {
        "origin": FrameOrigin(label),
        "format": "frame",
        "decimal": request.options.decimal or ".",
        "names": names,
        "leaves": leaves,
        "ignored": ignored,
        "named": labels != list(range(len(labels))) or len(names) != len(labels),
        "markers": request.markers,
        "notices": () if request.trained else _notices(frame, table, names, request),
    }


def _notices(frame: Frame, table: pa.Table, names: Sequence[str], request: ReadRequest) -> tuple:
    asked = {name for column in _named_columns(request) for name in lookup(column, names)}
    coded = [
        field.name
        for field in table.schema
        if pa.types.is_dictionary(field.type)
        and pa.types.is_primitive(field.type.value_type)
        and field.type.value_type not in (pa.bool_(), pa.null())
        and field.name not in asked
    ]
    notices = []
    if coded:
        notices.append(
            f"The categories of {listed(coded)} are numbers or dates, and were read as such, as "
            f"from a file. To keep them categories, use read() with {spelt('categorical', coded)}."
        )
    if levels := [name for name in _level_names(frame) if name and name not in names]:
        notices.append(f"Left out the index {listed(levels)}. To use it, call reset_index().")
    return tuple(notices)


def _named_columns(request: ReadRequest) -> list[str | int]:
    target = [] if request.named_target is None else [request.named_target]
    return [*target, *request.drop, *(request.options.categorical or ())]


def _empty(frame: Frame) -> pd.DataFrame:
    from dask.dataframe.utils import make_meta

    return make_meta(frame)


def _level_names(frame: Frame) -> list[str]:
    """Of the index of a frame that has one, with "" for a level without a name."""
    if not (is_pandas(frame) or is_dask(frame)):
        return []
    index = (_empty(frame) if is_dask(frame) else frame).index
    return ["" if name is None else str(name) for name in index.names]


def _wanted_levels(frame: Frame, request: ReadRequest) -> tuple[int, ...]:
    """A level of the index counts as a column only if the caller or the training table names it."""
    wanted = set(_named_columns(request))
    if trained := request.trained:
        wanted |= {column.name for column in trained.columns or ()} | {trained.target or ""}
    wanted -= {"", *map(str, frame.columns)}
    return tuple(level for level, name in enumerate(_level_names(frame)) if name in wanted)


def _from_pandas(frame: pd.DataFrame, levels: Sequence[int]) -> pa.Table:
    """Unlike Arrow's own conversion, this takes repeated names and columns of mixed values."""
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
    return column_of([None if null else value for value, null in cells])


def _copied(table: pa.Table) -> pa.Table:
    """With buffers of its own. A slice would also carry its whole parent to a worker."""
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, table.schema) as writer:
        writer.write(table)
    return pa.ipc.open_stream(sink.getvalue()).read_all()
