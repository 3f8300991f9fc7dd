"""What the test found in one column, with both samples' distributions for a plot."""

import zlib
from typing import NamedTuple

import numpy as np

from qrff_dask.data.dataset import Layout
from qrff_dask.native.quantiles import UNIT
from qrff_dask.stats.columns.features import ColumnFeatures, ColumnSums, Name
from qrff_dask.stats.columns.testing import Verdict


class Finding(NamedTuple):
    """`shares` is (2, buckets + 1): each sample's in every bucket, and last that of missing cells.

    Numbers and dates have `edges` between their buckets, and categories have `labels`.
    """

    name: Name
    kind: str
    pvalue: float
    shares: np.ndarray
    edges: np.ndarray
    labels: list[str]


def findings(
    features: ColumnFeatures, sides: tuple[ColumnSums, ColumnSums], verdict: Verdict, layout: Layout
) -> tuple[Finding, ...]:
    """The most changed column first."""
    totals = np.array([side.sums.sum(axis=0) // UNIT for side in sides])
    rows = np.array([[side.n] for side in sides])
    found: dict[int, tuple[np.ndarray, np.ndarray, list[str]]] = {}
    for index, column in enumerate(features.ranked):
        edges = features.quantiles.edges[index]
        edges = edges[np.isfinite(edges)]
        counts = np.array([side.counts[index] for side in sides])
        found[column] = np.c_[counts[:, : len(edges) + 1], counts[:, -1]] / rows, edges, []
    for column, known in zip(features.worded, features.known, strict=True):
        assert layout.schema
        assert layout.schema.columns
        texts = {zlib.crc32(t.encode()): t for t in layout.schema.columns[column].categories}
        labels = [*(texts.get(int(cell), "(a new one)") for cell in known), "(rare or new)"]
        counts = totals[:, features.places[column]]
        counts = np.c_[counts[:, : len(known)], counts[:, -1], counts[:, -2]]
        found[column] = counts / rows, np.empty(0), labels
    return tuple(
        Finding(features.names[c], features.kinds[c], float(verdict.column_pvalues[c]), *found[c])
        for c in verdict.order
    )
