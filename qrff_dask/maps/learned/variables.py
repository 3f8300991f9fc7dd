"""The columns of a sample as variables, each of which has a table of embeddings.

A category's table has a row for each level. A number's has a row for each of its knots, between
which the embedding is interpolated. The sample is reduced to each row's position in each table.

A table says which of its columns are categories. A bare matrix does not, so there a run of one-hot
columns is recognized by its values.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from qrff_dask.columns.kinds.base import Column
from qrff_dask.columns.kinds.number import Number
from qrff_dask.columns.schema import Schema
from qrff_dask.maps.learned.loops import PRODUCT_ROWS
from qrff_dask.native.hashing import Matrix
from qrff_dask.native.levels import CHANNELS
from qrff_dask.native.warps import Warps

MAX_COLUMNS = 2048
_KNOT_SAMPLE_ROWS = 2**14
_KNOTS = 48
_KNOTS_IF_WIDE = 8
_TAIL_KNOTS = (1 / 16, 1 / 4)  # Further knots cut these shares off the first and the last piece.
_STEPS_PER_PIECE = 1024  # A position between two knots is a uint16 in these steps.
_MIN_CHANNELS = PRODUCT_ROWS - 1  # With the phases, the compiled products need so many.
_TILE_ROWS = 1024

Warp = tuple[int, np.ndarray, np.ndarray]
"""A column, its knots, and the embedding at each knot."""


class Variable(NamedTuple):
    """A number or a category.

    Attributes
    ----------
    features
        Its columns in X, which the finished map reads: one for a number, or one for each level.
    column, knots
        Its column in the sample, and the value there for each row of its table. A run of one-hot
        columns has neither. Row 0 of a category's table is for rows that have none of its levels.
    rising
        A number's first channel at its knots, which is not learned. A category has none.
    """

    features: list[int]
    column: int | None = None
    knots: np.ndarray | None = None
    rising: np.ndarray | None = None

    @property
    def table_rows(self) -> int:
        return len(self.features) + 1 if self.rising is None else len(self.rising)

    def warps(self, table: np.ndarray, of_sample: bool) -> Iterator[Warp]:
        """Yield the warps that look `table` up, for the rows of the sample or for those of X."""
        if self.column is not None and self.knots is not None:
            if of_sample:
                yield self.column, self.knots, table
                return
            if self.rising is not None:
                yield self.features[0], self.knots, table
                return
        # The first one-hot column carries row 0 too, and the others add their difference from it.
        yield self.features[0], np.array([0.0, 1.0]), table[:2]
        for feature, row in zip(self.features[1:], table[2:], strict=True):
            yield feature, np.array([0.0, 1.0]), np.stack([0 * row, row - table[0]])


def compact_columns(block: np.ndarray, schema: Schema) -> np.ndarray:
    """Convert typed columns to float32, for `Variables.from_table`.

    Numbers and times are standardized as in X. A category is its code plus 1, or 0 for a gap.
    """
    # Standardizing a code about a mean of −1 adds 1 to it, and fills its gaps with 0.
    columns = tuple(Number(c.name, mean=-1.0) if c.categories else c for c in schema.columns or ())
    return replace(schema, columns=columns, width=len(columns)).features(block)


@dataclass(frozen=True, eq=False)
class Variables:
    """The variables of an X with `n_features` columns. The v-th has `widths[v]` channels."""

    n_features: int
    each: list[Variable]
    widths: np.ndarray

    @classmethod
    def from_table(cls, values: np.ndarray, columns: Sequence[Column]) -> Self:
        """Make a variable of every column that varies in `values`, from `compact_columns`."""
        starts, found = np.cumsum([0, *(column.width for column in columns)]), []
        for index in np.flatnonzero(values.min(axis=0) < values.max(axis=0)).tolist():
            if not columns[index].categories:
                found.append(Variable([int(starts[index])], index))
            elif len(codes := np.unique(values[values[:, index] > 0, index])):
                features = starts[index] + codes.astype(int) - 1
                found.append(Variable(features.tolist(), index, np.r_[0, codes].astype(float)))
        return cls._with_knots(int(starts[-1]), found, values)

    @classmethod
    def from_matrix(cls, X: Matrix, targets: np.ndarray) -> Self:
        """`targets` are (rows, k). They only choose the columns if there are too many."""
        runs = _one_hot_runs(X, _useful_columns(X, targets))
        found = [Variable(run, run[0] if len(run) == 1 else None) for run in runs]
        return cls._with_knots(X.shape[1], found, X)

    @classmethod
    def _with_knots(cls, n_features: int, found: list[Variable], sample: Matrix) -> Self:
        """Give the numbers their knots, and every variable its channels."""
        # The more variables there are, the fewer learned channels each number can afford.
        learned = 3 if len(found) <= 32 else 1 if len(found) <= 128 else 0
        numbers = [v.column for v in found if v.column is not None and v.knots is None]
        few = dict(zip(numbers, _dense(_thinned(sample)[:, numbers]).T, strict=True))
        each, widths = [], []
        for variable in found:
            if variable.column not in few:
                each.append(variable)
                widths.append(min(CHANNELS, 1 + int(np.sqrt(len(variable.features) + 2))))
                continue
            values = few[variable.column]
            if values.min() == values.max():  # Only rare rows differ.
                values = _dense(sample[:, [variable.column]])[:, 0]
            knots, rising = _knots(values, _KNOTS if learned else _KNOTS_IF_WIDE)
            each.append(variable._replace(knots=knots, rising=rising))
            widths.append(1 + min(learned, len(knots) - 2))
        if not each:  # Every row is the same, so one flat warp stands in.
            each, widths = [Variable([0], 0, np.array([0.0, 1.0]), np.zeros(2))], [1]
        widths[-1] += max(0, _MIN_CHANNELS - sum(widths))
        return cls(n_features, each, np.array(widths))

    @cached_property
    def row_starts(self) -> np.ndarray:
        """Where each variable's rows start in the joined table. Each ends with a spare row."""
        return np.cumsum([0, *(variable.table_rows + 1 for variable in self.each)])

    @cached_property
    def channel_starts(self) -> np.ndarray:
        """Where each variable's channels start, followed by the number of all channels."""
        return np.cumsum([0, *self.widths])

    @cached_property
    def is_number(self) -> np.ndarray:
        return np.array([variable.rising is not None for variable in self.each])

    @cached_property
    def steps(self) -> np.ndarray:
        """The rows of its table that one step of a variable's position stands for."""
        return np.where(self.is_number, 1 / _STEPS_PER_PIECE, 1).astype(np.float32)

    def positions(self, sample: Matrix) -> np.ndarray:
        """Return where each row falls in each variable's table, as uint16 (rows, variables)."""
        # Looking up a table that holds its own positions gives them, in one compiled loop.
        sizes, count = np.diff(self.row_starts), len(self.each)
        table = np.zeros((self.row_starts[-1], CHANNELS), np.float32)
        table[:, 0] = np.concatenate(list(map(np.arange, sizes))) / np.repeat(self.steps, sizes)
        warps = self._warps(table, np.arange(count + 1), of_sample=True)
        positions = np.empty((sample.shape[0], count), np.uint16)
        for start in range(0, len(positions), _TILE_ROWS):
            rows = sample[start : start + _TILE_ROWS]
            positions[start : start + _TILE_ROWS] = np.rint(
                warps.tile(rows, 0, rows.shape[0], count)
            )
        return positions

    def warps(self, table: np.ndarray) -> Warps:
        """Return the warps that give the rows of X their embeddings in the joined `table`."""
        return self._warps(table, self.channel_starts, of_sample=False)

    def _warps(self, table: np.ndarray, channel_starts: np.ndarray, of_sample: bool) -> Warps:
        found = [
            (channel, *warp)
            for variable, row, channel in zip(
                self.each, self.row_starts, channel_starts, strict=False
            )
            for warp in variable.warps(table[row : row + variable.table_rows], of_sample)
        ]
        channels, columns, knots, values = zip(*found, strict=True)
        return Warps(
            count=self.n_features,
            width=int(channel_starts[-1]),
            used=np.array(columns, np.int64),
            channels=np.array(channels, np.int64),
            starts=np.cumsum([0, *map(len, knots)]),
            knots=np.concatenate(knots),
            values=np.concatenate(values),
        )


