"""The maximum mean discrepancy (MMD) of two samples, and the test of whether it is zero.

MMD² is the squared distance between the two samples' mean features. `mmd_test` brings both samples
under one feature map, sums their features in random bins (`binning`), and ranks the observed MMD²
among those of random splits of the bins (`permutation`). It can also test each column (`columns`).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from qrff_dask.aliases import Data, Seed
from qrff_dask.data.dataset import take_data, take_samples
from qrff_dask.encoders.base import Encoder
from qrff_dask.encoders.choice import recipe_of
from qrff_dask.engine.inputs import require_rows
from qrff_dask.engine.jobs import job
from qrff_dask.engine.local import one_blas_thread
from qrff_dask.errors import InputError, flag, real_number, whole_number
from qrff_dask.maps.coder import Coder
from qrff_dask.maps.feature_map import FeatureMap, map_of
from qrff_dask.native.hashing import seed_of
from qrff_dask.passes.features import Source
from qrff_dask.stats.binning import BinPlan, BinSums, LazySample, prepare_raw_samples, sum_bins
from qrff_dask.stats.columns.cells import cells_of, drawn_rows
from qrff_dask.stats.columns.features import ColumnFeatures, bin_limit
from qrff_dask.stats.columns.testing import ColumnResult, column_tests
from qrff_dask.stats.permutation import MeanDifference, joint_test
from qrff_dask.stats.reference import (
    ONLY_WIDE_COLUMNS,
    STORE_HAS_AN_ENCODER,
    STORE_HAS_NO_COLUMNS,
    Reference,
    Summary,
    summary_of,
)
from qrff_dask.stats.result import MMDResult, Workings
from qrff_dask.store.handle import CodeStore

_MAX_PERMUTATIONS = 10**7
_MAX_BANDWIDTHS = 32
_TOLERANCE = 1e-9  # A product that should be a whole number may be rounded to just below it.

_MAX_UNBINNED_ROWS = 1024  # Up to this many rows in all, each row is a bin of its own.
_MIN_BINS = 64  # The smaller sample is cut into at least this many.
_MIN_BINS_BY_COLUMN = 128  # The columns' tests reach further into their distributions' tails.
_MAX_BINS = 1024  # The larger sample's rows beyond this many bins never change sides.
_MAX_COLUMN_ENTRIES = 2**21  # This bounds the columns' sums in the bins of one sample.


@job()
def mmd(a: Data, b: Data, *, unbiased: bool = False, encoder: Encoder | None = None) -> float:
    """Estimate MMD²: the squared distance between the mean decoded rows of two samples.

    Parameters
    ----------
    a, b : CodeStore, Reference, array, frame or table
        The samples, as in `mmd_test`.
    unbiased : bool, default=False
        Whether to leave out each row's product with itself, where the quantization noise sits.
        The estimate can then be negative.
    encoder : QuantizedRFF or LearnedRFF, optional
        As in `mmd_test`.

    Returns
    -------
    float

    Examples
    --------
    >>> import numpy as np
    >>> import qrff_dask as qd
    >>> a, b = np.random.default_rng(0).normal(size=(2, 500, 3))
    >>> qd.mmd(a, b) < 0.01 < qd.mmd(a, b + 1)
    True
    """
    unbiased = flag("unbiased", unbiased)
    pair = _SamplePair.from_inputs(a, b, encoder, 0)
    if unbiased and min(pair.sizes) < 2:
        raise InputError("The unbiased MMD² needs at least 2 rows in each sample, got 1.")
    sums = pair.sum_bins(None, 0, squares=unbiased)
    value = np.sum((sums[0].mean - sums[1].mean) ** 2)
    if unbiased:  # The variance of each sample's mean is what biases the squared distance.
        value -= sum((s.squares / s.n - np.sum(s.mean**2)) / (s.n - 1) for s in sums)
    return float(value)


@job()
def mmd_test(
    a: Data,
    b: Data,
    *,
    n_permutations: int = 999,
    random_state: Seed = 0,
    encoder: Encoder | None = None,
    bandwidths: Sequence[float] | np.ndarray | None = None,
    level: float = 0.05,
    by_column: bool = False,
) -> MMDResult:
    """Test by permutation whether two samples come from one distribution.

    The test reads each sample once. Two raw samples are read once more to fit the encoder, and
    with `by_column` once more for a sample of their rows.

    Parameters
    ----------
    a, b : CodeStore, Reference, array, frame or table
        The samples. Raw rows take the encoder of a store or a reference on the other side.
    n_permutations : int, default=999
        No p-value can be less than ``1 / (n_permutations + 1)``.
    random_state : int, Generator, RandomState or None, default=0
        The seed of the bins, the permutations and the default encoder.
    encoder : QuantizedRFF or LearnedRFF, optional
        For two raw samples; by default 1,024 `Phase` components. An unfitted one is copied and
        fitted to the samples pooled. A `LearnedRFF` must be fitted, and sees only what predicts
        its target.
    bandwidths : sequence of float, optional
        For raw rows, factors on the kernel's length scale that are tested together at one level,
        such as (0.25, 0.5, 1, 2, 4).
    level : float, default=0.05
        The significance level of `threshold`, and at which the result reports a change.
    by_column : bool, default=False
        Whether to test each column on its own too, which finds a change in one of many and names
        it. It takes raw rows, or on one side a `Reference` made from raw rows. A table's category
        column is one column, and cells may be missing. The default encoder then standardizes.

    Returns
    -------
    MMDResult
        With `statistic`, `pvalue`, `threshold`, `null_distribution`, `gamma`, `column_pvalues` and
        `witness(X)`.

    Examples
    --------
    >>> import numpy as np
    >>> import qrff_dask as qd
    >>> a, b = np.random.default_rng(0).normal(size=(2, 1000, 5))
    >>> b[:, 3] *= 1.5
    >>> result = qd.mmd_test(a, b, by_column=True)
    >>> result.pvalue < 0.01
    True
    >>> [column for column, p in result.column_pvalues.items() if p <= 0.05]
    [3]
    """
    count = whole_number("n_permutations", n_permutations, 1, _MAX_PERMUTATIONS)
    seed, level = seed_of(random_state), real_number("level", level, 0, 1)
    factors = None if bandwidths is None else _checked_factors(bandwidths, a, b)
    pair = _SamplePair.from_inputs(a, b, encoder, seed, flag("by_column", by_column))
    maps = [pair.map] if factors is None else [pair.map.widened(factor) for factor in factors]

    sums_a, sums_b = pair.sum_bins(pair.rows_per_bin, seed, [fitted.coder for fitted in maps])
    difference = MeanDifference.from_sums(sums_a.sums, sums_a.n, sums_b.sums, sums_b.n)
    columns: tuple[ColumnResult, ...] = ()
    with one_blas_thread():
        joint = joint_test(difference, count, seed)
        pvalue = joint.pvalue
        if pair.features and sums_a.columns and sums_b.columns:
            pvalue, columns = column_tests(
                pair.features, pair.map.layout, sums_a.columns, sums_b.columns, joint.ranks, seed
            )
    # Chance gives a column of many categories a large size too, so the changed ones come first.
    columns = tuple(sorted(columns, key=lambda column: (column.pvalue > level, -column.size)))

    statistics = joint.statistics[joint.kernel]
    n_rejected = int(level * len(statistics) + _TOLERANCE)  # This many top ranks would reject.
    return MMDResult(
        statistic=float(statistics[0]),
        pvalue=pvalue,
        threshold=float(np.sort(statistics[1:])[-n_rejected]) if n_rejected else np.inf,
        level=level,
        gamma=maps[joint.kernel].gamma,
        null_distribution=statistics[1:],
        column_pvalues={column.name: column.pvalue for column in columns} or None,
        _workings=Workings(
            map=maps[joint.kernel],
            mean_difference=difference.observed[joint.kernel],
            joint_pvalue=joint.pvalue,
            sizes=pair.sizes,
            rows_per_bin=pair.rows_per_bin,
            columns=columns,
            by_size=True,
        ),
    )


def _checked_factors(bandwidths: Sequence[float] | np.ndarray, a: Data, b: Data) -> list[float]:
    if any(isinstance(side, CodeStore | Reference) for side in (a, b)):
        raise InputError("A store has one bandwidth. Pass raw rows to test several.")
    if np.ndim(bandwidths) != 1 or not 0 < len(bandwidths) <= _MAX_BANDWIDTHS:
        raise InputError(
            f"bandwidths must list 1 to {_MAX_BANDWIDTHS} factors, as (0.5, 1, 2), got "
            f"{bandwidths!r}."
        )
    return [real_number("each bandwidth", factor, 0) for factor in bandwidths]


@dataclass(frozen=True, eq=False)
class _SamplePair:
    """Two samples under one feature map. `features` is None unless the columns are tested."""

    map: FeatureMap
    samples: Sequence[LazySample | Summary]
    features: ColumnFeatures | None

    @classmethod
    def from_inputs(
        cls, a: Data, b: Data, encoder: Encoder | None, seed: int, by_column: bool = False
    ) -> Self:
        """Take the map from a fitted encoder, a store or a reference, or else fit it to a and b."""
        fitted = recipe_of(encoder).fitted
        if by_column and fitted and not fitted.layout.count:
            raise InputError(ONLY_WIDE_COLUMNS)
        if encoded := [side for side in (a, b) if isinstance(side, CodeStore | Reference)]:
            if encoder is not None and fitted is None:
                raise InputError(STORE_HAS_AN_ENCODER)
            fitted = fitted or map_of(encoded[0])
            features = _reference_features(encoded) if by_column else None
            return cls(fitted, [_as_sample(side, fitted, by_column) for side in (a, b)], features)

        if fitted is None:
            data = list(take_samples(a, b))
        else:
            data = [take_data(side, layout=fitted.layout, own_targets=False) for side in (a, b)]
        # Features that are fitted to the pooled rows favour neither sample, which keeps the level.
        n = sum(len(sample.X) for sample in data)
        fit_rows = drawn_rows(n, n, data[0].layout, seed) if by_column else None
        samples, features = prepare_raw_samples(data, encoder, seed, fit_rows)
        return cls(samples[0].source.map, samples, features)

    @property
    def sizes(self) -> tuple[int, int]:
        return self.samples[0].n, self.samples[1].n

    @property
    def max_bins(self) -> int:
        return bin_limit(self.features, _MAX_COLUMN_ENTRIES, _MAX_BINS)

    @property
    def rows_per_bin(self) -> int:
        summary = next((sample for sample in self.samples if isinstance(sample, Summary)), None)
        min_bins, max_bins = _MIN_BINS, self.max_bins
        if self.features and summary:
            max_bins = summary.column_bins
        elif self.features:
            min_bins = min(_MIN_BINS_BY_COLUMN, max_bins // 2)
        if sum(self.sizes) <= _MAX_UNBINNED_ROWS and max(self.sizes) <= max_bins:
            return 1
        size = max(1, min(self.sizes) // min_bins)
        # A reference has bins only of the sizes that are powers of two.
        return 1 << (size.bit_length() - 1) if summary else size

    def sum_bins(
        self, size: int | None, seed: int, coders: Sequence[Coder] = (), squares: bool = False
    ) -> list[BinSums]:
        """Return both samples' sums in bins of `size` rows. Pass None if the totals suffice."""
        unread = []
        for sample in self.samples:
            if isinstance(sample, LazySample):
                n_bins = min(sample.n // size, self.max_bins) if size else 0
                edges = (size or 1) * np.arange(1, n_bins + 1)
                unread.append((sample, BinPlan(edges, self.features, column_edges=edges)))
        read = iter(sum_bins(unread, seed, coders, squares) if unread else [])
        return [
            s.in_bins_of(size or 1, bool(self.features)) if isinstance(s, Summary) else next(read)
            for s in self.samples
        ]


def _reference_features(encoded: Sequence[Data]) -> ColumnFeatures:
    """Return the columns' features, given the one or two samples that are not raw rows."""
    if any(isinstance(side, CodeStore) for side in encoded):
        raise InputError(STORE_HAS_NO_COLUMNS)
    if len(encoded) > 1:
        raise InputError("by_column needs raw rows on one side, but both samples are references.")
    if (features := summary_of(encoded[0]).features) is None:
        raise InputError(
            "This reference has no summaries of the columns. Make one from the raw rows, "
            "Reference(X), and not from a store."
        )
    return features


def _as_sample(side: Data, fitted: FeatureMap, by_column: bool) -> LazySample | Summary:
    """Return a reference, a store or raw rows as a sample under the `fitted` map."""
    if isinstance(side, Reference):
        if map_of(side).fingerprint != fitted.fingerprint:
            raise InputError(
                "The reference was made by a different encoder. Use one for both samples."
            )
        return summary_of(side)
    if isinstance(side, CodeStore):
        require_rows(len(side))
        return LazySample(Source.of(side, fitted))
    data = take_data(side, layout=fitted.layout, own_targets=False)
    cells = cells_of(data.without_wide(), fitted.layout) if by_column else None
    return LazySample(Source.of(data, fitted), cells)
