"""Scans some inputs and infers their schema, or checks them against the training schema."""

import dataclasses
import math
import re
from collections.abc import Sequence
from typing import NamedTuple

from qrff_dask import limits
from qrff_dask.columns.inputs import ReadRequest, SplitInput
from qrff_dask.columns.kinds import infer_kind
from qrff_dask.columns.kinds.base import Column, NotAFeature
from qrff_dask.columns.kinds.category import Category, is_too_varied
from qrff_dask.columns.kinds.date import Date
from qrff_dask.columns.kinds.number import Number, check_numbers
from qrff_dask.columns.kinds.wide import wide_kind
from qrff_dask.columns.messages import (
    MAX_LISTED,
    FeatureNotice,
    counted,
    listed,
    option_flag,
    option_hint,
    shown,
)
from qrff_dask.columns.options import Options
from qrff_dask.columns.parts import PartParser
from qrff_dask.columns.scan import Scan, index_base, scan_inputs
from qrff_dask.columns.schema import FIRST_VERSION, SECOND_VERSION, Schema
from qrff_dask.columns.summary import Cell, CellTrait, NumberSummary, ScannedColumn
from qrff_dask.columns.targets import infer_target
from qrff_dask.errors import InputError

FILLED_IN = "Filled in"  # The notice about missing values starts with these words.
_CODE = r"[A-Za-z]{1,3}-?\d[\d.]*"  # This matches a code such as V58.
_NAME = r"[^\W\d]\D*"  # This matches a word that may be the name of a column.
_MAX_NOTE_ROWS = 5  # In a file that seems to have no header, one may still be this far down.
_MIN_SUMMED_ROWS = 8  # Among fewer numbers, one is often the sum of the others by chance.


class Reading(NamedTuple):
    """Some inputs that are ready to be parsed: their scan, their schema and their parser."""

    scan: Scan
    schema: Schema
    parser: PartParser


def read_inputs(inputs: Sequence[SplitInput], request: ReadRequest) -> Reading:
    """Scan the inputs, and return their schema with a parser for their parts."""
    scan = scan_inputs(inputs, request)
    scanned, target_name = scan.columns(), scan.selection.target
    if request.targets_only:
        schema, parser = Schema(0), PartParser(width=0, dtype="float32", columns=())
    elif scan.first.kind == "table":
        schema, parser = _infer_table(scan, scanned)
    else:
        schema, parser = _infer_matrix(scan)
    limits.within("features", schema.width, limits.COLUMNS, "Select or hash them first.")
    if request.trained:
        schema = request.trained.keeping_wide(scan.selection.positions[0].keys() - {target_name})
    if target_name:
        decimal = scan.parts[0].input.decimal
        outcome, target = infer_target(scanned[target_name], schema.outcome, decimal)
        schema = dataclasses.replace(schema, outcome=schema.outcome or outcome)
        parser = dataclasses.replace(parser, target=target)
    return Reading(scan, schema, parser)


def _new_schema(scan: Scan, width: int, **inferred: int | bool | None) -> Schema:
    """Return a schema with the first input's dialect and the further options `inferred`."""
    options: dict = scan.first.dialect | inferred
    dialect = Options(**options, missing=scan.request.markers)
    requoted = any(split.input.requoted for split in scan.inputs)
    needs_second = requoted or dialect.missing is not None or dialect.sheet is not None
    return Schema(width, dialect=dialect, version=SECOND_VERSION if needs_second else FIRST_VERSION)


def _infer_table(scan: Scan, scanned: dict[str, ScannedColumn]) -> tuple[Schema, PartParser]:
    first, trained, dtype = scan.first, scan.request.trained, "float32"
    candidates = [column for name, column in scanned.items() if name != scan.selection.target]
    if trained and trained.typed_columns:
        columns = [column.adapt(scanned[column.name]) for column in trained.columns or ()]
        read = {column.name: column for column in candidates}
        wide = tuple(c.adapt(read[c.name]) if c.name in read else c for c in trained.wide)
    elif trained:
        _require_training_width(scan, len(candidates))
        columns, wide, dtype = list(map(_unscaled_column, candidates)), (), "float64"
    else:
        _refuse_mixed_columns(scan, candidates)
        fitted = list(filter(None, map(_fit_column, candidates)))
        columns, wide = [c for c in fitted if c.width], tuple(c for c in fitted if not c.width)
    if not columns:
        hint = f"If those were split wrongly, set {option_hint('delimiter', 'CHAR')}. "
        scan.refusals.append(
            f"{first.origin} has no column that can be a feature, among {listed(first.names)}. "
            f"{hint if 'delimiter' in first.dialect else ''}{' '.join(scan.notices[:3])}".strip()
        )
        if not (wide and (trained or any(_may_repeat(scanned[c.name]) for c in wide))):
            raise InputError(scan.refusals[-1])
    if dtype == "float32":  # Nothing is filled in for a model that was trained on a matrix.
        _report_missing_values(scan, columns)
    _report_row_of_totals(scan, scanned, columns)
    width = sum(column.width for column in columns)
    schema = _new_schema(scan, width, header=first.named)
    # A column from the path is no part of the table unless it was read.
    read_from_path = [
        name for name in first.real_names[len(first.stored_names) :] if name in scanned
    ]
    names = (*first.stored_names, *read_from_path)
    schema = dataclasses.replace(schema, columns=tuple(columns), wide=wide, names=names)
    return schema, PartParser(width=width, dtype=dtype, columns=columns)


