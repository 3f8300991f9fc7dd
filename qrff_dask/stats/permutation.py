"""The permutation test over bins, for one kernel or several at once."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

_BATCH = 1024
_STREAM = 1
# Ties, up to the rounding of float32 features.
_RELATIVE_TIE, _ABSOLUTE_TIE, _SCORE_TIE = 1e-6, 1e-13, 1e-4


@dataclass(frozen=True)
class Contrast:
    """The `gap` between two samples' means, in a form that shows it for any split of their bins.

    `vectors` is (..., bins + 1, features). The gap, over √`factor`, is the last of them plus those
    that side a holds, which in the observed split are the first `from_a`.
    """

    gap: np.ndarray
    vectors: np.ndarray
    factor: float
    from_a: int

    @classmethod
    def of(cls, a: np.ndarray, n_a: int, b: np.ndarray, n_b: int) -> Self:
        """From each side's sums, (..., bins + 1, features), with the rows left over last."""
        from_a, factor = a.shape[-2] - 1, (1 / n_a + 1 / n_b) ** 2
        bins = np.concatenate([a[..., :-1, :], b[..., :-1, :]], axis=-2)
        bins -= bins.mean(axis=-2, keepdims=True)
        gap = a.sum(axis=-2) / n_a - b.sum(axis=-2) / n_b
        fixed = gap / np.sqrt(factor) - bins[..., :from_a, :].sum(axis=-2)
        return cls(gap, np.concatenate([bins, fixed[..., None, :]], axis=-2), factor, from_a)

    @property
    def n_bins(self) -> int:
        return self.vectors.shape[-2] - 1

    @property
    def observed_split(self) -> np.ndarray:
        return np.r_[np.arange(self.n_bins) < self.from_a, 1.0]

    @property
    def variance_share(self) -> float:
        """The variance of the sum that side a holds, over the bins' sum of squares."""
        return self.from_a * (self.n_bins - self.from_a) / (self.n_bins * (self.n_bins - 1))


def splits(contrast: Contrast, count: int, seed: int) -> Iterator[np.ndarray]:
    """Batches of weights on the contrast's vectors, a row for each of `count` permutations.

    Bins of equal size change sides; the rows left over never do. These permutations form a group
    under which the null law of the data is unchanged, so the level is exact.
    """
    rng, last = np.random.default_rng([seed, _STREAM]), contrast.from_a - 1
    for done in range(0, count, _BATCH):
        keys = rng.random((min(_BATCH, count - done), contrast.n_bins))
        held = np.ones((len(keys), contrast.n_bins + 1))
        held[:, :-1] = keys <= np.partition(keys, last, axis=1)[:, last : last + 1]
        yield held


def ranks_of(values: np.ndarray, lowered: np.ndarray) -> np.ndarray:
    """How many values are at least as large as each, once it is `lowered` to allow for ties."""
    return len(values) - np.searchsorted(np.sort(values), lowered)


@dataclass(frozen=True)
class Permuted:
    """`values` is MMD², (kernels, 1 + permutations), with the observed one first.

    `ranks` says how many splits are as extreme as each, and `kernel` has the most evidence.
    """

    values: np.ndarray
    ranks: np.ndarray
    pvalue: float
    kernel: int


def permute(contrast: Contrast, n_permutations: int, seed: int) -> Permuted:
    """The contrast's vectors are (kernels, bins + 1, components)."""
    vectors = contrast.vectors
    narrow = vectors.shape[2] < contrast.n_bins
    matrices = vectors if narrow else vectors @ vectors.transpose(0, 2, 1)
    values = [np.sum(contrast.gap**2, axis=1)[:, None]]
    for held in splits(contrast, n_permutations, seed):
        products = held @ matrices
        values.append(contrast.factor * np.sum(products * (products if narrow else held), axis=2))
    table = np.maximum(np.hstack(values), 0)
    ranks = np.array([ranks_of(v, v * (1 - _RELATIVE_TIE) - _ABSOLUTE_TIE) for v in table])

    # Several kernels are judged by their best rank, and the largest z-score settles a draw. The
    # observed split is treated like any other, which keeps the level.
    best, spread = ranks.min(axis=0), table.std(axis=1, keepdims=True)
    spread[spread <= _ABSOLUTE_TIE] = np.inf
    scores = (table - table.mean(axis=1, keepdims=True)) / spread
    score = scores.max(axis=0)
    extreme = (best < best[0]) | ((best == best[0]) & (score >= score[0] - _SCORE_TIE))
    return Permuted(
        values=table,
        ranks=ranks_of(-best, -best),
        pvalue=float(ranks[0, 0] / table.shape[1] if len(table) == 1 else np.mean(extreme)),
        kernel=int(np.lexsort((-scores[:, 0], ranks[:, 0]))[0]),
    )
