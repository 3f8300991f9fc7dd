"""The permutation test over bins, for one kernel or several at once."""

from dataclasses import dataclass

import numpy as np

from qrff_dask.stats.bins import Binned

_BATCH = 1024


@dataclass(frozen=True)
class Permuted:
    """`values` is MMD², (kernels, 1 + permutations), with the observed one first."""

    values: np.ndarray
    pvalue: float
    kernel: int


def permute(a: Binned, b: Binned, n_permutations: int, seed: int) -> Permuted:
    """Bins of equal size change sides; the rows left over never do.

    These permutations form a group under which the null law of the data is unchanged, so the
    level is exact.
    """
    from_a, count = a.sums.shape[1] - 1, a.sums.shape[1] + b.sums.shape[1] - 2
    factor = (1 / a.n + 1 / b.n) ** 2
    bins = np.concatenate([a.sums[:, :-1], b.sums[:, :-1]], axis=1)
    bins -= bins.mean(axis=1, keepdims=True)
    # The difference of the means, over √factor, is `fixed` plus the bins that side a holds.
    gap = a.mean - b.mean
    fixed = gap / np.sqrt(factor) - bins[:, :from_a].sum(axis=1)
    vectors = np.concatenate([bins, fixed[:, None]], axis=1)
    narrow = vectors.shape[2] < count
    matrices = vectors if narrow else vectors @ vectors.transpose(0, 2, 1)

    rng, values = np.random.default_rng([seed, 1]), [np.sum(gap**2, axis=1)[:, None]]
    for done in range(0, n_permutations, _BATCH):
        keys = rng.random((min(_BATCH, n_permutations - done), count))
        held = np.ones((len(keys), count + 1))
        held[:, :-1] = keys <= np.partition(keys, from_a - 1, axis=1)[:, from_a - 1 : from_a]
        products = held @ matrices
        values.append(factor * np.sum(products * (products if narrow else held), axis=2))
    table = np.maximum(np.hstack(values), 0)

    # How many are at least as large as each, with ties up to the rounding of float32 features.
    total = n_permutations + 1
    ranks = np.array([total - np.searchsorted(np.sort(v), v * (1 - 1e-6) - 1e-13) for v in table])
    # Several kernels are judged by their best rank, and the largest z-score settles a draw. The
    # observed split is treated like any other, which keeps the level.
    best = ranks.min(axis=0)
    spread = table.std(axis=1, keepdims=True)
    scores = (table - table.mean(axis=1, keepdims=True)) / np.where(spread > 1e-13, spread, np.inf)
    score = scores.max(axis=0)
    extreme = (best < best[0]) | ((best == best[0]) & (score >= score[0] - 1e-4))
    pvalue = ranks[0, 0] / total if len(table) == 1 else np.mean(extreme)
    return Permuted(table, float(pvalue), int(np.lexsort((-scores[:, 0], ranks[:, 0]))[0]))
