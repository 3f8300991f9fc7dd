"""Turns a caller's X, y and weights, in any form, into one `Dataset` of paired rows."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Self

import numpy as np

from qrff_dask.aliases import Array, Data, Json, Values
from qrff_dask.columns.kinds.base import Column
from qrff_dask.columns.messages import listed
from qrff_dask.columns.schema import FeatureView, HasSchema, Schema
from qrff_dask.data.checks import as_numbers
from qrff_dask.data.mapped import MappedRows, mapped
from qrff_dask.data.units import warn_if_raw, warn_if_standardized_twice
from qrff_dask.engine.inputs import aligned_rows, is_lazy, matrix_rows, require_rows, unwrapped
from qrff_dask.engine.ordering import in_fixed_order
from qrff_dask.engine.rows import DaskRows, RowArray, Rows, is_sparse
from qrff_dask.engine.scheduler import choose_where_job_runs
from qrff_dask.errors import InputError, warn
from qrff_dask.io.frame_types import column_names, is_frame, is_numeric, without_saved_index
from qrff_dask.io.frames import (
    NumericFrame,
    TypedFrame,
    feature_warnings,
    read_frame,
    warn_of_notices,
)
from qrff_dask.io.table import Table, contents_of, matches_schema, row_range


@dataclass(frozen=True)
class Layout:
    """The columns of X: their number, their names, and the schema of the table that they came from.

    Attributes
    ----------
    keys
        The labels of a frame's columns as text, where they are not all text and so are not feature
        names.
    typed
        Whether the map takes the schema's typed columns, and not X.
    takes_gaps
        Whether the map accepts NaN and infinities.
    lost_in_X
        What a typed map uses that X does not show, in words for a warning.
    """

    count: int
    names: tuple[str, ...] | None = None
    schema: Schema | None = None
    keys: tuple[str, ...] | None = None
    typed: bool = False
    takes_gaps: bool = field(default=False, compare=False)
    lost_in_X: tuple[str, ...] = field(default=(), compare=False)

    @property
    def feature_view(self) -> FeatureView | None:
        """Return the view that makes X of a table's typed columns, or None if X was a matrix."""
        return self.schema.feature_view if self.schema and self.schema.typed_columns else None

    def rows_of(self, data: "Dataset") -> Rows:
        """Return the rows that the map's coder takes: X, or else the typed columns."""
        if not self.typed:
            data.warn_about_X()
            return data.X
        assert self.schema
        if data.columns:
            rows = data.with_schema(self.schema).columns
            assert rows
            return rows
        if self.lost_in_X:
            warn(
                f"The learned kernel uses what a table's X has lost: {'; '.join(self.lost_in_X)}. "
                "Results are less accurate for that. Pass the frame, or the table with its own X."
            )
        view = self.schema.feature_view
        return mapped(data.X, partial(_typed_from_features, view), view.n_typed, np.float64)

    def require(self, rows: Rows) -> None:
        """Raise an error unless the rows have this number of columns and, if named, these names."""
        if rows.row_shape != (self.count,):
            remedy = "Pass the columns that it was fitted on."
            if self.feature_view:
                remedy = "It was fitted on a table: pass a frame, or read(path, like=model)."
            raise InputError(
                f"X has {rows.row_shape[0]} features, but qrff_dask is expecting {self.count} "
                f"features as input. {remedy}"
            )
        if rows.names and self.names and rows.names != self.names:
            index = next(i for i, name in enumerate(rows.names) if name != self.names[i])
            raise InputError(
                "The feature names should match those that were passed during fit, but column "
                f"{index} is {rows.names[index]!r} instead of {self.names[index]!r}. Select "
                "X[feature_names_in_] first."
            )

    def require_order(self, keys: tuple[str, ...] | None) -> None:
        """Raise an error for the same keys in another order. Other keys may be mere positions."""
        if keys and self.keys and keys != self.keys and sorted(keys) == sorted(self.keys):
            index = next(i for i, key in enumerate(keys) if key != self.keys[i])
            raise InputError(
                f"The columns are those of the fit in another order: column {index} is "
                f"{keys[index]} instead of {self.keys[index]}. Put them in the fitted order."
            )


