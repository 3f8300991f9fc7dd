"""The columns of the input as variables, each of which has a table of embeddings.

A number's table has a row for each of its knots, between which the embedding is interpolated, and a
row for gaps. A time is a number, and so is each of its calendar parts. A category's table has a row
for each level that repeats, and so has that of a pair of variables. Training reads only each row's
position in each table, which is far smaller than the row itself.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from qrff_dask.maps.learned.raw import MAX_LEVELS, LevelCounts, dense
from qrff_dask.native.hashing import Matrix
from qrff_dask.native.levels import CHANNELS, Levels
from qrff_dask.native.warps import CALENDAR_PARTS, POSITION_BITS, Warps, with_calendar

MAX_COLUMNS = 2048
MIN_LEVEL_ROWS = 2  # A rarer level could only be memorized, so it shares a row with the unseen.
_KNOT_SAMPLE_ROWS = 2**14
_KNOTS = 48
_KNOTS_IF_WIDE = 8
_TAIL_KNOTS = (1 / 16, 1 / 4)  # Further knots cut these shares off the first and the last piece.
_MAX_KNOT = 1e150  # The square of a larger one would overflow.
_PAIR_CHANNELS = 4
_TILE_ROWS = 1024
_SCREENED_CELLS = 2**20


class Pair(NamedTuple):
    """Two variables, by their indices, with the shifts that turn their positions into cells.

    A number that is paired with itself has a finer table than its knots give it.
    """

    a: int
    shift_a: int
    b: int
    shift_b: int


@dataclass(frozen=True, eq=False)
class Variables:
    """The numbers, then the categories, and then the pairs. The v-th has `widths[v]` channels.

    Attributes
    ----------
    warps
        It locates rows in the tables, and has no embeddings yet but a number's first channel, which
        rises with the number and is not learned.
    shares
        The share of the rows at each row of the numbers' joined table.
    counts
        The number of training rows at each row of the levels' joined table.
    """

    warps: Warps
    widths: np.ndarray
    shares: np.ndarray
    counts: np.ndarray

    @classmethod
    def from_sample(
        cls,
        values: Matrix,
        targets: np.ndarray,
        time_columns: Sequence[int],
        categories: Mapping[int, LevelCounts],
        rows: int,
    ) -> Self:
        """Make a variable of each column that varies. All but the `categories` are numbers.

        The categories were counted in so many training `rows`. `targets` are (sampled rows, k), and
        only choose the numbers if there are too many.
        """
        count = values.shape[1]
        numbers = _useful_columns(values, np.setdiff1d(np.arange(count), list(categories)), targets)
        times = numbers[np.isin(numbers, time_columns)]
        if len(times):
            values = with_calendar(dense(values), times)
            parts = np.arange(count, values.shape[1])
            numbers = np.r_[numbers, _useful_columns(values, parts, targets)]
        repeated = {c: own.commonest(MAX_LEVELS, MIN_LEVEL_ROWS) for c, own in categories.items()}
        categories = {c: own for c, own in repeated.items() if 0 < own.counts.max(initial=0) < rows}
        if not (len(numbers) or categories):  # Every row is the same, so one flat warp stands in.
            numbers = np.zeros(1, np.int64)
        warps, widths = _number_warps(values, numbers, len(categories))
        warps = replace(warps, count=count, times=times)
        variables = cls(warps, widths, np.zeros(0, np.float32), np.zeros(0, np.float32))
        positions = variables.positions(_thinned(values)[:, :count])[0]
        nearest = np.rint(positions / 2**POSITION_BITS).astype(np.int64) + variables.row_starts[:-1]
        shares = np.bincount(nearest.ravel(), minlength=variables.row_starts[-1]) / len(nearest)
        variables = replace(variables, shares=shares.astype(np.float32))
        sizes = [min(CHANNELS, 1 + int(np.sqrt(len(c.keys) + 2))) for c in categories.values()]
        return variables.with_tables(list(categories), [], [*categories.values()], sizes, rows)

    def with_pairs(self, pairs: Mapping[Pair, LevelCounts], rows: int) -> Self:
        """Return the variables followed by these pairs, whose cells were counted in `rows`."""
        sizes = [_PAIR_CHANNELS] * len(pairs)
        return self.with_tables([], list(pairs), list(pairs.values()), sizes, rows)

    def with_tables(
        self,
        columns: list[int],
        pairs: list[Pair],
        tables: Sequence[LevelCounts],
        widths: list[int],
        rows: int,
    ) -> Self:
        """Return the variables followed by the categories in these `columns`, or by pairs."""
        if not tables:
            return self
        old = self.warps.levels
        ends = len(self.counts) + np.cumsum([len(table.keys) + 1 for table in tables])
        counts = [np.r_[max(0, rows - table.counts.sum()), table.counts] for table in tables]
        levels = Levels(
            columns=old.columns if old else np.array(columns, np.int64),
            pairs=np.array([*(old.pairs if old else ()), *pairs], np.int64).reshape(-1, 4),
            starts=np.r_[self.level_starts, ends],
            keys=np.concatenate([old.keys if old else [], *(np.r_[0, t.keys] for t in tables)]),
            values=np.zeros((0, 0, CHANNELS), np.float32),
            channels=np.zeros((len(self.level_starts) - 1 + len(tables), 0), np.int64),
        )
        return replace(
            self,
            warps=replace(self.warps, levels=levels),
            widths=np.r_[self.widths, widths],
            counts=np.concatenate([self.counts, *counts], dtype=np.float32),
        )

    @property
    def n_numbers(self) -> int:
        return len(self.warps.used)

    @property
    def n_pairs(self) -> int:
        return len(self.warps.levels.pairs) if self.warps.levels else 0

    @cached_property
    def row_starts(self) -> np.ndarray:
        """Where each number starts in their joined table: its knots, its gap and a spare row."""
        return self.warps.starts + 2 * np.arange(self.n_numbers + 1)

    @property
    def level_starts(self) -> np.ndarray:
        """Where each category and each pair starts in their joined table."""
        return self.warps.levels.starts if self.warps.levels else np.zeros(1, np.int64)

    @cached_property
    def channel_starts(self) -> np.ndarray:
        """Where each variable's channels start, and where they end. Channel 0 is for the phases."""
        return np.cumsum([1, *self.widths])

    @property
    def has_gaps(self) -> np.ndarray:
        """Whether each number had gaps in the sample."""
        return self.shares[self.row_starts[1:] - 2] > 0

    @property
    def is_plain_number(self) -> np.ndarray:
        """Whether each variable is a number that does not come from a time."""
        used = self.warps.used
        is_plain = (used < self.warps.count) & ~np.isin(used, self.warps.times)
        return np.r_[is_plain, np.zeros(len(self.widths) - len(used), bool)]

    @property
    def has_short_tables(self) -> bool:
        """Whether a uint16 can number the rows of each category and each pair."""
        return np.diff(self.level_starts).max(initial=0) <= 2**16

    @property
    def row_bytes(self) -> int:
        """The size of one row's positions, once they are packed."""
        tables = len(self.widths) - self.n_numbers
        return 2 * self.n_numbers + (2 if self.has_short_tables else 4) * tables

    @cached_property
    def columns(self) -> list[list[int]]:
        """The columns of the input that each variable reads."""
        warps, levels = self.warps, self.warps.levels
        owners = np.r_[np.arange(warps.count), warps.times.repeat(len(CALENDAR_PARTS))]
        single = [*owners[warps.used].tolist(), *(levels.columns.tolist() if levels else ())]
        pairs = [[single[a], single[b]] for a, _, b, _ in (levels.pairs if levels else ())]
        return [[column] for column in single] + pairs

    def positions(self, X: Matrix) -> tuple[np.ndarray, np.ndarray]:
        """Return each row's uint16 position in each number, and its int32 row among all levels."""
        numbers = np.empty((X.shape[0], self.n_numbers), np.uint16)
        levels = np.empty((X.shape[0], len(self.widths) - self.n_numbers), np.int32)
        for start in range(0, X.shape[0], _TILE_ROWS):
            rows = slice(start, start + _TILE_ROWS)
            numbers[rows], levels[rows] = np.hsplit(self.warps.locate(X[rows]).T, [self.n_numbers])
        levels += self.level_starts[:-1].astype(np.int32)
        return numbers, levels


