"""The pass over the whole input that counts its rows and summarizes each of its columns."""

import functools
import math
import uuid
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import scipy.sparse

from qrff_dask import limits
from qrff_dask.columns import parts as loading
from qrff_dask.columns.inputs import Input, ReadRequest, Span, SplitInput
from qrff_dask.columns.kinds import infer_kind, summarize
from qrff_dask.columns.kinds.category import MAX_CATEGORIES, Category
from qrff_dask.columns.kinds.number import distinct_codes, is_index_name
from qrff_dask.columns.messages import counted, shown
from qrff_dask.columns.parts import Part, filter_and_cache, load_part
from qrff_dask.columns.selection import ColumnSelection, select_columns
from qrff_dask.columns.summary import Cell, ColumnSummary, NumberSummary, ScannedColumn, SummarySpec
from qrff_dask.engine.events import Stage
from qrff_dask.engine.graph import Graph
from qrff_dask.errors import InputError

_Specs = dict[str, SummarySpec]

_NO_INDEX = 2**62  # This is past any index that a libsvm file can have.
_MAX_INPUT_NOTICES = 6
_MERGE_CHAINS = 256  # A fixed number of running totals makes sums round alike on any scheduler.


@dataclass(kw_only=True)
class ScanTotals:
    """What was learned from some parts.

    `rows` has the number of rows to use in each part. `file_rows` has those of each file in a part
    that joins several, by the part's index. For libsvm, `index_range` has the lowest and the
    highest index, and `extra_indices` counts the values past training's last index.
    """

    rows: list[int] = field(default_factory=list)
    file_rows: dict[int, list[int]] = field(default_factory=dict)
    skipped: int = 0
    summaries: dict[str, ColumnSummary] = field(default_factory=dict)
    index_range: tuple[int, int] = (_NO_INDEX, -1)
    extra_indices: int = 0

    def merged(self, other: "ScanTotals") -> "ScanTotals":
        lows, highs = zip(self.index_range, other.index_range, strict=True)
        return ScanTotals(
            rows=self.rows + other.rows,
            file_rows=self.file_rows | other.file_rows,
            skipped=self.skipped + other.skipped,
            summaries={name: a.merged(other.summaries[name]) for name, a in self.summaries.items()},
            index_range=(min(lows), max(highs)),
            extra_indices=self.extra_indices + other.extra_indices,
        )


@dataclass
class Scan:
    """The scanned inputs, their parts, what was learned from them, and the notices so far.

    `refusals` are the errors for whoever needs X. A learned map can still use the input.
    """

    inputs: Sequence[SplitInput]
    request: ReadRequest
    selection: ColumnSelection
    parts: list[Part]
    totals: ScanTotals
    notices: list[str]
    refusals: list[str] = field(default_factory=list)

    @property
    def first(self) -> Input:
        return self.inputs[0].input

    def file_rows(self) -> list[int]:
        """Return the number of rows to use from each file or frame."""
        counts, start = [], 0
        for _, spans, _ in self.inputs:
            joined = self.totals.file_rows.get(start) if spans else None
            counts += joined or [sum(self.totals.rows[start : start + len(spans)])]
            start += len(spans)
        return counts

    def columns(self) -> dict[str, ScannedColumn]:
        """Return each column that was read, in the form that the kinds of column take."""
        summaries, formats = self.totals.summaries, {split.input.format for split in self.inputs}
        traits = {trait for summary in summaries.values() for trait in summary.first}
        coded = {
            name
            for split, positions in zip(self.inputs, self.selection.positions, strict=True)
            for name, position in positions.items()
            if position in split.input.categorical_dtypes
        }
        return {
            name: ScannedColumn(
                name=name,
                summary=summary,
                declared_categorical=name in self.selection.categorical,
                has_categorical_dtype=name in coded,
                is_first=name in self.first.names[:1],
                is_training=not self.request.trained,
                pools_frames=len(self.inputs) > 1 and "frame" in formats,
                markers=self.request.markers,
                day_first=self.request.options.day_first,
                rules=self.request.rules,
                table_traits=traits,
                locate=self._locate,
                notices=self.notices,
                refusals=self.refusals,
            )
            for name, summary in summaries.items()
        }

    def _locate(self, cell: Cell) -> str:
        part = self.parts[cell.part]
        return part.input.name_row(part.span, cell.row)


def scan_inputs(inputs: Sequence[SplitInput], request: ReadRequest) -> Scan:
    """Select the columns to read, and summarize each of them over all the inputs."""
    notices = [notice for split in inputs for notice in split.input.notices]
    if (more := len(notices) - _MAX_INPUT_NOTICES) > 1:
        notices[_MAX_INPUT_NOTICES:] = [f"There are {more:,} more notices like these."]
    selection = select_columns([split.input for split in inputs], request, notices)
    specs = _summary_specs(inputs, request, selection)
    parts = _make_parts(inputs, request, selection)
    totals = _scan_parts(inputs, request, parts, specs)

    # If a column's text begins late, the parts before it were loaded as numbers and their texts
    # were not counted. Such an input is scanned again.
    late_text = {
        name: specs[name]._replace(as_text=True)
        for name, summary in totals.summaries.items()
        if summary.has_native_values and infer_kind(summary, request.rules) is Category
    }
    if late_text and not request.trained:
        parts = _make_parts(inputs, request, selection)
        totals = _scan_parts(inputs, request, parts, specs | late_text)

    if totals.skipped:
        notices.append(f"Skipped {counted(totals.skipped, 'row')} with no target.")
    if not sum(totals.rows):
        what = f"rows with a target {shown(selection.target)}" if totals.skipped else "rows"
        raise InputError(f"{inputs[0].input.origin} holds no {what}. At least 1 is required.")
    return Scan(inputs, request, selection, parts, totals, notices)


