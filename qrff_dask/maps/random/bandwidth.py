"""Choosing γ from the rows, and noticing a γ under which the kernel cannot tell rows apart."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
import scipy.sparse
from sklearn.metrics import pairwise_distances

from qrff_dask.aliases import Gamma, Json
from qrff_dask.errors import InputError, one_of, real_number, warn
from qrff_dask.maps.random.summary import Moments, RowSummary
from qrff_dask.native.hashing import Matrix

# The kernel is blind if at least these shares of the pairs of rows are nearly 1, or nearly 0.
_MIN_SHARE_NEARLY_ONE = 0.95  # One stray row makes a few distant pairs.
_MIN_SHARE_NEARLY_ZERO = 0.999  # Chance makes a very few close pairs.
_NEARLY_ONE = 0.99
_NEARLY_ZERO = 0.01
_MIN_DISTINCT_ROWS = 12


class BlindKernelWarning(UserWarning):
    """The bandwidth is far too wide or too narrow for the rows."""


def checked_gamma(gamma: Gamma, d: int) -> str | float | np.ndarray:
    """Return the `gamma` setting as a rule's name, a number, or a number for each of d columns."""
    if isinstance(gamma, str):
        return one_of("gamma, if not a number,", gamma, ("scale", "median"))
    if np.ndim(gamma) == 0:
        return real_number("gamma", gamma, 0)
    if np.shape(gamma) != (d,):
        raise InputError(
            f"gamma must be one number, or one for each of the {d} columns, got shape "
            f"{np.shape(gamma)}."
        )
    values = np.asarray(gamma, object)
    return np.array([real_number("each gamma", value, 0, or_low=True) for value in values])


def column_scales(moments: Moments, standardize: bool) -> np.ndarray:
    """Return the factors that standardize the columns, or ones if that is not wanted."""
    deviation = np.sqrt(moments.variance)
    return 1 / np.where(standardize & (deviation > 0), deviation, 1)


def gamma_by_rule(summary: RowSummary, standardize: bool, power: int) -> float:
    """Return γ by the "median" rule if there is a sample for it, and otherwise by "scale".

    Distances are in the norm of the given power. Rows that are all alike give γ = 1.
    """
    moments, scale = summary.moments, column_scales(summary.moments, standardize)
    if summary.median_sample is None:
        # This is the variance of all entries together, as scikit-learn takes it.
        variance = np.mean(moments.variance * scale**2) + (0 if standardize else moments.mean.var())
        typical = len(scale) * variance ** (power / 2)
    else:
        rows = summary.median_sample.rows
        dense = isinstance(rows, np.ndarray)
        scaled = (rows - moments.mean) * scale if dense else scipy.sparse.csr_matrix(rows * scale)
        distances = pairwise_distances(scaled, metric=f"l{power}") ** power
        pairs = distances[np.triu_indices(len(distances), 1)]
        typical = np.median(pairs) if len(pairs) else 0
    return float(1 / typical) if typical > 0 else 1.0


def warn_if_blind(
    summary: RowSummary,
    scale: np.ndarray,
    kernel: Callable[[np.ndarray, np.ndarray], np.ndarray],
    settings: Mapping[str, Json],
    names: Sequence[str] | None,
) -> None:
    """Warn if the kernel is nearly 1, or nearly 0, for nearly all pairs of the trial rows.

    `kernel` takes rows times `scale`. The encoder's `settings` help to name the cause.
    """
    moments = summary.moments
    rows = _distinct_scaled_rows(summary.trial_sample.rows, moments.mean, scale)
    if len(rows) < _MIN_DISTINCT_ROWS:
        return
    pairs = kernel(rows, rows)[np.triu_indices(len(rows), 1)]
    too_wide = np.mean(pairs > _NEARLY_ONE) >= _MIN_SHARE_NEARLY_ONE
    if not (too_wide or np.mean(pairs < _NEARLY_ZERO) >= _MIN_SHARE_NEARLY_ZERO):
        return

    def named(column: np.intp) -> str:
        return f"column {names[int(column)]!r}" if names else f"column {column} (counting from 0)"

    widest = (moments.variance * scale**2).argmax()
    spread = f"{named(widest)}, with a standard deviation of {moments.variance[widest] ** 0.5:.3g}"
    means_dominate = not settings["standardize"] and moments.mean.var() > moments.variance.mean()
    if too_wide and settings["gamma"] == "scale" and means_dominate:
        # The mean's own size counts too, since two columns are equally far from their median.
        culprit = (abs(moments.mean - np.median(moments.mean)) + abs(moments.mean)).argmax()
        cause = (
            f"{named(culprit)} has a mean of {moments.mean[culprit]:.4g}, and "
            'gamma="scale" counts the differences between the columns\' means as variance'
        )
    elif too_wide and settings["gamma"] == "scale":
        cause = f'gamma="scale" is set by a few large values in {spread}'
    else:
        cause = f"gamma is too {'small even' if too_wide else 'large'} for the widest, {spread}"
    warn(
        f"The kernel is nearly {int(too_wide)} for all sampled pairs of rows, so the features say "
        f'little about them: {cause}. Use an encoder with standardize=True and gamma="median" '
        "(--standardize --gamma median).",
        BlindKernelWarning,
    )


def _distinct_scaled_rows(rows: Matrix, center: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """Return the distinct rows as a dense array. Sparse ones keep only the columns in use."""
    if isinstance(rows, np.ndarray):
        scaled = (rows - center) * scale
    else:
        entries = rows.tocoo()
        used, columns = np.unique(entries.col, return_inverse=True)
        scaled = np.zeros((rows.shape[0], len(used)))
        scaled[entries.row, columns] = entries.data * scale[entries.col]
    return np.array(list({row.tobytes(): row for row in scaled}.values()))
