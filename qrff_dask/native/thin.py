"""Products of a few rows with a few weight vectors, on which BLAS is slow.

A small block of the result is summed in registers, so each vector that is loaded serves several
products. All matrices are C-ordered float32 of one `padded` width. The shape of a block must be a
constant, so outputs are taken `_MAX_OUTPUTS` at a time, then two at a time, and then singly.
"""

import numpy as np

from qrff_dask.native.arrays import Floats2D, Out
from qrff_dask.native.jit import LANES, ZERO, inline, loop
from qrff_dask.native.vectors import load, load_rows, multiply_add, row_sums, store_rows, zeros

GROUP_ROWS = 4
"""Rows are scored this many at a time, so the height of a tile is a multiple of it."""

TALL_TILE_ROWS = 16
"""The height of a tile for several outputs, whose weights do not stay in the first-level cache."""

_STRIP_COLUMNS = 4 * LANES
_PADDING = 64  # This is a whole number of strips on every processor.
_MAX_OUTPUTS = 5 if LANES == 16 else 3  # Each takes four registers, and some must be left over.


def padded(columns: int) -> int:
    """Return the width that a matrix of this many columns must be padded to."""
    return -(-columns // _PADDING) * _PADDING


@inline
def _score_block(
    tile: Floats2D, row: int, weights: Floats2D, k: int, count: int, out: Floats2D, to: int
) -> None:
    """Score the four rows from `row` on, for the `count` outputs from `k` on."""
    width = tile.shape[1]
    a = b = c = d = zeros(count, LANES)
    for column in range(0, width, LANES):
        factors = load_rows(weights, k * width + column, width, count, LANES)
        start = row * width + column
        a = multiply_add(load(tile, start, LANES), factors, a)
        b = multiply_add(load(tile, start + width, LANES), factors, b)
        c = multiply_add(load(tile, start + 2 * width, LANES), factors, c)
        d = multiply_add(load(tile, start + 3 * width, LANES), factors, d)
    sums = row_sums(a), row_sums(b), row_sums(c), row_sums(d)
    for r in range(GROUP_ROWS):
        for j in range(count):
            out[to + r, k + j] = sums[r][j]


@inline
def score_rows(tile: Floats2D, first: int, rows: int, weights: Floats2D, out: Floats2D) -> None:
    """Set out[:rows] = tile[first : first + rows] @ weights.T, in whole groups of rows."""
    for r in range(0, rows, GROUP_ROWS):
        k = ZERO
        while k + _MAX_OUTPUTS <= len(weights):
            _score_block(tile, first + r, weights, k, _MAX_OUTPUTS, out, r)
            k += _MAX_OUTPUTS
        while k + 2 <= len(weights):
            _score_block(tile, first + r, weights, k, 2, out, r)
            k += 2
        if k < len(weights):
            _score_block(tile, first + r, weights, k, 1, out, r)


@inline
def _add_block(
    tile: Floats2D,
    start: int,
    rows: int,
    factors: Floats2D,
    k: int,
    count: int,
    out: Floats2D,
    column: int,
) -> None:
    """Add one strip of columns of all the rows to the `count` outputs from `k` on."""
    width = tile.shape[1]
    to = k * width + column
    sums = load_rows(out, to, width, count, _STRIP_COLUMNS)
    for r in range(rows):
        row_factors = load_rows(factors, r * factors.shape[1] + k, 1, count, 1)
        sums = multiply_add(load(tile, start + r * width, _STRIP_COLUMNS), row_factors, sums)
    store_rows(out, to, width, sums)


@inline
def add_rows(tile: Floats2D, first: int, rows: int, factors: Floats2D, out: Floats2D) -> None:
    """Add factors[:rows].T @ tile[first : first + rows] to `out`."""
    width = tile.shape[1]
    for column in range(0, width, _STRIP_COLUMNS):
        start, k = first * width + column, ZERO
        while k + _MAX_OUTPUTS <= len(out):
            _add_block(tile, start, rows, factors, k, _MAX_OUTPUTS, out, column)
            k += _MAX_OUTPUTS
        while k + 2 <= len(out):
            _add_block(tile, start, rows, factors, k, 2, out, column)
            k += 2
        if k < len(out):
            _add_block(tile, start, rows, factors, k, 1, out, column)


@loop
def add_projections(
    basis: Floats2D, factors: Floats2D, rows: Floats2D, work: Out[Floats2D], out: Out[Floats2D]
) -> None:
    """Add (factors * (basis @ rows.T)).T @ basis to `out`, reading the basis from memory once.

    The basis has a multiple of `TALL_TILE_ROWS` rows, and `work` is (`TALL_TILE_ROWS`, rows).
    """
    for first in range(0, len(basis), TALL_TILE_ROWS):
        score_rows(basis, first, np.int64(TALL_TILE_ROWS), rows, work)
        for r in range(TALL_TILE_ROWS):
            for k in range(len(rows)):
                work[r, k] *= factors[first + r, k]
        add_rows(basis, first, np.int64(TALL_TILE_ROWS), work, out)
