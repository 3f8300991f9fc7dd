"""Decides which columns are read from each input, and which of them is the target."""

from collections.abc import Sequence
from typing import NamedTuple

from qrff_dask.columns.inputs import EMPTY_END, UNREADABLE, Input, ReadRequest
from qrff_dask.columns.messages import counted, listed, option_hint, shown
from qrff_dask.columns.names import find_columns, match_names
from qrff_dask.columns.schema import Schema
from qrff_dask.errors import InputError

_TARGET_ROLE = "the target"


class NoSuchTarget(InputError):
    """The target names no column, so it may be the path of a file of targets."""


class ColumnSelection(NamedTuple):
    """The columns to read. For each input, `positions` maps their names to their positions."""

    positions: list[dict[str, int]]
    target: str | None
    categorical: frozenset[str] = frozenset()


def select_columns(
    inputs: list[Input], request: ReadRequest, notices: list[str]
) -> ColumnSelection:
    """Return the columns to read, and add a notice for those that are left out."""
    first, trained = inputs[0], request.trained
    if request.targets_only:
        return _select_only_column(inputs, request)
    for input in inputs:
        if (input.kind, input.width) != (first.kind, first.width):
            raise InputError(
                f"{input.origin} and {first.origin} differ in format or in their number of "
                "columns. Read together only files of one kind."
            )
    if first.kind != "table":
        return _select_for_matrix(inputs, request)
    target = None
    if request.named_target is not None:
        target, *more = require_columns(request.named_target, first, _TARGET_ROLE)
        reason = first.ignored.get(first.names.index(target), "")
        if more or reason.startswith(UNREADABLE):
            raise InputError(
                f"The target {shown(request.target)} holds lists or bytes, or is several columns. "
                "Choose one column of numbers or text."
            )
    if trained and trained.names and (trained.typed_columns or first.named):
        _check_later_drops(inputs, request, trained)
        return _select_like_training(inputs, request, trained, target)
    return _select_for_training(inputs, request, target, notices)


def require_columns(key: str | int, input: Input, role: str) -> list[str]:
    """Return the columns that a name or position refers to, or raise an error about its `role`."""
    names = input.real_names
    if found := find_columns(key, input.stored_names if _is_position(key) else names):
        return found
    if "," in str(key) and role != _TARGET_ROLE:
        key = next(part for part in str(key).split(",") if not find_columns(part, names))
    if input.kind == "table":
        remedy = (
            f"Give one of {listed(names)}, or a position from 0 to {len(input.stored_names) - 1}."
        )
        if not input.named:
            remedy += f" If the first row holds names: {option_hint('header', True)}."
        if input.others:
            remedy += f" Or set {option_hint('sheet', 'NAME')} to one of {listed(input.others)}."
    else:
        others = listed(input.others)
        remedy = f"Name one of the arrays {others}, or give " if others else "Give "
        remedy += "a column's position or the path of a file of targets."
    error = NoSuchTarget if role == _TARGET_ROLE else InputError
    raise error(f"{input.origin} has no column {shown(key)} for {role}. {remedy}")


def _is_position(key: str | int) -> bool:
    return str(key).lstrip("-").isdigit()


def _select_for_matrix(inputs: list[Input], request: ReadRequest) -> ColumnSelection:
    """Select the target of a matrix, which is the only column that it can have."""
    first, key = inputs[0], request.named_target
    if request.trained and request.trained.typed_columns:
        raise InputError(
            f"{first.origin} is a matrix of numbers, but the model was trained on a table whose "
            "columns it scales and encodes. Give it a table with the same columns."
        )
    if request.drop:
        raise InputError(f"drop applies to tables, and {first.origin} is a matrix. Leave it out.")
    if request.target is False or (key is None and not first.names):
        return ColumnSelection([{} for _ in inputs], None)
    for input in inputs:
        if not input.names or (key is not None and input.kind == "libsvm"):
            require_columns(first.names[0] if key is None else key, input, _TARGET_ROLE)
    return _select_only_column(inputs, request)


def _select_only_column(inputs: list[Input], request: ReadRequest) -> ColumnSelection:
    """Select each input's one column as the target."""
    positions = []
    for input in inputs:
        usable = [i for i in range(len(input.names)) if i not in input.ignored]
        if len(usable) != 1:
            raise InputError(
                f"{input.origin} must hold one column of targets, but has {listed(input.names)}. "
                "Save the targets alone, or as a column beside the features."
            )
        positions += usable
    name = inputs[0].names[positions[0]]
    categorical = frozenset([name] if request.options.categorical else [])
    return ColumnSelection([{name: position} for position in positions], name, categorical)


def _select_for_training(
    inputs: list[Input], request: ReadRequest, target: str | None, notices: list[str]
) -> ColumnSelection:
    """Select the first input's usable columns that are not dropped, and find them in the others."""
    first, names = inputs[0], inputs[0].real_names
    dropped = {name for key in request.drop for name in require_columns(key, first, "drop")}
    categorical = {first.names[position] for position in first.categorical}
    for key in request.options.categorical or ():
        categorical.update(require_columns(key, first, "categorical"))
    wanted = []
    for position, name in enumerate(first.names):
        reason = first.ignored.get(position)
        if name == target or not (reason or name in dropped):
            wanted.append(name)
        elif name not in dropped and not (reason == EMPTY_END and first.named):
            notices.append(f"Left out column {shown(name)}: {reason}.")
    for input in inputs[1:]:
        known = {*match_names(names, input.names).values(), *input.ignored}
        extra = [name for i, name in enumerate(input.names) if i not in known]
        if extra and input.named and first.named:
            notices.append(f"Left out {listed(extra)} of {input.origin}: the first file lacks it.")
    positions = [_align(input, names, first.named, wanted, optional=None) for input in inputs]
    return ColumnSelection(positions, target, frozenset(categorical))


