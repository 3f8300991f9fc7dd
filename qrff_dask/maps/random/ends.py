"""The outermost values of every column: a cheap look for the columns that may have far cells."""

from typing import NamedTuple, Self

import numpy as np
from scipy.sparse import csr_array

from qrff_dask.columns.far_cells import DEPTH
from qrff_dask.native.hashing import Matrix

SLOTS = 2**14
"""Column j has slot j % SLOTS, so that the ends of very wide rows stay small."""

_PROBED_CELLS = 2**12
_FEWEST_PROBES = 12
_LONGEST_STRIDE = 61  # A prime, which rows in a periodic order are unlikely to share.
_REDUCED_WIDTH = 2048


class Ends(NamedTuple):
    """Both are float64 (DEPTH, slots): distinct values from the outside inward, and then NaN.

    The outermost are exact. The others come from a part of the rows, which can only widen a gap.
    """

    lows: np.ndarray
    highs: np.ndarray

    @classmethod
    def of(cls, X: Matrix, extremes: np.ndarray) -> Self:
        """Of a block with at least one row, given its `extremes_of`."""
        stride = min(_LONGEST_STRIDE, X.size // _PROBED_CELLS, X.shape[0] // _FEWEST_PROBES)
        probes = X[:: max(1, stride)]
        if isinstance(X, np.ndarray):
            kind = np.float32 if X.dtype == np.float32 else np.float64  # It sorts twice as fast.
            return cls._among(_in_slots(np.vstack([extremes, probes], dtype=kind)))
        return cls._among(_sparse_ends(X, 1), _sparse_ends(probes, DEPTH))

    def merged(self, other: Self) -> Self:
        return self._among(*self, *other)

    @classmethod
    def _among(cls, *parts: np.ndarray) -> Self:
        ordered = np.vstack(parts).T.copy()
        ordered.sort()
        return cls(_first_distinct(ordered), -_first_distinct(-ordered[:, ::-1]))


def _first_distinct(ordered: np.ndarray) -> np.ndarray:
    """Each row of `ordered` rises, with any NaN at one end."""
    found, slots = np.empty((DEPTH, len(ordered))), np.arange(len(ordered))
    last = np.full(len(ordered), -np.inf, ordered.dtype)
    for depth in range(DEPTH):
        places = (ordered > last[:, None]).argmax(axis=1)
        following = ordered[slots, places]
        last = found[depth] = np.where(following > last, following, np.nan)
    return found


def extremes_of(X: Matrix) -> np.ndarray:
    """Each column's least value over its greatest, NaN if it has one. If sparse, all the values."""
    if not isinstance(X, np.ndarray):
        return X.data
    # NumPy reduces narrow rows slowly, so they are laid side by side.
    (n, d), abreast = X.shape, _REDUCED_WIDTH // X.shape[1]
    if not (X.flags.c_contiguous and 1 < abreast < n):
        return np.array([X.min(axis=0), X.max(axis=0)])
    wide, rest = X[: n - n % abreast].reshape(-1, abreast * d), X[n - abreast :]
    lows = np.minimum(wide.min(axis=0).reshape(-1, d), rest).min(axis=0)
    return np.array([lows, np.maximum(wide.max(axis=0).reshape(-1, d), rest).max(axis=0)])


def _in_slots(rows: np.ndarray) -> np.ndarray:
    if rows.shape[1] <= SLOTS:
        return rows
    padding = [(0, 0), (0, -rows.shape[1] % SLOTS)]
    return np.pad(rows, padding, constant_values=np.nan).reshape(-1, SLOTS)


def _sparse_ends(X: csr_array, depth: int) -> np.ndarray:
    """(2·depth + 1, slots): the distinct stored values from each end, and 0 where it occurs."""
    (n, d), width = X.shape, min(X.shape[1], SLOTS)
    slots = X.indices % SLOTS if d > SLOTS else X.indices
    cells = n * -(-(d - np.arange(width)) // SLOTS)
    found = [np.where(np.bincount(slots, minlength=width) < cells, 0, np.nan)]
    for outermost, beyond in ((np.minimum, np.inf), (np.maximum, -np.inf)):
        values = X.data.astype(np.float64, copy=False)
        for left in reversed(range(depth)):
            outermost.at(end := np.full(width, beyond), slots, values)
            found.append(np.where(end == beyond, np.nan, end))
            if left:
                values = np.where(values == end[slots], beyond, values)
    return np.array(found)
