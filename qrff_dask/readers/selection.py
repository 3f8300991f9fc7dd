"""Which columns are read from each file, and which of them is the target."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from qrff_dask.errors import InputError
from qrff_dask.readers.base import EMPTY_END, UNREADABLE, Opened, listed, shown
from qrff_dask.readers.matching import align, by_name, real_names, select
from qrff_dask.readers.options import Options
from qrff_dask.readers.schema import Schema


@dataclass(frozen=True)
class Request:
    """What the caller asked for. `trained` is the training file's schema, for later files.

    `target` is None for training's or the format's own, and False for none. With `lone` the files
    hold nothing but targets.
    """

    options: Options
    target: Any = None
    drop: Sequence[str | int] = field(default_factory=tuple)
    trained: Schema | None = None
    lone: bool = False

    @property
    def names_target(self) -> bool:
        return self.target is not None and self.target is not False


class Selection(NamedTuple):
    """`layouts` has, for each file, the position of every column that is read."""

    layouts: list[dict[str, int]]
    target: str | None
    categorical: frozenset[str] = frozenset()


def choose(files: list[Opened], request: Request, notices: list[str]) -> Selection:
    first, trained = files[0], request.trained
    if request.lone:
        return _only_column(files, request)
    for file in files:
        if (file.kind, file.width) != (first.kind, first.width):
            raise InputError(
                f"{file.source} and {first.source} differ in format or in their number of "
                "columns. Read together only files of one kind."
            )
    if first.kind != "table":
        return _of_matrix(files, request)
    target = None
    if request.names_target:
        target, *more = select(request.target, first, "the target")
        reason = first.ignored.get(first.names.index(target), "")
        if more or reason.startswith(UNREADABLE):
            raise InputError(
                f"The target {shown(request.target)} holds lists or bytes. Choose one column of "
                "numbers or text."
            )
    if trained and trained.names and (trained.columns or first.named):
        return _of_later(files, request, trained, target)
    return _of_training(files, request, target, notices)


def _of_matrix(files: list[Opened], request: Request) -> Selection:
    first = files[0]
    if request.trained and request.trained.columns:
        raise InputError(
            f"{first.source} is a matrix of numbers, but the model was trained on a table whose "
            "columns it scales and encodes. Give it a table with the same columns."
        )
    if request.drop:
        raise InputError(f"drop applies to tables, and {first.source} is a matrix. Leave it out.")
    if request.target is False or not (request.names_target or first.names):
        return Selection([{} for _ in files], None)
    for file in files:
        if not file.names or (request.names_target and file.kind == "libsvm"):
            select(request.target if request.names_target else first.names[0], file, "the target")
    return _only_column(files, request)


def _only_column(files: list[Opened], request: Request) -> Selection:
    places = [[i for i in range(len(file.names)) if i not in file.ignored] for file in files]
    for file, found in zip(files, places, strict=True):
        if len(found) != 1:
            raise InputError(
                f"{file.source} must hold one column of targets, but has {listed(file.names)}. "
                "Save the targets alone, or as a column beside the features."
            )
    name = files[0].names[places[0][0]]
    declared = frozenset([name] if request.options.categorical else [])
    return Selection([{name: found[0]} for found in places], name, declared)


def _of_training(
    files: list[Opened], request: Request, target: str | None, notices: list[str]
) -> Selection:
    first, names = files[0], real_names(files[0])
    dropped = {name for item in request.drop for name in select(item, first, "drop")}
    given = request.options.categorical or ()
    categorical = {name for item in given for name in select(item, first, "categorical")}
    wanted = []
    for position, name in enumerate(first.names):
        reason = first.ignored.get(position)
        if name == target or not (reason or name in dropped):
            wanted.append(name)
        elif name not in dropped and not (reason == EMPTY_END and first.named):
            notices.append(f"Left out column {shown(name)}: {reason}.")
    for file in files[1:]:
        known = {*by_name(names, file.names).values(), *file.ignored}
        extra = [name for i, name in enumerate(file.names) if i not in known]
        if extra and file.named and first.named:
            notices.append(f"Left out {listed(extra)} of {file.source}: the first file lacks it.")
    layouts = [align(file, names, first.named, wanted, None) for file in files]
    declared = {first.names[position] for position in first.categorical}
    return Selection(layouts, target, frozenset(categorical | declared))


def _of_later(
    files: list[Opened], request: Request, trained: Schema, given: str | None
) -> Selection:
    names, name = trained.names or (), trained.target
    wanted = [column.name for column in trained.columns] if trained.columns else names
    named = trained.habits.header is not False
    if given and not name and not (named and files[0].named):
        at = files[0].names.index(given)
        names, name = (*names[:at], "target", *names[at:]), "target"
    layouts = [align(file, names, named, wanted, name) for file in files]
    if given:
        name = name or given
        for file, layout in zip(files, layouts, strict=True):
            layout[name] = file.names.index(select(request.target, file, "the target")[0])
            if list(layout.values()).count(layout[name]) > 1 or name in wanted:
                raise InputError(
                    f"The target {shown(given)} is one of the model's features. Choose another."
                )
    has = [name in layout for layout in layouts]
    if request.target is False or not any(has):
        return Selection([{key: layout[key] for key in wanted} for layout in layouts], None)
    if not all(has):
        raise InputError(
            f"{files[has.index(False)].source} lacks the target {shown(name)}, which the other "
            "files have. Add it, or read the files apart."
        )
    return Selection(layouts, name)
