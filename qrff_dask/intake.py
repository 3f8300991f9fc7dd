"""The one road by which a caller's rows, targets and weights come in."""

from dataclasses import dataclass, replace

from qrff_dask.aliases import Data, Json, Values
from qrff_dask.engine.inputs import companion_rows, is_lazy, matrix_rows, require_rows
from qrff_dask.engine.ordering import in_fixed_order
from qrff_dask.engine.rows import Rows
from qrff_dask.engine.scheduler import place_job
from qrff_dask.errors import InputError
from qrff_dask.readers.schema import Schema
from qrff_dask.readers.table import Table


@dataclass(frozen=True)
class Layout:
    """The columns of some rows: how many, their names, and how a table became them."""

    count: int
    names: tuple[str, ...] | None = None
    schema: Schema | None = None

    def require(self, rows: Rows) -> None:
        if rows.tail != (self.count,):
            raise InputError(
                f"X has {rows.tail[0]} features, but QuantizedRFF is expecting {self.count} "
                "features as input. Pass the columns that it was fitted on."
            )
        pairs = zip(rows.names or (), self.names or (), strict=False)
        for place, (got, wanted) in enumerate(pairs):
            if got != wanted:
                raise InputError(
                    "The feature names should match those that were passed during fit, but column "
                    f"{place} is {got!r} instead of {wanted!r}. Select X[feature_names_in_] first."
                )


@dataclass(frozen=True)
class Dataset:
    """Rows with what goes beside them. `labels` are y's distinct values, if already known."""

    X: Rows
    schema: Schema | None = None
    y: Rows | None = None
    weights: Rows | None = None
    labels: list[Json] | None = None

    @property
    def layout(self) -> Layout:
        return Layout(self.X.tail[0], self.X.names, self.schema)


def take_rows(X: Data, layout: Layout | None = None) -> Dataset:
    """X alone and not yet counted, in the `layout` that something was fitted on, if any."""
    table = X if isinstance(X, Table) else None
    names = tuple(getattr(X, "columns", ()))
    names = names if names and all(isinstance(name, str) for name in names) else None
    rows = matrix_rows(in_fixed_order(X, stable=False)[0] if table is None else table.X, names)
    if layout is not None:
        if table is not None and not table._fits(layout.schema):
            raise InputError(
                "This table's columns are not scaled and encoded as the training input's were. "
                "Read it with read(path, like=model), or like= the encoder or the store. If the "
                "model was fitted on some table.X, use like=table and pass X again."
            )
        layout.require(rows)
    return Dataset(rows, None if table is None else table._schema)


def take_data(
    X: Data,
    y: Values = None,
    weights: Values = None,
    *,
    layout: Layout | None = None,
    own_targets: bool = True,
) -> Dataset:
    """X, y and weights, counted and paired. With `own_targets`, a table brings its own y."""
    place_job(not any(isinstance(v, Table) or is_lazy(v) for v in (X, y, weights)))
    X, y, weights = in_fixed_order(X, y, weights)
    data = take_rows(X, layout)
    data = replace(data, X=data.X.counted())
    if own_targets and y is None and isinstance(X, Table):
        y, data = X.y, replace(data, labels=X._labels)
    return with_companions(data, y, weights)


def take_samples(a: Data, b: Data) -> tuple[Dataset, Dataset]:
    """Two counted samples that nothing was fitted on, the second in the columns of the first."""
    first, second = (take_data(side, own_targets=False) for side in (a, b))
    if first.X.tail != second.X.tail:
        raise InputError(
            f"The samples must have the same columns, got {first.X.tail[0]} and {second.X.tail[0]}."
        )
    take_rows(b, first.layout)
    return first, second


def with_companions(data: Dataset, y: Values, weights: Values) -> Dataset:
    """Counted rows with the given targets and weights beside them."""
    y, weights = in_fixed_order(y, weights)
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