@dataclass(frozen=True)
class Dataset:
    """The rows of X with their targets and weights.

    Attributes
    ----------
    labels
        The distinct values of y, if they are known already.
    columns
        The schema's typed columns, which X is a view of (see `Schema.features`). It is None if the
        rows came as a matrix, or if the caller replaced a table's X.
    columns_as_read
        The typed columns of a table whose X the caller replaced, which they may no longer match.
    keys
        The same as in `Layout`.
    load_columns
        Returns a table's typed columns, given the wide ones to include.
    refusal
        The error for whoever needs X, if only a learned map can use these rows.
    X_warnings
        What has yet to be said if X turns out to be used, such as that it leaves a column out.
    """

    X: Rows
    schema: Schema | None = None
    y: Rows | None = None
    weights: Rows | None = None
    labels: list[Json] | None = None
    columns: Rows | None = None
    columns_as_read: Rows | None = None
    keys: tuple[str, ...] | None = None
    load_columns: Callable[[Sequence[Column]], Array] | None = None
    refusal: str | None = None
    X_warnings: list[str] = field(default_factory=list)

    @property
    def layout(self) -> Layout:
        return Layout(self.X.row_shape[0], self.X.names, self.schema, self.keys)

    @property
    def typed_columns(self) -> tuple[Column, ...]:
        """What each column of `columns` is. A matrix has none."""
        return self.schema.typed_columns if self.schema and self.columns else ()

    def with_schema(self, narrower: Schema) -> Self:
        """Return the dataset under a schema that keeps only some of the wide columns.

        A table's others are then never parsed.
        """
        assert self.schema
        self.schema.require_wide_of(narrower)
        if not narrower.typed_columns:
            raise InputError(
                "The input has no column that can be a feature: the values of "
                f"{listed([column.name for column in self.schema.wide])} hardly ever repeat."
            )
        if narrower.wide == self.schema.wide or not self.columns:
            return replace(self, schema=narrower)
        if self.load_columns:
            columns = matrix_rows(self.load_columns(narrower.wide))
        else:
            positions = {column.name: i for i, column in enumerate(self.schema.typed_columns)}
            kept = [positions[column.name] for column in narrower.typed_columns]
            columns = mapped(self.columns, partial(np.take, indices=kept, axis=1), len(kept), float)
        return replace(self, schema=narrower, columns=columns)

    def without_wide(self) -> Self:
        """Return the dataset whose typed columns are only those that X is made of."""
        if self.schema and self.schema.wide:
            return self.with_schema(self.schema.keeping_wide(()))
        return self

    def require_X(self) -> Rows:
        """Return X for a fixed encoder, or raise the error that says why there can be none."""
        if self.refusal:
            raise InputError(self.refusal)
        self.warn_about_X()
        return self.X

    def warn_about_X(self) -> None:
        """Give the warnings that are true only if X is used. Each is given once."""
        while self.X_warnings:
            warn(self.X_warnings.pop(0))


def take_rows(X: Data, layout: Layout | None = None) -> Dataset:
    """Return X alone, without counting lazy rows. `layout` is that of an earlier fit, if any."""
    if type(X) is np.ndarray and layout is not None:  # This keeps a single prediction quick.
        return Dataset(_take_matrix(X, layout))
    X = unwrapped(X)
    if layout is None or not _in_memory(X):
        choose_where_job_runs(_in_memory(X))
    (X,) = in_fixed_order(X, stable=False)
    return _take(X, layout, own_targets=False, count=False)[0]