def _number_warps(values: Matrix, columns: np.ndarray, others: int) -> tuple[Warps, np.ndarray]:
    """Give the numbers their knots and their rising channels, and return their widths too."""
    few = dense(_thinned(values)[:, columns]).T
    # The more variables there are, the fewer learned channels each number can afford.
    count = others + np.count_nonzero(~np.isin(few, (0, 1)).all(axis=1))
    learned = 3 if count <= 32 else 1 if count <= 128 else 0
    knots, risings, widths = [np.zeros(0)], [np.zeros(0)], []
    for column, own in zip(columns, few, strict=True):
        if not np.fmin.reduce(own) < np.fmax.reduce(own):  # Only rare rows differ, if any do.
            own = dense(values[:, [column]])[:, 0]
        own_knots, rising = _knots(own, _KNOTS if learned else _KNOTS_IF_WIDE)
        knots.append(own_knots)
        risings.append(rising)
        has_gaps = bool(np.isnan(own).any())
        widths.append(1 + max(has_gaps, min(learned, len(own_knots) - 2)))
    table = np.zeros((sum(map(len, knots)), CHANNELS), np.float32)
    table[:, 0] = np.concatenate(risings)
    starts, channels = np.cumsum(list(map(len, knots))), np.zeros(len(columns), np.int64)
    warps = Warps(0, 0, columns, channels, starts, np.concatenate(knots), table)
    return warps, np.array(widths, np.int64)


