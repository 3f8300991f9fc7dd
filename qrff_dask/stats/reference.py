"""A small summary of a sample, against which new batches are tested without reading it again."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from qrff_dask.aliases import Data, Facts, Seed
from qrff_dask.data.dataset import take_data
from qrff_dask.encoders.base import Encoder
from qrff_dask.encoders.choice import encoder_for, recipe_of
from qrff_dask.engine.events import job
from qrff_dask.errors import InputError, flag, whole_number
from qrff_dask.facts import Described
from qrff_dask.maps.feature_map import FeatureMap, map_of
from qrff_dask.maps.saving import State, saved_array
from qrff_dask.native.hashing import seed_of
from qrff_dask.native.quantiles import BUCKETS
from qrff_dask.passes.features import Source
from qrff_dask.stats.bins import Binned, Dealing, Unread, bin_samples, bins_within
from qrff_dask.stats.columns.cells import drawn_rows
from qrff_dask.stats.columns.features import ColumnFeatures, ColumnSums
from qrff_dask.stats.raw_samples import prepared
from qrff_dask.store.format.facts import encoder_facts
from qrff_dask.store.handle import CodeStore
from qrff_dask.store.models import Saveable

_BINS = 512  # Of each size.
_FEWEST_BINS = 32  # Of the largest size.
_COLUMN_ENTRIES = 2**19  # In the bins of each size.

# The rows from which the columns' features are drawn cannot also be permuted, or the level would
# not be exact. They are an eighth, or for a small sample up to a third.
_APART_SHARE, _MOST_APART_SHARE, _ENOUGH_APART = 1 / 8, 1 / 3, 128

NO_COLUMNS = (
    "A store holds codes alone, which cannot tell the columns apart. Make a reference from the raw "
    "rows, Reference(X), or compare the raw rows or files themselves."
)


@dataclass(frozen=True, eq=False)
class Summary:
    """A batch's size is not known in advance, so this has random bins of every size 1, 2, 4, ….

    The first half of a size's bins are pairs of those of the size before. The columns' sums, if
    there are any, have `column_bins` of each size.
    """

    totals: Binned
    features: ColumnFeatures | None = None
    column_bins: int = _BINS

    @property
    def n(self) -> int:
        return self.totals.n

    def binned(self, size: int, by_column: bool = False) -> Binned:
        """Bins of `size` rows, a power of two."""
        edges, columns = _edges(self.n), self.totals.columns if by_column else None
        finer = _edges(columns.n, self.column_bins) if columns else edges
        wanted = finer[finer % size == 0][: self.column_bins if columns else _BINS]
        if columns:
            columns = columns._replace(sums=_coarser(columns.sums, finer, wanted))
        sums = _coarser(self.totals.sums[0], edges, wanted)
        return Binned(n=self.n, sums=sums[None], squares=self.totals.squares, columns=columns)

    def state(self) -> State:
        state: State = {"rows": self.n, "sums": self.totals.sums[0], "squares": self.totals.squares}
        if self.features and (columns := self.totals.columns):
            state |= self.features.state() | {
                "column_rows": columns.n,
                "column_bins": self.column_bins,
                "column_sums": columns.sums,
                "column_counts": columns.counts,
            }
        return state

    @classmethod
    def from_state(cls, state: State, p: int) -> Self:
        n = whole_number("rows", state["rows"], 1)
        sums = saved_array(state, "sums", np.float64, len(_edges(n)) + 1, p)[None]
        if "column_sums" not in state:
            return cls(Binned(n, sums, float(state["squares"])))
        features = ColumnFeatures.from_state(state)
        rows = whole_number("column_rows", state["column_rows"], 1, n)
        most = whole_number("column_bins", state["column_bins"], 1, _BINS)
        height = len(_edges(rows, most)) + 1
        columns = ColumnSums(
            n=rows,
            sums=saved_array(state, "column_sums", np.int64, height, features.width),
            counts=saved_array(state, "column_counts", np.int64, len(features.ranked), BUCKETS + 1),
        )
        return cls(Binned(n, sums, float(state["squares"]), columns), features, most)


class Reference(Saveable, Described):
    """A summary of a sample, which `mmd` and `mmd_test` take in its place.

    The sample is read now and never again, so each new batch costs only its own rows. Keep the
    summary with `save`, and get it back with `load_model`.

    Parameters
    ----------
    store : CodeStore, array, frame or table
        The sample: a store of codes, or raw rows.
    random_state : int, Generator, RandomState or None, default=0
        The seed by which the rows are dealt into bins, and that of the default encoder.
    encoder : QuantizedRFF or LearnedRFF, optional
        For raw rows; the default is that of `mmd_test`. An unfitted one is copied and fitted,
        but a `LearnedRFF` must be fitted.
    by_column : bool, optional
        Whether to summarize each column too, for ``mmd_test(..., by_column=True)``. This takes
        raw rows, for which it is the default.

    Attributes
    ----------
    encoder : QuantizedRFF or LearnedRFF
        The fitted encoder, which new batches go through.

    Examples
    --------
    >>> import numpy as np
    >>> import qrff_dask as qd
    >>> rng = np.random.default_rng(0)
    >>> reference = qd.Reference(rng.normal(size=(2000, 3)))
    >>> batch = rng.normal(size=(300, 3)) * [1, 1, 2]
    >>> qd.mmd_test(reference, batch, by_column=True).column_pvalues[2]
    0.001
    """

    encoder: Encoder

    @job()
    def __init__(
        self,
        store: Data,
        *,
        random_state: Seed = 0,
        encoder: Encoder | None = None,
        by_column: bool | None = None,
    ) -> None:
        seed, raw = seed_of(random_state), not isinstance(store, CodeStore)
        by_column = raw if by_column is None else flag("by_column", by_column)
        if raw:
            self._hold(*_of_rows(store, encoder, by_column, seed))
        elif by_column:
            raise InputError(NO_COLUMNS)
        elif encoder is not None:
            raise InputError("A store brings its own encoder, so leave out encoder=.")
        else:
            sample = Unread(Source.of(store, map_of(store)))
            self._hold(sample.source.map, _summary(sample, seed))

    def _hold(self, fitted: FeatureMap, summary: Summary) -> None:
        self._map, self._summary, self.encoder = fitted, summary, encoder_for(fitted)

    def __len__(self) -> int:
        return self._summary.n

    def _facts(self) -> Facts:
        facts = {"model": "Reference", "rows": len(self), **encoder_facts(dict(self._map.state))}
        features = self._summary.features
        return facts | ({"summarized_columns": list(features.names)} if features else {})

    def _saved(self) -> State:
        return self._summary.state()

    @classmethod
    def _restored(cls, fitted: FeatureMap, state: State) -> Self:
        self = cls.__new__(cls)
        self._hold(fitted, Summary.from_state(state, fitted.coder.n_components))
        return self


def summary_of(reference: Reference) -> Summary:
    return reference._summary  # noqa: SLF001  (the one way into a public class)


def _of_rows(
    X: Data, encoder: Encoder | None, by_column: bool, seed: int
) -> tuple[FeatureMap, Summary]:
    data, apart = take_data(X, layout=recipe_of(encoder).layout, own_targets=False), None
    if by_column:
        n = len(data.X)
        count = max(_APART_SHARE * n, min(_MOST_APART_SHARE * n, _ENOUGH_APART))
        apart = drawn_rows(n, int(count), data.layout, seed)
    (sample,), features = prepared([data], encoder, seed, apart)
    return sample.source.map, _summary(sample, seed, features, apart)


def _summary(
    sample: Unread,
    seed: int,
    features: ColumnFeatures | None = None,
    apart: np.ndarray | None = None,
) -> Summary:
    dealing, most = Dealing(edges=_edges(sample.n)), _BINS
    if features and apart is not None:
        most = bins_within(_COLUMN_ENTRIES, features, _BINS)
        dealing = Dealing(
            edges=dealing.edges,
            features=features,
            column_edges=_edges(sample.n - len(apart), most),
            apart=apart,
        )
    (totals,) = bin_samples([(sample, dealing)], seed, squares=True)
    return Summary(totals, features, most)


def _edges(n: int, most: int = _BINS) -> np.ndarray:
    sizes = 2 ** np.arange(max(1, n // _FEWEST_BINS).bit_length())
    edges = np.unique(np.outer(sizes, np.arange(1, most + 1)))
    return edges[edges <= n]


def _coarser(sums: np.ndarray, edges: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """The sums of bins that end at `edges`, joined into those that end at the `wanted` of them."""
    return np.add.reduceat(sums, np.r_[0, np.searchsorted(edges, wanted) + 1])
