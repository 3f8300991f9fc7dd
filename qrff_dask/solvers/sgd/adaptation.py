"""Setting the penalty from the held-out rows, as a fit goes on."""

import numpy as np

from qrff_dask.native.slopes import LOSS, curvatures, mean_of
from qrff_dask.solvers.sgd.problem import Problem

_FACTOR = 3.0  # Between rival penalties, and so the most that one pass changes it.
_WEAKEST_START = 1e-3  # Over the mean eigenvalue of the loss's Hessian.
_STRONGEST = 1e2  # Over the covariance's trace.


def from_gap(problem: Problem, weights: np.ndarray, trained: np.ndarray, held: np.ndarray) -> float:
    """A rough penalty, from the gap between the held-out and the training loss.

    The evidence is largest at alpha = k/(n·‖w‖²) for k effective parameters, and the gap
    estimates k/n. Half of that did best on validation rows of the benchmarks' sets.
    """
    loss = mean_of(trained, LOSS)
    # One wild target among the held-out rows must not flatten the model.
    gap = min(max(0.0, mean_of(held, LOSS) - loss), loss)
    alpha = gap / 2 / (problem.squared_length(weights) or np.inf)
    return min(alpha, _STRONGEST * problem.covariance.trace)


def first(problem: Problem, weights: np.ndarray, trained: np.ndarray, held: np.ndarray) -> float:
    """Where the search starts. It moves by factors, so not at zero."""
    weakest = _WEAKEST_START * curvatures(trained).mean() * problem.covariance.trace / problem.p
    return max(
        from_gap(problem, weights, trained, held), float(weakest), problem.weakest_alpha(held)
    )


def rivals(alpha: float) -> list[float]:
    """The solver proposes weights for each of these, and the held-out rows compare them."""
    return [alpha, alpha / _FACTOR, alpha * _FACTOR]


def best_of(
    problem: Problem, alphas: list[float], trials: list[np.ndarray], held: np.ndarray
) -> float:
    """At the low point of a parabola through the rivals' losses, within their range."""
    losses = [problem.expected_loss(*pair) for pair in zip(held, trials, strict=True)]
    if not (alphas[0] and np.isfinite(losses).all()):
        return alphas[0]
    parabola = np.polyfit(np.divide(alphas, alphas[0]), losses, 2)
    factors = np.geomspace(1 / _FACTOR, _FACTOR, 21)
    alpha, trace = (
        alphas[0] * factors[np.polyval(parabola, factors).argmin()],
        problem.covariance.trace,
    )
    return float(np.clip(alpha, problem.weakest_alpha(held[0]), _STRONGEST * trace))
