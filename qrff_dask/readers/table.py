"""`read`: from files to lazy arrays."""

import dataclasses
import os
from collections.abc import Sequence
from numbers import Integral
from typing import Any

import numpy as np

from qrff_dask.engine.events import job
from qrff_dask.errors import InputError
from qrff_dask.facts import Described
from qrff_dask.readers.base import counted, shown
from qrff_dask.readers.blocks import labelled_rows, lazy_arrays
from qrff_dask.readers.checks import as_list, checked_options
from qrff_dask.readers.files import Source, find
from qrff_dask.readers.matching import NoSuchTarget
from qrff_dask.readers.options import Options
from qrff_dask.readers.reading import Reading, read_files
from qrff_dask.readers.schema import Column, Schema
from qrff_dask.readers.selection import Request


@dataclasses.dataclass(eq=False, repr=False)
class Table(Described):
    """What `read` gives.

    `X` is a lazy Dask array (rows, features), of CSR blocks for libsvm. `y` is a lazy Dask array
    (rows,) with the same row chunks, or None. `notices` say what was guessed, filled or left out.
    """

    X: Any
    y: Any
    notices: list[str]
    _schema: Schema
    _labels: list[Any] | None
    _file_rows: list[int]

    def __len__(self) -> int:
        return self.X.shape[0]

    @property
    def feature_names(self) -> list[str] | None:
        """Of X's columns, such as "size" and "town=Bonn". None for arrays and libsvm."""
        return self._schema.feature_names

    def __repr__(self) -> str:
        return f"<Table of {counted(len(self), 'row')} and {counted(self.X.shape[1], 'feature')}>"

    def _fits(self, trained: Schema | None) -> bool:
        """Whether X's columns mean what training's did. None stands for bare arrays."""
        own = self._schema
        if trained and trained.columns:
            return own.columns == trained.columns
        bases = {own.habits.index_base, trained.habits.index_base if trained else None} - {None}
        return len(bases) < 2 and all(c == Column(c.name, "number") for c in own.columns or ())

    def _facts(self) -> dict[str, Any]:
        labelled = self.y is not None
        return {
            "files": len(self._file_rows),
            "rows": len(self),
            "features": self.X.shape[1],
            "target": self._schema.target if labelled else None,
            "task": self._schema.task if labelled else None,
            "labels": self._labels if self._schema.task == "classify" else None,
        }


@job()
def read(
    paths: Any,
    *,
    target: str | int | os.PathLike | None = None,
    drop: Sequence[str | int] = (),
    like: Any = None,
    targets: Any = None,
    storage_options: dict[str, Any] | None = None,
    **options: Any,
) -> Table:
    """Read data files as a lazy matrix `X` (rows, features) and lazy targets `y` (rows,).

    The input is scanned once now, on the current Dask scheduler, and parsed again whenever `X` or
    `y` is computed. A table's numbers and dates are standardized and its text is one-hot encoded.
    Arrays and libsvm come as they are.

    paths: a path, URL, glob or folder, or a list of them.
    target: a column's name or position, an array's name, or the path of a file of targets.
        Rows without a target are skipped. False reads no target and keeps every row.
    drop: names or positions of columns to leave out.
    like: a table, fitted encoder, store or model, whose training file these files must match.
    targets: files that hold only the targets, a row for each row of `paths`.
    storage_options: passed to fsspec for URLs.
    options: `format`, `delimiter`, `decimal`, `encoding`, `header`, `skip_rows`, `categorical`,
        `day_first`, `index_base` and `array` settle what a file leaves ambiguous.
    """
    settings, trained = checked_options(options), _schema_of(like)
    if isinstance(target, os.PathLike):
        target, targets = (None, target) if targets is None else (os.fspath(target), targets)
    if target is True or not isinstance(target, str | Integral | None):
        raise InputError(f"target must be one column's name or position, got {target!r:.100}.")
    if targets is not None and target is not None and target is not False:
        raise InputError("Both target and targets are given. Give only one of them.")
    sources = find(paths, storage_options)

    request = Request(settings, target, as_list(drop), trained)
    if targets is None or target is False:
        try:
            return _table(sources, request)
        except NoSuchTarget as error:
            if not _is_file(target, storage_options):
                raise InputError(str(error)) from None
            targets = target
    own = find(targets, storage_options)
    return _labelled(_table(sources, dataclasses.replace(request, target=False)), own, request)


