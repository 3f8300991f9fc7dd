"""Noticing a kernel that cannot tell rows apart, or to which all rows are strangers."""

from collections.abc import Callable, Sequence

import numpy as np

from qrff_dask.maps.random.bandwidth import Moments, Sample
from qrff_dask.native.hashing import Matrix, mix

_MOST_ROWS, _FEWEST_ROWS = 128, 12
_CELLS, _MOST_CELLS = 2**15, 2**21
_NEARLY_ONE, _NEARLY_ZERO = 0.99, 0.01
# A stray row makes a few distant pairs, and chance a very few close ones.
_ALIKE_SHARE, _UNLIKE_SHARE = 0.95, 0.999


class BlindKernelWarning(UserWarning):
    """The bandwidth is far too wide or too narrow for the rows."""


def probe_rows(X: Matrix, first_row: int) -> Sample:
    """A few rows from all over a block, in a form that blocks can pool."""
    n, width = X.shape
    if not isinstance(X, np.ndarray):  # Only the columns that the probes use will count.
        width = min(width, 1 + _MOST_ROWS * X.nnz // n)
    size = min(max(_CELLS // width, 2 * _FEWEST_ROWS), _MOST_ROWS, _MOST_CELLS // width)
    places = np.unique(np.linspace(0, n - 1, size).astype(np.int64))
    return Sample.of(mix(first_row + places, 0), X[places], size)


def blindness(
    rows: Matrix,
    moments: Moments,
    scale: np.ndarray,
    kernel: Callable[[np.ndarray, np.ndarray], np.ndarray],
    *,
    rule: str | None,
    standardized: bool,
    names: Sequence[str] | None,
) -> str | None:
    """What is wrong, if the kernel is nearly 1, or nearly 0, for all pairs of these rows.

    `kernel` takes rows times `scale`. `rule` is the one that set γ, if any.
    """
    if isinstance(rows, np.ndarray):
        scaled = (rows - moments.mean) * scale
    else:
        entries = rows.tocoo()
        used, places = np.unique(entries.col, return_inverse=True)
        scaled = np.zeros((rows.shape[0], len(used)))
        scaled[entries.row, places] = entries.data * scale[entries.col]
    scaled = np.array(list({row.tobytes(): row for row in scaled}.values()))
    if len(scaled) < _FEWEST_ROWS:
        return None
    pairs = kernel(scaled, scaled)[np.triu_indices(len(scaled), 1)]
    alike = np.mean(pairs > _NEARLY_ONE) >= _ALIKE_SHARE
    if not (alike or np.mean(pairs < _NEARLY_ZERO) >= _UNLIKE_SHARE):
        return None

    def named(column: np.intp) -> str:
        return f"column {names[int(column)]!r}" if names else f"column {column} (counting from 0)"

    variances = moments.variance * scale**2
    widest = variances.argmax()
    spread = f"{named(widest)}, with a standard deviation of {moments.variance[widest] ** 0.5:.3g}"
    by_means = not standardized and moments.mean.var() > moments.variance.mean()
    if alike and rule == "scale" and by_means:
        # With two columns, each is as far from their median as the other.
        offsets = abs(moments.mean - np.median(moments.mean)) + abs(moments.mean)
        cause = (
            f"{named(offsets.argmax())} has a mean of {moments.mean[offsets.argmax()]:.4g}, and "
            'gamma="scale" counts the differences between the columns\' means as variance'
        )
    elif alike and rule == "scale":
        cause = f'gamma="scale" is set by a few large values in {spread}'
    else:
        cause = f"gamma is too {'small even' if alike else 'large'} for the widest, {spread}"
    effect = "1" if alike else "0"
    return (
        f"The kernel is nearly {effect} for all sampled pairs of rows, so the features say little "
        f'about them: {cause}. Use an encoder with standardize=True and gamma="median" '
        "(--standardize --gamma median)."
    )
