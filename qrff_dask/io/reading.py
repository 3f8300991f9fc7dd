"""`read`, which turns files and frames into a table."""

import contextlib
import dataclasses
import itertools
import os
from collections.abc import Sequence
from functools import partial
from numbers import Integral
from typing import Any, Literal

import pyarrow as pa

from qrff_dask.aliases import PathLike, StorageOptions
from qrff_dask.columns.inference import Reading, read_inputs
from qrff_dask.columns.inputs import Input, MisreadError, ReadRequest, SplitInput
from qrff_dask.columns.messages import shown
from qrff_dask.columns.options import Options, checked_column_keys, checked_options
from qrff_dask.columns.rules import ReadingRules
from qrff_dask.columns.schema import HasSchema, Schema
from qrff_dask.columns.selection import NoSuchTarget
from qrff_dask.compat.dialects import rules_for
from qrff_dask.engine.events import Stage
from qrff_dask.engine.graph import Graph, share_value
from qrff_dask.engine.jobs import job
from qrff_dask.engine.ordering import in_fixed_order
from qrff_dask.errors import InputError
from qrff_dask.io.assembly import build_table, join_targets
from qrff_dask.io.files import File
from qrff_dask.io.finding import find_files
from qrff_dask.io.formats import in_batches, open_batch
from qrff_dask.io.frame_input import open_frame
from qrff_dask.io.frame_types import Frame, column_names, is_frame
from qrff_dask.io.table import Table, contents_of, schema_of, with_contents


@job()
def read(
    paths: PathLike | Frame | Sequence[PathLike | Frame],
    *,
    target: str | int | os.PathLike | Literal[False] | None = None,
    drop: Sequence[str | int] = (),
    like: HasSchema | Table | None = None,
    targets: PathLike | Sequence[PathLike] | None = None,
    storage_options: StorageOptions | None = None,
    **options: Any,
) -> Table:
    """Read files or frames as a lazy matrix `X` (rows, features) and lazy targets `y` (rows,).

    The input is scanned once now, on the current Dask scheduler, and converted whenever `X` or `y`
    is computed. A table's numbers and dates are standardized and its text is one-hot encoded.
    Arrays and libsvm come as they are. `LearnedRFF` sees more of a table than `X` shows: its gaps,
    its infinities, and text with too many values to be one-hot encoded.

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
        Read the input with the columns, scales and categories of this object's training table.
    targets : path or list of paths, optional
        Files that hold only the targets, a row for each row of `paths`.
    storage_options : dict, optional
        Passed to fsspec for URLs.
    **options
        `missing` is the whole list of markers of missing values; an empty cell always is one.
        `categorical` lists columns to read as categories. `path_columns=True` adds the columns
        `file` and `folder`, with the names of each row's file and of its folder, which are no
        features unless `categorical` lists them. `format`, `delimiter`, `decimal`, `encoding`,
        `header`, `skip_rows`, `day_first`, `index_base`, `array` and `sheet` decide what a file
        leaves ambiguous.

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
        drop=checked_column_keys("drop", drop),
        trained=schema_of(like),
    )
    items = list(map(_collect_stream, paths if isinstance(paths, list | tuple) else [paths]))
    if frames := [item for item in items if is_frame(item)]:
        if len(frames) == len(items):
            _refuse_file_options(request.options)
        request = _prefer_labels(request, frames[0])
    read_under = partial(_read, items, targets, storage_options, request)
    table = read_under(rules_for(request.trained))
    if isinstance(like, HasSchema):
        table = _checked_for(like, table)
    return table if frames else with_contents(table, reread=read_under)


def _checked_for(like: HasSchema, table: Table) -> Table:
    """Return a table that was read for an encoder, a store or a model, if that can take it."""
    contents = contents_of(table)
    contents.schema.require_wide_of(like.__qrff_schema__())
    if contents.refusal and not like.__qrff_takes_gaps__():
        raise InputError(contents.refusal)
    # For a map that was learned from a matrix, X itself holds the gaps.
    return table if contents.load_columns else with_contents(table, refusal=None)


def _read(
    items: list[PathLike | Frame],
    targets: PathLike | Sequence[PathLike] | None,
    storage_options: StorageOptions | None,
    request: ReadRequest,
    rules: ReadingRules,
) -> Table:
    """Find, open and scan what a call of `read` names, and return its table."""
    request = dataclasses.replace(request, rules=rules)

    def files(paths: Any) -> list[File]:
        return find_files(paths, storage_options, rules)

    found: Sequence[File | Frame]
    if any(map(is_frame, items)):
        found = [each for item in items for each in ([item] if is_frame(item) else files(item))]
    else:
        found = files(items)
    if targets is None or request.target is False:
        try:
            return build_table(_open_and_scan(found, request))
        except NoSuchTarget as error:
            try:
                target_files = files(request.target)
            except InputError:
                raise InputError(str(error)) from None
    else:
        target_files = files(targets)
    table = build_table(_open_and_scan(found, dataclasses.replace(request, target=False)))
    return join_targets(table, _read_targets(target_files, request, len(table)))


def _collect_stream(item: PathLike | Frame) -> PathLike | Frame:
    """Return a stream of Arrow batches as a table, since it can be read only once."""
    if hasattr(item, "__arrow_c_stream__") and not is_frame(item):
        with contextlib.suppress(pa.ArrowInvalid):  # The stream may be of a single column.
            return pa.table(item)
    return item


def _refuse_file_options(options: Options) -> None:
    given = [name for name in ("format", "sheet") if getattr(options, name) is not None]
    if unused := given + options.unused_by(["frame"]):
        raise InputError(f"{unused[0]} applies to files, and not to a frame. Leave it out.")


def _prefer_labels(request: ReadRequest, frame: Frame) -> ReadRequest:
    """Return the request with whole numbers that label the frame's columns turned into names.

    They would otherwise be taken for positions.
    """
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


def _open_and_scan(found: Sequence[File | Frame], request: ReadRequest) -> Reading:
    """Guess each file's layout from its start, and look at all of it only if that guess fails."""
    with contextlib.suppress(MisreadError):
        return read_inputs(_open(found, request), request)
    try:
        return read_inputs(_open(found, dataclasses.replace(request, careful=True)), request)
    except MisreadError as error:
        raise InputError(str(error)) from None


