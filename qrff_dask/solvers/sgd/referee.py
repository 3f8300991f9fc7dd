"""Judging weights by the held-out rows: which were the best, and whether they still improve."""

from dataclasses import dataclass, field
from typing import NamedTuple, Self

import numpy as np

from qrff_dask.native.slopes import ERRORS, LOSS, WEIGHT, mean_of
from qrff_dask.solvers.held_out import HeldOutScore
from qrff_dask.solvers.sgd.preconditioner import SAMPLE_ROWS
from qrff_dask.solvers.sgd.problem import Problem

_CLEARLY_WORSE, _FAR_LESS = 1.05, 0.5
_FEWEST_ROWS = 50  # Fewer cannot show that nothing was found.
_BY_CHANCE = 3  # A gain over the constant of so many rows' loss shows nothing.


class Gain(NamedTuple):
    """The `share` by which a model's loss or errors are below a constant's, on so many `rows`."""

    share: float
    rows: float

    @classmethod
    def of(cls, problem: Problem, loss: float, tally: np.ndarray, baseline: np.ndarray) -> Self:
        constant = _scores(problem, mean_of(baseline, LOSS), baseline)
        if not constant.all():  # These rows' targets are all one, so they show nothing.
            return cls(0.0, 0.0)
        return cls(np.max(1 - _scores(problem, loss, tally) / constant), baseline[WEIGHT, 0])

    @property
    def is_chance(self) -> bool:
        # The constant is only the best for the pilot's sample.
        return self.rows >= _FEWEST_ROWS and self.share < _BY_CHANCE / min(self.rows, SAMPLE_ROWS)


@dataclass
class Referee:
    """Scores are pairs: the expected loss, and the share of wrong labels or again that loss.

    `best` are the weights of least loss, the constant's included. `marks` are the scores that
    progress must beat, and `stalls` the judgements since it last did. `latest` holds the scores
    of the weights judged last.
    """

    best: np.ndarray | None = None
    best_scores: np.ndarray = field(default_factory=lambda: np.full(2, np.inf))
    best_tally: np.ndarray | None = None
    latest: np.ndarray = field(default_factory=lambda: np.full(2, np.inf))
    latest_tally: np.ndarray | None = None
    baseline: np.ndarray | None = None
    marks: np.ndarray = field(default_factory=lambda: np.full(2, np.inf))
    stalls: int = 0

    def judge(
        self,
        problem: Problem,
        weights: np.ndarray,
        held: np.ndarray,
        baseline: np.ndarray,
        tol: float,
    ) -> None:
        """Take the tallies of these weights and of the constant, on rows not trained on."""
        self.report(problem, problem.expected_loss(held, weights), held, baseline)
        constant = _scores(problem, mean_of(baseline, LOSS), baseline)
        plain = problem.constant_weights()
        if constant[0] < self.best_scores[0] and not _errs_far_less(self.best_scores, constant):
            self.best, self.best_scores, self.best_tally = plain, constant, baseline
        unbeaten = self.best is not None and np.array_equal(self.best, plain)
        if self.latest[0] <= self.best_scores[0] or (
            unbeaten and _errs_far_less(self.latest, constant)
        ):
            self.best, self.best_scores, self.best_tally = weights, self.latest, held
        # A classifier's loss turns upward while its errors still fall, so either counts.
        gains = self.latest < self.marks * (1 - tol)
        self.stalls = 0 if gains.any() else self.stalls + 1
        self.marks = np.where(gains, self.latest, self.marks)

    def report(self, problem: Problem, loss: float, held: np.ndarray, baseline: np.ndarray) -> None:
        """Take the fit's score for now."""
        self.latest, self.latest_tally = _scores(problem, loss, held), held
        self.baseline = baseline

    def is_clearly_worse(self, scores: np.ndarray) -> bool:
        """Than the best."""
        limits = self.best_scores * [_CLEARLY_WORSE, 1]
        return self.best is not None and not (scores[0] <= limits[0] or scores[1] < limits[1])

    def fall_back(self) -> np.ndarray:
        """The best weights, which the fit's score is then about."""
        assert self.best is not None
        self.latest, self.latest_tally = self.best_scores, self.best_tally
        return self.best

    def score(self, problem: Problem) -> HeldOutScore | None:
        if self.latest_tally is None or self.baseline is None or not self.baseline[WEIGHT, 0]:
            return None
        both = self.latest_tally, self.baseline
        if not problem.loss.regresses:
            return HeldOutScore("accuracy", *(1 - mean_of(tally, ERRORS) for tally in both))
        squares = (np.mean(t[ERRORS] * problem.units.scale**2) / t[WEIGHT, 0] for t in both)
        return HeldOutScore("rmse", *(float(np.sqrt(square)) for square in squares))

    def gain_over_constant(self, problem: Problem) -> Gain | None:
        """Of the weights judged last, if any were."""
        if self.latest_tally is None or self.baseline is None:
            return None
        return Gain.of(problem, self.latest[0], self.latest_tally, self.baseline)


def _errs_far_less(scores: np.ndarray, constant: np.ndarray) -> bool:
    """Then a greater loss is that of a few rows, as of a class that was never trained on."""
    return bool(scores[1] < _FAR_LESS * constant[1])


def scores_of(problem: Problem, weights: np.ndarray, held: np.ndarray) -> np.ndarray:
    return _scores(problem, problem.expected_loss(held, weights), held)


def _scores(problem: Problem, loss: float, held: np.ndarray) -> np.ndarray:
    return np.array([loss, loss if problem.loss.regresses else mean_of(held, ERRORS)])
