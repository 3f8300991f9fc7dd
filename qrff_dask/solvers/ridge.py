"""Ridge from one scatter: the choice of the penalty, then the exact solution."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy.linalg import lapack

from qrff_dask.errors import InputError
from qrff_dask.maps.scatter import Scatter, add_square
from qrff_dask.solvers.held_out import without_noise

_PENALTIES, _STRONGEST = 60, 10.0  # Over the trace.
_ROUNDING = 3e-7  # Of float32 products, over the largest eigenvalue.
_NO_SPREAD = 1e-11  # A variance, over the squared length of the mean.
_LEAST_FREEDOM = 0.03
_WORK_COLUMNS = 64


@dataclass(frozen=True)
class Solution:
    """`coef` is (targets, p). `factor` is the lower Cholesky factor of the penalized scatter."""

    alpha: float
    coef: np.ndarray
    intercept: np.ndarray
    factor: np.ndarray


class Choice(NamedTuple):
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


def by_cross_validation(scatter: Scatter, rows: int) -> Choice:
    """The least generalized cross-validation error, each target relative to its variance."""
    variances = scatter.squares / scatter.weight
    if not _has_path(scatter):
        alpha = np.trace(scatter.features) / rows if _varies(scatter) else 1.0
        return Choice(float(alpha), variances, variances)
    path = _Path(scatter)
    errors: dict[float, np.ndarray] = {}
    for alpha, coef in path.solutions():
        freedom = rows - 1 - np.sum(path.spectrum / (path.spectrum + alpha))
        # Near interpolation the criterion is a ratio of two rounding errors.
        if errors and freedom < _LEAST_FREEDOM * rows:
            break
        left = scatter.squares / path.totals - np.sum(coef * (path.cross + alpha * coef), axis=0)
        errors[alpha] = (np.maximum(left, 0) + 1e-6 / len(left)) * (rows / max(freedom, 1e-9)) ** 2
    best = min(errors, key=lambda alpha: errors[alpha].sum())
    return Choice(float(best * path.trace), errors[best] * variances, variances)


def by_held_out(whole: Scatter, held: Scatter, noise: float) -> Choice | None:
    """The least error on the `held` rows, of fits to the others. None if either has no weight.

    `noise` is the variance that quantizing adds to a component, where predictions are free of it.
    """
    if not 0 < held.weight < whole.weight or not _has_path(rest := _without(whole, held)):
        return None
    path, errors = _Path(rest), {}
    gap, target_gap = held.mean - rest.mean, held.target_mean - rest.target_mean
    for alpha, reduced in path.solutions():
        coef = path.in_features(reduced)
        error = held.squares + np.sum(coef * (held.features @ coef - 2 * held.cross), axis=0)
        error = np.maximum(error, 0) / held.weight + (target_gap - gap @ coef) ** 2
        errors[alpha] = error, without_noise(error, noise * np.sum(coef**2, axis=0))
    best = min(errors, key=lambda alpha: np.sum(errors[alpha][1] / path.totals))
    baseline = held.squares / held.weight + target_gap**2
    return Choice(float(best * path.trace), errors[best][0], baseline)


def _has_path(scatter: Scatter) -> bool:
    return len(scatter.mean) > 1 and _varies(scatter)


def _varies(scatter: Scatter) -> bool:
    """Rows that are all alike leave only the rounding of their mean."""
    return np.trace(scatter.features) > _NO_SPREAD * scatter.weight * (scatter.mean @ scatter.mean)


def _without(whole: Scatter, part: Scatter) -> Scatter:
    weight = whole.weight - part.weight
    pull = whole.weight * part.weight / weight
    gap, target_gap = part.mean - whole.mean, part.target_mean - whole.target_mean
    features = part.features.copy()
    add_square(features, np.sqrt(pull) * gap)
    return Scatter(
        weight=weight,
        mean=whole.mean - gap * part.weight / weight,
        target_mean=whole.target_mean - target_gap * part.weight / weight,
        features=np.subtract(whole.features, features, out=features),
        cross=whole.cross - part.cross - pull * np.outer(gap, target_gap),
        squares=np.maximum(whole.squares - part.squares - pull * target_gap**2, 0),
    )


class _Path:
    """Solutions for a range of penalties, at a trace of 1 and for targets of unit length.

    One reduction to tridiagonal form, a fraction of an eigendecomposition's cost, makes each
    cost O(p). `cross` and the solutions are in that form's basis.
    """

    def __init__(self, scatter: Scatter) -> None:
        p, self.trace = len(scatter.mean), float(np.trace(scatter.features))
        matrix = np.divide(scatter.features.T, self.trace, out=np.empty((p, p), np.float32, "F"))
        reduced = lapack.ssytrd(matrix, 1, _WORK_COLUMNS * p, overwrite_a=True)
        self._reflectors, self._tau = np.asfortranarray(reduced[0][1:, :-1]), reduced[3]
        self._diagonal, self._beside = (part.astype(np.float64) for part in reduced[1:3])
        self.totals = np.where(scatter.squares > 0, scatter.squares, 1)
        self.cross = self._reflected("T", scatter.cross / np.sqrt(self.trace * self.totals))
        self.spectrum = scipy.linalg.eigvalsh_tridiagonal(self._diagonal, self._beside)

    def solutions(self) -> Iterator[tuple[float, np.ndarray]]:
        """From the strongest penalty down to where float32's rounding would show."""
        floor = max(_ROUNDING * self.spectrum[-1], -10 * self.spectrum[0])
        for alpha in np.geomspace(_STRONGEST, floor, _PENALTIES):
            bands = [self._diagonal + alpha, [*self._beside, 0]]
            yield alpha, scipy.linalg.solveh_banded(bands, self.cross, lower=True)

    def in_features(self, solution: np.ndarray) -> np.ndarray:
        """(p, targets), in the scatter's own basis and units."""
        return self._reflected("N", solution) * np.sqrt(self.totals / self.trace)

    def _reflected(self, transpose: str, columns: np.ndarray) -> np.ndarray:
        moved, work = columns.astype(np.float32), _WORK_COLUMNS * max(columns.shape)
        # For a few columns the blocked routine spends more on its blocks than it saves.
        work = work if transpose == "T" else columns.shape[1]
        moved[1:] = lapack.sormqr("L", transpose, self._reflectors, self._tau, moved[1:], work)[0]
        return moved.astype(np.float64)


def posterior(scatter: Scatter, solution: Solution, rows: float) -> tuple[np.ndarray, np.ndarray]:
    """The inverse of the factor, which is overwritten, and each target's noise variance."""
    inverse = lapack.dtrtri(solution.factor, lower=True, overwrite_c=True)[0]
    fitted = len(inverse) - solution.alpha * np.einsum("ij,ij->", inverse, inverse)
    coef = solution.coef.T
    residual = scatter.squares - np.sum(coef * (scatter.cross + solution.alpha * coef), axis=0)
    return inverse, np.maximum(residual, 0) / max(rows - 1 - fitted, 1)
