"""One pass that deals a sample's rows into random bins and keeps each bin's feature sum."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from qrff_dask.coding.coder import Coder, Decoder
from qrff_dask.coding.hashing import shuffled_places
from qrff_dask.engine.events import Stage
from qrff_dask.engine.graph import Graph
from qrff_dask.engine.scheduler import resources, share
from qrff_dask.passes.features import Source
from qrff_dask.store.activity import publishing

_ROW_BY_ROW = 1024  # Up to this many rows in all, every row is a bin.
_FEWEST_BINS = 64  # Of the smaller sample.
_MOST_BINS = 1024  # Of the larger.


def bin_size(n_a: int, n_b: int) -> int:
    return 1 if n_a + n_b <= _ROW_BY_ROW else max(1, min(n_a, n_b) // _FEWEST_BINS)


def equal_edges(n: int, size: int) -> np.ndarray:
    """Where bins of one size end. The rows beyond the last stay with their own sample."""
    return size * np.arange(1, min(n // size, _MOST_BINS) + 1)


@dataclass(frozen=True)
class Binned:
    """`sums` is float64 (kernels, bins + 1, p); the last bin holds the rows left over.

    `squares` is the sum of the rows' squared lengths, where it was asked for.
    """

    n: int
    sums: np.ndarray
    squares: float = 0.0

    def __add__(self, other: "Binned") -> "Binned":
        return Binned(self.n + other.n, self.sums + other.sums, self.squares + other.squares)

    @property
    def mean(self) -> np.ndarray:
        return self.sums.sum(axis=1) / self.n


def bin_samples(
    samples: Sequence[tuple[Source, np.ndarray]],
    seed: int,
    coders: Sequence[Coder] = (),
    squares: bool = False,
) -> list[Binned]:
    """Bin each (source, edges). Raw rows are encoded by each of `coders`, or by their own."""
    graph, totals = Graph(*(source.rows.graph for source, _ in samples)), []
    for index, (source, edges) in enumerate(samples):
        n = len(source.rows)
        encoders = None if source.store is not None else share(coders or [source.map.coder])
        shared = share(source.decoder), encoders, edges, n, 2 * seed + index, squares
        blocks = source.rows.blocks(source.block_height())
        calls = [(size, (data, first, *shared)) for size, first, data in blocks]
        totals.append(graph.fold(_bin, calls, Binned.__add__, resources().threads))
    total = sum(len(source.rows) for source, _ in samples)
    with publishing(samples[0][0].location), Stage("MMD", total) as stage:
        return graph.compute(totals, stage)


def _bin(
    block: Any,
    first: int,
    decoder: Decoder,
    coders: Sequence[Coder] | None,
    edges: np.ndarray,
    n: int,
    seed: int,
    squares: bool,
) -> Binned:
    height, p = block.shape[0], decoder.n_components
    bins = np.zeros(height, np.uint16)
    if len(edges):
        places = shuffled_places(np.arange(first, first + height), n, seed)
        bins[:] = np.searchsorted(edges, places, side="right")
    order = np.argsort(bins, kind="stable")
    sums, lengths = np.zeros((len(coders or [block]), len(edges) + 1, p)), 0.0
    for kernel, codes in enumerate([c.encode(block, first) for c in coders] if coders else [block]):
        lengths += decoder.add_rows(codes, order, bins, sums[kernel], squares)
    return Binned(height, sums, lengths)
