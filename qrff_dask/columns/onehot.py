"""From one number for each column to the rows of X, in which categories are spread out."""

from collections.abc import Sequence

import numpy as np

from qrff_dask.columns.kinds.base import Column


def category_counts(columns: Sequence[Column]) -> np.ndarray:
    return np.array([len(column.categories) for column in columns], int)


def expanded(compact: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Rows of X from (columns, rows). `counts` has each column's number of categories, or 0."""
    if not counts.any():
        return np.ascontiguousarray(compact.T)
    ends = np.cumsum(np.maximum(counts, 1))
    block = np.zeros((compact.shape[1], ends[-1]), compact.dtype)
    block[:, ends[counts == 0] - 1] = compact[counts == 0].T
    codes, starts = compact[counts > 0], (ends - counts)[counts > 0]
    columns, rows = np.nonzero(codes >= 0)
    block[rows, starts[columns] + codes[columns, rows].astype(np.intp)] = 1
    return block
