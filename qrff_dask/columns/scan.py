"""The pass over the whole input that counts its rows and summarizes each of its columns."""

import functools
import math
import uuid
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import scipy.sparse

from qrff_dask import limits
from qrff_dask.columns import parts as loading
from qrff_dask.columns.inputs import Input, ReadRequest, Span, SplitInput
from qrff_dask.columns.kinds import infer_kind, summarize
from qrff_dask.columns.kinds.category import MAX_CATEGORIES, Category
from qrff_dask.columns.kinds.number import is_index_name
from qrff_dask.columns.messages import counted, shown
from qrff_dask.columns.parts import Part, filter_and_cache, load_part
from qrff_dask.columns.selection import ColumnSelection, select_columns
from qrff_dask.columns.summary import (
    Cell,
    ColumnSummary,
    NumberSummary,
    ScanContext,
    ScannedColumn,
    SummarySpec,
)
from qrff_dask.engine.events import Stage
from qrff_dask.engine.graph import Graph
from qrff_dask.errors import InputError

_NO_INDEX = 2**62  # This is past any index that a libsvm file can have.
_MAX_INPUT_NOTICES = 6
_MERGE_CHAINS = 256  # It is fixed, so that sums round alike on any scheduler.


class ScanSpec(NamedTuple):
    """What to learn from each part.

    Each of `columns` is summarized, and those in `possible_indexes` also in the skipped rows. In
    a libsvm file, the indices from `index_stop` on are counted.
    """

    columns: Mapping[str, SummarySpec]
    possible_indexes: frozenset[str]
    index_stop: int


@dataclass(kw_only=True)
class ScanTotals:
    """What was learned from some parts.

    `rows` has the number of rows to use in each part. For libsvm, `index_range` has the lowest and
    the highest index, and `extra_indices` counts the values past training's last index.
    """

    rows: list[int] = field(default_factory=list)
    skipped: int = 0
    summaries: dict[str, ColumnSummary] = field(default_factory=dict)
    index_range: tuple[int, int] = (_NO_INDEX, -1)
    extra_indices: int = 0


@dataclass(kw_only=True)
class Scan:
    """The scanned inputs, their parts, what was learned from them, and the notices so far."""

    inputs: Sequence[SplitInput]
    request: ReadRequest
    selection: ColumnSelection
    parts: list[Part]
    totals: ScanTotals
    notices: list[str]

    @property
    def first(self) -> Input:
        return self.inputs[0].input

    def columns(self) -> dict[str, ScannedColumn]:
        """Return each column that was read, in the form that the kinds of column take."""
        summaries, formats = self.totals.summaries, [split.input.format for split in self.inputs]
        table = ScanContext(
            is_training=not self.request.trained,
            pools_frames=len(formats) > 1 and "frame" in formats,
            markers=self.request.markers,
            day_first=self.request.options.day_first,
            rules=self.request.rules,
            traits=frozenset(trait for summary in summaries.values() for trait in summary.first),
            locate=self._locate,
            notices=self.notices,
        )
        declared, leading = self.selection.categorical, self.first.names[:1]
        return {
            name: ScannedColumn(name, summary, name in declared, name in leading, table)
            for name, summary in summaries.items()
        }

    def _locate(self, cell: Cell) -> str:
        part = self.parts[cell.part]
        return part.input.place(part.span, cell.row)


def scan_inputs(inputs: Sequence[SplitInput], request: ReadRequest) -> Scan:
    """Select the columns to read, and summarize each of them over all the inputs."""
    notices = [notice for split in inputs for notice in split.input.notices]
    if (more := len(notices) - _MAX_INPUT_NOTICES) > 1:
        notices[_MAX_INPUT_NOTICES:] = [f"There are {more:,} more notices like these."]
    selection = select_columns([split.input for split in inputs], request, notices)
    required = None if request.targets_only else selection.target
    spec = _scan_spec(inputs, request, selection)
    parts = _make_parts(inputs, selection, required)
    totals = _scan_parts(inputs, parts, spec)

    # If a column's text begins late, the parts before it were loaded as numbers and their texts
    # were not counted. Such an input is scanned again.
    late_text = {
        name: spec.columns[name]._replace(as_text=True)
        for name, summary in totals.summaries.items()
        if summary.has_native_values
        and not request.trained
        and infer_kind(summary, request.rules) is Category
    }
    if late_text:
        parts = _make_parts(inputs, selection, required)
        totals = _scan_parts(inputs, parts, spec._replace(columns={**spec.columns, **late_text}))

    if totals.skipped:
        notices.append(f"Skipped {counted(totals.skipped, 'row')} with no target.")
    if not sum(totals.rows):
        what = f"rows with a target {shown(required)}" if totals.skipped else "rows"
        raise InputError(f"{inputs[0].input.origin} holds no {what}. At least 1 is required.")
    return Scan(
        inputs=inputs,
        request=request,
        selection=selection,
        parts=parts,
        totals=totals,
        notices=notices,
    )