def index_base(request: ReadRequest, guess: int) -> int:
    """Return the index of libsvm's first feature: the caller's, or training's, or the guess."""
    bases = request.options.index_base, request.training_dialect.index_base, guess
    return next(base for base in bases if base is not None)


def _summary_specs(
    inputs: Sequence[SplitInput], request: ReadRequest, selection: ColumnSelection
) -> _Specs:
    trained = request.trained
    known = {column.name: column.categories for column in (trained and trained.columns) or ()}
    has_text_labels = bool(trained and trained.outcome and trained.outcome.text)
    continuous = next((input.continuous for input, spans, _ in inputs if spans), ())
    # Any text is a value of a wide category, so a later table's need no check.
    wide = {c.name for c in trained.wide if c.is_categorical} if trained else set()
    specs = {}
    for name, position in selection.positions[0].items():
        if name in wide and name != selection.target:
            continue
        if name in selection.categorical:
            specs[name] = SummarySpec(limits.CLASSES, as_text=True)
        elif name == selection.target:
            may_be_classes = has_text_labels or position not in continuous
            specs[name] = SummarySpec(limits.CLASSES, as_text=may_be_classes)
        else:
            categories = known.get(name, ())
            specs[name] = SummarySpec(MAX_CATEGORIES, bool(categories), categories)
    return specs


def _make_parts(
    inputs: Sequence[SplitInput], request: ReadRequest, selection: ColumnSelection
) -> list[Part]:
    """Return each span's part. A small input may be cached whole, a large one's target only."""
    token, parts = uuid.uuid4().hex, list[Part]()
    required = None if request.targets_only else selection.target
    size = sum(split.input.origin.size for split in inputs)
    is_small = size <= loading.KEPT_BYTES / 2  # Loaded cells take more memory than their text.
    target = [selection.target] if selection.target and math.isfinite(size) else []
    for (input, spans, _), positions in zip(inputs, selection.positions, strict=True):
        keep, keep_matrix = positions if is_small else target, is_small and input.kind == "libsvm"
        for span in spans:
            key = (token, len(parts))
            parts.append(Part(input, span, positions, required, key, keep, keep_matrix))
    return parts


def _scan_parts(
    inputs: Sequence[SplitInput], request: ReadRequest, parts: list[Part], specs: _Specs
) -> ScanTotals:
    if not parts:
        return ScanTotals()
    index_stop = index_base(request, 1) + request.trained.width if request.trained else _NO_INDEX
    if all(split.input.in_memory for split in inputs):
        scanned = (_scan_part(part, part.span, specs, index_stop) for part in parts)
        return functools.reduce(ScanTotals.merged, scanned)
    graph = Graph(*(split.graph for split in inputs))
    calls = [(1, (*part.task_arguments(), specs, index_stop)) for part in parts]
    total = graph.fold(_scan_part, calls, ScanTotals.merged, chains=_MERGE_CHAINS)
    with Stage("scan input", len(parts), "blocks") as stage:
        return graph.compute([total], stage)[0]


def _scan_part(part: Part, span: Span, specs: _Specs, index_stop: int) -> ScanTotals:
    """Summarize each column in `specs`, and count libsvm's indices from `index_stop` on."""
    numeric = [name for name, spec in specs.items() if not spec.as_text]
    every_row, used = load_part(part, span, specs, numeric, part.input.kind == "libsvm")
    part.input.origin.check()
    loaded, rows = filter_and_cache(part, every_row, used), np.flatnonzero(used)
    totals = ScanTotals(rows=[len(rows)], skipped=len(used) - len(rows))
    if lengths := part.input.file_lengths:
        bounds = np.searchsorted(rows, np.cumsum([0, *lengths]))
        totals.file_rows[part.key[1]] = np.diff(bounds).tolist()
    for name, spec in specs.items():
        totals.summaries[name] = summarize(loaded.columns[name], spec, part.key[1], rows)
        totals.summaries[name].codes = distinct_codes(name, loaded.columns[name], spec.max_texts)
        if totals.skipped and is_index_name(name):
            skipped = every_row.columns[name].row_numbers()[~used]
            totals.summaries[name].skipped = NumberSummary.from_values(skipped)
    if isinstance(loaded.matrix, scipy.sparse.csr_array) and loaded.matrix.nnz:
        indices = loaded.matrix.indices
        totals.index_range = int(indices.min()), int(indices.max())
        totals.extra_indices = int(np.count_nonzero(indices >= index_stop))
    return totals