def _refuse_mixed_columns(scan: Scan, candidates: Sequence[ScannedColumn]) -> None:
    """Raise one error for all the columns that have words among their numbers or dates.

    The column's kind reports a single word that looks like a mistake, with the remedies for that.
    """
    odd_cells = {c.name: cell for c in candidates if (cell := _first_odd_cell(c))}
    if not odd_cells:
        return
    (name, cell), *others = odd_cells.items()
    column, names = next(c for c in candidates if c.name == name), list(odd_cells)
    # The word may be a name, if a note was taken for the header or for the first row.
    is_early = cell.part == 0 and cell.row < (1 if scan.first.named else _MAX_NOTE_ROWS)
    is_early &= "delimiter" in scan.first.dialect
    may_be_header = is_early and re.fullmatch(_NAME, cell.text)
    if not (others or may_be_header or re.fullmatch(_CODE, cell.text)):
        return
    markers = list(dict.fromkeys([*(column.markers or ()), *(c.text for c in odd_cells.values())]))
    flags = " ".join(option_flag("missing", marker) for marker in markers)
    one, many = ("date", "dates") if _kind_of(column) is Date else ("finite number", "numbers")
    message = f"{column.describe(cell)} is not a {one}, in a column of {many}."
    if others:
        message += f" There are such words in {', '.join(map(shown, names[1:]))} too."
    if may_be_header and (line := re.search(r"line (\d+)$", column.locate(cell))):
        message += f" If this line holds the names: {option_hint('skip_rows', int(line[1]) - 1)}."
    raise InputError(
        f"{message} If the values are codes: {option_hint('categorical', names)}. Otherwise "
        f"correct them or leave them blank, or set {option_hint('drop', names)}. If they mean "
        f"missing, list them with any other markers: missing={markers!r} ({flags})."
    )


def _first_odd_cell(scanned: ScannedColumn) -> Cell | None:
    """Return the first word in a column of numbers or dates. Day numbers are reported at once."""
    kind, first = _kind_of(scanned), scanned.summary.first
    if scanned.summary.mixes_dates_and_day_numbers and not scanned.declared_categorical:
        example = scanned.summary.numbers.low
        mixture = f"mixes dates with a spreadsheet's day numbers, such as {example:g}"
        remedy = "Give all its cells a date's format, and save the file again."
        if kind in (Number, Date):
            raise InputError(f"Column {shown(scanned.name)} {mixture}. {remedy}")
        scanned.add_notice(f"{mixture}: read as text. {remedy}")
    if kind is Number and first.get(CellTrait.WORD) != first.get(CellTrait.OTHER_DECIMAL):
        return first.get(CellTrait.WORD)
    return first.get(CellTrait.NOT_A_DATE) if kind is Date else None


def _fit_column(scanned: ScannedColumn) -> Column | None:
    """Return a training table's feature column, or add a notice and return None if it is none."""
    try:
        if not scanned.summary.filled:
            raise NotAFeature("it is empty")
        return _kind_of(scanned).fit(scanned)
    except NotAFeature as reason:
        scanned.notices.append(f"Left out column {shown(scanned.name)}: {reason}.")
        return None


def _kind_of(scanned: ScannedColumn) -> type[Column]:
    summary = scanned.summary
    kind = Category if scanned.declared_categorical else infer_kind(summary, scanned.rules)
    # A few words among numbers are no mistakes if the frame says that all of them are categories.
    has_words = CellTrait.WORD in summary.first and not summary.has_native_values
    if kind is Number and scanned.has_categorical_dtype and has_words:
        kind = Category
    return wide_kind(scanned) if kind is Category and is_too_varied(scanned) else kind


def _may_repeat(scanned: ScannedColumn) -> bool:
    texts = scanned.summary.texts
    return texts is None or len(texts) < scanned.summary.filled


