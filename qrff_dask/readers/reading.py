"""One reading of a set of files: open them, scan them, and settle how they become numbers."""

import dataclasses
from typing import Any, NamedTuple

from qrff_dask import limits
from qrff_dask.engine.events import Stage
from qrff_dask.engine.graph import Graph
from qrff_dask.errors import InputError
from qrff_dask.readers import columns as settling
from qrff_dask.readers.base import Misread, Opened, Wishes, counted, listed, shown
from qrff_dask.readers.blocks import Recipe
from qrff_dask.readers.files import Source
from qrff_dask.readers.formats import open_file
from qrff_dask.readers.matching import real_names
from qrff_dask.readers.options import Options, spelt
from qrff_dask.readers.scan import Part, Survey, scan
from qrff_dask.readers.schema import Column, Schema
from qrff_dask.readers.selection import Request, Selection, choose
from qrff_dask.readers.tally import Question
from qrff_dask.readers.targets import settle_target

_FILE_NOTICES = 6


class Reading(NamedTuple):
    survey: Survey
    schema: Schema
    recipe: Recipe
    notices: list[str]


def read_files(sources: list[Source], request: Request) -> Reading:
    """Text is first cut at any newline and taken for UTF-8, since few files need more care."""
    try:
        return _read(sources, request, careful=False)
    except Misread:
        pass
    try:
        return _read(sources, request, careful=True)
    except Misread as error:
        raise InputError(str(error)) from None


def _read(sources: list[Source], request: Request, careful: bool) -> Reading:
    opened, trained = _open(sources, request, careful), request.trained
    files = [file for file, _ in opened]
    notices = [notice for file in files for notice in file.notices]
    if (more := len(notices) - _FILE_NOTICES) > 1:
        notices[_FILE_NOTICES:] = [f"There are {more:,} more notices like these."]
    selection = choose(files, request, notices)
    parts = [
        Part(number, file, span, selection.layouts[number])
        for number, (file, spans) in enumerate(opened)
        for span in spans
    ]
    required = None if request.lone else selection.target
    survey = _survey(parts, request, selection, required)
    if survey.found.skipped:
        notices.append(f"Skipped {counted(survey.found.skipped, 'row')} with no target.")
    if not sum(survey.found.rows):
        what = f"rows with a target {shown(required)}" if survey.found.skipped else "rows"
        raise InputError(f"{sources[0]} holds no {what}. At least 1 is required.")

    if request.lone:
        schema, recipe = Schema(0), Recipe(0, "float32", ())
    elif files[0].kind == "table":
        schema, recipe = _settle_table(files[0], survey, request, selection, notices)
    else:
        schema, recipe = _settle_matrix(files, survey, request, notices)
    limits.within("features", schema.width, limits.COLUMNS, "Select or hash them first.")
    schema = trained if trained and trained.width else schema
    if name := selection.target:
        declared = name in selection.categorical
        outcome, labelling = settle_target(name, survey, schema.outcome, declared, notices)
        schema = dataclasses.replace(schema, outcome=schema.outcome or outcome)
        recipe = dataclasses.replace(recipe, labelling=labelling, required=required)
    return Reading(survey, schema, recipe, notices)


def _open(sources: list[Source], request: Request, careful: bool) -> list[tuple[Opened, list[Any]]]:
    trained, target = request.trained, request.target if request.names_target else None
    wishes = Wishes(request.options, target, lone=request.lone)
    if trained and not request.lone:
        names = None if trained.habits.header is False else trained.names
        target = trained.target if target is None else target
        wishes = Wishes(request.options, target, trained.habits, names, trained.width)
    graph = Graph()
    calls = [graph.add(open_file, source, wishes, careful, count=1) for source in sources]
    with Stage("open input", len(calls), "files") as stage:
        return graph.compute(calls, stage)


