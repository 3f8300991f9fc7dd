"""How targets are stored: numbers as they are, and text as positions in a list of labels."""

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
from qrff_dask.store.format.manifest import TargetFormat

_BOOLEANS = np.array([False, True])
_TEXT_KINDS = "UOT"  # These are NumPy's kinds of dtype that can hold text.


def target_format(y: Rows, known: list[Json] | None, stored: TargetFormat | None) -> TargetFormat:
    """Return the format in which to store y.

    `known` are y's distinct labels, if they have been found already. For an append, `stored` is the
    store's format, which can gain labels but not otherwise change.
    """
    if y.dtype.kind not in "biuf" + _TEXT_KINDS:
        raise InputError(f"y must hold numbers or text, got {y.dtype}. Convert it first.")
    dtype, tail, labels, distinct = y.dtype.name, list(y.tail), None, []
    if y.dtype.kind in _TEXT_KINDS:
        distinct = list(label_totals(y).index if known is None else known)
    if stored and stored.tail == tail and _are_same_booleans(y.dtype, distinct, stored):
        return stored
    if y.dtype.kind in _TEXT_KINDS:
        require_plain(distinct)
        if isinstance(distinct[0], str):
            labels = list(dict.fromkeys([*((stored and stored.labels) or ()), *map(str, distinct)]))
            limits.within("distinct labels", len(labels), limits.CLASSES, "Merge the rare ones.")
        dtype = "int32" if labels else np.array(distinct).dtype.name
    needed = TargetFormat(dtype, tail, labels)
    if stored is None:
        return needed
    if stored.tail != tail or bool(stored.labels) != bool(labels):
        raise InputError(
            f"The store's targets are {_describe(stored)}, but y is {_describe(needed)}. "
            "Append targets of the same kind."
        )
    return TargetFormat(stored.dtype, tail, labels)


def _are_same_booleans(dtype: np.dtype, distinct: list[Json], stored: TargetFormat) -> bool:
    """Return whether one side has booleans, and the other the words that a table makes of them."""
    if stored.labels and dtype.kind == "b":
        return bool((places_among(_BOOLEANS, stored.labels) >= 0).all())
    if stored.dtype == "bool" and dtype.kind in _TEXT_KINDS:
        return bool((places_among(np.array(distinct, object), _BOOLEANS) >= 0).all())
    return False


def _describe(targets: TargetFormat) -> str:
    return f"{'text' if targets.labels else 'numbers'} with rows of shape {tuple(targets.tail)}"


def convert_targets(y: np.ndarray, first_row: int, targets: TargetFormat) -> np.ndarray:
    """Return a block of y as it is stored, and refuse any value that this would change."""
    require_present(y, first_row)
    dtype = np.dtype(targets.dtype).newbyteorder("<")
    if targets.labels:
        return label_places(y, targets.labels, first_row).astype(dtype)
    if dtype.kind == "b" and y.dtype.kind in _TEXT_KINDS:
        return label_places(y, _BOOLEANS, first_row).astype(dtype)
    with np.errstate(all="ignore"):
        converted = y.astype(dtype)
    if (changed := np.argwhere(converted != y)).size:
        raise InputError(
            f"y has {y[tuple(changed[0])]} at row {first_row + changed[0, 0]}, which the store's "
            f"{targets.dtype} targets cannot hold. Convert y, or write a store with wider targets."
        )
    return converted
