"""Finding columns: those that the caller names, and the training table's in a later one."""

import re
from collections.abc import Sequence

from qrff_dask.columns.inputs import Input
from qrff_dask.columns.names import by_name
from qrff_dask.columns.options import spelt
from qrff_dask.columns.wording import counted, listed, shown
from qrff_dask.errors import InputError

TARGET = "the target"


class NoSuchTarget(InputError):
    """The target names no column, so it may be a file."""


def lookup(column: str | int, names: Sequence[str]) -> list[str]:
    """The column that a name or a position means, if any. A list's name means all its parts."""
    if isinstance(column, str):
        if found := by_name([column], names):
            return [names[found[column]]]
        if parts := [name for name in names if name.startswith(f"{column}[")]:
            return parts
    if re.fullmatch(r"-?\d+", str(column)) and -len(names) <= int(column) < len(names):
        return [names[int(column)]]
    return []


def select(column: str | int, input: Input, role: str) -> list[str]:
    """As `lookup`, but a column that the input lacks for this `role` is an error."""
    names = input.real_names
    if found := lookup(column, names):
        return found
    if input.kind == "table":
        hint = "" if input.named else f" If the first row holds names: {spelt('header', True)}."
        if input.others:
            hint += f" Or set {spelt('sheet', 'NAME')} to one of {listed(input.others)}."
        choice = f"Give one of {listed(names)}, or a position from 0 to {len(names) - 1}.{hint}"
    else:
        others = listed(input.others)
        choice = f"Name one of the arrays {others}, or give " if others else "Give "
        choice += "a column's position or the path of a file of targets."
    error = NoSuchTarget if role == TARGET else InputError
    raise error(f"{input.origin} has no column {shown(column)} for {role}. {choice}")


def align(
    input: Input,
    reference: Sequence[str],
    *,
    named: bool,
    wanted: Sequence[str],
    optional: str | None = None,
) -> dict[str, int]:
    """Where `input` has the `wanted` and `optional` columns of a table with the `reference` names.

    Without a header on either side, they go by position. Columns that are called by the other
    side's positions, as in a frame that was reordered, still go by those names.
    """
    names = input.real_names
    numbered = set(wanted) <= set(names) and all(map(str.isdigit, names))
    if input.named and (named or numbered):
        found = by_name([*wanted, *([optional] if optional else [])], names)
        if absent := [name for name in wanted if name not in found]:
            raise InputError(
                f"{input.origin} lacks {counted(len(absent), 'column')} of the training or first "
                f"table: {listed(absent)}. It has {listed(names)}. Add or rename them."
            )
        return found
    places = range(len(input.names))
    unindexed = [i for i in places if i not in input.ignored]
    for positions in (places, range(len(names)), unindexed):
        for layout in (reference, [name for name in reference if name != optional]):
            if len(layout) == len(positions):
                found = dict(zip(layout, positions, strict=True))
                return {name: found[name] for name in [*wanted, optional] if name in found}
    raise InputError(
        f"{input.origin} has {counted(len(names), 'column')} where the training or first table has "
        f"{len(reference):,}. Without a header they go by position: give it the same columns, "
        "with or without the target."
    )
