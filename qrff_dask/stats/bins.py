"""One pass that deals a sample's rows into random bins and keeps each bin's feature sum."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Self

import numpy as np

from qrff_dask.aliases import Data
from qrff_dask.engine.events import Stage
from qrff_dask.engine.rows import Rows, graph_over
from qrff_dask.engine.scheduler import resources, share
from qrff_dask.maps.coder import Coder, Decoder
from qrff_dask.native.hashing import shuffled_places
from qrff_dask.passes.features import Source
from qrff_dask.stats.columns.cells import dense_cells, filled
from qrff_dask.stats.columns.features import ColumnFeatures, ColumnSums
from qrff_dask.store.write.activity import publishing

_ROW_BY_ROW = 1024  # Up to this many rows in all, every row is a bin.
_FEWEST_BINS = 64  # Of the smaller sample. The columns' tests reach further into their tails.
_FEWEST_BINS_BY_COLUMN = 128
MOST_BINS = 1024  # Of the larger.
_LEAST_LIMIT = 128


def bin_size(n_a: int, n_b: int, most: int = MOST_BINS, by_column: bool = False) -> int:
    if n_a + n_b <= _ROW_BY_ROW and max(n_a, n_b) <= most:
        return 1
    fewest = min(_FEWEST_BINS_BY_COLUMN, most // 2) if by_column else _FEWEST_BINS
    return max(1, min(n_a, n_b) // fewest)


def bins_within(entries: int, features: ColumnFeatures, most: int) -> int:
    """A power of two of bins, at most `most`, whose column sums have about this many entries."""
    return min(most, 1 << max(_LEAST_LIMIT, entries // features.width).bit_length() - 1)


def equal_edges(n: int, size: int, most: int = MOST_BINS) -> np.ndarray:
    """Where bins of one size end. The rows beyond the last stay with their own sample."""
    return size * np.arange(1, min(n // size, most) + 1)


@dataclass(frozen=True)
class Binned:
    """`sums` is float64 (kernels, bins + 1, p); the last bin holds the rows left over.

    `squares` is the sum of the rows' squared lengths, where it was asked for.
    """

    n: int
    sums: np.ndarray
    squares: float = 0.0
    columns: ColumnSums | None = None

    def merged(self, other: Self) -> Self:
        return type(self)(
            n=self.n + other.n,
            sums=self.sums + other.sums,
            squares=self.squares + other.squares,
            columns=self.columns and other.columns and self.columns.merged(other.columns),
        )

    @property
    def mean(self) -> np.ndarray:
        return self.sums.sum(axis=1) / self.n


@dataclass(frozen=True, eq=False, kw_only=True)
class Dealing:
    """How a sample is dealt: its rows take random places, and bins of places end at `edges`.

    With `features`, the columns are summed too, in bins that end at `column_edges`. The rows set
    `apart`, in order, take the last places and are left out of those sums.
    """

    edges: np.ndarray
    features: ColumnFeatures | None = None
    column_edges: np.ndarray | None = None
    apart: np.ndarray = field(default_factory=lambda: np.empty(0, np.int64))

    def places(self, rows: np.ndarray, n: int, seed: int) -> np.ndarray:
        if not len(self.apart):
            return shuffled_places(rows, n, seed)
        earlier, dealt = np.searchsorted(self.apart, rows), ~np.isin(rows, self.apart)
        places = n - len(self.apart) + earlier
        places[dealt] = shuffled_places((rows - earlier)[dealt], n - len(self.apart), seed)
        return places


class Unread(NamedTuple):
    """A sample's rows or codes, and where it is a table whose columns count, its own `cells`."""

    source: Source
    cells: Rows | None = None

    @property
    def n(self) -> int:
        return len(self.source.rows)


class _Work(NamedTuple):
    """What all the blocks of a sample have in common. `coders` is empty for a store's codes."""

    dealing: Dealing
    decoder: Decoder
    coders: Sequence[Coder]
    n: int
    seed: int
    squares: bool


def bin_samples(
    samples: Sequence[tuple[Unread, Dealing]],
    seed: int,
    coders: Sequence[Coder] = (),
    squares: bool = False,
) -> list[Binned]:
    """Raw rows are encoded by each of `coders`, or by their own."""
    inputs = [rows for (source, cells), _ in samples for rows in (source.rows, cells) if rows]
    graph, totals = graph_over(*inputs), []
    for index, ((source, cells), dealing) in enumerate(samples):
        work = _Work(
            dealing=dealing,
            decoder=source.decoder,
            coders=() if source.store is not None else coders or [source.map.coder],
            n=len(source.rows),
            seed=2 * seed + index,
            squares=squares,
        )
        shared = share(work)
        calls = [
            (size, (data, cells and cells.piece(first, first + size), first, shared))
            for size, first, data in source.rows.blocks(source.block_height())
        ]
        totals.append(graph.fold(_bin, calls, Binned.merged, resources().threads))
    total = sum(sample.n for sample, _ in samples)
    with publishing(samples[0][0].source.location), Stage("MMD", total) as stage:
        return graph.compute(totals, stage)


def _bin(block: Data, cells: np.ndarray | None, first: int, work: _Work) -> Binned:
    dealing, height = work.dealing, block.shape[0]
    places = np.arange(first, first + height)
    if len(dealing.edges):
        places = dealing.places(places, work.n, work.seed)
    bins = np.searchsorted(dealing.edges, places, side="right").astype(np.uint16)
    order, columns = np.argsort(bins, kind="stable"), None

    if (features := dealing.features) and (edges := dealing.column_edges) is not None:
        # These edges are among the others, so the same order sorts their bins.
        coarse = np.array(np.searchsorted(edges, np.r_[0, dealing.edges], side="right"), np.uint16)
        dealt = order[places[order] < work.n - len(dealing.apart)]
        own_cells = dense_cells(block) if cells is None else cells
        columns = features.summed(own_cells, dealt, coarse[bins], len(edges) + 1)
        if cells is None:
            block = filled(block, features.quantiles.medians)

    coded = [coder.encode(block, first) for coder in work.coders] or [block]
    sums, squares = np.zeros((len(coded), len(dealing.edges) + 1, work.decoder.n_components)), 0.0
    for codes, own in zip(coded, sums, strict=True):
        squares += work.decoder.add_rows(codes, order, bins, own, work.squares)
    return Binned(height, sums, squares, columns)
