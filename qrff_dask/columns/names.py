"""Makes column names unique, and finds columns by name or by position."""

import re
import unicodedata
from collections.abc import Iterable, Sequence

# Arrow and Dask give these names to an unnamed pandas index when they save it as a column.
SAVED_INDEX_PATTERN = r"__index_level_\d+__|__null_dask_index__"


def fold_name(name: str) -> str:
    """Return a name without the differences of case and spacing that people overlook."""
    return "_".join(unicodedata.normalize("NFKC", name).casefold().replace("_", " ").split())


def unique_names(names: Sequence[str]) -> tuple[str, ...]:
    """Return the names trimmed and made unique. A blank name becomes its position."""
    trimmed = [" ".join(unicodedata.normalize("NFC", name).split()) for name in names]
    taken, unique = set(trimmed), dict[str, None]()
    for position, original in enumerate(trimmed):
        name = original or str(position)
        while name in unique or (name != original and name in taken):
            name = f"{name}.{position}"
        unique[name] = None
    return tuple(unique)


def match_names(wanted: Iterable[str], names: Sequence[str]) -> dict[str, int]:
    """Return the position in `names` of each wanted name that is found.

    A name that has no exact match may match a single one that differs in case or spacing.
    """
    exact = {name: position for position, name in enumerate(names)}
    wanted = list(wanted)
    found = {name: exact[name] for name in wanted if name in exact}
    if len(found) == len(wanted):
        return found
    loose: dict[str, list[int]] = {}
    for name, position in exact.items():
        if name not in found:
            loose.setdefault(fold_name(name), []).append(position)
    for name in wanted:
        if name not in found and len(loose.get(fold_name(name), ())) == 1:
            found[name] = loose.pop(fold_name(name))[0]
    return found


def find_columns(key: str | int, names: Sequence[str]) -> list[str]:
    """Return the names of the columns that a name or a position refers to.

    There is at most one, except that the name of a column of lists refers to all its items, and
    that several may be given with commas between them, as on a command line.
    """
    if isinstance(key, str):
        if found := match_names([key], names):
            return [names[found[key]]]
        if items := [name for name in names if name.startswith(f"{key}[")]:
            return items
        if "," in key and all(parts := [find_columns(part, names) for part in key.split(",")]):
            return [name for part in parts for name in part]
    if re.fullmatch(r"-?\d+", str(key)) and -len(names) <= int(key) < len(names):
        return [names[int(key)]]
    return []
