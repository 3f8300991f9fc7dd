"""Loads one part of the input and parses it into typed columns and targets.

The scan and every later pass load the same parts, so each process caches what it has loaded.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import scipy.sparse

from qrff_dask.aliases import Argument
from qrff_dask.columns.cache import LRUCache
from qrff_dask.columns.cells import Cells
from qrff_dask.columns.inputs import Input, LoadRequest, Matrix, Span
from qrff_dask.columns.kinds.base import Column
from qrff_dask.columns.kinds.number import Number
from qrff_dask.columns.targets import TargetParser
from qrff_dask.engine.graph import share_value
from qrff_dask.errors import InputError

KEPT_BYTES = 2**26  # This is the size of each process's cache of loaded parts.
_COLUMN_OVERHEAD_BYTES = 1024  # The Python objects around a column's buffers take about this much.
_MAX_ROWS_KEPT_PARSED = 1024  # The parsed forms of longer columns are not worth their memory.


class Part(NamedTuple):
    """A span of an input, with all that a task needs to load it.

    Attributes
    ----------
    positions
        The position in the input of each column that is read.
    required
        The column, if any, whose missing cells make their rows be skipped.
    key
        A token for this reading of the input and the part's index, under which it is cached.
    keep, keep_matrix
        The columns that may be cached, and whether a sparse matrix may be.
    """

    input: Input
    span: Span
    positions: Mapping[str, int]
    required: str | None
    key: tuple[str, int]
    keep: Collection[str] = ()
    keep_matrix: bool = False

    def task_arguments(self) -> tuple["Part", Argument]:
        """Return the part and its span separately, as a span may be large or a task's result."""
        span = share_value(self.span) if self.input.in_memory else self.span
        return self._replace(span=None), span


class LoadedPart(NamedTuple):
    """A part's columns by name, and its matrix if it has one."""

    columns: dict[str, Cells]
    matrix: Matrix | None = None


kept: LRUCache[LoadedPart] = LRUCache(KEPT_BYTES)


def load_part(
    part: Part, span: Span, names: Collection[str], numeric: Collection[str], matrix: bool
) -> tuple[LoadedPart, np.ndarray]:
    """Return all rows of the named columns, and a mask of the rows that are not to be skipped.

    The columns in `numeric` may be loaded as numbers.
    """
    input = part.input
    positions = {name: part.positions[name] for name in [*names, *filter(None, [part.required])]}
    as_numbers = {positions[name] for name in numeric} & input.numeric
    loaded = input.load(span, LoadRequest(set(positions.values()), as_numbers, matrix))
    columns = {name: Cells(loaded.columns[i], input.notation) for name, i in positions.items()}
    used = ~columns[part.required].missing_rows() if part.required else np.ones(loaded.rows, bool)
    return LoadedPart(columns, loaded.matrix), used


def filter_and_cache(part: Part, loaded: LoadedPart, used: np.ndarray) -> LoadedPart:
    """Return the `used` rows, after caching as much of them as the part allows."""
    if not used.all():
        rows = np.flatnonzero(used)
        columns = {k: Cells(c.column.take(rows), c.notation) for k, c in loaded.columns.items()}
        loaded = LoadedPart(columns, None if loaded.matrix is None else loaded.matrix[rows])
    columns = {name: _for_cache(c) for name, c in loaded.columns.items() if name in part.keep}
    size = sum(map(_cached_bytes, columns.values()))
    matrix = loaded.matrix if part.keep_matrix else None
    if isinstance(matrix, scipy.sparse.csr_array):
        size += matrix.data.nbytes + matrix.indices.nbytes + matrix.indptr.nbytes
    if size:
        kept.put(part.key, LoadedPart(columns, matrix), size)
    return loaded


def _for_cache(cells: Cells) -> Cells:
    """Return short cells themselves, and for long ones a copy that shares no parsed forms."""
    is_short = len(cells.column) <= _MAX_ROWS_KEPT_PARSED
    return cells if is_short else Cells(cells.column, cells.notation)


def _cached_bytes(cells: Cells) -> int:
    forms = 3 if len(cells.column) <= _MAX_ROWS_KEPT_PARSED else 1
    return forms * cells.column.get_total_buffer_size() + _COLUMN_OVERHEAD_BYTES


class ParsedPart(NamedTuple):
    """A part's block of typed columns, or its matrix if it is no table, and its targets."""

    values: Matrix
    targets: np.ndarray | None


@dataclass(frozen=True, kw_only=True)
class PartParser:
    """Parses the parts of an input that has been scanned.

    `width` and `dtype` are those of X. `columns` is None if the input is a matrix, and `index_base`
    is None unless it is in libsvm's format.
    """

    width: int
    dtype: str
    columns: Sequence[Column] | None = None
    target: TargetParser | None = None
    index_base: int | None = None

    def parse(self, part: Part, span: Span, rows: int) -> ParsedPart:
        """Parse a part in which the scan found this many rows to use."""
        cells, matrix = self._load(part, span, rows)
        values: Matrix
        if matrix is None or self.columns is not None:
            columns = self.columns or ()
            values = np.empty((rows, len(columns)), order="F")
            for column, out in zip(columns, values.T, strict=True):
                out[:] = column.parse(cells[column.name])
        elif self.index_base is not None:
            values = _shift_columns(matrix, self.index_base, self.width)
        else:
            values = matrix.astype(self.dtype, copy=False)
        targets = self.target and self.target.parse(cells[self.target.name])
        if rows > _MAX_ROWS_KEPT_PARSED:  # Arrow would keep the cells' memory for later.
            del cells
            pa.default_memory_pool().release_unused()
        return ParsedPart(values, targets)

    def _load(self, part: Part, span: Span, rows: int) -> LoadedPart:
        names = [column.name for column in self.columns or ()]
        numeric = [column.name for column in self.columns or () if isinstance(column, Number)]
        if self.target:
            names.append(self.target.name)
            if self.target.dtype != "object":
                numeric.append(self.target.name)
        origin, needs_matrix = part.input.origin, self.columns is None
        cells, matrix = kept.get(part.key) or ({}, None)
        if all(name in cells for name in names) and (matrix is not None or not needs_matrix):
            loaded = LoadedPart({name: _for_cache(cells[name]) for name in names}, matrix)
        else:
            loaded, used = load_part(part, span, names, numeric, needs_matrix)
            if used.sum() != rows:
                raise InputError(f"{origin} has changed since it was first read. Read it again.")
            loaded = filter_and_cache(part, loaded, used)
        origin.check()
        return loaded


def _shift_columns(rows: scipy.sparse.csr_array, base: int, width: int) -> scipy.sparse.csr_array:
    """Return a copy whose first column is the index `base`, cut or padded to `width` columns."""
    rows = rows[:, base : base + width]
    # The parser's 64-bit indices take more memory, and parts of scikit-learn refuse them.
    arrays = rows.data.copy(), rows.indices.astype(np.int32), rows.indptr.astype(np.int32)
    return scipy.sparse.csr_array(arrays, shape=(rows.shape[0], width))
