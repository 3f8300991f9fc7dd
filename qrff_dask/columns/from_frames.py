"""Frames that are passed where rows are expected: as a new table, or under a saved schema.

The reading itself is imported only when needed, since a few plain rows do without it.
"""

import inspect
import math
import os
import uuid
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from qrff_dask.aliases import Array
from qrff_dask.columns.frames import Frame, column_names, is_dask, python_rows
from qrff_dask.columns.request import ReadRequest
from qrff_dask.columns.schema import Label, Schema
from qrff_dask.columns.table import Table, contents_of
from qrff_dask.errors import InputError

if TYPE_CHECKING:
    from qrff_dask.columns.building import Reading

_FEW_CELLS = 4096  # Up to here, Python is quicker than Arrow's calls for each column.
_PACKAGE = f"{Path(__file__).parents[1]}{os.sep}"


class Converted(NamedTuple):
    """`labels` are the distinct targets, where they are known."""

    X: Array
    columns: Array
    y: "Array | None" = None
    labels: list[Label] | None = None


def frame_table(frame: Frame) -> Table:
    """A new table of all the frame's rows and columns. Notices become warnings."""
    from qrff_dask.columns.assembly import table_of

    return table_of(_read(frame, ReadRequest(target=False), copy=True))


def apply_schema(frame: Frame, schema: Schema, *, target: bool, counted: bool = False) -> Converted:
    """A frame's rows as training's were read: lazy for Dask, and otherwise in memory.

    With `target`, training's target is taken if the frame has it, and rows without one are
    skipped. Notices become warnings.
    """
    request = ReadRequest(target=None if target else False, trained=schema)
    if not is_dask(frame):
        block = None if target else _few_plain_rows(frame, schema)
        if block is None:
            return _in_memory(_read(frame, request))
        return Converted(schema.features(block), block)
    if not (target or counted):
        return _by_partition(frame, request)
    from qrff_dask.columns.assembly import table_of

    table = table_of(_read(frame, request))
    contents = contents_of(table)
    assert contents.columns is not None
    return Converted(table.X, contents.columns, contents.paired_y, contents.labels)


def _read(frame: Frame, request: ReadRequest, *, copy: bool = False) -> "Reading":
    from qrff_dask.columns.building import read_inputs
    from qrff_dask.columns.frame_inputs import open_frame

    reading = read_inputs([open_frame(frame, request, copy=copy)], request)
    _warn(reading.scan.notices)
    return reading


def _warn(notices: Iterable[str]) -> None:
    from qrff_dask.columns.settling import FILLED_IN

    for notice in notices:
        if not notice.startswith(FILLED_IN):  # That is no guess, and would come with every call.
            _warn_caller(notice)


def _warn_caller(text: str) -> None:
    """Warn in the name of the first caller outside the package."""
    level, frame = 1, inspect.currentframe()
    while frame and frame.f_code.co_filename.startswith(_PACKAGE):
        level, frame = level + 1, frame.f_back
    warnings.warn(text, stacklevel=level)


def _in_memory(reading: "Reading") -> Converted:
    scan, conversion = reading.scan, reading.conversion
    rows = zip(scan.parts, scan.found.rows, strict=True)
    parts = [conversion.convert(part, part.span, count) for part, count in rows if count]
    block = np.concatenate([part.features for part in parts])
    X = reading.schema.features(block)
    if not conversion.labelling:
        return Converted(X, block)
    targets = [part.targets for part in parts if part.targets is not None]
    return Converted(X, block, np.concatenate(targets), conversion.labelling.labels)


def _few_plain_rows(frame: Frame, schema: Schema) -> np.ndarray | None:
    """X, if the frame is small, has the very names, and holds nothing that needs a closer look."""
    if not schema.columns or schema.habits.header is False or schema.habits.missing is not None:
        return None
    if not (rows := python_rows(frame, _FEW_CELLS)):
        return None
    names = column_names(frame)
    places = {name: place for place, name in enumerate(names)}
    if len(places) < len(names) or any(column.name not in places for column in schema.columns):
        return None
    values = [[c.plain_value(row[places[c.name]]) for row in rows] for c in schema.columns]
    if any(None in column for column in values):
        return None
    return np.array(values, np.float64).T


def _by_partition(frame: Frame, request: ReadRequest) -> Converted:
    """X without a scan: each task checks its own partition."""
    from dask.task_spec import Task

    from qrff_dask.columns.frame_inputs import open_frame
    from qrff_dask.columns.selection import choose
    from qrff_dask.engine.mapping import lazy_array

    input, spans, graph = open_frame(frame, request)
    choose([input], request, [])  # Columns that are lacking are named at once.
    schema, name = request.trained, f"columns-{uuid.uuid4().hex}"
    assert schema
    tasks = [Task((name, i, 0), _partition, span, schema, i) for i, span in enumerate(spans)]
    chunks = ((math.nan,) * len(spans), (len(schema.columns or ()),))
    columns = lazy_array(name, {task.key: task for task in tasks}, chunks, np.empty((0, 0)), graph)
    X = columns.map_blocks(
        schema.feature_view, chunks=(chunks[0], (schema.width,)), meta=np.empty((0, 0), np.float32)
    )
    return Converted(X, columns)


def _partition(rows: Frame, schema: Schema, number: int) -> Array:
    if not len(rows):
        return np.empty((0, len(schema.columns or ())))
    try:
        return apply_schema(rows, schema, target=False).columns
    except InputError as error:
        raise InputError(f"In partition {number}: {error}") from None
