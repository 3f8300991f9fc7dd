"""The stored form of targets."""

import numpy as np

from qrff_dask import limits
from qrff_dask.aliases import Json
from qrff_dask.data.labels import (
    label_places,
    label_totals,
    places_among,
    require_plain,
    require_present,
)
from qrff_dask.engine.rows import Rows
from qrff_dask.errors import InputError
from qrff_dask.store.format.manifest import Targets

_BOOLEANS = np.array([False, True])


def describe_targets(
    y: Rows, known: list[Json] | None = None, before: Targets | None = None
) -> Targets:
    """How to store y, which may be appended to targets stored as `before`.

    `known` are y's distinct labels, if something has found them already.
    """
    if y.dtype.kind not in "biufUOT":
        raise InputError(f"y must hold numbers or text, got {y.dtype}. Convert it first.")
    if before and before.tail == list(y.tail) and _respells_booleans(y, known, before):
        return before
    dtype, labels = y.dtype.name, None
    if y.dtype.kind in "UOT":
        found = list(label_totals(y).index if known is None else known)
        require_plain(found)
        if isinstance(found[0], str):
            labels = list(dict.fromkeys([*((before and before.labels) or ()), *map(str, found)]))
            limits.within("distinct labels", len(labels), limits.CLASSES, "Merge the rare ones.")
        dtype = "int32" if labels else np.array(found).dtype.name
    targets = Targets(dtype, list(y.tail), labels)
    if before is None:
        return targets
    if before.tail != targets.tail or bool(before.labels) != bool(labels):
        raise InputError(
            f"The store's targets are {_in_words(before)}, but y is {_in_words(targets)}. "
            "Append targets of the same kind."
        )
    return Targets(before.dtype, before.tail, labels)


def _respells_booleans(y: Rows, known: list[Json] | None, before: Targets) -> bool:
    """Whether one side has booleans, and the other the words that a table makes of them."""
    if before.labels and y.dtype.kind == "b":
        return bool((places_among(_BOOLEANS, before.labels) >= 0).all())
    if before.dtype == "bool" and y.dtype.kind in "UOT":
        found = label_totals(y).index if known is None else known
        return bool((places_among(np.array(found, object), _BOOLEANS) >= 0).all())
    return False


def _in_words(targets: Targets) -> str:
    return f"{'text' if targets.labels else 'numbers'} with rows of shape {tuple(targets.tail)}"


def stored_targets(y: np.ndarray, first_row: int, targets: Targets) -> np.ndarray:
    require_present(y, first_row)
    dtype = np.dtype(targets.dtype).newbyteorder("<")
    if targets.labels:
        return label_places(y, targets.labels, first_row).astype(dtype)
    if dtype.kind == "b" and y.dtype.kind in "UOT":
        return label_places(y, _BOOLEANS, first_row).astype(dtype)
    with np.errstate(all="ignore"):
        stored = y.astype(dtype)
    if (changed := np.argwhere(stored != y)).size:
        raise InputError(
            f"y has {y[tuple(changed[0])]} at row {first_row + changed[0, 0]}, which the store's "
            f"{targets.dtype} targets cannot hold. Convert y, or write a store with wider targets."
        )
    return stored