def take_data(
    X: Data,
    y: Values = None,
    weights: Values = None,
    *,
    layout: Layout | None = None,
    own_targets: bool = True,
) -> Dataset:
    """Return X, y and weights, counted and paired. `layout` is that of an earlier fit, if any.

    With `own_targets` and no y, the targets are a table's own, or the column of a frame that was
    the target of that fit.
    """
    X, y, weights = unwrapped(X), unwrapped(y), unwrapped(weights)
    choose_where_job_runs(_in_memory(X, y, weights))
    X, y, weights = in_one_order(X, y, weights)
    data, own_y = _take(X, layout, own_targets=own_targets and y is None, count=True)
    return _attach(replace(data, X=data.X.counted()), own_y if y is None else y, weights)


def in_one_order(X: Data, *companions: Values) -> tuple[Data, ...]:
    """Return X and its targets or weights, still paired if they come from a shuffled Dask frame."""
    if not isinstance(X, Table):
        return in_fixed_order(X, *companions)
    if any(value is not None for value in companions):  # The table's order was fixed by `read`.
        return X, *in_fixed_order(contents_of(X).X, *companions)[1:]
    return X, *companions


def take_samples(a: Data, b: Data) -> tuple[Dataset, Dataset]:
    """Return two counted samples with the same columns, for a comparison with no earlier fit."""
    choose_where_job_runs(_in_memory(unwrapped(a), unwrapped(b)))
    if isinstance(b, Table) and is_frame(a):
        return take_samples(b, a)[::-1]
    a, b = (without_saved_index(side) if is_frame(side) else side for side in (a, b))
    if is_frame(a) and is_frame(b) and not (is_numeric(a) and is_numeric(b)):
        a, b = _read_together(a, b)
    first = take_data(a, own_targets=False)
    first.require_X()  # Without an earlier fit there is no learned map.
    first = first.without_wide()
    if isinstance(a, Table) and isinstance(b, Table) and not matches_schema(b, first.schema):
        raise InputError(
            "These tables were read apart, so their columns are not scaled and encoded alike. "
            "Read the second with read(path, like=first), or pass two frames."
        )
    if first.layout.feature_view and is_frame(b):
        width = first.layout.count  # The frame's columns will be found by name.
    elif is_frame(b):
        width = len(column_names(b))
    else:
        width = matrix_rows(b.X if isinstance(b, Table) else b).row_shape[0]
    if width != first.layout.count:
        raise InputError(
            f"The samples must have the same columns, got {first.layout.count} and {width}."
        )
    second = take_data(b, layout=first.layout, own_targets=False)
    return first, replace(second, schema=first.schema)


def with_companions(data: Dataset, y: Values, weights: Values) -> Dataset:
    """Return the rows of a store with the given targets and weights."""
    return _attach(data, *in_fixed_order(data.X, unwrapped(y), unwrapped(weights))[1:])


def _read_together(a: Data, b: Data) -> tuple[Table, Table]:
    """Return two frames as tables under a schema from both. Either one's own would favour it."""
    from qrff_dask.io.reading import read  # It is slow to import, and seldom needed here.

    table = read([a, b], target=False)
    warn_of_notices(table.notices)
    for message in feature_warnings(table.notices):
        warn(message)
    cut = contents_of(table).file_rows[0]
    return row_range(table, 0, cut), row_range(table, cut, len(table))


def _in_memory(*values: Data) -> bool:
    return not any(isinstance(value, Table) or is_lazy(value) for value in values)


def _attach(data: Dataset, y: Values, weights: Values) -> Dataset:
    """Return the counted rows with these targets and weights, after checking their lengths."""
    n = len(data.X)
    require_rows(n)
    if y is not None:
        data = replace(data, y=aligned_rows(y, n, "y"))
    if weights is not None:
        rows = aligned_rows(weights, n, "sample_weight")
        if rows.row_shape:
            raise InputError(f"sample_weight must be 1-D, got rows of shape {rows.row_shape}.")
        data = replace(data, weights=rows)
    return data


def _take(
    X: Data, layout: Layout | None, *, own_targets: bool, count: bool
) -> tuple[Dataset, Values]:
    """Return X's rows, and with `own_targets` any targets that it brings."""
    if isinstance(X, Table):
        return _take_table(X, layout, own_targets)
    if isinstance(X, HasSchema):
        raise InputError(f"X must be raw rows here, got a {type(X).__name__}. Pass the rows.")
    if is_frame(X):
        return _take_frame(X, layout, own_targets, count)
    return Dataset(_take_matrix(X, layout)), None


