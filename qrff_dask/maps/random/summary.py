"""What fitting a random map needs to know about the rows, in summaries that blocks can merge."""

from collections.abc import Mapping
from typing import NamedTuple, Self

import numpy as np
import scipy.sparse
from sklearn.utils.sparsefuncs import mean_variance_axis

from qrff_dask.columns.outliers import TAIL_DEPTH, ColumnMoments, Tails
from qrff_dask.data.checks import require_finite
from qrff_dask.native.hashing import Matrix, mix, row_keys
from qrff_dask.native.tiles import scratch

SLOTS = 2**14
"""In `Extremes`, column j has slot j % SLOTS, so that the summary of very wide rows stays small."""

_MEDIAN_ROWS = 1000
_TILE_CELLS = 2**15
_RELATIVE_ROUNDING = 1e-15
_REDUCTION_WIDTH = 2048

# The rows on which the kernel is tried have about `_TRIAL_CELLS` cells, within these limits.
_TRIAL_CELLS = 2**15
_MIN_TRIAL_ROWS = 24
_MAX_TRIAL_ROWS = 128
_MAX_TRIAL_CELLS = 2**21

# The inner values of `Extremes` come from every k-th row, with k as large as these limits allow.
_MIN_STRIDED_CELLS = 2**12
_MIN_STRIDED_ROWS = 12
_MAX_STRIDE = 61  # This is a prime, which rows in a periodic order are unlikely to share.


class RowSample(NamedTuple):
    """The `rows` that have the lowest distinct `keys`, at most `size` of them.

    With hashes as keys it is a random sample, which does not depend on the order of merging.
    """

    keys: np.ndarray
    rows: Matrix
    size: int

    @classmethod
    def from_rows(cls, keys: np.ndarray, rows: Matrix, size: int) -> Self:
        distinct, indices = np.unique(keys, return_index=True)
        return cls(distinct[:size].copy(), rows[indices[:size]], size)

    def merged(self, other: Self) -> Self:
        parts = [self.rows, other.rows]
        if any(map(scipy.sparse.issparse, parts)):
            rows = scipy.sparse.vstack(list(map(scipy.sparse.csr_array, parts)), format="csr")
        else:
            rows = np.concatenate(parts)
        return self.from_rows(np.concatenate([self.keys, other.keys]), rows, self.size)


