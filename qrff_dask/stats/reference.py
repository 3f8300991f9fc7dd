"""A small summary of a sample, against which new batches are tested without reading it again."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from qrff_dask.aliases import Data, Description, Seed
from qrff_dask.data.dataset import Dataset, take_data
from qrff_dask.encoders.base import Encoder
from qrff_dask.encoders.choice import encoder_for, recipe_of
from qrff_dask.engine.jobs import job
from qrff_dask.errors import InputError, flag, whole_number
from qrff_dask.formatting import Described
from qrff_dask.maps.feature_map import FeatureMap, map_of
from qrff_dask.maps.saving import State, saved_array
from qrff_dask.native.hashing import seed_of
from qrff_dask.native.quantiles import N_BUCKETS
from qrff_dask.passes.features import Source
from qrff_dask.stats.binning import BinPlan, BinSums, LazySample, prepare_raw_samples, sum_bins
from qrff_dask.stats.columns.cells import drawn_rows
from qrff_dask.stats.columns.features import ColumnFeatures, ColumnSums, bin_limit
from qrff_dask.store.handle import CodeStore
from qrff_dask.store.models import Saveable
from qrff_dask.store.read.summary import summarize_encoder

# These two define the bins of saved references, so they must not change.
_BINS_PER_SIZE = 512
_MIN_BINS = 32  # The bins' size doubles for as long as the rows fill this many.

_MAX_COLUMN_ENTRIES = 2**19  # This bounds the columns' sums in the bins of each size.

# The rows that the columns' features are fitted to cannot also be permuted, or the level would not
# be exact. An eighth of the rows are reserved for this, or in a small sample up to a third.
_RESERVED_SHARE = 1 / 8
_MAX_RESERVED_SHARE = 1 / 3
_MIN_RESERVED_ROWS = 128

STORE_HAS_NO_COLUMNS = (
    "A store holds codes alone, which cannot tell the columns apart. Make a reference from the raw "
    "rows, Reference(X), or compare the raw rows or files themselves."
)
ONLY_WIDE_COLUMNS = (
    "Every column has too many categories to be tested on its own. Set by_column=False."
)
STORE_HAS_AN_ENCODER = "A store brings its own encoder, so leave out encoder=."


@dataclass(frozen=True, eq=False)
class Summary:
    """A sample's feature sums, from which bins of every size 1, 2, 4, … can be made.

    A test needs bins of one size in both samples, and that size depends on the batch, which is not
    known yet. So `totals` has the sums between the edges of the first 512 bins of every size. The
    columns' sums, if there are any, have the first `column_bins` of every size.
    """

    totals: BinSums
    features: ColumnFeatures | None = None
    column_bins: int = _BINS_PER_SIZE

    @property
    def n(self) -> int:
        return self.totals.n

    def in_bins_of(self, size: int, by_column: bool) -> BinSums:
        """Return the sums of bins of `size` rows, which must be a power of two."""
        edges = _nested_edges(self.n)
        columns = self.totals.columns if by_column else None
        if columns:
            column_edges = _nested_edges(columns.n, self.column_bins)
            wanted = column_edges[column_edges % size == 0][: self.column_bins]
            columns = columns._replace(sums=_join_bins(columns.sums, column_edges, wanted))
        else:
            wanted = edges[edges % size == 0][:_BINS_PER_SIZE]
        sums = _join_bins(self.totals.sums[0], edges, wanted)
        return BinSums(n=self.n, sums=sums[None], squares=self.totals.squares, columns=columns)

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
    def from_state(cls, state: State, n_components: int) -> Self:
        n = whole_number("rows", state["rows"], 1)
        sums = saved_array(state, "sums", np.float64, len(_nested_edges(n)) + 1, n_components)[None]
        if "column_sums" not in state:
            return cls(BinSums(n, sums, float(state["squares"])))
        features = ColumnFeatures.from_state(state)
        rows = whole_number("column_rows", state["column_rows"], 1, n)
        column_bins = whole_number("column_bins", state["column_bins"], 1, _BINS_PER_SIZE)
        n_bins, d = len(_nested_edges(rows, column_bins)) + 1, len(features.numeric)
        columns = ColumnSums(
            n=rows,
            sums=saved_array(state, "column_sums", np.int64, n_bins, features.width),
            counts=saved_array(state, "column_counts", np.int64, d, N_BUCKETS + 1),
        )
        return cls(BinSums(n, sums, float(state["squares"]), columns), features, column_bins)


class Reference(Saveable, Described):
    """A summary of a sample, which `mmd` and `mmd_test` take in its place.

    The sample is read now and never again, so each new batch costs only its own rows. Keep the
    summary with `save`, and get it back with `load_model`.

    Parameters
    ----------
    store : CodeStore, array, frame or table
        The sample: a store of codes, or raw rows.
    random_state : int, Generator, RandomState or None, default=0
        The seed by which the rows are assigned to bins, and that of the default encoder.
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
        layout = recipe_of(encoder).layout
        only_wide = layout is not None and not layout.count
        by_column = (raw and not only_wide) if by_column is None else flag("by_column", by_column)
        if by_column and only_wide:
            raise InputError(ONLY_WIDE_COLUMNS)
        if raw:
            data = take_data(store, layout=layout, own_targets=False)
            if layout is None:
                data.require_X()
            reserved = _reserved_rows(data, seed) if by_column else None
            (sample,), features = prepare_raw_samples([data], encoder, seed, reserved)
        elif by_column:
            raise InputError(STORE_HAS_NO_COLUMNS)
        elif encoder is not None:
            raise InputError(STORE_HAS_AN_ENCODER)
        else:
            sample, features, reserved = LazySample(Source.of(store, map_of(store))), None, None

        plan = BinPlan(_nested_edges(sample.n))
        column_bins = bin_limit(features, _MAX_COLUMN_ENTRIES, _BINS_PER_SIZE)
        if reserved is not None:
            column_edges = _nested_edges(sample.n - len(reserved), column_bins)
            plan = BinPlan(plan.edges, features, column_edges, reserved)
        (totals,) = sum_bins([(sample, plan)], seed, coders=(), squares=True)
        self._set_contents(sample.source.map, Summary(totals, features, column_bins))

    def _set_contents(self, fitted: FeatureMap, summary: Summary) -> None:
        self._map, self._summary, self.encoder = fitted, summary, encoder_for(fitted)

    def __len__(self) -> int:
        return self._summary.n

    def _description(self) -> Description:
        state, features = dict(self._map.state), self._summary.features
        fields = {"model": "Reference", "rows": len(self), **summarize_encoder(state)}
        return fields | ({"summarized_columns": list(features.names)} if features else {})

    def _saved(self) -> State:
        return self._summary.state()

    @classmethod
    def _restored(cls, fitted: FeatureMap, state: State) -> Self:
        self = cls.__new__(cls)
        self._set_contents(fitted, Summary.from_state(state, fitted.coder.n_components))
        return self


def summary_of(reference: Reference) -> Summary:
    return reference._summary  # noqa: SLF001  (the one way into a public class)


def _reserved_rows(data: Dataset, seed: int) -> np.ndarray:
    """Return the indices of the rows to which the columns' features are fitted."""
    n = len(data.X)
    n_reserved = max(_RESERVED_SHARE * n, min(_MAX_RESERVED_SHARE * n, _MIN_RESERVED_ROWS))
    return drawn_rows(n, int(n_reserved), data.layout, seed)


def _nested_edges(n: int, bins_per_size: int = _BINS_PER_SIZE) -> np.ndarray:
    """Return the sorted edges of the first bins of every size 1, 2, 4, … among `n` rows."""
    sizes = 2 ** np.arange(max(1, n // _MIN_BINS).bit_length())
    edges = np.unique(np.outer(sizes, np.arange(1, bins_per_size + 1)))
    return edges[edges <= n]


def _join_bins(sums: np.ndarray, edges: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Add the sums of the bins that end at `edges` up to those of bins that end at `wanted`."""
    return np.add.reduceat(sums, np.r_[0, np.searchsorted(edges, wanted) + 1])
