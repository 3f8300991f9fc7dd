"""The test of each column on its own, and the one p-value for those tests and the joint test.

A column can change in many ways, so it has several statistics. Each is a sum of squared differences
of mean features, standardized by their variance under permutation. Each is turned into a rough
−log p, less a penalty for being one of several, and the largest is the column's *evidence*. The
true p-values then come from ranking the observed evidence among that of random splits, so the
approximations affect the power and never the level.
"""

import zlib
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr

from qrff_dask.data.dataset import Layout
from qrff_dask.native.quantiles import N_FEATURES, SCALE
from qrff_dask.stats.columns.features import CATEGORY, ColumnFeatures, ColumnSums, Name
from qrff_dask.stats.permutation import MeanDifference, count_at_least

_TOLERANCE = 1e-6  # Statistics that are closer than this count as tied.
_MAX_BATCH_ENTRIES = 2**21  # This bounds the array of splits by features that is scored at once.
_MIN_LOG_WEIGHT = -1e9  # This stands for log 0, the weight of a statistic that cannot vary.

# The level is divided among three tests: the joint one, that of the most changed column, and that
# of the sum over all columns, which finds a small change in many of them.
_JOINT_WEIGHT = 0.5
_LARGEST_WEIGHT = 0.35
_SUM_WEIGHT = 0.15

# A numeric column has a statistic for each of these ranges of its features: ever more of those of
# the rank, and then the one that marks a missing cell.
_NUMERIC_RANGES = [
    *((0, stop) for stop in (1, 2, 4, 8, 16, N_FEATURES - 1)),
    (N_FEATURES - 1, N_FEATURES),
]

# A lump of rows at one value moves every cosine a little. Each column of `_PEAKS` adds the cosines
# up to a narrow peak at one rank, where such a lump stands out.
_N_PEAKS = 48
_PEAK_WEIGHT = 1 / 200  # Each peak gets this part of its column's level.
_PEAKS = np.zeros((N_FEATURES, _N_PEAKS))
_PEAK_RANKS = np.arange(0.5, _N_PEAKS) / _N_PEAKS
_PEAKS[2:-1] = np.cos(np.pi * np.outer(np.arange(3, N_FEATURES), _PEAK_RANKS))


class ColumnResult(NamedTuple):
    """One column's adjusted p-value, with both samples' distributions for a plot.

    `shares` has a row for each sample, with its share of cells in each bucket and last its share of
    missing cells. Numbers and dates have `edges` between the buckets, and categories have `labels`.
    """

    name: Name
    kind: str
    pvalue: float
    shares: np.ndarray
    edges: np.ndarray
    labels: list[str]

    @property
    def size(self) -> float:
        """The most by which the samples differ in their share of some cells, from 0 to 1.

        Those cells are any set of categories or any range of numbers, with or without the missing
        ones. So it is the total variation distance, or for numbers Kuiper's.
        """
        differences = self.shares[0] - self.shares[1]
        if self.kind == CATEGORY:
            return float(np.abs(differences).sum() / 2)
        below, missing = np.r_[0, np.cumsum(differences[:-1])], differences[-1]
        gain = np.max(below - np.minimum.accumulate(below)) + max(missing, 0)
        loss = np.max(np.maximum.accumulate(below) - below) + max(-missing, 0)
        return float(min(max(gain, loss), 1))


