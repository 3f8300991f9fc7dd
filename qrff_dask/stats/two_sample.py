"""The maximum mean discrepancy of two samples, and the test that it is zero."""

from collections.abc import Sequence

import numpy as np

from qrff_dask.aliases import Data, Seed
from qrff_dask.encoders.base import Encoder
from qrff_dask.engine.events import job
from qrff_dask.engine.threads import one_blas_thread
from qrff_dask.errors import InputError, flag, real_number, whole_number
from qrff_dask.native.hashing import seed_of
from qrff_dask.stats.columns.findings import Finding, findings
from qrff_dask.stats.columns.testing import judge
from qrff_dask.stats.pairing import pair_of
from qrff_dask.stats.permutation import Contrast, permute
from qrff_dask.stats.reference import Reference
from qrff_dask.stats.result import MMDResult, Workings
from qrff_dask.store.handle import CodeStore

_MOST_PERMUTATIONS = 10**7
_MOST_BANDWIDTHS = 32
_ROUNDING = 1e-9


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
    pair = pair_of(a, b, encoder, 0)
    if unbiased and min(pair.sizes) < 2:
        raise InputError("The unbiased MMD² needs at least 2 rows in each sample, got 1.")
    one, two = pair.binned(None, 0, squares=unbiased)
    value = np.sum((one.mean - two.mean) ** 2)
    if unbiased:
        value -= sum((s.squares / s.n - np.sum(s.mean**2)) / (s.n - 1) for s in (one, two))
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
        For `threshold`, and for which samples and columns the result calls changed.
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
    count = whole_number("n_permutations", n_permutations, 1, _MOST_PERMUTATIONS)
    seed, level = seed_of(random_state), real_number("level", level, 0, 1)
    factors = None if bandwidths is None else _checked_factors(bandwidths, a, b)
    pair = pair_of(a, b, encoder, seed, flag("by_column", by_column))
    maps = [pair.map] if factors is None else [pair.map.widened(factor) for factor in factors]

    one, two = pair.binned(pair.bin_size, seed, [fitted.coder for fitted in maps])
    contrast = Contrast.of(one.sums, one.n, two.sums, two.n)
    columns: tuple[Finding, ...] = ()
    with one_blas_thread():
        joint = permute(contrast, count, seed)
        pvalue = joint.pvalue
        if pair.features and one.columns and two.columns:
            verdict = judge(pair.features, one.columns, two.columns, joint.ranks, seed)
            columns = findings(pair.features, (one.columns, two.columns), verdict, pair.map.layout)
            pvalue = verdict.pvalue

    null, allowed = joint.values[joint.kernel, 1:], int(level * (count + 1) + _ROUNDING)
    return MMDResult(
        statistic=float(joint.values[joint.kernel, 0]),
        pvalue=pvalue,
        threshold=float(np.sort(null)[-allowed]) if allowed else np.inf,
        level=level,
        gamma=maps[joint.kernel].gamma,
        null_distribution=null,
        column_pvalues={column.name: column.pvalue for column in columns} or None,
        _workings=Workings(
            map=maps[joint.kernel],
            gap=contrast.gap[joint.kernel],
            pvalue=joint.pvalue,
            sizes=pair.sizes,
            rows_per_bin=pair.bin_size,
            findings=columns,
        ),
    )


def _checked_factors(bandwidths: Sequence[float] | np.ndarray, a: Data, b: Data) -> list[float]:
    if any(isinstance(side, CodeStore | Reference) for side in (a, b)):
        raise InputError("A store has one bandwidth. Pass raw rows to test several.")
    if np.ndim(bandwidths) != 1 or not 0 < len(bandwidths) <= _MOST_BANDWIDTHS:
        raise InputError(
            f"bandwidths must list 1 to {_MOST_BANDWIDTHS} factors, as (0.5, 1, 2), got "
            f"{bandwidths!r}."
        )
    return [real_number("each bandwidth", factor, 0) for factor in bandwidths]
