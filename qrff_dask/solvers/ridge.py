"""Ridge regression from the sums of one Gram pass: choosing the penalty, then solving exactly.

Reducing the p × p matrix to tridiagonal form once makes the solution for each further penalty cost
only O(p). Sixty penalties are then compared by generalized cross-validation, which needs no rows to
be held out. That is fair only if the targets have not shaped the features, so with a learned map
the penalties are compared on its validation rows, from a second and smaller set of sums.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy.linalg import lapack

from qrff_dask.errors import InputError
from qrff_dask.maps.scatter import Scatter, add_square
from qrff_dask.solvers.data import without_noise

_PATH_LENGTH = 60
_MAX_ALPHA = 10.0  # This is a multiple of the trace.
_ROUNDING = 3e-7  # The error of float32 products, as a share of the largest eigenvalue.
_MIN_VARIANCE = 1e-11  # This is a share of the squared length of the mean.
_MIN_FREEDOM = 0.03  # This is the least share of the rows left as degrees of freedom.
_WORK_COLUMNS = 64


@dataclass(frozen=True)
class Solution:
    """`coef` is (targets, p). `factor` is the lower Cholesky factor of the penalized scatter."""

    alpha: float
    coef: np.ndarray
    intercept: np.ndarray
    factor: np.ndarray


class PenaltyChoice(NamedTuple):
    """A penalty, and each target's mean squared error on new rows: with it, and for a constant."""

    alpha: float
    errors: np.ndarray
    baseline: np.ndarray


def solve(scatter: Scatter, alpha: float) -> Solution:
    matrix = scatter.features.copy()
    matrix[np.diag_indices_from(matrix)] += alpha
    try:
        factor = scipy.linalg.cholesky(matrix.T, lower=True, overwrite_a=True, check_finite=False)
    except scipy.linalg.LinAlgError:
        raise InputError(
            f"alpha={alpha:g} is below the rounding error of float32 features, so the system is "
            "singular. Use a larger alpha, or alpha='auto'."
        ) from None
    coef = scipy.linalg.cho_solve((factor, True), scatter.cross, check_finite=False).T
    return Solution(alpha, coef, scatter.target_mean - coef @ scatter.mean, factor)


def choose_by_gcv(scatter: Scatter, rows: int) -> PenaltyChoice:
    """Minimize the generalized cross-validation error, each target's relative to its variance."""
    variances = scatter.squares / scatter.weight
    if not _has_path(scatter):
        alpha = np.trace(scatter.features) / rows if _varies(scatter) else 1.0
        return PenaltyChoice(float(alpha), variances, variances)
    path = _RidgePath(scatter)
    errors: dict[float, np.ndarray] = {}
    for alpha, coef in path.solutions():
        freedom = rows - 1 - np.sum(path.spectrum / (path.spectrum + alpha))
        # Near interpolation the criterion is a ratio of two rounding errors.
        if errors and freedom < _MIN_FREEDOM * rows:
            break
        left = scatter.squares / path.totals - np.sum(coef * (path.cross + alpha * coef), axis=0)
        errors[alpha] = (np.maximum(left, 0) + 1e-6 / len(left)) * (rows / max(freedom, 1e-9)) ** 2
    best = min(errors, key=lambda alpha: errors[alpha].sum())
    return PenaltyChoice(float(best * path.trace), errors[best] * variances, variances)


def choose_by_validation(whole: Scatter, held: Scatter, noise: float) -> PenaltyChoice | None:
    """Minimize the error on the `held` rows of a fit to the others, unless either has no weight.

    `noise` is the variance that quantizing adds to a component, if predictions are free of it.
    """
    if not 0 < held.weight < whole.weight or not _has_path(rest := _without(whole, held)):
        return None
    path, errors = _RidgePath(rest), {}
    gap, target_gap = held.mean - rest.mean, held.target_mean - rest.target_mean
    for alpha, reduced in path.solutions():
        coef = path.in_features(reduced)
        error = held.squares + np.sum(coef * (held.features @ coef - 2 * held.cross), axis=0)
        error = np.maximum(error, 0) / held.weight + (target_gap - gap @ coef) ** 2
        errors[alpha] = error, without_noise(error, noise * np.sum(coef**2, axis=0))
    best = min(errors, key=lambda alpha: np.sum(errors[alpha][1] / path.totals))
    baseline = held.squares / held.weight + target_gap**2
    return PenaltyChoice(float(best * path.trace), errors[best][0], baseline)