def index_base(request: ReadRequest, guess: int) -> int:
    """Return the index of libsvm's first feature: the caller's, or training's, or the guess."""
    in_training = request.trained.dialect.index_base if request.trained else None
    return next(b for b in (request.options.index_base, in_training, guess) if b is not None)


def _scan_spec(
    inputs: Sequence[SplitInput], request: ReadRequest, selection: ColumnSelection
) -> ScanSpec:
    trained = request.trained
    known = {column.name: column.categories for column in (trained and trained.columns) or ()}
    has_text_labels = bool(trained and trained.outcome and trained.outcome.text)
    continuous = next((input.continuous for input, spans, _ in inputs if spans), ())
    specs = {}
    for name, position in selection.positions[0].items():
        if name in selection.categorical:
            specs[name] = SummarySpec(limits.CLASSES, as_text=True)
        elif name == selection.target:
            may_be_classes = has_text_labels or position not in continuous
            specs[name] = SummarySpec(limits.CLASSES, as_text=may_be_classes)
        else:
            categories = known.get(name, ())
            specs[name] = SummarySpec(MAX_CATEGORIES, bool(categories), categories)
    if trained:
        return ScanSpec(specs, frozenset(), index_base(request, 1) + trained.width)
    return ScanSpec(specs, frozenset(filter(is_index_name, specs)), _NO_INDEX)


def _make_parts(
    inputs: Sequence[SplitInput], selection: ColumnSelection, required: str | None
) -> list[Part]:
    """Return each span's part. A small input may be cached whole, a large one's target only."""
    token, parts = uuid.uuid4().hex, list[Part]()
    size = sum(split.input.origin.size for split in inputs)
    is_small = size <= loading.KEPT_BYTES / 2  # Loaded cells take more memory than their text.
    target = [selection.target] if selection.target and math.isfinite(size) else []
    for (input, spans, _), positions in zip(inputs, selection.positions, strict=True):
        for span in spans:
            part = Part(
                input=input,
                span=span,
                positions=positions,
                required=required,
                key=(token, len(parts)),
                keep=positions if is_small else target,
                keep_matrix=is_small and input.kind == "libsvm",
            )
            parts.append(part)
    return parts


def _scan_parts(inputs: Sequence[SplitInput], parts: list[Part], spec: ScanSpec) -> ScanTotals:
    if not parts:
        return ScanTotals()
    if all(split.input.in_memory for split in inputs):
        return functools.reduce(_merge, (_scan_part(part, part.span, spec) for part in parts))
    graph = Graph(*(split.graph for split in inputs))
    calls = [(1, (*part.task_arguments(), spec)) for part in parts]
    total = graph.fold(_scan_part, calls, _merge, chains=_MERGE_CHAINS)
    with Stage("scan input", len(parts), "blocks") as stage:
        return graph.compute([total], stage)[0]


def _scan_part(part: Part, span: Span, spec: ScanSpec) -> ScanTotals:
    numeric = [name for name, column in spec.columns.items() if not column.as_text]
    every_row, used = load_part(part, span, spec.columns, numeric, part.input.kind == "libsvm")
    part.input.origin.check()
    loaded, rows = filter_and_cache(part, every_row, used), np.flatnonzero(used)
    totals = ScanTotals(rows=[len(rows)], skipped=len(used) - len(rows))
    for name, column in spec.columns.items():
        totals.summaries[name] = summarize(loaded.columns[name], column, part.key[1], rows)
    for name in spec.possible_indexes if totals.skipped else ():
        skipped = every_row.columns[name].row_numbers()[~used]
        totals.summaries[name].skipped = NumberSummary.from_values(skipped)
    if isinstance(loaded.matrix, scipy.sparse.csr_array) and loaded.matrix.nnz:
        indices = loaded.matrix.indices
        totals.index_range = int(indices.min()), int(indices.max())
        totals.extra_indices = int(np.count_nonzero(indices >= spec.index_stop))
    return totals


def _merge(a: ScanTotals, b: ScanTotals) -> ScanTotals:
    lows, highs = zip(a.index_range, b.index_range, strict=True)
    return ScanTotals(
        rows=a.rows + b.rows,
        skipped=a.skipped + b.skipped,
        summaries={name: item.merged(b.summaries[name]) for name, item in a.summaries.items()},
        index_range=(min(lows), max(highs)),
        extra_indices=a.extra_indices + b.extra_indices,
    )
