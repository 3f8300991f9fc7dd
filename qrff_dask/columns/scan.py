"""The one pass over the input that learns its rows, types, moments and categories."""

import functools
import math
import uuid
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import scipy.sparse

from qrff_dask.columns import parts as loading
from qrff_dask.columns.cells import Cells
from qrff_dask.columns.inputs import Divided, Input, Span
from qrff_dask.columns.kinds import category, date, number
from qrff_dask.columns.number_stats import NumberStats
from qrff_dask.columns.parts import Part, load_all, without_skipped
from qrff_dask.columns.request import ReadRequest
from qrff_dask.columns.selection import Selection
from qrff_dask.columns.tally import Cell, Tally, TallySpec, Trait
from qrff_dask.columns.wording import shown
from qrff_dask.engine.events import Stage
from qrff_dask.engine.graph import Graph

NO_INDEX = 2**62
_LONGEST_CELL = 100
# Fixed, so that sums round alike on any scheduler.
_CHAINS = 256


class ScanSpec(NamedTuple):
    """What to learn: a tally of each column in `columns`, and more in two cases.

    The columns in `indexes` are also summed up in the skipped rows. For libsvm, the indices from
    `end` on are counted.
    """

    columns: Mapping[str, TallySpec]
    indexes: frozenset[str] = frozenset()
    end: int = NO_INDEX


@dataclass(kw_only=True)
class Findings:
    """`rows` has the number that are used of each part.

    For libsvm, `indices` has the lowest and the highest, and `beyond` counts those past training's.
    """

    rows: list[int] = field(default_factory=list)
    skipped: int = 0
    tallies: dict[str, Tally] = field(default_factory=dict)
    indices: tuple[int, int] = (NO_INDEX, -1)
    beyond: int = 0


@dataclass(kw_only=True)
class Scan:
    """The parts, what was found in them, and the notices that have arisen so far."""

    inputs: Sequence[Divided]
    request: ReadRequest
    selection: Selection
    parts: list[Part]
    found: Findings
    notices: list[str]

    @property
    def first(self) -> Input:
        return self.inputs[0].input

    @property
    def tallies(self) -> dict[str, Tally]:
        return self.found.tallies

    def where(self, cell: Cell, name: str) -> str:
        """The start of a message about a cell."""
        part = self.parts[cell.part]
        return f"{part.input.place(part.span, cell.row)}, column {shown(name)}: {shown(cell.text)}"


def cut_into_parts(
    inputs: Sequence[Divided], selection: Selection, required: str | None
) -> list[Part]:
    """Small files may be kept whole between passes, and of large ones the targets."""
    token, parts = uuid.uuid4().hex, list[Part]()
    size = sum(divided.input.origin.size for divided in inputs)
    small = size <= loading.KEPT_BYTES / 2  # Parsed cells take more room than their text.
    target = [selection.target] if selection.target and math.isfinite(size) else []
    for (input, spans, _), positions in zip(inputs, selection.positions, strict=True):
        for span in spans:
            part = Part(
                input=input,
                span=span,
                positions=positions,
                required=required,
                key=(token, len(parts)),
                keep=positions if small else target,
                keep_matrix=small and input.kind == "libsvm",
            )
            parts.append(part)
    return parts


def scan_parts(inputs: Sequence[Divided], parts: list[Part], spec: ScanSpec) -> Findings:
    if not parts:
        return Findings()
    if all(divided.input.in_memory for divided in inputs):
        return functools.reduce(_merge, (_scan_part(part, part.span, spec) for part in parts))
    graph = Graph(*(divided.graph for divided in inputs))
    calls = [(1, (*part.arguments(), spec)) for part in parts]
    total = graph.fold(_scan_part, calls, _merge, chains=_CHAINS)
    with Stage("scan input", len(parts), "blocks") as stage:
        return graph.compute([total], stage)[0]


def _merge(a: Findings, b: Findings) -> Findings:
    return Findings(
        rows=a.rows + b.rows,
        skipped=a.skipped + b.skipped,
        tallies={name: item.merged(b.tallies[name]) for name, item in a.tallies.items()},
        indices=(min(a.indices[0], b.indices[0]), max(a.indices[1], b.indices[1])),
        beyond=a.beyond + b.beyond,
    )


def _scan_part(part: Part, span: Span, spec: ScanSpec) -> Findings:
    numeric = [name for name, column in spec.columns.items() if not column.spelt]
    whole, used = load_all(part, span, spec.columns, numeric, part.input.kind == "libsvm")
    part.input.origin.check()
    content, rows = without_skipped(part, whole, used), np.flatnonzero(used)
    found = Findings(rows=[len(rows)], skipped=len(used) - len(rows))
    for name, column in spec.columns.items():
        found.tallies[name] = _tally(content.columns[name], column, part.key[1], rows)
    for name in spec.indexes if found.skipped else ():
        found.tallies[name].skipped = NumberStats.of(whole.columns[name].row_numbers()[~used])
    if isinstance(content.matrix, scipy.sparse.csr_array) and content.matrix.nnz:
        indices = content.matrix.indices
        found.indices = int(indices.min()), int(indices.max())
        found.beyond = int(np.count_nonzero(indices >= spec.end))
    return found


def _tally(cells: Cells, spec: TallySpec, part: int, rows: np.ndarray) -> Tally:
    """Of a column whose entries are these `rows` of the `part`."""
    tally = Tally(cap=spec.cap)

    def note(trait: Trait, found: np.ndarray) -> int:
        if count := int(np.count_nonzero(found)):
            row = int(found.argmax())
            tally.count[trait] = count
            tally.first[trait] = Cell(part, int(rows[row]), cells.spelling(row)[:_LONGEST_CELL])
        return count

    if spec.spelt or cells.typed is None:
        note(Trait.MISSING, cells.missing[cells.index])
        note(Trait.DASH, cells.dashes[cells.index])
        number.tally_texts(cells, tally, note)
        date.tally_texts(cells, tally, note)
        category.tally_texts(cells, spec, tally, note)
    else:
        (date if cells.temporal else number).tally_typed(cells.typed, tally, note)
        tally.converted = bool(tally.numbers.n or tally.dates[0].n)
    tally.filled = len(rows) - tally.count[Trait.MISSING]
    return tally