class Moments(NamedTuple):
    """Each column's mean over `n` rows, and its sum of squared deviations from that mean."""

    n: int
    mean: np.ndarray
    squares: np.ndarray

    @classmethod
    def from_block(cls, X: Matrix) -> Self:
        n, d = X.shape
        if not isinstance(X, np.ndarray):
            mean, variance = mean_variance_axis(X.astype(np.float64), axis=0)
            return cls(n, mean, variance * n)
        # The sums are of differences from the first row. A large mean then costs no precision, and
        # a constant column has a variance of exactly 0.
        origin, sums, squares = X[0].astype(np.float64), np.zeros(d), np.zeros(d)
        height, dtype = max(1, _TILE_CELLS // d), np.promote_types(X.dtype, np.float64)
        buffer, origins = scratch("moments", 2, min(n, height), d * dtype.itemsize // 4).view(dtype)
        origins[:] = origin  # Broadcasting a narrow row is slow, so it is done only once.
        for start in range(0, n, height):
            tile = buffer[: n - start]
            tile[:] = X[start : start + height]
            tile -= origins[: n - start]
            sums += np.einsum("ij->j", tile)
            squares += np.einsum("ij,ij->j", tile, tile)
        return cls(n, origin + sums / n, np.maximum(squares - sums**2 / n, 0))

    def merged(self, other: Self) -> Self:
        n, gap = self.n + other.n, other.mean - self.mean
        squares = self.squares + other.squares + gap**2 * (self.n * other.n / n)
        return type(self)(n, self.mean + gap * (other.n / n), squares)

    def with_columns(self, replacements: Mapping[int, ColumnMoments]) -> Self:
        """Return a copy in which some columns take the mean and variance of part of their cells."""
        mean, squares = self.mean.copy(), self.squares.copy()
        for column, part in replacements.items():
            mean[column], squares[column] = part.mean, part.squares * (self.n / part.n)
        return type(self)(self.n, mean, squares)

    @property
    def variance(self) -> np.ndarray:
        """Each column's variance, or 0 where it is no more than the rounding of the mean."""
        variance = self.squares / self.n
        return np.where(variance > (_RELATIVE_ROUNDING * self.mean) ** 2, variance, 0)


class Extremes(NamedTuple):
    """The outermost values of every column, which show cheaply which columns may have far cells.

    Both arrays are float64 (TAIL_DEPTH, slots), and hold distinct values from the outside inward,
    and then NaN. The outermost are exact. The others come from a part of the rows, which can only
    make the gaps between them look wider.
    """

    lows: np.ndarray
    highs: np.ndarray

    @classmethod
    def from_block(cls, X: Matrix, bounds: np.ndarray) -> Self:
        """Summarize a block, given its `column_bounds`."""
        stride = min(_MAX_STRIDE, X.size // _MIN_STRIDED_CELLS, X.shape[0] // _MIN_STRIDED_ROWS)
        strided = X[:: max(1, stride)]
        if not isinstance(X, np.ndarray):
            return cls._from_values(_sparse_extremes(X, 1), _sparse_extremes(strided, TAIL_DEPTH))
        values = np.vstack([bounds, strided], dtype=np.float64)
        if X.shape[1] > SLOTS:
            padding = [(0, 0), (0, -X.shape[1] % SLOTS)]
            values = np.pad(values, padding, constant_values=np.nan).reshape(-1, SLOTS)
        return cls._from_values(values)

    def merged(self, other: Self) -> Self:
        return self._from_values(*self, *other)

    @classmethod
    def _from_values(cls, *parts: np.ndarray) -> Self:
        ordered = np.vstack(parts).T.copy()
        ordered.sort()
        return cls(_lowest_distinct(ordered), -_lowest_distinct(-ordered[:, ::-1]))


def _lowest_distinct(ordered: np.ndarray) -> np.ndarray:
    """Return the lowest distinct values of each sorted row, as a column. NaN is skipped."""
    found, slots = np.empty((TAIL_DEPTH, len(ordered))), np.arange(len(ordered))
    last = np.full(len(ordered), -np.inf)
    for depth in range(TAIL_DEPTH):
        following = ordered[slots, (ordered > last[:, None]).argmax(axis=1)]
        last = found[depth] = np.where(following > last, following, np.nan)
    return found


def _sparse_extremes(X: scipy.sparse.csr_array, depth: int) -> np.ndarray:
    """Return each slot's `depth` distinct stored values from either end, and 0 if it has one."""
    (n, d), n_slots = X.shape, min(X.shape[1], SLOTS)
    slots = X.indices % SLOTS if d > SLOTS else X.indices
    cells = n * -(-(d - np.arange(n_slots)) // SLOTS)
    found = [np.where(np.bincount(slots, minlength=n_slots) < cells, 0, np.nan)]
    for outermost, absent in ((np.minimum, np.inf), (np.maximum, -np.inf)):
        values = X.data.astype(np.float64, copy=False)
        for remaining in reversed(range(depth)):
            outermost.at(end := np.full(n_slots, absent), slots, values)
            found.append(np.where(end == absent, np.nan, end))
            if remaining:
                values = np.where(values == end[slots], absent, values)
    return np.array(found)


def column_bounds(X: Matrix) -> np.ndarray:
    """Return the columns' minima above their maxima, or all the stored values of sparse rows."""
    if not isinstance(X, np.ndarray):
        return X.data
    # NumPy reduces narrow rows slowly, so several are laid side by side.
    (n, d), abreast = X.shape, _REDUCTION_WIDTH // X.shape[1]
    if not (X.flags.c_contiguous and 1 < abreast < n):
        return np.array([X.min(axis=0), X.max(axis=0)])
    wide, rest = X[: n - n % abreast].reshape(-1, abreast * d), X[n - abreast :]
    lows = np.minimum(wide.min(axis=0).reshape(-1, d), rest).min(axis=0)
    return np.array([lows, np.maximum(wide.max(axis=0).reshape(-1, d), rest).max(axis=0)])


class RowSummary(NamedTuple):
    """All that the first pass collects.

    The kernel is tried on the few rows of `trial_sample`. `median_sample` is drawn only for the
    median rule. Its keys hash every row's values, so it does not depend on the rows' order.
    """

    moments: Moments
    extremes: Extremes
    trial_sample: RowSample
    median_sample: RowSample | None

    @classmethod
    def from_block(cls, X: Matrix, first_row: int, median_seed: int | None) -> Self:
        """Summarize a block that has at least one row, and refuse values that are not finite."""
        bounds = column_bounds(X)
        require_finite(X, first_row, "X", bounds)
        median = None
        if median_seed is not None:
            median = RowSample.from_rows(row_keys(X, median_seed), X, _MEDIAN_ROWS)
        trial = _trial_sample(X, first_row)
        return cls(Moments.from_block(X), Extremes.from_block(X, bounds), trial, median)


def _trial_sample(X: Matrix, first_row: int) -> RowSample:
    """Return evenly spaced rows of a block, with hashes of their row numbers as keys."""
    n, width = X.shape
    if not isinstance(X, np.ndarray):  # Only the columns that the sampled rows use will be kept.
        width = min(width, 1 + _MAX_TRIAL_ROWS * X.nnz // n)
    size = max(_TRIAL_CELLS // width, _MIN_TRIAL_ROWS)
    size = min(size, _MAX_TRIAL_ROWS, _MAX_TRIAL_CELLS // width)
    indices = np.unique(np.linspace(0, n - 1, size).astype(np.int64))
    return RowSample.from_rows(mix(first_row + indices, 0), X[indices], size)


def column_tails(X: Matrix, first_row: int, columns: np.ndarray) -> list[Tails]:
    """Return what the second pass collects: the exact tails of these columns of a block."""
    if isinstance(X, np.ndarray):
        return [Tails.from_values(X[:, column]) for column in columns]
    chosen = X[:, columns].tocsc()
    stored = np.split(chosen.data, chosen.indptr[1:-1])
    return [Tails.from_values(np.pad(cells, (0, X.shape[0] - len(cells)))) for cells in stored]