def _thinned(X: Matrix) -> Matrix:
    return X[:: -(-X.shape[0] // _KNOT_SAMPLE_ROWS)]


def _useful_columns(X: Matrix, columns: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """Return those of the columns that vary. Of too many, keep those most correlated with a target.

    A column also varies if it has one value in some rows and gaps in the others.
    """
    if isinstance(X, np.ndarray):
        varies = (X[0] != X).any(axis=0) & ~np.isnan(X).all(axis=0)
    else:
        varies = dense(X.min(axis=0)).ravel() != dense(X.max(axis=0)).ravel()
    columns = columns[varies[columns]]
    if len(columns) <= MAX_COLUMNS:
        return columns
    n, centred = X.shape[0], targets - targets.mean(axis=0)
    centred /= np.linalg.norm(centred, axis=0) + np.finfo(np.float32).tiny
    sums, squares, products = 0.0, 0.0, 0.0
    height = max(1, _SCREENED_CELLS // X.shape[1]) if isinstance(X, np.ndarray) else n
    for start in range(0, n, height):
        rows = X[start : start + height][:, columns].astype(np.float64)
        cells = rows if isinstance(rows, np.ndarray) else rows.data
        cells[~(np.abs(cells) < _MAX_KNOT)] = 0
        sums, squares = sums + rows.sum(axis=0), squares + (rows * rows).sum(axis=0)
        products = products + rows.T @ centred[start : start + height]
    spread = np.maximum(squares - sums**2 / n, 1e-12 * squares + np.finfo(float).tiny)
    merit = np.square(products).max(axis=1) / spread
    return np.sort(columns[np.argsort(-merit, kind="stable")[:MAX_COLUMNS]])


def _knots(values: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return about `count` knots at quantiles of the finite values, and the rising channel at each.

    However often a value repeats, it takes up one piece at most.
    """
    values = values[np.isfinite(values)].astype(np.float64).clip(-_MAX_KNOT, _MAX_KNOT)
    distinct, counts = np.unique(values, return_counts=True)
    if len(distinct) < 2:  # Only its gaps can tell anything.
        return np.array([0.0, 1.0]), np.zeros(2)
    chosen = np.arange(len(distinct))
    if len(distinct) > count:
        ends = np.array(_TAIL_KNOTS) / (count - 1)
        levels = np.r_[np.linspace(0, 1, count), ends, 1 - ends]
        capped = np.cumsum(np.minimum(counts, len(values) // count))
        chosen = np.unique(np.searchsorted(capped, levels * capped[-1]))
    knots = distinct[chosen]
    if len(knots) == 2:
        return knots, np.array([0.0, 1.0])

    def standardized(line: np.ndarray) -> np.ndarray:
        mean = line @ counts / len(values)
        return (line - mean) / np.sqrt((line - mean) ** 2 @ counts / len(values))

    # The channel is halfway between the rank and a softly clipped z-score that ignores outliers.
    ranks, trim = np.cumsum(counts) - counts / 2, len(values) * _TAIL_KNOTS[1] / _KNOTS
    low, high = np.searchsorted(np.cumsum(counts), [trim, len(values) - trim])
    z = standardized(np.clip(distinct, distinct[low], distinct[high]) if low < high else ranks)
    rising = standardized(standardized(z / np.sqrt(1 + z * z / 9)) + standardized(ranks))
    return knots, rising[chosen]
