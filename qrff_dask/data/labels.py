"""Class labels: finding the distinct ones in y, numbering them, and saving them."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import pandas as pd

from qrff_dask import limits
from qrff_dask.aliases import Json
from qrff_dask.data.checks import RowNumbers, as_numbers, require_finite, row_number
from qrff_dask.engine.events import Stage
from qrff_dask.engine.rows import InMemoryRows, Rows, graph_over, lazy_slices
from qrff_dask.errors import InputError

_BLOCK_ROWS = 2**20
_BYTES, _INTERVALS = "bytes as Latin-1", "intervals"  # No dtype of NumPy has these names.


def label_totals(y: Rows, weights: Rows | None = None) -> pd.Series:
    """Return the total weight of each distinct label, sorted by label. Only y is read."""
    if isinstance(y, InMemoryRows) and (weights is None or isinstance(weights, InMemoryRows)):
        totals = _block_totals(y.array, 0, weights.array if weights else None)
    else:
        graph = graph_over(y, weights)
        calls = []
        for block in y.blocks(_BLOCK_ROWS):
            start, stop = block.first_row, block.first_row + block.size
            calls.append((block.size, (block.data, start, *lazy_slices(start, stop, weights))))
        with Stage("find labels", len(y)) as stage:
            (totals,) = graph.compute([graph.fold(_block_totals, calls, _add_totals)], stage)
    if len({isinstance(label, str) for label in totals.index}) > 1:
        raise InputError("y mixes text with numbers. Convert all its values to one or the other.")
    return totals.sort_index()


def _block_totals(y: np.ndarray, first_row: int, weights: np.ndarray | None) -> pd.Series:
    require_present(y, first_row)
    is_native_integer = y.dtype.kind == "i" and y.dtype.isnative
    indices, labels = pd.factorize(y.ravel() if is_native_integer else y.ravel().astype(object))
    totals = np.bincount(indices, None if weights is None else as_numbers(weights, "sample_weight"))
    return _within_limit(pd.Series(totals, pd.Index(labels.tolist(), dtype=object), float))


def _add_totals(a: pd.Series, b: pd.Series) -> pd.Series:
    return _within_limit(pd.concat([a, b]).groupby(level=0, sort=False).sum())


def _within_limit(totals: pd.Series) -> pd.Series:
    remedy = "If y is a quantity, pass it as numbers and use a regressor."
    limits.within("distinct labels", len(totals), limits.CLASSES, remedy)
    return totals


def require_present(y: np.ndarray, rows: RowNumbers) -> None:
    require_finite(y, rows, "y")
    if y.dtype.kind == "O" and (missing := np.argwhere(pd.isna(y))).size:
        raise InputError(
            f"y has a missing value (NaN or None) at row {row_number(rows, missing[0, 0])} "
            "(counting from 0). Fill it in or drop the row."
        )


def find_labels(y: np.ndarray, labels: Sequence | np.ndarray) -> np.ndarray:
    """Return the index in `labels` of each value of the 1-D y, or −1 for one that is no label.

    A table gives booleans as the words "true" and "false", and any text of digits as numbers. So a
    value that is no label matches the one label, if any, that is spelt like it.
    """
    known, given = _as_objects(labels), _as_objects(y)
    indices = pd.Index(known, dtype=object).get_indexer(pd.Index(given, dtype=object))
    if (unknown := indices < 0).any():
        spellings = [_spelling(label) for label in np.asarray(labels, object)]
        counts = Counter(spellings)
        by_spelling = {text: index for index, text in enumerate(spellings) if counts[text] == 1}
        which, distinct = pd.factorize(y[unknown].astype(object), use_na_sentinel=False)
        indices[unknown] = np.array([by_spelling.get(_spelling(x), -1) for x in distinct])[which]
    return indices


def _as_objects(labels: Sequence | np.ndarray) -> Sequence | np.ndarray:
    """Turn booleans into 0 and 1, because pandas would tell them apart and NumPy does not."""
    is_boolean = isinstance(labels, np.ndarray) and labels.dtype.kind == "b"
    return np.asarray(labels, int).astype(object) if is_boolean else labels


def _spelling(label: object) -> object:
    if isinstance(label, float) and label.is_integer():
        label = int(label)
    if not isinstance(label, str | int | float | np.number | np.bool_):
        return label
    text = str(label)
    return text.lower() if text.lower() in ("true", "false") else text


def label_indices(y: np.ndarray, labels: Sequence | np.ndarray, rows: RowNumbers) -> np.ndarray:
    """Return the index in `labels` of each value of y, and refuse a value that is no label."""
    indices = find_labels(y.ravel(), labels)
    if (indices < 0).any():
        at = int(np.argmin(indices))
        raise InputError(
            f"y has the label {y.ravel()[at : at + 1].tolist()[0]!r} at row "
            f"{row_number(rows, at * len(y) // y.size)}, which is not one of the known classes. "
            "List every class at the start."
        )
    return indices.reshape(y.shape)


def require_plain(labels: Iterable[object]) -> None:
    """Refuse labels that are neither numbers nor text, and so cannot be stored."""
    for label in labels:
        if not isinstance(label, str | int | float | np.number | np.bool_):
            decode = "np.char.decode(y.astype(bytes))"
            convert = decode if isinstance(label, bytes) else "y.astype(str)"
            raise InputError(
                f"y must hold numbers or text to be stored, got {label!r:.60}. Pass {convert}."
            )


def plain_labels(labels: Iterable[object]) -> list[Json]:
    """Return labels in a form that JSON can hold, in which bytes and intervals become text."""
    values = (label.item() if isinstance(label, np.generic) else label for label in labels)
    return [value if isinstance(value, str | int | float) else str(value) for value in values]


def saved_classes(classes: np.ndarray) -> dict[str, Json]:
    """Return a model's classes as JSON values."""
    labels, kind = classes.tolist(), classes.dtype.str
    if all(isinstance(label, bytes) for label in labels):
        labels, kind = [label.decode("latin-1") for label in labels], _BYTES
    elif all(
        isinstance(x, pd.Interval) and isinstance(x.left, int | float | np.number) for x in labels
    ):
        labels = [[*np.array([x.left, x.right]).tolist(), x.closed] for x in labels]
        kind = _INTERVALS
    else:
        require_plain(labels)
    return {"classes": labels, "classes_dtype": kind}


def restored_classes(state: Mapping[str, Json]) -> np.ndarray:
    """Rebuild the classes from what `saved_classes` returned."""
    labels, kind = state["classes"], state["classes_dtype"]
    limits.within("classes", len(labels), limits.CLASSES, "")
    if kind == _BYTES:
        return np.array([label.encode("latin-1") for label in labels])
    if kind == _INTERVALS:
        return np.array([pd.Interval(*label) for label in labels], object)
    dtype = np.dtype(kind)
    return np.array(labels, str if dtype.kind == "U" else dtype.name)