def _take_table(table: Table, layout: Layout | None, own_targets: bool) -> tuple[Dataset, Values]:
    contents = contents_of(table)
    # A table that has only wide columns has an X of width 0, which no caller may pass as a matrix.
    rows = (matrix_rows if contents.schema.width else DaskRows.from_array)(contents.X)
    if layout:
        if not matches_schema(table, layout.schema):
            raise InputError(
                "This table's columns are not scaled and encoded as the training input's were. "
                "Read it with read(path, like=model), or like= the encoder or the store. If the "
                "model was fitted on some table.X, use like=table and pass X again."
            )
        layout.require(rows)
        if contents.refusal and not layout.takes_gaps:
            raise InputError(contents.refusal)
    schema, load = contents.schema, contents.load_columns
    data = Dataset(rows, schema, load_columns=load, refusal=contents.refusal)
    if load and not contents.replaced_X:
        data = replace(data, columns=matrix_rows(load(schema.wide)))
        if layout and layout.schema and layout.feature_view:
            data = data.with_schema(layout.schema)
    elif load and schema.columns:
        data = replace(data, columns_as_read=matrix_rows(load(())))
    if not own_targets or table.y is None:
        return data, None
    return replace(data, labels=contents.labels), contents.paired_y


def _take_frame(
    frame: Data, layout: Layout | None, own_targets: bool, count: bool
) -> tuple[Dataset, Values]:
    trained = (layout.schema or Schema(layout.count)) if layout else None
    gaps = bool(layout and layout.takes_gaps)
    read = read_frame(frame, trained, target=own_targets, count=count, gaps=gaps)
    if isinstance(read, NumericFrame):
        return _take_numeric_frame(read, layout), None
    if layout is None:
        assert isinstance(read, Table)
        data, _ = _take_table(read, None, own_targets=False)
        return replace(data, X_warnings=feature_warnings(read.notices)), None
    if isinstance(read, TypedFrame):
        return _take_typed_frame(read, layout), read.y
    contents = contents_of(read)
    assert contents.load_columns
    columns = contents.load_columns(contents.schema.wide)
    typed = TypedFrame(contents.schema, columns, labels=contents.labels)
    return _take_typed_frame(typed, layout), contents.paired_y


def _take_typed_frame(read: TypedFrame, layout: Layout) -> Dataset:
    """Return a later frame's rows. For a typed map, X is computed only if something asks for it."""
    assert layout.schema
    read.schema.require_wide_of(layout.schema)
    view = layout.schema.feature_view
    columns = matrix_rows(read.columns).inspected(partial(warn_if_standardized_twice, view))
    X = (MappedRows.of if layout.typed else mapped)(columns, view, view.width, np.float32)
    return Dataset(X, read.schema, labels=read.labels, columns=columns)


def _take_numeric_frame(read: NumericFrame, layout: Layout | None) -> Dataset:
    texts = tuple(map(str, read.column_labels))
    are_names = all(isinstance(label, str) for label in read.column_labels)
    names, keys = (texts, None) if are_names else (None, texts)
    if layout:
        layout.require_order(keys)
    return Dataset(_take_matrix(read.X, layout, names), keys=keys)


def _take_matrix(X: Data, layout: Layout | None, names: tuple[str, ...] | None = None) -> Rows:
    rows = matrix_rows(X, names)
    if layout is None:
        return rows
    layout.require(rows)
    # If X is `Rows` already, its units were checked when it was first taken.
    if rows is not X and (view := layout.feature_view):
        return rows.inspected(partial(warn_if_raw, view))
    return rows


def _typed_from_features(view: FeatureView, block: RowArray) -> np.ndarray:
    return view.inverse(as_numbers(block.toarray() if is_sparse(block) else block, "X"))
