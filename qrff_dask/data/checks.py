"""Checks of one block of input. They run in the task that first uses the block."""

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from qrff_dask.errors import InputError

if TYPE_CHECKING:
    from qrff_dask.native.hashing import Matrix

_MAX_VALUE = 1e30  # Beyond this, a product in float32 could overflow.

RowNumbers = int | np.ndarray
"""For error messages: the number of a block's first row, or the number of each of its rows."""


def clean_block(X: "Matrix", first_row: int, n_columns: int, gaps: bool = False) -> "Matrix":
    """Return a block of X as numbers, dense or in canonical CSR, without changing it.

    They must be finite, unless `gaps` lets NaN and infinities through.
    """
    X = shaped_block(X, first_row, n_columns)
    if not gaps:
        require_finite(X, first_row, "X")
    return X


def shaped_block(X: "Matrix", first_row: int, n_columns: int) -> "Matrix":
    """Do what `clean_block` does, but leave it to the caller to check that values are finite."""
    if hasattr(X, "tocsr"):
        import scipy.sparse

        X = scipy.sparse.csr_array(X)
        if not X.has_canonical_format:
            X = X.copy()
            X.sum_duplicates()
    else:
        X = as_numbers(X, "X")
    if X.shape[1:] != (n_columns,):
        raise InputError(
            f"The block of X at row {first_row:,} has shape {X.shape}, but every row must have "
            f"{n_columns:,} columns. Correct the input or its declared shape."
        )
    return X


def as_numbers(values: ArrayLike, name: str) -> np.ndarray:
    if type(values) is np.ndarray and values.dtype.kind in "biuf":
        return values
    if np.ma.is_masked(values):
        values = np.ma.asarray(values, float).filled(np.nan)
    values = np.asarray(values)
    if values.dtype.kind in "biuf":
        return values
    try:
        if values.dtype.kind != "O":
            raise TypeError(f"got {values.dtype}")
        return values.astype(np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must hold real numbers ({error}). Convert it first.") from None


def row_number(rows: RowNumbers, position: int) -> int:
    return int(rows[position] if isinstance(rows, np.ndarray) else rows + position)


def require_finite(
    block: "Matrix", rows: RowNumbers, name: str, extremes: np.ndarray | None = None
) -> None:
    """Refuse NaN and huge values. Passing the block's `extremes` spares two passes over it."""
    values = block if isinstance(block, np.ndarray) else block.data
    if values.dtype.kind != "f" or not values.size:
        return
    extremes = values if extremes is None else extremes
    if float(extremes.min()) > -_MAX_VALUE and float(extremes.max()) < _MAX_VALUE:
        return
    at = tuple(np.argwhere(~(np.abs(values, dtype=np.float64) < _MAX_VALUE))[0])
    value = values[at]
    if not isinstance(block, np.ndarray):
        at = np.searchsorted(block.indptr, at[0], side="right") - 1, block.indices[at[0]]
    what = "NaN" if np.isnan(value) else "infinity" if np.isinf(value) else f"{value:g}"
    column = f", column {at[1]}" if len(at) > 1 else ""
    fills = name == "X" and np.isnan(value)
    also = " qd.read(frame) fills in the missing values of a frame or a file." if fills else ""
    raise InputError(
        f"{name} has {what} at row {row_number(rows, at[0])}{column} (counting from 0). "
        f"Values must be finite and smaller than {_MAX_VALUE:g}: fill it in or drop the row.{also}"
    )
