"""The names of columns: made distinct, and compared as people compare them."""

import unicodedata
from collections.abc import Iterable, Sequence

INDEX_COLUMN = r"__index_level_\d+__|__null_dask_index__"


def folded(name: str) -> str:
    """A name without the differences of case and spacing that people overlook."""
    return "_".join(unicodedata.normalize("NFKC", name).casefold().replace("_", " ").split())


def distinct(names: Sequence[str]) -> tuple[str, ...]:
    """Names that are trimmed and unique. A blank one becomes its position."""
    given = [" ".join(unicodedata.normalize("NFC", name).split()) for name in names]
    taken, seen = set(given), dict[str, None]()
    for position, own in enumerate(given):
        name = own or str(position)
        while name in seen or (name != own and name in taken):
            name = f"{name}.{position}"
        seen[name] = None
    return tuple(seen)


def by_name(wanted: Iterable[str], names: Sequence[str]) -> dict[str, int]:
    """The positions of those found: as they are spelt, or else in the one other spelling."""
    exact = {name: position for position, name in enumerate(names)}
    wanted = list(wanted)
    found = {name: exact[name] for name in wanted if name in exact}
    if len(found) == len(wanted):
        return found
    loose: dict[str, list[int]] = {}
    for name, position in exact.items():
        if name not in found:
            loose.setdefault(folded(name), []).append(position)
    for name in wanted:
        if name not in found and len(loose.get(folded(name), ())) == 1:
            found[name] = loose.pop(folded(name))[0]
    return found