def _is_file(target: Any, storage_options: dict[str, Any] | None) -> bool:
    try:
        return bool(find(target, storage_options))
    except InputError:
        return False


def _table(sources: list[Source], request: Request) -> Table:
    survey, schema, recipe, notices = read_files(sources, request)
    X, y = lazy_arrays(survey.parts, survey.found.rows, recipe)
    file_rows = [0] * len(sources)
    for part, count in zip(survey.parts, survey.found.rows, strict=True):
        file_rows[part.number] += count
    labels = recipe.labelling.labels if recipe.labelling else None
    return Table(X, y, notices, schema, labels, file_rows)


def _read_targets(sources: list[Source], request: Request, rows: int) -> Reading:
    given = request.options
    options = Options(encoding=given.encoding, decimal=given.decimal)
    reading = read_files(sources, Request(options, trained=request.trained, lone=True))
    count, first = sum(reading.survey.found.rows), reading.survey.parts[0].file
    # A column of words shows no sign of a header, but the number of rows does.
    labelling = reading.recipe.labelling
    worded = "delimiter" in first.habits and labelling and labelling.dtype == "object"
    if worded and first.named and count == rows - len(sources):
        options = dataclasses.replace(options, header=False)
        reading = read_files(sources, Request(options, trained=request.trained, lone=True))
        reading.notices.append(
            f"{sources[0]}: {shown(first.names[0])} occurs only in the first line, and was read as "
            "a label, since the rows need one more. If it is a header, a target is missing."
        )
    return reading


def _labelled(table: Table, sources: list[Source], request: Request) -> Table:
    """`table` with the targets of files of their own."""
    survey, schema, recipe, notices = _read_targets(sources, request, len(table))
    labelling = recipe.labelling
    assert labelling
    assert schema.outcome
    if (count := sum(survey.found.rows)) != len(table):
        raise InputError(
            f"{sources[0]} gives {counted(count, 'target')} for {counted(len(table), 'row')}. "
            "Give one for each row, and write NA for a missing one, since blank lines are skipped."
        )
    missing = survey.found.tallies[labelling.name].missing
    if missing and labelling.dtype == "int64":
        recipe = dataclasses.replace(recipe, labelling=labelling._replace(dtype="float64"))
    X, file_rows, notices = table.X, table._file_rows, table.notices + notices
    y = lazy_arrays(survey.parts, survey.found.rows, recipe)[1].rechunk((X.chunks[0],))
    if missing:
        ends = np.cumsum([0, *X.chunks[0]])
        X, y = labelled_rows(X, y, labelling.dtype)
        kept = np.cumsum([0, *X.chunks[0]])[np.searchsorted(ends, np.cumsum([0, *file_rows]))]
        file_rows = np.diff(kept).tolist()
        notices.append(f"Skipped {counted(missing, 'row')} with no target.")
    outcome = table._schema.outcome or dataclasses.replace(schema.outcome, name=None)
    schema = dataclasses.replace(table._schema, outcome=outcome)
    return Table(X, y, notices, schema, labelling.labels, file_rows)


def _schema_of(like: Any) -> Schema | None:
    """Training's schema. For bare arrays it has only their names and their width, or else 0."""
    if like is None or isinstance(like, Schema):
        return like
    encoder = like.encoder_ if hasattr(like, "encoder_") else getattr(like, "encoder", None)
    holders = [like, encoder]
    holders = [holder for holder in holders if hasattr(holder, "_schema")]
    if not holders:
        raise InputError(
            f"like must be a table or a fitted encoder, store or model, got {type(like).__name__}."
        )
    for holder in holders:
        if holder._schema is not None:
            return holder._schema
    names = getattr(holders[-1], "feature_names_in_", None)
    width = getattr(holders[-1], "n_features_in_", 0)
    return Schema(width, names=None if names is None else tuple(map(str, names)))
