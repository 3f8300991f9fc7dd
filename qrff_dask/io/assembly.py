"""Builds a `Table` of lazy arrays from a reading, and joins it with targets that were read apart.

One task parses each part of the input. Small tasks then cut the blocks of X, of the typed columns
and of y from its result. Wide columns have tasks of their own, so that X never parses them.
"""

import dataclasses
import uuid
from collections.abc import Callable, Sequence
from functools import partial

import dask.array as da
import numpy as np
import pandas as pd
import scipy.sparse
from dask.array.utils import meta_from_array
from dask.task_spec import Task, TaskRef
from dask.typing import Key

from qrff_dask.columns import inputs
from qrff_dask.columns.inference import Reading
from qrff_dask.columns.inputs import Matrix, Span
from qrff_dask.columns.kinds.base import Column
from qrff_dask.columns.messages import counted
from qrff_dask.columns.parsing import as_text
from qrff_dask.columns.parts import ParsedPart, Part, PartParser, load_part
from qrff_dask.columns.scan import Scan
from qrff_dask.columns.schema import FeatureView
from qrff_dask.columns.selection import require_columns
from qrff_dask.columns.summary import CellTrait
from qrff_dask.engine.graph import lazy_array
from qrff_dask.engine.rows import split_range
from qrff_dask.errors import InputError
from qrff_dask.io.table import Table, TableContents, contents_of, filter_rows


def build_table(reading: Reading) -> Table:
    """Return the lazy table of a reading."""
    scan, schema, parser = reading
    arrays = _ArrayBuilder(scan, parser)
    parsed = arrays.tasks("parse", parser.parse)
    meta = np.empty((0, 0), parser.dtype)
    empty = meta if parser.index_base is None else scipy.sparse.csr_array(meta)
    view = schema.feature_view if schema.typed_columns else None
    X = arrays.cut("features", [parsed], partial(_cut_values, view=view), empty, parser.width)
    y = paired_y = None
    if parser.target:
        y, paired_y = arrays.targets(), arrays.targets(parsed)
    contents = TableContents(
        schema=schema,
        scan=scan,
        X=X,
        refusal=next(iter(scan.refusals), None),
        labels=parser.target.labels if parser.target else None,
        file_rows=scan.file_rows(),
        load_columns=partial(arrays.typed_columns, parsed) if view else None,
        paired_y=paired_y,
        load_text=arrays.text,
    )
    return Table(y, scan.notices, contents)


def join_targets(table: Table, targets: Reading) -> Table:
    """Return `table` with the targets of separate files, less the rows whose target is missing."""
    scan, parser, outcome = targets.scan, targets.parser, targets.schema.outcome
    assert parser.target
    assert outcome
    if (count := sum(scan.totals.rows)) != len(table):
        raise InputError(
            f"{scan.first.origin} gives {counted(count, 'target')} for "
            f"{counted(len(table), 'row')}. Give one for each row, and write NA for a missing "
            "one, since blank lines are skipped."
        )
    target, notices = parser.target, table.notices + scan.notices
    missing = scan.totals.summaries[target.name].count[CellTrait.MISSING]
    if missing and target.dtype == "int64":  # Only floats can mark the missing targets.
        parser = dataclasses.replace(parser, target=target._replace(dtype="float64"))
    row_chunks = contents_of(table).X.chunks[0]
    y = _ArrayBuilder(scan, parser).targets().rechunk((row_chunks,))
    if missing:
        used = y.map_blocks(pd.notna, dtype=bool)
        skipped = da.flatnonzero(~used).compute()
        keep = partial(_filter_blocks, used, tuple(_without_rows(row_chunks, skipped)))
        table = filter_rows(table, keep, _without_rows(contents_of(table).file_rows, skipped))
        y = keep(y).astype(target.dtype)
        notices.append(f"Skipped {counted(missing, 'row')} with no target.")
    contents = contents_of(table)
    outcome = contents.schema.outcome or dataclasses.replace(outcome, name=None)
    schema = dataclasses.replace(contents.schema, outcome=outcome)
    contents = dataclasses.replace(contents, schema=schema, labels=target.labels, paired_y=y)
    return Table(y, notices, contents)


def _without_rows(lengths: Sequence[int], skipped: np.ndarray) -> list[int]:
    """Return the lengths of some consecutive runs of rows, less the rows with these numbers."""
    bounds = np.cumsum([0, *lengths])
    return np.diff(bounds - np.searchsorted(skipped, bounds)).tolist()


