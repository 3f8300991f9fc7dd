"""What fitting learns from the rows: column moments, a sample, and from them γ."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse
from sklearn.metrics import pairwise_distances
from sklearn.utils.sparsefuncs import mean_variance_axis

from qrff_dask.coding.hashing import Matrix, row_keys
from qrff_dask.errors import InputError, one_of, real_number

_SAMPLE_ROWS = 1000


@dataclass(frozen=True)
class Moments:
    """Of `n` rows: each column's mean and sum of squared deviations, and perhaps a sample.

    The sample is the distinct rows with the smallest seeded hashes, `keys`. It depends neither on
    the order of the rows nor on how they are cut.
    """

    n: int
    mean: np.ndarray
    squares: np.ndarray
    keys: np.ndarray | None = None
    sample: Any = None

    @property
    def variance(self) -> np.ndarray:
        variance = self.squares / self.n
        return np.where(variance > (1e-15 * self.mean) ** 2, variance, 0)


def block_moments(X: Matrix, sample_seed: int | None) -> Moments:
    n, d = X.shape
    if not n:
        return Moments(0, np.zeros(d), np.zeros(d))
    if isinstance(X, np.ndarray):
        # Measured from the first row, an offset costs no digits and a constant has no variance.
        origin, sums, squares = X[0].astype(np.float64), np.zeros(d), np.zeros(d)
        height = max(1, 2**15 // d)
        for start in range(0, n, height):
            tile = np.subtract(X[start : start + height], origin, order="C")
            sums += np.einsum("ij->j", tile)
            squares += np.einsum("ij,ij->j", tile, tile)
        mean, squares = origin + sums / n, np.maximum(squares - sums**2 / n, 0)
    else:
        mean, variance = mean_variance_axis(X.astype(np.float64), axis=0)
        squares = variance * n
    if sample_seed is None:
        return Moments(n, mean, squares)
    return Moments(n, mean, squares, *_smallest(row_keys(X, sample_seed), X))


def merge_moments(a: Moments, b: Moments) -> Moments:
    if not (a.n and b.n):
        return a if a.n else b
    n, gap = a.n + b.n, b.mean - a.mean
    pooled = n, a.mean + gap * (b.n / n), a.squares + b.squares + gap**2 * (a.n * b.n / n)
    if a.keys is None or b.keys is None:
        return Moments(*pooled)
    if scipy.sparse.issparse(a.sample) or scipy.sparse.issparse(b.sample):
        rows = scipy.sparse.vstack([scipy.sparse.csr_array(m.sample) for m in (a, b)], format="csr")
    else:
        rows = np.concatenate([a.sample, b.sample])
    return Moments(*pooled, *_smallest(np.concatenate([a.keys, b.keys]), rows))


def _smallest(keys: np.ndarray, rows: Matrix) -> tuple[np.ndarray, Matrix]:
    distinct, where = np.unique(keys, return_index=True)
    return distinct[:_SAMPLE_ROWS].copy(), rows[where[:_SAMPLE_ROWS]]


def checked_gamma(gamma: Any, d: int) -> str | float | np.ndarray:
    if isinstance(gamma, str):
        return one_of("gamma, if not a number,", gamma, ("scale", "median"))
    if np.ndim(gamma) == 0:
        return real_number("gamma", gamma, 0)
    if np.shape(gamma) != (d,):
        raise InputError(
            f"gamma must be one number, or one for each of the {d} columns, got shape "
            f"{np.shape(gamma)}."
        )
    return np.array([real_number("each gamma", value, 0, or_low=True) for value in gamma])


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
        sample = moments.sample
        sample = (sample - moments.mean if isinstance(sample, np.ndarray) else sample) * scale
        if scipy.sparse.issparse(sample):
            sample = scipy.sparse.csr_matrix(sample)
        distances = pairwise_distances(sample, metric=f"l{power}") ** power
        pairs = distances[np.triu_indices(len(distances), 1)]
        typical = np.median(pairs) if len(pairs) else 0
    return float(1 / typical) if typical > 0 else 1.0
