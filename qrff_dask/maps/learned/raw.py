"""Rows as a learner first meets them, and the counts of a category's levels."""

from typing import NamedTuple, Self

import numpy as np

from qrff_dask.data.digests import digest
from qrff_dask.native.hashing import Matrix

MAX_LEVELS = 2**20
_MAX_COUNTED_LEVELS = 2 * MAX_LEVELS  # Levels that are rare so far may yet turn out to be common.


class RawSample(NamedTuple):
    """Rows as they were read, with their weights and their `numbers` in the input.

    `values` are a table's typed columns, or rows of a matrix. `y` has the indices of the classes,
    or float64 quantities (rows, outputs).
    """

    values: Matrix
    y: np.ndarray
    weights: np.ndarray
    is_validation: np.ndarray
    numbers: np.ndarray

    def take(self, rows: np.ndarray) -> Self:
        return type(self)(*(column[rows] for column in self))

    def digest(self) -> str:
        X = self.values
        parts = [X] if isinstance(X, np.ndarray) else [X.data, X.indices.astype(int), X.shape]
        return digest(*parts, self.y, self.weights, self.is_validation)


class LevelCounts(NamedTuple):
    """The sorted distinct `keys` of a column, NaN last, and the number of rows that have each."""

    keys: np.ndarray
    counts: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray) -> Self:
        return cls(*np.unique(values.astype(np.float64), return_counts=True))

    def merged(self, other: Self) -> Self:
        keys, inverse = np.unique(np.r_[self.keys, other.keys], return_inverse=True)
        counts = np.bincount(inverse, np.r_[self.counts, other.counts]).astype(np.int64)
        return type(self)(keys, counts).commonest(_MAX_COUNTED_LEVELS)

    def commonest(self, most: int, min_rows: int = 1) -> Self:
        kept = np.flatnonzero(self.counts >= min_rows)
        if len(kept) > most:
            kept = np.sort(np.argsort(-self.counts, kind="stable")[:most])
        return type(self)(self.keys[kept], self.counts[kept])


def dense(X: Matrix) -> np.ndarray:
    return X if isinstance(X, np.ndarray) else X.toarray()
