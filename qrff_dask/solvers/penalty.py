"""Choosing the penalty alpha of a fit by SGD and L-BFGS.

With enough rows it is adapted as the fit goes on. Each pass evaluates the solver's next step for a
weaker and a stronger penalty too, and the validation rows choose among the three. A small table
cannot spare rows for that, so its penalty is chosen beforehand by cross-validation.
"""

import numpy as np

from qrff_dask.native.losses import LossTotals
from qrff_dask.solvers.lbfgs import LBFGS
from qrff_dask.solvers.objective import Examples
from qrff_dask.solvers.partitions import Buffer, CodedRows
from qrff_dask.solvers.preconditioner import Preconditioner
from qrff_dask.solvers.problem import Evaluation, Problem

_CANDIDATE_FACTOR = 3.0  # One pass changes the penalty by at most this factor.
_MIN_FIRST_ALPHA = 1e-3  # This is a multiple of the mean eigenvalue of the loss's Hessian.
_MAX_ALPHA = 1e2  # This is a multiple of the covariance's trace.

_FOLDS = 5
_MAX_FOLD_OUTPUTS = 40  # With many classes only some of the folds are fitted, but at least two.
_PATH_START = 4.0  # This is a multiple of the trace of the loss's Hessian.
_PATH_FACTOR = 4
_MAX_PATH_LENGTH = 16
_MAX_FOLD_ITERATIONS = 9
_FOLD_TOLERANCE = 2e-3
_MIN_PATH_GAIN = 1.004  # A weaker penalty must beat the one before it by this factor.

# The path ends once the validation loss has risen by this factor, or the training loss has fallen
# to this share of it, since little changes once the model interpolates.
_MAX_LOSS_RISE = 1.05
_MIN_TRAINING_SHARE = 0.02


def min_alpha(problem: Problem, totals: LossTotals) -> float:
    """Return the weakest penalty worth trying.

    Quantization noise acts as a penalty itself. Below a tenth of it, a weaker one only makes the
    scores of unusual rows wilder.
    """
    floor = max(0.1 * problem.noise, 1e-9 * problem.covariance.trace)
    return floor * float(totals.curvatures.mean())


def alpha_from_gap(
    problem: Problem, weights: np.ndarray, training: LossTotals, validation: LossTotals
) -> float:
    """Return a rough penalty, from the gap between the validation and the training loss.

    The Bayesian evidence is largest at alpha = k/(n·‖w‖²) for k effective parameters, and the gap
    estimates k/n. Half of that did best on validation rows of the benchmarks' sets.
    """
    # The gap is capped, or one wild target among the validation rows would flatten the model.
    gap = min(max(0.0, validation.robust_loss - training.robust_loss), training.robust_loss)
    alpha = gap / 2 / (problem.squared_norm(weights) or np.inf)
    return min(alpha, _MAX_ALPHA * problem.covariance.trace)


def first_alpha(
    problem: Problem, weights: np.ndarray, training: LossTotals, validation: LossTotals
) -> float:
    """Return the penalty that adaptation starts from. It moves by factors, so this is above 0."""
    floor = _MIN_FIRST_ALPHA * training.curvatures.mean() * problem.covariance.trace / problem.p
    rough = alpha_from_gap(problem, weights, training, validation)
    return max(rough, float(floor), min_alpha(problem, validation))


def candidates(alpha: float) -> list[float]:
    return [alpha, alpha / _CANDIDATE_FACTOR, alpha * _CANDIDATE_FACTOR]


def next_alpha(problem: Problem, alpha: float, evaluations: list[Evaluation]) -> float:
    """Return the penalty at the low point of a parabola through the `candidates`' losses."""
    losses = [evaluation.loss for evaluation in evaluations]
    if not (alpha and np.isfinite(losses).all()):
        return alpha
    parabola = np.polyfit(candidates(1.0), losses, 2)
    factors = np.geomspace(1 / _CANDIDATE_FACTOR, _CANDIDATE_FACTOR, 21)
    best = alpha * factors[np.polyval(parabola, factors).argmin()]
    floor = min_alpha(problem, evaluations[0].totals)
    return float(np.clip(best, floor, _MAX_ALPHA * problem.covariance.trace))