def _survey(
    parts: list[Part], request: Request, selection: Selection, required: str | None
) -> Survey:
    trained = request.trained
    known = {column.name: column.categories for column in (trained and trained.columns) or ()}
    text_labels = bool(trained and trained.outcome and trained.outcome.text)
    questions = {}
    for name, position in selection.layouts[0].items():
        if name in selection.categorical:
            questions[name] = Question(limits.CLASSES, spelt=True)
        elif name == selection.target:
            continuous = bool(parts) and position in parts[0].file.continuous
            questions[name] = Question(limits.CLASSES, spelt=text_labels or not continuous)
        else:
            categories = known.get(name, ())
            questions[name] = Question(settling.CATEGORIES, bool(categories), categories)
    end = _index_base(request, 1) + trained.width if trained else 2**62
    survey = scan(parts, questions, required, end)
    # Text that begins late leaves the spelling of the numbers before it uncounted.
    late = {
        name: questions[name]._replace(spelt=True)
        for name, tally in survey.found.tallies.items()
        if tally.converted and not trained and settling.kind_of(tally) == "category"
    }
    return scan(parts, questions | late, required, end) if late else survey


def _settle_table(
    first: Opened, survey: Survey, request: Request, selection: Selection, notices: list[str]
) -> tuple[Schema, Recipe]:
    trained, order, dtype = request.trained, request.options.day_first, "float32"
    names = [name for name in survey.found.tallies if name != selection.target]
    if trained and trained.columns:
        columns = settling.conform(trained.columns, survey, order, notices)
    elif trained:
        _require_width(first, len(names), trained)
        columns, dtype = [_unscaled(name, survey) for name in names], "float64"
    else:
        columns = settling.settle(names, survey, selection.categorical, order, notices)
    if not columns:
        raise InputError(
            f"{first.source} has no column that can be a feature, among {listed(first.names)}. "
            f"If those were split wrongly, set {spelt('delimiter', 'CHAR')}. "
            f"{' '.join(notices[:3])}".strip()
        )
    notices += settling.missing_notices(columns, survey)
    width, habits = sum(c.width for c in columns), Options(**first.habits, header=first.named)
    schema = Schema(width, tuple(columns), real_names(first), habits=habits)
    return schema, Recipe(width, dtype, columns)


def _unscaled(name: str, survey: Survey) -> Column:
    """A table's column as it is, for a model that was trained on a matrix."""
    settling.require("number", name, survey, f", or set {spelt('drop', [name])}")
    first = survey.found.tallies[name].first
    if cell := first.get("missing") or first.get("dash"):
        raise InputError(
            f"{survey.where(cell, name)} is missing, and a model trained on a matrix has no mean "
            "to fill in. Fill it in, or remove the row."
        )
    return Column(name, "number")


def _index_base(request: Request, guess: int) -> int:
    usual = request.trained.habits.index_base if request.trained else None
    return next(base for base in (request.options.index_base, usual, guess) if base is not None)


def _settle_matrix(
    files: list[Opened], survey: Survey, request: Request, notices: list[str]
) -> tuple[Schema, Recipe]:
    first, trained = files[0], request.trained
    width, base = first.width or 0, None
    if first.kind == "libsvm":
        low, high = survey.found.indices
        base = _index_base(request, min(low, 1))
        width = (trained and trained.width) or max(1, high + 1 - base)
        if low < base:
            raise InputError(
                f"{first.source} or a file read with it has the index 0, but features are numbered "
                f"from 1, in training or by option. Set {spelt('index_base', 0)} for every file "
                "that counts from 0."
            )
        if high >= base + width:
            notices.append(
                f"Left out {counted(max(1, survey.found.beyond), 'value')} with an index past "
                f"{base + width - 1:,}, the last in training."
            )
    if not width:
        raise InputError(f"{first.source} has no column but the target. Add features to it.")
    _require_width(first, width, trained)
    schema = Schema(width, habits=Options(**first.habits, index_base=base))
    return schema, Recipe(width, max(file.dtype for file in files), None, index_base=base)


def _require_width(file: Opened, width: int, trained: Schema | None) -> None:
    if trained and trained.width not in (0, width):
        raise InputError(
            f"{file.source} has {counted(width, 'feature')} where the model was trained on "
            f"{trained.width:,}. Give it the same columns; name a target among them with "
            f"{spelt('target', 'COL')}, and others with {spelt('drop', 'COL')}."
        )
