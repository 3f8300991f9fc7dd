"""The one route by which a frame that is passed as X becomes rows of numbers.

A frame of numbers is a matrix. Any other frame, and any frame for something that was fitted on a
table, is scanned and parsed as a file would be. The modules that do so are slow to import, and a
prediction for a few plain rows does without them, so they are imported where they are used.
"""

import math
import uuid
from collections.abc import Hashable, Iterable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from qrff_dask.aliases import Array, Data
from qrff_dask.columns.schema import Label, Schema
from qrff_dask.errors import InputError, warn
from qrff_dask.io.frame_types import (
    Frame,
    column_names,
    is_dask,
    is_numeric,
    is_pandas,
    numeric_values,
    python_rows,
    without_saved_index,
)
from qrff_dask.io.table import contents_of

if TYPE_CHECKING:
    from qrff_dask.columns.inference import Reading

_MAX_PYTHON_CELLS = 4096  # Up to this size, Python is quicker than Arrow's calls for each column.


class FrameRows(NamedTuple):
    """The rows of a frame.

    A matrix has only `X` and its `column_labels`. A table has its `schema` and its typed `columns`,
    and with targets also `y` and, if they are known, its distinct `labels`.
    """

    X: Data
    schema: Schema | None = None
    columns: "Array | None" = None
    y: "Array | None" = None
    labels: list[Label] | None = None
    column_labels: list[Hashable] | None = None


def read_frame(
    frame: Frame, trained: Schema | None = None, *, target: bool = False, count: bool = False
) -> FrameRows:
    """Return the rows of any frame, in the columns of the `trained` schema if there is one.

    Under that schema the rows of a frame in memory are in memory too, and a Dask frame's are lazy.
    With `target`, training's target is read if the frame has it, and rows without one are skipped.
    Unless `target` or `count` is set, a Dask frame is not computed, so its length stays unknown.
    Notices become warnings.
    """
    names = column_names(frame)
    # A frame with just as many columns as the fit had keeps them all: the fit included its index.
    if not (is_pandas(frame) or (trained and trained.width == len(names))):
        frame = without_saved_index(frame)
        names = column_names(frame)

    if trained and trained.columns and not _wraps_features(frame, names, trained):
        if not is_dask(frame):
            columns, y, labels = _parse_now(frame, trained, target)
            return FrameRows(trained.features(columns), trained, columns, y, labels)
        if not (target or count):
            return _parse_by_partition(frame, trained)
    elif is_numeric(frame):
        matrix = frame if is_pandas(frame) or is_dask(frame) else numeric_values(frame)
        return FrameRows(matrix, column_labels=names)
    elif trained:
        raise InputError(
            "X must hold numbers, as the rows of the fit did, but this frame has columns of text, "
            "categories or dates. Select the fitted columns, or fit on this frame, as a table."
        )

    from qrff_dask.io.assembly import build_table

    table = build_table(_scan(frame, trained, target=target and trained is not None))
    contents = contents_of(table)
    return FrameRows(table.X, contents.schema, contents.columns, contents.paired_y, contents.labels)


def warn_of_notices(notices: Iterable[str]) -> None:
    """Turn notices into warnings, for a caller who gets no table on which to read them."""
    from qrff_dask.columns.inference import FILLED_IN

    for notice in notices:
        if not notice.startswith(FILLED_IN):  # It is routine, and would warn on every call.
            warn(notice)


def _wraps_features(frame: Frame, names: list[Hashable], schema: Schema) -> bool:
    """Return whether a frame only wraps a table's X: it has X's columns, and lacks the table's."""
    if len(names) != schema.width or schema.dialect.header is False:
        return False
    if {column.name for column in schema.columns or ()} <= set(map(str, names)):
        return False
    unnamed = not any(isinstance(name, str) for name in names)
    return (unnamed or names == schema.feature_names) and is_numeric(frame)


def _scan(frame: Frame, trained: Schema | None, target: bool) -> "Reading":
    from qrff_dask.columns.inference import read_inputs
    from qrff_dask.columns.inputs import ReadRequest
    from qrff_dask.io.frame_input import open_frame

    request = ReadRequest(target=None if target else False, trained=trained)
    # A new table is lazy, and so needs a copy that later changes to the frame do not reach.
    reading = read_inputs([open_frame(frame, request, copy=trained is None)], request)
    warn_of_notices(reading.scan.notices)
    return reading


def _parse_now(
    frame: Frame, trained: Schema, target: bool
) -> tuple[np.ndarray, np.ndarray | None, list[Label] | None]:
    """Return the typed columns, targets and labels of a frame in memory, without a graph."""
    if not target and (columns := _parse_plain_rows(frame, trained)) is not None:
        return columns, None, None
    scan, _, parser = _scan(frame, trained, target)
    heights = zip(scan.parts, scan.totals.rows, strict=True)
    blocks, targets = zip(*(parser.parse(p, p.span, n) for p, n in heights if n), strict=True)
    columns = blocks[0] if len(blocks) == 1 else np.concatenate(blocks)
    if not parser.target:
        return columns, None, None
    return columns, np.concatenate(targets), parser.target.labels


def _parse_plain_rows(frame: Frame, schema: Schema) -> np.ndarray | None:
    """Return the typed columns of a small frame without a scan, or None if it needs one.

    It needs one unless it has the very names of training, and only values that need no check.
    """
    if not schema.columns or schema.dialect.header is False or schema.dialect.missing is not None:
        return None
    if not (rows := python_rows(frame, _MAX_PYTHON_CELLS)):
        return None
    names = column_names(frame)
    positions = {name: position for position, name in enumerate(names)}
    if len(positions) < len(names) or any(c.name not in positions for c in schema.columns):
        return None
    values = [[c.parse_value(row[positions[c.name]]) for row in rows] for c in schema.columns]
    if any(None in column for column in values):
        return None
    return np.array(values, np.float64).T


def _parse_by_partition(frame: Frame, trained: Schema) -> FrameRows:
    """Return lazy rows of a Dask frame, for which each task scans and parses its own partition."""
    from dask.task_spec import Task

    from qrff_dask.columns.inputs import ReadRequest
    from qrff_dask.columns.selection import select_columns
    from qrff_dask.engine.graph import lazy_array
    from qrff_dask.io.frame_input import open_frame

    request, name = ReadRequest(target=False, trained=trained), f"columns-{uuid.uuid4().hex}"
    input, spans, graph = open_frame(frame, request)
    select_columns([input], request, [])  # This reports absent columns now, and not in a task.
    tasks = [Task((name, i, 0), _parse_partition, span, trained, i) for i, span in enumerate(spans)]
    heights = (math.nan,) * len(spans)
    chunks = (heights, (len(trained.columns or ()),))
    columns = lazy_array(name, {task.key: task for task in tasks}, chunks, np.empty((0, 0)), graph)
    meta = np.empty((0, 0), np.float32)
    X = columns.map_blocks(trained.feature_view, chunks=(heights, (trained.width,)), meta=meta)
    return FrameRows(X, trained, columns)


def _parse_partition(partition: Frame, trained: Schema, number: int) -> np.ndarray:
    if not len(partition):
        return np.empty((0, len(trained.columns or ())))
    try:
        return _parse_now(partition, trained, target=False)[0]
    except InputError as error:
        raise InputError(f"In partition {number}: {error}") from None
