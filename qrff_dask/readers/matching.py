"""Finding columns: those that the caller names, and the training file's in a later one."""

import re
from collections.abc import Iterable, Sequence

from qrff_dask.errors import InputError
from qrff_dask.readers.base import EMPTY_END, Opened, counted, folded, listed, shown
from qrff_dask.readers.options import spelt


class NoSuchTarget(InputError):
    """The target names no column, so it may be a file."""


def real_names(file: Opened) -> tuple[str, ...]:
    return tuple(name for i, name in enumerate(file.names) if file.ignored.get(i) != EMPTY_END)


def by_name(wanted: Iterable[str], names: Sequence[str]) -> dict[str, int]:
    """The positions of those found: as they are spelt, or else in the one other spelling."""
    exact = {name: position for position, name in enumerate(names)}
    wanted = list(wanted)
    found = {name: exact[name] for name in wanted if name in exact}
    loose: dict[str, list[int]] = {}
    for name, position in exact.items():
        if name not in found:
            loose.setdefault(folded(name), []).append(position)
    for name in wanted:
        if name not in found and len(loose.get(folded(name), ())) == 1:
            found[name] = loose.pop(folded(name))[0]
    return found


def select(column: str | int, file: Opened, role: str) -> list[str]:
    """The column that a name or a position means; a list column's name means all its parts."""
    names = real_names(file)
    if isinstance(column, str):
        if found := by_name([column], names):
            return [names[found[column]]]
        if parts := [name for name in names if name.startswith(f"{column}[")]:
            return parts
    if re.fullmatch(r"-?\d+", str(column)) and -len(names) <= int(column) < len(names):
        return [names[int(column)]]
    if file.kind == "table":
        hint = "" if file.named else f" If the first row holds names: {spelt('header', True)}."
        choice = f"Give one of {listed(names)}, or a position from 0 to {len(names) - 1}.{hint}"
    else:
        others = getattr(file, "others", ())
        choice = f"Name one of the arrays {listed(others)}, or give " if others else "Give "
        choice += "a column's position or the path of a file of targets."
    error = NoSuchTarget if role == "the target" else InputError
    raise error(f"{file.source} has no column {shown(column)} for {role}. {choice}")


def align(
    file: Opened,
    reference: Sequence[str],
    named: bool,
    wanted: Sequence[str],
    optional: str | None,
) -> dict[str, int]:
    """Where `file` has the `wanted` and `optional` columns of a file with the names `reference`.

    Without a header on either side, they go by position.
    """
    names = real_names(file)
    if named and file.named:
        found = by_name([*wanted, *([optional] if optional else [])], names)
        if absent := [name for name in wanted if name not in found]:
            raise InputError(
                f"{file.source} lacks {counted(len(absent), 'column')} of the training or first "
                f"file: {listed(absent)}. It has {listed(names)}. Add or rename them."
            )
        return found
    places = range(len(file.names))
    unindexed = [i for i in places if i not in file.ignored]
    for positions in (places, range(len(names)), unindexed):
        for layout in (reference, [name for name in reference if name != optional]):
            if len(layout) == len(positions):
                found = dict(zip(layout, positions, strict=True))
                return {name: found[name] for name in [*wanted, optional] if name in found}
    raise InputError(
        f"{file.source} has {counted(len(names), 'column')} where the training or first file has "
        f"{len(reference):,}. Without a header they go by position: give it the same columns, "
        "with or without the target."
    )
