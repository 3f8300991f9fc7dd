"""Compiled loops that find each cell's quantile bucket, and sum the buckets' features by bin."""

import numpy as np

from qrff_dask.native.arrays import Bytes2D, Doubles2D, Floats, Floats3D, Ints, Ints2D, Out, UInt16s
from qrff_dask.native.jit import inline, loop
from qrff_dask.native.vectors import load, store, zeros

N_BUCKETS = 128
"""The number of buckets of a column's values. A missing cell goes into one more, after them."""

N_FEATURES = 32
"""The number of features of each bucket."""

SCALE = 2**14
"""Features from −1 to 1 are kept as whole multiples of 1 / SCALE, which add up exactly."""

_MAX_RUN_ROWS = 2**24 // SCALE  # The features of this many rows still add up exactly in float32.
_TILE_ROWS = 256


def find_buckets(cells: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Return each cell's bucket, transposed: as uint8 of shape (columns, rows).

    `edges` has the shape (columns, N_BUCKETS − 1).
    """
    buckets = np.empty(cells.shape[::-1], np.uint8)
    for start in range(0, len(cells), _TILE_ROWS):
        tile = np.ascontiguousarray(cells[start : start + _TILE_ROWS], np.float64)
        _search(tile, edges, start, buckets)
    return buckets


def add_features(
    buckets: np.ndarray, order: np.ndarray, bins: np.ndarray, tables: np.ndarray, sums: np.ndarray
) -> np.ndarray:
    """Add each cell's features to the `sums` of its row's bin, and return the count of each bucket.

    `order` lists the rows to add, sorted by bin. `tables` has the shape (columns, N_BUCKETS + 1,
    N_FEATURES), and a row of `sums` starts with N_FEATURES entries for each column.
    """
    bins, counts = bins[order], np.zeros(tables.shape[:2], np.int64)
    # A run is a stretch of rows of one bin, which is summed in vector registers.
    starts = np.union1d(np.flatnonzero(np.diff(bins)) + 1, np.arange(0, len(order), _MAX_RUN_ROWS))
    bounds, scratch = np.append(starts, len(order)), np.empty(N_FEATURES, np.float32)
    tables = tables.astype(np.float32)
    _add_runs(buckets, order, tables, bounds, bins[starts], scratch, sums, counts)
    return counts


@inline
def _narrow(edges: np.ndarray, value: float, low: np.uint64, size: int) -> np.uint64:
    """Return the start of the quarter of the buckets from `low` to `low + 4 * size` with `value`.

    Three comparisons at once give two bits of the bucket, with no branch to mispredict.
    """
    u = np.uint64
    passed = u(edges[low + u(size - 1)] <= value) + u(edges[low + u(2 * size - 1)] <= value)
    return low + u(size) * (passed + u(edges[low + u(3 * size - 1)] <= value))


@loop
def _search(cells: Doubles2D, edges: Doubles2D, start: int, buckets: Out[Bytes2D]) -> None:
    for column in range(len(edges)):
        column_edges, out = edges[column], buckets[column, start:]
        for row in range(len(cells)):
            value = cells[row, column]
            low = _narrow(column_edges, value, np.uint64(0), 32)
            low = _narrow(column_edges, value, low, 8)
            low = _narrow(column_edges, value, low, 2)
            out[row] = N_BUCKETS if np.isnan(value) else low + np.uint64(column_edges[low] <= value)


@loop
def _add_runs(
    buckets: Bytes2D,
    order: Ints,
    tables: Floats3D,
    bounds: Ints,
    bins: UInt16s,
    scratch: Out[Floats],
    sums: Out[Ints2D],
    counts: Out[Ints2D],
) -> None:
    for column in range(len(buckets)):
        column_buckets, table, count = buckets[column], tables[column], counts[column]
        for run in range(len(bins)):
            total = zeros(1, N_FEATURES)
            for row in order[bounds[run] : bounds[run + 1]]:
                bucket = column_buckets[np.uint64(row)]
                count[bucket] += 1
                total = total + load(table, bucket * N_FEATURES, N_FEATURES)
            store(scratch, 0, total)
            out = sums[bins[run], column * N_FEATURES :]
            for k in range(N_FEATURES):
                out[k] += np.int64(scratch[k])
