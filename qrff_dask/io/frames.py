"""The one route by which a frame that is passed as X becomes rows of numbers.

A frame of numbers is a matrix. Any other frame, and any frame for something that was fitted on a
table, is scanned and parsed as a file would be. The modules that do so are slow to import, and a
prediction for a few plain rows does without them, so they are imported where they are used.
"""

import dataclasses
import math
import uuid
from collections.abc import Hashable, Iterable, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from qrff_dask.aliases import Array, Data
from qrff_dask.columns.messages import FeatureNotice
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
from qrff_dask.io.table import Table

if TYPE_CHECKING:
    from qrff_dask.columns.inference import Reading

_MAX_PYTHON_CELLS = 4096  # Up to this size, Python is quicker than Arrow's calls for each column.


class NumericFrame(NamedTuple):
    """A frame of numbers, as a matrix `X` and the labels of its columns."""

    X: Data
    column_labels: list[Hashable]


class TypedFrame(NamedTuple):
    """A frame as the typed `columns` of a training schema, less any wide columns that it lacks.

    With targets it also has `y` and, if they are known, its distinct `labels`.
    """

    schema: Schema
    columns: Array
    y: np.ndarray | None = None
    labels: list[Label] | None = None


def read_frame(
    frame: Frame,
    trained: Schema | None = None,
    *,
    target: bool = False,
    count: bool = False,
    gaps: bool = False,
) -> NumericFrame | TypedFrame | Table:
    """Return the rows of any frame, in the columns of the `trained` schema if there is one.

    Under that schema the rows of a frame in memory are in memory too, and a Dask frame's are lazy.
    With `target`, training's target is read if the frame has it, and rows without one are skipped.
    Unless `target` or `count` is set, a Dask frame is not computed, so its length stays unknown.
    With `gaps`, the trained map accepts infinities. Notices become warnings, but not those about X.
    """
    names = column_names(frame)
    # A frame with just as many columns as the fit had keeps them all: the fit included its index.
    if not (is_pandas(frame) or (trained and trained.width == len(names))):
        frame = without_saved_index(frame)
        names = column_names(frame)

    if trained and trained.typed_columns and not _wraps_features(frame, names, trained):
        if not is_dask(frame):
            return _parse_now(frame, trained, target, gaps)
        if not (target or count):
            return _parse_by_partition(frame, trained, gaps)
    elif is_numeric(frame):
        matrix = frame if is_pandas(frame) or is_dask(frame) else numeric_values(frame)
        return NumericFrame(matrix, names)
    elif trained:
        raise InputError(
            "X must hold numbers, as the rows of the fit did, but this frame has columns of text, "
            "categories or dates. Select the fitted columns, or fit on this frame, as a table."
        )

    from qrff_dask.io.assembly import build_table

    return build_table(_scan(frame, trained, target and trained is not None, gaps))


def warn_of_notices(notices: Iterable[str]) -> None:
    """Turn notices into warnings, for a caller who gets no table on which to read them.

    Those about X are left to whoever uses X.
    """
    for notice in notices:
        if not isinstance(notice, FeatureNotice):
            warn(notice)


def feature_warnings(notices: Sequence[str]) -> list[str]:
    """Return the notices about X that deserve a warning. Filling in gaps is too routine for one."""
    from qrff_dask.columns.inference import FILLED_IN

    return [n for n in notices if isinstance(n, FeatureNotice) and not n.startswith(FILLED_IN)]


def _wraps_features(frame: Frame, names: list[Hashable], schema: Schema) -> bool:
    """Return whether a frame only wraps a table's X: it has X's columns, and lacks the table's."""
    if len(names) != schema.width or schema.dialect.header is False:
        return False
    if {column.name for column in schema.columns or ()} <= set(map(str, names)):
        return False
    unnamed = not any(isinstance(name, str) for name in names)
    return (unnamed or names == schema.feature_names) and is_numeric(frame)


def _scan(frame: Frame, trained: Schema | None, target: bool, gaps: bool) -> "Reading":
    from qrff_dask.columns.inference import read_inputs
    from qrff_dask.columns.inputs import ReadRequest
    from qrff_dask.io.frame_input import open_frame

    request = ReadRequest(target=None if target else False, trained=trained)
    # A new table is lazy, and so needs a copy that later changes to the frame do not reach.
    reading = read_inputs([open_frame(frame, request, copy=trained is None)], request)
    if trained and not gaps and reading.scan.refusals:
        raise InputError(reading.scan.refusals[0])
    warn_of_notices(reading.scan.notices)
    return reading


def _parse_now(frame: Frame, trained: Schema, target: bool, gaps: bool) -> TypedFrame:
    """Parse a frame in memory, without a graph."""
    if not target and (columns := _parse_plain_rows(frame, trained)) is not None:
        return TypedFrame(trained, columns)
    scan, schema, parser = _scan(frame, trained, target, gaps)
    parser = dataclasses.replace(parser, columns=(*(parser.columns or ()), *schema.wide))
    heights = zip(scan.parts, scan.totals.rows, strict=True)
    blocks, targets = zip(*(parser.parse(p, p.span, n) for p, n in heights if n), strict=True)
    columns = blocks[0] if len(blocks) == 1 else np.concatenate(blocks)
    if not parser.target:
        return TypedFrame(schema, columns)
    return TypedFrame(schema, columns, np.concatenate(targets), parser.target.labels)


def _parse_plain_rows(frame: Frame, schema: Schema) -> np.ndarray | None:
    """Return the typed columns of a small frame without a scan, or None if it needs one.

    It needs one unless it has the very names of training, and only values that need no check.
    """
    if schema.dialect.header is False or schema.dialect.missing is not None:
        return None
    if not (rows := python_rows(frame, _MAX_PYTHON_CELLS)):
        return None
    names, columns = column_names(frame), schema.typed_columns
    positions = {name: position for position, name in enumerate(names)}
    if len(positions) < len(names) or any(c.name not in positions for c in columns):
        return None
    values = [[c.parse_value(row[positions[c.name]]) for row in rows] for c in columns]
    if any(None in column for column in values):
        return None
    return np.array(values, np.float64).T


def _parse_by_partition(frame: Frame, trained: Schema, gaps: bool) -> TypedFrame:
    """Return lazy rows of a Dask frame, for which each task scans and parses its own partition."""
    from dask.task_spec import Task

    from qrff_dask.columns.inputs import ReadRequest
    from qrff_dask.columns.selection import select_columns
    from qrff_dask.engine.graph import lazy_array
    from qrff_dask.io.frame_input import open_frame

    request, name = ReadRequest(target=False, trained=trained), f"columns-{uuid.uuid4().hex}"
    input, spans, graph = open_frame(frame, request)
    # This reports absent columns now, and not in a task.
    schema = trained.keeping_wide(select_columns([input], request, []).positions[0])
    tasks = [Task((name, i, 0), _parse_partition, s, schema, gaps, i) for i, s in enumerate(spans)]
    chunks = ((math.nan,) * len(spans), (len(schema.typed_columns),))
    columns = lazy_array(name, {task.key: task for task in tasks}, chunks, np.empty((0, 0)), graph)
    return TypedFrame(schema, columns)


def _parse_partition(partition: Frame, trained: Schema, gaps: bool, number: int) -> Array:
    if not len(partition):
        return np.empty((0, len(trained.typed_columns)))
    try:
        return _parse_now(partition, trained, target=False, gaps=gaps).columns
    except InputError as error:
        raise InputError(f"In partition {number}: {error}") from None