def _unscaled_column(scanned: ScannedColumn) -> Column:
    """Return a column of numbers to be taken as they are, for a model trained on a matrix."""
    check_numbers(scanned, ["drop"])
    first = scanned.summary.first
    if cell := first.get(CellTrait.MISSING) or first.get(CellTrait.DASH):
        scanned.refusals.append(
            f"{scanned.describe(cell)} is missing, and a model trained on a matrix has no mean "
            "to fill in. Fill it in, or remove the row."
        )
    return Number(scanned.name)


def _report_missing_values(scan: Scan, columns: Sequence[Column]) -> None:
    counts = {}
    for column in columns:
        count = scan.totals.summaries[column.name].count
        dashes = 0 if column.categories else count[CellTrait.DASH]
        counts[column.name] = count[CellTrait.MISSING] + dashes
    if names := sorted((name for name in counts if counts[name]), key=lambda name: -counts[name]):
        shares = [counts[name] / sum(scan.totals.rows) for name in names[:MAX_LISTED]]
        percentages = ", ".join(f"{100 * share:.3g}%" for share in shares)
        scan.notices.append(
            FeatureNotice(
                f"{FILLED_IN} {counted(sum(counts.values()), 'missing value')} in {listed(names)} "
                f"({percentages} of the rows): the training mean for numbers and dates, and no "
                "category for text."
            )
        )


def _report_row_of_totals(
    scan: Scan, scanned: dict[str, ScannedColumn], columns: Sequence[Column]
) -> None:
    """Add a notice if a row is labelled as a total, or holds the sums of several columns."""
    remedy = "but was read like any other. If it is no observation, remove it."
    # A word such as "Total" is an ordinary category if it is frequent or if training had it.
    known = {c.name for c in columns if c.categories} if scan.request.trained else set()
    for name, column in scanned.items():
        summary = column.summary
        cell = summary.first.get(CellTrait.TOTAL)
        is_rare = 3 * summary.count[CellTrait.TOTAL] <= summary.filled
        if cell and is_rare and (name not in known or CellTrait.UNSEEN in summary.first):
            scan.notices.append(f"{column.describe(cell)} seems to mark a row of totals, {remedy}")
            return
    summed = [name for name, column in scanned.items() if _holds_its_sum(column.summary.numbers)]
    if len(summed) > 1:
        scan.notices.append(f"One row seems to hold the totals of {listed(summed)}, {remedy}")


def _holds_its_sum(numbers: NumberSummary) -> bool:
    """Return whether the largest of some positive numbers is the sum of the others."""
    if numbers.n < _MIN_SUMMED_ROWS or numbers.low <= 0:
        return False
    return math.isclose(2 * numbers.high, numbers.n * numbers.mean, rel_tol=1e-6)


def _infer_matrix(scan: Scan) -> tuple[Schema, PartParser]:
    first = scan.first
    width, base = _libsvm_width_and_base(scan) if first.kind == "libsvm" else (first.width, None)
    if not width:
        raise InputError(f"{first.origin} has no column but the target. Add features to it.")
    _require_training_width(scan, width)
    if scan.request.options.missing is not None:
        scan.notices.append(
            f"{first.origin} is a matrix, whose features come as they are: the markers of missing "
            "values apply only to targets."
        )
    dtype = max(split.input.dtype for split in scan.inputs)
    parser = PartParser(width=width, dtype=dtype, index_base=base)
    return _new_schema(scan, width, index_base=base), parser


def _libsvm_width_and_base(scan: Scan) -> tuple[int, int]:
    (low, high), trained = scan.totals.index_range, scan.request.trained
    base = index_base(scan.request, min(low, 1))
    width = trained.width if trained else max(1, high + 1 - base)
    if low < base:
        raise InputError(
            f"{scan.first.origin} or a file read with it has the index 0, but features are "
            f"numbered from 1, in training or by option. Set {option_hint('index_base', 0)} for "
            "every file that counts from 0."
        )
    if high >= base + width:
        scan.notices.append(
            f"Left out {counted(max(1, scan.totals.extra_indices), 'value')} with an index past "
            f"{base + width - 1:,}, the last in training."
        )
    return width, base


def _require_training_width(scan: Scan, width: int) -> None:
    trained = scan.request.trained
    if trained and trained.width != width:
        raise InputError(
            f"{scan.first.origin} has {counted(width, 'feature')} where the model was trained on "
            f"{trained.width:,}. Give it the same columns; name a target among them with "
            f"{option_hint('target', 'COL')}, and others with {option_hint('drop', 'COL')}."
        )
