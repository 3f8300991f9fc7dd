"""The features by which each column is tested: fitted to a sample of rows, then summed over bins.

A number or a date is replaced by its rank u among the column's values, from 0 to 1. Its features
are the normal score of u, the square of that, and cos(πku) for k from 3, which see ever finer
changes of shape. The last feature marks a missing cell. Ranks are known only to one of `N_BUCKETS`
quantiles, so the features are looked up in a small table.

A category arrives as a hash of its text, and its features are indicators: one for each common
category, one for each of a few buckets that the others are hashed into, one for a missing cell, and
one for all those buckets together. The sample alone decides which categories are common, so one
that the schema has never seen is treated like any other rare one.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy.special import ndtri

from qrff_dask.errors import InputError, one_of
from qrff_dask.maps.saving import State, saved_array
from qrff_dask.native.quantiles import N_BUCKETS, N_FEATURES, SCALE, add_features, find_buckets

NUMBER = "number"
DATE = "date"
CATEGORY = "category"

Name = str | int

_MAX_COMMON_CATEGORIES = 1000
_N_HASH_BUCKETS = 16  # Rare categories are spread over several, so that a new one stands out.
_N_EXTRA_INDICATORS = _N_HASH_BUCKETS + 2
_FLOAT64_NOISE = 1e-12  # Numbers this close, as 0.1 + 0.2 and 0.3 are, differ only by rounding.
_MIN_BIN_LIMIT = 128  # However many features there are, this many bins are allowed.


class Quantiles(NamedTuple):
    """The quantile buckets of the columns of numbers and dates, with a row for each column.

    `edges` lie between the buckets, and the unused ones are infinite. `tables` holds the features
    of each bucket, and last those of a missing cell.
    """

    edges: np.ndarray
    tables: np.ndarray
    medians: np.ndarray

    @classmethod
    def from_sample(cls, sample: np.ndarray) -> Self:
        """Fit the buckets to the finite cells of a sample of rows."""
        d = sample.shape[1]
        edges, medians = np.full((d, N_BUCKETS - 1), np.inf), np.zeros(d)
        shares = np.full((d, N_BUCKETS), 1 / N_BUCKETS)
        for column, ordered in enumerate(np.sort(np.ascontiguousarray(sample.T), axis=1)):
            if len(ordered := ordered[np.isfinite(ordered)]):
                found = _bucket_edges(ordered)
                edges[column, : len(found)], medians[column] = found, ordered[len(ordered) // 2]
                below = np.searchsorted(ordered, edges[column])
                shares[column] = np.diff(below, prepend=0, append=len(ordered)) / len(ordered)
        return cls(edges, _feature_tables(shares), medians)


def _bucket_edges(ordered: np.ndarray) -> np.ndarray:
    """Return the quantiles of sorted values. A value that spans several gets its own bucket."""
    quantiles = ordered[np.arange(1, N_BUCKETS) * len(ordered) // N_BUCKETS]
    distinct, counts = np.unique(quantiles, return_counts=True)
    return np.union1d(distinct, np.nextafter(distinct[counts > 1], np.inf))


def _edges_for_float32(edges: np.ndarray) -> np.ndarray:
    """Move one column's edges so that a value and its float32 copy fall into the same bucket.

    Otherwise 9.99 would rank apart from its copy, and a column of such prices would seem to have
    changed. The edges stay as they are if float32 is too coarse to tell the column's values apart.
    """
    finite = edges[np.isfinite(edges)]
    # The edge that closes the bucket of a single value is the next float after that value.
    closes = finite == np.nextafter(np.r_[np.nan, finite[:-1]], np.inf)
    values = finite[~closes]
    with np.errstate(over="ignore"):
        rounded, single = values.astype(np.float32), finite.astype(np.float32)
    merges = (np.diff(rounded) == 0) & (np.diff(values) > _FLOAT64_NOISE * abs(values[1:]))
    is_one_code = len(values) == 1 and values[0].is_integer()  # The next code may round to it.
    if merges.any() or is_one_code or not np.isfinite(single).all():
        return edges
    single[closes] = np.nextafter(single[closes], np.float32(np.inf))
    # The least value that rounds to an edge lies halfway to the float32 below it, or just above.
    halfway = (np.nextafter(single, np.float32(-np.inf)).astype(float) + single) / 2
    least = np.where(halfway.astype(np.float32) == single, halfway, np.nextafter(halfway, np.inf))
    return np.r_[np.sort(least), edges[len(finite) :]]


def _feature_tables(shares: np.ndarray) -> np.ndarray:
    """Return the centred features of each bucket's middle rank, given its share of the cells."""
    u = np.clip(shares.cumsum(axis=1) - shares / 2, 0.5 / N_BUCKETS, 1 - 0.5 / N_BUCKETS)
    features = np.cos(np.pi * u[..., None] * np.arange(1, N_FEATURES))
    # These two replace cos(πu) and cos(2πu), which see less of a change in the tails.
    features[..., 0] = ndtri(u)
    features[..., 1] = features[..., 0] ** 2
    features -= shares[:, None] @ features
    largest = np.abs(features).max(axis=1, keepdims=True)
    tables = np.zeros((len(shares), N_BUCKETS + 1, N_FEATURES), np.int16)
    tables[:, :-1, :-1] = np.rint(features * (SCALE / np.maximum(largest, 1 / SCALE)))
    tables[:, -1, -1] = SCALE
    return tables


