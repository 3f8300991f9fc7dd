"""One reading of some inputs: scan them, and settle how they become numbers."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

from qrff_dask import limits
from qrff_dask.columns import settling
from qrff_dask.columns.conversion import Conversion
from qrff_dask.columns.inputs import Divided
from qrff_dask.columns.kinds.category import MOST_CATEGORIES, Category
from qrff_dask.columns.kinds.number import named_like_an_index
from qrff_dask.columns.options import Options, spelt
from qrff_dask.columns.request import ReadRequest
from qrff_dask.columns.scan import NO_INDEX, Scan, ScanSpec, cut_into_parts, scan_parts
from qrff_dask.columns.schema import FIRST_VERSION, SECOND_VERSION, Schema
from qrff_dask.columns.selection import Selection, choose
from qrff_dask.columns.tally import TallySpec
from qrff_dask.columns.targets import settle_target
from qrff_dask.columns.wording import counted, listed, shown
from qrff_dask.errors import InputError

_INPUT_NOTICES = 6


class Reading(NamedTuple):
    scan: Scan
    schema: Schema
    conversion: Conversion


def read_inputs(inputs: Sequence[Divided], request: ReadRequest) -> Reading:
    scan, trained = _scan(inputs, request), request.trained
    if request.lone:
        schema, conversion = Schema(0), Conversion(width=0, dtype="float32", columns=())
    else:
        schema, conversion = (_settle_table if scan.first.kind == "table" else _settle_matrix)(scan)
    limits.within("features", schema.width, limits.COLUMNS, "Select or hash them first.")
    schema = trained if trained and trained.width else schema
    if name := scan.selection.target:
        outcome, labelling = settle_target(name, scan, schema.outcome)
        schema = dataclasses.replace(schema, outcome=schema.outcome or outcome)
        conversion = dataclasses.replace(conversion, labelling=labelling)
    return Reading(scan, schema, conversion)


def _scan(inputs: Sequence[Divided], request: ReadRequest) -> Scan:
    opened = [divided.input for divided in inputs]
    notices = [notice for input in opened for notice in input.notices]
    if (more := len(notices) - _INPUT_NOTICES) > 1:
        notices[_INPUT_NOTICES:] = [f"There are {more:,} more notices like these."]
    selection = choose(opened, request, notices)
    required = None if request.lone else selection.target

    def scanned(spec: ScanSpec) -> Scan:
        parts = cut_into_parts(inputs, selection, required)
        return Scan(
            inputs=inputs,
            request=request,
            selection=selection,
            parts=parts,
            found=scan_parts(inputs, parts, spec),
            notices=notices,
        )

    scan = scanned(spec := _scan_spec(inputs, request, selection))
    # Text that begins late leaves the spelling of the numbers before it uncounted.
    late = {
        name: spec.columns[name]._replace(spelt=True)
        for name, tally in scan.tallies.items()
        if tally.converted and not request.trained and settling.kind_of(name, scan) is Category
    }
    if late:
        scan = scanned(spec._replace(columns={**spec.columns, **late}))
    if scan.found.skipped:
        notices.append(f"Skipped {counted(scan.found.skipped, 'row')} with no target.")
    if not sum(scan.found.rows):
        what = f"rows with a target {shown(required)}" if scan.found.skipped else "rows"
        raise InputError(f"{scan.first.origin} holds no {what}. At least 1 is required.")
    return scan


def _scan_spec(inputs: Sequence[Divided], request: ReadRequest, selection: Selection) -> ScanSpec:
    trained = request.trained
    known = {column.name: column.categories for column in (trained and trained.columns) or ()}
    text_labels = bool(trained and trained.outcome and trained.outcome.text)
    continuous = next((input.continuous for input, spans, _ in inputs if spans), ())
    specs = {}
    for name, position in selection.positions[0].items():
        if name in selection.categorical:
            specs[name] = TallySpec(limits.CLASSES, spelt=True)
        elif name == selection.target:
            specs[name] = TallySpec(limits.CLASSES, spelt=text_labels or position not in continuous)
        else:
            categories = known.get(name, ())
            specs[name] = TallySpec(MOST_CATEGORIES, spelt=bool(categories), known=categories)
    settled = trained or request.first_release
    return ScanSpec(
        columns=specs,
        indexes=frozenset(() if settled else filter(named_like_an_index, specs)),
        end=_index_base(request, 1) + trained.width if trained else NO_INDEX,
    )


def _new_schema(scan: Scan, width: int, **found: int | bool | None) -> Schema:
    """With the first input's habits, and those `found` besides."""
    given: dict = scan.first.habits | found
    habits = Options(**given, missing=scan.request.markers)
    requoted = any(divided.input.requoted for divided in scan.inputs)
    new = requoted or habits.missing is not None or habits.sheet is not None
    return Schema(width, habits=habits, version=SECOND_VERSION if new else FIRST_VERSION)


