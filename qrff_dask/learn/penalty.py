"""Ridge from one scatter: the penalty by generalized cross-validation, then the exact solution."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg
from scipy.linalg import lapack

from qrff_dask.coding.scatter import Scatter
from qrff_dask.errors import InputError


@dataclass(frozen=True)
class Solution:
    """`coef` is (targets, p). `factor` is the lower Cholesky factor of the penalized scatter."""

    alpha: float
    coef: np.ndarray
    intercept: np.ndarray
    factor: np.ndarray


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


def best_alpha(scatter: Scatter, rows: float) -> float:
    """The penalty with the least GCV error, each target counted relative to its variance.

    One reduction to tridiagonal form, a fraction of an eigendecomposition's cost, makes each
    candidate cost O(p).
    """
    p, trace = len(scatter.mean), float(np.trace(scatter.features))
    if trace <= 0 or p == 1:
        return max(trace, 0) / rows or 1.0
    matrix = np.divide(scatter.features.T, trace, out=np.empty((p, p), np.float32, "F"))
    reflectors, diagonal, beside, tau, _ = lapack.ssytrd(matrix, 1, 64 * p, overwrite_a=True)
    totals = np.where(scatter.squares > 0, scatter.squares, 1)
    cross = (scatter.cross / np.sqrt(trace * totals)).astype(np.float32)
    work = 64 * max(p, cross.shape[1])
    cross[1:] = lapack.sormqr("L", "T", reflectors[1:, :-1], tau, cross[1:], work)[0]
    diagonal, beside, moved = (a.astype(np.float64) for a in (diagonal, beside, cross))
    spectrum = scipy.linalg.eigvalsh_tridiagonal(diagonal, beside)

    # Smaller penalties would only expose the rounding of float32.
    floor = max(3e-7 * spectrum[-1], -10 * spectrum[0])
    errors: dict[float, float] = {}
    for alpha in np.geomspace(10, floor, 60):
        freedom = rows - 1 - np.sum(spectrum / (spectrum + alpha))
        # Near interpolation the criterion is a ratio of two rounding errors.
        if errors and freedom < 0.03 * rows:
            break
        coef = scipy.linalg.solveh_banded([diagonal + alpha, [*beside, 0]], moved, lower=True)
        residual = np.sum(scatter.squares / totals) - np.sum(coef * (moved + alpha * coef))
        errors[alpha] = (max(residual, 0) + 1e-6) / max(freedom, 1e-9) ** 2
    return float(min(errors, key=errors.__getitem__) * trace)


def posterior(scatter: Scatter, solution: Solution, rows: float) -> tuple[np.ndarray, np.ndarray]:
    """The inverse of the factor, which is overwritten, and each target's noise variance."""
    inverse = lapack.dtrtri(solution.factor, lower=True, overwrite_c=True)[0]
    fitted = len(inverse) - solution.alpha * np.einsum("ij,ij->", inverse, inverse)
    coef = solution.coef.T
    residual = scatter.squares - np.sum(coef * (scatter.cross + solution.alpha * coef), axis=0)
    return inverse, np.maximum(residual, 0) / max(rows - 1 - fitted, 1)
