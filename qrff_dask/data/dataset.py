"""The one road by which a caller's rows, targets and weights come in."""

import warnings
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from qrff_dask.aliases import Data, Json, Values
from qrff_dask.columns.fitted import Fitted
from qrff_dask.columns.frames import (
    column_names,
    is_frame,
    is_numeric,
    numeric_values,
    without_saved_index,
)
from qrff_dask.columns.from_frames import apply_schema, frame_table
from qrff_dask.columns.schema import Schema
from qrff_dask.columns.table import Table, contents_of, fits, row_range
from qrff_dask.data.units import Units
from qrff_dask.engine.inputs import companion_rows, is_lazy, matrix_rows, require_rows, unwrapped
from qrff_dask.engine.ordering import in_fixed_order, is_dask_frame
from qrff_dask.engine.rows import Rows, is_instance
from qrff_dask.engine.scheduler import place_job
from qrff_dask.errors import InputError


@dataclass(frozen=True)
class Layout:
    """The columns of some rows: how many, their names, and how a table became them.

    `keys` spell the labels of a frame's columns where those are not all text, and so no names.
    """

    count: int
    names: tuple[str, ...] | None = None
    schema: Schema | None = None
    keys: tuple[str, ...] | None = None

    @cached_property
    def units(self) -> Units | None:
        """None unless the rows were a table's columns."""
        return Units.of(self.schema) if self.schema and self.schema.columns else None

    def require(self, rows: Rows) -> None:
        if rows.tail != (self.count,):
            remedy = "Pass the columns that it was fitted on."
            if self.units:
                remedy = "It was fitted on a table: pass a frame, or read(path, like=model)."
            raise InputError(
                f"X has {rows.tail[0]} features, but qrff_dask is expecting {self.count} "
                f"features as input. {remedy}"
            )
        if rows.names and self.names and rows.names != self.names:
            place = next(i for i, name in enumerate(rows.names) if name != self.names[i])
            raise InputError(
                "The feature names should match those that were passed during fit, but column "
                f"{place} is {rows.names[place]!r} instead of {self.names[place]!r}. Select "
                "X[feature_names_in_] first."
            )

    def require_order(self, keys: tuple[str, ...] | None) -> None:
        """Other labels may be mere positions, but the same in another order are a mistake."""
        if keys and self.keys and keys != self.keys and sorted(keys) == sorted(self.keys):
            place = next(i for i, key in enumerate(keys) if key != self.keys[i])
            raise InputError(
                f"The columns are those of the fit in another order: column {place} is "
                f"{keys[place]} instead of {self.keys[place]}. Put them in the fitted order."
            )


@dataclass(frozen=True)
class Dataset:
    """Rows with what goes beside them.

    `labels` are y's distinct values, if already known. `columns` are the typed columns that X is
    a view of (see `Schema.features`), or None if the rows came as a matrix or the caller replaced
    a table's X. In that last case `columns_as_read` still has them.
    """

    X: Rows
    schema: Schema | None = None
    y: Rows | None = None
    weights: Rows | None = None
    labels: list[Json] | None = None
    columns: Rows | None = None
    columns_as_read: Rows | None = None
    keys: tuple[str, ...] | None = None

    @property
    def layout(self) -> Layout:
        return Layout(self.X.tail[0], self.X.names, self.schema, self.keys)


def take_rows(X: Data, layout: Layout | None = None) -> Dataset:
    """X alone and not yet counted, in the `layout` that something was fitted on, if any."""
    if type(X) is np.ndarray and layout is not None:  # The short way, as for a single prediction.
        return Dataset(_bare_rows(X, layout))
    X = unwrapped(X)
    if layout is None or not _in_memory(X):
        place_job(_in_memory(X))
    (X,) = in_fixed_order(X, stable=False)
    return _take(X, layout, own_targets=False)[0]


def take_data(
    X: Data,
    y: Values = None,
    weights: Values = None,
    *,
    layout: Layout | None = None,
    own_targets: bool = True,
) -> Dataset:
    """X, y and weights, counted and paired.

    With `own_targets` a table brings its own y, and so does a frame with the layout's target.
    """
    X, y, weights = unwrapped(X), unwrapped(y), unwrapped(weights)
    place_job(_in_memory(X, y, weights))
    own_targets = own_targets and y is None
    X, y, weights = in_one_order(X, y, weights)
    data, own = _take(X, layout, own_targets=own_targets, counted=True)
    return _beside(replace(data, X=data.X.counted()), own if y is None else y, weights)


def in_one_order(X: Data, *beside: Values) -> tuple[Data, ...]:
    """X and what goes beside it, still paired if they come from a shuffled Dask frame."""
    if not isinstance(X, Table):
        return in_fixed_order(X, *beside)
    if any(map(is_lazy, beside)):  # The table's own order was fixed when it was read.
        return X, *in_fixed_order(X.X, *beside)[1:]
    return X, *beside


