"""One reading of a set of files: open them, scan them, and settle how they become numbers."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from qrff_dask import limits
from qrff_dask.engine.events import Stage
from qrff_dask.engine.graph import Graph
from qrff_dask.errors import InputError
from qrff_dask.readers import columns as settling
from qrff_dask.readers.base import Misread, Opened, Wishes, counted, listed, shown
from qrff_dask.readers.blocks import Recipe
from qrff_dask.readers.dialect import EMPTY_END
from qrff_dask.readers.files import Source
from qrff_dask.readers.formats import open_file
from qrff_dask.readers.matching import align, by_name, real_names, select
from qrff_dask.readers.options import Options, spelt
from qrff_dask.readers.scan import Part, Survey, scan
from qrff_dask.readers.schema import Column, Schema, Target
from qrff_dask.readers.tally import Question
from qrff_dask.readers.targets import Labelling, settle_target


@dataclass
class Reading:
    """`trained` is the training file's schema, if these are later files.

    `target` is None for training's or the format's own, and False for none. With `lone` the files
    hold nothing but targets.
    """

    sources: list[Source]
    options: Options
    target: Any = None
    drop: Sequence[str | int] = ()
    trained: Schema | None = None
    lone: bool = False
    notices: list[str] = field(default_factory=list)

    def run(self) -> tuple[Survey, Schema, Recipe]:
        try:
            survey = self._survey(careful=False)
        except Misread:
            try:
                survey = self._survey(careful=True)
            except Misread as error:
                raise InputError(str(error)) from None
        if not sum(survey.found.rows):
            what = f"rows with a target {shown(self._name)}" if survey.found.skipped else "rows"
            raise InputError(f"{self.sources[0]} holds no {what}. At least 1 is required.")
        if survey.found.skipped:
            self.notices.append(f"Skipped {counted(survey.found.skipped, 'row')} with no target.")
        outcome, labelling = self._settle_target(survey)
        settle = self._settle_table if self._first.kind == "table" else self._settle_matrix
        schema, recipe = settle(survey, labelling)
        limits.within("features", schema.width, limits.COLUMNS, "Select or hash them first.")
        return survey, dataclasses.replace(schema, outcome=outcome), recipe

    @property
    def _columns(self) -> tuple[Column, ...] | None:
        return self.trained.columns if self.trained else None

    def _open(self, careful: bool) -> list[tuple[Opened, list[Any]]]:
        trained, target = self.trained, None if self.target is False else self.target
        wishes = Wishes(self.options, target, lone=self.lone)
        if trained and not self.lone:
            names = trained.names if trained.habits.header else None
            target = trained.target if target is None else target
            wishes = Wishes(self.options, target, trained.habits, names, trained.width)
        graph = Graph()
        calls = [graph.add(open_file, item, wishes, careful, count=1) for item in self.sources]
        with Stage("open input", len(calls), "files") as stage:
            return graph.compute(calls, stage)

    def _survey(self, careful: bool) -> Survey:
        opened = self._open(careful)
        files = [file for file, _ in opened]
        self._first = first = files[0]
        self._files = files
        self.notices = [notice for file in files for notice in file.notices]
        if len(self.notices) > 6:
            self.notices[5:] = [f"There are {len(self.notices) - 5:,} more notices like these."]
        for file in files:
            if not self.lone and (file.kind, file.width) != (first.kind, first.width):
                raise InputError(
                    f"{file.source} and {first.source} differ in format or in their number of "
                    "columns. Read together only files of one kind."
                )
        layouts = self._table_layouts(files) if self._tabular else self._matrix_layouts(files)
        parts = [
            Part(number, file, span, layouts[number])
            for number, (file, spans) in enumerate(opened)
            for span in spans
        ]
        if not parts:
            raise InputError(f"{first.source} holds no rows. At least 1 is required.")
        known = {column.name: column.categories for column in self._columns or ()}
        questions = {
            name: Question(limits.CLASSES, True)
            if name == self._name or name in self._categorical
            else Question(settling.CATEGORIES, bool(known.get(name)), known.get(name, ()))
            for name in layouts[0]
        }
        base = self._index_base(1)
        end = base + self.trained.width if self.trained else 2**62
        survey = scan(parts, questions, self._required, end)
        # Text that begins late leaves the spelling of the numbers before it uncounted.
        late = {
            name: questions[name]._replace(spelt=True)
            for name, tally in survey.found.tallies.items()
            if tally.converted and not known and settling.kind_of(tally) == "category"
        }
        return scan(parts, questions | late, self._required, end) if late else survey

    @property
    def _tabular(self) -> bool:
        return self._first.kind == "table" and not self.lone

    @property
    def _required(self) -> str | None:
        return None if self.lone else self._name

    def _matrix_layouts(self, files: list[Opened]) -> list[dict[str, int]]:
        """Each file's only column is its target."""
        first, given = files[0], self.target not in (None, False) or type(self.target) is int
        if self._columns and not self.lone:
            raise InputError(
                f"{first.source} is a matrix of numbers, but the model was trained on a table "
                "whose columns it scales and encodes. Give it a table with the same columns."
            )
        if self.drop:
            raise InputError(f"drop applies to tables, and {first.source} is a matrix. Omit it.")
        wanted = self.target is not False and bool(given or first.names)
        for file in files if wanted else ():
            if len(names := real_names(file)) > 1:
                raise InputError(
                    f"{file.source} must hold one column of targets, but has {listed(names)}. "
                    "Save the targets alone, or as a column beside the features."
                )
            if not names or (given and file.kind == "libsvm"):
                select(self.target if given else first.names[0], file, "the target")
        self._name: str | None = real_names(first)[0] if wanted else None
        self._categorical = set(first.names) if self.options.categorical else set()
        return [{self._name: first.names.index(self._name)} if self._name else {} for _ in files]

    def _table_layouts(self, files: list[Opened]) -> list[dict[str, int]]:
        first, trained, own = files[0], self.trained, None
        if self.target is not None and self.target is not False:
            own, *more = select(self.target, first, "the target")
            if more:
                raise InputError(f"The target {shown(self.target)} is a list. Choose one column.")
        if trained and trained.columns:
            return self._later_layouts(files, trained, own)
        self._name = own
        dropped = {name for item in self.drop for name in select(item, first, "drop")}
        given = self.options.categorical or ()
        self._categorical = {name for item in given for name in select(item, first, "categorical")}
        self._categorical |= {first.names[i] for i in first.categorical}
        wanted = []
        for position, name in enumerate(first.names):
            reason = first.ignored.get(position)
            if name == own or not (reason or name in dropped):
                wanted.append(name)
            elif name not in dropped and reason != EMPTY_END:
                self.notices.append(f"Left out column {shown(name)}: {reason}.")
        names = real_names(first)
        for file in files[1:]:
            extra = set(range(len(file.names))) - set(by_name(names, file.names).values())
            if extra := extra - set(file.ignored) if file.named and first.named else set():
                self.notices.append(
                    f"Left out {listed([file.names[i] for i in sorted(extra)])} of {file.source}, "
                    "which the first file lacks."
                )
        return [align(file, names, first.named, wanted, None) for file in files]

    def _later_layouts(
        self, files: list[Opened], trained: Schema, own: str | None
    ) -> list[dict[str, int]]:
        wanted = [column.name for column in trained.columns or ()]
        names, named, name = trained.names or (), bool(trained.habits.header), trained.target
        if own and not name and not (named and files[0].named):
            at = files[0].names.index(own)
            names, name = (*names[:at], "target", *names[at:]), "target"
        layouts = [align(file, names, named, wanted, name) for file in files]
        if own:
            name = name or own
            for file, layout in zip(files, layouts, strict=True):
                layout[name] = file.names.index(select(self.target, file, "the target")[0])
                if list(layout.values()).count(layout[name]) > 1 or name in wanted:
                    raise InputError(
                        f"The target {shown(own)} is one of the model's features. Choose another."
                    )
        has = [name in layout for layout in layouts]
        if self.target is not False and any(has) and not all(has):
            raise InputError(
                f"{files[has.index(False)].source} lacks the target {shown(name)}, which the "
                "other files have. Add it, or read the files apart."
            )
        self._name = name if all(has) and self.target is not False else None
        self._categorical = set()
        return [{k: v for k, v in one.items() if k != name or self._name} for one in layouts]

    def _settle_target(self, survey: Survey) -> tuple[Target | None, Labelling | None]:
        trained = self.trained.outcome if self.trained else None
        if self._name is None:
            return trained, None
        declared = self._name in self._categorical
        outcome, labelling = settle_target(self._name, survey, trained, declared, self.notices)
        return trained or outcome, labelling

    def _habits(self, **more: Any) -> Options:
        return Options(**self._first.habits, **more)

    def _settle_table(self, survey: Survey, labelling: Labelling | None) -> tuple[Schema, Recipe]:
        if self.lone:
            return Schema(0), Recipe(0, "float32", (), labelling, None)
        trained, order, dtype = self.trained, self.options.day_first, "float32"
        names = [name for name in survey.found.tallies if name != self._name]
        if trained and trained.columns:
            columns = settling.conform(trained.columns, survey, order, self.notices)
        elif trained:
            columns, dtype = _unscaled(names, survey, trained.width), "float64"
        else:
            columns = settling.settle(names, survey, self._categorical, order, self.notices)
        if not columns:
            raise InputError(
                f"{self._first.source} has no column that can be a feature, among "
                f"{listed(self._first.names)}. If those were split wrongly, set "
                f"{spelt('delimiter', 'CHAR')}. {' '.join(self.notices)}".strip()
            )
        self.notices += settling.missing_notices(columns, survey)
        width, habits = sum(c.width for c in columns), self._habits(header=self._first.named)
        schema = Schema(width, tuple(columns), real_names(self._first), habits=habits)
        if trained and trained.width:
            schema = trained
        return schema, Recipe(width, dtype, columns, labelling, self._required)

    def _index_base(self, guess: int) -> int:
        bases = self.options.index_base, self.trained and self.trained.habits.index_base, guess
        return next(base for base in bases if isinstance(base, int))

    def _settle_matrix(self, survey: Survey, labelling: Labelling | None) -> tuple[Schema, Recipe]:
        if self.lone:
            return Schema(0), Recipe(0, "float32", (), labelling, None)
        first, base = self._first, None
        known = self.trained.width if self.trained else 0
        width = first.width or 0
        if first.kind == "libsvm":
            low, high = survey.found.indices
            base = self._index_base(min(low, 1))
            width = known or max(1, high + 1 - base)
            if low < base:
                raise InputError(
                    f"{first.source} or a file read with it has the index 0, but features are "
                    f"numbered from 1 in training or by option. Set {spelt('index_base', 0)} for "
                    "every file that counts from 0."
                )
            if high >= base + width:
                self.notices.append(
                    f"Left out {counted(max(1, survey.found.beyond), 'value')} with an index past "
                    f"{base + width - 1:,}, the last in training."
                )
        _require_width(first, width, known)
        dtype = max(file.dtype for file in self._files)
        schema = Schema(width, habits=self._habits(index_base=base))
        schema = self.trained if self.trained and known else schema
        return schema, Recipe(width, dtype, None, labelling, self._required, base)


def _require_width(file: Opened, width: int, known: int) -> None:
    if known and width != known:
        raise InputError(
            f"{file.source} has {counted(width, 'feature')} where the model was trained on "
            f"{known:,}. Give it the same columns; name a target among them with "
            f"{spelt('target', 'COL')}, and others with {spelt('drop', ['COL'])}."
        )


def _unscaled(names: list[str], survey: Survey, known: int) -> list[Column]:
    """A table's columns as they are, for a model that was trained on a matrix."""
    _require_width(survey.parts[0].file, len(names), known)
    for name in names:
        settling.require("number", name, survey, f", or set {spelt('drop', [name])}")
        first = survey.found.tallies[name].first
        if cell := first.get("missing") or first.get("dash"):
            raise InputError(
                f"{survey.where(cell, name)} is missing, and a model trained on a matrix has no "
                "mean to fill in. Fill it in, or remove the row."
            )
    return [Column(name, "number") for name in names]
