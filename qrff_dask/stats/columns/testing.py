"""Each column's evidence under the permutations of the joint test, and the adjusted p-values."""

from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr

from qrff_dask.native.quantiles import FEATURES, UNIT
from qrff_dask.stats.columns import categories, numbers
from qrff_dask.stats.columns.features import CATEGORY, ColumnFeatures, ColumnSums
from qrff_dask.stats.permutation import Contrast, ranks_of, splits

_TIE = 1e-6
_BATCH_CELLS = 2**21
_NO_EVIDENCE = -1e9
_PEAK_SHARE = 1 / 200  # Of a column's level, for each narrow range.

# The parts of the level that go to the joint test, to the most changed column, and to a small
# change in many columns.
_JOINT, _LARGEST, _SUMMED = 0.5, 0.35, 0.15


class Verdict(NamedTuple):
    """`pvalue` is for all the tests together. `order` has the columns, the most changed first."""

    pvalue: float
    column_pvalues: np.ndarray
    order: np.ndarray


class _Sums(NamedTuple):
    """Each statistic is the sum of the squared standardized gaps from `starts` to `stops`.

    `means` and `variances` are those under permutation, and `log_weights` the statistic's part of
    its column's level. A column's statistics begin at its entry of `firsts`.
    """

    starts: np.ndarray
    stops: np.ndarray
    means: np.ndarray
    variances: np.ndarray
    log_weights: np.ndarray
    firsts: np.ndarray


class _Scorer(NamedTuple):
    """`peaks` takes the gaps of each `ranked` column to those in narrow ranges of its ranks."""

    vectors: np.ndarray
    sums: _Sums
    peaks: np.ndarray
    ranked: list[int]

    def scores(self, held: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each split: every column's evidence, and the total of their first statistics."""
        gaps, sums = held @ self.vectors, self.sums
        running = np.zeros((len(gaps), gaps.shape[1] + 1))
        np.cumsum(gaps**2, axis=1, out=running[:, 1:])
        values = running[:, sums.stops] - running[:, sums.starts]
        each = sums.log_weights + _surprise(values, sums.means, sums.variances)
        evidence = np.maximum.reduceat(each, sums.firsts, axis=1)
        for place, (column, peaks) in enumerate(zip(self.ranked, self.peaks, strict=True)):
            if peaks.any():
                heights = gaps[:, place * FEATURES : (place + 1) * FEATURES] @ peaks
                highest = np.log(_PEAK_SHARE) + _surprise(np.max(heights**2, axis=1), 1, 2)
                np.maximum(evidence[:, column], highest, out=evidence[:, column])
        return evidence, values[:, sums.firsts] @ sums.variances[sums.firsts] ** -0.5


def _surprise(
    values: np.ndarray, means: np.ndarray | float, variances: np.ndarray | float
) -> np.ndarray:
    """About −log p of sums of squares, so that those of few and of many features can be compared.

    A cube root makes a χ² nearly normal (Wilson and Hilferty). The level does not rest on this.
    """
    spread = variances / (9 * means**2)
    return -log_ndtr((1 - spread - np.cbrt(values / means + _TIE)) / np.sqrt(spread))


def judge(
    features: ColumnFeatures, a: ColumnSums, b: ColumnSums, joint_ranks: np.ndarray, seed: int
) -> Verdict:
    """`joint_ranks` are the joint test's, for the observed split and then for each permutation."""
    contrast = Contrast.of(a.sums / UNIT, a.n, b.sums / UNIT, b.n)
    scorer = _scorer(features, contrast, 1 / min(a.n, b.n))

    observed, total = scorer.scores(contrast.observed_split[None])
    order = np.argsort(-observed[0], kind="stable")
    largest, summed, reached = [observed.max(axis=1)], [total], np.ones(len(order))
    height = max(1, _BATCH_CELLS // features.width)
    for batch in splits(contrast, len(joint_ranks) - 1, seed):
        for start in range(0, len(batch), height):
            evidence, total = scorer.scores(batch[start : start + height])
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


def _scorer(features: ColumnFeatures, contrast: Contrast, one_row: float) -> _Scorer:
    """Scale every gap to unit variance under permutation.

    The most that `one_row` of the smaller sample can add to a gap counts as noise too. Else a
    single rare value that fell there would outweigh all other evidence.
    """
    vectors = contrast.vectors * np.sqrt(contrast.factor)
    bins = vectors[:-1] * np.sqrt(contrast.variance_share)  # Their products are covariances.
    variances = np.sum(bins**2, axis=0)
    varies, deviations = variances > (_TIE * one_row) ** 2, np.sqrt(variances + one_row**2)

    peaks = np.zeros((len(features.ranked), *numbers.PEAKS.shape))
    for column, table, own in zip(features.ranked, features.quantiles.tables, peaks, strict=True):
        place = features.places[column]
        weights = numbers.PEAKS * varies[place, None]
        steps = one_row * np.abs(table @ weights).max(axis=0) / UNIT
        noise = np.sqrt(np.sum((bins[:, place] @ weights) ** 2, axis=0) + steps**2)
        np.divide(deviations[place, None] * weights, noise, out=own, where=noise > 0)
    scale = varies / deviations
    return _Scorer(vectors * scale, _sums(features, bins * scale, varies), peaks, features.ranked)


def _sums(features: ColumnFeatures, bins: np.ndarray, varies: np.ndarray) -> _Sums:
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
    return _Sums._make([*map(np.concatenate, zip(*parts, strict=True)), firsts])