def take_samples(a: Data, b: Data) -> tuple[Dataset, Dataset]:
    """Two counted samples that nothing was fitted on, the second in the columns of the first."""
    place_job(_in_memory(unwrapped(a), unwrapped(b)))
    if isinstance(b, Table) and is_frame(a):
        return take_samples(b, a)[::-1]
    a, b = (without_saved_index(side) if is_frame(side) else side for side in (a, b))
    if is_frame(a) and is_frame(b) and not (is_numeric(a) and is_numeric(b)):
        a, b = _pooled(a, b)
    first = take_data(a, own_targets=False)
    if isinstance(a, Table) and isinstance(b, Table) and not fits(b, first.schema):
        raise InputError(
            "These tables were read apart, so their columns are not scaled and encoded alike. "
            "Read the second with read(path, like=first), or pass two frames."
        )
    if first.layout.units and is_frame(b):
        width = first.layout.count  # Its columns are found by name.
    elif is_frame(b):
        width = len(column_names(b))
    else:
        width = matrix_rows(b.X if isinstance(b, Table) else b).tail[0]
    if width != first.layout.count:
        raise InputError(
            f"The samples must have the same columns, got {first.layout.count} and {width}."
        )
    second = take_data(b, layout=first.layout, own_targets=False)
    return first, replace(second, schema=first.schema)


def with_companions(data: Dataset, y: Values, weights: Values) -> Dataset:
    """The rows of a store with the given targets and weights beside them."""
    return _beside(data, *in_fixed_order(unwrapped(y), unwrapped(weights)))


def _read(frames: Data, **options: Any) -> Table:
    from qrff_dask.io.reading import read  # It is slow to import, and seldom needed here.

    return read(frames, **options)


def _pooled(a: Data, b: Data) -> tuple[Table, Table]:
    """Under one schema, drawn from both: one sample's own would favour that sample."""
    from qrff_dask.columns.settling import FILLED_IN

    table = _read([a, b], target=False)
    for notice in table.notices:
        if not notice.startswith(FILLED_IN):
            warnings.warn(notice, stacklevel=2)
    cut = contents_of(table).file_rows[0]
    return row_range(table, 0, cut), row_range(table, cut, len(table))


def _in_memory(*values: Data) -> bool:
    return not any(isinstance(value, Table) or is_lazy(value) for value in values)


def _beside(data: Dataset, y: Values, weights: Values) -> Dataset:
    n = len(data.X)
    require_rows(n)
    if y is not None:
        data = replace(data, y=companion_rows(y, n, "y"))
    if weights is not None:
        rows = companion_rows(weights, n, "sample_weight")
        if rows.tail:
            raise InputError(f"sample_weight must be 1-D, got rows of shape {rows.tail}.")
        data = replace(data, weights=rows)
    return data


def _take(
    X: Data, layout: Layout | None, *, own_targets: bool, counted: bool = False
) -> tuple[Dataset, Values]:
    """X's rows, and with `own_targets` any targets that it brings."""
    if isinstance(X, Table):
        return _take_table(X, layout, own_targets)
    if isinstance(X, Fitted):
        raise InputError(f"X must be raw rows here, got a {type(X).__name__}. Pass the rows.")
    if not is_frame(X):
        return Dataset(_bare_rows(X, layout)), None
    if not (layout and layout.count == len(column_names(X))):  # Release 1 fitted an index too.
        X = without_saved_index(X)
    if layout and layout.schema and layout.units and not _is_converted(X, layout.schema):
        converted = apply_schema(X, layout.schema, target=own_targets, counted=counted)
        rows = matrix_rows(converted.X).inspected(layout.units.notice_scaled)
        columns = matrix_rows(converted.columns)
        return Dataset(rows, layout.schema, labels=converted.labels, columns=columns), converted.y
    if is_numeric(X):
        labels = column_names(X)
        spelt, named = tuple(map(str, labels)), all(isinstance(label, str) for label in labels)
        names, keys = (spelt, None) if named else (None, spelt)
        if layout:
            layout.require_order(keys)
        as_it_is = is_instance(X, "pandas", "DataFrame") or is_dask_frame(X)
        rows = _bare_rows(X if as_it_is else numeric_values(X), layout, names)
        return Dataset(rows, keys=keys), None
    if layout:
        raise InputError(
            "X must hold numbers, as the rows of the fit did, but this frame has columns of text, "
            "categories or dates. Select the fitted columns, or fit on this frame, as a table."
        )
    return _take_table(frame_table(X), None, own_targets=False)


def _take_table(table: Table, layout: Layout | None, own_targets: bool) -> tuple[Dataset, Values]:
    rows, contents = matrix_rows(table.X), contents_of(table)
    if layout:
        if not fits(table, layout.schema):
            raise InputError(
                "This table's columns are not scaled and encoded as the training input's were. "
                "Read it with read(path, like=model), or like= the encoder or the store. If the "
                "model was fitted on some table.X, use like=table and pass X again."
            )
        layout.require(rows)
    columns = None if contents.columns is None else matrix_rows(contents.columns)
    if contents.replaced_X:
        data = Dataset(rows, contents.schema, columns_as_read=columns)
    else:
        data = Dataset(rows, contents.schema, columns=columns)
    if not own_targets or table.y is None:
        return data, None
    return replace(data, labels=contents.labels), contents.paired_y


def _bare_rows(X: Data, layout: Layout | None, names: tuple[str, ...] | None = None) -> Rows:
    rows = matrix_rows(X, names)
    if layout is None:
        return rows
    layout.require(rows)
    # Rows that have come this way before were looked at then.
    return rows.inspected(layout.units.notice_raw) if layout.units and rows is not X else rows


def _is_converted(frame: Data, schema: Schema) -> bool:
    """Whether a frame only wraps a table's X: it has X's columns, and lacks the table's."""
    names = column_names(frame)
    if len(names) != schema.width or schema.habits.header is False:
        return False
    if {column.name for column in schema.columns or ()} <= set(map(str, names)):
        return False
    unnamed = not any(isinstance(name, str) for name in names)
    return (unnamed or list(names) == schema.feature_names) and is_numeric(frame)
