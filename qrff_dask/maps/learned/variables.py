"""A sample's columns as variables: a number with its knots, or a run of one-hot columns."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from qrff_dask.maps.learned.products import ROWS
from qrff_dask.native.hashing import Matrix
from qrff_dask.native.warps import REACH, Warps

MOST_COLUMNS = 2048
_KNOT_ROWS = 2**14
_KNOTS, _FEWEST_KNOTS = 48, 8
_TAILS = (1 / 16, 1 / 4)  # Further knots near both ends, in parts of the end pieces' rows.
_PLACE_STEPS = 1024  # Of a piece, in a uint16 place.
_FREE_CHANNELS = ((32, 3), (128, 1))  # Up to so many variables, so many for each number.
_FEWEST_CHANNELS = ROWS - 1  # With the phases', as many as the compiled products need.
_TILE_ROWS = 1024


class Variable(NamedTuple):
    """A number has one column and its `knots`. A category has its one-hot `columns` and no knots.

    Each has a table with a row for each knot, or one for no category and then one for each.
    `shape` is a number's fixed first channel at its knots.
    """

    columns: list[int]
    knots: np.ndarray | None = None
    shape: np.ndarray | None = None

    @property
    def entries(self) -> int:
        return len(self.columns) + 1 if self.knots is None else len(self.knots)


@dataclass(frozen=True, eq=False)
class Variables:
    """Those of a sample of `count` columns. The v-th has `widths[v]` channels."""

    count: int
    each: list[Variable]
    widths: np.ndarray

    @classmethod
    def of(cls, X: Matrix, targets: np.ndarray) -> "Variables":
        """`targets`, (rows, k), only choose the columns where there are too many."""
        columns = _varying_columns(X, targets)
        few = _dense(X[:: -(-X.shape[0] // _KNOT_ROWS)][:, columns])
        runs = _one_hot_runs(X, columns, ((few == 0) | (few == 1)).all(axis=0))
        free = next((channels for most, channels in _FREE_CHANNELS if len(runs) <= most), 0)
        each, widths = [], []
        for run in runs:
            if len(run) > 1:
                each.append(Variable(columns[run].tolist()))
                widths.append(min(REACH, 1 + int(np.sqrt(len(run) + 2))))
                continue
            column, values = int(columns[run[0]]), few[:, run[0]]
            if values.min() == values.max():  # Only rare rows differ.
                values = _dense(X[:, [column]])[:, 0]
            each.append(_number(column, values, _KNOTS if free else _FEWEST_KNOTS))
            widths.append(1 + min(free, each[-1].entries - 2))
        if not each:  # Every row is the same, so one flat warp stands in.
            each, widths = [Variable([0], np.array([0.0, 1.0]), np.zeros(2))], [1]
        widths[-1] += max(0, _FEWEST_CHANNELS - sum(widths))
        return cls(X.shape[1], each, np.array(widths))

    @cached_property
    def firsts(self) -> np.ndarray:
        """Where each variable's rows start in the joined table. Each ends with a spare one."""
        return np.cumsum([0, *(variable.entries + 1 for variable in self.each)])

    @cached_property
    def channels(self) -> np.ndarray:
        """Where each variable's channels start, and then their number."""
        return np.cumsum([0, *self.widths])

    @cached_property
    def numeric(self) -> np.ndarray:
        return np.array([variable.knots is not None for variable in self.each])

    @cached_property
    def units(self) -> np.ndarray:
        """The table rows that one step of a place stands for."""
        return np.where(self.numeric, 1 / _PLACE_STEPS, 1).astype(np.float32)

    def places(self, X: Matrix) -> np.ndarray:
        """Where each row falls in each variable's table: uint16 (rows, variables)."""
        sizes, count = np.diff(self.firsts), len(self.each)
        table = np.zeros((self.firsts[-1], REACH), np.float32)
        table[:, 0] = np.concatenate(list(map(np.arange, sizes))) / np.repeat(self.units, sizes)
        warps = self._warps(table, np.arange(count + 1))
        places = np.empty((X.shape[0], count), np.uint16)
        for start in range(0, len(places), _TILE_ROWS):
            rows = X[start : start + _TILE_ROWS]
            places[start : start + _TILE_ROWS] = np.rint(warps.tile(rows, 0, rows.shape[0], count))
        return places

    def warps(self, table: np.ndarray) -> Warps:
        """The warps that give raw rows the channels which the joined `table` gives places."""
        return self._warps(table, self.channels)

    def _warps(self, table: np.ndarray, channels: np.ndarray) -> Warps:
        used, into, knots, values = [], [], [], []
        for variable, first, channel in zip(self.each, self.firsts, channels, strict=False):
            own = table[first : first + variable.entries]
            used += variable.columns
            into += [channel] * len(variable.columns)
            if variable.knots is not None:
                knots.append(variable.knots)
                values.append(own)
                continue
            # The first column carries what a row of no category has, and each its own difference.
            knots += [np.array([0.0, 1.0])] * len(variable.columns)
            values += [own[:2], *(np.stack([0 * row, row - own[0]]) for row in own[2:])]
        return Warps(
            count=self.count,
            width=int(channels[-1]),
            used=np.array(used, np.int64),
            channels=np.array(into, np.int64),
            starts=np.cumsum([0, *map(len, knots)]),
            knots=np.concatenate(knots),
            values=np.concatenate(values),
        )


