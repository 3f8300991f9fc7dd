"""Two samples of any kind brought under one feature map, and dealt into bins."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from qrff_dask.aliases import Data
from qrff_dask.data.dataset import take_data, take_samples
from qrff_dask.encoders.base import Encoder
from qrff_dask.encoders.choice import recipe_of
from qrff_dask.engine.inputs import require_rows
from qrff_dask.errors import InputError
from qrff_dask.maps.coder import Coder
from qrff_dask.maps.feature_map import FeatureMap, map_of
from qrff_dask.passes.features import Source
from qrff_dask.stats import bins
from qrff_dask.stats.bins import Binned, Dealing, Unread
from qrff_dask.stats.columns.cells import cells_of, drawn_rows
from qrff_dask.stats.columns.features import ColumnFeatures
from qrff_dask.stats.raw_samples import prepared
from qrff_dask.stats.reference import NO_COLUMNS, Reference, Summary, summary_of
from qrff_dask.store.handle import CodeStore

_COLUMN_ENTRIES = 2**21  # In the bins of one sample.


@dataclass(frozen=True, eq=False)
class Pair:
    """`features` are the columns', if those are tested."""

    map: FeatureMap
    sides: Sequence[Unread | Summary]
    features: ColumnFeatures | None = None

    @property
    def sizes(self) -> tuple[int, int]:
        return self.sides[0].n, self.sides[1].n

    @property
    def most_bins(self) -> int:
        if self.features is None:
            return bins.MOST_BINS
        return bins.bins_within(_COLUMN_ENTRIES, self.features, bins.MOST_BINS)

    @property
    def bin_size(self) -> int:
        summaries = [side for side in self.sides if isinstance(side, Summary)]
        if not summaries:
            return bins.bin_size(*self.sizes, self.most_bins, by_column=bool(self.features))
        most = summaries[0].column_bins if self.features else bins.MOST_BINS
        return 1 << bins.bin_size(*self.sizes, most).bit_length() - 1

    def binned(
        self, size: int | None, seed: int, coders: Sequence[Coder] = (), squares: bool = False
    ) -> list[Binned]:
        """In bins of `size` rows, or with None only as totals."""
        unread = [(s, self._dealing(s.n, size)) for s in self.sides if isinstance(s, Unread)]
        read = iter(bins.bin_samples(unread, seed, coders, squares) if unread else [])
        return [
            next(read) if isinstance(side, Unread) else side.binned(size or 1, bool(self.features))
            for side in self.sides
        ]

    def _dealing(self, n: int, size: int | None) -> Dealing:
        edges = bins.equal_edges(n, size, self.most_bins) if size else np.empty(0, int)
        return Dealing(edges=edges, features=self.features, column_edges=edges)


def pair_of(a: Data, b: Data, encoder: Encoder | None, seed: int, by_column: bool = False) -> Pair:
    given = recipe_of(encoder).fitted
    if made := [side for side in (a, b) if isinstance(side, CodeStore | Reference)]:
        if encoder is not None and given is None:
            raise InputError("A store brings its own encoder, so leave out encoder=.")
        fitted, features = given or map_of(made[0]), _features_in(made) if by_column else None
        return Pair(fitted, [_side(side, fitted, by_column) for side in (a, b)], features)

    if given is None:
        samples = list(take_samples(a, b))
    else:
        samples = [take_data(side, layout=given.layout, own_targets=False) for side in (a, b)]
    # Drawn from the pool, the columns' features favour neither sample, which keeps the level.
    n = sum(len(sample.X) for sample in samples)
    chosen = drawn_rows(n, n, samples[0].layout, seed) if by_column else None
    sides, features = prepared(samples, encoder, seed, chosen)
    return Pair(sides[0].source.map, sides, features)


def _features_in(made: Sequence[CodeStore | Reference]) -> ColumnFeatures:
    if not isinstance(made[0], Reference) or not isinstance(made[-1], Reference):
        raise InputError(NO_COLUMNS)
    if len(made) > 1:
        raise InputError("by_column needs raw rows on one side, but both samples are references.")
    if (features := summary_of(made[0]).features) is None:
        raise InputError(
            "This reference has no summaries of the columns. Make one from the raw rows, "
            "Reference(X), and not from a store."
        )
    return features


def _side(side: Data, fitted: FeatureMap, by_column: bool) -> Unread | Summary:
    if isinstance(side, Reference):
        if map_of(side).fingerprint != fitted.fingerprint:
            raise InputError(
                "The reference was made by a different encoder. Use one for both samples."
            )
        return summary_of(side)
    if isinstance(side, CodeStore):
        require_rows(len(side))
        return Unread(Source.of(side, fitted))
    data = take_data(side, layout=fitted.layout, own_targets=False)
    return Unread(Source(fitted, data.X), cells_of(data, fitted.layout) if by_column else None)
