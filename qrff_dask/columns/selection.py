"""Which columns are read from each input, and which of them is the target."""

from typing import NamedTuple

from qrff_dask.columns.inputs import EMPTY_END, UNREADABLE, Input
from qrff_dask.columns.matching import TARGET, align, lookup, select
from qrff_dask.columns.names import by_name
from qrff_dask.columns.request import ReadRequest
from qrff_dask.columns.schema import Schema
from qrff_dask.columns.wording import listed, shown
from qrff_dask.errors import InputError


class Selection(NamedTuple):
    """`positions` has, for each input, the place of every column that is read."""

    positions: list[dict[str, int]]
    target: str | None
    categorical: frozenset[str] = frozenset()


def choose(inputs: list[Input], request: ReadRequest, notices: list[str]) -> Selection:
    first, trained = inputs[0], request.trained
    if request.lone:
        return _only_column(inputs, request)
    for input in inputs:
        if (input.kind, input.width) != (first.kind, first.width):
            raise InputError(
                f"{input.origin} and {first.origin} differ in format or in their number of "
                "columns. Read together only files of one kind."
            )
    if first.kind != "table":
        return _of_matrix(inputs, request)
    target = None
    if request.named_target is not None:
        target, *more = select(request.named_target, first, TARGET)
        reason = first.ignored.get(first.names.index(target), "")
        if more or reason.startswith(UNREADABLE):
            raise InputError(
                f"The target {shown(request.target)} holds lists or bytes. Choose one column of "
                "numbers or text."
            )
    if trained and trained.names and (trained.columns or first.named):
        _check_later_drops(inputs, request, trained)
        return _of_later(inputs, request, trained, target)
    return _of_training(inputs, request, target, notices)


def _of_matrix(inputs: list[Input], request: ReadRequest) -> Selection:
    first, named = inputs[0], request.named_target
    if request.trained and request.trained.columns:
        raise InputError(
            f"{first.origin} is a matrix of numbers, but the model was trained on a table whose "
            "columns it scales and encodes. Give it a table with the same columns."
        )
    if request.drop:
        raise InputError(f"drop applies to tables, and {first.origin} is a matrix. Leave it out.")
    if request.target is False or (named is None and not first.names):
        return Selection([{} for _ in inputs], None)
    for input in inputs:
        if not input.names or (named is not None and input.kind == "libsvm"):
            select(first.names[0] if named is None else named, input, TARGET)
    return _only_column(inputs, request)


def _only_column(inputs: list[Input], request: ReadRequest) -> Selection:
    places = [[i for i in range(len(input.names)) if i not in input.ignored] for input in inputs]
    for input, found in zip(inputs, places, strict=True):
        if len(found) != 1:
            raise InputError(
                f"{input.origin} must hold one column of targets, but has {listed(input.names)}. "
                "Save the targets alone, or as a column beside the features."
            )
    name = inputs[0].names[places[0][0]]
    declared = frozenset([name] if request.options.categorical else [])
    return Selection([{name: found[0]} for found in places], name, declared)


def _of_training(
    inputs: list[Input], request: ReadRequest, target: str | None, notices: list[str]
) -> Selection:
    first, names = inputs[0], inputs[0].real_names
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
    for input in inputs[1:]:
        known = {*by_name(names, input.names).values(), *input.ignored}
        extra = [name for i, name in enumerate(input.names) if i not in known]
        if extra and input.named and first.named:
            notices.append(f"Left out {listed(extra)} of {input.origin}: the first file lacks it.")
    positions = [align(input, names, named=first.named, wanted=wanted) for input in inputs]
    declared = {first.names[position] for position in first.categorical}
    return Selection(positions, target, frozenset(categorical | declared))


def _check_later_drops(inputs: list[Input], request: ReadRequest, trained: Schema) -> None:
    """Training chose the features, so `drop` may only repeat what is left out anyway."""
    for item in request.drop:
        if not any(lookup(item, input.real_names) for input in inputs):
            _ = lookup(item, trained.names or ()) or select(item, inputs[0], "drop")
        # A position may be one of the training table, whose columns were in another order.
        if not str(item).lstrip("-").isdigit() and lookup(item, _features(trained)):
            raise InputError(
                f"Column {shown(item)} is one of the model's features, so it cannot be dropped. "
                "Leave drop out, or train without the column."
            )


def _features(trained: Schema) -> list[str]:
    return [c.name for c in trained.columns] if trained.columns else list(trained.names or ())


def _of_later(
    inputs: list[Input], request: ReadRequest, trained: Schema, given: str | None
) -> Selection:
    names, name, wanted = trained.names or (), trained.target, _features(trained)
    named = trained.habits.header is not False
    if given and not name and not (named and inputs[0].named):
        at = inputs[0].names.index(given)
        names, name = (*names[:at], "target", *names[at:]), "target"
    positions = [align(i, names, named=named, wanted=wanted, optional=name) for i in inputs]
    if given and request.named_target is not None:
        name = name or given
        for input, places in zip(inputs, positions, strict=True):
            places[name] = input.names.index(select(request.named_target, input, TARGET)[0])
            if list(places.values()).count(places[name]) > 1 or name in wanted:
                raise InputError(
                    f"The target {shown(given)} is one of the model's features. Choose another."
                )
    has = [name in places for places in positions]
    if request.target is False or not any(has):
        return Selection([{key: places[key] for key in wanted} for places in positions], None)
    if not all(has):
        raise InputError(
            f"{inputs[has.index(False)].origin} lacks the target {shown(name)}, which the other "
            "files have. Add it, or read the files apart."
        )
    return Selection(positions, name)
