"""The three thin matrix products of a step, summed in registers.

BLAS spends about as long packing matrices of a few dozen channels as multiplying them. Every
array is C-ordered float32. A result has at least `ROWS` rows and columns, the last few of which may
be computed twice, and frequencies come in multiples of `COLUMNS`.
"""

import numpy as np

from qrff_dask.native.jit import loop, read_only, writable
from qrff_dask.native.processor import LANES
from qrff_dask.native.vectors import load, load_rows, multiply_add, store_rows, totals, zeros

ROWS, COLUMNS = 4, 64
_STRIP = COLUMNS if LANES == 16 else 2 * LANES  # As many sums as the registers hold.
_DOT = 16  # The same on any processor, as is then the order of the sums.
_MATRIX = read_only("float32", 2)


@loop(_MATRIX, "int64", "int64", _MATRIX, writable("float32", 2))
def product(A: np.ndarray, down: int, along: int, B: np.ndarray, out: np.ndarray) -> None:
    """out = A @ B, where the entry (i, k) of A is at i·down + k·along, so A may be transposed."""
    m = B.shape[1]
    for f in range(0, m, _STRIP):
        for top in range(0, len(out), ROWS):
            i, sums = min(top, len(out) - ROWS), zeros(ROWS, _STRIP)
            for k in range(len(B)):
                column = load_rows(A, i * down + k * along, down, ROWS, 1)
                sums = multiply_add(column, load(B, k * m + f, _STRIP), sums)
            store_rows(out, i * m + f, m, sums)


@loop(_MATRIX, _MATRIX, writable("float32", 2))
def dots(A: np.ndarray, B: np.ndarray, out: np.ndarray) -> None:
    """out[:, : len(B)] = A @ B.T."""
    m = B.shape[1]
    for left in range(0, len(B), ROWS):
        for top in range(0, len(A), ROWS):
            i, j = min(top, len(A) - ROWS), min(left, len(B) - ROWS)
            a = b = c = d = zeros(ROWS, _DOT)
            for f in range(0, m, _DOT):
                right = load_rows(B, j * m + f, m, ROWS, _DOT)
                a = multiply_add(right, load(A, i * m + f, _DOT), a)
                b = multiply_add(right, load(A, (i + 1) * m + f, _DOT), b)
                c = multiply_add(right, load(A, (i + 2) * m + f, _DOT), c)
                d = multiply_add(right, load(A, (i + 3) * m + f, _DOT), d)
            for r, sums in enumerate((totals(a), totals(b), totals(c), totals(d))):
                for k in range(ROWS):
                    out[i + r, j + k] = sums[k]
