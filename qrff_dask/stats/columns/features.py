"""The features of every column, side by side: drawn from a sample, then summed over bins."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from qrff_dask.errors import InputError, one_of
from qrff_dask.maps.saving import State, saved_array
from qrff_dask.native.quantiles import BUCKETS, FEATURES, UNIT, add_buckets, buckets_of
from qrff_dask.stats.columns import categories
from qrff_dask.stats.columns.numbers import Quantiles, quantiles_of

NUMBER, DATE, CATEGORY = "number", "date", "category"

Name = str | int


class ColumnSums(NamedTuple):
    """Of `n` rows. `sums` is int64 (bins + 1, features), and the last bin holds the rows left over.

    `counts` has the cells in each bucket of each column of numbers.
    """

    n: int
    sums: np.ndarray
    counts: np.ndarray

    def merged(self, other: Self) -> Self:
        return type(self)(self.n + other.n, self.sums + other.sums, self.counts + other.counts)


@dataclass(frozen=True, eq=False)
class ColumnFeatures:
    """The columns of numbers and dates have their features first, and then those of categories.

    `quantiles` describes the former. `known` has the cells that each of the latter counts apart.
    """

    names: tuple[Name, ...]
    kinds: tuple[str, ...]
    quantiles: Quantiles
    known: tuple[np.ndarray, ...]

    @classmethod
    def of(cls, sample: np.ndarray, names: Sequence[Name], kinds: Sequence[str]) -> Self:
        worded = np.array(kinds) == CATEGORY
        known = tuple(map(categories.known_among, sample[:, worded].T))
        return cls(tuple(names), tuple(kinds), quantiles_of(sample[:, ~worded]), known)

    @cached_property
    def ranked(self) -> list[int]:
        return [column for column, kind in enumerate(self.kinds) if kind != CATEGORY]

    @cached_property
    def worded(self) -> list[int]:
        return [column for column, kind in enumerate(self.kinds) if kind == CATEGORY]

    @cached_property
    def places(self) -> dict[int, slice]:
        """Where each column's features are."""
        widths = [FEATURES] * len(self.ranked)
        widths += [len(known) + categories.EXTRA_FEATURES for known in self.known]
        spans = itertools.pairwise([0, *itertools.accumulate(widths)])
        return dict(zip(self.ranked + self.worded, itertools.starmap(slice, spans), strict=True))

    @property
    def width(self) -> int:
        return max(place.stop for place in self.places.values())

    def summed(
        self, cells: np.ndarray, order: np.ndarray, bins: np.ndarray, n_bins: int
    ) -> ColumnSums:
        """Of the rows in `order`, which is sorted by their `bins`."""
        if cells.shape[1:] != (len(self.names),):
            raise InputError(
                f"A block of X has shape {cells.shape}, but every row must have "
                f"{len(self.names):,} columns. Correct the input or its declared shape."
            )
        sums, (edges, tables, _) = np.zeros((n_bins, self.width), np.int64), self.quantiles
        numbers = cells[:, self.ranked] if self.worded else cells
        counts = add_buckets(buckets_of(numbers, edges), order, bins, tables, sums)
        for column, known in zip(self.worded, self.known, strict=True):
            found = categories.count_by_bin(cells[order, column], known, bins[order], n_bins)
            sums[:, self.places[column]] = UNIT * found
        return ColumnSums(len(order), sums, counts)

    def state(self) -> State:
        return {
            "column_names": list(self.names),
            "column_kinds": list(self.kinds),
            "column_categories": [known.tolist() for known in self.known],
            **{f"column_{name}": array for name, array in self.quantiles._asdict().items()},
        }

    @classmethod
    def from_state(cls, state: State) -> Self:
        kinds = tuple(one_of("kind", k, (NUMBER, DATE, CATEGORY)) for k in state["column_kinds"])
        names, d = tuple(state["column_names"]), len(kinds) - kinds.count(CATEGORY)
        known = tuple(np.array(cells, np.float64) for cells in state["column_categories"])
        if not len(names) == len(kinds) == d + len(known):
            raise ValueError("the columns' names, kinds and categories do not match")
        quantiles = Quantiles(
            edges=saved_array(state, "column_edges", np.float64, d, BUCKETS - 1),
            tables=saved_array(state, "column_tables", np.int16, d, BUCKETS + 1, FEATURES),
            medians=saved_array(state, "column_medians", np.float64, d),
        )
        return cls(names, kinds, quantiles, known)