def _settle_table(scan: Scan) -> tuple[Schema, Conversion]:
    first, trained, dtype = scan.first, scan.request.trained, "float32"
    names = [name for name in scan.tallies if name != scan.selection.target]
    if trained and trained.columns:
        columns = [column.conform(scan) for column in trained.columns]
    elif trained:
        _require_width(scan, len(names))
        columns, dtype = [settling.unscaled_column(name, scan) for name in names], "float64"
    else:
        columns = settling.settle_columns(names, scan)
    if not columns:
        split = f"If those were split wrongly, set {spelt('delimiter', 'CHAR')}. "
        raise InputError(
            f"{first.origin} has no column that can be a feature, among {listed(first.names)}. "
            f"{split if 'delimiter' in first.habits else ''}{' '.join(scan.notices[:3])}".strip()
        )
    settling.note_missing(columns, scan)
    settling.note_totals(columns, scan)
    width = sum(column.width for column in columns)
    schema = _new_schema(scan, width, header=first.named)
    schema = dataclasses.replace(schema, columns=tuple(columns), names=first.real_names)
    return schema, Conversion(width=width, dtype=dtype, columns=columns)


def _index_base(request: ReadRequest, guess: int) -> int:
    usual = request.trained.habits.index_base if request.trained else None
    return next(base for base in (request.options.index_base, usual, guess) if base is not None)


def _settle_matrix(scan: Scan) -> tuple[Schema, Conversion]:
    first = scan.first
    width, base = _settle_libsvm(scan) if first.kind == "libsvm" else (first.width, None)
    if not width:
        raise InputError(f"{first.origin} has no column but the target. Add features to it.")
    _require_width(scan, width)
    if scan.request.options.missing is not None:
        scan.notices.append(
            f"{first.origin} is a matrix, whose features come as they are: the markers of missing "
            "values apply only to targets."
        )
    dtype = max(divided.input.dtype for divided in scan.inputs)
    conversion = Conversion(width=width, dtype=dtype, index_base=base)
    return _new_schema(scan, width, index_base=base), conversion


def _settle_libsvm(scan: Scan) -> tuple[int, int]:
    """The width and the index base."""
    (low, high), trained = scan.found.indices, scan.request.trained
    base = _index_base(scan.request, min(low, 1))
    width = (trained and trained.width) or max(1, high + 1 - base)
    if low < base:
        raise InputError(
            f"{scan.first.origin} or a file read with it has the index 0, but features are "
            f"numbered from 1, in training or by option. Set {spelt('index_base', 0)} for every "
            "file that counts from 0."
        )
    if high >= base + width:
        scan.notices.append(
            f"Left out {counted(max(1, scan.found.beyond), 'value')} with an index past "
            f"{base + width - 1:,}, the last in training."
        )
    return width, base


def _require_width(scan: Scan, width: int) -> None:
    trained = scan.request.trained
    if trained and trained.width not in (0, width):
        raise InputError(
            f"{scan.first.origin} has {counted(width, 'feature')} where the model was trained on "
            f"{trained.width:,}. Give it the same columns; name a target among them with "
            f"{spelt('target', 'COL')}, and others with {spelt('drop', 'COL')}."
        )
