"""`Table`, which `read` returns, and what the layers above may ask of one."""

import dataclasses
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

from qrff_dask.aliases import Facts
from qrff_dask.columns.kinds.number import Number
from qrff_dask.columns.schema import Label, Schema
from qrff_dask.columns.wording import counted
from qrff_dask.errors import InputError
from qrff_dask.facts import Described

if TYPE_CHECKING:
    from dask.array import Array

    from qrff_dask.columns.blocks import Blocks

RowChoice = Callable[["Array"], "Array"]


@dataclass(frozen=True, kw_only=True, eq=False)
class Contents:
    """What a table holds besides its public attributes.

    Attributes
    ----------
    labels
        The distinct targets, if they are known.
    file_rows
        The number of rows from each file or frame.
    paired_y
        The values of `y` from the tasks that parse X, for a graph that needs both.
    choices
        What takes an array of `blocks` to the table's rows, if it has only some of them.
    reread
        Reads the same files as the first release did.
    """

    schema: Schema
    labels: list[Label] | None
    file_rows: list[int]
    paired_y: "Array | None"
    blocks: "Blocks"
    choices: tuple[RowChoice, ...] = ()
    reread: "Callable[[], Table] | None" = None
    replaced_X: bool = False

    @cached_property
    def columns(self) -> "Array | None":
        """The typed columns, chunked like X: see `Schema.features`."""
        columns = self.blocks.columns()
        return None if columns is None else self.chosen(columns)

    def chosen(self, array: "Array") -> "Array":
        for choice in self.choices:
            array = choice(array)
        return array


class Table(Described):
    """Rows of numbers made from files or frames, as `read` returns them.

    Attributes
    ----------
    X : dask.array.Array of shape (rows, features)
        Lazy. Its blocks are CSR matrices for libsvm.
    y : dask.array.Array of shape (rows,) or None
        Lazy, with the same row chunks.
    notices : list of str
        What was guessed, filled in or left out.
    feature_names : list of str or None
        Of the columns of `X`.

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

    def __init__(
        self, X: "Array", y: "Array | None", notices: list[str], contents: Contents
    ) -> None:
        self.X, self.y, self.notices = X, y, notices
        self._contents, self._as_read = contents, (X, y)

    def __len__(self) -> int:
        return self.X.shape[0]

    @property
    def feature_names(self) -> list[str] | None:
        """Of X's columns, such as "size" and "town=Bonn". None for arrays and libsvm."""
        return self._contents.schema.feature_names

    def __repr__(self) -> str:
        return f"<Table of {counted(len(self), 'row')} and {counted(self.X.shape[1], 'feature')}>"

    def _current(self) -> Contents:
        """A caller may have replaced X or y, as by `table.y = table.y.persist()`."""
        if self.X is self._as_read[0] and self.y is self._as_read[1]:
            return self._contents
        replaced_X = self._contents.replaced_X or self.X is not self._as_read[0]
        return dataclasses.replace(
            self._contents, paired_y=self.y, reread=None, replaced_X=replaced_X
        )

    def _facts(self) -> Facts:
        schema, labelled = self._contents.schema, self.y is not None
        return {
            "files": len(self._contents.file_rows),
            "rows": len(self),
            "features": self.X.shape[1],
            "target": schema.target if labelled else None,
            "task": schema.task if labelled else None,
            "labels": self._contents.labels if schema.task == "classify" else None,
        }


def contents_of(table: Table) -> Contents:
    return table._current()  # noqa: SLF001  (the one way into a public class)


def fits(table: Table, trained: Schema | None) -> bool:
    """Whether X's columns mean what training's did. None stands for bare arrays."""
    own = contents_of(table).schema
    if trained and trained.columns:
        return own.columns == trained.columns
    bases = {own.habits.index_base, trained.habits.index_base if trained else None} - {None}
    return len(bases) < 2 and all(column == Number(column.name) for column in own.columns or ())


def earlier_reading(table: Table) -> Table | None:
    """The same files as the first release read them, if it did."""
    reread = contents_of(table).reread
    try:
        return reread() if reread else None
    except InputError:
        return None


def row_range(table: Table, start: int, stop: int) -> Table:
    """These rows, under the same schema."""
    old, choice = contents_of(table), operator.itemgetter(slice(start, stop))
    X = choice(table.X)
    contents = dataclasses.replace(
        old,
        labels=None,
        file_rows=[X.shape[0]],
        paired_y=None if old.paired_y is None else choice(old.paired_y),
        choices=(*old.choices, choice),
        reread=None,
    )
    return Table(X, None if table.y is None else choice(table.y), table.notices, contents)


def spelt_columns(table: Table, columns: Sequence[str | int]) -> "tuple[list[str], Array]":
    """The names of some columns, and lazily their cells as text: (rows, names), chunked like X."""
    from qrff_dask.columns.matching import select

    contents = contents_of(table)
    first, *others = (divided.input for divided in contents.blocks.scan.inputs)
    if first.kind != "table":
        raise InputError(f"keep applies to tables, and {first.origin} is a matrix. Leave it out.")
    names = [name for column in columns for name in select(column, first, "keep")]
    for input in others:
        for name in names:
            select(name, input, "keep")
    return names, contents.chosen(contents.blocks.spellings(names))