def _open(found: Sequence[File | Frame], request: ReadRequest) -> list[SplitInput]:
    """Return each file or frame as an input, in the order given."""
    inputs = []
    for are_files, run in itertools.groupby(enumerate(found), lambda p: isinstance(p[1], File)):
        if are_files:
            inputs += _open_files([file for _, file in run], request)
            continue
        for number, frame in run:
            label = "The frame" if len(found) == 1 else f"Frame {number} (from 0)"
            inputs.append(open_frame(in_fixed_order(frame)[0], request, label=label))
    return inputs


def _open_files(files: list[File], request: ReadRequest) -> list[SplitInput]:
    """Open the files in tasks, the first before the others so that they can share its dialect."""
    shared = share_value(request)

    def open_all(batches: list[list[File]], first: Input | None) -> list[SplitInput]:
        graph = Graph()
        calls = [graph.add(open_batch, batch, shared, first, count=len(batch)) for batch in batches]
        return list(itertools.chain(*graph.compute(calls, stage))) if calls else []

    with Stage("open input", len(files), "files") as stage:
        (first,) = open_all([files[:1]], None)
        return [first, *open_all(in_batches(files[1:], request, first.input), first.input)]


def _read_targets(files: list[File], request: ReadRequest, rows: int) -> Reading:
    """Read files that hold only the targets of a table with this many rows."""
    given = request.options
    options = Options(encoding=given.encoding, decimal=given.decimal, missing=request.markers)
    # The training table's columns and dialect say nothing about a separate file of targets.
    trained = request.trained and Schema(0, outcome=request.trained.outcome)
    request = ReadRequest(options=options, trained=trained, targets_only=True, rules=request.rules)
    reading = _open_and_scan(files, request)
    first, target = reading.scan.first, reading.parser.target
    # A column of words does not show whether it has a header, but the number of rows does.
    holds_words = "delimiter" in first.dialect and target and target.dtype == "object"
    if holds_words and first.named and sum(reading.scan.totals.rows) == rows - len(files):
        options = dataclasses.replace(options, header=False)
        reading = _open_and_scan(files, dataclasses.replace(request, options=options))
        reading.scan.notices.append(
            f"{files[0]}: {shown(first.names[0])} occurs only in the first line, and was read as "
            "a label, since the rows need one more. If it is a header, a target is missing."
        )
    return reading