class _ArrayBuilder:
    """Makes lazy arrays that have a row for each of X's. Most share its chunks too."""

    def __init__(self, scan: Scan, parser: PartParser) -> None:
        self._parser, self._graphs = parser, [split.graph for split in scan.inputs]
        self._parts = [
            (part.task_arguments(), rows)
            for part, rows in zip(scan.parts, scan.totals.rows, strict=True)
            if rows
        ]

    def targets(self, parsed: list[Task] | None = None) -> da.Array:
        """Return y from the tasks `parsed`, or else from new ones that parse only the target."""
        assert self._parser.target
        targets_only = dataclasses.replace(self._parser, columns=())
        parsed = parsed or self.tasks("parse-targets", targets_only.parse)
        return self.cut("targets", [parsed], _cut_targets, np.empty(0, self._parser.target.dtype))

    def typed_columns(self, parsed: list[Task], wide: Sequence[Column]) -> da.Array:
        """Return the columns from the tasks `parsed`, followed by these wide ones."""
        sources, width = [parsed], len(self._parser.columns or ()) + len(wide)
        if wide:
            parser = dataclasses.replace(self._parser, columns=wide, target=None)
            sources.append(self.tasks("parse-wide", partial(_parse_uncached, parser)))
        meta = np.empty((0, 0))
        return self.cut("columns", sources, _cut_columns, meta, width, row_bytes=8 * width)

    def text(self, names: Sequence[str]) -> da.Array:
        """Return the named columns as text, whether or not they were scanned."""
        loaded = self.tasks("parse-text", partial(_load_text, tuple(names)))
        return self.cut("text", [loaded], _cut_values, np.empty((0, 0), object), len(names))

    def tasks(self, label: str, function: Callable[[Part, Span, int], ParsedPart]) -> list[Task]:
        """Return a task for each part, which calls `function(part, span, rows)`."""
        # The name is fresh, since Dask would serve an earlier read's blocks under the same one.
        name = f"{label}-{uuid.uuid4().hex}"
        return [
            Task((name, number), function, *arguments, rows)
            for number, (arguments, rows) in enumerate(self._parts)
        ]

    def cut(
        self,
        label: str,
        sources: list[list[Task]],
        function: Callable,
        meta: Matrix,
        *row_shape: int,
        row_bytes: int | None = None,
    ) -> da.Array:
        """Return the array whose blocks are `function(a slice of a part's rows, *its results)`.

        Each of `sources` has a task for each part. Blocks are sized for X's rows, or `row_bytes`.
        """
        name, heights = f"{label}-{uuid.uuid4().hex}", list[int]()
        tasks: dict[Key, Task] = {task.key: task for source in sources for task in source}
        for (_, rows), *own in zip(self._parts, *sources, strict=True):
            for start, stop in split_range(0, rows, self._block_height(rows, row_bytes)):
                key: Key = (name, len(heights), *(0 for _ in row_shape))
                tasks[key] = Task(key, function, slice(start, stop), *(TaskRef(t.key) for t in own))
                heights.append(stop - start)
        chunks = (tuple(heights), *((size,) for size in row_shape))
        return lazy_array(name, tasks, chunks, meta, *self._graphs)

    def _block_height(self, rows: int, row_bytes: int | None) -> int:
        """Return the height of a part's blocks. One-hot columns can make X far larger than text."""
        if self._parser.columns is None:
            return rows
        size = rows * (row_bytes or self._parser.width * np.dtype(self._parser.dtype).itemsize)
        blocks = max(1, -(-size // inputs.CHUNK_BYTES))
        return -(-rows // blocks)


def _cut_values(rows: slice, part: ParsedPart, view: FeatureView | None = None) -> Matrix:
    block = part.values[rows]
    if view:
        return view(block)
    return np.ascontiguousarray(block) if isinstance(block, np.ndarray) else block


def _cut_columns(rows: slice, *parts: ParsedPart) -> np.ndarray:
    blocks = [part.values[rows] for part in parts]
    shape = len(blocks[0]), sum(block.shape[1] for block in blocks)
    return np.concatenate(blocks, axis=1, out=np.empty(shape))


def _parse_uncached(parser: PartParser, part: Part, span: Span, rows: int) -> ParsedPart:
    """Parse some columns without letting them take the place of the part's others in the cache."""
    return parser.parse(part._replace(keep=()), span, rows)


def _cut_targets(rows: slice, part: ParsedPart) -> np.ndarray:
    assert part.targets is not None
    return part.targets[rows]


def _load_text(names: tuple[str, ...], part: Part, span: Span, rows: int) -> ParsedPart:
    input = part.input
    # The prefix keeps these keys apart from the target's name, which may refer to another column.
    positions = {f"\0{n}": input.names.index(require_columns(n, input, "keep")[0]) for n in names}
    part = part._replace(positions={**part.positions, **positions})
    loaded, used = load_part(part, span, positions, (), matrix=False)
    input.origin.check()
    texts = [np.asarray(as_text(loaded.columns[f"\0{name}"].column)) for name in names]
    return ParsedPart(np.column_stack(texts)[used], None)


def _filter_blocks(used: da.Array, heights: tuple[int, ...], array: da.Array) -> da.Array:
    """Return the rows of `array` in the mask `used`. `heights` counts them for each block."""
    array = array.rechunk({0: used.chunks[0]})
    mask, chunks = used[:, None] if array.ndim > 1 else used, (heights, *array.chunks[1:])
    return da.map_blocks(_take_rows, array, mask, chunks=chunks, meta=meta_from_array(array))


def _take_rows(block: Matrix, mask: np.ndarray) -> Matrix:
    return block[np.flatnonzero(mask)]
