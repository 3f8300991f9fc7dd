"""The penalty for a sample that is too small to spare rows, from a path of fits to five folds."""

from typing import NamedTuple

import numpy as np

from qrff_dask.native.slopes import EXCESS, LOSS, WEIGHT, curvatures, mean_of, whole_loss
from qrff_dask.solvers.sgd.objective import Examples
from qrff_dask.solvers.sgd.preconditioner import Preconditioner
from qrff_dask.solvers.sgd.problem import Problem
from qrff_dask.solvers.sgd.quasi_newton import QuasiNewton
from qrff_dask.solvers.sgd.shuffling import Buffer, Columns

_FOLDS = 5
_MOST_OUTPUTS = 40  # Over the folds that are fitted, of which many classes so get only two.
_FACTOR = 4  # Between penalties.
_STRONGEST = 4.0  # Over the trace of the loss's Hessian.
_MOST_PENALTIES = 16
_MOST_ITERATIONS = 9  # For one fold and penalty, which starts from the solution for the last.
_CONVERGED = 2e-3
_WORTH_A_STEP = 1.004  # What a weaker penalty must gain on the last.
_PAST_THE_BEST = 1.05
_INTERPOLATING = 0.02  # Once the training loss is this share of the other, little more changes.


class Choice(NamedTuple):
    """The penalty, for the whole sample, of this `weight`. The tallies are over the folds."""

    alpha: float
    weight: float
    held: np.ndarray
    baseline: np.ndarray
    loss: float


def choose_alpha(problem: Problem, sample: Columns) -> Choice | None:
    """The sample is in a random order. None if it is too small to cut."""
    examples, _ = problem.examples(Buffer.of(sample))
    if (n := len(examples.places)) < _FOLDS:
        return None
    places = np.arange(n) % _FOLDS
    count = min(_FOLDS, max(2, _MOST_OUTPUTS // len(problem.constant)))
    folds = [
        _Fold(problem, examples.take(places != i), examples.take(places == i)) for i in range(count)
    ]
    baseline = problem.objective.judge_constant(examples.take(places < count), problem.constant)
    weight = float(examples.weights.sum())
    curvature, size = curvatures(baseline), problem.loss.curvature * problem.covariance.trace
    alpha, path = _STRONGEST * size, []
    for _ in range(_MOST_PENALTIES):
        inverse = problem.covariance.for_passes(curvature, alpha)
        trained = np.sum([fold.fit(alpha, inverse) for fold in folds], axis=0)
        tallies = [problem.objective.judge(fold.held, fold.solver.weights) for fold in folds]
        losses = [
            problem.expected_loss(tally, fold.solver.weights) * tally[WEIGHT, 0]
            for tally, fold in zip(tallies, folds, strict=True)
        ]
        loss = sum(losses) / baseline[WEIGHT, 0]
        path.append(Choice(alpha, weight, held=np.sum(tallies, 0), baseline=baseline, loss=loss))
        if loss > _PAST_THE_BEST * min(choice.loss for choice in path):
            break
        if mean_of(
            trained, LOSS
        ) <= _INTERPOLATING * loss or alpha < _FACTOR * problem.weakest_alpha(trained):
            break
        curvature, alpha = curvatures(trained), alpha / _FACTOR
    return _between(path)


def _between(path: list[Choice]) -> Choice:
    """The best choice, with the penalty at the low point of a parabola through its neighbours."""
    losses = np.array([choice.loss * _WORTH_A_STEP**step for step, choice in enumerate(path)])
    best, shift = int(losses.argmin()), 0.0
    if 0 < best < len(path) - 1:
        before, at, after = losses[best - 1 : best + 2]
        shift = (before - after) / (before - 2 * at + after) / 2
    # The loss is a mean, so the same prior is a smaller penalty on more rows.
    return path[best]._replace(alpha=path[best].alpha / _FACTOR**shift * (1 - 1 / _FOLDS))


class _Fold:
    def __init__(self, problem: Problem, trained: Examples, held: Examples) -> None:
        self.objective, self.trained, self.held = problem.objective, trained, held
        self.solver = QuasiNewton(problem.constant_weights(), problem.p)
        self.tally = self.objective.judge_constant(trained, problem.constant)

    def fit(self, alpha: float, inverse: Preconditioner) -> np.ndarray:
        """Go on to the solution for `alpha`. Returns the tally of the rows trained on."""
        solver, weight = self.solver, self.tally[WEIGHT, 0]
        for iteration in range(_MOST_ITERATIONS):
            before, trial = solver.value(alpha), solver.propose(alpha, inverse.apply)
            tally, gradient = self.objective.evaluate(self.trained, trial)
            if solver.observe(trial, whole_loss(tally), gradient / weight, alpha):
                self.tally = tally
                size = before - mean_of(tally, EXCESS)
                if iteration and before - solver.value(alpha) <= _CONVERGED * size:
                    break
        return self.tally
