"""Compiled loops that place each cell among its column's quantiles, and sum features of that."""

import numpy as np

from qrff_dask.native.jit import inline, loop, read_only, writable
from qrff_dask.native.vectors import load, store, zeros

BUCKETS = 128
"""Of a column's numbers, between BUCKETS − 1 edges. A missing cell has the bucket after them."""

FEATURES = 32
UNIT = 2**14
"""The most that one row adds to a feature's sum. Whole numbers add up exactly, in any order."""

_RUN = 2**24 // UNIT  # So many rows add up exactly in float32.
_TILE_ROWS = 256


def buckets_of(cells: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """uint8 (columns, rows), for `cells` (rows, columns) and `edges` (columns, BUCKETS − 1)."""
    buckets = np.empty(cells.shape[::-1], np.uint8)
    for start in range(0, len(cells), _TILE_ROWS):
        tile = np.ascontiguousarray(cells[start : start + _TILE_ROWS], np.float64)
        _search(tile, edges, start, buckets)
    return buckets


def add_buckets(
    buckets: np.ndarray, order: np.ndarray, bins: np.ndarray, tables: np.ndarray, sums: np.ndarray
) -> np.ndarray:
    """Add the features of each cell's bucket to its row's bin, in an `order` sorted by bin.

    `tables` is (columns, BUCKETS + 1, FEATURES), and a row of `sums` starts with FEATURES entries
    for each column. Returns the count of each bucket.
    """
    bins, counts = bins[order], np.zeros(tables.shape[:2], np.int64)
    starts = np.union1d(np.flatnonzero(np.diff(bins)) + 1, np.arange(0, len(order), _RUN))
    runs = np.append(starts, len(order)), bins[starts], np.empty(FEATURES, np.float32)
    _add(buckets, order, tables.astype(np.float32), *runs, sums, counts)
    return counts


@inline
def _step(edges: np.ndarray, value: float, place: np.uint64, size: int) -> np.uint64:
    # Three comparisons at once settle two bits, with no branch to mispredict.
    u = np.uint64
    passed = u(edges[place + u(size - 1)] <= value) + u(edges[place + u(2 * size - 1)] <= value)
    return place + u(size) * (passed + u(edges[place + u(3 * size - 1)] <= value))


@loop(read_only("float64", 2), read_only("float64", 2), "int64", writable("uint8", 2))
def _search(cells: np.ndarray, edges: np.ndarray, start: int, buckets: np.ndarray) -> None:
    for c in range(len(edges)):
        own, out = edges[c], buckets[c, start:]
        for r in range(len(cells)):
            value = cells[r, c]
            place = _step(own, value, _step(own, value, _step(own, value, np.uint64(0), 32), 8), 2)
            out[r] = BUCKETS if np.isnan(value) else place + np.uint64(own[place] <= value)


@loop(
    *(read_only("uint8", 2), read_only("int64"), read_only("float32", 3), read_only("int64")),
    *(read_only("uint16"), writable("float32"), writable("int64", 2), writable("int64", 2)),
)
def _add(
    buckets: np.ndarray,
    order: np.ndarray,
    tables: np.ndarray,
    starts: np.ndarray,
    bins: np.ndarray,
    spare: np.ndarray,
    sums: np.ndarray,
    counts: np.ndarray,
) -> None:
    for c in range(len(buckets)):
        own, table, count = buckets[c], tables[c], counts[c]
        for run in range(len(bins)):
            total = zeros(1, FEATURES)
            for row in order[starts[run] : starts[run + 1]]:
                bucket = own[np.uint64(row)]
                count[bucket] += 1
                total = total + load(table, bucket * FEATURES, FEATURES)
            store(spare, 0, total)
            out = sums[bins[run], c * FEATURES :]
            for k in range(FEATURES):
                out[k] += np.int64(spare[k])
