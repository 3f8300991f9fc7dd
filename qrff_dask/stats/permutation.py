"""The permutation test over bins, for one kernel or for several at once.

If two samples come from one distribution, then every split of their bins into two groups of the
same sizes is as likely as the observed split. The p-value is the share of splits, the observed one
included, whose MMD² is at least the observed one. Only bins of equal size change sides, and the
leftover rows never do. These permutations form a group that leaves the null distribution of the
data unchanged, so the level is exact.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

_SPLITS_PER_BATCH = 1024
_RANDOM_STREAM = 1  # This keeps the splits independent of the other uses of the seed.

# Statistics that differ only by the rounding of float32 features count as tied.
_RELATIVE_TOLERANCE = 1e-6
_ABSOLUTE_TOLERANCE = 1e-13
_Z_SCORE_TOLERANCE = 1e-4


@dataclass(frozen=True)
class MeanDifference:
    """The difference of two samples' mean features, as a linear function of the split of the bins.

    `vectors` has shape (..., bins + 1, features): the centred sum of each bin, and then a constant
    term. A split is a row of weights on these, with 1 for the bins of sample a and for the
    constant, and 0 elsewhere. Its difference of means is ``√factor * split @ vectors``. The split
    that gives the first `n_bins_a` bins to sample a has the `observed` difference.
    """

    observed: np.ndarray
    vectors: np.ndarray
    factor: float
    n_bins_a: int

    @classmethod
    def from_sums(cls, a: np.ndarray, n_a: int, b: np.ndarray, n_b: int) -> Self:
        """Take each sample's sums, of shape (..., bins + 1, features), and its number of rows."""
        n_bins_a, factor = a.shape[-2] - 1, (1 / n_a + 1 / n_b) ** 2
        bins = np.concatenate([a[..., :-1, :], b[..., :-1, :]], axis=-2)
        bins -= bins.mean(axis=-2, keepdims=True)
        observed = a.sum(axis=-2) / n_a - b.sum(axis=-2) / n_b
        constant = observed / np.sqrt(factor) - bins[..., :n_bins_a, :].sum(axis=-2)
        vectors = np.concatenate([bins, constant[..., None, :]], axis=-2)
        return cls(observed, vectors, factor, n_bins_a)

    @property
    def n_bins(self) -> int:
        return self.vectors.shape[-2] - 1

    def random_splits(self, count: int, seed: int) -> Iterator[np.ndarray]:
        """Yield `count` random splits, as the rows of several batches."""
        rng, last = np.random.default_rng([seed, _RANDOM_STREAM]), self.n_bins_a - 1
        for done in range(0, count, _SPLITS_PER_BATCH):
            keys = rng.random((min(_SPLITS_PER_BATCH, count - done), self.n_bins))
            splits = np.ones((len(keys), self.n_bins + 1))
            splits[:, :-1] = keys <= np.partition(keys, last, axis=1)[:, last : last + 1]
            yield splits


def count_at_least(values: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """Return, for each of `bounds`, the number of `values` that are at least as large."""
    return len(values) - np.searchsorted(np.sort(values), bounds)


class JointTest(NamedTuple):
    """The outcome of testing all columns together.

    `statistics` is MMD², of shape (kernels, 1 + permutations), with the observed split first.
    `ranks` has for each split the number of splits that are at least as extreme. `kernel` is the
    index of the kernel with the most evidence.
    """

    statistics: np.ndarray
    ranks: np.ndarray
    pvalue: float
    kernel: int


def joint_test(difference: MeanDifference, n_permutations: int, seed: int) -> JointTest:
    """Test a difference of means whose vectors have the shape (kernels, bins + 1, components)."""
    # With more components than bins, the vectors' Gram matrix gives a squared norm more cheaply.
    vectors = difference.vectors
    use_gram = vectors.shape[2] >= difference.n_bins
    matrices = vectors @ vectors.transpose(0, 2, 1) if use_gram else vectors
    batches = [np.sum(difference.observed**2, axis=1)[:, None]]
    for splits in difference.random_splits(n_permutations, seed):
        products = splits @ matrices
        squared_norms = np.sum(products * (splits if use_gram else products), axis=2)
        batches.append(difference.factor * squared_norms)
    statistics = np.maximum(np.hstack(batches), 0)
    bounds = statistics * (1 - _RELATIVE_TOLERANCE) - _ABSOLUTE_TOLERANCE
    ranks = np.array(list(map(count_at_least, statistics, bounds)))

    # With several kernels, a split's statistic is its best rank under any of them, and its largest
    # z-score breaks ties. The observed split is treated like any other, which keeps the level.
    best, deviations = ranks.min(axis=0), statistics.std(axis=1, keepdims=True)
    deviations[deviations <= _ABSOLUTE_TOLERANCE] = np.inf
    z_scores = (statistics - statistics.mean(axis=1, keepdims=True)) / deviations
    largest = z_scores.max(axis=0)
    extreme = (best < best[0]) | ((best == best[0]) & (largest >= largest[0] - _Z_SCORE_TOLERANCE))
    return JointTest(
        statistics=statistics,
        ranks=count_at_least(-best, -best),
        pvalue=float(best[0] / len(best) if len(statistics) == 1 else np.mean(extreme)),
        kernel=int(np.lexsort((-z_scores[:, 0], ranks[:, 0]))[0]),
    )