def _common_categories(cells: np.ndarray) -> np.ndarray:
    """Return the sorted hashes of the most frequent categories that occur more than once."""
    distinct, counts = np.unique(cells[~np.isnan(cells)], return_counts=True)
    frequent = np.argsort(-counts, kind="stable")[:_MAX_COMMON_CATEGORIES]
    return np.sort(distinct[frequent[counts[frequent] > 1]])


def _count_categories(
    cells: np.ndarray, common: np.ndarray, bins: np.ndarray, n_bins: int
) -> np.ndarray:
    """Return the sums of one column's indicators, with a row for each bin."""
    width = len(common) + _N_EXTRA_INDICATORS
    hashed = np.nan_to_num(cells).astype(int) % _N_HASH_BUCKETS
    uncommon = len(common) + np.where(np.isnan(cells), _N_HASH_BUCKETS, hashed)
    indices = np.searchsorted(common, cells)
    indices = np.where(np.append(common, np.nan)[indices] == cells, indices, uncommon)
    counts = np.bincount(bins.astype(int) * width + indices, minlength=n_bins * width)
    counts = counts.reshape(n_bins, width)
    counts[:, -1] = counts[:, len(common) : -2].sum(axis=1)
    return counts


class ColumnSums(NamedTuple):
    """The sums of the columns' features over `n` rows, in units of 1 / `SCALE`.

    `sums` is int64 of shape (bins + 1, features), with the leftover rows last. `counts` has the
    number of cells in each bucket of each numeric column.
    """

    n: int
    sums: np.ndarray
    counts: np.ndarray

    def merged(self, other: Self) -> Self:
        return type(self)(self.n + other.n, self.sums + other.sums, self.counts + other.counts)


@dataclass(frozen=True, eq=False)
class ColumnFeatures:
    """The features of all columns side by side: first the numeric ones', then the categorical.

    `quantiles` describes the numeric columns, which include dates. `known` has the common
    categories of each categorical column.
    """

    names: tuple[Name, ...]
    kinds: tuple[str, ...]
    quantiles: Quantiles
    known: tuple[np.ndarray, ...]

    @classmethod
    def from_sample(cls, sample: np.ndarray, names: Sequence[Name], kinds: Sequence[str]) -> Self:
        categorical = np.array(kinds) == CATEGORY
        quantiles = Quantiles.from_sample(sample[:, ~categorical])
        known = tuple(map(_common_categories, sample[:, categorical].T))
        return cls(tuple(names), tuple(kinds), quantiles, known)

    @cached_property
    def numeric(self) -> list[int]:
        return [column for column, kind in enumerate(self.kinds) if kind != CATEGORY]

    @cached_property
    def categorical(self) -> list[int]:
        return [column for column, kind in enumerate(self.kinds) if kind == CATEGORY]

    @cached_property
    def slices(self) -> dict[int, slice]:
        """The slice of the features that belongs to each column."""
        widths = [N_FEATURES] * len(self.numeric)
        widths += [len(common) + _N_EXTRA_INDICATORS for common in self.known]
        slices = itertools.starmap(slice, itertools.pairwise([0, *itertools.accumulate(widths)]))
        return dict(zip(self.numeric + self.categorical, slices, strict=True))

    @cached_property
    def _search_edges(self) -> np.ndarray:
        edges = self.quantiles.edges.copy()
        for index, column in enumerate(self.numeric):
            if self.kinds[column] == NUMBER:
                edges[index] = _edges_for_float32(edges[index])
        return edges

    @property
    def width(self) -> int:
        return max(span.stop for span in self.slices.values())

    def sum_by_bin(
        self, cells: np.ndarray, order: np.ndarray, bins: np.ndarray, n_bins: int
    ) -> ColumnSums:
        """Sum the features of the rows listed in `order`, which must be sorted by their `bins`."""
        if cells.shape[1:] != (len(self.names),):
            raise InputError(
                f"A block of X has shape {cells.shape}, but every row must have "
                f"{len(self.names):,} columns. Correct the input or its declared shape."
            )
        sums = np.zeros((n_bins, self.width), np.int64)
        numbers = cells[:, self.numeric] if self.categorical else cells
        buckets = find_buckets(numbers, self._search_edges)
        counts = add_features(buckets, order, bins, self.quantiles.tables, sums)
        for column, common in zip(self.categorical, self.known, strict=True):
            indicators = _count_categories(cells[order, column], common, bins[order], n_bins)
            sums[:, self.slices[column]] = SCALE * indicators
        return ColumnSums(len(order), sums, counts)

    def state(self) -> State:
        return {
            "column_names": list(self.names),
            "column_kinds": list(self.kinds),
            "column_categories": [common.tolist() for common in self.known],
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
            edges=saved_array(state, "column_edges", np.float64, d, N_BUCKETS - 1),
            tables=saved_array(state, "column_tables", np.int16, d, N_BUCKETS + 1, N_FEATURES),
            medians=saved_array(state, "column_medians", np.float64, d),
        )
        return cls(names, kinds, quantiles, known)


def bin_limit(features: ColumnFeatures | None, max_entries: int, max_bins: int) -> int:
    """Return how many bins hold about `max_entries` sums, as a power of two up to `max_bins`."""
    n_bins = max(_MIN_BIN_LIMIT, max_entries // features.width) if features else max_bins
    return min(max_bins, 1 << (n_bins.bit_length() - 1))
