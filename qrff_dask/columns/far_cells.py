"""Cells so far from the rest of their column that they must not set its centre or its scale.

Such a cell, most often a sentinel like 999999, lies beyond a gap many times as wide as the range
of all the others. A heavy tail has no such gap, since it thins out by degrees.
"""

import functools
import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple, Self

import numpy as np

DEPTH = 4
"""The distinct values that are kept from each end of a column. All but the innermost may be far."""

# The gap is measured in ranges of the rest. It must be this many for each standard deviation that
# the range spans, so the heavier the tails of the rest, the wider; but within these bounds.
_GAP_PER_DEVIATION = 5
_LEAST_GAP, _MOST_GAP = 30, 300

_MOST_SHARE = 0.05  # More cells than this are a part of the column's distribution.
_FEWEST_CELLS = 10
_PROBES = 256


class Bulk(NamedTuple):
    """Of `n` cells: the mean, and the sum of squared deviations from it."""

    n: int = 0
    mean: float = 0.0
    squares: float = 0.0

    def merged(self, other: "Bulk") -> "Bulk":
        if not (self.n and other.n):
            return self if self.n else other
        n, step = self.n + other.n, other.mean - self.mean
        squares = self.squares + other.squares + step * step * (self.n * other.n / n)
        return Bulk(n, self.mean + step * (other.n / n), squares)


@dataclass(frozen=True, eq=False)
class Tails:
    """One column, in a summary that blocks can add up.

    `values` are its `DEPTH` least and greatest distinct ones, in order, with their `counts`.
    `core` is all the cells between them.
    """

    values: np.ndarray = field(default_factory=lambda: np.empty(0))
    counts: np.ndarray = field(default_factory=lambda: np.empty(0, np.int64))
    core: Bulk = field(default_factory=Bulk)

    @classmethod
    def of(cls, cells: np.ndarray) -> Self:
        """Of the finite cells."""
        cells = np.asarray(cells, np.float64)
        probes = np.unique(cells[:: 1 + len(cells) // _PROBES])
        probes, core = probes[np.isfinite(probes)], Bulk()
        if len(probes) > 2 * DEPTH:  # Only the few cells beyond the outer probes need sorting.
            inner = (cells > probes[DEPTH - 1]) & (cells < probes[-DEPTH])
            cells, core = cells[~inner], _bulk(cells[inner])
        return cls._trimmed(*np.unique(cells[np.isfinite(cells)], return_counts=True), core)

    def merged(self, other: Self) -> Self:
        values, places = np.unique(np.r_[self.values, other.values], return_inverse=True)
        counts = np.zeros(len(values), np.int64)
        np.add.at(counts, places, np.r_[self.counts, other.counts])
        return self._trimmed(values, counts, self.core.merged(other.core))

    @classmethod
    def _trimmed(cls, values: np.ndarray, counts: np.ndarray, core: Bulk) -> Self:
        inner = np.zeros(len(values), bool)
        inner[DEPTH:-DEPTH] = True
        return cls(values[~inner], counts[~inner], core.merged(_bulk(values[inner], counts[inner])))

    def without_far_cells(self, widest: float = math.inf) -> Bulk | None:
        """The other cells, or None if none is far.

        If the others are all alike they have no range of their own, and `widest` stands in: that
        of the columns beside them. It is infinite where each column gets its own scale, since a
        far cell then has no differences to flatten.
        """
        values, n = self.values.tolist(), self.core.n + int(self.counts.sum())
        if n < _FEWEST_CELLS:
            return None
        for below, above in _cuts():
            stop = len(values) - above
            if stop <= below:
                continue
            rest = self.core.merged(_bulk(self.values[below:stop], self.counts[below:stop]))
            low, high = values[below], values[stop - 1]
            gap = min(
                low - values[below - 1] if below else math.inf,
                values[stop] - high if above else math.inf,
            )
            if not self.core.n:
                needed = float(_gap_among_few(high - low, widest))
            else:
                spans = (high - low) / (math.sqrt(rest.squares / rest.n) or math.inf)
                needed = (high - low) * min(max(_GAP_PER_DEVIATION * spans, _LEAST_GAP), _MOST_GAP)
            if gap > needed and n - rest.n <= max(1, _MOST_SHARE * n):
                return rest
        return None


def suspects(lows: np.ndarray, highs: np.ndarray, widest: float) -> np.ndarray:
    """Which columns have a gap that may set far cells apart, as a mask.

    `lows` and `highs` are (DEPTH, columns): the distinct values from each end inward, and then NaN.
    """
    few, found = ~(lows[-1] < highs[-1]), np.zeros(lows.shape[1], bool)
    for below, above in _cuts():
        span = highs[above] - lows[below]
        gap = np.minimum(
            lows[below] - lows[below - 1] if below else np.inf,
            highs[above - 1] - highs[above] if above else np.inf,
        )
        needed = np.where(few, _gap_among_few(span, widest), _LEAST_GAP * span)
        found |= (span >= 0) & (gap > needed)
    return found


def widest_range(lows: np.ndarray, highs: np.ndarray) -> float:
    """The greatest range of any column, less the values that may be far."""
    return float(np.fmax.reduce(highs[-1] - lows[-1], initial=0))


def _gap_among_few(span: float | np.ndarray, widest: float) -> np.ndarray:
    """A few distinct values, such as flags or rare counts, say little of what else is usual."""
    return _MOST_GAP * np.maximum(np.where(span > 0, span, widest), 1)


def _cuts() -> Iterator[tuple[int, int]]:
    """How many distinct values to set apart below and above, the most first."""
    pairs = itertools.product(range(DEPTH), range(DEPTH))
    return (pair for pair in sorted(pairs, key=sum, reverse=True) if any(pair))


def _bulk(values: np.ndarray, counts: np.ndarray | None = None) -> Bulk:
    if not len(values):
        return Bulk()
    total = np.sum if counts is None else functools.partial(np.dot, counts)
    n = len(values) if counts is None else int(counts.sum())
    with np.errstate(over="ignore", invalid="ignore"):
        # Measured from one of the values, an offset costs no digits and a constant has no spread.
        mean = values[0] + total(values - values[0]) / n
        return Bulk(n, float(mean), float(total(np.square(values - mean))))
