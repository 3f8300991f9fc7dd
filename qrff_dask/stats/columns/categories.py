"""A column of categories: how often each occurs, how often any other does, and how often none.

A cell is a hash of its text. Which categories count on their own is settled by the sample alone,
so that one which a schema has never seen is treated like any other rare one.
"""

import numpy as np

_MOST_KNOWN = 1000
_HASHED = 16
"""The other categories are spread over this many buckets, so that a new one stands out."""

EXTRA_FEATURES = _HASHED + 2
"""After the known categories: the hashed buckets, the missing cells, and all hashed together."""


def known_among(sample: np.ndarray) -> np.ndarray:
    """The commonest of the cells that recur, in order."""
    distinct, counts = np.unique(sample[~np.isnan(sample)], return_counts=True)
    commonest = np.argsort(-counts, kind="stable")[:_MOST_KNOWN]
    return np.sort(distinct[commonest[counts[commonest] > 1]])


def count_by_bin(cells: np.ndarray, known: np.ndarray, bins: np.ndarray, n_bins: int) -> np.ndarray:
    """(n_bins, len(known) + EXTRA_FEATURES)."""
    missing, width = np.isnan(cells), len(known) + EXTRA_FEATURES
    places = np.searchsorted(known, cells)
    others = len(known) + np.where(missing, _HASHED, np.nan_to_num(cells).astype(int) % _HASHED)
    places = np.where(np.append(known, np.nan)[places] == cells, places, others)
    counts = np.bincount(bins.astype(int) * width + places, minlength=n_bins * width)
    counts = counts.reshape(n_bins, width)
    counts[:, -1] = counts[:, len(known) : -2].sum(axis=1)
    return counts


def spans(width: int) -> list[tuple[int, int]]:
    """The features that each statistic takes: every bucket together, and then each alone."""
    return [(0, width - 1), *((place, place + 1) for place in range(width))]
