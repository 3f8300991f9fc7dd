"""`Table`, which `read` returns, and what the rest of the package may ask of one."""

import dataclasses
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

from qrff_dask.aliases import Description
from qrff_dask.columns.kinds.base import Column
from qrff_dask.columns.kinds.number import Number
from qrff_dask.columns.messages import counted, shown
from qrff_dask.columns.names import find_columns
from qrff_dask.columns.rules import ReadingRules
from qrff_dask.columns.schema import HasSchema, Label, Schema
from qrff_dask.errors import InputError
from qrff_dask.formatting import Described

if TYPE_CHECKING:
    from dask.array import Array

    from qrff_dask.columns.scan import Scan

RowFilter = Callable[["Array"], "Array"]


@dataclass(frozen=True, kw_only=True, eq=False)
class TableContents:
    """What a table holds besides its public attributes.

    Attributes
    ----------
    X
        The features, even if they are refused.
    refusal
        The error for whoever needs X, if only a learned map can use the table.
    labels
        The distinct targets, if they are known.
    file_rows
        The number of rows from each file or frame.
    load_columns
        Returns the typed columns (see `Schema.features`), given the wide ones to include. It is
        None if the schema has no columns.
    paired_y
        The same values as `y`. They come from the tasks that parse X and its typed columns,
        so a graph that needs all three parses each part once.
    load_text
        Returns any columns of the input as a lazy array of text, chunked like X.
    reread
        Reads the files again under other rules. It is None for frames, and once the arrays change.
    replaced_X
        Whether the caller has assigned another array to X, which the typed columns may not match.
    """

    schema: Schema
    scan: "Scan"
    X: "Array"
    refusal: str | None
    labels: list[Label] | None
    file_rows: list[int]
    load_columns: Callable[[Sequence[Column]], "Array"] | None
    paired_y: "Array | None"
    load_text: Callable[[Sequence[str]], "Array"]
    reread: Callable[[ReadingRules], "Table"] | None = None
    replaced_X: bool = False


class Table(Described):
    """Rows of numbers made from files or frames, as `read` returns them.

    Attributes
    ----------
    X : dask.array.Array of shape (rows, features)
        The lazy features. Its blocks are CSR matrices for libsvm. If only `LearnedRFF` can use the
        table, as when it holds an infinity, asking for X raises an error that says why.
    y : dask.array.Array of shape (rows,) or None
        The lazy targets, with the same row chunks.
    notices : list of str
        What was guessed, filled in or left out in making `X`.
    feature_names : list of str or None
        The names of the columns of `X`.

    Examples
    --------
    >>> import pandas as pd
    >>> import qrff_dask as qd
    >>> table = qd.read(pd.DataFrame({"size": [1, 3], "town": ["Bonn", "Kiel"]}))
    >>> table
    <Table of 2 rows and 3 features>
    >>> table.X.compute().tolist()
    [[-1.0, 1.0, 0.0], [1.0, 0.0, 1.0]]
    """

    def __init__(self, y: "Array | None", notices: list[str], contents: TableContents) -> None:
        self.y, self.notices = y, notices
        self._contents, self._y_as_read = contents, y

    @property
    def X(self) -> "Array":
        """The lazy features, of shape (rows, features)."""
        if self._contents.refusal:
            raise InputError(self._contents.refusal)
        return self._contents.X

    @X.setter
    def X(self, X: "Array") -> None:
        if X is not self._contents.X:
            self._contents = dataclasses.replace(self._contents, X=X, refusal=None, replaced_X=True)

    def __len__(self) -> int:
        return self._contents.X.shape[0]

    @property
    def feature_names(self) -> list[str] | None:
        """The names of X's columns, such as "size" and "town=Bonn". Arrays and libsvm have none."""
        return self._contents.schema.feature_names

    def __repr__(self) -> str:
        rows, features = self._contents.X.shape
        return f"<Table of {counted(rows, 'row')} and {counted(features, 'feature')}>"

    def _current_contents(self) -> TableContents:
        """Return the contents, updated if the caller has replaced X or y, say to persist them."""
        if self.y is self._y_as_read and not self._contents.replaced_X:
            return self._contents
        return dataclasses.replace(self._contents, paired_y=self.y, reread=None)

    def _description(self) -> Description:
        schema, has_targets = self._contents.schema, self.y is not None
        return {
            "files": len(self._contents.file_rows),
            "rows": len(self),
            "features": self._contents.X.shape[1],
            "target": schema.target if has_targets else None,
            "task": schema.task if has_targets else None,
            "labels": self._contents.labels if schema.task == "classify" else None,
        }


