"""What fitting learns from the rows: column moments, a sample, and from them γ."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
import scipy.sparse
from sklearn.metrics import pairwise_distances
from sklearn.utils.sparsefuncs import mean_variance_axis

from qrff_dask.aliases import Gamma
from qrff_dask.columns.far_cells import Bulk
from qrff_dask.errors import InputError, one_of, real_number
from qrff_dask.native.hashing import Matrix, row_keys
from qrff_dask.native.tiles import scratch

_MEDIAN_ROWS = 1000
_TILE_CELLS = 2**15
_ROUNDING = 1e-15


class Sample(NamedTuple):
    """The `rows` with the smallest distinct `keys`, at most `size` of them."""

    keys: np.ndarray
    rows: Matrix
    size: int

    @classmethod
    def of(cls, keys: np.ndarray, rows: Matrix, size: int) -> Self:
        distinct, where = np.unique(keys, return_index=True)
        return cls(distinct[:size].copy(), rows[where[:size]], size)

    def merged(self, other: Self) -> Self:
        parts = [self.rows, other.rows]
        if any(map(scipy.sparse.issparse, parts)):
            rows = scipy.sparse.vstack(list(map(scipy.sparse.csr_array, parts)), format="csr")
        else:
            rows = np.concatenate(parts)
        return self.of(np.concatenate([self.keys, other.keys]), rows, self.size)


@dataclass(frozen=True)
class Moments:
    """Of `n` rows: each column's mean and sum of squared deviations, and perhaps a sample.

    The sample's keys are seeded hashes of the rows, so it depends neither on their order nor on
    how they are cut.
    """

    n: int
    mean: np.ndarray
    squares: np.ndarray
    sample: Sample | None = None

    @classmethod
    def of(cls, X: Matrix, sample_seed: int | None) -> Self:
        """Of a block with at least one row."""
        n, d = X.shape
        if isinstance(X, np.ndarray):
            # Measured from the first row, an offset costs no digits and a constant has no variance.
            origin, sums, squares = X[0].astype(np.float64), np.zeros(d), np.zeros(d)
            height, kind = max(1, _TILE_CELLS // d), np.promote_types(X.dtype, np.float64)
            both = scratch("moments", 2, min(n, height), d * kind.itemsize // 4)
            buffer, origins = both.view(kind)
            origins[:] = origin  # Broadcasting a narrow row is slow, so it is done once.
            for start in range(0, n, height):
                tile = buffer[: n - start]
                tile[:] = X[start : start + height]
                tile -= origins[: n - start]
                sums += np.einsum("ij->j", tile)
                squares += np.einsum("ij,ij->j", tile, tile)
            mean, squares = origin + sums / n, np.maximum(squares - sums**2 / n, 0)
        else:
            mean, variance = mean_variance_axis(X.astype(np.float64), axis=0)
            squares = variance * n
        if sample_seed is None:
            return cls(n, mean, squares)
        return cls(n, mean, squares, Sample.of(row_keys(X, sample_seed), X, _MEDIAN_ROWS))

    def merged(self, other: Self) -> Self:
        n, gap = self.n + other.n, other.mean - self.mean
        return type(self)(
            n=n,
            mean=self.mean + gap * (other.n / n),
            squares=self.squares + other.squares + gap**2 * (self.n * other.n / n),
            sample=self.sample and other.sample and self.sample.merged(other.sample),
        )

    def with_columns(self, bulks: Mapping[int, Bulk]) -> Self:
        """With these columns' means and variances taken from a part of their cells."""
        mean, squares = self.mean.copy(), self.squares.copy()
        for column, bulk in bulks.items():
            mean[column], squares[column] = bulk.mean, bulk.squares * (self.n / bulk.n)
        return replace(self, mean=mean, squares=squares)

    @property
    def variance(self) -> np.ndarray:
        variance = self.squares / self.n
        return np.where(variance > (_ROUNDING * self.mean) ** 2, variance, 0)


def checked_gamma(gamma: Gamma, d: int) -> str | float | np.ndarray:
    if isinstance(gamma, str):
        return one_of("gamma, if not a number,", gamma, ("scale", "median"))
    if np.ndim(gamma) == 0:
        return real_number("gamma", gamma, 0)
    if np.shape(gamma) != (d,):
        raise InputError(
            f"gamma must be one number, or one for each of the {d} columns, got shape "
            f"{np.shape(gamma)}."
        )
    values = np.asarray(gamma, object)
    return np.array([real_number("each gamma", value, 0, or_low=True) for value in values])


def column_scales(moments: Moments, standardize: bool) -> np.ndarray:
    deviation = np.sqrt(moments.variance)
    return 1 / np.where(standardize & (deviation > 0), deviation, 1)


def resolve_gamma(
    gamma: str | float | np.ndarray, moments: Moments, standardize: bool, power: int
) -> float | np.ndarray:
    """Apply the rule, in the norm of the given power. Rows that are all alike give γ = 1."""
    if not isinstance(gamma, str):
        return gamma
    scale = column_scales(moments, standardize)
    if gamma == "scale":
        # The variance of all entries together, as scikit-learn takes it.
        variance = np.mean(moments.variance * scale**2) + (0 if standardize else moments.mean.var())
        typical = len(scale) * variance ** (power / 2)
    else:
        assert moments.sample is not None
        sample = moments.sample.rows
        sample = (sample - moments.mean if isinstance(sample, np.ndarray) else sample) * scale
        if scipy.sparse.issparse(sample):
            sample = scipy.sparse.csr_matrix(sample)
        distances = pairwise_distances(sample, metric=f"l{power}") ** power
        pairs = distances[np.triu_indices(len(distances), 1)]
        typical = np.median(pairs) if len(pairs) else 0
    return float(1 / typical) if typical > 0 else 1.0