def _check_later_drops(inputs: list[Input], request: ReadRequest, trained: Schema) -> None:
    """Check that `drop` only repeats what is left out anyway, since training chose the features."""
    for key in request.drop:
        tables = [trained.names or (), *(input.real_names for input in inputs)]
        if not any(find_columns(key, names) for names in tables):
            require_columns(key, inputs[0], "drop")
        # A position may refer to the training table, whose columns were in another order.
        if not _is_position(key) and find_columns(key, _feature_columns(trained)):
            raise InputError(
                f"Column {shown(key)} is one of the model's features, so it cannot be dropped. "
                "Leave drop out, or train without the column."
            )


def _feature_columns(trained: Schema) -> list[str]:
    if trained.typed_columns:
        return [column.name for column in trained.columns or ()]
    return list(trained.names or ())


def _select_like_training(
    inputs: list[Input], request: ReadRequest, trained: Schema, given_target: str | None
) -> ColumnSelection:
    """Select the training table's features, and its target and wide columns if they are there."""
    names, target, wanted = trained.names or (), trained.target, _feature_columns(trained)
    named = trained.dialect.header is not False
    if given_target and not target and not (named and inputs[0].named):
        # The columns go by position, so the training table's names must make room for the target.
        at = inputs[0].names.index(given_target)
        names, target = (*names[:at], "target", *names[at:]), "target"
    dropped = {name for key in request.drop for name in find_columns(key, inputs[0].real_names)}
    wide = [column.name for column in trained.wide if column.name not in {*dropped, given_target}]
    positions = [_align(input, names, named, wanted, target, wide) for input in inputs]
    wanted += [name for name in wide if all(name in found for found in positions)]
    positions = [{k: found[k] for k in [*wanted, target] if k in found} for found in positions]
    if given_target and request.named_target is not None:
        target = target or given_target
        for input, found in zip(inputs, positions, strict=True):
            own_name = require_columns(request.named_target, input, _TARGET_ROLE)[0]
            found[target] = input.names.index(own_name)
            if list(found.values()).count(found[target]) > 1 or target in wanted:
                raise InputError(
                    f"The target {shown(given_target)} is one of the model's features. Choose "
                    "another."
                )
    has_target = [target in found for found in positions]
    if request.target is False or not any(has_target):
        return ColumnSelection([{key: found[key] for key in wanted} for found in positions], None)
    if not all(has_target):
        raise InputError(
            f"{inputs[has_target.index(False)].origin} lacks the target {shown(target)}, which the "
            "other files have. Add it, or read the files apart."
        )
    return ColumnSelection(positions, target)


def _align(
    input: Input,
    reference: Sequence[str],
    named: bool,
    wanted: list[str],
    optional: str | None,
    wide: Sequence[str] = (),
) -> dict[str, int]:
    """Return where `input` has the `wanted`, `optional` and `wide` columns of a reference table.

    It must have the wanted ones. The optional one is the target.

    `reference` has all that table's names, and `named` says whether they came from a header.
    Columns go by position if either side has no header. But if the input's names are the other
    side's positions, as in a frame that was reordered, they go by those names.
    """
    names = input.real_names
    numbered = set(wanted or wide) <= set(names) and all(map(str.isdigit, input.stored_names))
    if input.named and (named or numbered):
        found = match_names([*wanted, *([optional] if optional else []), *wide], names)
        if absent := [name for name in wanted if name not in found]:
            raise InputError(
                f"{input.origin} lacks {counted(len(absent), 'column')} of the training or first "
                f"table: {listed(absent)}. It has {listed(names)}. Add or rename them."
            )
        return found
    # The columns from a path go by name. They are the only ones with words in an unnamed reference.
    by_name = {name: names.index(name) for name in names[len(input.stored_names) :]}
    reference = [
        name
        for name in reference
        if name not in by_name and (named or name.isdigit() or name == optional)
    ]
    names, every_position = input.stored_names, range(len(input.names) - len(by_name))
    usable = [i for i in every_position if i not in input.ignored]
    for positions in (every_position, range(len(names)), usable):
        for layout in (reference, [name for name in reference if name != optional]):
            if len(layout) == len(positions):
                found = dict(zip(layout, positions, strict=True)) | by_name
                if absent := [name for name in wanted if name not in found]:
                    raise InputError(
                        f"{input.origin} lies in no folder that gives {listed(absent)}, as the "
                        "training or first file did. Move it into one."
                    )
                return {name: found[name] for name in [*wanted, optional, *wide] if name in found}
    raise InputError(
        f"{input.origin} has {counted(len(names), 'column')} where the training or first table has "
        f"{len(reference):,}. Without a header they go by position: give it the same columns, "
        "with or without the target."
    )