def contents_of(table: Table) -> TableContents:
    return table._current_contents()  # noqa: SLF001  (the one way into a public class)


def with_contents(table: Table, **changes: Any) -> Table:
    """Return the same table with some fields of its contents changed."""
    contents = dataclasses.replace(contents_of(table), **changes)
    return Table(table.y, table.notices, contents)


def schema_of(like: HasSchema | Table | Schema | None) -> Schema | None:
    """Return the schema that the argument `like` of `read` stands for."""
    if like is None or isinstance(like, Schema):
        return like
    if isinstance(like, Table):
        return contents_of(like).schema
    if isinstance(like, HasSchema):
        return like.__qrff_schema__()
    raise InputError(
        f"like must be a table or a fitted encoder, store or model, got {type(like).__name__}."
    )


def matches_schema(table: Table, trained: Schema | None) -> bool:
    """Return whether X's columns mean what training's did. None stands for a fit on arrays."""
    own = contents_of(table).schema
    if trained and trained.typed_columns:
        ours, theirs = own.columns or (), trained.columns or ()
        is_alike = len(ours) == len(theirs) and all(map(Column.is_like, ours, theirs))
        return own.columns is not None and is_alike
    bases = {own.dialect.index_base, trained.dialect.index_base if trained else None} - {None}
    return len(bases) < 2 and all(column == Number(column.name) for column in own.columns or ())


def filter_rows(table: Table, keep: RowFilter, file_rows: list[int]) -> Table:
    """Return the table with `keep` applied to each of its arrays, under the same schema."""

    def kept(array: "Array | None") -> "Array | None":
        return None if array is None else keep(array)

    old = contents_of(table)
    contents = dataclasses.replace(
        old,
        file_rows=file_rows,
        X=keep(old.X),
        load_columns=old.load_columns and partial(_load_and_filter, old.load_columns, keep),
        paired_y=kept(old.paired_y),
        load_text=partial(_load_and_filter, old.load_text, keep),
        reread=None,
    )
    return Table(kept(table.y), table.notices, contents)


def _load_and_filter(load: Callable[..., "Array"], keep: RowFilter, columns: Sequence) -> "Array":
    return keep(load(columns))


def row_range(table: Table, start: int, stop: int) -> Table:
    """Return a table of the rows from `start` to `stop`, under the same schema."""
    rows = slice(start, stop)
    part = filter_rows(table, operator.itemgetter(rows), [len(range(len(table))[rows])])
    return with_contents(part, labels=None)


def text_columns(table: Table, keys: Sequence[str | int]) -> "tuple[list[str], Array]":
    """Return the names of some columns, and their cells as a lazy array of text, chunked like X."""
    from qrff_dask.columns.selection import require_columns  # This imports Arrow.

    contents = contents_of(table)
    first, *others = (split.input for split in contents.scan.inputs)
    if first.kind != "table":
        raise InputError(f"keep applies to tables, and {first.origin} is a matrix. Leave it out.")
    names = [name for key in keys for name in require_columns(key, first, "keep")]
    for input in others:
        for name in names:
            require_columns(name, input, "keep")
    return names, contents.load_text(names)


def unused_options(table: Table) -> dict[str, str]:
    """Return each option that was given but played no part in reading a table, with the reason."""
    scan = contents_of(table).scan
    options, trained = scan.request.options, scan.request.trained
    formats = sorted({split.input.format for split in scan.inputs})
    used_for_targets: tuple[str, ...] = ()
    if scan.selection.target:
        used_for_targets = ("missing", "categorical")
    elif table.y is not None:  # The targets are in files of their own.
        used_for_targets = ("missing", "decimal", "encoding")
    reason = f"the input's format is {' and '.join(formats)}"
    unused = {name: reason for name in options.unused_by(formats) if name not in used_for_targets}
    for key in options.categorical or ():
        if trained and trained.columns and (why := _why_not_categorical(str(key), trained)):
            unused.setdefault("categorical", why)
    return unused


def _why_not_categorical(key: str, trained: Schema) -> str | None:
    names = trained.names or ()
    if key.replace(",", "").replace("-", "").isdigit() and key not in names:
        return None  # A position refers to the later file.
    if not (found := find_columns(key, names)):
        return f"training had no column {shown(key)}"
    kinds = [c.kind for c in trained.columns or () if c.name in found and not c.categories]
    return f"training read {shown(key)} as {kinds[0]}s" if kinds else None
