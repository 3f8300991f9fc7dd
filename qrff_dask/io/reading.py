"""`read`: from files and frames to a table."""

import contextlib
import dataclasses
import functools
import os
from collections.abc import Sequence
from numbers import Integral
from typing import Any, Literal

import pyarrow as pa

from qrff_dask.aliases import PathLike, StorageOptions
from qrff_dask.columns.assembly import table_of, with_targets
from qrff_dask.columns.building import Reading, read_inputs
from qrff_dask.columns.checks import as_columns, checked_options
from qrff_dask.columns.fitted import Fitted, schema_of
from qrff_dask.columns.frame_inputs import open_frame
from qrff_dask.columns.frames import Frame, column_names, is_frame
from qrff_dask.columns.idle import unheeded
from qrff_dask.columns.inputs import Divided, Input, Misread
from qrff_dask.columns.matching import NoSuchTarget
from qrff_dask.columns.options import Options
from qrff_dask.columns.request import ReadRequest
from qrff_dask.columns.table import Table, contents_of
from qrff_dask.columns.wording import shown
from qrff_dask.engine.events import Stage, job
from qrff_dask.engine.graph import Graph
from qrff_dask.engine.ordering import in_fixed_order
from qrff_dask.errors import InputError
from qrff_dask.io.files import File
from qrff_dask.io.finding import find
from qrff_dask.io.formats import open_file
from qrff_dask.io.hints import Hints


@job()
def read(
    paths: PathLike | Frame | Sequence[PathLike | Frame],
    *,
    target: str | int | os.PathLike | Literal[False] | None = None,
    drop: Sequence[str | int] = (),
    like: Fitted | Table | None = None,
    targets: PathLike | Sequence[PathLike] | None = None,
    storage_options: StorageOptions | None = None,
    **options: Any,
) -> Table:
    """Read files or frames as a lazy matrix `X` (rows, features) and lazy targets `y` (rows,).

    The input is scanned once now, on the current Dask scheduler, and converted whenever `X` or `y`
    is computed. A table's numbers and dates are standardized and its text is one-hot encoded.
    Arrays and libsvm come as they are.

    Parameters
    ----------
    paths : path, URL, glob, folder or frame, or a list of them
        A frame may be pandas', polars', Arrow's or Dask's.
    target : str, int, path or False, optional
        A column's name or position, an array's name, or the path of a file of targets. Rows
        without a target are skipped. False reads no target and keeps every row.
    drop : list of str or int
        Names or positions of columns to leave out.
    like : Table, or fitted encoder, store or model, optional
        Read as its training table was read.
    targets : path or list of paths, optional
        Files that hold only the targets, a row for each row of `paths`.
    storage_options : dict, optional
        Passed to fsspec for URLs.
    **options
        `missing` is the whole list of markers of missing values; an empty cell always is one.
        `categorical` lists columns to read as categories. `format`, `delimiter`, `decimal`,
        `encoding`, `header`, `skip_rows`, `day_first`, `index_base`, `array` and `sheet` settle
        what a file leaves ambiguous.

    Returns
    -------
    Table
        With `X`, `y`, `feature_names` and `notices`.

    Examples
    --------
    >>> from pathlib import Path
    >>> import pandas as pd
    >>> import qrff_dask as qd
    >>> _ = Path("sales.csv").write_text("size,town,sold\\n1,Bonn,yes\\n3,Kiel,no\\n")
    >>> table = qd.read("sales.csv", target="sold")
    >>> table.feature_names
    ['size', 'town=Bonn', 'town=Kiel']
    >>> qd.read(pd.DataFrame({"town": ["Kiel"], "size": [4]}), like=table).X.compute().tolist()
    [[2.0, 0.0, 1.0]]
    """
    if isinstance(target, os.PathLike):
        target, targets = (None, target) if targets is None else (os.fspath(target), targets)
    if target is True or not isinstance(target, str | Integral | None):
        raise InputError(f"target must be one column's name or position, got {target!r:.100}.")
    if targets is not None and target is not None and target is not False:
        raise InputError("Both target and targets are given. Give only one of them.")
    request = ReadRequest(
        options=checked_options(options),
        target=target,
        drop=as_columns("drop", drop),
        trained=schema_of(like),
    )
    items = list(map(_drained, paths if isinstance(paths, list | tuple) else [paths]))
    if frames := [item for item in items if is_frame(item)]:
        if len(frames) == len(items):
            _refuse_file_options(request.options)
        return _read(items, targets, storage_options, _by_labels(request, frames[0]))
    table = _read(items, targets, storage_options, request)
    earlier = dataclasses.replace(request, first_release=True)
    reread = functools.partial(_read, items, targets, storage_options, earlier)
    contents = dataclasses.replace(contents_of(table), reread=reread)
    return Table(table.X, table.y, table.notices, contents)


