"""Finds values so far from the rest of their column that they must not set its mean or scale.

Such an outlier, most often a sentinel like 999999, lies beyond a gap many times as wide as the
range of all the other values. A heavy tail has no such gap, since it thins out by degrees.
"""

import functools
import itertools
import math
from dataclasses import dataclass, field
from typing import NamedTuple, Self

import numpy as np

TAIL_DEPTH = 4
"""How many distinct values are kept from each end. All but the innermost may be outliers."""

# The gap is measured in ranges of the other values. It must be `_GAP_PER_DEVIATION` of them for
# each standard deviation that their range spans, so heavier tails need a wider gap, within bounds.
_GAP_PER_DEVIATION = 5
MIN_GAP = 30
_MAX_GAP = 300

_MAX_OUTLIER_SHARE = 0.05  # More values than this are a part of the column's distribution.
_MIN_VALUES = 10
_SAMPLE_SIZE = 256

# Each cut says how many distinct values to set apart below and above. The largest come first.
_CUTS = sorted(filter(any, itertools.product(range(TAIL_DEPTH), repeat=2)), key=sum, reverse=True)


class ColumnMoments(NamedTuple):
    """The number of some values, their mean, and the sum of their squared deviations from it."""

    n: int = 0
    mean: float = 0.0
    squares: float = 0.0

    def merged(self, other: "ColumnMoments") -> "ColumnMoments":
        if not (self.n and other.n):
            return self if self.n else other
        n, step = self.n + other.n, other.mean - self.mean
        squares = self.squares + other.squares + step * step * (self.n * other.n / n)
        return ColumnMoments(n, self.mean + step * (other.n / n), squares)


@dataclass(frozen=True, eq=False)
class Tails:
    """A summary of a column that can be merged across blocks, and that shows its outliers.

    `values` are the `TAIL_DEPTH` smallest and largest distinct values in order, and `counts` says
    how often each occurs. `core` has the moments of all the values between them.
    """

    values: np.ndarray = field(default_factory=lambda: np.empty(0))
    counts: np.ndarray = field(default_factory=lambda: np.empty(0, np.int64))
    core: ColumnMoments = field(default_factory=ColumnMoments)

    @classmethod
    def from_values(cls, values: np.ndarray) -> Self:
        """Summarize the finite values."""
        values = np.asarray(values, np.float64)
        sample = np.unique(values[:: 1 + len(values) // _SAMPLE_SIZE])
        sample, core = sample[np.isfinite(sample)], ColumnMoments()
        if len(sample) > 2 * TAIL_DEPTH:  # Only the few values in the sample's tails need sorting.
            inner = (values > sample[TAIL_DEPTH - 1]) & (values < sample[-TAIL_DEPTH])
            values, core = values[~inner], _moments(values[inner])
        return cls._trimmed(*np.unique(values[np.isfinite(values)], return_counts=True), core)

    def merged(self, other: Self) -> Self:
        values, indices = np.unique(np.r_[self.values, other.values], return_inverse=True)
        counts = np.zeros(len(values), np.int64)
        np.add.at(counts, indices, np.r_[self.counts, other.counts])
        return self._trimmed(values, counts, self.core.merged(other.core))

    @classmethod
    def _trimmed(cls, values: np.ndarray, counts: np.ndarray, core: ColumnMoments) -> Self:
        inner = np.zeros(len(values), bool)
        inner[TAIL_DEPTH:-TAIL_DEPTH] = True
        core = core.merged(_moments(values[inner], counts[inner]))
        return cls(values[~inner], counts[~inner], core)

    def without_outliers(self, widest: float = math.inf) -> ColumnMoments | None:
        """Return the moments of the values that are not outliers, or None if there is no outlier.

        If the other values are all equal they have no range, and `widest`, the range of the
        neighbouring columns, stands in. Leave it infinite where each column gets its own scale,
        since an outlier then has no differences to flatten.
        """
        values, n = self.values.tolist(), self.core.n + int(self.counts.sum())
        if n < _MIN_VALUES:
            return None
        for below, above in _CUTS:
            stop = len(values) - above
            if stop <= below:
                continue
            rest = self.core.merged(_moments(self.values[below:stop], self.counts[below:stop]))
            low, high = values[below], values[stop - 1]
            gap = min(
                low - values[below - 1] if below else math.inf,
                values[stop] - high if above else math.inf,
            )
            if not self.core.n:
                needed = float(_gap_needed_among_few(high - low, widest))
            else:
                deviations = (high - low) / (math.sqrt(rest.squares / rest.n) or math.inf)
                needed = (high - low) * min(max(_GAP_PER_DEVIATION * deviations, MIN_GAP), _MAX_GAP)
            if gap > needed and n - rest.n <= max(1, _MAX_OUTLIER_SHARE * n):
                return rest
        return None


def may_have_outliers(lows: np.ndarray, highs: np.ndarray, widest: float) -> np.ndarray:
    """Return a mask of the columns that have a gap wide enough to set outliers apart.

    `lows` and `highs` have the shape (TAIL_DEPTH, columns). They hold each column's distinct
    values from either end inward, padded with NaN.
    """
    few_values, found = ~(lows[-1] < highs[-1]), np.zeros(lows.shape[1], bool)
    for below, above in _CUTS:
        span = highs[above] - lows[below]
        gap = np.minimum(
            lows[below] - lows[below - 1] if below else np.inf,
            highs[above - 1] - highs[above] if above else np.inf,
        )
        needed = np.where(few_values, _gap_needed_among_few(span, widest), MIN_GAP * span)
        found |= (span >= 0) & (gap > needed)
    return found


def widest_range(lows: np.ndarray, highs: np.ndarray) -> float:
    """Return the largest range of any column, leaving out the values that may be outliers."""
    return float(np.fmax.reduce(highs[-1] - lows[-1], initial=0))


def _gap_needed_among_few(span: float | np.ndarray, widest: float) -> np.ndarray:
    """Return the widest gap, since a few distinct values say little about what else is usual."""
    return _MAX_GAP * np.maximum(np.where(span > 0, span, widest), 1)


def _moments(values: np.ndarray, counts: np.ndarray | None = None) -> ColumnMoments:
    if not len(values):
        return ColumnMoments()
    total = np.sum if counts is None else functools.partial(np.dot, counts)
    n = len(values) if counts is None else int(counts.sum())
    with np.errstate(over="ignore", invalid="ignore"):
        # Subtracting one of the values first means that a large offset costs no digits, and that a
        # constant column has exactly no spread.
        mean = values[0] + total(values - values[0]) / n
        return ColumnMoments(n, float(mean), float(total(np.square(values - mean))))
