"""Each column's evidence under the permutations of the joint test, and the adjusted p-values."""

from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr

from qrff_dask.coding.quantiles import UNIT
from qrff_dask.stats.columns import categories, numbers
from qrff_dask.stats.columns.features import CATEGORY, ColumnFeatures, ColumnSums
from qrff_dask.stats.permutation import Contrast, ranks_of, splits

_TIE = 1e-6
_BATCH_CELLS = 2**21
_NO_EVIDENCE = -1e9

# The parts of the level that go to the joint test, to the most changed column, and to a small
# change in many columns.
_JOINT, _LARGEST, _SUMMED = 0.5, 0.35, 0.15


class Verdict(NamedTuple):
    """`pvalue` is for all the tests together. `order` has the columns, the most changed first."""

    pvalue: float
    column_pvalues: np.ndarray
    order: np.ndarray


class _Statistics(NamedTuple):
    """Each is the sum of squares of the standardized features from `starts` to `stops`.

    `means` and `variances` are those under permutation, and `log_weights` the statistic's part of
    its column's level. A column's statistics begin at its entry of `firsts`.
    """

    starts: np.ndarray
    stops: np.ndarray
    means: np.ndarray
    variances: np.ndarray
    log_weights: np.ndarray
    firsts: np.ndarray

    def scores(self, gaps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each row of gaps: every column's evidence, and the sum of their first statistics."""
        running = np.zeros((len(gaps), gaps.shape[1] + 1))
        np.cumsum(gaps**2, axis=1, out=running[:, 1:])
        values = running[:, self.stops] - running[:, self.starts]
        # A cube root makes a χ² nearly normal (Wilson and Hilferty), so that statistics of few
        # and of many features compare by their tails. The level rests on permutation alone.
        spread = self.variances / (9 * self.means**2)
        normal = (np.cbrt(values / self.means + _TIE) - 1 + spread) / np.sqrt(spread)
        evidence = np.maximum.reduceat(self.log_weights - log_ndtr(-normal), self.firsts, axis=1)
        return evidence, values[:, self.firsts] @ self.variances[self.firsts] ** -0.5


def judge(
    features: ColumnFeatures, a: ColumnSums, b: ColumnSums, joint_ranks: np.ndarray, seed: int
) -> Verdict:
    """`joint_ranks` are the joint test's, for the observed split and then for each permutation."""
    contrast = Contrast.of(a.sums / UNIT, a.n, b.sums / UNIT, b.n)
    vectors, varies = _standardized(contrast, min(a.n, b.n))
    statistics = _statistics(features, vectors[:-1] * np.sqrt(contrast.variance_share), varies)

    observed, total = statistics.scores(contrast.observed_split[None] @ vectors)
    order = np.argsort(-observed[0], kind="stable")
    largest, summed, reached = [observed.max(axis=1)], [total], np.ones(len(order))
    height = max(1, _BATCH_CELLS // vectors.shape[1])
    for batch in splits(contrast, len(joint_ranks) - 1, seed):
        for start in range(0, len(batch), height):
            evidence, total = statistics.scores(batch[start : start + height] @ vectors)
            # Westfall and Young's step-down: a column is set against those with less evidence.
            rivals = np.maximum.accumulate(evidence[:, order[::-1]], axis=1)[:, ::-1]
            reached += np.sum(rivals >= observed[0, order] - _TIE, axis=0)
            largest.append(evidence.max(axis=1))
            summed.append(total)
    pvalues = np.empty(len(order))
    pvalues[order] = np.maximum.accumulate(reached) / len(joint_ranks)

    best = joint_ranks / _JOINT
    for parts, share in ((largest, _LARGEST), (summed, _SUMMED)):
        values = np.concatenate(parts)
        best = np.minimum(best, ranks_of(values, values - _TIE) / share)
    return Verdict(float(np.mean(best <= best[0])), pvalues, order)


def _standardized(contrast: Contrast, fewer_rows: int) -> tuple[np.ndarray, np.ndarray]:
    """The vectors, scaled to give each gap unit variance, and which features vary at all.

    One row's worth is added to each variance. Else a single row with a rare value, if it fell in
    the smaller sample, would outweigh all other evidence.
    """
    vectors = contrast.vectors * np.sqrt(contrast.factor)
    variances = contrast.variance_share * np.sum(vectors[:-1] ** 2, axis=0)
    varies = variances > (_TIE / fewer_rows) ** 2
    return vectors * (varies / np.sqrt(variances + fewer_rows**-2.0)), varies


def _statistics(features: ColumnFeatures, bins: np.ndarray, varies: np.ndarray) -> _Statistics:
    """The products of the columns of `bins` are the covariances of the gaps."""
    parts = []
    for column, kind in enumerate(features.kinds):
        place = features.places[column]
        own, worded = bins[:, place], kind == CATEGORY
        starts, stops = np.transpose(categories.spans(own.shape[1]) if worded else numbers.SPANS)
        running = np.r_[0, np.cumsum(varies[place])]
        means = running[stops] - running[starts]
        # Pairs of features add to the variance by their squared covariance, less what chance gives.
        pairs = np.r_[0, np.cumsum(np.sum(np.tril(own.T @ own, -1) ** 2, axis=1))]
        shared = 2 * pairs[stops] * (starts == 0) - means * (means - 1) / len(bins)
        weights = (means > 0).astype(float)
        if worded:  # The categories together count as much as each alone does in all.
            weights[0] *= weights[1:].sum()
        with np.errstate(divide="ignore"):
            log_weights = np.maximum(np.log(weights / max(weights.sum(), 1)), _NO_EVIDENCE)
        means = np.maximum(means, 1)
        variances = 2 * (means + np.maximum(shared, 0))
        parts.append((place.start + starts, place.start + stops, means, variances, log_weights))
    firsts = np.cumsum([0, *(len(part[0]) for part in parts[:-1])])
    return _Statistics(*map(np.concatenate, zip(*parts, strict=True)), firsts=firsts)