def cross_validate(problem: Problem, sample: CodedRows) -> tuple[float, Evaluation] | None:
    """Return the best penalty for all the rows and its score, or None for too small a sample.

    The folds are fitted along a path of ever weaker penalties, each from the solution for the last.
    """
    examples, numbers = problem.examples(Buffer.from_rows(sample))
    if len(numbers) < _FOLDS:
        return None
    fold_of = problem.validation.folds(numbers, _FOLDS)
    count = min(_FOLDS, max(2, _MAX_FOLD_OUTPUTS // len(problem.constant)))
    folds = [_Fold(problem, examples, fold_of == number) for number in range(count)]
    baseline = problem.evaluate_constant(examples.take(fold_of < count))
    curvatures, zeros = baseline.curvatures, LossTotals.zeros(len(problem.constant))
    strongest = _PATH_START * problem.loss.max_curvature * problem.covariance.trace

    path: list[Evaluation] = []
    for step in range(_MAX_PATH_LENGTH):
        alpha = strongest / _PATH_FACTOR**step
        inverse = problem.covariance.for_lbfgs(curvatures, alpha)
        training = sum((fold.fit(alpha, inverse) for fold in folds), zeros)
        each = [fold.evaluate(baseline) for fold in folds]
        loss = sum(one.loss * one.totals.weight for one in each) / baseline.weight
        path.append(Evaluation(loss, sum((one.totals for one in each), zeros), baseline))
        if (
            loss > _MAX_LOSS_RISE * min(evaluation.loss for evaluation in path)
            or training.robust_loss <= _MIN_TRAINING_SHARE * loss
            or alpha < _PATH_FACTOR * min_alpha(problem, training)
        ):
            break
        curvatures = training.curvatures

    best, shift = _lowest([one.loss * _MIN_PATH_GAIN**step for step, one in enumerate(path)])
    # The loss is a mean, so the same prior is a smaller penalty on more rows than a fold had.
    share = (1 - 1 / _FOLDS) * float(examples.weights.sum()) / problem.rows
    return float(strongest / _PATH_FACTOR ** (best + shift) * share), path[best]


def _lowest(losses: list[float]) -> tuple[int, float]:
    """Return the index of the least loss, and the offset of a parabola's low point from it."""
    best = int(np.argmin(losses))
    if not 0 < best < len(losses) - 1:
        return best, 0.0
    before, at, after = losses[best - 1 : best + 2]
    return best, (before - after) / (before - 2 * at + after) / 2


class _Fold:
    """A model that is fitted to the examples that are not `held` out."""

    def __init__(self, problem: Problem, examples: Examples, held: np.ndarray) -> None:
        self.problem = problem
        self.training, self.validation = examples.take(~held), examples.take(held)
        self.solver = LBFGS(problem.constant_weights(), problem.p)
        self.totals = problem.evaluate_constant(self.training)

    def fit(self, alpha: float, inverse: Preconditioner) -> LossTotals:
        """Go on to the solution for `alpha`, and return the totals of the training rows."""
        solver = self.solver
        for iteration in range(_MAX_FOLD_ITERATIONS):
            before, trial = solver.value(alpha), solver.propose(alpha, inverse.apply)
            totals, gradient = self.problem.objective.loss_and_gradient(self.training, trial)
            if solver.observe(trial, totals.loss, gradient / totals.weight, alpha):
                self.totals, gain = totals, before - solver.value(alpha)
                if iteration and gain <= _FOLD_TOLERANCE * (before - totals.outlier_loss):
                    break
        return self.totals

    def evaluate(self, baseline: LossTotals) -> Evaluation:
        totals = self.problem.objective.evaluate(self.validation, self.solver.weights)
        return self.problem.evaluation(self.solver.weights, totals, baseline)