def column_tests(
    features: ColumnFeatures,
    layout: Layout,
    a: ColumnSums,
    b: ColumnSums,
    joint_ranks: np.ndarray,
    seed: int,
) -> tuple[float, tuple[ColumnResult, ...]]:
    """Return the p-value of all tests together, and each column's result, by their evidence.

    `joint_ranks` has the joint test's rank of the observed split, and then that of each random
    split. With the joint test's `seed`, the same splits are drawn again here.
    """
    difference = MeanDifference.from_sums(a.sums / SCALE, a.n, b.sums / SCALE, b.n)
    scorer = _ColumnScorer(features, difference, 1 / min(a.n, b.n))

    observed_split = np.r_[np.arange(difference.n_bins) < difference.n_bins_a, 1.0]
    observed, total = scorer.score(observed_split[None])
    order = np.argsort(-observed[0], kind="stable")
    maxima, totals, n_extreme = [observed.max(axis=1)], [total], np.ones(len(order))
    height = max(1, _MAX_BATCH_ENTRIES // features.width)
    for splits in difference.random_splits(len(joint_ranks) - 1, seed):
        for start in range(0, len(splits), height):
            evidence, total = scorer.score(splits[start : start + height])
            # Westfall and Young's step-down method compares a column's observed evidence with the
            # largest that a split gives to it or to any column that has changed less.
            step_down = np.maximum.accumulate(evidence[:, order[::-1]], axis=1)[:, ::-1]
            n_extreme += np.sum(step_down >= observed[0, order] - _TOLERANCE, axis=0)
            maxima.append(evidence.max(axis=1))
            totals.append(total)
    pvalues = np.maximum.accumulate(n_extreme) / len(joint_ranks)

    # For the three tests together, a split's statistic is its best weighted rank under any of them.
    best = joint_ranks / _JOINT_WEIGHT
    for batches, weight in ((maxima, _LARGEST_WEIGHT), (totals, _SUM_WEIGHT)):
        values = np.concatenate(batches)
        best = np.minimum(best, count_at_least(values, values - _TOLERANCE) / weight)

    distributions = _distributions(features, layout, a, b)
    results = tuple(
        ColumnResult(features.names[c], features.kinds[c], float(pvalue), *distributions[c])
        for c, pvalue in zip(order, pvalues, strict=True)
    )
    return float(np.mean(best <= best[0])), results


class _ColumnScorer:
    """Computes every column's evidence under any split of the bins.

    `row_weight` is the most that one row of the smaller sample can add to a difference of means.
    It is counted as noise, beside the variance under permutation. Otherwise a single rare value
    that fell into that sample would outweigh all other evidence.
    """

    def __init__(
        self, features: ColumnFeatures, difference: MeanDifference, row_weight: float
    ) -> None:
        vectors = difference.vectors * np.sqrt(difference.factor)
        # With this scaling, bins.T @ bins is the covariance of the differences under permutation.
        n, n_a = difference.n_bins, difference.n_bins_a
        bins = vectors[:-1] * np.sqrt(n_a * (n - n_a) / (n * (n - 1)))
        variances = np.sum(bins**2, axis=0)
        varies = variances > (_TOLERANCE * row_weight) ** 2
        deviations = np.sqrt(variances + row_weight**2)
        scale = varies / deviations
        self._vectors = vectors * scale
        self._statistics = _sums_of_squares(features, bins * scale, varies)

        # Each matrix takes a column's standardized differences to its peaks' standardized heights.
        self._peaks: list[tuple[int, slice, np.ndarray]] = []
        for column, table in zip(features.numeric, features.quantiles.tables, strict=True):
            span = features.slices[column]
            weights = _PEAKS * varies[span, None]
            one_row = row_weight * np.abs(table @ weights).max(axis=0) / SCALE
            noise = np.sqrt(np.sum((bins[:, span] @ weights) ** 2, axis=0) + one_row**2)
            matrix = deviations[span, None] * weights / np.where(noise > 0, noise, np.inf)
            if matrix.any():
                self._peaks.append((column, span, matrix))

    def score(self, splits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return for each split every column's evidence, and the sum of their first statistics."""
        starts, stops, means, variances, log_weights, firsts = self._statistics
        differences = splits @ self._vectors
        cumulative = np.zeros((len(splits), differences.shape[1] + 1))
        np.cumsum(differences**2, axis=1, out=cumulative[:, 1:])
        values = cumulative[:, stops] - cumulative[:, starts]
        weighted = log_weights + _minus_log_pvalue(values, means, variances)
        evidence = np.maximum.reduceat(weighted, firsts, axis=1)
        for column, span, matrix in self._peaks:
            highest = np.max((differences[:, span] @ matrix) ** 2, axis=1)
            of_peak = np.log(_PEAK_WEIGHT) + _minus_log_pvalue(highest, means=1, variances=2)
            np.maximum(evidence[:, column], of_peak, out=evidence[:, column])
        return evidence, values[:, firsts] @ variances[firsts] ** -0.5


def _minus_log_pvalue(
    values: np.ndarray, means: np.ndarray | float, variances: np.ndarray | float
) -> np.ndarray:
    """Approximate −log p of sums of squares, so that those of few and of many features compare.

    The cube root of a χ² variable is nearly normal (Wilson and Hilferty).
    """
    root_variance = variances / (9 * means**2)
    roots = np.cbrt(values / means + _TOLERANCE)
    return -log_ndtr((1 - root_variance - roots) / np.sqrt(root_variance))


def _sums_of_squares(features: ColumnFeatures, bins: np.ndarray, varies: np.ndarray) -> tuple:
    """List all columns' statistics, given the standardized bins and which features vary.

    Return five arrays with an entry for each statistic: the start and the stop of the features
    whose squared differences it sums, its mean and its variance under permutation, and the log of
    its part of its column's level. A sixth has the index of each column's first statistic.
    """
    parts = []
    for column, kind in enumerate(features.kinds):
        span = features.slices[column]
        column_bins, ranges = bins[:, span], _NUMERIC_RANGES
        if kind == CATEGORY:
            # One statistic takes all indicators but the last, which is a sum of others. Then each
            # indicator has its own.
            width = column_bins.shape[1]
            ranges = [(0, width - 1), *((index, index + 1) for index in range(width))]
        starts, stops = np.transpose(ranges)
        n_varying = np.r_[0, np.cumsum(varies[span])]
        means = n_varying[stops] - n_varying[starts]

        # Each pair of features adds to the variance by its squared covariance, less what chance
        # gives. Only the ranges that start at 0 hold more than one feature.
        covariances = np.tril(column_bins.T @ column_bins, -1)
        pairs = np.r_[0, np.cumsum(np.sum(covariances**2, axis=1))]
        excess = 2 * pairs[stops] * (starts == 0) - means * (means - 1) / len(bins)

        weights = (means > 0).astype(float)
        if kind == CATEGORY:  # The first statistic gets half of the column's level.
            weights[0] *= weights[1:].sum()
        with np.errstate(divide="ignore"):
            log_weights = np.maximum(np.log(weights / max(weights.sum(), 1)), _MIN_LOG_WEIGHT)
        means = np.maximum(means, 1)
        variances = 2 * (means + np.maximum(excess, 0))
        parts.append((span.start + starts, span.start + stops, means, variances, log_weights))
    firsts = np.cumsum([0, *(len(part[0]) for part in parts[:-1])])
    return *map(np.concatenate, zip(*parts, strict=True)), firsts


def _distributions(
    features: ColumnFeatures, layout: Layout, a: ColumnSums, b: ColumnSums
) -> dict[int, tuple[np.ndarray, np.ndarray, list[str]]]:
    """Return the `shares`, `edges` and `labels` of each column's `ColumnResult`."""
    n_rows = np.array([[a.n], [b.n]])
    found: dict[int, tuple[np.ndarray, np.ndarray, list[str]]] = {}
    for index, column in enumerate(features.numeric):
        edges = features.quantiles.edges[index]
        edges = edges[np.isfinite(edges)]
        counts = np.array([a.counts[index], b.counts[index]])
        found[column] = np.c_[counts[:, : len(edges) + 1], counts[:, -1]] / n_rows, edges, []

    totals = np.array([a.sums.sum(axis=0), b.sums.sum(axis=0)]) // SCALE
    for column, common in zip(features.categorical, features.known, strict=True):
        assert layout.schema
        assert layout.schema.columns
        texts = {zlib.crc32(t.encode()): t for t in layout.schema.columns[column].categories}
        labels = [*(texts.get(int(cell), "(a new one)") for cell in common), "(rare or new)"]
        counts = totals[:, features.slices[column]]
        missing, rare = counts[:, -2], counts[:, -1]
        found[column] = np.c_[counts[:, : len(common)], rare, missing] / n_rows, np.empty(0), labels
    return found
