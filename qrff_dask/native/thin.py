"""Products of a few rows with a few weight vectors, summed in registers. BLAS is slow on these.

All matrices are C-ordered float32 of one `padded` width.
"""

import numpy as np

from qrff_dask.native.jit import ZERO, inline, loop, read_only, writable
from qrff_dask.native.processor import LANES
from qrff_dask.native.vectors import load, load_rows, multiply_add, store_rows, totals, zeros

ROWS = 4
"""Rows are scored so many at a time, so a tile's height is a multiple of it."""

TALL = 16
"""The height of a tile for several outputs, whose weights do not stay in the first-level cache."""

_STRIP = 4 * LANES
_PADDING = 64  # A whole number of strips on every processor.
_OUTPUTS = 5 if LANES == 16 else 3  # Times four, as many sums as leave registers to work in.


def padded(columns: int) -> int:
    return -(-columns // _PADDING) * _PADDING


@inline
def _score_block(
    tile: np.ndarray, row: int, weights: np.ndarray, k: int, count: int, out: np.ndarray, to: int
) -> None:
    width = tile.shape[1]
    a = b = c = d = zeros(count, LANES)
    for column in range(0, width, LANES):
        factors, at = (
            load_rows(weights, k * width + column, width, count, LANES),
            row * width + column,
        )
        a = multiply_add(load(tile, at, LANES), factors, a)
        b = multiply_add(load(tile, at + width, LANES), factors, b)
        c = multiply_add(load(tile, at + 2 * width, LANES), factors, c)
        d = multiply_add(load(tile, at + 3 * width, LANES), factors, d)
    sums = totals(a), totals(b), totals(c), totals(d)
    for r in range(ROWS):
        for j in range(count):
            out[to + r, k + j] = sums[r][j]


@inline
def score_rows(
    tile: np.ndarray, first: int, rows: int, weights: np.ndarray, out: np.ndarray
) -> None:
    """out[:rows] = tile[first : first + rows] @ weights.T, with `rows` rounded up to `ROWS`."""
    for r in range(0, rows, ROWS):
        k = ZERO
        while k + _OUTPUTS <= len(weights):
            _score_block(tile, first + r, weights, k, _OUTPUTS, out, r)
            k += _OUTPUTS
        while k + 2 <= len(weights):
            _score_block(tile, first + r, weights, k, 2, out, r)
            k += 2
        if k < len(weights):
            _score_block(tile, first + r, weights, k, 1, out, r)


@inline
def _add_block(
    tile: np.ndarray,
    at: int,
    rows: int,
    factors: np.ndarray,
    k: int,
    count: int,
    out: np.ndarray,
    column: int,
) -> None:
    width = tile.shape[1]
    to = k * width + column
    sums = load_rows(out, to, width, count, _STRIP)
    for r in range(rows):
        column = load_rows(factors, r * factors.shape[1] + k, 1, count, 1)
        sums = multiply_add(load(tile, at + r * width, _STRIP), column, sums)
    store_rows(out, to, width, sums)


@inline
def add_rows(tile: np.ndarray, first: int, rows: int, factors: np.ndarray, out: np.ndarray) -> None:
    """out += factors[:rows].T @ tile[first : first + rows]."""
    width = tile.shape[1]
    for column in range(0, width, _STRIP):
        at, k = first * width + column, ZERO
        while k + _OUTPUTS <= len(out):
            _add_block(tile, at, rows, factors, k, _OUTPUTS, out, column)
            k += _OUTPUTS
        while k + 2 <= len(out):
            _add_block(tile, at, rows, factors, k, 2, out, column)
            k += 2
        if k < len(out):
            _add_block(tile, at, rows, factors, k, 1, out, column)


@loop(*[read_only("float32", 2)] * 3, writable("float32", 2), writable("float32", 2))
def add_projections(
    basis: np.ndarray, factors: np.ndarray, rows: np.ndarray, spare: np.ndarray, out: np.ndarray
) -> None:
    """out += (factors * (basis @ rows.T)).T @ basis, reading the basis from memory only once.

    The basis has a multiple of `TALL` rows, and `spare` is (`TALL`, rows).
    """
    for first in range(0, len(basis), TALL):
        score_rows(basis, first, np.int64(TALL), rows, spare)
        for r in range(TALL):
            for k in range(len(rows)):
                spare[r, k] *= factors[first + r, k]
        add_rows(basis, first, np.int64(TALL), spare, out)