def _thinned(X: Matrix) -> Matrix:
    return X[:: -(-X.shape[0] // _KNOT_SAMPLE_ROWS)]


def _dense(X: Matrix) -> np.ndarray:
    return X if isinstance(X, np.ndarray) else X.toarray()


def _useful_columns(X: Matrix, targets: np.ndarray) -> np.ndarray:
    """Return the columns that vary. Of too many, keep those most correlated with a target."""
    columns = np.flatnonzero(_dense(X.min(axis=0)).ravel() < _dense(X.max(axis=0)).ravel())
    if len(columns) <= MAX_COLUMNS:
        return columns
    n, centred = X.shape[0], targets - targets.mean(axis=0)
    centred /= np.linalg.norm(centred, axis=0) + np.finfo(np.float32).tiny
    sums, squares, products = 0.0, 0.0, 0.0
    height = max(1, _TILE_ROWS**2 // X.shape[1]) if isinstance(X, np.ndarray) else n
    for start in range(0, n, height):
        rows = X[start : start + height][:, columns].astype(np.float64)
        sums, squares = sums + rows.sum(axis=0), squares + (rows * rows).sum(axis=0)
        products = products + rows.T @ centred[start : start + height]
    merit = np.square(products).max(axis=1) / np.maximum(squares - sums**2 / n, 1e-12 * squares)
    return np.sort(columns[np.argsort(-merit, kind="stable")[:MAX_COLUMNS]])


def _one_hot_runs(X: Matrix, columns: np.ndarray) -> list[list[int]]:
    """Group the columns. Neighbours of zeros and ones share a run if no row has two ones."""
    few = _dense(_thinned(X)[:, columns])
    candidates = columns[((few == 0) | (few == 1)).all(axis=0)]
    ones, is_binary = np.empty((len(candidates), X.shape[0]), bool), np.ones(len(candidates), bool)
    for start in range(0, X.shape[0], _TILE_ROWS):
        rows = _dense(X[start : start + _TILE_ROWS][:, candidates])
        ones[:, start : start + _TILE_ROWS] = (is_one := rows == 1).T
        is_binary &= (is_one | (rows == 0)).all(axis=0)
    masks = {int(column): ones[i] for i, column in enumerate(candidates) if is_binary[i]}
    runs: list[list[int]] = []
    covered = None  # This marks the rows that have a one in the present run.
    for column in columns.tolist():
        mask = masks.get(column)
        if mask is not None and covered is not None and not (mask & covered).any():
            runs[-1].append(column)
            covered = covered | mask
        else:
            runs.append([column])
            covered = mask
    return runs


def _knots(values: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return about `count` knots at quantiles, and the rising channel at each.

    However often a value repeats, it takes up one piece at most.
    """
    distinct, counts = np.unique(values.astype(np.float64), return_counts=True)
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