def _drained(item: PathLike | Frame) -> PathLike | Frame:
    """A stream of Arrow batches as a table, since it can be read only once."""
    if hasattr(item, "__arrow_c_stream__") and not is_frame(item):
        with contextlib.suppress(pa.ArrowInvalid):  # It may be a single column.
            return pa.table(item)
    return item


def _refuse_file_options(options: Options) -> None:
    given = [name for name in ("format", "sheet") if getattr(options, name) is not None]
    for name in given + unheeded(options, ["frame"]):
        raise InputError(f"{name} applies to files, and not to a frame. Leave it out.")


def _by_labels(request: ReadRequest, frame: Frame) -> ReadRequest:
    """A whole number that is the label of a frame's column means that one, and no position."""
    labels = {label for label in column_names(frame) if isinstance(label, Integral)}

    def named(column: Any) -> Any:
        return str(column) if column is not False and column in labels else column

    categorical = request.options.categorical and tuple(map(named, request.options.categorical))
    return dataclasses.replace(
        request,
        target=named(request.target),
        drop=tuple(map(named, request.drop)),
        options=dataclasses.replace(request.options, categorical=categorical),
    )


def _read(
    items: list[PathLike | Frame],
    targets: PathLike | Sequence[PathLike] | None,
    storage_options: StorageOptions | None,
    request: ReadRequest,
) -> Table:
    def files(paths: Any) -> list[File]:
        return find(paths, storage_options, first_release=request.first_release)

    found: Sequence[File | Frame]
    if any(map(is_frame, items)):
        found = [each for item in items for each in ([item] if is_frame(item) else files(item))]
    else:
        found = files(items)
    if targets is None or request.target is False:
        try:
            return table_of(_reading(found, request))
        except NoSuchTarget as error:
            try:
                own = files(request.target)
            except InputError:
                raise InputError(str(error)) from None
    else:
        own = files(targets)
    table = table_of(_reading(found, dataclasses.replace(request, target=False)))
    return with_targets(table, _read_targets(own, request, len(table)))


def _reading(found: Sequence[File | Frame], request: ReadRequest) -> Reading:
    """A file's layout is first guessed from its start, since few files need more care."""
    try:
        return read_inputs(_open(found, request, careful=False), request)
    except Misread:
        pass
    try:
        return read_inputs(_open(found, request, careful=True), request)
    except Misread as error:
        raise InputError(str(error)) from None


def _open(found: Sequence[File | Frame], request: ReadRequest, *, careful: bool) -> list[Divided]:
    hints, opened = Hints.of(request, careful=careful), []
    if files := [item for item in found if isinstance(item, File)]:
        with Stage("open input", len(files), "files") as stage:
            opened = _open_files(files[:1], hints, None, stage)
            opened += _open_files(files[1:], hints, opened[0].input, stage)
    in_order = iter(opened)
    return [
        next(in_order)
        if isinstance(item, File)
        else open_frame(
            in_fixed_order(item)[0],
            request,
            label="The frame" if len(found) == 1 else f"Frame {number} (from 0)",
        )
        for number, item in enumerate(found)
    ]


def _open_files(
    files: list[File], hints: Hints, first: Input | None, stage: Stage
) -> list[Divided]:
    graph = Graph()
    calls = [graph.add(open_file, file, hints, first, count=1) for file in files]
    return graph.compute(calls, stage) if calls else []


def _read_targets(files: list[File], request: ReadRequest, rows: int) -> Reading:
    given = request.options
    options = Options(encoding=given.encoding, decimal=given.decimal, missing=given.missing)
    request = dataclasses.replace(request, options=options, target=None, drop=(), lone=True)
    reading = _reading(files, request)
    first, labelling = reading.scan.first, reading.conversion.labelling
    # A column of words shows no sign of a header, but the number of rows does.
    worded = "delimiter" in first.habits and labelling and labelling.dtype == "object"
    if worded and first.named and sum(reading.scan.found.rows) == rows - len(files):
        options = dataclasses.replace(options, header=False)
        reading = _reading(files, dataclasses.replace(request, options=options))
        reading.scan.notices.append(
            f"{files[0]}: {shown(first.names[0])} occurs only in the first line, and was read as "
            "a label, since the rows need one more. If it is a header, a target is missing."
        )
    return reading
