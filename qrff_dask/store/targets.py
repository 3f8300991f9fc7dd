"""Targets: their distinct labels, and their stored form."""

from typing import Any

import numpy as np
import pandas as pd

from qrff_dask import limits
from qrff_dask.coding.checks import as_numbers, require_finite, row_number
from qrff_dask.engine.events import Stage
from qrff_dask.engine.graph import Graph
from qrff_dask.engine.rows import InMemory, Rows
from qrff_dask.errors import InputError
from qrff_dask.store.manifest import Targets


def label_totals(y: Rows, weights: Rows | None = None) -> pd.Series:
    """The total weight of each distinct label, sorted by label, from one pass over y alone."""
    if isinstance(y, InMemory) and (weights is None or isinstance(weights, InMemory)):
        totals = _tally(y.array, 0, weights.array if weights else None)
    else:
        graph = Graph(y.graph, weights.graph if weights else {})
        calls = [
            (b.size, (b.data, b.first, weights and weights.piece(b.first, b.first + b.size)))
            for b in y.blocks(2**20)
        ]
        with Stage("find labels", len(y)) as stage:
            (totals,) = graph.compute([graph.fold(_tally, calls, _add_tallies)], stage)
    if len({isinstance(label, str) for label in totals.index}) > 1:
        raise InputError("y mixes text with numbers. Convert all its values to one or the other.")
    return totals.sort_index()


def _tally(y: np.ndarray, first_row: int, weights: np.ndarray | None) -> pd.Series:
    require_present(y, first_row)
    places, labels = pd.factorize(
        y.ravel() if y.dtype.kind == "i" and y.dtype.isnative else y.ravel().astype(object)
    )
    totals = np.bincount(places, None if weights is None else as_numbers(weights, "sample_weight"))
    return _limited(pd.Series(totals, pd.Index(labels.tolist(), dtype=object), float))


def _add_tallies(a: pd.Series, b: pd.Series) -> pd.Series:
    return _limited(pd.concat([a, b]).groupby(level=0, sort=False).sum())


def _limited(totals: pd.Series) -> pd.Series:
    remedy = "If y is a quantity, pass it as numbers and use a regressor."
    limits.within("distinct labels", len(totals), limits.CLASSES, remedy)
    return totals


def require_present(y: np.ndarray, rows: int | np.ndarray) -> None:
    require_finite(y, rows, "y")
    if y.dtype.kind == "O" and (missing := np.argwhere(pd.isna(y))).size:
        raise InputError(
            f"y has a missing value (NaN or None) at row {row_number(rows, missing[0, 0])} "
            "(counting from 0). Fill it in or drop the row."
        )


def label_places(y: np.ndarray, labels: Any, rows: int | np.ndarray) -> np.ndarray:
    """The position in `labels` of each value of y."""
    places = pd.Index(labels, dtype=object).get_indexer(pd.Index(y.ravel(), dtype=object))
    if (places < 0).any():
        at = int(np.argmin(places))
        raise InputError(
            f"y has the label {y.ravel()[at : at + 1].tolist()[0]!r} at row "
            f"{row_number(rows, at * len(y) // y.size)}, which is not one of the known classes. "
            "List every class at the start."
        )
    return places.reshape(y.shape)


def describe_targets(y: Rows, known: Any = None, before: Targets | None = None) -> Targets:
    """How to store y, which may be appended to targets stored as `before`.

    `known` are y's distinct labels, if something has found them already.
    """
    if y.dtype.kind not in "biufUOT":
        raise InputError(f"y must hold numbers or text, got {y.dtype}. Convert it first.")
    dtype, labels = y.dtype.name, None
    if y.dtype.kind in "UOT":
        found = list(label_totals(y).index if known is None else known)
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


def _in_words(targets: Targets) -> str:
    return f"{'text' if targets.labels else 'numbers'} with rows of shape {tuple(targets.tail)}"


def stored_targets(y: np.ndarray, first_row: int, targets: Targets) -> np.ndarray:
    require_present(y, first_row)
    dtype = np.dtype(targets.dtype).newbyteorder("<")
    if targets.labels:
        return label_places(y, targets.labels, first_row).astype(dtype)
    with np.errstate(all="ignore"):
        stored = y.astype(dtype)
    if (changed := np.argwhere(stored != y)).size:
        raise InputError(
            f"y has {y[tuple(changed[0])]} at row {first_row + changed[0, 0]}, which the store's "
            f"{targets.dtype} targets cannot hold. Convert y, or write a store with wider targets."
        )
    return stored
