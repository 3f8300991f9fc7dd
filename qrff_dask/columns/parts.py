"""Loading one part of the input, without parsing it more often than needed."""

from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import scipy.sparse

from qrff_dask.aliases import Argument
from qrff_dask.columns.cells import Cells
from qrff_dask.columns.inputs import Input, Matrix, Span, Wanted
from qrff_dask.columns.recent import Recent
from qrff_dask.engine.scheduler import share
from qrff_dask.errors import InputError

KEPT_BYTES = 2**26
_COLUMN_BYTES = 1024  # What the objects around a column's buffers take.
_FEW_ROWS = 1024


class Part(NamedTuple):
    """A span of an input, in which `positions` finds the columns that are read.

    Rows with nothing in column `required` are skipped. The process that loads a part may keep the
    columns in `keep` under `key`, and with `keep_matrix` its sparse matrix.
    """

    input: Input
    span: Span
    positions: Mapping[str, int]
    required: str | None
    key: tuple[str, int]
    keep: Collection[str] = ()
    keep_matrix: bool = False

    def arguments(self) -> tuple["Part", Argument]:
        """The part and, apart from it, its span: that may be large, or another task's result."""
        return self._replace(span=None), share(self.span) if self.input.in_memory else self.span


class Content(NamedTuple):
    """A part's columns by name, and its ready matrix if it has one."""

    columns: dict[str, Cells]
    matrix: Matrix | None = None

    def taken(self, rows: np.ndarray) -> "Content":
        places = pa.array(rows)
        columns = {k: Cells(c.column.take(places), c.notation) for k, c in self.columns.items()}
        return Content(columns, None if self.matrix is None else self.matrix[rows])


kept: Recent[Content] = Recent(KEPT_BYTES)


def load_all(
    part: Part, span: Span, names: Collection[str], numeric: Collection[str], matrix: bool
) -> tuple[Content, np.ndarray]:
    """The named columns in every row, and which rows are not to be skipped.

    The columns in `numeric` may come as numbers.
    """
    positions, input = part.positions, part.input
    places = {name: positions[name] for name in [*names, *filter(None, [part.required])]}
    as_numbers = {positions[name] for name in numeric} & input.numeric
    loaded = input.load(span, Wanted(set(places.values()), as_numbers, matrix))
    columns = {name: Cells(loaded.columns[place], input.notation) for name, place in places.items()}
    used = ~columns[part.required].missing_rows() if part.required else np.ones(loaded.rows, bool)
    return Content(columns, loaded.matrix), used


def without_skipped(part: Part, content: Content, used: np.ndarray) -> Content:
    """The rows that are used, of which the process keeps what the part allows."""
    content = content if used.all() else content.taken(np.flatnonzero(used))
    columns = {name: _shared(cells) for name, cells in content.columns.items() if name in part.keep}
    size = sum(map(_size, columns.values()))
    matrix = content.matrix if part.keep_matrix else None
    if isinstance(matrix, scipy.sparse.csr_array):
        size += matrix.data.nbytes + matrix.indices.nbytes + matrix.indptr.nbytes
    if size:
        kept.put(part.key, Content(columns, matrix), size)
    return content


def load_again(
    part: Part,
    span: Span,
    rows: int,
    *,
    names: Collection[str],
    numeric: Collection[str] = (),
    matrix: bool = False,
) -> Content:
    """The named columns of a part in which the scan found so many `rows`."""
    columns, ready = kept.get(part.key) or ({}, None)
    if all(name in columns for name in names) and (ready is not None or not matrix):
        content = Content({n: _shared(columns[n]) for n in names}, ready)
    else:
        content, used = load_all(part, span, names, numeric, matrix)
        if used.sum() != rows:
            raise InputError(
                f"{part.input.origin} has changed since it was first read. Read it again."
            )
        content = without_skipped(part, content, used)
    part.input.origin.check()
    return content


def _shared(cells: Cells) -> Cells:
    """What is worked out of a few cells is kept with them, and of many is not worth its room."""
    return cells if len(cells.column) <= _FEW_ROWS else Cells(cells.column, cells.notation)


def _size(cells: Cells) -> int:
    forms = 3 if len(cells.column) <= _FEW_ROWS else 1
    return forms * cells.column.get_total_buffer_size() + _COLUMN_BYTES
