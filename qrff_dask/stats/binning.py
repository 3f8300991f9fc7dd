"""One pass over a sample that assigns its rows to random bins and sums each bin's features.

MMD depends on a sample only through the sum of its rows' features. So a permutation test can
exchange whole bins between the samples in place of single rows, and then needs only the bins' sums,
however many rows there are. These are the cheap permutations of Domingo-Enrich, Dwivedi and Mackey.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import numpy as np

from qrff_dask.aliases import Data
from qrff_dask.data.dataset import Dataset
from qrff_dask.encoders.base import Encoder
from qrff_dask.encoders.choice import recipe_of
from qrff_dask.encoders.quantized import QuantizedRFF
from qrff_dask.engine.events import Stage
from qrff_dask.engine.graph import share_value
from qrff_dask.engine.rows import Rows, graph_over
from qrff_dask.engine.scheduler import resources
from qrff_dask.errors import InputError
from qrff_dask.maps.coder import Coder, Decoder
from qrff_dask.maps.quantizers.public import Phase
from qrff_dask.native.hashing import shuffled_positions
from qrff_dask.native.warps import Warps
from qrff_dask.passes.features import Source
from qrff_dask.stats.columns.cells import cells_of, dense_cells, filled, fit_features, with_medians
from qrff_dask.stats.columns.features import ColumnFeatures, ColumnSums
from qrff_dask.store.write.activity import publishing_progress

DEFAULT_COMPONENTS = 1024
UNFITTED_REMEDY = (
    "Pass one that is fitted, LearnedRFF().fit(X, y), which sees only what predicts y; or a "
    "QuantizedRFF, which sees every column."
)


class LazySample(NamedTuple):
    """A sample of raw rows or stored codes that has not been read yet.

    For a table whose columns are tested, `cells` holds the columns as they were before scaling and
    one-hot encoding. It is None for other raw rows, which are tested as they are.
    """

    source: Source
    cells: Rows | None = None

    @property
    def n(self) -> int:
        return len(self.source.rows)


def prepare_raw_samples(
    samples: Sequence[Dataset], encoder: Encoder | None, seed: int, fit_rows: np.ndarray | None
) -> tuple[list[LazySample], ColumnFeatures | None]:
    """Return the samples under one feature map, and the features for testing their columns.

    An unfitted `encoder` is fitted to the pooled samples. The columns' features are fitted to the
    rows of the pool whose indices are `fit_rows`, which is None if the columns are not tested.
    """
    layout = samples[0].layout
    if encoder is None:
        # In a test by column, no column may outweigh the others through its units. A table has
        # scaled its columns already.
        standardize = fit_rows is not None and not layout.feature_view
        encoder = QuantizedRFF(
            DEFAULT_COMPONENTS, quantizer=Phase(), standardize=standardize, random_state=seed
        )
    recipe = recipe_of(encoder)
    if recipe.learns:
        raise InputError(
            f"A test takes no targets, which a LearnedRFF learns from. {UNFITTED_REMEDY}"
        )
    if fit_rows is None:
        fitted = recipe.map_for(*samples)
        return [LazySample(Source.of(sample, fitted)) for sample in samples], None

    if recipe.layout:
        layout = replace(recipe.layout, names=recipe.layout.names or layout.names)
    cells = [cells_of(sample.without_wide(), layout) for sample in samples]
    pairs = list(zip(samples, cells, strict=True))
    features = fit_features([own or sample.X for sample, own in pairs], fit_rows, layout)
    fitted = recipe.map_for(*(with_medians(sample, features) for sample in samples))
    return [LazySample(Source.of(sample, fitted), own) for sample, own in pairs], features


@dataclass(frozen=True, eq=False)
class BinPlan:
    """The bins of one sample.

    Each row gets a random position from 0 to n − 1, and the bins are the ranges of positions that
    end at `edges`. One more bin takes the leftover rows beyond the last edge.

    If the columns are tested, their `features` are summed too, in the bins that end at
    `column_edges`, which is a subset of `edges`. The rows whose sorted indices are `reserved` take
    the last positions and are left out of those sums.
    """

    edges: np.ndarray
    features: ColumnFeatures | None = None
    column_edges: np.ndarray | None = None
    reserved: np.ndarray = field(default_factory=lambda: np.empty(0, np.int64))

    def positions(self, rows: np.ndarray, n: int, seed: int) -> np.ndarray:
        """Return the positions of the rows with these indices, in a sample of `n` rows."""
        if not len(self.edges):  # There is only one bin, so the order does not matter.
            return rows
        n_shuffled, shuffled = n - len(self.reserved), ~np.isin(rows, self.reserved)
        reserved_before = np.searchsorted(self.reserved, rows)
        positions = n_shuffled + reserved_before
        among_shuffled = (rows - reserved_before)[shuffled]
        positions[shuffled] = shuffled_positions(among_shuffled, n_shuffled, seed)
        return positions


@dataclass(frozen=True)
class BinSums:
    """The sums of the features of `n` rows, bin by bin.

    `sums` is float64 of shape (kernels, bins + 1, components), with the leftover rows last.
    `squares` is the sum of the rows' squared norms, and `columns` holds the sums of the columns'
    features. Both are computed only on request.
    """

    n: int
    sums: np.ndarray
    squares: float = 0.0
    columns: ColumnSums | None = None

    def merged(self, other: Self) -> Self:
        n, sums, squares = self.n + other.n, self.sums + other.sums, self.squares + other.squares
        columns = self.columns and other.columns and self.columns.merged(other.columns)
        return type(self)(n, sums, squares, columns)

    @property
    def mean(self) -> np.ndarray:
        return self.sums.sum(axis=1) / self.n


def sum_bins(
    samples: Sequence[tuple[LazySample, BinPlan]], seed: int, coders: Sequence[Coder], squares: bool
) -> list[BinSums]:
    """Read the samples in one graph, and return the sums of each one's bins.

    Raw rows are encoded once by each of `coders`, or else by the coder of their own map.
    """
    inputs = [rows for (source, cells), _ in samples for rows in (source.rows, cells) if rows]
    graph, totals = graph_over(*inputs), []
    for i, ((source, cells), plan) in enumerate(samples):
        own_coders = () if source.store is not None else coders or [source.map.coder]
        binner = _Binner(plan, source.decoder, own_coders, len(source.rows), 2 * seed + i, squares)
        shared = share_value(binner)
        calls = [
            (size, (shared, data, cells and cells.lazy_slice(first, first + size), first))
            for size, first, data in source.rows.blocks(source.block_height())
        ]
        totals.append(graph.fold(_Binner.sum_block, calls, BinSums.merged, resources().threads))
    n_rows = sum(sample.n for sample, _ in samples)
    with publishing_progress(samples[0][0].source.location), Stage("MMD", n_rows) as stage:
        return graph.compute(totals, stage)


class _Binner(NamedTuple):
    """What the tasks of one sample share. `coders` is empty if the blocks are codes already."""

    plan: BinPlan
    decoder: Decoder
    coders: Sequence[Coder]
    n: int
    seed: int
    squares: bool

    def sum_block(self, block: Data, cells: np.ndarray | None, first_row: int) -> BinSums:
        plan, height = self.plan, block.shape[0]
        positions = plan.positions(np.arange(first_row, first_row + height), self.n, self.seed)
        bins = np.searchsorted(plan.edges, positions, side="right").astype(np.uint16)
        order, columns = np.argsort(bins, kind="stable"), None

        if (features := plan.features) and (edges := plan.column_edges) is not None:
            # The columns' bins are runs of the others, so `order` sorts the rows by them too.
            coarse = np.array(np.searchsorted(edges, np.r_[0, plan.edges], side="right"), np.uint16)
            unreserved = order[positions[order] < self.n - len(plan.reserved)]
            values = dense_cells(block) if cells is None else cells
            columns = features.sum_by_bin(values, unreserved, coarse[bins], len(edges) + 1)
            # Only a learned map takes missing values.
            if cells is None and not isinstance(self.coders[0].columns, Warps):
                block = filled(block, features.quantiles.medians)

        encoded = [coder.encode(block, first_row) for coder in self.coders] or [block]
        sums = np.zeros((len(encoded), len(plan.edges) + 1, self.decoder.n_components))
        squares = 0.0
        for codes, out in zip(encoded, sums, strict=True):
            squares += self.decoder.add_rows(codes, order, bins, out, self.squares)
        return BinSums(height, sums, squares, columns)