def _has_path(scatter: Scatter) -> bool:
    return len(scatter.mean) > 1 and _varies(scatter)


def _varies(scatter: Scatter) -> bool:
    """Return False for rows that are all alike, which leave only the rounding of their mean."""
    return np.trace(scatter.features) > _MIN_VARIANCE * scatter.weight * (
        scatter.mean @ scatter.mean
    )


def _without(whole: Scatter, part: Scatter) -> Scatter:
    """Return the sums of the rows of `whole` that are not in `part`."""
    weight = whole.weight - part.weight
    weight_of_gap = whole.weight * part.weight / weight
    gap, target_gap = part.mean - whole.mean, part.target_mean - whole.target_mean
    features = part.features.copy()
    add_square(features, np.sqrt(weight_of_gap) * gap)
    return Scatter(
        weight=weight,
        mean=whole.mean - gap * part.weight / weight,
        target_mean=whole.target_mean - target_gap * part.weight / weight,
        features=np.subtract(whole.features, features, out=features),
        cross=whole.cross - part.cross - weight_of_gap * np.outer(gap, target_gap),
        squares=np.maximum(whole.squares - part.squares - weight_of_gap * target_gap**2, 0),
    )


class _RidgePath:
    """The solutions for a range of penalties, scaled to a trace of 1 and targets of length 1.

    `cross` and the solutions are in the basis of the tridiagonal form, which costs a fraction of
    an eigendecomposition.
    """

    def __init__(self, scatter: Scatter) -> None:
        p, self.trace = len(scatter.mean), float(np.trace(scatter.features))
        matrix = np.divide(scatter.features.T, self.trace, out=np.empty((p, p), np.float32, "F"))
        reduced = lapack.ssytrd(matrix, 1, _WORK_COLUMNS * p, overwrite_a=True)
        self._reflectors, self._tau = np.asfortranarray(reduced[0][1:, :-1]), reduced[3]
        self._diagonal, self._off_diagonal = (part.astype(np.float64) for part in reduced[1:3])
        self.totals = np.where(scatter.squares > 0, scatter.squares, 1)
        self.cross = self._reflected("T", scatter.cross / np.sqrt(self.trace * self.totals))
        self.spectrum = scipy.linalg.eigvalsh_tridiagonal(self._diagonal, self._off_diagonal)

    def solutions(self) -> Iterator[tuple[float, np.ndarray]]:
        """Yield penalties and solutions, from the strongest down to where rounding would show."""
        floor = max(_ROUNDING * self.spectrum[-1], -10 * self.spectrum[0])
        for alpha in np.geomspace(_MAX_ALPHA, floor, _PATH_LENGTH):
            bands = [self._diagonal + alpha, [*self._off_diagonal, 0]]
            yield alpha, scipy.linalg.solveh_banded(bands, self.cross, lower=True)

    def in_features(self, solution: np.ndarray) -> np.ndarray:
        """Return a solution as (p, targets), in the basis and the units of the features."""
        return self._reflected("N", solution) * np.sqrt(self.totals / self.trace)

    def _reflected(self, transpose: str, columns: np.ndarray) -> np.ndarray:
        moved, work = columns.astype(np.float32), _WORK_COLUMNS * max(columns.shape)
        # For a few columns the blocked routine spends more on its blocks than it saves.
        work = work if transpose == "T" else columns.shape[1]
        moved[1:] = lapack.sormqr("L", transpose, self._reflectors, self._tau, moved[1:], work)[0]
        return moved.astype(np.float64)


def posterior(scatter: Scatter, solution: Solution, rows: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the inverse of the factor, which is overwritten, and each target's noise variance."""
    inverse = lapack.dtrtri(solution.factor, lower=True, overwrite_c=True)[0]
    fitted = len(inverse) - solution.alpha * np.einsum("ij,ij->", inverse, inverse)
    coef = solution.coef.T
    residual = scatter.squares - np.sum(coef * (scatter.cross + solution.alpha * coef), axis=0)
    return inverse, np.maximum(residual, 0) / max(rows - 1 - fitted, 1)
