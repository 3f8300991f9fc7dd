"""A column of numbers or dates: features of its ranks, and whether a cell is missing."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from qrff_dask.native.quantiles import BUCKETS, FEATURES, UNIT

SPANS = [*((0, stop) for stop in (1, 2, 4, 8, 16, FEATURES - 1)), (FEATURES - 1, FEATURES)]
"""The features that each statistic takes: ever finer ones, and the share of missing cells."""

_PEAKS = 48
PEAKS = np.zeros((FEATURES, _PEAKS))
"""Weights that add the cosines up to a narrow peak, for each of many ranks."""
PEAKS[2:-1] = np.cos(np.pi * np.outer(np.arange(3, FEATURES), np.arange(0.5, _PEAKS) / _PEAKS))


class Quantiles(NamedTuple):
    """For each column: the `edges` of its buckets, their features in `tables`, and its median."""

    edges: np.ndarray
    tables: np.ndarray
    medians: np.ndarray


def quantiles_of(sample: np.ndarray) -> Quantiles:
    """From a sample of rows, which may hold NaN."""
    d = sample.shape[1]
    edges, medians = np.full((d, BUCKETS - 1), np.inf), np.zeros(d)
    shares = np.full((d, BUCKETS), 1 / BUCKETS)
    for column, ordered in enumerate(np.sort(np.ascontiguousarray(sample.T), axis=1)):
        if len(ordered := ordered[np.isfinite(ordered)]):
            found = _edges(ordered)
            edges[column, : len(found)], medians[column] = found, ordered[len(ordered) // 2]
            below = np.searchsorted(ordered, edges[column])
            shares[column] = np.diff(below, prepend=0, append=len(ordered)) / len(ordered)
    return Quantiles(edges, _tables(shares), medians)


def _edges(ordered: np.ndarray) -> np.ndarray:
    """Quantiles. A value that is several of them gets a bucket to itself."""
    quantiles = ordered[np.arange(1, BUCKETS) * len(ordered) // BUCKETS]
    distinct, counts = np.unique(quantiles, return_counts=True)
    return np.union1d(distinct, np.nextafter(distinct[counts > 1], np.inf))


def _tables(shares: np.ndarray) -> np.ndarray:
    """With u a bucket's middle rank: its normal score, that squared, and cos(πku) for k from 3.

    The first two stand in for cos(πu) and cos(2πu), which see less of a change in the tails.
    """
    u = np.clip(shares.cumsum(axis=1) - shares / 2, 0.5 / BUCKETS, 1 - 0.5 / BUCKETS)
    features = np.cos(np.pi * u[..., None] * np.arange(1, FEATURES))
    features[..., 0] = ndtri(u)
    features[..., 1] = features[..., 0] ** 2
    features -= shares[:, None] @ features
    largest = np.abs(features).max(axis=1, keepdims=True)
    tables = np.zeros((len(shares), BUCKETS + 1, FEATURES), np.int16)
    tables[:, :-1, :-1] = np.rint(features * (UNIT / np.maximum(largest, 1 / UNIT)))
    tables[:, -1, -1] = UNIT
    return tables