def _dense(X: Matrix) -> np.ndarray:
    return X if isinstance(X, np.ndarray) else X.toarray()


def _varying_columns(X: Matrix, targets: np.ndarray) -> np.ndarray:
    """Of too many, those that are most correlated with a target."""
    columns = np.flatnonzero(_dense(X.min(axis=0)).ravel() < _dense(X.max(axis=0)).ravel())
    if len(columns) <= MOST_COLUMNS:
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
    return np.sort(columns[np.argsort(-merit, kind="stable")[:MOST_COLUMNS]])


def _one_hot_runs(X: Matrix, columns: np.ndarray, likely: np.ndarray) -> list[list[int]]:
    """Positions in `columns`. Neighbours of zeros and ones share a run if no row has two ones."""
    candidates = np.flatnonzero(likely)
    ones = np.empty((len(candidates), X.shape[0]), bool)
    binary = np.ones(len(candidates), bool)
    for start in range(0, X.shape[0], _TILE_ROWS):
        rows = _dense(X[start : start + _TILE_ROWS][:, columns[candidates]])
        ones[:, start : start + _TILE_ROWS] = (is_one := rows == 1).T
        binary &= (is_one | (rows == 0)).all(axis=0)
    marks = {int(place): ones[i] for i, place in enumerate(candidates) if binary[i]}
    runs: list[list[int]] = []
    taken = None
    for place in range(len(columns)):
        mark = marks.get(place)
        if mark is not None and taken is not None and not (mark & taken).any():
            runs[-1].append(place)
            taken = taken | mark
        else:
            runs.append([place])
            taken = mark
    return runs


def _number(column: int, values: np.ndarray, most: int) -> Variable:
    """Knots at quantiles, in which a repeated value counts as one piece at most."""
    distinct, counts = np.unique(values.astype(np.float64), return_counts=True)
    chosen = np.arange(len(distinct))
    if len(distinct) > most:
        ends = np.array(_TAILS) / (most - 1)
        levels = np.r_[np.linspace(0, 1, most), ends, 1 - ends]
        capped = np.cumsum(np.minimum(counts, len(values) // most))
        chosen = np.unique(np.searchsorted(capped, levels * capped[-1]))
    knots = distinct[chosen]
    if len(knots) == 2:
        return Variable([column], knots, np.array([0.0, 1.0]))

    def standardized(line: np.ndarray) -> np.ndarray:
        mean = line @ counts / len(values)
        return (line - mean) / np.sqrt((line - mean) ** 2 @ counts / len(values))

    # Halfway between the rank and a softly clipped z-score that far cells do not set.
    ranks, trim = np.cumsum(counts) - counts / 2, len(values) * _TAILS[1] / _KNOTS
    low, high = np.searchsorted(np.cumsum(counts), [trim, len(values) - trim])
    z = standardized(np.clip(distinct, distinct[low], distinct[high]) if low < high else ranks)
    shape = standardized(standardized(z / np.sqrt(1 + z * z / 9)) + standardized(ranks))
    return Variable([column], knots, shape[chosen])
