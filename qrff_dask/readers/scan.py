"""The one pass over the input that learns its rows, types, moments and categories."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from qrff_dask.engine.events import Stage
from qrff_dask.engine.graph import Graph
from qrff_dask.readers import cells
from qrff_dask.readers.base import Batch, Opened, shown
from qrff_dask.readers.tally import Cell, Question, Tally, tally


class Part(NamedTuple):
    """A span of the `number`th file, in which `positions` finds the columns that are read."""

    number: int
    file: Opened
    span: Any
    positions: dict[str, int]


@dataclass
class Findings:
    """`rows` has the rows kept of each part.

    For libsvm, `indices` has the lowest and the highest, and `beyond` counts those past training's.
    """

    rows: list[int] = field(default_factory=list)
    skipped: int = 0
    tallies: dict[str, Tally] = field(default_factory=dict)
    indices: tuple[int, int] = (2**62, -1)
    beyond: int = 0


def _merge(a: Findings, b: Findings) -> Findings:
    return Findings(
        a.rows + b.rows,
        a.skipped + b.skipped,
        {name: item.merged(b.tallies[name]) for name, item in a.tallies.items()},
        (min(a.indices[0], b.indices[0]), max(a.indices[1], b.indices[1])),
        a.beyond + b.beyond,
    )


def load_part(
    part: Part, numeric: set[int], required: str | None, matrix: bool
) -> tuple[Batch, dict[str, Any], np.ndarray]:
    """The batch, its columns by name, and the numbers of its rows that have `required` filled."""
    batch = part.file.load(part.span, numeric, matrix)
    columns = {name: batch.columns[position] for name, position in part.positions.items()}
    rows = np.arange(batch.rows)
    if required is not None:
        values = cells.typed_values(columns[required])
        if values is None:
            texts, index = cells.spellings(columns[required])
            rows = rows[~cells.among(texts, cells.MISSING)[index]]
        else:
            rows = rows[~np.isnan(values)]
    if len(rows) < batch.rows:
        columns = {name: column.take(pa.array(rows)) for name, column in columns.items()}
        batch = batch._replace(matrix=None if batch.matrix is None else batch.matrix[rows])
    return batch, columns, rows


def _scan_part(
    part: Part, number: int, questions: dict[str, Question], required: str | None, end: int
) -> Findings:
    numeric = {part.positions[name] for name, asked in questions.items() if not asked.spelt}
    batch, columns, rows = load_part(part, numeric & part.file.numeric, required, False)
    found = Findings([len(rows)], batch.rows - len(rows))
    for name, question in questions.items():
        found.tallies[name] = tally(columns[name], question, part.file.decimal, number, rows)
    if part.file.kind == "libsvm" and len(indices := batch.matrix.indices):
        found.indices = int(indices.min()), int(indices.max())
        found.beyond = int(np.count_nonzero(indices >= end))
    return found


@dataclass
class Survey:
    """The parts and what was found in them."""

    parts: list[Part]
    found: Findings

    def where(self, cell: Cell, name: str) -> str:
        """The start of a message about a cell."""
        part = self.parts[cell.span]
        return f"{part.file.place(part.span, cell.row)}, column {shown(name)}: {shown(cell.text)}"


def scan(
    parts: list[Part], questions: dict[str, Question], required: str | None, end: int
) -> Survey:
    """Rows with nothing in column `required` are skipped. `end` is past libsvm's last index."""
    if not parts:
        return Survey(parts, Findings())
    graph = Graph()
    calls = [(1, (part, i, questions, required, end)) for i, part in enumerate(parts)]
    # The number of chains is fixed, so that sums round alike on any scheduler.
    total = graph.fold(_scan_part, calls, _merge, chains=256)
    with Stage("scan input", len(parts), "blocks") as stage:
        return Survey(parts, graph.compute([total], stage)[0])
